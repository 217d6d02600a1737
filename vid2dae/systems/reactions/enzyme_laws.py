"""Finding each enzyme's laws as a set: one conservation law, and a binding for each complex in it.

In noise, a single short relation is easily an accident: two complexes of one substrate rise and fall nearly
in proportion. A whole set is not, as it must also add up with weights of exactly one.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, compress

import numpy as np

from vid2dae.expr.terms import ONE, Combination, Factor, Term, Values, variable
from vid2dae.series import Array
from vid2dae.sodas.algebraic import AlgebraicFinder
from vid2dae.sodas.relation import STRAINED, Relation, fit_relation
from vid2dae.sodas.windows import PROMISING, Moments
from vid2dae.systems.reactions.bindings import Binding, is_binding

# An enzyme is looked for with up to this many complexes. A longer law is left to the general search.
MOST_COMPLEXES = 4


class EnzymeFinder(AlgebraicFinder):
    """The algebraic finder, which first accepts whole enzymes and then searches the other species."""

    def _expected(self, moments: Moments) -> tuple[list[Relation], frozenset[str]]:
        enzymes = list(_shared_out(_candidates(moments))) if self.method == "auto" else []
        laws = [law for enzyme in enzymes for law in enzyme if not law.values]
        explained = frozenset().union(*(total.variables for total, *_ in enzymes if not total.doubtful))
        return sorted(laws, key=lambda r: (r.doubtful, r.leading.degree, r.relative_error)), explained


@dataclass(frozen=True, eq=False)
class _Enzyme:
    """A conservation law, and for each complex in it the bindings that hold, the closest first."""

    name: str
    total: Relation
    ways: list[list[Relation]]

    @property
    def species(self) -> frozenset[str]:
        return self.total.variables

    @property
    def misfit(self) -> float:
        return float(np.mean([self.total.misfit, *(fits[0].misfit for fits in self.ways)]))

    def extends(self, other: _Enzyme) -> bool:
        """Whether it only adds clearly bound complexes, too scarce for the other's sum to lack them."""
        added = (fits[0] for fits in self.ways if not fits[0].terms[1].variables <= other.species)
        return (
            self.name == other.name and self.species > other.species and all(f.needs_each_term for f in added)
        )

    def without(self, substrates: frozenset[str]) -> _Enzyme | None:
        """The same with none of these as a substrate, unless a complex then lacks one."""
        barred = substrates - {self.name}
        ways = [[fit for fit in fits if not fit.leading.variables & barred] for fits in self.ways]
        return replace(self, ways=ways) if all(ways) else None


def _shared_out(candidates: list[_Enzyme]) -> Iterator[list[Relation]]:
    """The laws of enzymes that have no species in common, each with its conservation law first.

    A set is doubtful if its species could be shared out otherwise, and a binding if another would do.
    """
    chosen: list[_Enzyme] = []
    for enzyme in sorted(candidates, key=lambda enzyme: (len(enzyme.ways), enzyme.misfit)):
        met = [other for other in chosen if other.species & enzyme.species]
        if not met or (len(met) == 1 and enzyme.extends(met[0])):
            chosen = [*(other for other in chosen if other not in met), enzyme]
    pooled = frozenset().union(*(enzyme.species for enzyme in chosen))
    possible = {enzyme: kept for enzyme in candidates if (kept := enzyme.without(pooled))}
    # A sum that holds all of a chosen law, or only a part of one, says nothing else.
    others = [
        e
        for e in possible.values()
        if not any(c.species <= e.species or e.species < c.species for c in chosen)
    ]
    for enzyme in filter(None, map(possible.get, chosen)):
        total = _weighed(enzyme.total, [e.total for e in others if e.species & enzyme.species])
        turned = [
            e.ways[0][0] for e in possible.values() if e.species == enzyme.species and e.name != enzyme.name
        ]
        fits = (_weighed(best, [*rest, *turned]) for best, *rest in enzyme.ways)
        yield [total, *(replace(fit, doubtful=True) if total.rivals else fit for fit in fits)]


def _weighed(relation: Relation, others: Sequence[Relation]) -> Relation:
    rivals = tuple(other.terms for other in others if other.p_value > STRAINED)
    return replace(relation, doubtful=bool(rivals) or relation.p_value < STRAINED, rivals=rivals)


def _candidates(moments: Moments) -> list[_Enzyme]:
    """Each species, with each group of those that it seems to bind into and whose plain sum is conserved."""
    names = [name for name in moments.windows.values if variable(name) in moments.index]
    ways: dict[str, dict[str, list[Relation]]] = {name: {} for name in names}
    for fit in _bindings(moments, names):
        for name in fit.leading.variables:
            ways[name].setdefault(str(fit.terms[1]), []).append(fit)
    enzymes = (
        _Enzyme(name, total, [complexes[bound] for bound in group]).without(total.variables)
        for name, complexes in ways.items()
        for count in range(1, MOST_COMPLEXES + 1)
        for group in combinations(list(complexes)[: 2 * MOST_COMPLEXES], count)
        if (total := _conserved(moments, sorted([name, *group], key=names.index, reverse=True)))
    )
    return list(filter(None, enzymes))


def _bindings(moments: Moments, names: Sequence[str]) -> list[Relation]:
    """Every product of two species that is in proportion to a third, the closest first."""
    shapes = (Binding(a, b, c).terms for a, b in combinations(names, 2) for c in names if c not in (a, b))
    listed = [terms for terms in shapes if terms[0] in moments.index]
    if not listed:
        return []
    near = moments.ratios(np.array([[moments.index[term] for term in terms] for terms in listed])) < PROMISING
    fits = (fit_relation(moments.windows, terms) for terms in compress(listed, near))
    # A Km within two standard errors of zero is no sign of binding.
    return sorted((f for f in fits if is_binding(f) and 2 * f.relative_error < 1), key=lambda f: f.misfit)


def _conserved(moments: Moments, names: Sequence[str]) -> Relation | None:
    """The law that these species add up to one total, or else to one in each run, if the data allow it."""
    terms, total, count = [variable(name) for name in names], Term.of(_Sum(tuple(names))), len(names)
    each_run = fit_relation(moments.windows, [total], per_run=True)
    if not each_run.holds:
        return None
    fit = fit_relation(moments.windows, [total, ONE])
    if not fit.holds:
        return replace(
            each_run, terms=tuple(terms), coefficients=np.ones(count), covariance=np.zeros((count, count))
        )
    spread = [*[0] * count, 1]
    return replace(
        fit,
        terms=(*terms, ONE),
        coefficients=fit.coefficients[spread],
        covariance=fit.covariance[np.ix_(spread, spread)],
    )


@dataclass(frozen=True)
class _Sum(Factor):
    names: tuple[str, ...]

    @property
    def variables(self) -> frozenset[str]:
        return frozenset(self.names)

    def evaluate(self, values: Values) -> Array:
        return np.sum([values[name] for name in self.names], axis=0)

    def derivative(self, name: str) -> Combination:
        return [(1.0, ONE)] if name in self.names else []

    def __str__(self) -> str:
        return f"({' + '.join(self.names)})"
