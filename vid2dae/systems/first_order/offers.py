"""What a search starts from: the laws on offer, and the dynamics finder's equations as a first guess."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from math import comb, log

import numpy as np

from vid2dae.engine.fit import Fit
from vid2dae.engine.system import Parameter
from vid2dae.errors import InputError
from vid2dae.expr.terms import ONE, Term, variable
from vid2dae.expr.tree import Name
from vid2dae.series import Array
from vid2dae.sodas.dynamics import DynamicsFinder
from vid2dae.sodas.library import polynomials
from vid2dae.sodas.refinement import Complexity, Reduction
from vid2dae.sodas.selection import Motion
from vid2dae.systems.first_order.constraints import Rules, constrained, sources
from vid2dae.systems.first_order.flows import SURPRISE, Frame, sampled, term
from vid2dae.systems.first_order.laws import FAMILIES, Law, is_amount, members, monomial
from vid2dae.systems.first_order.priors import Priors
from vid2dae.systems.first_order.record import Record
from vid2dae.systems.first_order.search import FEW, FIRST_MEMORY
from vid2dae.systems.options import Options

# The degree of the relations, and of the first guess: mass action is quadratic.
DEGREE = 2
# Unless a degree is given, the rates may have as high a one, up to 5, as keeps the monomials to this many.
_MOST_MONOMIALS = 56
# The least plausible families go until so few terms are on offer. If the monomials alone are more, the
# search only revises the first guess's own.
_MOST_TERMS = 1500
# A constant may be of any size, so fitting it costs this much even where ln n, the score's price, is less.
_VAGUEST = 6.5


@dataclass(frozen=True, eq=False)
class Offer:
    """The laws for a record under some constraints. Unless it `is_wide`, they are only the linear ones.

    With a `baseline`, the record's one state is an amount plus what the instrument reads without any.
    """

    record: Record
    rules: Rules
    options: Options
    priors: Priors
    is_wide: bool
    baseline: bool = False

    @cached_property
    def _amounts(self) -> dict[str, Array]:
        """The record's path, as the laws take it."""
        path = self.record.path
        return path | {name: path[name] - path[name].min() for name in self.states if self.baseline}

    @cached_property
    def states(self) -> list[str]:
        return [name for name in self.record.series.names if name not in self.rules.values()]

    @cached_property
    def motions(self) -> list[Motion]:
        """The dynamics finder's equations, or none if the record is too short for its windows."""
        record, options = self.record, self.options
        series = record.series.with_columns(record.series.columns | record.inputs.columns)
        noise = np.hstack([record.noise, np.zeros(record.inputs.values.shape)])
        terms = [t for t in self._refined if t.degree <= (options.degree or DEGREE)]
        finder = DynamicsFinder(terms, variables=self.states, method=options.method, noise=noise)
        try:
            return list(finder.fit(series).equations_.values())
        except InputError:
            if options.method == "paper":
                raise
            return []

    def first_guess(self) -> Fit:
        record, (base, samples) = self.record, constrained(self.record, self.rules, self.priors)
        weights = {
            term(monomial(each), motion.variable): weight
            for motion in self.motions
            for each, weight in zip(motion.terms, motion.coefficients.tolist(), strict=True)
        }
        readings = {}
        for name in self.states if self.baseline else ():
            x, zero = record.path[name], f"baseline of {name}"
            parameter = Parameter(x.min(), min(x.min(), 0) - np.ptp(x), np.median(x))
            base = replace(base, parameters={**base.parameters, zero: parameter}, price=base.price + SURPRISE)
            readings[name], weights = (
                Name(name) - Name(zero),
                {term(monomial(variable(name)), name): -record.paces[name] / np.ptp(x)},
            )
        laws = {} if self.options.method == "paper" else self._laws()
        if not 0 < len(laws) * len(self.states) <= _MOST_TERMS:
            laws = dict.fromkeys([monomial(ONE), *(flow.law for flow in weights)], 0.0)
        substrates = {c: s for c, s in self.priors.substrates(record).items() if c in self.rules.values()}
        # Complexes that lag hold some substrate, so a product does not gain just what that loses.
        amounts = frozenset(name for name, x in self._amounts.items() if is_amount(x) and not record.lag)
        frame = Frame(
            base,
            laws,
            {name: sampled(x) for name, x in self._amounts.items()},
            record.paces,
            max(_VAGUEST - log(record.series.values.size), 0),
            amounts,
            substrates or sources(self.rules),
            is_closed=not self.rules and amounts >= set(self.states) and record.is_closed,
            readings=readings,
        )
        # A binding has a pole just below zero, where noise may have put a spent substrate.
        path = np.column_stack([record.path[name] for name in self.states]).clip(0 if substrates else -np.inf)
        values = {flow.name: weight for flow, weight in weights.items()}
        return replace(
            Fit.begin(frame.system(frozenset(weights), values), samples, path, FIRST_MEMORY), values=values
        )

    @cached_property
    def _monomials(self) -> list[Term]:
        names = list(self.record.path)
        highest = max(
            k for k in range(DEGREE, 6) if k == DEGREE or comb(len(names) + k, k) <= _MOST_MONOMIALS
        )
        return polynomials(names, (self.options.degree or highest) if self.is_wide else 1)

    @cached_property
    def _refined(self) -> list[Term]:
        """The monomials without the most complex term of each relation, and its multiples."""
        algebraic = list(self.rules.values())
        passive = [name for name in self.priors.passive(self.record) if name in algebraic]
        order = [*passive, *sorted(algebraic, key=sources(self.rules).__contains__), *self.record.path]
        return Reduction(self._monomials, [r for r in self.rules if not r.values], Complexity(order)).library

    def _laws(self) -> dict[Law, float]:
        terms = self._monomials if self.is_wide else self._refined
        laws = {monomial(each): SURPRISE * (each not in self._refined) for each in terms}
        free = {name: x for name, x in self._amounts.items() if name not in self.rules.values()}
        if self.is_wide and self.options.degree is None and len(free) <= FEW:
            families = {family: dict.fromkeys(members(family, free), 0.0) for family in FAMILIES}
            while (
                families and (len(laws) + sum(map(len, families.values()))) * len(self.states) > _MOST_TERMS
            ):
                del families[max(families, key=lambda family: family.price)]
            laws |= {law: extra for own in families.values() for law, extra in own.items()}
        return laws
