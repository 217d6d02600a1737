"""Candidate terms: products of factors that evaluate, differentiate, divide and print themselves."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from vid2dae.expr.parser import read
from vid2dae.expr.tree import Name, Node, call, product, total
from vid2dae.series import Array

Values: TypeAlias = Mapping[str, Array]
# A sum of weighted terms, such as a derivative.
Combination: TypeAlias = "list[tuple[float, Term]]"


class Factor(ABC):
    """An indivisible function of the states. Subclasses are hashable, and `str` is SymPy-readable."""

    @property
    @abstractmethod
    def variables(self) -> frozenset[str]: ...

    @abstractmethod
    def evaluate(self, values: Values) -> Array: ...

    @abstractmethod
    def derivative(self, name: str) -> Combination: ...

    def tree(self) -> Node:
        """The factor as an expression. One that is only a function in Python has nothing but its text."""
        return read(str(self))


@dataclass(frozen=True)
class Variable(Factor):
    name: str

    @property
    def variables(self) -> frozenset[str]:
        return frozenset([self.name])

    def evaluate(self, values: Values) -> Array:
        return values[self.name]

    def derivative(self, name: str) -> Combination:
        return [(1.0, ONE)] if name == self.name else []

    def tree(self) -> Node:
        return Name(self.name)

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Wave(Factor):
    """The sine or cosine of an angle, or of the difference of two."""

    angle: str
    minus: str | None
    is_sine: bool

    @property
    def variables(self) -> frozenset[str]:
        return frozenset(name for name in (self.angle, self.minus) if name is not None)

    def evaluate(self, values: Values) -> Array:
        phase = values[self.angle] if self.minus is None else values[self.angle] - values[self.minus]
        return np.sin(phase) if self.is_sine else np.cos(phase)

    def derivative(self, name: str) -> Combination:
        if name not in self.variables:
            return []
        weight = 1.0 if (name == self.angle) == self.is_sine else -1.0
        return [(weight, Term.of(Wave(self.angle, self.minus, not self.is_sine)))]

    def tree(self) -> Node:
        phase = Name(self.angle) if self.minus is None else Name(self.angle) - Name(self.minus)
        return call("sin" if self.is_sine else "cos", phase)

    def __str__(self) -> str:
        phase = self.angle if self.minus is None else f"{self.angle} - {self.minus}"
        return f"{'sin' if self.is_sine else 'cos'}({phase})"


@dataclass(frozen=True)
class Term:
    """A product of powers of factors. Build terms with `variable`, `sin`, ... and `*`, `**`, `/`."""

    powers: tuple[tuple[Factor, int], ...] = ()

    @classmethod
    def of(cls, factor: Factor) -> Term:
        return cls(((factor, 1),))

    @classmethod
    def _product(cls, powers: Mapping[Factor, int]) -> Term:
        kept = ((factor, power) for factor, power in powers.items() if power)
        return cls(tuple(sorted(kept, key=lambda item: (type(item[0]) is not Variable, str(item[0])))))

    @cached_property
    def variables(self) -> frozenset[str]:
        return frozenset().union(*(factor.variables for factor, _ in self.powers))

    @cached_property
    def degree(self) -> int:
        """The number of factors, counted with their powers: the paper's complexity score."""
        return sum(power for _, power in self.powers)

    def evaluate(self, values: Values) -> Array:
        """The term's value at each sample; the result may share memory with `values`."""
        product: Array | None = None
        for factor, power in self.powers:
            value = factor.evaluate(values) if power == 1 else factor.evaluate(values) ** power
            product = value if product is None else product * value
        return np.ones(np.shape(next(iter(values.values())))) if product is None else product

    def derivative(self, name: str) -> Combination:
        """The partial derivative by the variable `name`, by the product rule."""
        return [
            (power * weight, self / Term.of(factor) * inner)
            for factor, power in self.powers
            for weight, inner in factor.derivative(name)
        ]

    def tree(self) -> Node:
        return product(factor.tree() ** power for factor, power in self.powers)

    def divides(self, other: Term) -> bool:
        """Whether `other` holds every factor of this term."""
        available = dict(other.powers)
        return all(available.get(factor, 0) >= power for factor, power in self.powers)

    def __mul__(self, other: Term) -> Term:
        return Term._product(Counter(dict(self.powers)) + Counter(dict(other.powers)))

    def __pow__(self, exponent: int) -> Term:
        if exponent < 0:
            raise ValueError("a term's powers cannot be negative")
        return Term._product({factor: power * exponent for factor, power in self.powers})

    def __truediv__(self, other: Term) -> Term:
        if not other.divides(self):
            raise ValueError(f"{other} does not divide {self}")
        return Term._product(Counter(dict(self.powers)) - Counter(dict(other.powers)))

    def __str__(self) -> str:
        return "*".join(f"{f}" if power == 1 else f"{f}**{power}" for f, power in self.powers) or "1"

    __repr__ = __str__


ONE = Term()


def variable(name: str) -> Term:
    """The column `name` itself."""
    return Term.of(Variable(name))


def sin(angle: str, minus: str | None = None) -> Term:
    """The sine of the column `angle` in radians, less the column `minus` if that is given."""
    return Term.of(Wave(angle, minus, is_sine=True))


def cos(angle: str, minus: str | None = None) -> Term:
    """The cosine of the column `angle` in radians, less the column `minus` if that is given."""
    return Term.of(Wave(angle, minus, is_sine=False))


def common_factor(terms: Iterable[Term]) -> Term:
    """The largest term that divides all of `terms`."""
    first, *others = (Counter(dict(term.powers)) for term in terms)
    for powers in others:
        first &= powers
    return Term._product(first)


def evaluate_sum(combination: Iterable[tuple[float, Term]], values: Values) -> Array:
    total = np.zeros(np.shape(next(iter(values.values()))))
    for weight, term in combination:
        total += weight * term.evaluate(values)
    return total


def sum_tree(combination: Iterable[tuple[float, Term]]) -> Node:
    return total(weight * term.tree() for weight, term in combination)


def format_sum(combination: Iterable[tuple[float, Term]]) -> str:
    """SymPy-readable text that loses no digit of the weights."""
    text = ""
    for weight, term in combination:
        size = repr(abs(float(weight)))
        piece = size if term == ONE else str(term) if abs(weight) == 1 else f"{size}*{term}"
        text += (" - " if weight < 0 else " + ") + piece
    return text[3:] if text.startswith(" + ") else f"-{text[3:]}" if text else "0"
