"""Known relations, from the user's text to terms."""

from collections.abc import Sequence
from functools import reduce
from operator import mul

from vid2dae.errors import InputError
from vid2dae.expr.terms import ONE, Term, variable
from vid2dae.model.expressions import parse

# Expanding a power of a sum is cheap up to here, and no library reaches it.
HIGHEST_DEGREE = 8


def as_weights(text: str, names: Sequence[str]) -> dict[Term, float]:
    """The weight of each monomial in a polynomial that equals zero. A ratio gives its numerator."""
    import sympy

    expression = sympy.numer(sympy.together(parse(text)))
    symbols = sorted(expression.free_symbols, key=str)
    if not symbols or not expression.is_polynomial() or not {s.name for s in symbols} <= set(names):
        raise InputError(
            f"the known relation {text} = 0 must be a polynomial in the columns {', '.join(names)}"
        )
    if any(abs(power.exp) > HIGHEST_DEGREE for power in expression.atoms(sympy.Pow)):
        raise InputError(f"the known relation {text} = 0 has a power above {HIGHEST_DEGREE}")
    return {
        reduce(mul, (variable(s.name) ** n for s, n in zip(symbols, powers, strict=True)), ONE): float(weight)
        for powers, weight in sympy.Poly(expression, *symbols).terms()
    }
