"""Reading an expression into a tree. The text is only ever parsed, never run."""

from __future__ import annotations

import math
import re
from typing import NoReturn

from vid2dae.errors import InputError
from vid2dae.expr.tree import Call, Name, Node, Number, Power, Product, Sum, children, negated

# The explicit equations of a chain of several links run to some ten thousand characters.
MAX_LENGTH = 1_000_000
# Brackets inside brackets. Real equations need under ten, and Python's stack allows a few times this.
MAX_DEPTH = 40
# Functions inside functions, which SymPy takes exponential time to tidy.
MAX_CALL_DEPTH = 4
# Powers of powers multiply, and count against the same limit.
MAX_EXPONENT = 64

# The functions that an expression may call, with their number of arguments.
FUNCTIONS = {
    **dict.fromkeys(["sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"], 1),
    **dict.fromkeys(["exp", "log", "sqrt", "Abs", "sign"], 1),
    "atan2": 2,
}

_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|\*\*|[-+*/^(),]|[^-+*/^(),\s]+")


def read(text: str, *, any_exponent: bool = False) -> Node:
    """The tree of an expression in SymPy's syntax; `InputError` if it is anything else.

    An exponent is a number, unless `any_exponent` allows parameters there, as in `S**n`.
    """
    return _Reader(text, any_exponent).whole()


def refuse(text: str, cause: str) -> NoReturn:
    shown = text if len(text) <= 60 else text[:57] + "..."
    raise InputError(f"cannot read the expression {shown!r}: {cause}")


def _highest_power(node: Node) -> float:
    inner = max(map(_highest_power, children(node)), default=1)
    return inner * max(abs(node.exponent), 1) if isinstance(node, Power) else inner


class _Reader:
    """Recursive descent, with Python's precedence."""

    def __init__(self, text: str, any_exponent: bool) -> None:
        if len(text) > MAX_LENGTH:
            refuse(text, f"it is longer than {MAX_LENGTH:,} characters")
        self.text, self.any_exponent = text, any_exponent
        self.tokens = ["", *reversed(_TOKEN.findall(text))]
        self.depth = 0
        self.calls: list[str] = []

    def whole(self) -> Node:
        node = self.sum()
        self.expect("")
        if _highest_power(node) > MAX_EXPONENT:
            refuse(self.text, f"it has a power above {MAX_EXPONENT}")
        return node

    def take(self, *wanted: str) -> str | None:
        return self.tokens.pop() if self.tokens[-1] in wanted else None

    def expect(self, wanted: str) -> None:
        if self.take(wanted) is None:
            self.unexpected(self.tokens[-1])

    def unexpected(self, token: str) -> NoReturn:
        cause = f"{token[:20]!r} is out of place" if token else "it ends too soon"
        refuse(self.text, f"{cause}; write it like 2.5*x**2 - sin(y)")

    def sum(self) -> Node:
        parts = [self.product()]
        while sign := self.take("+", "-"):
            parts.append(self.product() if sign == "+" else negated(self.product()))
        return parts[0] if len(parts) == 1 else Sum(tuple(parts))

    def product(self) -> Node:
        parts = [self.factor()]
        while operator := self.take("*", "/"):
            parts.append(self.factor() if operator == "*" else Power(self.factor(), -1))
        return parts[0] if len(parts) == 1 else Product(tuple(parts))

    def factor(self) -> Node:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            refuse(self.text, f"it is nested more than {MAX_DEPTH} deep")
        if sign := self.take("+", "-"):
            node = self.factor() if sign == "+" else negated(self.factor())
        else:
            node = self.atom()
            if self.take("**", "^"):
                node = self.power(node)
        self.depth -= 1
        return node

    def power(self, base: Node) -> Node:
        match exponent := self.factor():
            case Number(value):
                return Power(base, value)
            case Product((Number(above), Power(Number(below), -1))) if below:
                return Power(base, above / below)
        if self.any_exponent:
            return Call("pow", (base, exponent))
        refuse(self.text, "an exponent must be a plain number or fraction")

    def atom(self) -> Node:
        token = self.tokens.pop()
        if token == "(":
            node = self.sum()
            self.expect(")")
            return node
        if token.isidentifier():
            return self.call(token) if self.take("(") else Name(token)
        if not re.match(r"\.?[0-9]", token):
            self.unexpected(token)
        if not math.isfinite(value := float(token)):
            refuse(self.text, f"the number {token[:20]} is too large")
        return Number(int(value) if token.isdigit() and value < 2**53 else value)

    def call(self, function: str) -> Node:
        function = "Abs" if function == "abs" else function
        if function not in FUNCTIONS:
            refuse(self.text, f"{function[:20]} is not one of the functions {', '.join(FUNCTIONS)}")
        if len(self.calls) == MAX_CALL_DEPTH:
            refuse(self.text, f"its functions are nested more than {MAX_CALL_DEPTH} deep")
        if function == "log" and "exp" in self.calls:  # SymPy would make it a power of any size
            refuse(self.text, "write the exponential of a logarithm as a power")
        self.calls.append(function)
        parts = [self.sum()]
        while self.take(","):
            parts.append(self.sum())
        self.expect(")")
        self.calls.pop()
        if len(parts) != FUNCTIONS[function]:
            refuse(self.text, f"{function} takes {FUNCTIONS[function]} argument(s), not {len(parts)}")
        return Call(function, tuple(parts))
