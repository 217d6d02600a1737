"""Settling the terms and their coefficients by simulation.

The weak form sees the large terms. Friction is often a hundredth of gravity, and shows only in how
the swing fades. So the same stepwise search runs again, on how each candidate would change the fitted
simulation, while the simulation is made to hold for longer and longer.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vid2dae.series import Array
from vid2dae.systems.mechanics.choice import SMALLEST_EFFECT, Choice
from vid2dae.systems.mechanics.library import Role
from vid2dae.systems.mechanics.solution import Solution

_CLEAR = 3.0  # standard errors from zero
_EVIDENT, _FADED = 6.0, 0.04  # standard errors, and the share of its amplitude that a swing must lose
_LENGTHEN = 5.0  # the factor by which the memory grows each time
_LONGEST_MEMORY = 2e4  # samples; beyond it rounding error in the banded solve passes for signal
_WORSE = 1.4  # growth of the residual at which a longer simulation no longer holds


def settle(solution: Solution, columns: Array, longest: float, select: bool) -> Solution:
    """Choose terms and lengthen the memory, up to `longest`, for as long as the simulation holds.

    `columns` (n, terms) are the candidates' values along the motion.
    """
    base = solution = _reselect(solution, columns) if select else solution
    enough = np.maximum(_WORSE * base.scatter, SMALLEST_EFFECT * base.motion)
    longest = min(longest, _LONGEST_MEMORY * solution.step)
    while solution.fit.memory < longest:
        longer = solution.refitted(min(solution.fit.memory * _LENGTHEN, longest))
        if select and longer.fit.converged:
            longer = _reselect(longer, columns)
        if not longer.fit.converged or (longer.scatter > enough).any():
            break
        solution = longer
    return _with_evident_friction(_without_vague_terms(solution), columns) if select else solution


def _with_evident_friction(solution: Solution, columns: Array) -> Solution:
    """Add friction where a swing plainly fades, though other errors kept it from paying its price."""
    terms = solution.equations.terms
    if (
        len(solution.names) > 1
        or not len(solution.frequencies)
        or any(c.role is Role.FRICTION for c in terms)
    ):
        return solution
    viscous = next(j for j, candidate in enumerate(solution.library) if candidate.is_viscous)
    guess = dict(zip(solution.support, solution.coefficients, strict=True)) | {viscous: 0.0}
    support = tuple(sorted(guess))
    damped = solution.with_terms(support, np.array([guess[j] for j in support])).refitted()
    if not damped.fit.converged:
        return solution
    damping, doubt = -damped.coefficients[support.index(viscous)], damped.fit.stderr[support.index(viscous)]
    if damping < max(_EVIDENT * doubt, 2 * _FADED / solution.duration):
        return solution
    return _with_rivals(damped, Choice(damped, columns))


def _with_rivals(solution: Solution, choice: Choice) -> Solution:
    ties = choice.ties(solution.support) if choice.usable else []
    return replace(solution, rivals=tuple(solution.with_terms(s, choice.coefficients(s)) for s in ties))


def _without_vague_terms(solution: Solution) -> Solution:
    """Drop small terms that the final error bars, which allow for correlation, cannot tell from zero."""
    while True:
        roles = [candidate.role for candidate in solution.equations.terms]
        clarity = np.abs(solution.coefficients) / solution.fit.stderr[: len(roles)]
        vague = [i for i, role in enumerate(roles) if role is not Role.BASIC and clarity[i] < _CLEAR]
        if not vague:
            return solution
        keep = np.arange(len(roles)) != min(vague, key=lambda i: clarity[i])
        support = tuple(np.compress(keep, solution.support).tolist())
        fewer = solution.with_terms(support, solution.coefficients[keep]).refitted()
        # Two terms can each be vague and yet be needed together.
        if not fewer.fit.converged or (fewer.scatter > _WORSE * solution.scatter).any():
            return solution
        solution = fewer


def _reselect(solution: Solution, columns: Array) -> Solution:
    seen = set()
    while True:
        seen.add(solution.support)
        choice = Choice(solution, columns)
        if not choice.usable:
            return solution
        support = choice.best()
        if support not in seen and len(seen) <= 4:
            changed = solution.with_terms(support, choice.coefficients(support)).refitted()
            if changed.fit.converged:
                solution = changed
                continue
        return _with_rivals(solution, choice)
