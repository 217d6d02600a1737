"""The tree of an expression. Trees are combined with the arithmetic operators, and with plain numbers."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias


class _Arithmetic:
    __slots__ = ()
    __array_ufunc__ = None  # so that a NumPy number on the left defers to these operators

    def __add__(self: Any, other: Node | float) -> Node:
        return total([self, other])

    def __radd__(self: Any, other: float) -> Node:
        return total([other, self])

    def __sub__(self: Any, other: Node | float) -> Node:
        return total([self, -other])

    def __rsub__(self: Any, other: float) -> Node:
        return total([other, -self])

    def __mul__(self: Any, other: Node | float) -> Node:
        return product([self, other])

    def __rmul__(self: Any, other: float) -> Node:
        return product([other, self])

    def __truediv__(self: Any, other: Node | float) -> Node:
        return product([self, as_node(other) ** -1])

    def __rtruediv__(self: Any, other: float) -> Node:
        return product([other, self**-1])

    def __neg__(self: Any) -> Node:
        return product([-1, self])

    def __pow__(self: Any, exponent: Node | float) -> Node:
        power = as_node(exponent)
        if not isinstance(power, Number):
            return Call("pow", (self, power))
        if self == Number(0) and power.value > 0:
            return self
        if isinstance(self, Number) and (self.value > 0 or (self.value and power.value % 1 == 0)):
            return self if self.value == 1 else Number(self.value**power.value)
        return self if power.value == 1 else Power(self, power.value) if power.value else Number(1)


@dataclass(frozen=True, slots=True)
class Number(_Arithmetic):
    value: float  # an int where the text has one


@dataclass(frozen=True, slots=True)
class Name(_Arithmetic):
    name: str


@dataclass(frozen=True, slots=True)
class Sum(_Arithmetic):
    parts: tuple[Node, ...]


@dataclass(frozen=True, slots=True)
class Product(_Arithmetic):
    """`-x` is the product of -1 and `x`, and `x/y` that of `x` and `y**-1`."""

    parts: tuple[Node, ...]


@dataclass(frozen=True, slots=True)
class Power(_Arithmetic):
    base: Node
    exponent: float


@dataclass(frozen=True, slots=True)
class Call(_Arithmetic):
    """A function of `parser.FUNCTIONS`, or `pow`: a power whose exponent is not yet a number."""

    function: str
    parts: tuple[Node, ...]


Node: TypeAlias = Number | Name | Sum | Product | Power | Call

PI = Name("pi")


def as_node(value: Node | float) -> Node:
    if isinstance(value, Number | Name | Sum | Product | Power | Call):
        return value
    return Number(value if isinstance(value, int) else float(value))


def call(function: str, *arguments: Node | float) -> Node:
    """A function of expressions, worked out if they are all numbers."""
    parts = tuple(map(as_node, arguments))
    numbers = [part.value for part in parts if isinstance(part, Number)]
    if len(numbers) == len(parts) and hasattr(math, function):
        with suppress(ArithmeticError, ValueError):
            return Number(getattr(math, function)(*numbers))
    return Call(function, parts)


def total(parts: Iterable[Node | float]) -> Node:
    """A flat sum with its numbers gathered at the end."""
    flat = [term for part in parts for term in summands(as_node(part))]
    number = sum(part.value for part in flat if isinstance(part, Number))
    kept = [*(part for part in flat if not isinstance(part, Number)), *([Number(number)] if number else [])]
    return Sum(tuple(kept)) if len(kept) > 1 else kept[0] if kept else Number(0)


def product(parts: Iterable[Node | float]) -> Node:
    """A flat product with its numbers gathered in front."""
    flat = [factor for part in parts for factor in factors(as_node(part))]
    number = math.prod(part.value for part in flat if isinstance(part, Number))
    kept = [*([Number(number)] if number != 1 else []), *(p for p in flat if not isinstance(p, Number))]
    return Number(number) if not (number and kept) else Product(tuple(kept)) if len(kept) > 1 else kept[0]


def summands(node: Node) -> list[Node]:
    return [term for part in node.parts for term in summands(part)] if isinstance(node, Sum) else [node]


def factors(node: Node) -> list[Node]:
    return [inner for part in node.parts for inner in factors(part)] if isinstance(node, Product) else [node]


def substituted(node: Node, values: Mapping[str, Node | float]) -> Node:
    """The expression with these names replaced. Terms that become zero disappear."""
    done: dict[int, Node] = {}  # a part that is shared is rewritten once, and stays shared

    def inner(part: Node) -> Node:
        if id(part) not in done:
            done[id(part)] = rewritten(part)
        return done[id(part)]

    def rewritten(part: Node) -> Node:
        match part:
            case Name(name) if name in values:
                return as_node(values[name])
            case Sum(parts):
                return total(map(inner, parts))
            case Product(parts):
                return product(map(inner, parts))
            case Power(base, exponent):
                return inner(base) ** exponent
            case Call("pow", (base, power)):
                return inner(base) ** inner(power)
            case Call(function, parts):
                return call(function, *map(inner, parts))
        return part

    return inner(node)


def spell(node: Node) -> str:
    """SymPy-readable text for a tree, with every digit."""

    def enclosed(part: Node, *kinds: type) -> str:
        return f"({spell(part)})" if isinstance(part, kinds) else spell(part)

    def later_factor(part: Node) -> str:
        if isinstance(part, Power) and part.exponent == -1:
            return f"/{enclosed(part.base, Sum, Product)}"
        return f"*{enclosed(part, Sum)}"

    match node:
        case Number(value):
            return repr(value)
        case Name(name):
            return name
        case Sum(parts):
            return " + ".join(map(spell, parts)).replace("+ -", "- ")
        case Product(parts):
            text = enclosed(parts[0], Sum) + "".join(map(later_factor, parts[1:]))
            return f"-{text[3:]}" if text.startswith("-1*") else text
        case Power(base, exponent):
            return f"{enclosed(base, Sum, Product, Power, Number)}**{exponent!r}"
        case Call("pow", (base, power)):
            return f"({spell(base)})**({spell(power)})"
        case Call(function, parts):
            return f"{function}({', '.join(map(spell, parts))})"


def children(node: Node) -> tuple[Node, ...]:
    if isinstance(node, Number | Name):
        return ()
    return (node.base,) if isinstance(node, Power) else node.parts


def walk(node: Node) -> Iterator[Node]:
    pending = [node]
    while pending:
        yield (node := pending.pop())
        pending.extend(children(node))


def names_in(node: Node) -> set[str]:
    """The variables of an expression."""
    names, pending, seen = set(), [node], set()
    while pending:
        if isinstance(part := pending.pop(), Name):
            names.add(part.name)
        elif id(part) not in seen:
            seen.add(id(part))
            pending.extend(children(part))
    return names - {PI.name}


def negated(node: Node) -> Node:
    return Number(-node.value) if isinstance(node, Number) else Product((Number(-1), node))
