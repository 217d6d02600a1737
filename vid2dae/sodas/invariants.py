"""Sums that are conserved within each run and differ between runs, such as the total substrate."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vid2dae.expr.terms import ONE, Term
from vid2dae.sodas.fitting import fit_relation
from vid2dae.sodas.independence import Surface
from vid2dae.sodas.moments import Moments
from vid2dae.sodas.refinement import Complexity, Reduction
from vid2dae.sodas.relation import Relation
from vid2dae.sodas.search import Search
from vid2dae.sodas.windows import Windows

# An invariant is loosely fixed if one more term leaves a coefficient this uncertain.
LOOSE = 0.1
# Among more terms than this, accidents outnumber any curved invariant, so only linear ones are sought.
MOST_TERMS = 30


def find_invariants(
    windows: Windows, library: Sequence[Term], relations: Sequence[Relation], complexity: Complexity
) -> list[Relation]:
    """The search for relations again, once each run's own mean is taken out of every term.

    One run is only a curve, which many long sums follow by accident. So the search ends at the first
    doubtful one, and keeps it only if it is linear.
    """
    binding = [relation for relation in relations if not (relation.doubtful and relation.is_long)]
    terms = [term for term in Reduction(library, binding, complexity).library if term != ONE]
    alone = (fit_relation(windows, [term], per_run=True) for term in terms if term.degree == 1)
    found = [setting for setting in alone if setting.holds]
    terms = Reduction(terms, found, complexity).library
    if len(terms) > MOST_TERMS:
        terms = [term for term in terms if term.degree == 1]
    if len(terms) < 2:
        return found
    search = Search(Moments(windows, terms, per_run=True), complexity)
    while invariant := search.propose(Reduction(terms, found, complexity), [*binding, *found]):
        if _may_lack_a_term(windows, invariant, terms):
            invariant = replace(invariant, doubtful=True)
        if not invariant.doubtful or invariant.leading.degree == 1:
            found.append(invariant)
        if invariant.doubtful:
            break
    return [invariant for invariant in found if not fit_relation(windows, [*invariant.terms, ONE]).holds]


def without_level_sets(
    windows: Windows, library: Sequence[Term], relations: list[Relation], complexity: Complexity
) -> list[Relation]:
    """Leave out relations that only list an invariant's values, as (A + B - 1)(A + B - 2) does."""
    curved = [r for r in relations if r.is_long and r.leading.degree > 1 and r.stderr.any()]
    if not curved:
        return relations
    plain = [relation for relation in relations if relation not in curved]
    totals = find_invariants(windows, [term for term in library if term.degree <= 1], plain, complexity)
    surface = Surface(windows, [*plain, *(total for total in totals if not total.doubtful)])
    return [relation for relation in relations if relation in plain or surface.is_cut_by(relation)]


def _may_lack_a_term(windows: Windows, invariant: Relation, library: Sequence[Term]) -> bool:
    """Whether some other column moves so much like the invariant's own that it could share their weight."""
    others = (term for term in library if term.degree == 1 and term not in invariant.terms)
    longer = (fit_relation(windows, [*invariant.terms, term], per_run=True) for term in others)
    return any(np.any(fit.stderr[:-1] > LOOSE * np.abs(invariant.coefficients)) for fit in longer)
