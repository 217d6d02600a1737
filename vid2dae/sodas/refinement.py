"""Shrinking the library by each found relation, and the spectrum that shows the effect."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vid2dae.series import Array
from vid2dae.sodas.relation import Relation
from vid2dae.sodas.terms import Term, Values

# After substituting one noisy relation in another, a term below this share of the largest has cancelled.
CANCELLED = 0.05


@dataclass(frozen=True)
class Spectrum:
    """The library after `removed` and its multiples were dropped (None: at the start).

    `singular_values` are those of its columns scaled to unit length. `nullity` counts the directions in
    which it does not rise above the noise.
    """

    removed: Term | None
    singular_values: tuple[float, ...]
    nullity: int

    @property
    def condition(self) -> float:
        values = self.singular_values or (1.0,)
        return values[0] / max(values[-1], values[0] * float(np.finfo(float).eps))


class Complexity:
    """Orders terms by degree, then by which variable should leave the library first."""

    def __init__(self, first_to_go: Sequence[str]) -> None:
        self.first_to_go = tuple(first_to_go)

    def __call__(self, term: Term) -> tuple[int, tuple[int, ...], str]:
        powers = (
            sum(p for factor, p in term.powers if name in factor.variables) for name in self.first_to_go
        )
        return term.degree, tuple(powers), str(term)

    def sort(self, terms: Sequence[Term]) -> list[Term]:
        """The most complex first."""
        return sorted(terms, key=self, reverse=True)


def refine(
    library: Sequence[Term], relations: Sequence[Relation], complexity: Complexity
) -> list[tuple[Term, list[Term]]]:
    """For each relation, lowest degree first: the term that it removes and the library that remains.

    A relation may hold terms that are already gone. They are substituted before its own is picked.
    """
    rules: dict[Term, dict[Term, float]] = {}
    steps, remaining = [], list(library)
    for relation in sorted(relations, key=lambda r: max(term.degree for term in r.terms)):
        weights = dict(zip(relation.terms, relation.coefficients.tolist(), strict=True))
        reduced = _substitute(weights, rules, complexity)
        removed = max(reduced, key=complexity)
        rules.setdefault(removed, {t: -w / reduced[removed] for t, w in reduced.items() if t != removed})
        remaining = [term for term in remaining if not removed.divides(term)]
        steps.append((removed, remaining))
    return steps


def _substitute(
    weights: dict[Term, float], rules: dict[Term, dict[Term, float]], complexity: Complexity
) -> dict[Term, float]:
    """The normal form of a sum: no term is a multiple of one that a rule replaces."""
    result = dict(weights)
    gross = {term: abs(weight) for term, weight in weights.items()}
    while reducible := [(term, gone) for term in result for gone in rules if gone.divides(term)]:
        term, gone = max(reducible, key=lambda pair: complexity(pair[0]))
        weight = result.pop(term)
        for part, factor in rules[gone].items():
            product = term / gone * part
            result[product] = result.get(product, 0.0) + weight * factor
            gross[product] = gross.get(product, 0.0) + abs(weight * factor)
    kept = {term: weight for term, weight in result.items() if abs(weight) > CANCELLED * gross[term]}
    return kept if any(term.degree for term in kept) else weights


def triangle(terms: Sequence[Term], values: Values) -> Array:
    """A square matrix whose columns have the same singular values, in any subset, as the unit-length terms."""
    matrix = np.column_stack([term.evaluate(values) for term in terms])
    lengths = np.linalg.norm(matrix, axis=0)
    return np.linalg.qr(matrix / np.where(lengths > 0, lengths, 1.0), mode="r")
