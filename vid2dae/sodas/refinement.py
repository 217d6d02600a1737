"""What the accepted relations do: shrink the library, and leave a surface that a new one must cut."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vid2dae.expr.terms import Term
from vid2dae.series import Array
from vid2dae.sodas.relation import LOOSE, ROUNDS, Relation
from vid2dae.sodas.windows import SAMPLE_ROWS, SIGNIFICANCE, Moments, Windows

# After substituting one noisy relation in another, a weight below this share of its parts has cancelled.
CANCELLED = 0.05
# Gradients are compared at about this many rows.
POINTS = 150
# However exact the data, a gradient must leave the span of the others by this sine to be new.
LEAST_ANGLE = 1e-4
# A crossing matters if it lies within this many spreads of the data.
NEAR = 0.5
# Directions weaker than this share of the strongest are left out of a Newton step.
WEAK = 1e-2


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
    stride = 1 + moments.windows.rows // SAMPLE_ROWS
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


def leaves_freedom(accepted: Sequence[frozenset[str]], new: frozenset[str]) -> bool:
    """Whether every k of these sets of variables hold more than k, as they must if all of them move.

    That is so exactly when each set can be given its own variable, and the new one two (Hall's theorem).
    """
    groups = [*accepted, new, new]
    owner: dict[str, int] = {}

    def place(k: int, tried: set[str]) -> bool:
        for name in groups[k]:
            if name not in tried:
                tried.add(name)
                if name not in owner or place(owner[name], tried):
                    owner[name] = k
                    return True
        return False

    return all(place(k, set()) for k in range(len(groups)))


class Surface:
    """The set on which the accepted relations hold, at points near the data."""

    def __init__(self, windows: Windows, accepted: Sequence[Relation]) -> None:
        self.windows, self.accepted, self.names = windows, list(accepted), list(windows.values)
        rows = (windows.starts + windows.sizes // 2)[:: 1 + len(windows) // POINTS]
        self.points = np.column_stack([x[rows] for x in windows.values.values()])
        self.spread = np.array([x.std() or 1.0 for x in windows.values.values()])
        binding = [relation for relation in accepted if not relation.values]
        for _ in range(ROUNDS if binding else 0):
            residuals = np.column_stack([r.evaluate(self._named(self.points)) for r in binding])
            normals = np.stack([self._normal(r, self.points) for r in binding], axis=1)
            lengths = np.linalg.norm(normals, axis=2).clip(np.finfo(float).tiny)
            normals /= lengths[..., None]
            damped = normals @ normals.mT + WEAK**2 * np.eye(len(binding))
            step = normals.mT @ np.linalg.solve(damped, (residuals / lengths)[..., None])
            self.points -= step[..., 0].clip(-1, 1) * self.spread
        spanning = [self._normal(relation, self.points) for relation in accepted]
        self._span = np.linalg.qr(np.stack(spanning, axis=2))[0] if spanning else None
        self._following: dict[Relation, Surface] = {}

    def after(self, relation: Relation) -> Surface:
        """The surface once `relation` is accepted too."""
        if relation not in self._following:
            self._following[relation] = Surface(self.windows, [*self.accepted, relation])
        return self._following[relation]

    def is_cut_by(self, relation: Relation) -> bool:
        """Whether, at most points, the relation's gradient adds more rank than the coefficients' errors."""
        if not leaves_freedom([r.variables for r in self.accepted], relation.variables):
            return False
        if self._span is None:
            return True
        normal = self._normal(relation, self.points)[..., None]
        outside = normal - self._span @ (self._span.mT @ normal)
        sines = np.linalg.norm(outside, axis=1) / np.linalg.norm(normal, axis=1).clip(np.finfo(float).tiny)
        touching = (r for r in (*self.accepted, relation) if r.variables & relation.variables)
        error = max(r.relative_error for r in touching)
        return bool(np.median(sines) > np.clip(SIGNIFICANCE * error, LEAST_ANGLE, LOOSE))

    def is_near_a_crossing(self, relation: Relation) -> bool:
        """Whether the relation and its gradient may both vanish close to the data.

        Such a relation says "either this or that", as A·F = 0 does when A is spent before F forms.
        """
        if max(term.degree for term in relation.terms) < 2:
            return False
        flattest = np.argsort(np.linalg.norm(self._normal(relation, self.points), axis=1))[:5]
        start = points = self.points[flattest]
        nudges = WEAK * np.diag(self.spread)
        for _ in range(ROUNDS):
            normal = self._normal(relation, points)
            nudged = self._normal(relation, (points[:, None] + nudges).reshape(-1, len(nudges)))
            hessian = (nudged.reshape(len(points), len(nudges), -1) - normal[:, None]) / WEAK
            points = points - (np.linalg.pinv(hessian, rcond=WEAK) @ normal[..., None])[..., 0] * self.spread
        alone = (replace(relation, terms=(term,), coefficients=np.ones(1)) for term in relation.terms)
        parts = np.stack(
            [np.c_[r.evaluate(self._named(points)), self._normal(r, points)] for r in alone], axis=2
        )
        total, variance = parts @ relation.coefficients, np.sum(parts @ relation.covariance * parts, axis=2)
        vanishes = total**2 <= SIGNIFICANCE**2 * variance + (LEAST_ANGLE * np.abs(hessian).max()) ** 2
        near = np.linalg.norm((points - start) / self.spread, axis=1) < NEAR
        return bool(np.any(near & vanishes.all(axis=1)))

    def _named(self, points: Array) -> dict[str, Array]:
        return dict(zip(self.names, points.T, strict=True))

    def _normal(self, relation: Relation, points: Array) -> Array:
        """The (points, variables) gradient, each variable in units of its spread."""
        return relation.gradient(self._named(points), self.names) * self.spread
