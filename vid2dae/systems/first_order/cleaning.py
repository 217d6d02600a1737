"""The noise of measured states, which may grow with their level, and the samples to set aside."""

from dataclasses import replace

import numpy as np

from vid2dae.series import Array, Indices, TimeSeries
from vid2dae.sodas.noise import differences, estimate_noise, robust_spread
from vid2dae.sodas.smoothing import smooth

# A sample is an outlier if it is this many standard deviations off a curve that its neighbours keep to.
OUTLIER, SMOOTH = 6.0, 4.0
# The ratios of constant noise to noise at the column's highest level that are tried.
BACKGROUNDS = np.geomspace(0.003, 1.0, 12)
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
            values[rows[_outliers(series.t[rows], values[rows, j], noise[rows, j])], j] = np.nan
    return replace(series, values=values), noise, int(np.sum(np.isnan(values) & ~np.isnan(series.values)))


def _growing_noise(column: TimeSeries, constant: Array) -> Array:
    """Noise in proportion to the level over a background, as assays have, if it beats `constant` clearly."""
    x = column.values[:, 0]
    if np.nanmin(x) < -0.1 * np.nanmax(x):
        return constant
    level = np.abs(smooth(column).values[:, 0])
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


def _outliers(t: Array, x: Array, noise: Array) -> Indices:
    """Single samples far off their neighbours' curve. At a kink the neighbours are rough too."""
    if len(x) < 9:
        return np.zeros(0, np.intp)
    size = np.pad(np.abs(differences(t, x, 4)) / noise[2:-2], 2)
    peaks = np.flatnonzero(
        (size > OUTLIER * 6 / np.sqrt(70)) & (size >= np.roll(size, 1)) & (size >= np.roll(size, -1))
    )
    found = []
    for i in peaks[(peaks >= 4) & (peaks < len(x) - 4)]:
        near = np.r_[i - 4 : i, i + 1 : i + 5]
        roughest = np.abs(differences(t[near], x[near], 4)).max()
        if roughest < max(SMOOTH * noise[near].max(), 1e-3 * size[i] * noise[i]):
            found.append(i)
    return np.array(found, np.intp)
