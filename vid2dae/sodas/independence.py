"""Whether a relation says anything that those already accepted do not."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from vid2dae.series import Array
from vid2dae.sodas.relation import Relation
from vid2dae.sodas.windows import Windows

# Gradients are compared at this many rows.
POINTS = 200
# Newton steps that move a noisy sample onto the accepted relations.
PROJECTIONS = 3
# The sine of the angle by which a gradient must leave the others' span: this many times the coefficients'
# relative error, but within these bounds.
SIGNIFICANCE, LEAST_ANGLE, MOST_ANGLE = 5.0, 1e-4, 0.2


def leaves_freedom(accepted: Sequence[frozenset[str]], new: frozenset[str]) -> bool:
    """Whether every k of these sets of variables hold more than k, as they must if all of them move."""
    groups = [*accepted, new, new]
    names = sorted(frozenset().union(*groups))
    incidence = csr_array(np.array([[name in group for name in names] for group in groups], float))
    return bool(np.all(maximum_bipartite_matching(incidence, perm_type="column") >= 0))


class Surface:
    """The set on which the accepted relations hold, at points near the data."""

    def __init__(self, windows: Windows, accepted: Sequence[Relation]) -> None:
        self.accepted, self.names = list(accepted), list(windows.values)
        rows = (windows.starts + windows.sizes // 2)[:: 1 + len(windows) // POINTS]
        self.points = np.column_stack([x[rows] for x in windows.values.values()])
        self.spread = np.array([x.std() or 1.0 for x in windows.values.values()])
        binding = [relation for relation in accepted if not relation.values]
        for _ in range(PROJECTIONS if binding else 0):
            residuals = np.column_stack([relation.evaluate(self.values) for relation in binding])
            normals = self.normals(binding)
            lengths = np.linalg.norm(normals, axis=2).clip(np.finfo(float).tiny)
            inverse = np.linalg.pinv(normals / lengths[:, :, None], rcond=1e-3)
            self.points -= np.einsum("pvr,pr->pv", inverse, residuals / lengths).clip(-1, 1) * self.spread
        self.span = np.linalg.qr(self.normals(accepted).transpose(0, 2, 1))[0] if accepted else None

    @property
    def values(self) -> dict[str, Array]:
        return dict(zip(self.names, self.points.T, strict=True))

    def normals(self, relations: Sequence[Relation]) -> Array:
        """The (points, relations, variables) gradients, each variable in units of its spread."""
        return np.stack([r.gradient(self.values, self.names) * self.spread for r in relations], axis=1)

    def is_cut_by(self, relation: Relation) -> bool:
        """Whether the relation's gradient adds rank at most points."""
        if not leaves_freedom([r.variables for r in self.accepted], relation.variables):
            return False
        if self.span is None:
            return True
        normal = self.normals([relation])[:, 0]
        outside = normal - np.einsum("pvr,pr->pv", self.span, np.einsum("pvr,pv->pr", self.span, normal))
        sines = np.linalg.norm(outside, axis=1) / np.linalg.norm(normal, axis=1).clip(np.finfo(float).tiny)
        error = max(
            _relative_error(r) for r in (*self.accepted, relation) if r.variables & relation.variables
        )
        return bool(np.median(sines) > np.clip(SIGNIFICANCE * error, LEAST_ANGLE, MOST_ANGLE))


def _relative_error(relation: Relation) -> float:
    return float(np.max(relation.stderr / np.abs(relation.coefficients).clip(np.finfo(float).tiny)))
