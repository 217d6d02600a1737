"""Samples grouped into short windows, over which noise averages out and a wrong relation does not."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from vid2dae.expr.terms import Combination, Term, Values
from vid2dae.series import Array, Indices, Mask, TimeSeries

# Enough windows to test a relation of several terms; more would only dilute a smooth residual.
LEAST_WINDOWS, LEAST_PER_RUN = 40, 4
# A window is halved while some state moves within it by more than this fraction of its spread.
MOST_MOTION = 0.25
# ... and by this many standard errors more than noise would.
CLEAR_MOTION = 5.0
# Further windows add time and memory but nothing to a test that is already this sharp.
MOST_WINDOWS = 10_000
# The noise of a term is averaged over about this many rows, and at least one in each window.
PROBES = 2000


@dataclass(frozen=True, eq=False)
class Windows:
    """Complete rows, with their white `noise` by column and the first row of each window."""

    values: dict[str, Array]
    noise: dict[str, Array]
    tolerance: dict[str, float]
    starts: Indices
    run: Indices  # of each window
    measured: dict[str, Mask] = field(default_factory=dict)  # for each column in which gaps were bridged

    @classmethod
    def of(cls, series: TimeSeries, noise: Array, tolerance: dict[str, float], measured: Mask) -> Windows:
        """Cut a series that has no missing values."""
        starts = _cut(series, noise)
        rows = np.arange(len(series))
        if len(starts) > MOST_WINDOWS:
            sizes = np.diff(starts, append=len(series))
            kept = np.arange(len(starts)) % -(-len(starts) // MOST_WINDOWS) == 0
            rows, starts = rows[np.repeat(kept, sizes)], np.cumsum(sizes[kept]) - sizes[kept]
        values, levels = (
            {name: table[rows, j] for j, name in enumerate(series.names)} for table in (series.values, noise)
        )
        bridged = {name: measured[rows, j] for j, name in enumerate(series.names) if not measured[:, j].all()}
        return cls(values, levels, tolerance, starts, series.run[rows[starts]], bridged)

    def measuring(self, names: frozenset[str]) -> Windows:
        """Only the rows in which these columns were really measured, unless too few are left."""
        masks = [self.measured[name] for name in names & self.measured.keys()]
        if not masks or np.count_nonzero(keep := np.logical_and.reduce(masks)) < LEAST_WINDOWS / 4:
            return self
        windows, starts = np.unique(np.repeat(np.arange(len(self)), self.sizes)[keep], return_index=True)
        values, noise = ({name: table[name][keep] for name in names} for table in (self.values, self.noise))
        return Windows(values, noise, self.tolerance, starts, self.run[windows])

    def __len__(self) -> int:
        return len(self.starts)

    @cached_property
    def rows(self) -> int:
        return len(next(iter(self.values.values())))

    @cached_property
    def sizes(self) -> Indices:
        return np.diff(self.starts, append=self.rows)

    @cached_property
    def probes(self) -> Windows:
        """The same windows with a few evenly spread rows each."""
        counts = np.minimum(self.sizes, -(-PROBES // len(self)))
        starts = np.cumsum(counts) - counts
        window = np.repeat(np.arange(len(self)), counts)
        fraction = (np.arange(len(window)) - starts[window] + 0.5) / counts[window]
        rows = self.starts[window] + (fraction * self.sizes[window]).astype(np.intp)
        values, noise = ({name: x[rows] for name, x in table.items()} for table in (self.values, self.noise))
        return Windows(values, noise, self.tolerance, starts, self.run)

    def mean(self, samples: Array) -> Array:
        """Each window's mean, along the last axis."""
        return np.add.reduceat(samples, self.starts, axis=-1) / self.sizes

    def unbiased(self, term: Term) -> Array:
        """The term at each row, less the bias that noise gives a curved function: σ²/2 of its curvature."""
        known = {term: term.evaluate(self.values)}
        result = known[term]
        for name in sorted(term.variables):
            if bend := curvature(term, name):
                result = result - 0.5 * self.noise[name] ** 2 * _total(bend, self.values, known)
        return result

    def slopes(self, terms: list[Term]) -> dict[str, tuple[list[int], Array]]:
        """For each variable, which terms depend on it, and their (terms, rows) partial derivatives."""
        found: dict[str, dict[int, Array]] = {}
        for j, term in enumerate(terms):
            known: dict[Term, Array] = {}
            for name in sorted(term.variables):
                if parts := slope(term, name):
                    found.setdefault(name, {})[j] = _total(parts, self.values, known)
        return {name: (list(rows), np.array(list(rows.values()))) for name, rows in found.items()}


@lru_cache(maxsize=4096)
def slope(term: Term, name: str) -> Combination:
    """`term.derivative(name)`, remembered."""
    return term.derivative(name)


@lru_cache(maxsize=4096)
def curvature(term: Term, name: str) -> Combination:
    """The second derivative by one variable, remembered."""
    return [(a * b, twice) for a, once in slope(term, name) for b, twice in slope(once, name)]


def _total(combination: Combination, values: Values, known: dict[Term, Array]) -> Array:
    """Evaluate a sum, reusing and extending the terms already `known`."""
    for _, term in combination:
        if term not in known:
            known[term] = term.evaluate(values)
    first, *rest = (weight * known[term] for weight, term in combination)
    return sum(rest, first)


def _cut(series: TimeSeries, noise: Array) -> Indices:
    """Even windows in each run, halved until the states move little within each."""
    pieces = []
    for run in series.runs():
        rows = run.stop - run.start
        count = min(rows, max(LEAST_PER_RUN, round(LEAST_WINDOWS * rows / len(series))))
        pieces.append(run.start + np.arange(count) * rows // count)
    starts = np.concatenate(pieces)
    spread = series.values.std(axis=0)
    spread[spread == 0] = 1.0
    scaled, variance = (series.values - series.values.mean(axis=0)) / spread, (noise / spread) ** 2
    squares = scaled**2
    while len(starts) <= MOST_WINDOWS * 10:
        sizes = np.diff(starts, append=len(series))[:, None]
        mean, square, white = (np.add.reduceat(x, starts) / sizes for x in (scaled, squares, variance))
        freedom = np.maximum(sizes - 1, 1)
        motion = (square - mean**2) * sizes / freedom - white
        chance = CLEAR_MOTION * white * (np.sqrt(2 / freedom) + 2 / freedom)
        moving = np.any(motion > np.maximum(MOST_MOTION**2, chance), axis=1) & (sizes[:, 0] > 1)
        if not moving.any():
            break
        starts = np.union1d(starts, starts[moving] + sizes[moving, 0] // 2)
    return starts
