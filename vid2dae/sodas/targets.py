"""The search for one target's relation within its own restricted library."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vid2dae.expr.terms import Term
from vid2dae.series import Array
from vid2dae.sodas.fitting import fit_relation
from vid2dae.sodas.moments import Moments
from vid2dae.sodas.pool import CLEAR_MARGIN
from vid2dae.sodas.relation import Relation
from vid2dae.sodas.stepwise import Cost, Support, stepwise
from vid2dae.sodas.windows import Windows

# Plain least squares picks this many terms at most, as a start for the noise-aware search.
MOST_TERMS = 30
# Without the target, the other terms must fit at least this much worse, or they relate among themselves.
TARGET_NEEDED = 1.5


def explain(windows: Windows, target: Term, candidates: Sequence[Term]) -> Relation:
    """The best relation between `target` and some of the candidates, doubtful if it fails or has rivals."""
    moments = Moments(windows, list(dict.fromkeys([target, *candidates])))
    most = int(np.clip(moments.freedom // 2, 2, MOST_TERMS))

    def cost(supports: Sequence[Support]) -> Array:
        rows = np.array(supports, np.intp)
        ratios = moments.ratios(rows)
        needed = moments.ratios(rows[:, 1:]) > TARGET_NEEDED * ratios
        return np.where(needed, moments.weight * np.log(ratios) + moments.price[rows].sum(axis=1), np.inf)

    tried: dict[Support, float] = {}
    for start in _starts(moments, cost, most):
        tried |= stepwise(cost, len(moments.terms), start, keep=[0], most=most)
    best, *others = sorted(tried, key=tried.__getitem__)
    relation = fit_relation(windows, [moments.terms[j] for j in best])
    close = [s for s in others if tried[s] < tried[best] + CLEAR_MARGIN]
    rivals = tuple(tuple(moments.terms[j] for j in support) for support in close)
    return replace(relation, doubtful=bool(rivals) or not relation.holds or len(best) == 1, rivals=rivals)


def _starts(moments: Moments, cost: Cost, most: int) -> list[Support]:
    """The cheapest point on the path of forward least squares, which noise biases but cannot trap."""
    residual = moments.gram.copy()
    floor = 1e-12 * np.diag(moments.gram)
    path: list[Support] = [(0,)]
    while len(path[-1]) < min(most, len(residual)):
        lengths = np.diag(residual)
        gains = np.where(lengths > floor, residual[0] ** 2 / np.maximum(lengths, floor), 0.0)
        gains[list(path[-1])] = -1.0
        j = int(np.argmax(gains))
        if gains[j] <= 0:
            break
        residual = residual - np.outer(residual[j], residual[j]) / residual[j, j]
        path.append(tuple(sorted((*path[-1], j))))
    return [min(path, key=lambda support: cost([support])[0])]
