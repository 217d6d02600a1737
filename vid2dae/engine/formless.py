"""The rival that stands for every law outside the library: a smooth rate of no particular form.

Sums of library terms are so many that one follows any smooth path, and a search cannot list their rivals.
So each equation that was searched for competes with a Chebyshev series in the same variables, whose
coefficients have a Gaussian prior that falls geometrically with the degree, as an analytic function's do.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from vid2dae.engine import errors
from vid2dae.engine.fit import Fit, gram_of
from vid2dae.engine.score import constant_price
from vid2dae.expr.tree import Name, Node, names_in
from vid2dae.series import Array, Mask

# The series has at most this degree, and about this many terms.
_DEGREE, _TERMS = 14, 90
# The priors tried: the factor by which each degree shrinks, and the variance beside the rate's mean square.
_DECAYS, _VARIANCES = (0.03, 0.1, 0.2, 0.35, 0.5, 0.7), np.geomspace(0.03, 10, 6)


@dataclass(frozen=True)
class Formless:
    """The series in place of one variable's equation, which has so many `constants` of its own.

    Attributes:
        behind: how far it is behind that equation, by the score.
        squares: (n,) the mean square of their difference, at the states that were asked for.
    """

    variable: str
    constants: int
    behind: float
    squares: Array


def rivals(fit: Fit, states: Array, context: dict[str, Array]) -> Iterator[Formless]:
    """One for each searched equation that has several constants to itself. It is linearised about the fit."""
    system = fit.system
    rates = {name: system.plain(node) for name, (_, node) in system.dynamics.items()}
    for variable, price in system.searched(fit.values).items():
        shared = set().union(*(names_in(rate) for name, rate in rates.items() if name != variable))
        own = np.isin(system.free, list(names_in(rates[variable]) - shared))
        if (count := int(own.sum())) > 1:
            both = (_Series(fit, rates[variable], by_rank) for by_rank in (False, True))
            fitted = ((*series.fitted(variable, own), series) for series in both)
            cost, mean, root, series = min(fitted, key=lambda each: each[0])
            terms, rate = np.hsplit(series.table(states, context), [-1])
            squares = (terms @ mean - rate[:, 0]) ** 2 + np.sum((terms @ root) ** 2, axis=1)
            yield Formless(variable, count, cost - price - count * constant_price(fit), squares)


class _Series:
    """Products of Chebyshev polynomials in the variables of one rate, over the range of the fit's path.

    `by_rank` stretches each variable where the path lingers. Along one pass, that makes it the time.
    """

    def __init__(self, fit: Fit, rate: Node, by_rank: bool) -> None:
        system, self._fit = fit.system, fit
        self._names = [
            n for n in (*system.states, *system.constraints, *system.inputs) if n in names_in(rate)
        ]
        self._nodes, size = [*map(Name, self._names), rate], len(self._names)
        along = fit.along(self._nodes)
        self._knots = np.quantile(along[:, :-1], np.linspace(0, 1, len(along) if by_rank else 2), axis=0).T
        self._size = float(np.sqrt(np.mean(along[:, -1] ** 2)))
        degree = max(k for k in range(1, _DEGREE + 1) if k == 1 or comb(k + size, k) <= _TERMS)
        factors = combinations_with_replacement(range(size + 1), degree)  # the last of which is 1
        self._powers = np.array([np.bincount(each, minlength=size + 1)[:size] for each in factors])

    def table(self, states: Array, context: dict[str, Array]) -> Array:
        """(n, terms + 1) the terms, and then the rate itself."""
        values = self._fit.system.field.of(self._nodes, states, self._fit.estimates, context)
        terms = np.ones((len(states), 1))
        for column, knots, powers in zip(values.T[:-1], self._knots, self._powers.T, strict=True):
            scaled = np.interp(column, knots, np.linspace(-1, 1, len(knots)))
            terms = terms * chebvander(scaled, powers.max())[:, powers]
        return np.c_[terms, values[:, -1]]

    def fitted(self, variable: str, own: Mask) -> tuple[float, Array, Array]:
        """Under the likeliest prior: its cost beside the fit's misfit, and its coefficients' posterior.

        That is their mean, and a square root of their covariance.
        """
        gram, misfit = self._gram(variable, own)

        def trial(decays: list[float]) -> tuple[float, Array, Array, list[float]]:
            mixing = np.prod(decays) ** ((np.count_nonzero(self._powers, axis=1) - 1).clip(0) / len(decays))
            prior = self._size * mixing * np.prod(np.array(decays) ** (self._powers - 1).clip(0), axis=1)
            sizes, axes = np.linalg.eigh(gram[:-1, :-1] * np.outer(prior, prior))
            pulls, narrowing = axes.T @ (prior * gram[:-1, -1]), 1 + np.outer(_VARIANCES, sizes.clip(0))
            moves = _VARIANCES[:, None] * pulls / narrowing
            costs = gram[-1, -1] - moves @ pulls - misfit + np.log(narrowing).sum(axis=1)
            k, axes = np.argmin(costs), prior[:, None] * axes
            return float(costs[k]), axes @ moves[k], axes * np.sqrt(_VARIANCES[k] / narrowing[k]), decays

        if not np.isfinite(gram).all():
            return np.inf, np.zeros(len(self._powers)), np.zeros((len(self._powers), 0))
        best = min((trial([decay] * len(self._names)) for decay in _DECAYS), key=lambda each: each[0])
        for j in range(len(self._names) if len(self._names) > 1 else 0):
            others = (trial([*best[3][:j], decay, *best[3][j + 1 :]]) for decay in _DECAYS)
            best = min(best, *others, key=lambda each: each[0])
        return best[:3]

    def _gram(self, variable: str, own: Mask) -> tuple[Array, float]:
        """The products of the terms and of what they must explain, and the fit's own χ², in true variances.

        The states, and the parameters that are not the equation's `own`, take up what they can.
        """
        fit, system, linear = self._fit, self._fit.system, self._fit.linear
        ends, middles = (
            self.table(states, fit.context | fit.mesh.context(share))
            for states, share in ((fit.states, 0.0), (fit.midpoints, 0.5))
        )
        defects = np.zeros((len(middles), len(system.states), ends.shape[1]))
        integrals = fit.mesh.steps[:, None] / 6 * (ends[:-1] + 4 * middles + ends[1:])
        defects[:, system.row_of(variable)] = -integrals
        columns = linear.left_by(defects)
        present = np.vstack([part.reshape(-1, len(own) + 1) for part in (linear.seen, linear.pushed)])
        columns[:, -1] -= present[:, -1]
        others = np.linalg.qr(present[:, :-1][:, ~own])[0]
        variance = fit.samples.inflation * linear.chi_square / fit.freedom + errors.tolerated(fit.samples)
        return gram_of(columns - others @ (others.T @ columns)) / variance, linear.gram[-1, -1] / variance
