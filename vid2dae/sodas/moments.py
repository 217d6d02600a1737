"""The cost of any set of terms as a relation, from two shared matrices.

A relation's residual is divided by the noise that its gradient carries into it (Taubin, 1991). The best
coefficients are then the smallest generalized eigenvector of the library's Gram matrix and its noise's.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from vid2dae.expr.terms import ONE, Term
from vid2dae.series import Array, Indices
from vid2dae.sodas.relation import BEYOND_ACCIDENT, Relation
from vid2dae.sodas.stepwise import Support
from vid2dae.sodas.windows import Windows

# A Gram matrix holds squares, so it resolves a sum of terms to the root of this fraction of their size.
ROUNDING = 1e-13
# Systematic errors are smooth: however many windows there are, they count as this many independent ones.
SYSTEMATIC_FREEDOM = 50
# A set of terms is worth a closer look if its squared residual is within this factor of the noise.
PROMISING = 3.0
# ... and is a fair approximation within this factor.
NEARLY = 12.0
# Added to BIC's price of a term, so that about one search in a hundred gains a needless one.
CAUTION = 2.0
# Squaring this often raises a matrix to the 32nd power, which leaves only its dominant eigenvector.
SQUARINGS = 5
# Matrix entries solved in one batch; bounds the memory.
BATCH = 500_000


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
        self.weight = (
            min(self.freedom, SYSTEMATIC_FREEDOM) if any(windows.tolerance.values()) else self.freedom
        )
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

    def may_be_accident(self, relation: Relation, library: Sequence[Term]) -> bool:
        """Whether a long sum still nearly vanishes with a term swapped for another as simple."""
        if not relation.is_long or relation.relative_error < BEYOND_ACCIDENT:
            return False
        support = {self.index[term] for term in relation.terms if term in self.index}
        swaps = [
            (*(support - {i}), j)
            for j in self.positions(library)
            for i in support
            if j not in support and 0 < self.terms[j].degree <= self.terms[i].degree
        ]
        return bool(swaps) and bool(self.ratios(np.array(swaps)).min() < NEARLY)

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
