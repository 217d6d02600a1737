"""The data as the search takes them: their noise, the samples to set aside, and their relations."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vid2dae.engine.samples import Samples
from vid2dae.engine.smooth import smooth_misses
from vid2dae.prepare.noise import differences, estimate_noise, robust_spread
from vid2dae.series import Array, Indices, Mask, TimeSeries
from vid2dae.sodas.relation import Relation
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
# In runs of fewer rows than this, differences and smoothing windows are mostly signal.
SHORT = 30
# Their noise is then taken for this share of the spread at most, until a fit shows what it is.
NOISIEST = 0.2
# No term is sought whose effect is below this share of the spread, however clean the data.
TOLERANCE = 3e-4
# The fit takes this many values at most. More add time, and little precision.
MOST_VALUES = 6000
# Rows are skipped only while an oscillation keeps this many; beyond that, runs are cut short.
PER_CYCLE = 16


@dataclass(frozen=True, eq=False)
class Record:
    """The measured states and inputs, which share their rows, and the relations among the states.

    `lag` is the share of their spread by which the states may be off the relations, beyond their noise.
    """

    series: TimeSeries
    noise: Array
    inputs: TimeSeries
    relations: list[Relation]
    invariants: list[Relation]
    lag: float = 0.0
    notes: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()  # what to say of rough relations if the model does without them

    def rows(self, keep: Mask | Indices) -> Record:
        series, inputs = self.series.rows(keep), self.inputs.rows(keep)
        return replace(self, series=series, noise=self.noise[keep], inputs=inputs)

    def driven_by(self, names: list[str]) -> Record:
        """With these states taken for inputs."""
        kept = [j for j, name in enumerate(self.series.names) if name not in names]
        inputs = self.inputs.with_columns(self.inputs.columns | {name: self.series[name] for name in names})
        series = self.series.select([self.series.names[j] for j in kept])
        return Record(series, self.noise[:, kept], inputs, [], [])

    @cached_property
    def samples(self) -> Samples:
        samples = Samples(self.series, self.noise, self.inputs.columns, max(self.lag, TOLERANCE))
        if samples.longest >= SHORT:
            return samples
        # A short column that seems noisier than the others is more likely to bend more.
        shares = np.sqrt(np.mean(self.noise**2, axis=0)) / samples.spread
        return replace(samples, noise=self.noise * np.minimum(np.median(shares) / shares, 1))

    @cached_property
    def path(self) -> dict[str, Array]:
        """A first guess of each state and input at every row."""
        is_short = self.samples.longest < SHORT
        smoothed = (self.series if is_short else smooth(self.series)).columns
        raw = self.series.columns | self.inputs.columns
        path = {name: np.where(np.isnan(x), raw[name], x) for name, x in (raw | smoothed).items()}
        for x in path.values():
            for rows in self.series.runs():
                t, seen = self.series.t[rows], np.isfinite(x[rows])
                x[rows] = np.interp(t, t[seen], x[rows][seen]) if seen.any() else np.nanmedian(x)
        return path

    @cached_property
    def paces(self) -> dict[str, float]:
        """The fastest that each state changes."""
        within = np.diff(self.series.run) == 0
        steps = np.diff(self.series.t)[within]
        return {name: float(np.abs(np.diff(x)[within] / steps).max()) or 1.0 for name, x in self.path.items()}

    @cached_property
    def is_closed(self) -> bool:
        """Whether the states change, and their sum within each run does not."""
        series, whole = self.series, self.series.values.sum(axis=1)
        known = np.isfinite(whole)
        if known.sum() < 2 * series.run_count or not carries_over(series).all():
            return False
        means = np.bincount(series.run, np.nan_to_num(whole)) / np.bincount(series.run, known).clip(1)
        rest = series.with_columns({series.names[0]: whole - means[series.run]})
        return bool(
            np.nanstd(rest.values) < TOLERANCE * self.samples.spread.min() or not carries_over(rest)[0]
        )

    def thinned(self) -> Record:
        """A subset of the rows, if there are too many: closer together where clean data change fast."""
        series, share = self.series, MOST_VALUES / self.series.values.size
        if share >= 1:
            return self
        stride = min(int(np.ceil(1 / share)), self.samples.longest // SHORT)
        for x in series.values.T:
            far = (x - np.nanmean(x))[np.abs(x - np.nanmean(x)) > np.nanstd(x)]
            swings = int(np.count_nonzero(np.diff(np.sign(far)))) - 2 * (series.run_count - 1)
            stride = min(stride, 2 * len(x) // (PER_CYCLE * max(swings, 1)))
        stride, place = max(stride, 1), self.samples.place
        # Skipping a fast change in clean data leaves an error of integration that would pass for a term.
        is_clean = np.median(self.noise, axis=0) < LEAST_NOISE * self.samples.spread
        changes = np.nan_to_num(np.diff(series.values, axis=0, prepend=np.nan)) / self.samples.spread
        moves = np.abs(changes * is_clean).max(axis=1) * (place > 0)
        worth = np.cumsum((1 + moves / moves.mean()) / 2 if moves.any() else np.ones(len(place)))
        keep = np.diff((worth - worth[np.arange(len(place)) - place]) // stride, prepend=-1) > 0
        is_early = place < max(share * stride * self.samples.longest, SHORT)
        return self.rows((keep | (place == 0) | (stride == 1)) & is_early)


def clean(series: TimeSeries) -> tuple[TimeSeries, Array, int]:
    """The series with isolated outliers blanked, its (n, d) noise, and the number of outliers."""
    noise, values = estimate_noise(series), series.values.copy()
    if (samples := Samples(series, noise)).longest < SHORT:
        most = np.where(carries_over(series), NOISIEST**2 * np.nanvar(values, axis=0), np.inf)
        noise = noise * np.sqrt(
            np.minimum(smooth_misses(samples, SHORT)[1], most) / np.mean(noise**2, axis=0)
        ).clip(1e-3, 1)
    for j, name in enumerate(series.names):
        if np.median(noise[:, j]) > LEAST_NOISE * np.nanstd(values[:, j]):
            noise[:, j] = _growing_noise(series.select([name]), noise[:, j])
        for run in series.runs():
            rows = run.start + np.flatnonzero(np.isfinite(values[run, j]))
            values[rows[_outliers(values[rows, j], noise[rows, j])], j] = np.nan
    return replace(series, values=values), noise, int(np.sum(np.isnan(values) & ~np.isnan(series.values)))


def carries_over(series: TimeSeries) -> Mask:
    """(d,) which columns change from row to row by less than noise of their spread would: real change."""
    values, within = series.values, np.diff(series.run) == 0
    variance, count = np.nanvar(values, axis=0), np.isfinite(values).sum(axis=0)
    # Von Neumann's ratio (1941) is 2 for noise, give or take 2 over the root of the count.
    steps = np.diff(values, axis=0)[within] ** 2
    return np.nansum(steps, axis=0) < (2 - 4 / np.sqrt(count)) * variance * np.isfinite(steps).sum(axis=0)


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
