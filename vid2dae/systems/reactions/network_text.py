"""Reading reactions written as text, such as `A + E <-> AE -> B + E; 1, 0.5, 5`."""

from __future__ import annotations

import math
import os
import re
from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

from vid2dae.errors import InputError
from vid2dae.expr.tree import Name, product
from vid2dae.systems.reactions.network import Network, Reaction, symbol
from vid2dae.systems.text_files import read_text

MOST_BYTES = 20_000_000  # several times the SBML of the largest network that can be simulated
_LONGEST_LINE = 10_000

_BOTH_WAYS, _FORWARD, _BACKWARD = ("<->", "<=>", "⇌", "↔"), ("->", "=>", "→"), ("<-", "←")
_ARROW = re.compile("(" + "|".join((*_BOTH_WAYS, *_FORWARD, *_BACKWARD)) + ")")
_PARTICIPANT = re.compile(r"(?:([0-9]{1,3}(?:\.[0-9]+)?)\s*+\*?\s*+)?(\w++)")
_NOTHING = ("", "0", "∅")


class _Step(NamedTuple):
    """One direction of one arrow."""

    left: dict[str, float]
    right: dict[str, float]
    label: str
    constant: float

    def reaction(self, constant: str) -> Reaction:
        powers = (Name(symbol(name)) ** (n if n % 1 else int(n)) for name, n in self.left.items())
        changes = {name: self.right.get(name, 0) - self.left.get(name, 0) for name in self.left | self.right}
        return Reaction(product([Name(constant), *powers]), changes)


def read_network(path: str | os.PathLike[str]) -> Network:
    """The network at `path`: a text file of reactions, or an SBML file (which needs the `sbml` extra)."""
    text = read_text(path, MOST_BYTES, "a reaction network")
    if re.match(r"\s*+<[?!a-zA-Z]", text):
        from vid2dae.systems.reactions.sbml import parse_sbml

        return parse_sbml(text, str(path))
    return _parse(text, str(path))


def parse_network(text: str) -> Network:
    """The network in `text`, which holds reactions with their rate constants, and initial values."""
    return _parse(text, "the network")


def _parse(text: str, source: str) -> Network:
    steps: list[_Step] = []
    initial: dict[str, tuple[float, ...]] = {}
    fast: list[str] = []
    for number, whole in enumerate(text.splitlines(), 1):
        line = whole.partition("#")[0].strip()
        try:
            if len(line) > _LONGEST_LINE:
                raise InputError(f"it is longer than {_LONGEST_LINE:,} characters")
            if _ARROW.search(line):
                steps += _chain(line)
            elif listed := re.match(r"fast\s*:(.*)", line, re.IGNORECASE):
                fast += listed[1].replace(",", " ").split()
            elif line:
                name, values = initial_values(line)
                if initial.setdefault(name, values) is not values:
                    raise InputError(f"{name} already has an initial value")
        except InputError as error:
            raise InputError(f"{source}, line {number}: {error}") from None
    species = tuple(dict.fromkeys(name for step in steps for name in step.left | step.right))
    names = _constant_names(steps, {symbol(name) for name in species})
    return Network(
        species=species,
        reactions=tuple(map(_Step.reaction, steps, names)),
        parameters={name: step.constant for name, step in zip(names, steps, strict=True)},
        initial=initial,
        fast=tuple(fast),
        source=source,
    )


def _constant_names(steps: list[_Step], taken: set[str]) -> list[str]:
    """Each step's label, or k and its number. Steps with one label and one value share a constant."""
    names: dict[object, str] = {}
    keys = [(step.label, step.constant) if step.label else at for at, step in enumerate(steps)]
    for at in sorted(range(len(steps)), key=lambda at: not steps[at].label):
        if keys[at] not in names:
            name = symbol(steps[at].label or f"k{at + 1}")
            while name in taken:
                name += f"_{at + 1}"
            taken.add(name)
            names[keys[at]] = name
    return [names[key] for key in keys]


def initial_values(text: str) -> tuple[str, tuple[float, ...]]:
    """The name and the numbers of `A = 10, 15, 20`."""
    name, equals, values = text.partition("=")
    if not equals or not name.strip().isidentifier():
        raise InputError(
            f"{text[:40]!r} is neither a reaction ('A + B -> C; 0.5') nor an initial value ('A = 10')"
        )
    return name.strip(), tuple(_number(value) for value in values.split(","))


def _chain(line: str) -> list[_Step]:
    """Each direction of each arrow, with the rate constants in the order in which they are written."""
    scheme, _, constants = line.replace(":", ";").partition(";")
    pieces = _ARROW.split(scheme)
    steps = []
    for (left, right), arrow in zip(pairwise(map(_side, pieces[::2])), pieces[1::2], strict=True):
        steps += [(left, right)] * (arrow not in _BACKWARD) + [(right, left)] * (arrow not in _FORWARD)
    items = [item.rpartition("=") for item in constants.split(",") if item.strip()]
    rates = [(label.strip() if label.strip().isidentifier() else "", _number(n)) for label, _, n in items]
    if len(rates) != len(steps) or not steps:
        raise InputError(
            f"it needs {len(steps)} rate constant(s) after a semicolon, one for each direction of each "
            f"arrow, and has {len(rates)}"
        )
    return [_Step(*sides, *rate) for sides, rate in zip(steps, rates, strict=True)]


def _side(text: str) -> dict[str, float]:
    amounts: dict[str, float] = defaultdict(float)
    for item in () if text.strip() in _NOTHING else text.split("+"):
        match = _PARTICIPANT.fullmatch(item.strip())
        if not match or not match[2].isidentifier():
            raise InputError(f"{item.strip()[:40]!r} is not a species, such as A, E1 or 2 H2O")
        amounts[match[2]] += float(match[1] or 1)
    return dict(amounts)


def _number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise InputError(f"{text.strip()[:40]!r} is not a number of zero or more")
    return value
