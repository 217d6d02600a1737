"""Whether a relation says anything that those already accepted do not."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vid2dae.series import Array
from vid2dae.sodas.relation import SIGNIFICANCE, Relation
from vid2dae.sodas.windows import Windows

# Gradients are compared at about this many rows.
POINTS = 150
# Newton steps that move a point onto the accepted relations, or to where a gradient vanishes.
NEWTON_STEPS = 3
# Bounds on the sine of the angle by which a gradient must leave the span of the others.
LEAST_ANGLE, MOST_ANGLE = 1e-4, 0.2
# A crossing matters if it lies within this many spreads of the data.
NEAR = 0.5
# Directions weaker than this share of the strongest are left out of a Newton step.
WEAK = 1e-2
TINY = float(np.finfo(float).tiny)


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
        for _ in range(NEWTON_STEPS if binding else 0):
            residuals = np.column_stack([r.evaluate(self._named(self.points)) for r in binding])
            normals = np.stack([self._normal(r, self.points) for r in binding], axis=1)
            lengths = np.linalg.norm(normals, axis=2).clip(TINY)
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
        sines = np.linalg.norm(outside, axis=1) / np.linalg.norm(normal, axis=1).clip(TINY)
        touching = (r for r in (*self.accepted, relation) if r.variables & relation.variables)
        error = max(r.relative_error for r in touching)
        return bool(np.median(sines) > np.clip(SIGNIFICANCE * error, LEAST_ANGLE, MOST_ANGLE))

    def is_near_a_crossing(self, relation: Relation) -> bool:
        """Whether the relation and its gradient may both vanish close to the data.

        Such a relation says "either this or that", as A·F = 0 does when A is spent before F forms.
        """
        if max(term.degree for term in relation.terms) < 2:
            return False
        flattest = np.argsort(np.linalg.norm(self._normal(relation, self.points), axis=1))[:5]
        start = points = self.points[flattest]
        nudges = WEAK * np.diag(self.spread)
        for _ in range(NEWTON_STEPS):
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
