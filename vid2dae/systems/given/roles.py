"""What each name in a user's equations is: a state, an algebraic variable, an input or a parameter."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter

from vid2dae.engine.system import Parameter, System
from vid2dae.errors import InputError
from vid2dae.expr.notation import DERIVATIVES
from vid2dae.expr.tree import (
    Name,
    Node,
    Number,
    Product,
    Sum,
    names_in,
    product,
    substituted,
    summands,
    total,
)
from vid2dae.systems.given.text import Statement, derivative_of, primed


@dataclass(frozen=True)
class Names:
    """What the data and the options say of names.

    Attributes:
        columns: the measured variables that may have an equation.
        inputs: columns that are said to have none, and the conditions of the runs.
        algebraic: those that are said to be algebraic variables, measured or not.
    """

    columns: tuple[str, ...]
    inputs: tuple[str, ...] = ()
    algebraic: tuple[str, ...] = ()


def posed(equations: Sequence[Statement], starts: Sequence[Statement], names: Names) -> System:
    """The system that the equations state. A later one of `starts` replaces an earlier one."""
    orders = _orders(equations)
    if not orders:
        equations[0].refuse("no equation has a derivative; mark one with a prime, as in x' = -k*x")
    for statement in equations:
        for name in (name for name in statement.names if derivative_of(name)[0] in orders):
            if (stem := derivative_of(name)[0]) in (*names.inputs, *names.algebraic, "t"):
                kind = "algebraic" if stem in names.algebraic else "the time" if stem == "t" else "an input"
                if stem != name:
                    statement.refuse(f"{stem} is {kind}, so it can have no derivative", name)
    states = [name + end for name, order in orders.items() for end in DERIVATIVES[:order]]
    known = {"t", *states, *names.columns, *names.inputs, *names.algebraic}
    in_order = _in_order([*equations, *starts])
    equations, starts = _without_definitions(equations, starts, known)
    dynamics, rules = _dynamics(equations, orders)
    used = set().union(*(statement.names for statement in (*equations, *starts)))
    free = [name for name in in_order if name in used and name in (*names.columns, *names.algebraic)]
    free = [name for name in free if name not in orders]
    readings = _readings(rules, [*equations, *starts], set(free) - set(names.algebraic))
    rules = [rule for rule in rules if not any(rule is other for other, _ in readings.values())]
    constraints = _constraints(rules, [name for name in free if name not in readings], names, known)
    observed = {
        name: readings[name][1] if name in readings else Name(name)
        for name in names.columns
        if name in (*orders, *readings, *constraints)
    }
    given = {*states, *observed, *constraints, "t"}
    rest = [name for name in in_order if name in used - given and not derivative_of(name)[1]]
    return System(
        dynamics,
        observed,
        {name: Parameter() for name in rest if name not in known},
        constraints,
        tuple(name for name in rest if name in known),
        _initial(starts, states, given - {"t"}),
    )


def linear_in(node: Node, name: str) -> tuple[Node, Node] | None:
    """The factor of a name and the remainder, if the expression is linear in it."""
    if name not in names_in(node):
        return Number(0), node
    if isinstance(node, Name):
        return Number(1), Number(0)
    if isinstance(node, Sum):
        pairs = [pair for part in node.parts if (pair := linear_in(part, name))]
        if len(pairs) == len(node.parts):
            return total(factor for factor, _ in pairs), total(rest for _, rest in pairs)
    if isinstance(node, Product):
        (holder, *more) = (part for part in node.parts if name in names_in(part))
        if not more and (pair := linear_in(holder, name)):
            others = product(part for part in node.parts if name not in names_in(part))
            return others * pair[0], others * pair[1]
    return None


def _in_order(statements: Iterable[Statement]) -> list[str]:
    """Every name, in the order in which it is first written."""
    words = (
        name
        for each in statements
        for name in (*re.findall(r"[^\W\d]\w*", each.text), *sorted(each.names))
        if name in each.names
    )
    return list(dict.fromkeys(words))


def _orders(equations: Sequence[Statement]) -> dict[str, int]:
    orders: dict[str, int] = {}
    for name in (
        name for each in equations for side in (each.left, each.right) for name in sorted(names_in(side))
    ):
        stem, order = derivative_of(name)
        if order:
            orders[stem] = max(order, orders.get(stem, 0))
    return orders


def _lone(node: Node) -> str:
    return node.name if isinstance(node, Name) else ""


def _without_definitions(
    equations: Sequence[Statement], starts: Sequence[Statement], known: set[str]
) -> tuple[list[Statement], list[Statement]]:
    """`v = k*S` or `N = 763` only gives a name to its right side, which takes the name's place."""
    defining: dict[str, Statement] = {}
    for each in equations:
        name = _lone(each.left)
        is_used = any(name in other.names for other in (*equations, *starts) if other is not each)
        if name and name not in known and not derivative_of(name)[1] and is_used:
            if name in defining:
                each.refuse(f"{name} is defined twice", name)
            defining[name] = each
        elif name and name not in known and not (derivative_of(name)[1] or names_in(each.right)):
            each.refuse(f"{name} is given a value, but no equation has it", name)
    values: dict[str, Node] = {}
    try:
        order = TopologicalSorter({n: names_in(each.right) & defining.keys() for n, each in defining.items()})
        for name in order.static_order():
            values[name] = substituted(defining[name].right, values)
    except CycleError as error:
        name = error.args[1][0]
        defining[name].refuse(
            f"{name} is defined in terms of itself; for an unknown, add --algebraic {name}", name
        )

    def expanded(each: Statement) -> Statement:
        return replace(each, left=substituted(each.left, values), right=substituted(each.right, values))

    kept = [each for each in equations if defining.get(_lone(each.left)) is not each]
    return list(map(expanded, kept)), list(map(expanded, starts))


def _dynamics(
    equations: Sequence[Statement], orders: Mapping[str, int]
) -> tuple[dict[str, tuple[int, Node]], list[Statement]]:
    """Each variable's equation solved for its highest derivative, and the equations that are left."""
    highest = {name + DERIVATIVES[order]: name for name, order in orders.items()}
    owners: dict[str, Statement] = {}
    for each in equations:
        if (name := _lone(each.left)) in highest and owners.setdefault(name, each) is not each:
            each.refuse(f"{primed(name)} already has an equation", name)
    others = [each for each in equations if each not in owners.values()]
    owners |= _matched([name for name in highest if name not in owners], others)
    dynamics = {}
    for name, stem in highest.items():
        if name not in owners:
            user = next(each for each in equations if name in each.names)
            user.refuse(f"{primed(name)} has no equation of its own", name)
        each = owners[name]
        if _lone(each.left) == name and name not in names_in(each.right):
            dynamics[stem] = (orders[stem], each.right)
        elif (pair := linear_in(each.left - each.right, name)) and pair[0] != Number(0):
            dynamics[stem] = (orders[stem], total(-term / pair[0] for term in summands(pair[1])))
        else:
            each.refuse(f"the equation must be linear in {primed(name)}; solve it for that", name)
    return dynamics, [each for each in equations if not any(each is owner for owner in owners.values())]


def _readings(
    rules: Sequence[Statement], everything: Sequence[Statement], free: set[str]
) -> dict[str, tuple[Statement, Node]]:
    """Columns that only show the states, as in `absorbance = e*S + blank`, with their statements."""
    found: dict[str, tuple[Statement, Node]] = {}
    for rule in rules:
        for side, other in ((rule.left, rule.right), (rule.right, rule.left)):
            name = _lone(side)
            if name in free - names_in(other) and sum(name in each.names for each in everything) == 1:
                found[name] = (rule, other)
                break
    return found


def _constraints(
    rules: Sequence[Statement], free: list[str], names: Names, known: set[str]
) -> dict[str, Node]:
    """Each rule under the algebraic variable that it fixes. The other `free` columns are inputs."""
    candidates = [name for name in free if any(name in rule.names for rule in rules)]
    # A new name alone on the left, as in R = N - S - I, is an unmeasured algebraic variable.
    candidates += [
        name
        for rule in rules
        if (name := _lone(rule.left)) and name not in known and rule.names.isdisjoint(free)
    ]
    if len(candidates) > len(rules):
        subjects = {*names.algebraic, *(_lone(rule.left) for rule in rules)}
        if len(chosen := [name for name in candidates if name in subjects]) != len(rules):
            raise InputError(
                f"the equations without a prime can fix only {len(rules)} of {', '.join(candidates)}; "
                "name the measured inputs with --inputs, or add an equation"
            )
        candidates = chosen
    owners = _matched(candidates, rules)
    for rule in (rule for rule in rules if not any(rule is owner for owner in owners.values())):
        rule.refuse(
            "an equation without a prime must fix a variable that has no differential equation, and this one "
            "has none left. If it holds unmeasured variables, name them with --algebraic"
        )
    if unfixed := [name for name in names.algebraic if name in free and name not in owners]:
        raise InputError(f"{unfixed[0]} is algebraic, but no equation without a prime fixes it")
    return {name: rule.left - rule.right for name, rule in owners.items()}


def _matched(unknowns: Sequence[str], equations: Sequence[Statement]) -> dict[str, Statement]:
    """An equation of its own for as many of the unknowns as can have one."""
    if not (unknowns and equations):
        return {}
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_bipartite_matching

    holds = csr_array([[name in each.names for name in unknowns] for each in equations])
    rows = maximum_bipartite_matching(holds, perm_type="row")
    return {name: equations[row] for name, row in zip(unknowns, rows, strict=True) if row >= 0}


def _initial(starts: Sequence[Statement], states: Sequence[str], moving: Collection[str]) -> dict[str, Node]:
    for each in starts:
        if (name := _lone(each.left)) not in states:
            cause = "follows from the others" if name in moving else "is not a state"
            each.refuse(
                f"{primed(name) or 'this'} {cause}; the states are {', '.join(map(primed, states))}", name
            )
        for other in sorted(n for n in names_in(each.right) if n in moving or derivative_of(n)[1]):
            each.refuse("an initial value may hold numbers, parameters and inputs, but no state", other)
    return {_lone(each.left): each.right for each in starts}
