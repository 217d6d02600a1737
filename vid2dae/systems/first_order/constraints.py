"""From relations to a system's constraints: which variables they fix, and which weights are fitted."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from operator import mul
from typing import TypeAlias

import numpy as np

from vid2dae.engine.samples import Samples
from vid2dae.engine.system import Parameter, System
from vid2dae.errors import InputError
from vid2dae.expr.terms import ONE, Term, variable
from vid2dae.expr.tree import Name, Node, total
from vid2dae.series import Array
from vid2dae.sodas.dynamics import DynamicsFinder
from vid2dae.sodas.relation import Relation
from vid2dae.systems.first_order.priors import Priors
from vid2dae.systems.first_order.record import Record
from vid2dae.systems.options import Options

# A relation fixes a variable if the Jacobian's determinant keeps one sign at this share of the points.
# Noise flips it at some, where a spent substrate is added to a small Km.
_ONE_SIGN = 0.8
# The determinant must also be more than rounding error, relative to its rows' lengths.
_REGULAR = 1e-6
# Expanding a power of a sum is cheap up to here, and no library reaches it.
_HIGHEST_DEGREE = 8
# Fewer runs than this lie on a curve or a surface, where relations hold by accident.
ENOUGH_RUNS = 3

# The variable that each relation fixes.
Rules: TypeAlias = dict[Relation, str]


def as_weights(text: str, names: Sequence[str]) -> dict[Term, float]:
    """The weight of each monomial in a polynomial that equals zero. A ratio gives its numerator."""
    import sympy

    from vid2dae.model.expressions import parse

    expression = sympy.numer(sympy.together(parse(text)))
    symbols = sorted(expression.free_symbols, key=str)
    if not symbols or not expression.is_polynomial() or not {s.name for s in symbols} <= set(names):
        raise InputError(
            f"the known relation {text} = 0 must be a polynomial in the columns {', '.join(names)}"
        )
    if any(abs(power.exp) > _HIGHEST_DEGREE for power in expression.atoms(sympy.Pow)):
        raise InputError(f"the known relation {text} = 0 has a power above {_HIGHEST_DEGREE}")
    return {
        reduce(mul, (variable(s.name) ** n for s, n in zip(symbols, powers, strict=True)), ONE): float(weight)
        for powers, weight in sympy.Poly(expression, *symbols).terms()
    }


def is_asked(options: Options) -> bool:
    """Whether the user wants the relations to be used."""
    return bool(options.known or options.algebraic or options.constraints or options.method == "paper")


def is_copy(relation: Relation) -> bool:
    """Whether it surely makes one column a multiple of another."""
    return not relation.doubtful and [term.degree for term in relation.terms] == [1, 1]


def assign(record: Record, options: Options, priors: Priors) -> Rules:
    """Give each relation the most plainly algebraic variable that it can be solved for throughout the data.

    A relation with no such variable, like the energy of an oscillator, is left out. An invariant is used
    when all its variables but one are already fixed, as a total enzyme that differs between runs is.
    """
    fast = [*priors.substrates(record), *priors.passive(record)]
    relations = [
        r for r in record.relations if _is_usable(r, is_asked(options), fast, record.series.run_count)
    ]
    if not relations:
        return {}
    order = _preference(record, relations, [*options.algebraic, *fast])
    points = {name: x[:: 1 + len(x) // 500] for name, x in record.path.items()}
    solved: Rules = {}
    for relation in (*relations, *(r for r in record.invariants if not r.doubtful)):
        free = relation.variables - set(solved.values())
        if relation.values and len(free) != 1:
            continue
        linked = (r.variables for r in solved if r.variables & relation.variables and not relation.values)
        reach = free.union(*linked)
        for name in (name for name in order if name in reach and name not in solved.values()):
            if len(solved) + 1 < len(order) and _is_solvable(solved | {relation: name}, points):
                solved[relation] = name
                break
    return solved


def sources(rules: Rules) -> dict[str, str]:
    """The algebraic variables that a nonlinear relation ties to a single state, each with that state."""
    algebraic = set(rules.values())
    nonlinear = (r for r in rules if r.leading.degree > 1)
    ties = {
        name: r.variables - algebraic for r in nonlinear for name in algebraic if variable(name) in r.terms
    }
    return {name: min(states) for name, states in ties.items() if len(states) == 1}


def weight_name(name: str, term: Term) -> str:
    """The parameter that multiplies a term in the constraint on a variable."""
    return f"weight of {term} for {name}"


def constrained(record: Record, rules: Rules, priors: Priors) -> tuple[System, Samples]:
    """The record's system with no rates yet, and its samples with the inputs that the constraints need."""
    series, algebraic = record.series, set(rules.values())
    parameters, inputs = {}, record.inputs.columns
    constraints: dict[str, Node] = {}
    for relation, name in rules.items():
        is_count = priors.is_count(relation)
        # A simulation is less exact than an exact relation, so it does not refit one.
        is_held = relation.is_exact or (record.lag > 0 and relation.leading.degree == 1)
        for weight, term in relation.combination:
            if term == relation.leading or (is_count and term != ONE):
                parameters[weight_name(name, term)] = Parameter(1, 1, 1)
            elif is_held:
                rounded = float(f"{weight:.9g}")  # which clears the rounding error from 1 or 5.5
                parameters[weight_name(name, term)] = Parameter(rounded, rounded, rounded)
            else:
                parameters[weight_name(name, term)] = Parameter(weight)
        constraints[name] = total(Name(weight_name(name, term)) * term.tree() for term in relation.terms)
        if relation.values:
            weights = [parameters[weight_name(name, term)].value for term in relation.terms]
            sums = replace(relation, coefficients=np.array(weights)).evaluate(record.path)
            inputs[f"total for {name}"] = (np.bincount(series.run, sums) / np.bincount(series.run))[
                series.run
            ]
            constraints[name] -= Name(f"total for {name}")
    dynamics = {name: (1, total([])) for name in series.names if name not in algebraic}
    system = System(dynamics, {n: Name(n) for n in series.names}, parameters, constraints, tuple(inputs))
    powers = (sum(p for f, p in term.powers if f.variables & algebraic) for r in rules for term in r.terms)
    if max(powers, default=0) > 1:  # Newton's method needs somewhere to start
        inputs |= {name: record.path[name] for name in rules.values()}
    return system, replace(record.samples, inputs=inputs)


def _is_usable(relation: Relation, is_wanted: bool, fast: Sequence[str], runs: int) -> bool:
    """Whether to build a DAE on it. In doubt, only if it is short and gives some variable outright."""
    is_simple = not relation.is_long and any(term.degree == 1 for term in relation.terms)
    if is_wanted or relation.variables.intersection(fast) or (runs >= ENOUGH_RUNS and not fast):
        return relation.holds and (is_simple or not relation.doubtful)
    return relation.holds and not relation.doubtful and (runs > 1 or is_copy(relation))


def _preference(record: Record, relations: Sequence[Relation], first: Sequence[str]) -> list[str]:
    """The variables, the most plainly algebraic first.

    After those in `first`, the relations' structure decides. Where that ties, the variable whose own
    differential equation is harder to find is the algebraic one.
    """
    names = record.series.names
    chosen = [name for name in dict.fromkeys(first) if name in names]
    rest = [name for name in reversed(names) if name not in chosen]
    structure, ease = {name: _structure(name, relations) for name in rest}, dict.fromkeys(names, (0.0, 0.0))
    involved = [name for name in rest if any(name in relation.variables for relation in relations)]
    tied = [a for a in involved if any(structure[a] == structure[b] for b in involved if b != a)]
    if len(relations) > len(chosen) and tied:
        with suppress(InputError):
            for name, motion in (
                DynamicsFinder(variables=tied, noise=record.noise).fit(record.series).equations_.items()
            ):
                length = sum(3 + term.degree for term in motion.terms) or np.inf
                ease[name] = -round(motion.unexplained, 1), -length
    return chosen + sorted(rest, key=lambda name: (structure[name], ease[name]))


def _structure(name: str, relations: Sequence[Relation]) -> tuple[bool, float]:
    """A key that puts first the variables that a relation gives outright, then those in short sums."""
    alone = [r for r in relations if [t for t in r.terms if name in t.variables] == [variable(name)]]
    sums = (len(r.variables) for r in alone if r.leading.degree == 1)
    return not any(relation.leading.degree > 1 for relation in alone), min(sums, default=np.inf)


def _is_solvable(solved: Rules, points: Mapping[str, Array]) -> bool:
    names = list(solved.values())
    spread = np.array([points[name].std() for name in names])
    jacobian = np.stack([relation.gradient(points, names) * spread for relation in solved], axis=1)
    lengths = np.linalg.norm(jacobian, axis=2, keepdims=True)
    determinant = np.linalg.det(jacobian / np.where(lengths > 0, lengths, 1.0))
    return max(np.mean(determinant > _REGULAR), np.mean(determinant < -_REGULAR)) >= _ONE_SIGN
