"""The noise of measured states, which may grow with their level, and the samples to set aside."""

from dataclasses import replace

import numpy as np

from vid2dae.prepare.noise import differences, estimate_noise, robust_spread
from vid2dae.series import Array, Mask, TimeSeries
from vid2dae.sodas.smoothing import smooth

# A sample is an outlier if it is off the median of this many neighbours on each side
# by this many times the noise, and the usual step between samples there.
REACH, OUTLIER = 2, 6.0
# The ratios of constant noise to noise at the column's highest level that are tried.
BACKGROUNDS = np.geomspace(0.003, 1.0, 12)
# Samples over which a column is smoothed to give its level.
LEVEL_WINDOW = 11
# Noise is taken to grow with the level if that raises twice the log likelihood by this much.
CLEAR_GROWTH = 40.0
# Below this share of a column's spread, differences show the signal's curvature more than any noise.
LEAST_NOISE = 1e-3


def clean(series: TimeSeries) -> tuple[TimeSeries, Array, int]:
    """The series with isolated outliers blanked, its (n, d) noise, and the number of outliers."""
    noise, values = estimate_noise(series), series.values.copy()
    for j, name in enumerate(series.names):
        if np.median(noise[:, j]) > LEAST_NOISE * np.nanstd(values[:, j]):
            noise[:, j] = _growing_noise(series.select([name]), noise[:, j])
        for run in series.runs():
            rows = run.start + np.flatnonzero(np.isfinite(values[run, j]))
            values[rows[_outliers(values[rows, j], noise[rows, j])], j] = np.nan
    return replace(series, values=values), noise, int(np.sum(np.isnan(values) & ~np.isnan(series.values)))


def _growing_noise(column: TimeSeries, constant: Array) -> Array:
    """Noise in proportion to the level over a background, as assays have, if it beats `constant` clearly."""
    x = column.values[:, 0]
    if np.nanmin(x) < -0.1 * np.nanmax(x):
        return constant
    level = np.abs(smooth(column, window=LEVEL_WINDOW).values[:, 0])
    rows, squares = [], []
    for run in column.runs():
        seen = run.start + np.flatnonzero(np.isfinite(x[run] + level[run]))
        if len(seen) > 4:
            rows.append(seen[2:-2])
            squares.append(differences(column.t[seen], x[seen], 4) ** 2)
    if not rows or not np.nanmax(level):
        return constant
    middle, square = np.concatenate(rows), np.concatenate(squares)
    level = np.nan_to_num(level / np.nanmax(level), nan=1.0)
    shapes = [np.hypot(level, background) for background in BACKGROUNDS]
    models = [shape * _scale(square / shape[middle] ** 2) for shape in shapes]

    def cost(noise: Array) -> float:
        """Minus twice the log likelihood, capped for outliers; overlapping differences count for 0.4."""
        return 0.4 * float(np.sum(np.minimum(square / noise[middle] ** 2, 12.0) + 2 * np.log(noise[middle])))

    best = min(models, key=cost)
    return best if cost(best) < cost(constant) - CLEAR_GROWTH else constant


def _scale(squares: Array) -> float:
    return robust_spread(np.sqrt(squares)) or np.inf


def _outliers(x: Array, noise: Array) -> Mask:
    """Samples far off their running median, which a jump, a kink or a smooth peak never is."""
    if len(x) < 2 * REACH + 3:
        return np.zeros(len(x), bool)

    def running_median(values: Array, reach: int) -> Array:
        # The first sample is repeated and so never flagged: it may be the start of a fast transient.
        padded = np.pad(np.pad(values, (reach, 0), "edge"), (0, reach), "reflect")
        return np.median(np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1), axis=1)

    level = running_median(x, REACH)
    step = running_median(np.abs(np.diff(x, prepend=x[1])), 2 * REACH)
    return np.abs(x - level) > np.maximum(OUTLIER * np.maximum(noise, step), LEAST_NOISE * np.std(x))
