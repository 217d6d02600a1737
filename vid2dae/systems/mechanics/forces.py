"""The forces that a rig may feel, each with its prior price. To add one, yield it from the right function.

Physics is prior knowledge: friction only slows, and a restoring force is offered only to a motion that
turns back. The terms that one potential or one medium gives share a coefficient and a price.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations, combinations_with_replacement, permutations

from vid2dae.expr.tree import Name, Node, Number, call
from vid2dae.systems.mechanics.joints import Arm, Bead, Dial, Free, Joint, Polar, String

# Prices, as -2 ln of the odds: of what such a rig is built to show, of friction on a swing, of a
# coupling or friction on a single pass, and of anything else.
EXPECTED, USUAL, LIKELY, UNUSUAL = 0.0, 4.0, 7.0, 18.0

FRICTIONS = ("viscous", "drag", "dry")
GAIN = "radians for each unit"


@dataclass(frozen=True, eq=False)
class Force:
    """A coefficient times a term in each of some coordinates' accelerations.

    Attributes:
        kind, of: what it is, and whose. Together they name the coefficient.
        positive: whether the coefficient cannot be negative.
        marks: the joints whose rest it defines.
        option: forces that name the same option are chosen together, at the first one's price.
        instead_of: the kind of force that it is an alternative to.
        inner: first guesses of constants inside the terms.
    """

    kind: str
    of: str
    terms: Mapping[str, Node]
    price: float
    positive: bool = True
    marks: Sequence[Joint] = ()
    option: str = ""
    instead_of: str = ""
    inner: Mapping[str, float] = field(default_factory=dict)

    @property
    def coefficient(self) -> str:
        return f"{self.kind} on {self.of}"

    @property
    def is_expected(self) -> bool:
        """Whether the first fit has it, whatever the weak form finds."""
        return self.price <= USUAL / 4 or self.kind == "pull"

    @property
    def is_plain_to_see(self) -> bool:
        """Whether the weak form should look for it. Kinds of friction, for one, differ too little there."""
        if self.kind in ("drag", "dry"):
            return self.price == EXPECTED
        is_spring = self.kind == "spring" or ("spring between" in self.kind and self.price < UNUSUAL)
        return self.price <= USUAL or is_spring or self.option == "drive"


def speed(name: str) -> Node:
    return Name(f"{name}_dot")


def kinematics(joint: Joint) -> dict[str, Node]:
    """What curved coordinates add to the accelerations with no force at all."""
    if isinstance(joint, Polar):
        theta, r = joint.names
        return {theta: -2 * speed(r) * speed(theta) / Name(r), r: Name(r) * speed(theta) ** 2}
    if isinstance(joint, String):
        theta, psi = joint.names
        sin, cos = call("sin", Name(psi)), call("cos", Name(psi))
        return {theta: 2 * sin / cos * speed(theta) * speed(psi), psi: -sin * cos * speed(theta) ** 2}
    if isinstance(joint, Bead):
        return {
            joint.name: -joint.rise(1) * joint.rise(2) * speed(joint.name) ** 2 / (1 + joint.rise(1) ** 2)
        }
    return {}


def coasting(joints: Sequence[Joint], reverses: bool) -> Iterator[Force]:
    """On a body in flight, on a slope or spinning: nothing depends on where it is."""
    names = [joint.name for joint in joints]
    for joint in joints:
        yield Force("pull", joint.name, {joint.name: Number(1)}, USUAL, positive=False)
    pace = call("sqrt", sum((speed(name) ** 2 for name in names[1:]), speed(names[0]) ** 2))
    pace = pace if len(names) > 1 else call("Abs", speed(names[0]))
    yield Force("viscous", names[0], {name: -speed(name) for name in names}, LIKELY + (len(names) > 1))
    yield Force("drag", names[0], {name: -speed(name) * pace for name in names}, LIKELY + (len(names) == 1))
    # Unless the motion turns back, dry friction is one with the pull. On a disc it is the likelier name.
    dry = {names[0]: -call("sign", speed(names[0]))}
    if len(names) == 1 and reverses:
        yield Force("dry", names[0], dry, LIKELY)
    elif len(names) == 1 and joints[0].is_angle:
        yield Force("dry", names[0], dry, EXPECTED, instead_of="pull")


def swinging(joints: Sequence[Joint]) -> Iterator[Force]:
    """On bodies that turn back."""
    for joint in joints:
        if isinstance(joint, Polar | String):
            yield from _central(joint) if isinstance(joint, Polar) else _spherical(joint)
            continue
        yield from _restoring(joint, alone=len(joints) == 1)
        v = speed(joint.name)
        yield Force("viscous", joint.name, {joint.name: -v}, USUAL / 4)
        yield Force("drag", joint.name, {joint.name: -v * call("Abs", v)}, USUAL)
        yield Force("dry", joint.name, {joint.name: -call("sign", v)}, USUAL)
    for first, second in combinations(joints, 2):
        yield from _coupling(first, second)
    if any(joint.anchor for joint in joints) or all(isinstance(joint, Dial) for joint in joints):
        for own, other in permutations(joints, 2):
            yield from _inertia(own, other, joints.index(own) < joints.index(other))
    if len(joints) in (2, 3) and all(type(joint) is Free for joint in joints):
        for joint in joints:
            for a, b in combinations_with_replacement([Name(j.name) for j in joints], 2):
                term = a**2 if a == b else a * b
                yield Force(f"{a.name}·{b.name}", joint.name, {joint.name: term}, UNUSUAL, False)


def driving(joint: Joint, frequency: float, start: float) -> Iterator[Force]:
    """A sinusoid that was not measured, at about this angular frequency."""
    phase = Name("drive frequency") * (Name("t") - start)
    for wave in ("cos", "sin"):
        terms, inner = {joint.name: call(wave, phase)}, {"drive frequency": frequency}
        yield Force(f"{wave} drive", joint.name, terms, UNUSUAL, False, option="drive", inner=inner)


def measured(joints: Sequence[Joint], inputs: Sequence[str]) -> Iterator[Force]:
    """Each measured input may push any coordinate."""
    for name in (name for joint in joints for name in joint.names):
        for column in inputs:
            yield Force(f"input {column}", name, {name: Name(column)}, EXPECTED, False)


def _restoring(joint: Joint, alone: bool) -> Iterator[Force]:
    name, q, v = joint.name, Name(joint.name), speed(joint.name)
    if isinstance(joint, Bead):
        slope = joint.rise(1) / (2 * joint["bend 2"])  # so that the coefficient is the stiffness at rest
        yield Force("gravity", name, {name: -slope / (1 + joint.rise(1) ** 2)}, EXPECTED, marks=[joint])
        return
    if joint.is_angle:
        yield Force("gravity", name, {name: -call("sin", q)}, EXPECTED, marks=[joint])
    price = UNUSUAL + LIKELY if isinstance(joint, Arm) else USUAL / 2 * joint.is_angle
    # Between two wells the spring pushes outward, and only the cubic restores.
    yield Force("spring", name, {name: -q}, price, joint.is_angle or not alone, [joint], instead_of="gravity")
    yield Force("cubic", name, {name: q**3}, UNUSUAL + LIKELY * isinstance(joint, Arm), False, [joint])
    if not alone:
        return
    if isinstance(joint, Free):  # along a curve in a picture, slight perspective looks exactly like this
        yield Force("square", name, {name: q**2}, UNUSUAL, False)
    if type(joint) is Free:  # a pendulum that is read in volts or in counts
        wave = call("sin", Name(GAIN) * q) / Name(GAIN)
        yield Force("gravity", name, {name: -wave}, UNUSUAL, marks=[joint], inner={GAIN: 1.0})
    if joint.is_angle:
        yield Force("whirl", name, {name: call("sin", q) * call("cos", q)}, UNUSUAL + LIKELY)
    for oscillator, limit in (("van der Pol", q**2 * v), ("Rayleigh", v**3)):
        yield Force("feed", name, {name: v}, UNUSUAL, option=oscillator)
        yield Force(oscillator, name, {name: -limit}, UNUSUAL, option=oscillator)


def _central(joint: Polar) -> Iterator[Force]:
    (theta, r), angle = joint.names, Name(joint.name)
    hanging, orbiting = (EXPECTED, LIKELY) if joint.hangs else (LIKELY, EXPECTED)
    weight = {theta: -call("sin", angle) / Name(r), r: call("cos", angle)}
    yield Force("gravity", theta, weight, hanging, marks=[joint])
    yield Force("spring", r, {r: -Name(r)}, hanging)
    yield Force("pull", r, {r: Number(1)}, hanging, False)
    yield Force("inverse square", r, {r: -(Name(r) ** -2)}, orbiting)
    yield Force("reciprocal", r, {r: -(Name(r) ** -1)}, LIKELY)
    yield Force("viscous", theta, {name: -speed(name) for name in joint.names}, USUAL)
    yield Force("viscous", r, {r: -speed(r)}, LIKELY)


def _spherical(joint: String) -> Iterator[Force]:
    theta, psi = map(Name, joint.names)
    weight = {
        theta.name: -call("sin", theta) / call("cos", psi),
        psi.name: -call("cos", theta) * call("sin", psi),
    }
    pace = call("sqrt", speed(theta.name) ** 2 + speed(psi.name) ** 2)
    yield Force("gravity", theta.name, weight, EXPECTED, marks=[joint])
    yield Force("viscous", theta.name, {name: -speed(name) for name in joint.names}, USUAL / 4)
    yield Force("drag", theta.name, {name: -speed(name) * pace for name in joint.names}, USUAL)


def _coupling(first: Joint, second: Joint) -> Iterator[Force]:
    """A spring or a damper between two coordinates acts on both, on each by its own inertia.

    A support that is driven feels nothing of what it drives.
    """
    a, b = Name(first.name), Name(second.name)
    if first.is_angle and second.is_angle:
        shapes = {"sine spring": (-call("sin", a - b), call("sin", a - b)), "spring": (-(a - b), a - b)}
    else:
        shapes = {"spring": (b, a)}
    shapes["damper"] = (speed(second.name) - speed(first.name), speed(first.name) - speed(second.name))
    for rank, (kind, terms) in enumerate(shapes.items()):
        price = 2 * UNUSUAL if second.anchor and kind != "damper" else LIKELY + rank
        option = f"{kind} between {first.name} and {second.name}"
        for joint, term in zip((first, second), terms, strict=True):
            is_signed = kind == "damper" or first.is_angle
            yield Force(option, joint.name, {joint.name: term}, price, is_signed, (first, second), option)
            if kind == "spring" and not second.anchor:
                kind_alone = f"drive between {first.name} and {second.name}"
                yield Force(kind_alone, joint.name, {joint.name: term}, price, is_signed, (first, second))


def _inertia(own: Joint, other: Joint, in_order: bool) -> Iterator[Force]:
    """The part of another link's acceleration that acts along this one's motion, by Euler and Lagrange.

    The coefficients are free, since real arms are not point masses.
    """
    a, b = Name(own.name), Name(other.name)
    push, spin = Name(f"{other.name}_ddot"), speed(other.name) ** 2
    terms: dict[str, Node] = {}
    if own.is_angle and other.is_angle:
        bend = a - b if in_order else b - a
        terms["inertia"] = push * call("cos", bend) + (1 if in_order else -1) * spin * call("sin", bend)
    elif other.is_angle:
        terms["inertia"] = push * call("cos", b) - spin * call("sin", b)
        terms["upright inertia"] = push * call("sin", b) + spin * call("cos", b)
    elif own.is_angle:
        terms = {"inertia": push * call("cos", a), "upright inertia": push * call("sin", a)}
    for kind, term in terms.items():
        # Two arms always push each other, but a cart may be driven whatever hangs from it.
        pair = " and ".join(sorted((own.name, other.name)))
        option = f"{kind} between {pair}" if own.is_angle == other.is_angle else ""
        yield Force(f"{kind} of {other.name}", own.name, {own.name: term}, EXPECTED, False, option=option)
