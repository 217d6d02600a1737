"""A chosen set of terms as a system that can be simulated and written out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, reduce
from operator import mul

import numpy as np

from vid2dae.expr.terms import ONE, Factor, Term, format_sum
from vid2dae.model.parts import Coefficient, Equation
from vid2dae.series import Array
from vid2dae.systems.mechanics.library import Candidate


@dataclass(frozen=True)
class Equations:
    """Second-order equations for `names`. The state is the coordinates, then their velocities."""

    names: tuple[str, ...]
    terms: tuple[Candidate, ...]
    step: float = 0.0  # of the integrator

    @property
    def is_chain(self) -> bool:
        """Whether the accelerations depend on each other."""
        return any(candidate.inertia for candidate in self.terms)

    @property
    def positional(self) -> list[int]:
        """Which of the terms depend on a position, and not only on velocities."""
        return [i for i, candidate in enumerate(self.terms) if candidate.term.variables & set(self.names)]

    def rate(self, state: Array, coefficients: Array) -> Array:
        """The state's derivative; `coefficients` has a row for each term, and any beyond are ignored."""
        count = len(self.names)
        values = dict(zip([*self.names, *(f"{name}_dot" for name in self.names)], state, strict=True))

        @cache
        def factor(base: Factor) -> Array:
            return base.evaluate(values)

        def product(weight: Array, term: Term) -> Array:
            return reduce(
                mul, (factor(f) if power == 1 else factor(f) ** power for f, power in term.powers), weight
            )

        result = np.zeros_like(state)
        result[:count] = state[count:]
        force = result[count:]
        mass: dict[tuple[int, int], Array] = {}
        dry = []
        for candidate, k in zip(self.terms, coefficients, strict=False):
            if candidate.is_dry:
                dry.append((candidate.equation, k))
                continue
            for weight, term in candidate.force:
                force[candidate.equation] += product(weight * k, term)
            if candidate.inertia:
                cell = (candidate.equation, candidate.inertia[0])
                mass[cell] = mass.get(cell, 0) - product(k, candidate.inertia[1])
        for i, k in dry:
            # Averaged over one step, the jump at each turning point costs the integrator no accuracy.
            ramp = self.step / 2 * (np.abs(force[i]) + np.abs(k)) + 1e-300
            force[i] += k * np.minimum(np.maximum(state[count + i] / ramp, -1), 1)
        if mass:
            _solve_in_place(
                [[mass.get((i, j), float(i == j)) for j in range(count)] for i in range(count)], force
            )
        return result

    def modes(self, coefficients: Array, sizes: Array) -> Array:
        """The angular frequencies of small oscillations about rest, without friction, slowest first."""
        count = len(self.names)
        nudges = np.vstack([np.diag(1e-5 * sizes + 1e-100), np.zeros((count, count))])
        pull = self.rate(nudges, coefficients) - self.rate(-nudges, coefficients)
        squares = np.linalg.eigvals(np.nan_to_num(-pull[count:] / (2 * nudges.diagonal()))).real
        return np.sqrt(np.sort(squares[squares > 1e-6 * np.abs(squares).max()]))

    def written(self, coefficients: Array, stderr: Array | None) -> tuple[Equation, ...]:
        """The equations for the model: compact in `terms`, and solved for each acceleration in `rhs`."""
        count = len(self.names)
        errors = [None] * len(self.terms) if stderr is None else stderr.tolist()
        own = [
            [(c, k, e) for c, k, e in zip(self.terms, coefficients, errors, strict=False) if c.equation == i]
            for i in range(count)
        ]
        rhs = [format_sum((k * weight, term) for c, k, _ in row for weight, term in c.force) for row in own]
        if self.is_chain:
            mass = [
                [
                    format_sum(
                        [(1.0, ONE)] * (i == j)
                        + [(-k, c.inertia[1]) for c, k, _ in row if c.inertia and c.inertia[0] == j]
                    )
                    for j in range(count)
                ]
                for i, row in enumerate(own)
            ]
            rhs = [_by_cramer(mass, rhs, i) for i in range(count)]
        return tuple(
            Equation(name, 2, text, tuple(Coefficient(str(c.term), float(k), e) for c, k, e in row))
            for name, text, row in zip(self.names, rhs, own, strict=True)
        )


def _solve_in_place(mass: list[list[Array | float]], force: Array) -> None:
    """Gaussian elimination across arrays of small systems. A mass matrix needs no pivoting."""
    count = len(mass)
    for i in range(count):
        for below in range(i + 1, count):
            ratio = mass[below][i] / mass[i][i]
            force[below] -= ratio * force[i]
            for j in range(i + 1, count):
                mass[below][j] = mass[below][j] - ratio * mass[i][j]
    for i in reversed(range(count)):
        for j in range(i + 1, count):
            force[i] -= mass[i][j] * force[j]
        force[i] /= mass[i][i]


def _by_cramer(mass: Sequence[Sequence[str]], force: Sequence[str], column: int) -> str:
    replaced = [[*row[:column], f, *row[column + 1 :]] for row, f in zip(mass, force, strict=True)]
    return f"({_determinant(replaced)})/({_determinant(mass)})"


def _determinant(matrix: Sequence[Sequence[str]]) -> str:
    if len(matrix) == 1:
        return matrix[0][0]
    text = ""
    for j, entry in enumerate(matrix[0]):
        minor = _determinant([[*row[:j], *row[j + 1 :]] for row in matrix[1:]])
        if "0" not in (entry, minor):
            product = "*".join(f"({part})" for part in (entry, minor) if part != "1") or "1"
            text += (" - " if j % 2 else " + ") + product
    return text.removeprefix(" + ").strip() or "0"
