"""Expressions and their exact derivatives as one list of array operations, with no generated code.

This is reverse-mode differentiation done once, on the operations themselves. Equal operations are shared,
and those on zero or one are left out, so a term whose weight is switched off costs nothing.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from vid2dae.errors import InputError
from vid2dae.expr.tree import PI, Call, Name, Node, Number, Power, Product, Sum

# The place of a value on a tape.
Slot: TypeAlias = int
# From the value of each variable, a number or an array, to the value of each output.
Routine: TypeAlias = Callable[[Sequence[Any]], list[Any]]

_TINY = 1e-300

# A fit starts from noisy samples, which may be just below zero. So powers and logarithms are continued
# to negative numbers, as an odd and an even function.
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "sign")},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2, "Abs": np.abs},
    **{"+": operator.add, "*": operator.mul, "/": operator.truediv},
    "log": lambda x: np.log(np.abs(x) + _TINY),
    "sqrt": lambda x: np.copysign(np.sqrt(np.abs(x) + _TINY), x),
    "pow": lambda x, n: np.copysign((np.abs(x) + _TINY) ** n, x),
}


class Tape:
    """A growing list of operations. Methods take and return slots."""

    def __init__(self) -> None:
        self._steps: list[tuple[str, Slot, Slot]] = []
        self._known: dict[tuple[str, float, float], Slot] = {}
        self._numbers: dict[Slot, np.float64] = {}
        self._variables: list[Slot] = []
        self._depends: list[int] = []  # a bit for each variable that the slot's value depends on
        self.zero, self.one, self.minus = self.number(0), self.number(1), self.number(-1)

    def variable(self) -> Slot:
        """A new argument of every routine."""
        self._variables.append(self._append(("", -1, -1), 1 << len(self._steps)))
        return self._variables[-1]

    def number(self, value: float) -> Slot:
        if (key := ("", value, 0)) not in self._known:
            self._known[key] = self._append(("", -1, -1), 0)
            self._numbers[self._known[key]] = np.float64(value)
        return self._known[key]

    def depends(self, slot: Slot, variables: Sequence[Slot]) -> bool:
        return any(self._depends[slot] >> variable & 1 for variable in variables)

    def apply(self, operation: str, a: Slot, b: Slot = -1) -> Slot:
        if operation in "+*" and a > b:
            a, b = b, a  # which also puts zero and one first
        if (operation, a) in (("+", self.zero), ("*", self.one)):
            return b
        if (operation in "*/" and a == self.zero) or (operation == "/" and b == self.one):
            return a
        if a in self._numbers and (b < 0 or b in self._numbers):
            with np.errstate(all="ignore"):
                return self.number(_OPERATIONS[operation](*(self._numbers[s] for s in (a, b) if s >= 0)))
        if (key := (operation, a, b)) not in self._known:
            self._known[key] = self._append(key, self._depends[a] | (self._depends[b] if b >= 0 else 0))
        return self._known[key]

    def times(self, *slots: Slot) -> Slot:
        return reduce(lambda a, b: self.apply("*", a, b), slots, self.one)

    def less(self, a: Slot, b: Slot) -> Slot:
        return self.apply("+", a, self.times(self.minus, b))

    def record(
        self, node: Node, scope: Mapping[str, Slot], sign: Callable[[Slot], Slot] | None = None
    ) -> Slot:
        """The slot of an expression whose names are in `scope`. `sign` stands in for that function."""
        done: dict[int, Slot] = {}

        def inner(part: Node) -> Slot:
            if id(part) not in done:
                done[id(part)] = recorded(part)
            return done[id(part)]

        def recorded(part: Node) -> Slot:
            match part:
                case Number(value):
                    return self.number(value)
                case Name(name):
                    if name not in scope and part != PI:
                        raise InputError(f"no equation gives {name}")
                    return scope[name] if name in scope else self.number(np.pi)
                case Sum(parts):
                    return reduce(lambda a, b: self.apply("+", a, b), map(inner, parts))
                case Product(parts):
                    result = self.one
                    for factor in parts:
                        result = result and self.times(result, inner(factor))  # slot 0 is zero
                    return result
                case Power(base, exponent):
                    return self._power(inner(base), exponent)
                case Call("sign", (argument,)) if sign:
                    return sign(inner(argument))
                case Call(function, parts):
                    return self.apply(function, *map(inner, parts))

        return inner(node)

    def gradient(self, output: Slot, variables: Sequence[Slot]) -> dict[int, Slot]:
        """The derivatives that are not zero, by position in `variables`."""
        wanted = sum(1 << variable for variable in variables)
        adjoints = {output: self.one}
        for slot in range(output, -1, -1):
            operation, *operands = self._steps[slot]
            if operation and slot in adjoints:
                for side, operand in enumerate(operands):
                    if operand >= 0 and self._depends[operand] & wanted:
                        share = self.times(adjoints[slot], self._slope(slot, side))
                        adjoints[operand] = self.apply("+", adjoints.get(operand, self.zero), share)
        return {j: adjoints[v] for j, v in enumerate(variables) if adjoints.get(v, self.zero) != self.zero}

    def solve(
        self, rows: Sequence[Mapping[int, Slot]], right: Sequence[Slot], moving: Sequence[Slot]
    ) -> list[Slot]:
        """The solution of a sparse linear system, by Gaussian elimination.

        Entries that are free of the `moving` variables are the first pivots, as they never pass zero.
        """
        matrix, right = [dict(row) for row in rows], list(right)
        waiting, pivots = list(range(len(rows))), []
        while waiting:
            entries = [(i, j) for i in waiting for j in matrix[i]]
            if not entries:
                raise InputError("the constraints do not fix every algebraic variable")
            i, j = min(entries, key=lambda at: (self.depends(matrix[at[0]][at[1]], moving), at[0] != at[1]))
            waiting.remove(i)
            pivots.append((i, j))
            for other in (other for other in waiting if j in matrix[other]):
                ratio = self.apply("/", matrix[other].pop(j), matrix[i][j])
                right[other] = self.less(right[other], self.times(ratio, right[i]))
                for k, entry in matrix[i].items():
                    if k != j:
                        matrix[other][k] = self.less(
                            matrix[other].get(k, self.zero), self.times(ratio, entry)
                        )
        solution = [self.zero] * len(rows)
        for i, j in reversed(pivots):
            for k in matrix[i].keys() - {j}:
                right[i] = self.less(right[i], self.times(matrix[i][k], solution[k]))
            solution[j] = self.apply("/", right[i], matrix[i][j])
        return solution

    def routine(self, outputs: Sequence[Slot]) -> Routine:
        """A function that does only the work these outputs need."""
        needed = set(outputs)
        for slot in range(max(outputs, default=0), -1, -1):
            if slot in needed:
                needed.update(self._steps[slot][1:])
        used = ((slot, *self._steps[slot]) for slot in sorted(needed - {-1}))
        steps = [(slot, _OPERATIONS[operation], a, b) for slot, operation, a, b in used if operation]
        blank: list[Any] = [self._numbers.get(slot) for slot in range(len(self._steps))]
        variables = list(self._variables)

        def run(arguments: Sequence[Any]) -> list[Any]:
            values = blank.copy()
            for slot, argument in zip(variables, arguments, strict=False):
                values[slot] = argument
            for slot, function, a, b in steps:
                values[slot] = function(values[a]) if b < 0 else function(values[a], values[b])
            return [values[slot] for slot in outputs]

        return run

    def _append(self, step: tuple[str, Slot, Slot], depends: int) -> Slot:
        self._steps.append(step)
        self._depends.append(depends)
        return len(self._steps) - 1

    def _power(self, base: Slot, exponent: float) -> Slot:
        if exponent < 0:
            return self.apply("/", self.one, self._power(base, -exponent))
        if exponent % 1 == 0:
            return self.times(*[base] * int(exponent))
        return self.apply("sqrt", base) if exponent == 0.5 else self.apply("pow", base, self.number(exponent))

    def _slope(self, slot: Slot, side: int) -> Slot:
        """The derivative of one operation by its first or second operand."""
        (operation, a, b), do, one = self._steps[slot], self.apply, self.one
        match operation:
            case "+" | "*":
                return one if operation == "+" else a if side else b
            case "/":
                return self.times(self.minus, do("/", slot, b)) if side else do("/", one, b)
            case "sin" | "sinh" | "cosh" | "Abs":
                return do({"sin": "cos", "sinh": "cosh", "cosh": "sinh", "Abs": "sign"}[operation], a)
            case "cos":
                return self.times(self.minus, do("sin", a))
            case "tan" | "tanh":
                return do("+", one, self.times(one if operation == "tan" else self.minus, slot, slot))
            case "asin" | "acos":
                root = do("sqrt", self.less(one, self.times(a, a)))
                return do("/", one if operation == "asin" else self.minus, root)
            case "atan":
                return do("/", one, do("+", one, self.times(a, a)))
            case "atan2":
                square = do("+", self.times(a, a), self.times(b, b))
                return do("/", self.times(self.minus, a) if side else b, square)
            case "exp":
                return slot
            case "log":
                return do("/", one, a)
            case "sqrt":
                return do("/", self.number(0.5), do("Abs", slot))
            case "pow" if side:
                return self.times(slot, do("log", a))
            case "pow":
                return self.times(b, do("Abs", do("pow", a, self.less(b, one))))
        return self.zero
