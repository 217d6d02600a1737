"""Reading enzymes, substrates and complexes off the relations, whatever the columns are called."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from vid2dae.expr.terms import ONE, Term, variable
from vid2dae.series import TimeSeries
from vid2dae.sodas.algebraic import AlgebraicFinder
from vid2dae.sodas.relation import Relation

# Weights this close to one count each species once, which an accident would hardly do.
UNIT = 0.05


@dataclass(frozen=True)
class Binding:
    """substrate × enzyme = Km × complex."""

    substrate: str
    enzyme: str
    complex: str

    @property
    def terms(self) -> tuple[Term, Term]:
        return variable(self.substrate) * variable(self.enzyme), variable(self.complex)


def pools(relations: Sequence[Relation]) -> list[frozenset[str]]:
    """The species of each conservation law (a sum with positive weights), the smallest first."""
    found = (r.variables for r in relations if r.is_sum and r.holds and not r.doubtful)
    return sorted((group for group in found if len(group) > 1), key=len)


def is_binding(relation: Relation) -> bool:
    shape = [term.degree for term in relation.terms], len(relation.variables)
    return shape == ([2, 1], 3) and relation.coefficients[1] < 0 and relation.holds


def bindings(
    relations: Sequence[Relation], invariants: Sequence[Relation], series: TimeSeries
) -> list[Binding]:
    """Of the two that bind, the enzyme shares the smaller conservation law with the complex.

    Where no law tells, it is the one that falls as the complex rises.
    """
    groups = pools([*relations, *invariants])
    found = []
    for relation in filter(is_binding, relations):
        (bound,) = relation.terms[1].variables

        def likeness(name: str, bound: str = bound) -> tuple[float, float]:
            shared = min((len(group) for group in groups if {name, bound} <= group), default=np.inf)
            x, y = (series[column] - np.nanmean(series[column]) for column in (name, bound))
            return shared, float(np.nanmean(x * y) / np.nanstd(x))

        enzyme, substrate = sorted(sorted(relation.leading.variables), key=likeness)
        found.append(Binding(substrate, enzyme, bound))
    return found


def restate(finder: AlgebraicFinder) -> tuple[list[Relation], list[Relation]]:
    """A fitted finder's relations and invariants, as a chemist would believe and write them."""
    relations, invariants = (
        [
            replace(r, doubtful=False) if r.doubtful and _is_plain_sum(r) and not _is_contested(r) else r
            for r in found
        ]
        for found in (finder.relations_, finder.invariants_)
    )
    invariants = [_as_sum(invariant, relations) for invariant in invariants]
    # An enzyme's species are fixed by the substrates, so within one run they follow many a weighted sum.
    pooled = frozenset().union(*pools(relations))
    invariants = [
        replace(r, doubtful=True) if r.variables & pooled and not (r.is_exact or _is_plain_sum(r)) else r
        for r in invariants
    ]
    groups = pools([*relations, *invariants])
    relations = [_as_binding(relation, groups, relations, finder) for relation in relations]
    if any(_binds_in_a_pool(relation, groups) for relation in relations):
        relations = [r if _is_plausible(r, groups) else replace(r, doubtful=True) for r in relations]
    return relations, invariants


def _is_plain_sum(relation: Relation) -> bool:
    is_plain = all(abs(weight - 1) < UNIT for weight, term in relation.combination if term != ONE)
    return relation.leading.degree == 1 and relation.holds and is_plain


def _is_contested(law: Relation) -> bool:
    """Whether a rival is a sum of species as well."""
    return any(max(term.degree for term in terms) == 1 for terms in law.rivals)


def _binds_in_a_pool(relation: Relation, groups: Sequence[frozenset[str]]) -> bool:
    """Whether it is a binding whose complex is conserved together with one of the two that form it."""
    return is_binding(relation) and any(
        relation.terms[1].variables <= group and relation.leading.variables & group for group in groups
    )


def _is_plausible(relation: Relation, groups: Sequence[frozenset[str]]) -> bool:
    """Whether it is exact, an enzyme's binding, a conservation law, or a proportion not across pools.

    Anything else is what similar values of Km, or runs that all start alike, give by accident.
    """
    if relation.is_exact or _binds_in_a_pool(relation, groups) or _is_plain_sum(relation):
        return True
    is_proportion = [term.degree for term in relation.terms] == [1, 1]
    is_apart = all(relation.variables <= group or not relation.variables & group for group in groups)
    return is_apart and (relation.is_sum or is_proportion)


def _as_sum(invariant: Relation, relations: list[Relation]) -> Relation:
    """A total with each subtracted free enzyme replaced by its complexes, if that makes it a plain sum."""
    weights = {term: weight for weight, term in invariant.combination}
    for law in (r for r in relations if _is_plain_sum(r)):
        if any(weights.get(term, 0.0) < 0 for term in law.terms):
            weights |= {term: weights.get(term, 0.0) + 1 for term in law.terms if term != ONE}
    terms = tuple(term for term, weight in weights.items() if abs(weight) > UNIT)
    if invariant.leading.degree > 1 or any(abs(weights[term] - 1) > UNIT for term in terms):
        return invariant
    return replace(
        invariant, terms=terms, coefficients=np.ones(len(terms)), covariance=np.zeros((len(terms),) * 2)
    )


def _as_binding(
    relation: Relation, groups: list[frozenset[str]], found: list[Relation], finder: AlgebraicFinder
) -> Relation:
    """The two-term form of a binding relation in which a conservation law has been substituted."""
    products = [term for term in relation.terms if term.degree == 2]
    if len(products) != 1 or len(relation.terms) == 2 or not relation.stderr.any():
        return relation
    forms = [
        finder.refit([variable(substrate) * variable(enzyme), variable(bound)])
        for group in groups
        if len(outside := relation.variables - group) == 1
        for substrate in outside.difference(*groups)
        for enzyme, bound in permutations(sorted(group), 2)
    ]
    taken = {other.terms for other in found}
    holding = [form for form in forms if form.holds and form.terms not in taken]
    return min(holding, key=lambda form: form.misfit, default=relation)
