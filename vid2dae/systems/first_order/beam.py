"""Beam search for the best few of many candidate terms, on a linear least-squares problem.

A candidate with inner constants brings a further column for each: its slope by that constant, times the
step of the grid that it was taken from. So the constants are tuned within a step as terms are chosen.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, combinations
from math import comb

import numpy as np
from scipy.linalg import lapack

from vid2dae.series import Array, Indices, Mask
from vid2dae.sodas.stepwise import Support

# Sets kept at each count of constants: of monomials alone and of any terms, and then of each count of terms.
_WIDTH, _SHORT = 6, 2
# The search goes on to this many constants more than its best set has, as some terms only help together.
_PATIENCE = 3
# Every set of the cheapest monomials is tried, up to this many of one size.
_EXHAUSTIVE = 2000
# The share of a column's square that is rounding error.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Candidates:
    """Terms in descending order of their count of inner constants.

    Attributes:
        columns: (n + 2 w, rows) each term, then the first and the second slope of the w that have any.
        inner: (n,) the count of inner constants.
        kind: (n,) a label that the same term has at every point of its grid.
        prices: (2, n) with a negative and with a positive weight, constants included.
        is_plain: (n,) whether it is a monomial.
        paces: (n,) the weight at which it is as large as its state's fastest change.
    """

    columns: Array
    inner: Indices
    kind: Indices
    prices: Array
    is_plain: Mask
    paces: Array


class Beam:
    """`misfit` turns sums of squares into -2 ln likelihood."""

    def __init__(
        self, pool: Candidates, target: Array, rest: float, misfit: Callable[[Array], Array]
    ) -> None:
        self._pool, self._misfit = pool, misfit
        self._count, self._wide = len(pool.inner), int(np.count_nonzero(pool.inner))
        self._moments, self._total = pool.columns @ target, float(target @ target) + rest
        self._squares = np.einsum("cr,cr->c", pool.columns, pool.columns) + 1e-200
        self._crossed = self._within_terms(pool.columns.T)
        self._kind, self._inner = pool.kind.tolist(), pool.inner.tolist()
        self._rows: dict[int, Array] = {}
        self._waiting: dict[int, dict[frozenset[int], tuple[float, Support]]] = defaultdict(dict)
        self.costs: dict[Support, float] = {}

    def search(self, most: int, starts: Sequence[Support] = ()) -> list[Support]:
        """Sets of up to `most` constants, the cheapest first."""
        for support in ((), *starts):
            self._expand(support)
        for cost, support in self._of_monomials(most):
            self._offer(cost, support)
        for size in range(1, most + 1):
            if size > self._size(min(self.costs, key=self.costs.__getitem__)) + _PATIENCE:
                break
            ranked = [support for _, support in sorted(self._waiting.pop(size, {}).values())]
            plain = [support for support in ranked if self._pool.is_plain[list(support)].all()]
            # A term's constants are only roughly tuned here, so sets of fewer terms get places of their own.
            short = ([s for s in ranked if len(s) == count][:_SHORT] for count in range(1, size))
            for support in chain(ranked[:_WIDTH], plain[:_WIDTH], *short):
                self._expand(support)
        for _ in range(3):
            leaders = self._ranked()[:3]
            for support in leaders:
                for j in support:
                    self._expand(tuple(i for i in support if i != j))
            fresh = (entry for level in self._waiting.values() for entry in level.values())
            for _, support in sorted(e for e in fresh if self._size(e[1]) <= most)[: 2 * _WIDTH]:
                self._expand(support)
            self._waiting.clear()
            if self._ranked()[0] == leaders[0]:
                break
        return self._ranked()

    def _ranked(self) -> list[Support]:
        return sorted(self.costs, key=self.costs.__getitem__)

    def _size(self, support: Support) -> int:
        return sum(1 + self._inner[j] for j in support)

    def _offer(self, cost: float, support: Support) -> None:
        level, key = self._waiting[self._size(support)], frozenset(self._kind[j] for j in support)
        if support not in self.costs and cost < level.get(key, (np.inf,))[0]:
            level[key] = cost, support

    def _row(self, column: int) -> Array:
        if column not in self._rows:
            self._rows[column] = self._pool.columns @ self._pool.columns[column]
        return self._rows[column]

    def _within_terms(self, table: Array) -> Array:
        """(3, w) the products of each term with its two slopes, and of those with each other."""
        n, w = self._count, self._wide
        value, first, second = table[:, :w], table[:, n : n + w], table[:, n + w :]
        pairs = (value, first), (value, second), (first, second)
        return np.array([np.einsum("rc,rc->c", a, b) for a, b in pairs])

    def _expand(self, support: Support) -> None:
        """Record what this set costs, and offer it with each of its best additions."""
        if support in self.costs:
            return
        pool, self.costs[support] = self._pool, np.inf
        pulls, squares, crossed, left, price = self._moments, self._squares, self._crossed, self._total, 0.0
        if support:
            slopes = [(i, k) for i, j in enumerate(support) for k in range(self._inner[j])]
            used = [*support, *(self._count + k * self._wide + support[i] for i, k in slopes)]
            rows = np.array([self._row(column) for column in used])
            factor, failed = lapack.dpotrf(rows[:, used] + np.diag(_ROUNDING * squares[used]), lower=True)
            if failed:
                return
            whitening = lapack.dtrtri(factor, lower=True)[0]
            shared, explained = whitening @ rows, whitening @ pulls[used]
            weights = explained @ whitening
            left, pulls = left - explained @ explained, pulls - explained @ shared
            squares = squares - np.einsum("rc,rc->c", shared, shared)
            crossed = crossed - self._within_terms(shared) if self._wide else crossed
            price = float(pool.prices[(weights[: len(support)] > 0).astype(int), support].sum())
            price += float(outsized(weights[: len(support)] / pool.paces[list(support)]).sum())
            price += strayed(weights[len(support) :] / weights[[i for i, _ in slopes]])
        self.costs[support] = float(self._misfit(np.array(left))) + price
        pull, square = self._tuned(pulls, squares.clip(0) + 10 * _ROUNDING * self._squares, crossed)
        costs = self._misfit(left - pull**2 / square) + np.where(pull > 0, pool.prices[1], pool.prices[0])
        costs += outsized(pull / square / pool.paces)
        plain = np.flatnonzero(pool.is_plain)
        for order in (np.argsort(costs)[: 8 * _WIDTH], plain[np.argsort(costs[plain])[: 2 * _WIDTH]]):
            taken = {self._kind[j] for j in support}
            for j in order.tolist():
                if self._kind[j] not in taken and len(taken) < len(support) + _WIDTH:
                    taken.add(self._kind[j])
                    self._offer(costs[j] + price, tuple(sorted((*support, j))))

    def _tuned(self, pulls: Array, squares: Array, crossed: Array) -> tuple[Array, Array]:
        """Each term's product with the residual and with itself, after the best step of its constants."""
        n, w = self._count, self._wide
        pull, square = pulls[:n].copy(), squares[:n].copy()
        if w:
            v, (v1, v2), (m1, m2, m12) = pull[:w], pulls[n:].reshape(2, w), crossed
            m, (m11, m22) = square[:w], squares[n:].reshape(2, w) + 1e-9 * square[:w]
            s11, s22, s12 = m11 - m1 * m1 / m, m22 - m2 * m2 / m, m12 - m1 * m2 / m
            u1, u2 = v1 - m1 * v / m, v2 - m2 * v / m
            moves = np.array([s22 * u1 - s12 * u2, s11 * u2 - s12 * u1]) / (s11 * s22 - s12 * s12)
            a, b = np.fmax(np.fmin(moves * m / (v - m1 * moves[0] - m2 * moves[1]), 1), -1)
            tuned = m + a * (2 * m1 + a * m11 + 2 * b * m12) + b * (2 * m2 + b * m22)
            pull[:w], square[:w] = v + a * v1 + b * v2, np.maximum(tuned, 1e-6 * m)
        return pull, square

    def _of_monomials(self, most: int) -> Iterator[tuple[float, Support]]:
        """The best sets of each size among as many of the cheapest monomials as can all be tried."""
        plain = np.flatnonzero(self._pool.is_plain)
        plain = plain[np.argsort(self._pool.prices[:, plain].min(axis=0), kind="stable")][:40]
        gram = self._pool.columns[plain] @ self._pool.columns[plain].T
        gram += np.diag(_ROUNDING * self._squares[plain])
        for size in range(2, min(most, len(plain), 5) + 1):
            count = max(k for k in range(size, len(plain) + 1) if comb(k, size) <= _EXHAUSTIVE)
            sets = np.array(list(combinations(range(count), size)))
            pulls = self._moments[plain[sets]]
            weights = np.linalg.solve(gram[sets[:, :, None], sets[:, None]], pulls[..., None])[..., 0]
            costs = self._misfit(self._total - np.sum(weights * pulls, axis=1))
            costs += self._pool.prices[(weights > 0).astype(int), plain[sets]].sum(axis=1)
            costs += outsized(weights / self._pool.paces[plain[sets]]).sum(axis=1)
            for best in np.argsort(costs)[:_WIDTH]:
                yield float(costs[best]), tuple(sorted(plain[sets[best]].tolist()))


def outsized(shares: Array) -> Array:
    """The price of terms that are so many times the fastest change, which others must then cancel."""
    return 3 * np.log1p((shares / 4) ** 2)


def strayed(steps: Array) -> float:
    """A price on inner constants that want to move by more steps than a straight line holds for."""
    return sum(min(4 * (abs(step) - 1.5), 15.0) for step in steps.tolist() if abs(step) > 1.5)
