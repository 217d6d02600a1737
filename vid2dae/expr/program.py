"""Evaluating many expressions at once with NumPy, without generating code.

Equal subexpressions are computed once, and all operations of one kind at one depth are a single
array operation. The equations of a large grid therefore take no more NumPy calls than a pendulum's.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate, groupby
from typing import NamedTuple

import numpy as np

from vid2dae.errors import InputError
from vid2dae.expr.parser import FUNCTIONS
from vid2dae.expr.tree import PI, Call, Name, Node, Number, Power, Sum
from vid2dae.series import Array

# Intermediate values held at once (32 MB); longer inputs are worked through in blocks.
MOST_VALUES = 4_000_000

_NUMPY_NAMES = {"Abs": "abs", "pow": "power"}
_UFUNCS = {name: getattr(np, _NUMPY_NAMES.get(name, name)) for name in (*FUNCTIONS, "power", "pow")}
_REDUCTIONS = {"+": np.add, "*": np.multiply}


class _Slot(NamedTuple):
    depth: int
    operation: str
    operands: tuple[int, ...] = ()
    value: float = 0.0


class Program:
    """`outputs` as a function of the `inputs`. Each key of `definitions` stands for its value."""

    def __init__(
        self, outputs: Sequence[Node], inputs: Sequence[str], definitions: Mapping[Node, Node] | None = None
    ) -> None:
        self._definitions = definitions or {}
        self._slots = [_Slot(0, "") for _ in inputs]
        self._known: dict[Node, int] = {Name(name): i for i, name in enumerate(inputs)}
        try:
            results = [self._add(node) for node in outputs]
        except RecursionError:
            raise InputError("its variables are defined in terms of each other, in a circle") from None
        order = sorted(range(len(self._slots)), key=lambda i: self._slots[i][:2])
        place = np.argsort(order)
        self._results = place[results]
        self._constants = np.array([self._slots[i].value for i in order])
        self._steps: list[tuple[slice, Callable[[Array], Array]]] = []
        for (depth, operation), group in groupby(order, lambda i: self._slots[i][:2]):
            members = list(group)
            if depth:
                operands = [place[list(self._slots[i].operands)].tolist() for i in members]
                self._steps.append(
                    (slice(place[members[0]], place[members[-1]] + 1), _step(operation, operands))
                )

    def __call__(self, inputs: Array) -> Array:
        """(inputs,) -> (outputs,), or (inputs, k) -> (outputs, k)."""
        if inputs.ndim == 1:
            return self._run(self._constants.copy(), inputs)
        width = max(MOST_VALUES // len(self._constants), 1)
        blocks = np.split(inputs, range(width, inputs.shape[1], width), axis=1)
        return np.hstack([self._run(np.repeat(self._constants[:, None], b.shape[1], 1), b) for b in blocks])

    def _run(self, values: Array, inputs: Array) -> Array:
        values[: len(inputs)] = inputs
        for target, step in self._steps:
            values[target] = step(values)
        return values[self._results]

    def _add(self, node: Node) -> int:
        if (slot := self._known.get(node)) is None:
            if node in self._definitions:
                slot = self._add(self._definitions[node])
            else:
                self._slots.append(self._new_slot(node))
                slot = len(self._slots) - 1
            self._known[node] = slot
        return slot

    def _new_slot(self, node: Node) -> _Slot:
        if isinstance(node, Number):
            return _Slot(0, "", value=float(node.value))
        if isinstance(node, Name):
            if node != PI:
                raise InputError(f"no equation gives {node.name}")
            return _Slot(0, "", value=np.pi)
        parts: tuple[Node, ...]
        if isinstance(node, Power):
            operation, parts = "power", (node.base, Number(node.exponent))
        else:
            operation = node.function if isinstance(node, Call) else "+" if isinstance(node, Sum) else "*"
            parts = node.parts
        operands = tuple(self._add(part) for part in parts)
        return _Slot(1 + max(self._slots[i].depth for i in operands), operation, operands)


def _step(operation: str, operands: list[list[int]]) -> Callable[[Array], Array]:
    if operation in _REDUCTIONS:
        reduce, flat = _REDUCTIONS[operation].reduceat, np.concatenate(operands)
        starts = np.array([0, *accumulate(map(len, operands[:-1]))])
        return lambda values: reduce(values[flat], starts)
    function, columns = _UFUNCS[operation], np.transpose(operands)
    return lambda values: function(*values[columns])
