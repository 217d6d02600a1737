"""SBML's formulas, as libSBML parses them, turned into our expression trees."""

import math
from collections.abc import Callable
from functools import reduce
from itertools import islice
from typing import Any

from vid2dae.errors import InputError
from vid2dae.expr.tree import PI, Node, Number, call, product, total, walk
from vid2dae.systems.reactions.network import TIME

_MOST_NODES = 1_000_000  # bounds the work on a file's formulas, whose functions may call each other


def _asinh(x: Node) -> Node:
    return call("log", x + call("sqrt", x**2 + 1))


def _acosh(x: Node) -> Node:
    return call("log", x + call("sqrt", x**2 - 1))


def _atanh(x: Node) -> Node:
    return call("log", (1 + x) / (1 - x)) / 2


def _quotient(above: Node, below: Node) -> Node:
    if below == Number(0):
        raise ZeroDivisionError
    return above / below


def _extreme(sign: int) -> Callable[..., Node]:
    """The larger (1) or smaller (-1) of some values, from their sum and their distance."""
    return lambda *parts: reduce(lambda a, b: (a + b + sign * call("Abs", a - b)) / 2, parts)


_SAME = {"abs": "Abs", "ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan"} | {
    name: name for name in ("exp", "sin", "cos", "tan", "sinh", "cosh", "tanh")
}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
# By libSBML's names. It gives `root` and `log` their degree and base as a first argument.
_OPERATIONS: dict[str, Any] = {
    "plus": lambda *parts: total(parts),
    "times": lambda *parts: product(parts),
    "minus": lambda first, second=None: -first if second is None else first - second,
    "divide": _quotient,
    "power": lambda base, exponent: base**exponent,
    "root": lambda *parts: parts[-1] ** _quotient(Number(1), parts[0] if len(parts) > 1 else Number(2)),
    "log": lambda *parts: call("log", parts[-1]) / call("log", parts[0] if len(parts) > 1 else 10),
    "max": _extreme(1),
    "min": _extreme(-1),
    "pi": lambda: PI,
    "exponentiale": lambda: Number(math.e),
    "arcsinh": _asinh,
    "arccosh": _acosh,
    "arctanh": _atanh,
}


def _applied(operation: str, parts: list[Node]) -> Node | None:
    if operation in _OPERATIONS:
        return _OPERATIONS[operation](*parts)
    if len(parts) == 1 and operation in _SAME:
        return call(_SAME[operation], *parts)
    if len(parts) == 1 and (inverse := _RECIPROCALS.get(operation.removeprefix("arc"))):
        is_arc = operation.startswith("arc")
        return _applied(f"arc{inverse}", [1 / parts[0]]) if is_arc else 1 / call(inverse, *parts)
    return None


class Formulas:
    """Reads the formulas of one model, with its function definitions written out."""

    def __init__(self, model: Any) -> None:
        self._functions = {f.getId(): f for f in model.getListOfFunctionDefinitions()}
        self._nodes = 0

    def read(self, formula: Any, meaning: Callable[[str], Node]) -> Node:
        """The tree of libSBML's `formula`, where `meaning` gives that of each identifier."""
        import libsbml

        kind, name = formula.getType(), formula.getName() or formula.getOperatorName()
        if kind == libsbml.AST_NAME:
            return self._counted(meaning(name))
        if kind == libsbml.AST_NAME_TIME:
            return TIME
        if formula.isNumber() or kind == libsbml.AST_NAME_AVOGADRO:
            if not math.isfinite(value := formula.getValue()):
                raise ArithmeticError
            return self._counted(Number(int(value) if formula.isInteger() else value))
        # These two are csymbols, which a file may call anything.
        name = {libsbml.AST_FUNCTION_DELAY: "delay", libsbml.AST_FUNCTION_RATE_OF: "rateOf"}.get(kind, name)
        name = "power" if kind in (libsbml.AST_POWER, libsbml.AST_FUNCTION_POWER) else name
        if kind == libsbml.AST_FUNCTION_PIECEWISE:  # its conditions would be named first
            raise InputError("uses piecewise, which our expressions cannot hold")
        parts = [self.read(formula.getChild(at), meaning) for at in range(formula.getNumChildren())]
        if kind == libsbml.AST_FUNCTION:
            return self._called(name, parts)
        try:
            tree = _applied(name, parts)
        except (TypeError, IndexError):
            raise InputError(f"gives {name} the wrong number of arguments") from None
        if tree is None:
            raise InputError(f"uses {name}, which our expressions cannot hold")
        return tree

    def _called(self, name: str, parts: list[Node]) -> Node:
        function = self._functions.get(name)
        if function is None or function.getBody() is None:
            raise InputError(f"uses the function {name}, which is not defined")
        if function.getNumArguments() != len(parts):
            raise InputError(f"gives {name} the wrong number of arguments")
        given = {function.getArgument(at).getName(): part for at, part in enumerate(parts)}

        def argument(called: str) -> Node:
            if called not in given:
                raise InputError(f"uses {called} in the function {name}, which has no such argument")
            return given[called]

        return self.read(function.getBody(), argument)

    def _counted(self, tree: Node) -> Node:
        self._nodes += sum(1 for _ in islice(walk(tree), _MOST_NODES))
        if self._nodes > _MOST_NODES:
            raise InputError("is too large to write out")
        return tree
