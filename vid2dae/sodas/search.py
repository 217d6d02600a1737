"""The default search for the next relation: the simplest that holds within the noise and is new."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations, islice

import numpy as np

from vid2dae.sodas.fitting import fit_relation
from vid2dae.sodas.independence import Surface, leaves_freedom
from vid2dae.sodas.moments import Moments
from vid2dae.sodas.pool import CLEAR_MARGIN, Pool
from vid2dae.sodas.refinement import Complexity, Reduction
from vid2dae.sodas.relation import Relation
from vid2dae.sodas.stepwise import Support
from vid2dae.sodas.terms import ONE, common_factor

# A relation whose misfit is less likely than this is doubtful.
STRAINED = 0.005
# Without any one of its terms, a certain relation's squared residual is at least this much larger.
CLEAR_NEED = 4.0
# ... and where it is this much larger, the data are too exact for an accident.
BEYOND_ACCIDENT = 1e7
# A long relation is one of a crowd of approximations if this many others, no longer, nearly hold too.
CROWD = 2
# Only this many of the nearest sets are fitted as possible rivals.
MOST_RIVALS = 15
# After this many doubtful candidates in one round, what is left in the pool is less certain still.
MOST_DOUBTS = 6


class Search:
    """Proposes relations from a pool that it keeps from one refinement of the library to the next."""

    def __init__(self, moments: Moments, complexity: Complexity) -> None:
        self.moments, self.complexity, self.pool = moments, complexity, Pool(moments)
        self._fitted: dict[Support, Relation | None] = {}

    def propose(self, reduction: Reduction, accepted: Sequence[Relation]) -> Relation | None:
        """The most certain relation that is independent of those `accepted`."""
        active = self.pool.positions(reduction.library)
        surface = Surface(self.moments.windows, accepted)
        found = self._best(active, surface, reduction)
        if found is None or found.doubtful or found.is_long:
            self.pool.deepen(active)
            found = self._best(active, surface, reduction)
        return found

    def _best(self, active: list[int], surface: Surface, reduction: Reduction) -> Relation | None:
        """The first certain relation in the pool, or else the first doubtful one."""
        doubts: dict[Support, Relation] = {}
        while len(doubts) < MOST_DOUBTS and (support := self.pool.first(but=doubts)):
            if not leaves_freedom([r.variables for r in surface.accepted], self.pool.variables(support)):
                self.pool.discard(support)
            elif self.pool.explore(support, active):
                continue
            elif not (relation := self._fit(support)) or not self._stands(relation, surface, reduction):
                self.pool.discard(support)
            elif any(not surface.after(doubt).is_cut_by(relation) for doubt in doubts.values()):
                doubts[support] = replace(relation, doubtful=True)
            elif (relation := self._weigh(relation, support, active, surface, reduction)).doubtful:
                doubts[support] = relation
            else:
                return relation
        return next(iter(doubts.values()), None)

    def _stands(self, relation: Relation, surface: Surface, reduction: Reduction) -> bool:
        """Whether it is new, and holds both as written and with the accepted relations substituted in."""
        if not relation.holds or not surface.is_cut_by(relation):
            return False
        forms, terms = [relation], self.complexity.sort(list(reduction.normal_form(relation)))
        if set(terms) != set(relation.terms):
            forms.append(fit_relation(self.moments.windows, terms, per_run=self.moments.per_run))
        return all(form.holds and not surface.is_near_a_crossing(form) for form in forms)

    def _fit(self, support: Support) -> Relation | None:
        """The relation on these terms, unless one of them is needless or they have a common factor."""
        if support not in self._fitted:
            self._fitted[support] = None
            terms = self.complexity.sort([self.moments.terms[j] for j in support])
            factor = common_factor(terms)
            divisible = factor != ONE and all(term / factor in self.pool.index for term in terms)
            shorter = self.moments.cost(list(combinations(support, len(support) - 1)))
            if not divisible and shorter.min() > self.moments.cost([support])[0]:
                self._fitted[support] = fit_relation(
                    self.moments.windows, terms, per_run=self.moments.per_run
                )
        return self._fitted[support]

    def _weigh(
        self, relation: Relation, support: Support, active: list[int], surface: Surface, reduction: Reduction
    ) -> Relation:
        """Mark a relation doubtful if a term is barely needed, or other terms would say the same."""
        shorter = np.array(list(combinations(support, len(support) - 1)))
        need = self.moments.ratios(shorter).min() / self.moments.ratios(np.array([support]))[0]
        if need > BEYOND_ACCIDENT:
            return relation
        rivals, crowd = [], 0
        for other, rival in self._alternatives(relation, support, active, surface, reduction):
            crowd += rival.leading.degree <= relation.leading.degree
            if rival.holds and self.pool.handicap(other, support) < CLEAR_MARGIN:
                rivals.append(rival.terms)
        weak = need < CLEAR_NEED or relation.p_value < STRAINED
        doubtful = bool(rivals) or weak or (relation.is_long and crowd >= CROWD)
        return replace(relation, doubtful=bool(doubtful), rivals=tuple(rivals))

    def _alternatives(
        self, relation: Relation, support: Support, active: list[int], surface: Surface, reduction: Reduction
    ) -> Iterator[tuple[Support, Relation]]:
        """Promising relations, no longer than this one, that would take its place and are not its disguise."""
        after, form = surface.after(relation), reduction.normal_form(relation).keys()
        groups = [r.variables for r in surface.accepted]
        nearby = (
            s for s in self.pool.neighbours(support, active) if leaves_freedom(groups, self.pool.variables(s))
        )
        for other in islice(nearby, MOST_RIVALS):
            rival = self._fit(other)
            if (
                rival is not None
                and not after.is_cut_by(rival)
                and surface.is_cut_by(rival)
                and reduction.normal_form(rival).keys() != form
            ):
                yield other, rival
