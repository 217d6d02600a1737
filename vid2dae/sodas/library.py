"""Libraries of candidate terms. Each is a plain list, so libraries are joined with `+`."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import combinations, combinations_with_replacement, product
from math import comb
from operator import mul

import numpy as np

from vid2dae.errors import InputError
from vid2dae.expr.terms import ONE, Combination, Factor, Term, Values, cos, sin, variable
from vid2dae.series import Array

# The search holds a few matrices of this size squared and tries every pair of terms.
MOST_TERMS = 1000


def polynomials(names: Sequence[str], degree: int) -> list[Term]:
    """The constant and every product of up to `degree` of the columns `names`, lowest degree first."""
    if degree < 0:
        raise InputError(f"the degree cannot be negative, and is {degree}")
    if (size := comb(len(names) + degree, degree)) > MOST_TERMS:
        raise InputError(
            f"a library of degree {degree} in {len(names)} variables has {size:,} terms, over the limit of "
            f"{MOST_TERMS:,}; lower the degree (--degree) or choose fewer columns (--states)"
        )
    variables = [variable(name) for name in names]
    return [
        reduce(mul, factors, ONE)
        for count in range(degree + 1 if names else 1)
        for factors in combinations_with_replacement(variables, count)
    ]


def trigonometric(angles: Iterable[str]) -> list[Term]:
    """The sine and cosine of each of the columns `angles`, in radians."""
    return [wave(angle) for angle in angles for wave in (sin, cos)]


def couplings(angles: Sequence[str], *, around: str | None = None, cosines: bool = False) -> list[Term]:
    """The sine of each difference of two `angles`, or of `around` and each; with `cosines`, those too."""
    pairs = combinations(angles, 2) if around is None else ((around, b) for b in angles if b != around)
    return [wave(a, b) for a, b in pairs for wave in ((sin, cos) if cosines else (sin,))]


def products(*libraries: Iterable[Term]) -> list[Term]:
    """Every distinct product of one term from each of the `libraries`."""
    return list(dict.fromkeys(reduce(mul, factors, ONE) for factors in product(*libraries)))


def custom(text: str, function: Callable[..., Array], names: Sequence[str]) -> Term:
    """A term of your own: `custom("exp(-x)", lambda x: np.exp(-x), ["x"])`.

    `function` takes one array for each of `names`. `text` only identifies and prints the term.
    """
    return Term.of(_Custom(text, tuple(names), function))


@dataclass(frozen=True)
class _Custom(Factor):
    text: str
    names: tuple[str, ...]
    function: Callable[..., Array] = field(compare=False)

    @property
    def variables(self) -> frozenset[str]:
        return frozenset(self.names)

    def evaluate(self, values: Values) -> Array:
        return np.asarray(self.function(*(values[name] for name in self.names)), float)

    def derivative(self, name: str) -> Combination:
        if name not in self.names:
            return []

        def slope(*columns: Array) -> Array:
            values = dict(zip(self.names, columns, strict=True))
            size = np.abs(values[name])
            # This step balances a central difference's truncation against rounding.
            step = np.cbrt(np.finfo(float).eps) * np.where(size > 0, size, np.nanmax(size) or 1.0)
            above, below = (self.evaluate(values | {name: values[name] + h}) for h in (step, -step))
            return (above - below) / (2 * step)

        return [(1.0, custom(f"Derivative({self.text}, {name})", slope, self.names))]

    def __str__(self) -> str:
        # A function call binds tightly; anything else needs brackets inside a product or power.
        head, _, rest = self.text.partition("(")
        is_call = head.isidentifier() and rest.endswith(")") and ")" not in rest[:-1]
        return self.text if is_call else f"({self.text})"
