"""Sets of terms that nearly sum to zero, gathered from a library and kept in order of simplicity."""

from __future__ import annotations

from collections.abc import Container, Iterable
from itertools import combinations
from math import comb

import numpy as np
from scipy.special import ndtri

from vid2dae.expr.terms import ONE
from vid2dae.series import Indices, Mask
from vid2dae.sodas.relation import FALSE_REJECTION
from vid2dae.sodas.stepwise import CLOSE, Support, stepwise
from vid2dae.sodas.windows import PROMISING, WINDOWS_PER_TERM, Moments

# No relation has more terms than a quadric in four variables, nor is picked from more than a cubic has.
LONGEST, WIDEST = 15, 35
# Each term is grown into a relation up to this many terms; longer ones are found from their variables.
MOST_GROWN = 4
# Only this many subsets of variables are tried at each count.
MOST_SUBSETS = 1500
# The most sets that are grown, explored or fitted at one step, and the most that are weighed closely.
BEAM, SHORTLIST = 100, 8
# A set's size counts each term as 1, each degree above the first and each variable as this.
DEGREE_SIZE, VARIABLE_SIZE = 1.5, 0.75
# A set lacks a term if adding it divides the squared residual by this. Mixing in some other true
# relation can gain less than that by luck.
LACKING = 1.6


class Pool:
    """Starts with every pair of terms and the linear relations; `deepen` adds longer sets."""

    def __init__(self, moments: Moments) -> None:
        self.moments, self.terms = moments, moments.terms
        self.index = moments.index
        self._constant = (self.index[ONE],) if ONE in self.index else ()
        self._most = int(np.clip(moments.freedom // WINDOWS_PER_TERM, 3, LONGEST))
        self._costs: dict[Support, float] = {}  # of every set ever offered
        self._ranks: dict[Support, tuple[float, float, Support]] = {}  # of those not yet discarded
        self._explored: set[Support] = set()
        self._grow(list(range(len(self.terms))), 2)
        self.deepen(moments.positions([term for term in self.terms if term.degree <= 1]))

    def variables(self, support: Iterable[int]) -> frozenset[str]:
        return frozenset().union(*(self.terms[j].variables for j in support))

    def first(self, but: Container[Support]) -> Support:
        """The simplest set that fits as well as chance allows, or () when there is none."""
        return min((rank for rank in self._ranks.values() if rank[2] not in but), default=(0, 0, ()))[2]

    def discard(self, support: Support) -> None:
        del self._ranks[support]

    def deepen(self, among: list[int]) -> None:
        self._grow(among, MOST_GROWN)
        self._by_variables(among)

    def explore(self, support: Support, among: list[int]) -> bool:
        """Look for a better set near this one, once. Returns whether it looked."""
        if support in self._explored or len(self._explored) >= BEAM:
            return False
        self._explored.add(support)
        self._descend(support, among)
        return True

    def neighbours(self, support: Support, among: list[int]) -> list[Support]:
        """Other sets with no more terms that are about as likely, the likeliest first."""
        rests = combinations(support, len(support) - 1)
        self._offer(np.array([(*rest, j) for rest in rests for j in among if j not in support]))
        available = {*among, *support}
        others = (
            s for s in self._costs if s != support and len(s) <= len(support) and available.issuperset(s)
        )
        handicaps = sorted((self._handicap(other, support), other) for other in others)
        return [other for handicap, other in handicaps if handicap < CLOSE]

    def _handicap(self, other: Support, support: Support) -> float:
        """How much less likely `other` is than `support`, as a cost."""
        return self._costs[other] - self._costs[support] + CLOSE * (self._size(other) - self._size(support))

    def _size(self, support: Support) -> float:
        """A repeated factor counts as a further term, since powers approximate any curve."""
        curved = sum(max(self.terms[j].degree - 1, 0) for j in support)
        repeats = sum(power - 1 for j in support for _, power in self.terms[j].powers)
        return len(support) + repeats + DEGREE_SIZE * curved + VARIABLE_SIZE * len(self.variables(support))

    def _offer(self, supports: Indices) -> None:
        """Pool those sets, all of one length, that are promising and need each of their terms."""
        if not len(supports) or not 1 < supports.shape[1] <= self._most:
            return
        supports = np.sort(supports[self.moments.ratios(supports) < PROMISING])
        if not len(supports):
            return
        costs = self.moments.cost(supports)
        shorter = (self.moments.cost(np.delete(supports, j, axis=1)) for j in range(supports.shape[1]))
        needs_all = costs < np.min(list(shorter), axis=0)
        supports, costs = supports[needs_all], costs[needs_all]
        misfits = costs - self.moments.price[supports].sum(axis=1)
        # The chance scatter of true relations' misfits must not decide their order.
        excesses = np.maximum(misfits + ndtri(FALSE_REJECTION) * np.sqrt(2 * self.moments.weight), 0.0)
        for support, cost, excess in zip(map(tuple, supports.tolist()), costs, excesses, strict=True):
            if support not in self._costs:
                self._costs[support] = cost
                self._ranks[support] = self._size(support) + excess / CLOSE, cost, support

    def _descend(self, start: Support, among: Iterable[int]) -> None:
        choices = np.array(sorted({*among, *start}))
        tried = stepwise(
            lambda supports: self.moments.cost(choices[np.array(supports, np.intp)]),
            len(choices),
            np.searchsorted(choices, start).tolist(),
            most=self._most,
        )
        best = min(tried, key=tried.__getitem__)
        found = choices[list(best)]
        self._offer(found[None, :])
        gain = (self._costs[start] - tried[best] - CLOSE) / self.moments.weight
        if set(start) < set(found.tolist()) and gain > np.log(LACKING):
            self.discard(start)

    def _grow(self, among: list[int], length: int) -> None:
        """Fit each term against the rest: with its best partner, then the best third, and so on."""
        others = np.array([j for j in among if j not in self._constant], np.intp)
        seeds = others[:, None]
        for _ in range(2, min(length, len(others), self._most - len(self._constant)) + 1):
            grown = np.column_stack([np.repeat(seeds, len(others), axis=0), np.tile(others, len(seeds))])
            parent = np.repeat(np.arange(len(seeds)), len(others))
            fresh = np.all(grown[:, :-1] != grown[:, -1:], axis=1) & ~self._holds_a_shorter(grown)
            grown, parent = np.sort(grown[fresh]), parent[fresh]
            ratios = self.moments.ratios(self._with_constant(grown))
            found = np.unique(grown[ratios < PROMISING], axis=0)
            self._offer(found)
            self._offer(self._with_constant(found))
            order = np.argsort(ratios, kind="stable")[np.count_nonzero(ratios < PROMISING) :]
            best = order[np.sort(np.unique(parent[order], return_index=True)[1])]
            seeds = np.unique(grown[best[:BEAM]], axis=0)

    def _holds_a_shorter(self, supports: Indices) -> Mask:
        """Which rows contain a set that is already pooled, and so fit only on its account."""
        count, length = supports.shape
        contains = np.zeros(count, bool)
        known = [[j for j in support if j not in self._constant] for support in self._costs]
        ordered = np.sort(supports)
        for size in range(2, length):
            digits = len(self.terms) ** np.arange(size)
            codes = np.array([s for s in known if len(s) == size], np.intp).reshape(-1, size) @ digits
            for part in combinations(range(length), size):
                contains |= np.isin(ordered[:, part] @ digits, codes)
        return contains

    def _by_variables(self, among: list[int]) -> None:
        """Prune all the terms in a few variables: this finds relations that no short sum approximates."""
        names = sorted(self.variables(among))
        holding: list[frozenset[str]] = []
        for count in (k for k in range(1, len(names) + 1) if comb(len(names), k) <= MOST_SUBSETS):
            if len(holding) == SHORTLIST:
                break
            groups: dict[int, dict[frozenset[str], Support]] = {}
            for chosen in map(frozenset, combinations(names, count)):
                if not any(smaller <= chosen for smaller in holding):
                    support = tuple(j for j in among if self.terms[j].variables <= chosen)
                    if 1 < len(support) <= min(self.moments.freedom - 2, WIDEST):
                        groups.setdefault(len(support), {})[chosen] = support
            for group in groups.values():
                ratios = self.moments.ratios(np.array(list(group.values())))
                for (chosen, support), ratio in zip(group.items(), ratios, strict=True):
                    if ratio < PROMISING and len(holding) < SHORTLIST:
                        holding.append(chosen)
                        self._prune(support)

    def _prune(self, support: Support) -> None:
        """Drop the least useful term for as long as that lowers the cost."""
        cost = self.moments.cost([support])[0]
        while len(support) > 2:
            shorter = list(combinations(support, len(support) - 1))
            costs = self.moments.cost(shorter)
            if costs.min() > cost:
                break
            support, cost = shorter[int(costs.argmin())], costs.min()
        self._offer(np.array([support]))

    def _with_constant(self, supports: Indices) -> Indices:
        return np.column_stack([supports, *(np.full(len(supports), j) for j in self._constant)])
