"""A hypothesis: differential and algebraic equations with named parameters, and what of them is measured."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from vid2dae.expr.notation import DERIVATIVES
from vid2dae.expr.tape import Routine, Slot, Tape
from vid2dae.expr.tree import Name, Node, names_in, substituted
from vid2dae.series import Array

# Newton's method on a constraint starts from the data, and doubles its digits at each step.
_NEWTON_STEPS = 30


@dataclass(frozen=True)
class Parameter:
    """A constant to be fitted, from the first guess `value`.

    Attributes:
        low, high: its bounds; a sign is a bound at zero. Equal bounds fix it.
        prior: how far from zero it is likely to be, as one standard deviation.
        logarithmic: whether it is positive and moves by factors, as a rate or a half-saturation does.
    """

    value: float = 0.0
    low: float = -np.inf
    high: float = np.inf
    prior: float = np.inf
    logarithmic: bool = False


@dataclass(frozen=True)
class Option:
    """A term that a system may do without: its `parameters` are zero until it is chosen.

    A constant inside the term, such as its Km, is an ordinary parameter that is idle until then.

    Attributes:
        price: -2 ln of the prior odds on the term. The score adds the price of fitting its constants.
        needs, excludes: the options without which it makes no sense, and those beside which it makes none.
    """

    parameters: tuple[str, ...]
    price: float
    needs: frozenset[str] = frozenset()
    excludes: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Event:
    """When `trigger` falls through zero, each state in `resets` takes its new value, as at a bounce.

    A fit does not step across one: the samples are split into runs there.
    """

    trigger: Node
    resets: Mapping[str, Node]


@dataclass(frozen=True, eq=False)
class System:
    """Expressions may hold states, algebraic variables, parameters, inputs and the time `t`.

    Attributes:
        dynamics: for each differential variable, the order of its derivative and what that equals. It may
            hold the others' highest derivatives, such as `q_ddot`, which makes a mass matrix.
        observed: the observation map: each measured column, as the instrument would read it. A state that
            no column shows is unmeasured.
        constraints: expressions that are zero, each under the name of one algebraic variable. Together
            they fix those variables.
        inputs: measured functions of time, and values that are constant within a run.
        initial: states whose value at the start of each run is known, or follows from parameters and inputs.
        options, chosen: the terms on offer, and the names of those that are in use.
        price: -2 ln of the prior odds on this hypothesis, before any option.
    """

    dynamics: Mapping[str, tuple[int, Node]]
    observed: Mapping[str, Node]
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    constraints: Mapping[str, Node] = field(default_factory=dict)
    inputs: tuple[str, ...] = ()
    initial: Mapping[str, Node] = field(default_factory=dict)
    events: tuple[Event, ...] = ()
    options: Mapping[str, Option] = field(default_factory=dict)
    chosen: frozenset[str] = frozenset()
    price: float = 0.0

    @cached_property
    def states(self) -> tuple[str, ...]:
        """Each differential variable, followed by its velocity if it is of second order."""
        return tuple(name + end for name, (order, _) in self.dynamics.items() for end in DERIVATIVES[:order])

    @cached_property
    def settings(self) -> dict[str, float]:
        """The parameters that are not fitted, with their values: fixed ones, and zero for unchosen terms."""
        fixed = {name: p.low for name, p in self.parameters.items() if p.low == p.high}
        in_use = {name for key in self.chosen for name in self.options[key].parameters}
        offered = (name for option in self.options.values() for name in option.parameters)
        return fixed | {name: 0.0 for name in offered if name not in in_use}

    @cached_property
    def field(self) -> Field:
        return Field(self)

    @property
    def free(self) -> tuple[str, ...]:
        """The parameters that a fit moves."""
        return self.field.free

    def row_of(self, variable: str) -> int:
        """The place of the state whose rate is this variable's equation."""
        return self.states.index(variable) + self.dynamics[variable][0] - 1

    def searched(self, values: Mapping[str, float]) -> dict[str, float]:
        """The equations that were picked from too many to list, each with its part of the price."""
        return {}

    def choosing(self, chosen: Iterable[str]) -> System:
        return replace(self, chosen=frozenset(chosen))

    def renamed(self, names: Mapping[str, str]) -> System:
        """With other names for some differential variables, in a system without constraints or events."""
        new = {old + end: Name(name + end) for old, name in names.items() for end in DERIVATIVES}
        dynamics = {
            names.get(name, name): (order, substituted(node, new))
            for name, (order, node) in self.dynamics.items()
        }
        return replace(
            self,
            dynamics=dynamics,
            observed={key: substituted(node, new) for key, node in self.observed.items()},
        )

    def plain(self, node: Node) -> Node:
        """The expression without the terms that are not chosen."""
        return substituted(node, self.settings)


class Field:
    """A system's rates and observations, with their derivatives by the states and the free parameters.

    A `point` gives the (n, d) states, the free parameters' values, and a `context`: the time, the inputs,
    first guesses of algebraic variables, and the sharpness of each `sign`.
    """

    def __init__(self, system: System) -> None:
        tape = self._tape = Tape()
        fitted = [name for name in system.parameters if name not in system.settings]
        self._states = [tape.variable() for _ in system.states]
        self.context = ["t", *system.inputs]
        scope = dict(zip(system.states, self._states, strict=True))
        scope |= {name: tape.variable() for name in (*fitted, *self.context)}
        scope |= {name: tape.number(value) for name, value in system.settings.items()}
        self._jumps: dict[Slot, Slot] = {}
        self._scope, self._newton = scope, self._solve_algebraic(system, scope)
        rates = [
            rate
            for name, (order, node) in system.dynamics.items()
            for rate in (*(Name(name + end) for end in DERIVATIVES[1:order]), node)
        ]
        pins = [Name(name) - node for name, node in system.initial.items()]
        self._rates = [self._record(node) for node in rates]
        self._seen = [self._record(node) for node in (*system.observed.values(), *pins)]
        outputs = (*self._rates, *self._seen)
        self._live = np.array(
            [any(tape.depends(slot, [scope[name]]) for slot in outputs) for name in fitted], bool
        )
        self.free = tuple(name for name, is_live in zip(fitted, self._live, strict=True) if is_live)
        self._unknowns = [*self._states, *(scope[name] for name in self.free)]
        self._routines: dict[tuple[tuple[Slot, ...], bool], tuple[Routine, list[tuple[int, int]]]] = {}

    def rates(self, states: Array, values: Array, context: Mapping[str, Any], slopes: bool = False) -> Array:
        """(n, d), or with `slopes` (n, d, d + p + 1): the derivatives, then the value."""
        return self._evaluate(self._rates, states, values, context, slopes)

    def seen(self, states: Array, values: Array, context: Mapping[str, Any], slopes: bool = False) -> Array:
        """As `rates`, for each observed column and then each state's distance from its known start."""
        return self._evaluate(self._seen, states, values, context, slopes)

    def of(
        self,
        nodes: Sequence[Node],
        states: Array,
        values: Array,
        context: Mapping[str, Any],
        slopes: bool = False,
    ) -> Array:
        """As `rates`, for any expressions in the system's names."""
        slots = [self._tape.record(node, self._scope) for node in nodes]
        return self._evaluate(slots, states, values, context, slopes)

    def sharpness(self, states: Array, values: Array, context: Mapping[str, Any]) -> dict[str, float]:
        """Round off each `sign` within about half a step between these states, which a mesh can follow."""
        if not self._jumps:
            return {}
        steps = np.abs(np.diff(self._evaluate(list(self._jumps), states, values, context, False), axis=0))
        return {f"sharpness {i}": 3 / (np.median(step) + 1e-100) for i, step in enumerate(steps.T)}

    def _record(self, node: Node, scope: Mapping[str, Slot] | None = None) -> Slot:
        def rounded_sign(argument: Slot) -> Slot:
            if argument not in self._jumps:
                self.context.append(f"sharpness {len(self._jumps)}")
                self._jumps[argument] = self._tape.variable()
            return self._tape.apply("tanh", self._tape.times(self._jumps[argument], argument))

        return self._tape.record(node, scope or self._scope, rounded_sign)

    def _solve_algebraic(self, system: System, scope: dict[str, Slot]) -> dict[str, Slot]:
        """Put the algebraic variables in `scope`, and return those that need more than one Newton step.

        At a root, the derivative of one step is that of the root itself.
        """
        tape, equations = self._tape, dict(system.constraints)
        highest = {name + DERIVATIVES[order]: node for name, (order, node) in system.dynamics.items()}
        used = set().union(
            *map(names_in, (*highest.values(), *equations.values(), *system.observed.values()))
        )
        if used & highest.keys():
            equations |= {name: Name(name) - node for name, node in highest.items()}
        guesses = {name: tape.variable() for name in equations}
        self.context += guesses
        unknowns = list(guesses.values())
        left = [self._record(node, scope | guesses) for node in equations.values()]
        rows = [tape.gradient(slot, unknowns) for slot in left]
        is_linear = not any(tape.depends(entry, unknowns) for row in rows for entry in row.values())
        if is_linear:
            guesses = dict.fromkeys(guesses, tape.zero)
            left = [self._record(node, scope | guesses) for node in equations.values()]
        for (name, guess), step in zip(guesses.items(), tape.solve(rows, left, self._states), strict=True):
            scope[name] = tape.less(guess, step)
        return {} if is_linear else {name: scope[name] for name in guesses}

    def _evaluate(
        self, slots: Sequence[Slot], states: Array, values: Array, context: Mapping[str, Any], slopes: bool
    ) -> Array:
        parameters = np.zeros(len(self._live))
        parameters[self._live] = values
        arguments = [*states.T, *parameters, *(context.get(name, np.float64(1)) for name in self.context)]
        if self._newton:
            self._iterate(arguments)
        routine, places = self._routine(slots, slopes)
        result = np.zeros((len(slots), 1 + slopes * len(self._unknowns), len(states)))
        for place, value in zip(places, routine(arguments), strict=True):
            result[place] = value
        return np.ascontiguousarray(result.transpose(2, 0, 1)) if slopes else result[:, 0].T

    def _iterate(self, arguments: list[Any]) -> None:
        step = self._routine(list(self._newton.values()), False)[0]
        places = [len(arguments) - len(self.context) + self.context.index(name) for name in self._newton]
        for _ in range(_NEWTON_STEPS):
            moving = False
            for place, value in zip(places, step(arguments), strict=True):
                moving |= bool(np.any(np.abs(value - arguments[place]) > 1e-7 * np.abs(value).max()))
                arguments[place] = value
            if not moving:
                return

    def _routine(self, slots: Sequence[Slot], slopes: bool) -> tuple[Routine, list[tuple[int, int]]]:
        if (key := (tuple(slots), slopes)) not in self._routines:
            entries = {(i, -1): slot for i, slot in enumerate(slots)}
            for i, slot in enumerate(slots if slopes else ()):
                entries |= {(i, j): s for j, s in self._tape.gradient(slot, self._unknowns).items()}
            self._routines[key] = self._tape.routine(list(entries.values())), list(entries)
        return self._routines[key]
