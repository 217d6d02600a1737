"""The default searches: for the next relation, for invariants, and for one target's relation."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from vid2dae.expr.terms import ONE, Term, common_factor
from vid2dae.series import Array
from vid2dae.sodas.pool import BEAM, LACKING, SHORTLIST, WIDEST, Pool
from vid2dae.sodas.refinement import Complexity, Reduction, Surface, leaves_freedom
from vid2dae.sodas.relation import LOOSE, STRAINED, Relation, fit_relation
from vid2dae.sodas.stepwise import CLOSE, Cost, Support, stepwise
from vid2dae.sodas.windows import PROMISING, Moments, Windows


class Search:
    """Proposes relations from a pool that it keeps from one refinement of the library to the next."""

    def __init__(self, moments: Moments, complexity: Complexity) -> None:
        self.moments, self.complexity, self.pool = moments, complexity, Pool(moments)
        self._fitted: dict[Support, Relation] = {}

    def propose(self, reduction: Reduction, accepted: Sequence[Relation]) -> Relation | None:
        """The most certain relation that is independent of those `accepted`."""
        active = self.moments.positions(reduction.library)
        surface = Surface(self.moments.windows, accepted)
        found = self._best(active, surface, reduction)
        if found is None or found.doubtful or found.is_long:
            self.pool.deepen(active)
            found = self._best(active, surface, reduction)
        if found and any(relation.doubtful and relation.is_long for relation in accepted):
            # Whether it says anything new depends on a relation that may be an accident.
            return replace(found, doubtful=True)
        return found

    def _best(self, active: list[int], surface: Surface, reduction: Reduction) -> Relation | None:
        """The first certain relation in the pool, or else the most plausible doubtful one."""
        doubts: dict[Support, Relation] = {}
        budget = len(self._fitted) + BEAM
        while len(doubts) < SHORTLIST and len(self._fitted) < budget and (support := self.pool.first(doubts)):
            if not self._leaves_freedom(support, surface):
                self.pool.discard(support)
            elif self.pool.explore(support, active):
                continue
            elif not (relation := self._fit(support)) or not self._stands(relation, surface, reduction):
                self.pool.discard(support)
            elif any(
                d.p_value > STRAINED and not surface.after(d).is_cut_by(relation) for d in doubts.values()
            ):
                # A longer way to say what is already in doubt is no more certain.
                doubts[support] = replace(relation, doubtful=True)
            elif (relation := self._weigh(relation, support, active, surface, reduction)).doubtful:
                doubts[support] = relation
            else:
                return relation
        return min(
            doubts.values(),
            key=lambda r: (r.p_value < STRAINED, r.is_long and r.leading.degree),
            default=None,
        )

    def _leaves_freedom(self, support: Support, surface: Surface) -> bool:
        return leaves_freedom([r.variables for r in surface.accepted], self.pool.variables(support))

    def _fit(self, support: Support) -> Relation | None:
        """The relation on these terms, unless they have a common factor: the pool has it without."""
        if support not in self._fitted:
            terms = self.complexity.sort([self.moments.terms[j] for j in support])
            factor = common_factor(terms)
            if factor != ONE and all(term / factor in self.pool.index for term in terms):
                return None
            self._fitted[support] = fit_relation(self.moments.windows, terms, per_run=self.moments.per_run)
        return self._fitted[support]

    def _stands(self, relation: Relation, surface: Surface, reduction: Reduction) -> bool:
        """Whether it is new, and holds both as written and with the accepted relations substituted in."""
        if not relation.holds or not surface.is_cut_by(relation):
            return False
        forms, terms = [relation], self.complexity.sort(list(reduction.normal_form(relation)))
        if set(terms) != set(relation.terms):
            forms.append(fit_relation(self.moments.windows, terms, per_run=self.moments.per_run))
        return all(form.holds and not surface.is_near_a_crossing(form) for form in forms)

    def _weigh(
        self, relation: Relation, support: Support, active: list[int], surface: Surface, reduction: Reduction
    ) -> Relation:
        """Mark a relation doubtful if a term is barely needed, or other terms would do as well."""
        if relation.is_exact:
            return relation
        rivals = tuple(self._rivals(relation, support, active, surface, reduction))
        weak = not relation.needs_each_term or relation.p_value < STRAINED
        doubtful = weak or rivals or may_be_accident(self.moments, relation, reduction.library)
        return replace(relation, doubtful=bool(doubtful), rivals=rivals)

    def _rivals(
        self, relation: Relation, support: Support, active: list[int], surface: Surface, reduction: Reduction
    ) -> Iterator[tuple[Term, ...]]:
        """Relations about as likely as this one that would take its place, and are not its disguise."""
        form = reduction.normal_form(relation).keys()
        nearby = (
            other for other in self.pool.neighbours(support, active) if self._leaves_freedom(other, surface)
        )
        for rival in map(self._fit, islice(nearby, SHORTLIST)):
            if (
                rival is not None
                and rival.holds
                and reduction.normal_form(rival).keys() != form
                and not surface.after(relation).is_cut_by(rival)
                and self._stands(rival, surface, reduction)
            ):
                yield rival.terms


def may_be_accident(moments: Moments, relation: Relation, library: Sequence[Term]) -> bool:
    """Whether a long sum still comes within twice a promising residual with a term swapped."""
    if not relation.is_long or relation.is_exact:
        return False
    support = {moments.index[term] for term in relation.terms if term in moments.index}
    swaps = [
        (*(support - {i}), j)
        for j in moments.positions(library)
        for i in support
        if j not in support and 0 < moments.terms[j].degree <= moments.terms[i].degree
    ]
    return bool(swaps) and bool(moments.ratios(np.array(swaps)).min() < 4 * PROMISING)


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
    if len(terms) > WIDEST:  # accidents would outnumber any curved invariant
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


def explain(windows: Windows, target: Term, candidates: Sequence[Term]) -> Relation:
    """The best relation between `target` and some of the candidates, doubtful if it fails or has rivals."""
    moments = Moments(windows, list(dict.fromkeys([target, *candidates])))
    most = int(np.clip(moments.freedom // 2, 2, WIDEST))

    def cost(supports: Sequence[Support]) -> Array:
        rows = np.array(supports, np.intp)
        ratios = moments.ratios(rows)
        # Without the target the other terms must fit clearly worse, or they relate among themselves.
        needed = moments.ratios(rows[:, 1:]) > LACKING * ratios
        return np.where(needed, moments.weight * np.log(ratios) + moments.price[rows].sum(axis=1), np.inf)

    tried: dict[Support, float] = {}
    for start in _starts(moments, cost, most):
        tried |= stepwise(cost, len(moments.terms), start, keep=[0], most=most)
    best, *others = sorted(tried, key=tried.__getitem__)
    relation = fit_relation(windows, [moments.terms[j] for j in best])
    close = [s for s in others if tried[s] < tried[best] + CLOSE]
    rivals = tuple(tuple(moments.terms[j] for j in support) for support in close)
    return replace(relation, doubtful=bool(rivals) or not relation.holds or len(best) == 1, rivals=rivals)


def _starts(moments: Moments, cost: Cost, most: int) -> list[Support]:
    """The cheapest point on the path of forward least squares, which noise biases but cannot trap."""
    residual = moments.gram.copy()
    floor = 1e-12 * np.diag(moments.gram)
    path: list[Support] = [(0,)]
    while len(path[-1]) < min(most, len(residual)):
        lengths = np.diag(residual)
        gains = np.where(lengths > floor, residual[0] ** 2 / np.maximum(lengths, floor), 0.0)
        gains[list(path[-1])] = -1.0
        j = int(np.argmax(gains))
        if gains[j] <= 0:
            break
        residual = residual - np.outer(residual[j], residual[j]) / residual[j, j]
        path.append(tuple(sorted((*path[-1], j))))
    return [min(path, key=lambda support: cost([support])[0])]
