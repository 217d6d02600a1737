"""Solving constraints for their algebraic variables in closed form, where they are linear in them.

SymPy's `solve` and `cancel` can run for hours on fitted coefficients. Cramer's rule on expanded
sums covers conservation laws, quasi-steady states and power balances, and its work is bounded.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TypeAlias

from vid2dae.expr.tree import Name, Node, Number, Power, Product, Sum, names_in, spell

# Unknowns solved together. An enzyme with five complexes makes six; cofactors grow factorially.
MOST_UNKNOWNS = 6
# Terms in one expanded sum or product; more would be unreadable as well as slow.
MOST_TERMS = 2000
# A sum this much smaller than its parts is zero but for rounding.
CANCELLED = 1e-12

# A product of powers of whatever cannot be multiplied out: names, functions, roots.
Monomial: TypeAlias = frozenset[tuple[Node, int]]
Polynomial: TypeAlias = dict[Monomial, float]

_ONE: Polynomial = {frozenset(): 1.0}


class _NoClosedFormError(Exception):
    """The equations are not linear in the unknowns, or are singular, or too large."""


@dataclass(frozen=True)
class Ratio:
    above: Polynomial
    below: Polynomial

    def tree(self) -> Node:
        above = _tree(self.above)
        return above if self.below == _ONE else Product((above, Power(_tree(self.below), -1)))


@dataclass(frozen=True)
class Block:
    """Equations (`= 0`) that share their unknowns with no other block."""

    unknowns: list[str]
    equations: list[Node]


def blocks(equations: Sequence[Node], unknowns: set[str]) -> Iterator[Block]:
    involved = [names_in(equation) & unknowns for equation in equations]
    rows_of = defaultdict(list)
    for row, names in enumerate(involved):
        for name in names:
            rows_of[name].append(row)
    while rows_of:
        pending, found, rows = [min(rows_of)], [], set()
        while pending:
            if (name := pending.pop()) in rows_of:
                found.append(name)
                rows.update(rows_of[name])
                pending += [other for row in rows_of.pop(name) for other in involved[row]]
        yield Block(sorted(found), [equations[row] for row in sorted(rows)])


def solve(block: Block) -> dict[str, Ratio] | None:
    """Each unknown as a ratio of sums, or None if there is no such closed form within the limits."""
    if not len(block.equations) == len(block.unknowns) <= MOST_UNKNOWNS:
        return None
    try:
        rows = [_linear_row(_expand(equation), block.unknowns) for equation in block.equations]
        below = _determinant([row[:-1] for row in rows])
        if not below:
            return None
        aboves = [_determinant([[*r[:j], r[-1], *r[j + 1 : -1]] for r in rows]) for j in range(len(rows))]
    except _NoClosedFormError:
        return None
    # The denominator gets a leading 1 and loses any factor of all its terms, which can then cancel.
    shared = reduce(Counter.__and__, (Counter(dict(monomial)) for monomial in below))
    divisor = {frozenset((base, -power) for base, power in shared.items()): 1 / below[_ordered(below)[0]]}
    monic = _times(below, divisor)
    monic[_ordered(monic)[0]] = 1.0
    ratios = (Ratio(_times(above, _scaled(divisor, -1)), monic) for above in aboves)
    return dict(zip(block.unknowns, ratios, strict=True))


def substitute(node: Node, solved: Mapping[str, Ratio]) -> Node | None:
    """The expression without the solved variables, its terms gathered over each denominator."""
    gathered: dict[frozenset[tuple[Node, int]], Polynomial] = {}
    try:
        for monomial, weight in _expand(node).items():
            inner, rest = _split(monomial, set(solved))
            above, below = {rest: weight}, Counter[Node]()
            for name, power in inner.items():
                above = reduce(_times, [solved[name].above] * power, above)
                if solved[name].below != _ONE:
                    below[_tree(solved[name].below)] += power
            key = frozenset(below.items())
            gathered[key] = _total([gathered.get(key, {}), above])
    except _NoClosedFormError:
        return None
    parts: list[Node] = []
    for key, above in gathered.items():
        divisors = [Power(base, -power) for base, power in sorted(key, key=lambda item: spell(item[0]))]
        if above:
            parts += [Product((_tree(above), *divisors))] if divisors else _terms(above)
    return _joined(parts)


def _expand(node: Node) -> Polynomial:
    match node:
        case Number(value):
            return {frozenset(): float(value)} if value else {}
        case Sum(parts):
            return _total(map(_expand, parts))
        case Product(parts):
            return reduce(_times, map(_expand, parts))
        case Power(base, int(exponent)) if exponent > 0:
            return reduce(_times, [_expand(base)] * exponent)
        case Power(Number(value), -1) if value:
            return {frozenset(): 1 / value}
    return {frozenset([(node, 1)]): 1.0}


def _total(polynomials: Iterable[Polynomial]) -> Polynomial:
    total: Polynomial = {}
    for polynomial in polynomials:
        for monomial, weight in polynomial.items():
            total[monomial] = total.get(monomial, 0.0) + weight
            if abs(total[monomial]) <= CANCELLED * abs(weight):
                del total[monomial]
        if len(total) > MOST_TERMS:
            raise _NoClosedFormError
    return total


def _times(left: Polynomial, right: Polynomial) -> Polynomial:
    if len(left) * len(right) > MOST_TERMS:
        raise _NoClosedFormError
    return _total({_multiplied(a, b): u * v} for a, u in left.items() for b, v in right.items())


def _multiplied(left: Monomial, right: Monomial) -> Monomial:
    powers = dict(left)
    for base, power in right:
        powers[base] = powers.get(base, 0) + power
    return frozenset((base, power) for base, power in powers.items() if power)


def _scaled(polynomial: Polynomial, factor: float) -> Polynomial:
    return {monomial: weight * factor for monomial, weight in polynomial.items()}


def _split(monomial: Monomial, unknowns: set[str]) -> tuple[dict[str, int], Monomial]:
    """The powers of the unknowns, and the factors that are free of them."""
    inner = {base.name: power for base, power in monomial if isinstance(base, Name) and base.name in unknowns}
    rest = frozenset((base, power) for base, power in monomial if not names_in(base) & unknowns)
    if len(inner) + len(rest) < len(monomial):
        raise _NoClosedFormError
    return inner, rest


def _linear_row(equation: Polynomial, unknowns: list[str]) -> list[Polynomial]:
    """The coefficient of each unknown, then the remainder."""
    row: list[Polynomial] = [{} for _ in range(len(unknowns) + 1)]
    for monomial, weight in equation.items():
        inner, rest = _split(monomial, set(unknowns))
        if sum(inner.values()) > 1:
            raise _NoClosedFormError
        row[unknowns.index(min(inner)) if inner else -1][rest] = weight
    return row


def _determinant(matrix: list[list[Polynomial]]) -> Polynomial:
    first, *others = matrix
    if not others:
        return first[0]
    return _total(
        _times(_scaled(entry, (-1) ** j), _determinant([row[:j] + row[j + 1 :] for row in others]))
        for j, entry in enumerate(first)
        if entry
    )


def _ordered(polynomial: Polynomial) -> list[Monomial]:
    """Highest degree first, as in `A + 5.5`."""
    return sorted(polynomial, key=lambda m: (-sum(power for _, power in m), sorted(spell(b) for b, _ in m)))


def _terms(polynomial: Polynomial) -> list[Node]:
    terms = []
    for monomial in _ordered(polynomial):
        powers = sorted(monomial, key=lambda item: (item[1] < 0, spell(item[0])))
        factors = [base if power == 1 else Power(base, power) for base, power in powers]
        if polynomial[monomial] != 1 or not factors:
            factors.insert(0, Number(polynomial[monomial]))
        terms.append(factors[0] if len(factors) == 1 else Product(tuple(factors)))
    return terms


def _tree(polynomial: Polynomial) -> Node:
    return _joined(_terms(polynomial))


def _joined(parts: list[Node]) -> Node:
    return Sum(tuple(parts)) if len(parts) > 1 else parts[0] if parts else Number(0)
