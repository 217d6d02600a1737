"""The natural size of each parameter and unmeasured state, by dimensional analysis on the data's own scales.

The terms of a sum are taken to be alike in size, and the argument of a function to be near one. In
logarithms these are linear equations, so first guesses follow the data's units whatever they are.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from vid2dae.engine.system import System
from vid2dae.expr.notation import DERIVATIVES
from vid2dae.expr.tree import PI, Call, Name, Node, Number, Power, Product, Sum, children, names_in, walk
from vid2dae.series import Array

# The weight of the default size beside that of an equation: enough to settle only what no equation does.
_DEFAULT = 0.02
# The weight of a frequency that was read from the spectrum, which must come out exactly.
_EXACT = 1e3


def natural_sizes(
    system: System, unknowns: Sequence[str], known: Mapping[str, float], pace: float, frequency: float
) -> dict[str, float]:
    """The size of each of the `unknowns`, from the `known` sizes of other names and of their derivatives.

    `pace` is one over the time in which a state changes, and `frequency` that of any forcing by sin(w*t).
    """
    basis = np.eye(len(unknowns) + 1)  # a size is a sum of the unknowns' logarithms, and a constant
    forms = dict(zip(unknowns, basis, strict=False))
    forms |= {
        name: np.log(size) * basis[-1] for name, size in known.items() if size > 0 and name not in forms
    }
    rows: list[Array] = []

    def size(node: Node) -> Array:
        match node:
            case Number(value):
                return np.log(abs(value) or 1.0) * basis[-1]
            case Name(name):
                return np.log(np.pi) * basis[-1] if node == PI else forms.get(name, 0 * basis[-1])
            case Product(parts):
                return np.sum([size(part) for part in parts], axis=0)
            case Sum(parts):
                terms = np.array([size(part) for part in parts])
                rows.extend(terms - terms.mean(axis=0))
                return terms.mean(axis=0)
            case Power(base, exponent):
                return exponent * size(base)
            case Call("pow", (base, exponent)):
                rows.append(_EXACT * size(exponent))
                return size(base)
            case Call("sqrt" | "Abs" as function, (inside,)):
                return size(inside) * (0.5 if function == "sqrt" else 1)
            case Call("sin" | "cos", (inside,)) if "t" in names_in(inside):
                turned = size(Name("t")) + np.log(frequency) * basis[-1]
                rows.extend(_EXACT * (size(term) - turned) for term in _timed(inside))
            case Call("atan2", (first, second)):
                rows.append(size(first) - size(second))
            case Call("sign", (inside,)):
                size(inside)
            case Call(_, (inside,)):
                rows.append(size(inside))
        return 0 * basis[-1]

    for name, (order, _) in system.dynamics.items():
        for lower, higher in pairwise(DERIVATIVES[: order + 1]):
            forms.setdefault(name + higher, size(Name(name + lower)) + np.log(pace) * basis[-1])
            if name + higher in unknowns:
                rows.append(forms[name + higher] - size(Name(name + lower)) - np.log(pace) * basis[-1])
    pairs = [(name + DERIVATIVES[order], node) for name, (order, node) in system.dynamics.items()]
    for name, node in (*pairs, *system.observed.items(), *system.initial.items()):
        if node != Number(0):
            rows.append(size(node) - size(Name(name)))
    for node in system.constraints.values():
        size(node)
    measured = [np.log(known[name]) for name in system.observed if known.get(name, 0) > 0] or [0.0]
    for name in unknowns:
        rows.append(
            _DEFAULT * (forms[name] - (name not in system.parameters) * np.mean(measured) * basis[-1])
        )
    table = np.array(rows).reshape(-1, len(basis))
    logarithms = np.linalg.lstsq(table[:, :-1], -table[:, -1])[0]
    return dict(zip(unknowns, np.exp(logarithms.clip(-200, 200)).tolist(), strict=True))


def expressions(system: System) -> list[Node]:
    rates = (node for _, node in system.dynamics.values())
    return [*rates, *system.observed.values(), *system.constraints.values(), *system.initial.values()]


def frequencies(system: System) -> set[str]:
    """The parameters that multiply the time inside a sine or a cosine."""
    waves = (
        part.parts[0]
        for node in expressions(system)
        for part in walk(node)
        if isinstance(part, Call) and part.function in ("sin", "cos") and "t" in names_in(part)
    )
    return {name for wave in waves for term in _timed(wave) for name in names_in(term)} & set(
        system.parameters
    )


def divisors(system: System) -> set[str]:
    """The parameters under a fraction bar, a root or a logarithm, which cannot pass through zero."""

    def within(node: Node, is_under: bool) -> set[str]:
        match node:
            case Name(name):
                return {name} if is_under else set()
            case Power(base, exponent):
                return within(base, is_under or exponent < 0 or bool(exponent % 1))
            case Call("pow", (base, exponent)):
                return within(base, True) | within(exponent, False)
            case Call(function, _):
                is_under = function in ("log", "sqrt")
        return set().union(*(within(part, is_under) for part in children(node)))

    return set().union(*(within(node, False) for node in expressions(system))) & set(system.parameters)


def _timed(node: Node) -> list[Node]:
    """The terms that hold the time, with any sum round it opened: `w*(t - lag)` gives `w*t`."""
    if isinstance(node, Sum):
        return [term for part in node.parts if "t" in names_in(part) for term in _timed(part)]
    if isinstance(node, Product):
        return [Product(tuple(_timed(part)[0] if "t" in names_in(part) else part for part in node.parts))]
    return [node]
