"""A model's relations as `left = right` in any notation, cut into pieces where a line may break."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from vid2dae.expr.figures import decimals_for
from vid2dae.expr.notation import Notation, Signed
from vid2dae.expr.parser import read
from vid2dae.expr.tree import Name, Number, names_in
from vid2dae.model.parts import (
    Coefficient,
    Constraint,
    Contents,
    Coordinate,
    Equation,
    Event,
    Invariant,
    Link,
    Parameter,
)

_LONGEST = 200  # characters in a formula, with all its digits


def constraint(rule: Constraint, notation: Notation) -> list[str]:
    if rule.link is not None:
        return _fixed_distance(rule.link, notation)
    if not rule.terms:
        return _equal(notation.terms(read(rule.expr)), [], notation)
    left, right = _sides(rule)
    return _equal(_written(left, notation), _written(_flipped(right), notation), notation)


def equation(motion: Equation, notation: Notation) -> list[str]:
    right = _written(motion.terms, notation) or notation.terms(read(motion.rhs))
    return _equal([(False, notation.symbol(motion.variable, motion.order))], right, notation)


def coordinate(definition: Coordinate, notation: Notation) -> list[str]:
    """In words where the formula is too long to read, as it is with a camera's perspective."""
    if definition.description and len(definition.expr) > _LONGEST:
        return [notation.symbol(definition.name), notation.remark(f"({definition.description})")]
    right = notation.terms(read(definition.expr))
    return _equal([(False, notation.symbol(definition.name))], right, notation)


def invariant(conserved: Invariant, notation: Notation) -> list[str]:
    return _equal(notation.terms(read(conserved.expr)), [(False, notation.word("constant", 0))], notation)


def parameter(constant: Parameter, notation: Notation) -> list[str]:
    """One that the data do not fix, and whose error would hide its value, is shown without it."""
    error = None if constant.remark and not (constant.stderr or 0) < abs(constant.value) else constant.stderr
    size = (constant.value < 0, notation.number(abs(constant.value), error))
    return _equal([(False, notation.symbol(constant.name))], [size], notation)


def readings(model: Contents, notation: Notation) -> Iterator[list[str]]:
    """The measured variables in terms of the states, unless coordinates say the same the other way round."""
    for name, text in {} if model.coordinates else model.positions.items():
        yield _equal([(False, notation.symbol(name))], notation.terms(read(text)), notation)


def event(jump: Event, plain: Notation) -> str:
    """As in `y' → -0.8 y' when y - 2 falls to 0`."""
    resets = (f"{plain.symbol(name)} → {plain.expression(read(text))}" for name, text in jump.resets.items())
    return f"{' and '.join(resets)} when {plain.expression(read(jump.trigger))} falls to 0"


def behind(score: float) -> str:
    """How far a runner-up is behind, and the odds against it that this means."""
    odds = math.exp(min(max(score, 0), 100) / 2)
    against = "over 1000" if odds > 1000 else f"{odds:.0f}" if odds > 3 else f"{odds:.1f}"
    return f"{score:.{int(score < 100)}f} behind (odds of {against} to 1 against)"


def _equal(left: Sequence[Signed], right: Sequence[Signed], notation: Notation) -> list[str]:
    first, *rest = notation.pieces(right)
    return [*notation.pieces(left), notation.spaced("=", first), *rest]


def _written(terms: Sequence[Coefficient], notation: Notation) -> list[Signed]:
    return [notation.term(read(term.term), term.value, term.stderr) for term in terms]


def _flipped(terms: Sequence[Coefficient]) -> list[Coefficient]:
    return [replace(term, value=-term.value) for term in terms]


def _sides(rule: Constraint) -> tuple[list[Coefficient], list[Coefficient]]:
    """Share the terms out as a textbook would: `P = ...`, `E + AE = 2` or `A E = 5.5 AE`."""
    varying = [term for term in rule.terms if names_in(read(term.term))]
    linear = all(isinstance(read(term.term), Name | Number) for term in rule.terms)
    subject = [term for term in varying if term.term == rule.solves_for and abs(term.value) == 1]
    if subject and not linear:
        left = subject
    elif len(varying) < len(rule.terms):
        left = varying
    else:
        left = [term for term in varying if (term.value < 0) == (varying[0].value < 0)]
    right = [term for term in rule.terms if term not in left]
    return (_flipped(left), _flipped(right)) if left and left[0].value < 0 else (left, right)


def _fixed_distance(link: Link, notation: Notation) -> list[str]:
    decimals = decimals_for(link.length)

    def measure(value: float) -> str:
        return notation.digits(f"{abs(value):.{decimals}f}")

    squares = []
    for name, anchor in zip(link.marker, link.anchor, strict=True):
        offset = [(False, notation.symbol(name))]
        if isinstance(anchor, str):
            offset.append((True, notation.symbol(anchor)))
        elif isinstance(anchor, float | int) and round(anchor, decimals):
            offset.append((anchor > 0, measure(anchor)))
        text = " ".join(notation.pieces(offset))
        squares.append((False, notation.power(notation.bracket(text) if offset[1:] else text, "2")))
    return _equal(squares, [(False, notation.power(measure(link.length), "2"))], notation)
