"""Settling the terms and their coefficients by simulation.

The weak form sees the large terms. Friction is often a hundredth of gravity, and shows only in how
the swing fades. So the same stepwise search runs again, on how each candidate would change the fitted
simulation, while the simulation is made to hold for longer and longer.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vid2dae.series import Array
from vid2dae.sodas.noise import robust_spread
from vid2dae.sodas.shooting import Fit, Flow, Samples, shoot
from vid2dae.sodas.stepwise import Support, stepwise
from vid2dae.systems.mechanics.equations import Equations
from vid2dae.systems.mechanics.library import Candidate, Role

# What a term must earn, in χ²: about 3, 3.5, 4 and 5 standard errors.
_PRICE = {Role.BASIC: 9.0, Role.FRICTION: 12.0, Role.COUPLING: 16.0, Role.UNUSUAL: 25.0}
_DRIVING_PRICE = 25.0  # extra, for friction that would feed the motion
_PLAINEST = 2.0  # the discount on viscous friction, which wins where the kinds cannot be told apart
# Systematic error counts as this many independent samples, at least and at most.
_SYSTEMATIC_SAMPLES = (30, 80)
# Amid systematic error, a term must move the track by this share of the motion, and unusual terms
# must add this share of the acceleration beyond what the ordinary ones could.
_SMALLEST_EFFECT, _SMALLEST_UNUSUAL = 1.5e-3, 0.03
_TIE = 5.0  # difference in χ² within which the data do not choose
_LENGTHEN = 4.0
_WORSE = 1.4  # growth of the residual at which a longer simulation no longer holds


@dataclass(frozen=True)
class Solution:
    """A fit of the terms `support` of `library`. Its parameters are their coefficients, then each
    coordinate's offset from rest. `sizes` are typical coefficients for the whole library, and
    `white` is the white part of each coordinate's noise."""

    names: tuple[str, ...]
    library: tuple[Candidate, ...]
    build: Callable[[Sequence[str]], list[Candidate]]
    sizes: Array
    white: Array
    samples: Samples
    support: Support
    fit: Fit
    rivals: tuple[Solution, ...] = ()

    @property
    def equations(self) -> Equations:
        return Equations(self.names, tuple(self.library[j] for j in self.support))

    @property
    def coefficients(self) -> Array:
        return self.fit.parameters[: len(self.support)]

    @property
    def offsets(self) -> Array:
        return self.fit.parameters[len(self.support) :]

    @property
    def flow(self) -> Flow:
        count = len(self.names)
        sizes = np.r_[self.sizes[list(self.support)], motion_size(self.samples)]
        return Flow(self.equations.rate, lambda state, p: state[:count] + p[len(p) - count :], sizes)

    @property
    def scatter(self) -> Array:
        """Each coordinate's RMS residual, without the outliers."""
        return np.array([robust_spread(column[np.isfinite(column)]) for column in self.fit.residual.T])

    def refitted(
        self, memory: float | None = None, samples: Samples | None = None, states: Array | None = None
    ) -> Solution:
        new = replace(self, samples=samples or self.samples)
        start = self.fit.states if states is None else states
        fit = shoot(
            new.flow, new.samples, self.fit.parameters, start, memory or self.fit.memory, self.fit.free
        )
        return replace(new, fit=fit)

    def renamed(self, names: tuple[str, ...]) -> Solution:
        """The same equations in coordinates of other names."""
        return replace(
            self,
            names=names,
            library=tuple(self.build(names)),
            rivals=tuple(r.renamed(names) for r in self.rivals),
        )

    def with_terms(self, support: Support, coefficients: Array) -> Solution:
        """Other terms at these first guesses, not yet fitted."""
        used = set().union(*(self.library[j].term.variables for j in support))
        free = [
            *range(len(support)),
            *(len(support) + i for i, name in enumerate(self.names) if name in used),
        ]
        fit = replace(self.fit, parameters=np.r_[coefficients, self.offsets], free=np.array(free, np.intp))
        return replace(self, support=support, fit=fit, rivals=())


def motion_size(samples: Samples) -> Array:
    return np.nanstd(samples.values, axis=0) + samples.noise


def independent_samples(residual: Array) -> tuple[float, bool]:
    """How many independent samples an (n, k) residual is worth, and whether it is plain white noise."""
    inflation = 1.0
    for column in residual.T:
        known = column[np.isfinite(column)]
        limit = 4 * robust_spread(known) + np.finfo(float).tiny ** 0.25
        scaled = known.clip(-limit, limit) / limit
        lags = min(len(known) // 8, 200) + 1
        covariance = np.fft.irfft(np.abs(np.fft.rfft(scaled, 2 * len(known))) ** 2)[: lags + 1]
        correlation = covariance[1:] / max(covariance[0], 1e-300)
        inflation = max(inflation, 1 + 2 * (correlation @ correlation - lags / len(known)))
    count = np.isfinite(residual).sum()
    if inflation < 1.3:
        return count / inflation, True
    return min(count, float(np.clip(count / inflation, *_SYSTEMATIC_SAMPLES))), False


def settle(solution: Solution, columns: Array, longest: float, select: bool) -> Solution:
    """Choose terms and lengthen the memory, up to `longest`, for as long as the simulation holds.

    `columns` (n, terms) are the candidates' values along the motion.
    """
    base = solution = _reselect(solution, columns) if select else solution
    enough = np.maximum(_WORSE * base.scatter, _SMALLEST_EFFECT * motion_size(base.samples))
    while solution.fit.memory < longest:
        longer = solution.refitted(min(solution.fit.memory * _LENGTHEN, longest))
        if select and longer.fit.converged:
            longer = _reselect(longer, columns)
        if not longer.fit.converged or (longer.scatter > enough).any():
            break
        solution = longer
    return solution


def _reselect(solution: Solution, columns: Array) -> Solution:
    seen = set()
    while True:
        seen.add(solution.support)
        choice = _Choice(solution, columns)
        if not choice.usable:
            return solution
        support = choice.best()
        if support not in seen and len(seen) <= 4:
            changed = solution.with_terms(support, choice.coefficients(support)).refitted()
            if changed.fit.converged:
                solution = changed
                continue
        rivals = tuple(solution.with_terms(s, choice.coefficients(s)) for s in choice.ties(solution.support))
        return replace(solution, rivals=rivals)


class _Choice:
    """The fit, linearised in every candidate at once, so that any set of terms is one small solve."""

    def __init__(self, solution: Solution, columns: Array) -> None:
        self._library = library = solution.library
        self._start, size = solution.support, len(library)
        everything = tuple(range(size))
        current = np.zeros(size)
        current[list(solution.support)] = solution.coefficients
        wide = solution.with_terms(everything, current)
        free = np.r_[:size, solution.fit.free[len(solution.support) :] - len(solution.support) + size]
        fit = shoot(
            wide.flow, wide.samples, wide.fit.parameters, wide.fit.states, wide.fit.memory, free, iterations=0
        )
        self.usable = fit.converged
        if not self.usable:
            return
        self._count, self._is_white = independent_samples(fit.residual)
        self._count = min(self._count, solution.fit.freedom)
        gram = fit.grams.sum(axis=0)
        # The pivot may be off by its own error bar, which must not be mistaken for a term.
        shifts = np.arange(len(free), len(gram) - 1)
        gram[shifts, shifts] += fit.chi_square / self._count
        nuisance, kept = np.arange(size, len(gram) - 1), np.r_[:size, len(gram) - 1]
        cross = gram[np.ix_(nuisance, kept)]
        gram = gram[np.ix_(kept, kept)] - cross.T @ _solve_scaled(gram[np.ix_(nuisance, nuisance)], cross)
        # Measure the residual from zero coefficients, so that leaving a term out sets it to zero.
        to_zero = np.eye(size + 1)
        to_zero[:, -1] = np.r_[current, -1]
        self._gram, self._anchor, self._current = to_zero.T @ gram @ to_zero, gram, current
        motion = np.sum((motion_size(solution.samples) / solution.samples.noise) ** 2) * len(
            solution.samples.t
        )
        self._floor = motion * (1e-6 if self._is_white else _SMALLEST_EFFECT) ** 2
        self._prices = np.array([_price(candidate) for candidate in library])
        self._novelty = _novelty(library, columns, current)

    def best(self) -> Support:
        basic = [j for j in self._start if self._library[j].role is Role.BASIC]
        plain = [j for j, c in enumerate(self._library) if c.role is Role.BASIC]
        tried: dict[Support, float] = {}
        for start in {self._start, tuple(basic), tuple(plain)}:
            tried |= stepwise(self._cost, len(self._library), start)
        return min(tried, key=tried.__getitem__)

    def ties(self, support: Support) -> list[Support]:
        """Sets with one term exchanged that fit as well, whatever their price."""
        found = []
        for out in support:
            old = self._library[out]
            swaps = [
                tuple(sorted({*support, j} - {out}))
                for j, new in enumerate(self._library)
                if j not in support and new.equation == old.equation
            ]
            swaps = [s for s in swaps if not self._drives(s, self.coefficients(s))]
            level = [
                s
                for s in swaps
                if self._misfit(s, self.coefficients(s))
                < self._misfit(support, self.coefficients(support)) + _TIE
            ]
            found += sorted(level, key=lambda s: self._prices[list(s)].sum())[:1]
        return found

    def coefficients(self, support: Support) -> Array:
        chosen = list(support)
        return _solve_scaled(self._gram[np.ix_(chosen, chosen)], self._gram[chosen, -1:])[:, 0]

    def _misfit(self, support: Support, coefficients: Array) -> float:
        move = np.r_[-self._current, 1]
        move[list(support)] += coefficients
        return self._count * float(np.log(max(move @ self._anchor @ move, 0) + self._floor))

    def _drives(self, support: Support, coefficients: Array) -> int:
        return sum(
            self._library[j].role is Role.FRICTION and k > 0
            for j, k in zip(support, coefficients, strict=True)
        )

    def _cost(self, supports: Sequence[Support]) -> Array:
        costs = []
        for support in supports:
            k = self.coefficients(support)
            cost = (
                self._misfit(support, k)
                + self._prices[list(support)].sum()
                + _DRIVING_PRICE * self._drives(support, k)
            )
            if not self._is_white and not self._unusual_terms_matter(support, k):
                cost += 1e6
            costs.append(cost)
        return np.array(costs)

    def _unusual_terms_matter(self, support: Support, coefficients: Array) -> bool:
        unusual: dict[int, Array] = {}
        for j, k in zip(support, coefficients, strict=True):
            if self._library[j].role is Role.UNUSUAL:
                unusual.setdefault(self._library[j].equation, np.zeros(len(self._library)))[j] = k
        return all(k @ self._novelty @ k >= _SMALLEST_UNUSUAL**2 for k in unusual.values())


def _price(candidate: Candidate) -> float:
    if candidate.role is Role.FRICTION:
        return _PRICE[Role.FRICTION] - _PLAINEST * str(candidate.term).isidentifier()
    return _PRICE[candidate.role] + 2 * max(candidate.term.degree - 1, 0) * (candidate.role is Role.UNUSUAL)


def _novelty(library: Sequence[Candidate], columns: Array, coefficients: Array) -> Array:
    """The Gram matrix of what each term adds to its equation's ordinary ones, over the acceleration."""
    columns = columns[np.isfinite(columns).all(axis=1)]
    left = np.zeros_like(columns)
    for equation in {candidate.equation for candidate in library}:
        own = [j for j, c in enumerate(library) if c.equation == equation]
        ordinary = columns[:, [j for j in own if library[j].role is not Role.UNUSUAL]]
        ordinary = np.column_stack([ordinary, np.ones(len(columns))])
        explained = ordinary @ _solve_scaled(ordinary.T @ ordinary, ordinary.T @ columns[:, own])
        left[:, own] = (columns[:, own] - explained) / (
            np.linalg.norm(columns[:, own] @ coefficients[own]) or np.inf
        )
    return left.T @ left


def _solve_scaled(gram: Array, moments: Array) -> Array:
    scale = np.sqrt(np.abs(np.diag(gram)))[:, None] + np.finfo(float).tiny ** 0.25
    return np.linalg.solve(gram / scale / scale.T + 1e-13 * np.eye(len(gram)), moments / scale) / scale
