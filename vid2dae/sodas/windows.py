"""Samples averaged over short windows, in which noise averages out and a wrong relation does not.

A relation's residual is divided by the noise that its gradient carries into it (Taubin, 1991). The best
coefficients are then the smallest generalized eigenvector of the library's Gram matrix and its noise's.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from vid2dae.expr.terms import ONE, Combination, Term, Values
from vid2dae.series import Array, Indices, Mask, TimeSeries
from vid2dae.sodas.stepwise import Support

# Enough windows to test a relation of several terms, and the most that are worth their time and memory.
LEAST_WINDOWS, MOST_WINDOWS = 40, 10_000
# Each term needs this many windows, and so does each run's own level; with fewer, something always fits.
WINDOWS_PER_TERM = 4
# A window is halved while some state moves within it by more than this fraction of its spread.
MOST_MOTION = 0.25
# A quantity that is looked at in many places differs from zero if it exceeds this many standard errors.
SIGNIFICANCE = 5.0
# About this many rows fix an average, a spectrum or a smoothing window well enough.
SAMPLE_ROWS = 2000
# A Gram matrix holds squares, so it resolves a sum of terms to the root of this fraction of their size.
ROUNDING = 1e-13
# A set of terms is worth a closer look if its squared residual is within this factor of the noise.
PROMISING = 3.0
# Added to BIC's price of a term, so that about one search in a hundred gains a needless one.
CAUTION = 2.0
# Squaring this often raises a matrix to the 32nd power, which leaves only its dominant eigenvector.
SQUARINGS = 5
# Matrix entries solved in one batch; bounds the memory.
BATCH = 500_000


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
        counts = np.minimum(self.sizes, -(-SAMPLE_ROWS // len(self)))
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
        count = min(rows, max(WINDOWS_PER_TERM, round(LEAST_WINDOWS * rows / len(series))))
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
        chance = SIGNIFICANCE * white * (np.sqrt(2 / freedom) + 2 / freedom)
        moving = np.any(motion > np.maximum(MOST_MOTION**2, chance), axis=1) & (sizes[:, 0] > 1)
        if not moving.any():
            break
        starts = np.union1d(starts, starts[moving] + sizes[moving, 0] // 2)
    return starts


class Moments:
    """A library's window means and noise. With `per_run`, each run's own mean is taken out first."""

    def __init__(self, windows: Windows, terms: Sequence[Term], *, per_run: bool = False) -> None:
        self.windows, self.terms, self.per_run = windows, list(terms), per_run
        self.index = {term: j for j, term in enumerate(terms)}
        means = np.array([windows.mean(windows.unbiased(term)) for term in terms])
        weights = _trust(windows, terms)
        self.sizes = np.sqrt(means**2 @ (weights * windows.sizes))
        self.sizes[self.sizes == 0] = 1.0
        means /= self.sizes[:, None]
        if per_run:
            means = means - run_means(means, weights * windows.sizes, windows.run)[:, windows.run]
        white, systematic = (
            m / np.outer(self.sizes, self.sizes) for m in _noise(windows, self.terms, weights)
        )
        systematic += ROUNDING * np.eye(len(terms))
        # The systematic part is added to the residual too, so that a fit gains little by going below it.
        self.gram = (means * weights * windows.sizes) @ means.T + systematic
        self.noise = white + systematic
        self.freedom = len(windows) - per_run * len(np.unique(windows.run))
        # Systematic errors are smooth, so further windows add nothing that is independent.
        self.weight = min(self.freedom, LEAST_WINDOWS) if any(windows.tolerance.values()) else self.freedom
        degrees = np.array([term.degree for term in terms])
        choices = np.searchsorted(np.sort(degrees), degrees, side="right")
        # The extended BIC (Chen and Chen, 2008): a term pays for being picked among all that are as simple.
        self.price = np.log(windows.rows) + 2 * np.log(choices) + CAUTION

    def ratios(self, supports: Indices) -> Array:
        """The least squared residual over noise of each row of `supports`: about 1 for a true relation."""
        count, size = supports.shape
        if size == 0 or size > self.freedom:
            return np.full(count, np.inf)
        batches = np.array_split(supports, 1 + count * size**2 // BATCH)
        blocks = ((batch[:, :, None], batch[:, None, :]) for batch in batches)
        least = np.concatenate([_least_eigenvalue(self.gram[block], self.noise[block]) for block in blocks])
        return least * len(self.windows) / (self.freedom - size + 1)

    def cost(self, supports: Sequence[Support] | Indices) -> Array:
        """Minus twice the log likelihood, with the noise's scale left free, plus the terms' price."""
        rows = np.asarray(supports, np.intp).reshape(len(supports), -1)
        return self.weight * np.log(self.ratios(rows)) + self.price[rows].sum(axis=1)

    def positions(self, library: Sequence[Term]) -> list[int]:
        """Of its terms that stand clear of the noise. Any other would complete a long set into a relation."""
        return sorted(self._clear.intersection(map(self.index.get, library)))

    @cached_property
    def _clear(self) -> set[int]:
        alone = self.ratios(np.arange(len(self.terms))[:, None])
        return {j for j, term in enumerate(self.terms) if alone[j] > PROMISING or term == ONE}


def run_means(means: Array, weights: Array, run: Indices) -> Array:
    """The (terms, runs) weighted means of (terms, windows) values."""
    total = np.bincount(run, weights)
    return np.array([np.bincount(run, row * weights) for row in means]) / np.where(total > 0, total, np.nan)


def _trust(windows: Windows, terms: Sequence[Term]) -> Array:
    """A weight for each window: lower in runs that are noisier than the rest."""
    names = sorted(frozenset().union(*(term.variables for term in terms)))
    variances = np.array([windows.mean(windows.noise[name] ** 2) for name in names])
    return 1 / np.mean(variances / variances.mean(axis=1, keepdims=True), axis=0)


def _noise(windows: Windows, terms: list[Term], weights: Array) -> tuple[Array, Array]:
    """What white noise, and what an error as large as the tolerance, add to the Gram matrix."""
    probes = windows.probes
    share = np.repeat(weights / probes.sizes, probes.sizes)
    white, systematic = np.zeros((2, len(terms), len(terms)))
    for name, (which, slopes) in probes.slopes(terms).items():
        block = np.ix_(which, which)
        white[block] += (slopes * (share * probes.noise[name] ** 2)) @ slopes.T
        if tolerance := windows.tolerance.get(name):
            lengths = np.repeat(windows.sizes, probes.sizes)
            systematic[block] += (slopes * (share * lengths * tolerance**2)) @ slopes.T
    return white, systematic


def _least_eigenvalue(gram: Array, noise: Array) -> Array:
    """Of each pair in two stacks of small matrices; several times faster than a full decomposition."""
    inverse = np.linalg.solve(gram, noise)
    power = inverse
    for _ in range(SQUARINGS):
        power = power / np.einsum("bii->b", power)[:, None, None]
        power = power @ power
    return np.abs(np.einsum("bii->b", power) / np.einsum("bij,bji->b", power, inverse))
