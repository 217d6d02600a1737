"""The one way from text to SymPy. It builds the expression from a parsed tree, and runs no code."""

import cmath

import sympy

from vid2dae.expr.parser import read, refuse
from vid2dae.expr.tree import PI, Call, Name, Node, Number, Power, Product, Sum

# Exponents such as 1/3 stay exact, up to this denominator.
MAX_ROOT = 12


def parse(text: str) -> sympy.Expr:
    """The SymPy form of an expression.

    Every name but `pi` is a plain `sympy.Symbol`, also `E`, `I`, `S` and `lambda`. Anything but
    arithmetic and the functions of `parser.FUNCTIONS` raises `InputError`.
    """
    tree = read(text)
    try:
        return _convert(tree)
    except ArithmeticError:
        refuse(text, "a part of it is infinite, undefined or not real")


def _convert(node: Node) -> sympy.Expr:
    match node:
        case Number(value):
            return sympy.Integer(value) if isinstance(value, int) else sympy.Float(value)
        case Name(name):
            return sympy.pi if node == PI else sympy.Symbol(name)
        case Sum(parts):
            result = sympy.Add(*map(_convert, parts))
        case Product(parts):
            result = sympy.Mul(*map(_convert, parts))
        case Power(base, exponent):
            exact = sympy.Rational(exponent).limit_denominator(MAX_ROOT)
            result = _convert(base) ** (exact if float(exact) == exponent else exponent)
        case Call(function, parts):
            result = getattr(sympy, function)(*map(_convert, parts))
    if result.is_number:  # SymPy would go on to work out exp(exp(1e9)) in full
        number = complex(result)
        if number.imag or not cmath.isfinite(number):
            raise ArithmeticError
    return result
