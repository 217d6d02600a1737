"""A semi-explicit DAE as a function of its coefficients, evaluated for many of them at once."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vid2dae.expr.terms import Term, Values
from vid2dae.series import Array
from vid2dae.sodas.windows import slope

# Newton steps for constraints that are not linear in the algebraic variables.
NEWTON_STEPS = 12


@dataclass(frozen=True, eq=False)
class Rule:
    """A weighted sum of terms: the rate of `variable`, or a constraint that fixes it."""

    variable: str
    terms: tuple[Term, ...]
    weights: Array
    is_total: bool = False  # a constraint whose sum is each run's own constant, and not zero

    def weight(self, term: Term) -> float:
        return float(self.weights[self.terms.index(term)]) if term in self.terms else 0.0


@dataclass(frozen=True, eq=False)
class System:
    """Each leading block of `constraints` can be solved for its variables, from these `guesses`.

    The state is the differential variables, then the value of each total. The parameters are all weights
    but each constraint's first, which is 1.
    """

    rates: tuple[Rule, ...]
    constraints: tuple[Rule, ...]
    guesses: dict[str, float]
    free: Array | None = None  # (parameters, directions) in which a fit may move them; by default all

    @property
    def differential(self) -> list[str]:
        return [rule.variable for rule in self.rates]

    @property
    def algebraic(self) -> list[str]:
        return [rule.variable for rule in self.constraints]

    @property
    def totals(self) -> list[Rule]:
        return [rule for rule in self.constraints if rule.is_total]

    @property
    def parameters(self) -> Array:
        return np.concatenate([*(r.weights for r in self.rates), *(r.weights[1:] for r in self.constraints)])

    @property
    def directions(self) -> Array:
        """The free directions, each about as long as the parameters that it moves."""
        return np.diag(np.abs(self.parameters).clip(np.finfo(float).tiny)) if self.free is None else self.free

    def position(self, rule: Rule, term: Term) -> int:
        """Where among the parameters this weight is."""
        places = [(r.variable, t) for r in self.rates for t in r.terms]
        places += [(r.variable, t) for r in self.constraints for t in r.terms[1:]]
        return places.index((rule.variable, term))

    def with_parameters(self, parameters: Array, first: float = 1.0) -> System:
        """The system with these weights. Further axes of `parameters` broadcast against the states'."""
        lengths = [*(len(r.terms) for r in self.rates), *(len(r.terms) - 1 for r in self.constraints)]
        parts = iter(np.split(parameters, np.cumsum(lengths)[:-1]))
        leading = np.full((1, *parameters.shape[1:]), first)
        rates = tuple(replace(rule, weights=next(parts)) for rule in self.rates)
        rules = tuple(
            replace(rule, weights=np.concatenate([leading, next(parts)])) for rule in self.constraints
        )
        return replace(self, rates=rates, constraints=rules)

    def values(self, state: Array) -> dict[str, Array]:
        """Every variable at a (states, ...) state."""
        values = dict(zip(self.differential, state, strict=False))
        values |= {name: np.full(state.shape[1:], self.guesses[name]) for name in self.algebraic}
        totals = dict(zip(self.totals, state[len(self.rates) :], strict=True))
        for _ in range(self._newton_steps):
            sums = [
                _sum(rule.weights, rule.terms, values) - totals.get(rule, 0.0) for rule in self.constraints
            ]
            for name, step in zip(self.algebraic, _solve(self.jacobian(values), sums), strict=True):
                values[name] = values[name] - step
        return values

    def rate(self, state: Array) -> Array:
        values, change = self.values(state), np.zeros(state.shape)
        for i, rule in enumerate(self.rates):
            change[i] = _sum(rule.weights, rule.terms, values)
        return change

    def state(self, values: Values) -> Array:
        """The state that these values of all the variables have."""
        totals = (_sum(rule.weights, rule.terms, values) for rule in self.totals)
        return np.array([*(values[name] for name in self.differential), *totals])

    def jacobian(self, values: Values) -> list[dict[int, Array]]:
        """Each constraint's derivatives by the algebraic variables that it holds."""
        return [{j: _sum(weights, terms, values) for j, weights, terms in row} for row in self._slopes]

    @cached_property
    def _slopes(self) -> list[list[tuple[int, Sequence[Array], Sequence[Term]]]]:
        def by(rule: Rule, name: str) -> list[tuple[Array, Term]]:
            pairs = zip(rule.weights, rule.terms, strict=True)
            return [(weight * inner, part) for weight, term in pairs for inner, part in slope(term, name)]

        return [
            [
                (j, [weight for weight, _ in parts], [term for _, term in parts])
                for j, name in enumerate(self.algebraic)
                if (parts := by(rule, name))
            ]
            for rule in self.constraints
        ]

    @cached_property
    def _newton_steps(self) -> int:
        terms = (term for row in self._slopes for _, _, terms in row for term in terms)
        return NEWTON_STEPS if any(term.variables.intersection(self.algebraic) for term in terms) else 1


def _sum(weights: Iterable[Array], terms: Iterable[Term], values: Values) -> Array:
    total: Array = np.zeros(())
    for weight, term in zip(weights, terms, strict=True):
        total = total + (weight * term.evaluate(values) if term.powers else weight)
    return total


def _solve(rows: list[dict[int, Array]], sums: list[Array]) -> list[Array]:
    """Gaussian elimination on a small sparse matrix whose entries are arrays; the diagonal are the pivots."""
    for k, pivot in enumerate(rows):
        for i in (i for i in range(k + 1, len(rows)) if k in rows[i]):
            factor = rows[i].pop(k) / pivot[k]
            rows[i] |= {j: rows[i].get(j, 0.0) - factor * entry for j, entry in pivot.items() if j != k}
            sums[i] = sums[i] - factor * sums[k]
    for k in reversed(range(len(rows))):
        sums[k] = (sums[k] - sum(entry * sums[j] for j, entry in rows[k].items() if j != k)) / rows[k][k]
    return sums
