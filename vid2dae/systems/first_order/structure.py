"""Which variables the relations fix. The others are differential."""

from collections.abc import Sequence

import numpy as np

from vid2dae.expr.terms import variable
from vid2dae.prepare.gaps import is_complete
from vid2dae.series import TimeSeries
from vid2dae.sodas.relation import Relation
from vid2dae.systems.first_order.system import Rule

# A relation fixes a variable if the Jacobian's determinant keeps one sign at this share of the points.
# Noise flips it at some, where a spent substrate is added to a small Km.
ONE_SIGN = 0.8
# The determinant must also be more than rounding error, relative to its rows' lengths.
REGULAR = 1e-6
# The Jacobian is checked at about this many rows.
POINTS = 500


def is_usable(relation: Relation) -> bool:
    """Whether to build the DAE on it. In doubt, only if it is short and gives some variable outright."""
    is_simple = not relation.is_long and any(term.degree == 1 for term in relation.terms)
    return relation.holds and (is_simple or not relation.doubtful)


def by_structure(relations: Sequence[Relation], names: Sequence[str]) -> dict[str, tuple[int, int]]:
    """A key that puts first the variables that a relation gives outright, then those in short sums."""

    def key(name: str) -> tuple[int, int]:
        holding = [relation for relation in relations if name in relation.variables]
        alone = [r for r in holding if [t for t in r.terms if name in t.variables] == [variable(name)]]
        explicit = any(relation.leading.degree > 1 for relation in alone)
        return not explicit, min(
            (len(r.variables) for r in alone if r.leading.degree == 1), default=len(names) + 1
        )

    return {name: key(name) for name in names}


def assign(
    relations: Sequence[Relation], invariants: Sequence[Relation], order: Sequence[str], smoothed: TimeSeries
) -> dict[Relation, Rule]:
    """Give each relation the first variable in `order` that it can be solved for throughout the data.

    A relation with no such variable, like the energy of an oscillator, is left out. An invariant is used
    when all its variables but one are already fixed, as a total enzyme that differs between runs is.
    """
    complete = smoothed.rows(is_complete(smoothed.values))
    points = complete.rows(slice(None, None, 1 + len(complete) // POINTS))
    solved: dict[Relation, str] = {}
    for relation in (*relations, *invariants):
        free = relation.variables - set(solved.values())
        if relation.values and len(free) != 1:
            continue
        reach = (
            free
            if relation.values
            else free.union(*(r.variables for r in solved if r.variables & relation.variables))
        )
        for name in (name for name in order if name in reach and name not in solved.values()):
            if len(solved) + 1 < len(order) and _is_solvable(solved | {relation: name}, points):
                solved[relation] = name
                break
    return {r: Rule(name, r.terms, r.coefficients, is_total=bool(r.values)) for r, name in solved.items()}


def _is_solvable(solved: dict[Relation, str], points: TimeSeries) -> bool:
    names = list(solved.values())
    spread = np.array([points[name].std() for name in names])
    jacobian = np.stack([relation.gradient(points.columns, names) * spread for relation in solved], axis=1)
    lengths = np.linalg.norm(jacobian, axis=2, keepdims=True)
    determinant = np.linalg.det(jacobian / np.where(lengths > 0, lengths, 1.0))
    return max(np.mean(determinant > REGULAR), np.mean(determinant < -REGULAR)) >= ONE_SIGN
