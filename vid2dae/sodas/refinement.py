"""Shrinking the library by each found relation, and the spectrum that shows the effect."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vid2dae.expr.terms import Term
from vid2dae.sodas.moments import Moments
from vid2dae.sodas.relation import Relation

# After substituting one noisy relation in another, a weight below this share of its parts has cancelled.
CANCELLED = 0.05
# The spectrum is taken from about this many evenly spread rows.
SPECTRUM_ROWS = 5000


class Complexity:
    """Orders terms by degree, as the paper does, then by which variable should leave the library first."""

    def __init__(self, first_to_go: Sequence[str]) -> None:
        self.first_to_go = tuple(dict.fromkeys(first_to_go))

    def __call__(self, term: Term) -> tuple[int, tuple[int, ...], str]:
        powers = (sum(p for part, p in term.powers if name in part.variables) for name in self.first_to_go)
        return term.degree, tuple(powers), str(term)

    def sort(self, terms: Sequence[Term]) -> list[Term]:
        """The most complex first."""
        return sorted(terms, key=self, reverse=True)


class Reduction:
    """What is left of a library once each relation has removed its most complex term and the multiples.

    Relations act lowest degree first. Terms that are already gone are substituted before one picks its own.
    """

    def __init__(
        self, library: Sequence[Term], relations: Sequence[Relation], complexity: Complexity
    ) -> None:
        self.complexity, self.library = complexity, list(library)
        self.steps: list[tuple[Term | None, list[Term]]] = [(None, self.library)]
        self._rules: dict[Term, dict[Term, float]] = {}
        for relation in sorted(relations, key=lambda r: max(term.degree for term in r.terms)):
            weights = self.normal_form(relation)
            removed = max(weights, key=complexity)
            rule = {term: -weight / weights[removed] for term, weight in weights.items() if term != removed}
            self._rules.setdefault(removed, rule)
            self.library = [term for term in self.library if not removed.divides(term)]
            self.steps.append((removed, self.library))

    def normal_form(self, relation: Relation) -> dict[Term, float]:
        """The same sum with no multiple of a removed term."""
        weights = dict(zip(relation.terms, relation.coefficients.tolist(), strict=True))
        result, gross = dict(weights), {term: abs(weight) for term, weight in weights.items()}
        while reducible := [(term, gone) for term in result for gone in self._rules if gone.divides(term)]:
            term, gone = max(reducible, key=lambda pair: self.complexity(pair[0]))
            weight = result.pop(term)
            for part, factor in self._rules[gone].items():
                product = term / gone * part
                result[product] = result.get(product, 0.0) + weight * factor
                gross[product] = gross.get(product, 0.0) + abs(weight * factor)
        kept = {term: weight for term, weight in result.items() if abs(weight) > CANCELLED * gross[term]}
        return kept if any(term.degree for term in kept) else weights


@dataclass(frozen=True)
class Spectrum:
    """The library after `removed` and its multiples were dropped (None: at the start).

    `singular_values` are those of its columns scaled to unit length. `nullity` counts the directions in
    which the library does not rise above the noise.
    """

    removed: Term | None
    singular_values: tuple[float, ...]
    nullity: int

    @property
    def condition(self) -> float:
        values = self.singular_values or (1.0,)
        return values[0] / max(values[-1], values[0] * float(np.finfo(float).eps))


def spectra(moments: Moments, reduction: Reduction) -> list[Spectrum]:
    """The spectrum of the library at each step of its refinement."""
    stride = 1 + moments.windows.rows // SPECTRUM_ROWS
    values = {name: column[::stride] for name, column in moments.windows.values.items()}
    matrix = np.column_stack([term.evaluate(values) for term in moments.terms])
    lengths = np.linalg.norm(matrix, axis=0)
    triangle = np.asarray(np.linalg.qr(matrix / np.where(lengths > 0, lengths, 1.0), mode="r"))
    found = []
    for removed, library in reduction.steps:
        kept = [moments.terms.index(term) for term in library]
        singular = np.linalg.svd(triangle[:, kept], compute_uv=False)
        singular = np.pad(singular, (0, len(kept) - len(singular)))
        found.append(Spectrum(removed, tuple(singular.tolist()), _nullity(moments, kept)))
    return found


def _nullity(moments: Moments, kept: list[int]) -> int:
    if not kept:
        return 0
    gram, noise = (matrix[np.ix_(kept, kept)] for matrix in (moments.gram, moments.noise))
    # Noise alone spreads the eigenvalues of a sample covariance up to the Marchenko-Pastur edge.
    edge = (1 + np.sqrt(len(kept) / len(moments.windows))) ** 2
    return int(np.sum(np.linalg.eigvalsh(gram - edge * noise) < 0))
