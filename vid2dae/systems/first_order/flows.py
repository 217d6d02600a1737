"""A hypothesis as a set of flows, each of them one rate law that moves one or more states; and its price."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import combinations
from math import log
from typing import TypeAlias

import numpy as np

from vid2dae.engine.fit import Fit
from vid2dae.engine.system import Parameter, System
from vid2dae.expr.terms import Values
from vid2dae.expr.tree import Name, Node, product, substituted, total
from vid2dae.series import Array
from vid2dae.systems.first_order.beam import outsized
from vid2dae.systems.first_order.laws import Law, symbol

# Prices are -2 ln of prior odds. That of any flow, as most that could be there are not;
_FLOW = 2.5
# that of a law which another equation has too, as what leaves one state
# usually enters another;
REUSED = 2.0
# and what is added for a law that is free of the state it moves,
_FOREIGN = 1.0
# for each surprise: a further family, a term that the algebraic finder pruned, or one that would change a
# kept total or take an amount below zero (half if it is constant, twice if it blows up instead),
SURPRISE = 4.0
# and for each particle of a reaction beyond the fewest.
_PARTICLE = 3.0
# With more species than this, no reaction is offered that makes two things.
_FEW_SPECIES = 6

Change: TypeAlias = tuple[tuple[str, int], ...]


@dataclass(frozen=True)
class Flow:
    """A constant times `law` is the rate, and `change` is the multiple of it that each state gains.

    With one state this is a term, of either sign. With more it is a reaction, whose constant is positive.
    """

    law: Law
    change: Change

    def __hash__(self) -> int:
        return hash(self.name)

    @property
    def is_reaction(self) -> bool:
        return len(self.change) > 1

    @property
    def conserves(self) -> bool:
        """Whether it leaves the sum of the states as it is."""
        return sum(count for _, count in self.change) == 0

    @cached_property
    def name(self) -> str:
        """That of its constant, which no column can have."""
        return " ".join([self.law.text, *(f"{count:+}{state}" for state, count in self.change)])

    def inner(self, constant: str) -> str:
        """The name of an inner constant. A reaction has its own, and terms of one law share theirs."""
        return f"{constant} in {self.name if self.is_reaction else self.law.text}"

    @cached_property
    def node(self) -> Node:
        return substituted(self.law.node, {symbol(name): Name(self.inner(name)) for name in self.law.grids})


def term(law: Law, state: str) -> Flow:
    return Flow(law, ((state, 1),))


def form(flows: Iterable[Flow]) -> tuple[frozenset[tuple[str, Law]], int]:
    """Each equation's terms, and the count of flows: what two ways to write the same equations share."""
    flows = list(flows)
    return frozenset((state, flow.law) for flow in flows for state, _ in flow.change), len(flows)


# Flows with first guesses of their parameters.
Guess: TypeAlias = tuple[frozenset[Flow], dict[str, float]]


@dataclass(frozen=True, eq=False)
class Frame:
    """What all the hypotheses of one search share.

    Attributes:
        base: the states, with no rates yet, and their constraints, inputs and observation map.
        laws: those on offer, each with what it costs beyond its family's price.
        values: some samples of each variable.
        paces: the fastest that each state changes.
        surcharge: the price of each constant, beyond the score's own.
        amounts: the variables that cannot be negative.
        substrates: for each enzyme complex, the species that it uses up.
        factors: what multiplies each group of laws, if runs differ.
        is_closed: whether the states are amounts whose sum stays the same.
        readings: the amount that a state stands for in the laws, where its instrument has a baseline.
    """

    base: System
    laws: Mapping[Law, float]
    values: Values
    paces: Mapping[str, float]
    surcharge: float = 0.0
    amounts: frozenset[str] = frozenset()
    substrates: Mapping[str, str] = field(default_factory=dict)
    factors: Mapping[frozenset[Law], Node] = field(default_factory=dict)
    is_closed: bool = False
    readings: Mapping[str, Node] = field(default_factory=dict)

    @cached_property
    def flows(self) -> tuple[Flow, ...]:
        """Every law as a term of every equation, and the reactions that it may be the rate of."""
        terms = (term(law, state) for law in self.laws for state in self.base.states)
        return (*terms, *(Flow(law, change) for law in self.laws for change in self._reactions(law)))

    @cached_property
    def plain(self) -> Frame:
        """With only its laws that have no inner constants."""
        return replace(self, laws={law: extra for law, extra in self.laws.items() if not law.grids})

    def system(self, flows: frozenset[Flow], values: Mapping[str, float]) -> Scheme:
        """The hypothesis. Its price depends on the signs and sizes in `values`."""
        ordered = sorted(flows, key=lambda f: (f.law.degree is None, f.law.degree or 0, f.name))
        parameters = dict(self.base.parameters)
        weights: dict[str, dict[Node, list[Node]]] = {state: {} for state in self.base.states}
        for flow in ordered:
            parameters[flow.name] = Parameter(low=0) if flow.is_reaction else Parameter()
            parameters |= {flow.inner(name): grid.bounds for name, grid in flow.law.grids.items()}
            own = [factor for group, factor in self.factors.items() if flow.law in group]
            rate = product([self.rate(flow), *own]) if own else self.rate(flow)
            for state, count in flow.change:
                weights[state].setdefault(rate, []).append(count * Name(flow.name))
        dynamics = {
            state: (1, total(total(parts) * node for node, parts in terms.items()))
            for state, terms in weights.items()
        }
        price = self.base.price + self.price(flows, values)
        shared = replace(self.base, dynamics=dynamics, parameters=parameters, price=price)
        return Scheme(**vars(shared), frame=self, flows=tuple(ordered))

    def rate(self, flow: Flow) -> Node:
        """What its constant multiplies in a typical run."""
        return substituted(flow.node, self.readings) if self.readings else flow.node

    def joined(self, terms: frozenset[Flow], values: Mapping[str, float]) -> Guess:
        """The terms, with those of one monomial as one reaction wherever their signs are a reaction's."""
        flows, guesses = set(terms), dict(values)
        for reaction in (flow for flow in self.flows if flow.is_reaction):
            own = {term(reaction.law, state): count for state, count in reaction.change}
            if own.keys() == {flow for flow in terms if flow.law == reaction.law} and own.keys() <= flows:
                rates = [values[flow.name] / count for flow, count in own.items()]
                if max(rates) < 1.5 * min(rates):
                    flows, guesses[reaction.name] = flows - own.keys() | {reaction}, min(rates)
        return frozenset(flows), guesses

    def price(self, flows: frozenset[Flow], values: Mapping[str, float]) -> float:
        """Each law is paid for in full where it is most plausible, and costs little in further equations."""
        by_law: dict[Law, list[float]] = {}
        cost = SURPRISE * max(len({self._kind(flow, values[flow.name]) for flow in flows}) - 1, 0)
        constants = {flow.inner(name) for flow in flows for name in flow.law.grids}
        cost += self.surcharge * (len(flows) + len(constants))
        for flow in flows:
            size = values[flow.name] * self._size(flow.law, *(values[flow.inner(n)] for n in flow.law.grids))
            cost += float(outsized(np.array(size / self.pace(flow)))) + self.use_prices(flow)[bool(size > 0)]
            by_law.setdefault(flow.law, []).append(self.law_price(flow))
        cost += 2 * SURPRISE * self._runaways(flows, values)
        for first, *others in map(sorted, by_law.values()):
            cost += first + sum(min(other, REUSED) for other in others)
        return cost

    def pace(self, flow: Flow) -> float:
        return max(self.paces[state] for state, _ in flow.change)

    def law_price(self, flow: Flow) -> float:
        """Its family's price, and that of picking it among the members that are as closely related."""
        law, state = flow.law, flow.change[0][0]
        is_own = state in self._reactants(law)
        choices = self._counts[law.family.text, state, is_own] or 1
        is_foreign = bool(law.variables) and not is_own
        return law.family.price + self.laws.get(law, 0.0) + 2 * log(choices) + _FOREIGN * is_foreign

    def use_prices(self, flow: Flow) -> tuple[float, float]:
        """What it costs beyond its law, with a negative constant and with a positive one."""
        state, law = flow.change[0][0], flow.law
        base = _FLOW + SURPRISE * (self.is_closed and not flow.conserves)
        if flow.is_reaction:
            extra = sum(abs(count) for _, count in flow.change) - max(len(law.variables), 1) - 1
            return float("inf"), base + 2 * log(len(self.amounts) - 1) + _PARTICLE * max(extra, 0)
        # Nothing checks an unmeasured state, so others could steer it into any function of time.
        base += SURPRISE * (state not in self.base.observed and law.variables != (state,))
        if state not in self.amounts:
            return _FLOW, _FLOW
        drains = (state not in self._reactants(law)) * (1 if law.variables else 0.5)
        return base + SURPRISE * drains, base

    def _runaways(self, flows: frozenset[Flow], values: Mapping[str, float]) -> int:
        """How many states blow up from far enough out, as their highest power drives them further.

        It may act on the state itself, or on its speed, as a spring that softens does.
        """
        highest: dict[tuple[str, str], tuple[int, float]] = {}
        for flow in flows:
            if len(flow.law.variables) == 1 and not flow.is_reaction:
                key = flow.change[0][0], flow.law.variables[0]
                power = flow.law.degree or 0, values[flow.name]
                highest[key] = max(highest.get(key, power), power)
        count = 0
        for (state, x), (degree, weight) in highest.items():
            order, gain = (1, 1.0) if state == x else highest.get((x, state), (0, 0.0))
            is_outward = degree % 2 == 1 or (state == x and x in self.amounts)
            count += degree > 1 and order == 1 and is_outward and weight * gain > 0
        return count

    @cached_property
    def _size(self) -> Callable[..., float]:
        """From a law and its inner constants to its RMS value."""

        def size(law: Law, *constants: float) -> float:
            return float(np.sqrt(np.mean(law.evaluate(self.values, np.array([constants]))[0] ** 2)))

        return cache(size)

    @cached_property
    def _counts(self) -> Counter[tuple[str, str, bool]]:
        return Counter(
            (law.family.text, state, state in self._reactants(law))
            for law, extra in self.laws.items()
            for state in self.base.states
            if not extra
        )

    def _kind(self, flow: Flow, weight: float) -> str:
        """Its family. Among several amounts, mass action is a family of its own within the polynomials."""
        grows = flow.law.degree == 2 and flow.law.variables == (flow.change[0][0],) and weight > 0
        is_natural = flow.is_reaction or not (grows or self.use_prices(flow)[bool(weight > 0)] > _FLOW)
        is_odd = len(self.amounts) > 1 and not (flow.law.degree in (1, 2) and is_natural)
        return flow.law.family.name or ("polynomial" if is_odd else "")

    def _reactants(self, law: Law) -> list[str]:
        return [self.substrates.get(name, name) for name in law.variables]

    def _reactions(self, law: Law) -> Iterator[Change]:
        """What mass action or a saturating law may use up, first in each change, and then make."""
        species = [state for state in self.base.states if state in self.amounts]
        is_autocatalytic = law.degree == 3 and len(law.variables) == 2  # as in A + 2 B -> 3 B
        if not set(law.variables) <= self.amounts or not (
            law.degree in (1, 2) or law.family.weight or is_autocatalytic
        ):
            return
        reactants = self._reactants(law)[: 2 if law.degree else 1]
        reactants = [name for name in dict.fromkeys(reactants) if name in species]
        uses: list[Change] = [((name, -1),) for name in reactants]
        if law.degree == 2 and reactants:
            uses.append(tuple((name, -2 // len(reactants)) for name in reactants))
        for used in uses:
            others = [name for name in species if name not in dict(used)]
            made: list[Change] = [
                ((name, 1),) for name in others if name in reactants or not is_autocatalytic
            ]
            if law.degree == 1 and len(species) <= _FEW_SPECIES:
                made += [((name, 2),) for name in others]
                made += [((a, 1), (b, 1)) for a, b in combinations(others, 2)]
            yield from ((*used, *products) for products in (made if len(used) == 1 else [(), *made]))


@dataclass(frozen=True, eq=False, kw_only=True)
class Scheme(System):
    """A system that remembers the flows it was built from."""

    frame: Frame
    flows: tuple[Flow, ...]

    def searched(self, values: Mapping[str, float]) -> dict[str, float]:
        def without(state: str | None) -> float:
            return self.frame.price(frozenset(f for f in self.flows if f.change != ((state, 1),)), values)

        return {state: without(None) - without(state) for state in self.dynamics}


def sampled(x: Array) -> Array:
    """Enough of a variable's values to tell the size of a law."""
    return x[:: 1 + len(x) // 200]


def scheme_of(fit: Fit) -> Scheme:
    assert isinstance(fit.system, Scheme)
    return fit.system


def repriced(fit: Fit) -> Fit:
    """The fit with the price of its fitted values, where that is not the price of their first guesses."""
    scheme = scheme_of(fit)
    price = scheme.frame.base.price + scheme.frame.price(frozenset(scheme.flows), fit.values)
    return replace(fit, system=replace(scheme, price=price)) if abs(price - scheme.price) > 0.5 else fit


def guessed(fit: Fit, guess: Guess, frame: Frame | None = None) -> Fit:
    """The same path under other flows, not yet fitted."""
    system = (frame or scheme_of(fit).frame).system(*guess)
    return replace(fit, system=system, values={**fit.values, **guess[1]}, converged=False)
