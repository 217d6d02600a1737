"""The candidate terms of each coordinate's equation.

For links these are the Euler-Lagrange terms of a chain, divided by the coordinate's own inertia. Their
coefficients are free, since real arms are not point masses.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from vid2dae.expr.terms import (
    ONE,
    Combination,
    Factor,
    Sign,
    Term,
    Values,
    cos,
    evaluate_sum,
    format_sum,
    magnitude,
    sign,
    sin,
    variable,
)
from vid2dae.series import Array
from vid2dae.systems.mechanics.joints import Free, Joint


class Role(Enum):
    """What a term stands for."""

    BASIC = "gravity, a spring or the inertia of a link"
    FRICTION = "a force against the motion"
    COUPLING = "a spring or damper between two coordinates"
    UNUSUAL = "anything else"


@dataclass(frozen=True)
class Habit:
    """How a coordinate moves, which decides the terms that the data could tell apart."""

    reverses: bool
    oscillates: bool
    revolves: bool


@dataclass(frozen=True)
class Candidate:
    """A term of the equation of joint number `equation`.

    The term is `force`, plus `inertia[1]` times the acceleration of joint `inertia[0]`.
    """

    equation: int
    role: Role
    force: tuple[tuple[float, Term], ...]
    term: Term
    inertia: tuple[int, Term] | None = None

    @property
    def is_viscous(self) -> bool:
        return self.role is Role.FRICTION and self.term.degree == 1 and not self.is_dry

    @cached_property
    def is_dry(self) -> bool:
        return any(isinstance(factor, Sign) for factor, _ in self.term.powers)


@dataclass(frozen=True)
class _Group(Factor):
    """Terms that physics ties to one coefficient."""

    parts: tuple[tuple[float, Term], ...]

    @property
    def variables(self) -> frozenset[str]:
        return frozenset().union(*(term.variables for _, term in self.parts))

    def evaluate(self, values: Values) -> Array:
        return evaluate_sum(self.parts, values)

    def derivative(self, name: str) -> Combination:
        return [(k * weight, inner) for k, term in self.parts for weight, inner in term.derivative(name)]

    def __str__(self) -> str:
        return f"({format_sum(self.parts)})"


@dataclass(frozen=True)
class _Speed(Factor):
    """The size of a velocity with two components."""

    names: tuple[str, ...]

    @property
    def variables(self) -> frozenset[str]:
        return frozenset(self.names)

    def evaluate(self, values: Values) -> Array:
        return np.hypot(*(values[name] for name in self.names))

    def derivative(self, name: str) -> Combination:
        if name in self.names:
            raise NotImplementedError("noise is propagated through positions, never through a speed")
        return []

    def __str__(self) -> str:
        return f"sqrt({' + '.join(f'{name}**2' for name in self.names)})"


def velocity(name: str) -> Term:
    return variable(f"{name}_dot")


def restoring_term(joint: Joint) -> Term:
    return sin(joint.name) if joint.is_angle else variable(joint.name)


def candidates(joints: Sequence[Joint], habits: Sequence[Habit], chained: bool) -> list[Candidate]:
    """The library for joints that move together; `chained` ones hang from each other."""
    cartesian = 1 < len(joints) <= 3 and all(isinstance(j, Free) and not j.is_angle for j in joints)
    flies = cartesian and len(joints) == 2 and not any(habit.oscillates for habit in habits)
    found: list[Candidate] = []
    for i, (joint, habit) in enumerate(zip(joints, habits, strict=True)):
        plain = [
            *_own_terms(joint, habit, len(joints) == 1),
            *_friction_terms(joint, habit, joints if flies else ()),
        ]
        for j, other in enumerate(joints):
            if j != i and not flies:
                plain += _coupling_terms(joint, other, i < j)
            if j != i and chained:
                found += _inertial_terms(i, j, joints)
        if cartesian and habit.oscillates:
            pairs = combinations_with_replacement([variable(j.name) for j in joints], 2)
            plain += [(Role.UNUSUAL, a * b) for a, b in pairs] + [(Role.UNUSUAL, variable(joint.name) ** 3)]
        found += [Candidate(i, role, ((1.0, term),), term) for role, term in plain]
    return sorted(found, key=lambda c: (c.equation, c.inertia is None, *_place(c, joints)))


def _place(candidate: Candidate, joints: Sequence[Joint]) -> tuple[bool, int]:
    """Forces of position are written before those of velocity, and the usual ones first."""
    return not candidate.term.variables <= {joint.name for joint in joints}, list(Role).index(candidate.role)


def _own_terms(joint: Joint, habit: Habit, alone: bool) -> Iterator[tuple[Role, Term]]:
    q = variable(joint.name)
    if joint.is_angle or habit.oscillates:
        yield Role.BASIC, restoring_term(joint)
    else:
        yield from ((Role.BASIC, ONE), (Role.UNUSUAL, q))
    if joint.is_angle and not habit.revolves:
        yield Role.UNUSUAL, q
    if alone and habit.oscillates and not habit.revolves:
        yield from ((Role.UNUSUAL, term) for term in (q**3, q**2 * velocity(joint.name)))
        if isinstance(joint, Free):  # along a curve in a picture, slight perspective looks exactly like this
            yield Role.UNUSUAL, q**2
    if alone and joint.is_angle:
        yield Role.UNUSUAL, sin(joint.name) * cos(joint.name)


def _friction_terms(joint: Joint, habit: Habit, flight: Sequence[Joint]) -> Iterator[tuple[Role, Term]]:
    rate = f"{joint.name}_dot"
    yield Role.FRICTION, variable(rate)
    if flight:
        yield Role.FRICTION, variable(rate) * Term.of(_Speed(tuple(f"{j.name}_dot" for j in flight)))
        return
    yield Role.FRICTION, variable(rate) * magnitude(rate)
    if habit.reverses or joint.is_angle:  # otherwise dry friction is part of the constant
        yield Role.FRICTION, sign(rate)


def _coupling_terms(joint: Joint, other: Joint, in_order: bool) -> Iterator[tuple[Role, Term]]:
    if joint.is_angle and other.is_angle:
        yield Role.COUPLING, sin(joint.name, other.name) if in_order else sin(other.name, joint.name)
    else:
        yield Role.COUPLING, restoring_term(other)
    yield Role.COUPLING, velocity(other.name)


def _inertial_terms(i: int, j: int, joints: Sequence[Joint]) -> Iterator[Candidate]:
    """The part of joint j's acceleration that acts along joint i's direction of motion."""
    own, other = joints[i], joints[j]
    spin = velocity(other.name) ** 2
    forms: list[tuple[Term, tuple[tuple[float, Term], ...]]] = []
    if own.is_angle and other.is_angle:
        first, second = joints[min(i, j)].name, joints[max(i, j)].name
        forms = [(cos(first, second), ((1.0 if i < j else -1.0, spin * sin(first, second)),))]
    elif other.is_angle:
        forms = [
            (cos(other.name), ((-1.0, spin * sin(other.name)),)),
            (sin(other.name), ((1.0, spin * cos(other.name)),)),
        ]
    elif own.is_angle:
        forms = [(cos(own.name), ()), (sin(own.name), ())]
    for inertia, force in forms:
        term = variable(f"{other.name}_ddot") * inertia
        yield Candidate(
            i, Role.BASIC, force, Term.of(_Group(((1.0, term), *force))) if force else term, (j, inertia)
        )
