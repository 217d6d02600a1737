"""Choosing terms by what each would do to a fitted simulation."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vid2dae.expr.terms import ONE
from vid2dae.prepare.noise import robust_spread
from vid2dae.series import Array
from vid2dae.sodas.shooting import shoot
from vid2dae.sodas.stepwise import Support, stepwise
from vid2dae.systems.mechanics.library import Candidate, Role
from vid2dae.systems.mechanics.solution import Solution

# What a term must earn, in χ²: from 3.5 to 5 standard errors.
_PRICE = {Role.BASIC: 12.0, Role.FRICTION: 14.0, Role.COUPLING: 16.0, Role.UNUSUAL: 25.0}
_DRIVING_PRICE = 25.0  # extra, for friction that would feed the motion
_PLAINEST = 2.0  # the discount on viscous friction, which wins where the kinds cannot be told apart
# Systematic error counts as this many independent samples, at least and at most.
_SYSTEMATIC_SAMPLES = (30, 80)
# Amid systematic error, a term must move the track by this share of the motion, and unusual terms
# must add this share of the acceleration beyond what the ordinary ones could.
SMALLEST_EFFECT, _SMALLEST_UNUSUAL = 1.5e-3, 0.03
_TIE = 5.0  # difference in χ² within which the data do not choose
_HARMONIC_GAIN = 8.0  # a distortion at the third harmonic passes for a force this many times larger
_SMALLEST_FORCE = 3e-3  # share of the acceleration that a coupling or unusual term must be, at any noise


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


class Choice:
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
        self._count, is_white = independent_samples(fit.residual / solution.samples.unevenness)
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
        motion = np.sum((solution.motion / solution.samples.noise) ** 2) * len(solution.samples.t)
        self._floor = motion * (1e-6 if is_white else SMALLEST_EFFECT) ** 2
        error = float(np.max(solution.scatter / solution.motion))
        self._least_novelty = 0 if is_white else max(_SMALLEST_UNUSUAL, _HARMONIC_GAIN * min(error, 0.025))
        falling = {candidate.equation for candidate in library if candidate.term == ONE}
        self._prices = np.array([_price(candidate, candidate.equation in falling) for candidate in library])
        self._shares, self._novelty = _contributions(library, columns, current)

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
                if j not in support
                and new.equation == old.equation
                and (new.role is not Role.UNUSUAL or new.term.degree == 1)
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
            if not self._matter(support, k):
                cost += 1e6
            costs.append(cost)
        return np.array(costs)

    def _matter(self, support: Support, coefficients: Array) -> bool:
        """Whether the optional terms are large enough, with one unusual at most: two mimic anything."""
        unusual = []
        for j, k in zip(support, coefficients, strict=True):
            candidate = self._library[j]
            if candidate.role in (Role.UNUSUAL, Role.COUPLING) and abs(k) * self._shares[j] < _SMALLEST_FORCE:
                return False
            if candidate.role is Role.UNUSUAL:
                if candidate.equation in unusual or abs(k) * self._novelty[j] < self._least_novelty:
                    return False
                unusual.append(candidate.equation)
        return True


def _price(candidate: Candidate, is_one_way: bool) -> float:
    if candidate.role is Role.FRICTION:
        # On a single pass, perspective and a tilted camera look much like friction.
        return _PRICE[Role.UNUSUAL if is_one_way else Role.FRICTION] - _PLAINEST * candidate.is_viscous
    return _PRICE[candidate.role] + 2 * max(candidate.term.degree - 1, 0) * (candidate.role is Role.UNUSUAL)


def _contributions(library: Sequence[Candidate], columns: Array, coefficients: Array) -> tuple[Array, Array]:
    """Each term's size, and the size of what it adds to the ordinary ones, over its acceleration."""
    columns = columns[:: len(columns) // 5000 + 1].copy()
    left = np.zeros_like(columns)
    for equation in {candidate.equation for candidate in library}:
        own = [j for j, c in enumerate(library) if c.equation == equation]
        columns[:, own] /= np.linalg.norm(columns[:, own] @ coefficients[own]) or np.inf
        ordinary = columns[:, [j for j in own if library[j].role is not Role.UNUSUAL]]
        ordinary = np.column_stack([ordinary, np.ones(len(columns))])
        explained = ordinary @ _solve_scaled(ordinary.T @ ordinary, ordinary.T @ columns[:, own])
        left[:, own] = columns[:, own] - explained
    return np.linalg.norm(columns, axis=0), np.linalg.norm(left, axis=0)


def _solve_scaled(gram: Array, moments: Array) -> Array:
    scale = np.sqrt(np.abs(np.diag(gram)))[:, None] + np.finfo(float).tiny ** 0.25
    return np.linalg.solve(gram / scale / scale.T + 1e-13 * np.eye(len(gram)), moments / scale) / scale
