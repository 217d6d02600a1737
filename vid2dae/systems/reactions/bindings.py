"""Reading enzymes, substrates and complexes off the relations, whatever the columns are called."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vid2dae.expr.terms import ONE, Term, variable
from vid2dae.sodas.relation import Relation
from vid2dae.systems.first_order.priors import Findings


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
    laws = (r for r in relations if r.leading.degree == 1 and r.holds and not r.doubtful)
    found = (r.variables for r in laws if all(weight > 0 for weight, term in r.combination if term != ONE))
    return sorted((group for group in found if len(group) > 1), key=len)


def is_binding(relation: Relation) -> bool:
    shape = [term.degree for term in relation.terms], len(relation.variables)
    return shape == ([2, 1], 3) and relation.coefficients[1] < 0 and relation.holds


def bindings(findings: Findings) -> list[Binding]:
    """Of the two that bind, the enzyme shares the smaller conservation law with the complex.

    Where no law tells, it is the one that falls as the complex rises.
    """
    groups, series = pools([*findings.relations, *findings.invariants]), findings.series
    found = []
    for relation in filter(is_binding, findings.relations):
        (bound,) = relation.terms[1].variables

        def likeness(name: str, bound: str = bound) -> tuple[float, float]:
            shared = min((len(group) for group in groups if {name, bound} <= group), default=np.inf)
            x, y = (series[column] - np.nanmean(series[column]) for column in (name, bound))
            return shared, float(np.nanmean(x * y) / np.nanstd(x))

        enzyme, substrate = sorted(sorted(relation.leading.variables), key=likeness)
        found.append(Binding(substrate, enzyme, bound))
    return found
