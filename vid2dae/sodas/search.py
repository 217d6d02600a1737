"""The default search for the next relation: the simplest that holds within the noise and is new."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

from vid2dae.expr.terms import ONE, Term, common_factor
from vid2dae.sodas.fitting import fit_relation
from vid2dae.sodas.independence import Surface, leaves_freedom
from vid2dae.sodas.moments import Moments
from vid2dae.sodas.pool import Pool
from vid2dae.sodas.refinement import Complexity, Reduction
from vid2dae.sodas.relation import BEYOND_ACCIDENT, Relation
from vid2dae.sodas.stepwise import Support

# A relation is doubtful if its misfit is less likely than this, or a coefficient's relative error larger.
STRAINED, BARELY_NEEDED = 0.005, 0.15
# Only this many of the nearest sets are fitted as possible rivals.
MOST_RIVALS = 8
# After this many doubtful candidates or fits in one round, what is left in the pool is less certain still.
MOST_DOUBTS, MOST_FITS = 5, 60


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
        budget = len(self._fitted) + MOST_FITS
        while (
            len(doubts) < MOST_DOUBTS and len(self._fitted) < budget and (support := self.pool.first(doubts))
        ):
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
        error = relation.relative_error
        if error < BEYOND_ACCIDENT:
            return relation
        rivals = tuple(self._rivals(relation, support, active, surface, reduction))
        weak = error > BARELY_NEEDED or relation.p_value < STRAINED
        doubtful = weak or rivals or self.moments.may_be_accident(relation, reduction.library)
        return replace(relation, doubtful=bool(doubtful), rivals=rivals)

    def _rivals(
        self, relation: Relation, support: Support, active: list[int], surface: Surface, reduction: Reduction
    ) -> Iterator[tuple[Term, ...]]:
        """Relations about as likely as this one that would take its place, and are not its disguise."""
        form = reduction.normal_form(relation).keys()
        nearby = (
            other for other in self.pool.neighbours(support, active) if self._leaves_freedom(other, surface)
        )
        for rival in map(self._fit, islice(nearby, MOST_RIVALS)):
            if (
                rival is not None
                and rival.holds
                and reduction.normal_form(rival).keys() != form
                and not surface.after(relation).is_cut_by(rival)
                and self._stands(rival, surface, reduction)
            ):
                yield rival.terms
