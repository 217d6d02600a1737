"""The default search for the next relation: the simplest that holds within the noise and is new."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import combinations
from math import comb

import numpy as np

from vid2dae.series import Indices
from vid2dae.sodas.fitting import fit_relation
from vid2dae.sodas.independence import Surface, leaves_freedom
from vid2dae.sodas.moments import Moments
from vid2dae.sodas.refinement import Complexity
from vid2dae.sodas.relation import Relation
from vid2dae.sodas.stepwise import Support, stepwise
from vid2dae.sodas.terms import ONE, Term, common_factor

# A set of terms is worth a closer look if its squared residual is within this factor of the noise.
PROMISING = 3.0
# A relation needs this many windows for each term; with fewer, something always fits.
WINDOWS_PER_TERM = 4
# No relation has more terms than a general quadric in four variables.
MOST_TERMS = 15
# Each term is grown into a relation up to this many terms; longer ones are found from their variables.
MOST_GROWN = 4
# Only this many sets are grown at each size, and this many subsets of variables tried at each count.
BEAM, MOST_SUBSETS = 150, 1500
# A rival within this cost is at least a twentieth as likely.
RIVAL_MARGIN = 6.0
# Without any one of its terms, a certain relation's squared residual is at least this much larger.
CLEAR_NEED = 4.0
# After this many doubtful candidates in one round, the library holds only accidents.
MOST_DOUBTS = 8


class Search:
    """Keeps a pool of promising sets of terms from one refinement of the library to the next."""

    def __init__(self, moments: Moments, complexity: Complexity) -> None:
        self.moments, self.complexity, self.terms = moments, complexity, moments.terms
        self.index = {term: j for j, term in enumerate(self.terms)}
        self.constant = (self.index[ONE],) if ONE in self.index else ()
        self.most = int(np.clip(moments.freedom // WINDOWS_PER_TERM, 3, MOST_TERMS))
        self.variable_price = np.log(len(self._variables(range(len(self.terms)))))
        self.pool: dict[Support, float] = {}
        self.seen: set[Support] = set()
        self.explored: set[Support] = set()
        self.fitted: dict[Support, Relation | None] = {}
        # A term that is zero within the noise would complete any set into a relation.
        alone = moments.ratios(np.arange(len(self.terms))[:, None])
        self.usable = [j for j, term in enumerate(self.terms) if alone[j] > PROMISING or term == ONE]
        self._grow(self.usable, 2)
        linear = [j for j in self.usable if self.terms[j].degree <= 1]
        self._grow(linear, MOST_GROWN)
        self._by_variables(linear)

    def next(self, library: Sequence[Term], accepted: Sequence[Relation]) -> Relation | None:
        """The most certain relation that is independent of `accepted`, which left this `library`."""
        remaining = {self.index[term] for term in library if term in self.index}
        active = [j for j in self.usable if j in remaining]
        surface = Surface(self.moments.windows, accepted)
        found = self._best(active, surface)
        if found is None or found.doubtful or len(found.terms) > 3:
            self._grow(active, MOST_GROWN)
            self._by_variables(active)
            found = self._best(active, surface)
        return found

    def _best(self, active: list[int], surface: Surface) -> Relation | None:
        """The cheapest certain relation in the pool, or else the cheapest doubtful one."""
        doubts: dict[Support, Relation] = {}
        while len(doubts) < MOST_DOUBTS and (waiting := self.pool.keys() - doubts.keys()):
            support = min(waiting, key=lambda s: (self.pool[s], s))
            if not leaves_freedom([r.variables for r in surface.accepted], self._variables(support)):
                del self.pool[support]
            elif support not in self.explored:
                self._descend(support, active)
            elif (relation := self._fit(support)) is None or not surface.is_cut_by(relation):
                del self.pool[support]
            elif (relation := self._weigh(relation, support, active, surface, doubts)).doubtful:
                doubts[support] = relation
            else:
                return relation
        return next(iter(doubts.values()), None)

    def _descend(self, start: Support, among: Iterable[int]) -> None:
        """Add to the pool the best set that stepwise search reaches from `start`."""
        choices = np.array(sorted({*among, *start}))
        tried = stepwise(
            lambda supports: self.moments.cost(choices[np.array(supports, np.intp)]),
            len(choices),
            np.searchsorted(choices, start).tolist(),
            most=self.most,
        )
        best = choices[list(min(tried, key=tried.__getitem__))]
        self.explored.add(start)
        self._offer(best[None, :])

    def _fit(self, support: Support) -> Relation | None:
        """The relation on these terms, if it holds, needs each of them and has no common factor."""
        if support not in self.fitted:
            self.fitted[support] = None
            terms = self.complexity.sort([self.terms[j] for j in support])
            shorter = self.moments.cost(list(combinations(support, len(support) - 1)))
            factor = common_factor(terms)
            divisible = factor != ONE and all(term / factor in self.index for term in terms)
            if not divisible and shorter.min() > self.moments.cost([support])[0]:
                relation = fit_relation(self.moments.windows, terms, per_run=self.moments.per_run)
                self.fitted[support] = relation if relation.holds else None
        return self.fitted[support]

    def _weigh(
        self,
        relation: Relation,
        support: Support,
        active: list[int],
        surface: Surface,
        earlier: Iterable[Support],
    ) -> Relation:
        """Mark a relation doubtful if a term is barely needed, or other terms would say the same."""
        shorter = np.array(list(combinations(support, len(support) - 1)))
        needed = self.moments.ratios(shorter).min() > CLEAR_NEED * self.moments.ratios(np.array([support]))[0]
        if swaps := [(*rest, j) for rest in shorter.tolist() for j in active if j not in support]:
            self._offer(np.array(swaps))
        after = Surface(self.moments.windows, [*surface.accepted, relation])
        rivals = []
        for other in sorted(self.pool, key=lambda s: (self.pool[s], s)):
            if self.pool[other] > self.pool[support] + RIVAL_MARGIN:
                break
            # Sets with terms that have left the library may be this relation in another form.
            if other == support or not (other in earlier or set(other) - set(support) <= set(active)):
                continue
            rival = self._fit(other)
            if rival is not None and surface.is_cut_by(rival) and not after.is_cut_by(rival):
                rivals.append(rival.terms)
        return replace(relation, doubtful=bool(rivals) or not needed, rivals=tuple(rivals))

    def _grow(self, among: list[int], size: int) -> None:
        """Fit each term against the rest: with its best partner, then the best third, and so on."""
        others = np.array([j for j in among if j not in self.constant], np.intp)
        seeds = others[:, None]
        for count in range(2, min(size, len(others), self.most - len(self.constant)) + 1):
            grown = np.column_stack([np.repeat(seeds, len(others), axis=0), np.tile(others, len(seeds))])
            parent = np.repeat(np.arange(len(seeds)), len(others))
            fresh = np.all(grown[:, :-1] != grown[:, -1:], axis=1)
            for known in (s for s in self.seen if len(set(s) - set(self.constant)) < count):
                varying = [j for j in known if j not in self.constant]
                fresh &= np.isin(grown, varying).sum(axis=1) < len(varying)
            grown, parent = grown[fresh], parent[fresh]
            unique, position = np.unique(np.sort(grown), axis=0, return_inverse=True)
            ratios = self.moments.ratios(self._with_constant(unique))
            self._offer(self._with_constant(unique[ratios < PROMISING]))
            if self.constant:
                self._offer(unique[ratios < PROMISING])
            score = np.where(ratios < PROMISING, np.inf, ratios)[position.ravel()]
            order = np.argsort(score, kind="stable")
            best = order[np.sort(np.unique(parent[order], return_index=True)[1])]
            seeds = np.unique(np.sort(grown[best[np.isfinite(score[best])][:BEAM]]), axis=0)

    def _by_variables(self, among: list[int]) -> None:
        """Prune all the terms in a few variables: this finds relations that no short sum approximates."""
        names = sorted(self._variables(among))
        holding: list[frozenset[str]] = []
        for count in (k for k in range(1, len(names) + 1) if comb(len(names), k) <= MOST_SUBSETS):
            groups: dict[int, dict[frozenset[str], Support]] = {}
            for chosen in map(frozenset, combinations(names, count)):
                if not any(smaller <= chosen for smaller in holding):
                    support = tuple(j for j in among if self.terms[j].variables <= chosen)
                    groups.setdefault(len(support), {})[chosen] = support
            for size, group in groups.items():
                if 1 < size <= min(self.moments.freedom - 2, 3 * MOST_TERMS):
                    ratios = self.moments.ratios(np.array(list(group.values())))
                    for (chosen, support), ratio in zip(group.items(), ratios, strict=True):
                        if ratio < PROMISING and len(holding) < BEAM:
                            holding.append(chosen)
                            if support not in self.explored:
                                self._descend(support, support)
                                self.explored -= self.pool.keys() & {support}

    def _offer(self, supports: Indices) -> None:
        """Pool the promising ones among sets of one size."""
        if not len(supports) or not 1 < supports.shape[1] <= self.most:
            return
        supports = np.sort(supports[self.moments.ratios(supports) < PROMISING])
        if len(supports):
            for support, cost in zip(map(tuple, supports.tolist()), self.moments.cost(supports), strict=True):
                if support not in self.seen:
                    self.seen.add(support)
                    self.pool[support] = cost + self.variable_price * len(self._variables(support))

    def _with_constant(self, supports: Indices) -> Indices:
        return np.column_stack([supports, *(np.full(len(supports), j) for j in self.constant)])

    def _variables(self, support: Iterable[int]) -> frozenset[str]:
        return frozenset().union(*(self.terms[j].variables for j in support))
