"""The paper's search for the next relation: fit each term against the rest, and keep the best score."""

import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from vid2dae.expr.terms import Term, Values, common_factor
from vid2dae.series import Array
from vid2dae.sodas.fitting import fit_relation
from vid2dae.sodas.independence import Surface
from vid2dae.sodas.refinement import Reduction
from vid2dae.sodas.regression import EXACT, Design, SparseFit, sparse_fit
from vid2dae.sodas.relation import Relation
from vid2dae.sodas.windows import Windows

# Past this condition number a library is singular, whether or not a refinement seems to improve it.
SINGULAR = 1e8
# The front of error against terms is past its knee once a term gains less than this factor,
# unless more than this share of the variance is still unexplained.
STEEP, POOR = 5.0, 1e-3

T = TypeVar("T")


def each(job: Callable[..., T], cases: Iterable[tuple[Any, ...]], n_jobs: int | None) -> list[T]:
    """`job(*case)` for each case. joblib is loaded only if processes may be wanted."""
    if n_jobs is None and "joblib" not in sys.modules:
        return [job(*case) for case in cases]
    from joblib import Parallel, delayed

    return list(Parallel(n_jobs)(delayed(job)(*case) for case in cases))


@dataclass
class PaperSearch:
    """Algorithm 1 of the paper on `smoothed` values. The final refit and its test use the raw `windows`."""

    windows: Windows
    smoothed: Values
    solver: Any
    alpha: float | None
    threshold: float | None
    score: str
    condition_gain: float | None  # None: the count is given, so the condition number stops nothing
    n_jobs: int | None

    def propose(self, reduction: Reduction, accepted: Sequence[Relation]) -> Relation | None:
        library = reduction.library
        design = self._design(library)
        fronts = each(
            design.front, ((j, self.solver, self.alpha, self.threshold) for j in design.varying), self.n_jobs
        )
        found = [
            (fit, _reduced(self._terms(library, j, fit)))
            for j, front in zip(design.varying, fronts, strict=True)
            for fit in front
            if any(fit.coefficients[design.varying])
        ]
        if not found:
            return None
        found, surface = _up_to_the_knee(found), Surface(self.windows, accepted)
        # Past the point at which only noise is left, a longer fit scores higher by fitting that noise.
        for length in sorted({max(fit.size, 2) for fit, _ in found}):
            # Exact relations tie in R², and the simplest of them is taken.
            _, terms = max(
                (pair for pair in found if pair[0].size <= length),
                key=lambda f: (f[0].score(self.score), -len(f[1]), -sum(t.degree for t in f[1])),
            )
            relation = fit_relation(self.windows, reduction.complexity.sort(terms))
            if is_sound := relation.holds and surface.is_cut_by(relation):
                break
        if self.condition_gain is not None:
            before = self._condition(library)
            after = Reduction(reduction.steps[0][1], [*accepted, relation], reduction.complexity).library
            if not is_sound or before < min(SINGULAR, self.condition_gain * self._condition(after)):
                return None
        return replace(relation, doubtful=not is_sound)

    def explain(self, target: Term, candidates: Sequence[Term]) -> Relation:
        """The relation of one target within its restricted library."""
        library = list(dict.fromkeys([target, *candidates]))
        fit = self._design(library).fit(0, self.solver, self.alpha, self.threshold)
        relation = fit_relation(self.windows, self._terms(library, 0, fit))
        return replace(relation, doubtful=not relation.holds)

    def _design(self, library: Sequence[Term]) -> Design:
        return Design(np.column_stack([term.evaluate(self.smoothed) for term in library]))

    @staticmethod
    def _terms(library: Sequence[Term], target: int, fit: SparseFit) -> list[Term]:
        return [library[j] for j in (target, *np.flatnonzero(fit.coefficients).tolist())]

    def _condition(self, library: Sequence[Term]) -> float:
        matrix = np.column_stack([term.evaluate(self.smoothed) for term in library] or [np.ones(1)])
        lengths = np.linalg.norm(matrix, axis=0)
        return float(
            min(np.linalg.cond(matrix / np.where(lengths > 0, lengths, 1.0)), 1 / np.finfo(float).eps)
        )


def fit_rate(
    design: Array, rate: Array, solver: Any, alpha: float | None, threshold: float | None
) -> tuple[Array, Array, float]:
    """Sparse weights for a smoothed derivative, the covariance of those kept, and the share unexplained."""
    weights = sparse_fit(design, rate, solver=solver, alpha=alpha, threshold=threshold)
    residual, inverse = rate - design @ weights, np.linalg.pinv(design[:, weights != 0])
    # Smoothing correlates neighbouring residuals; this is the usual allowance for it.
    echo = np.clip(residual[1:] @ residual[:-1] / (residual @ residual + 1e-300), 0, 0.99)
    covariance = inverse @ inverse.T * residual.var() * (1 + echo) / (1 - echo)
    return weights, covariance, float(np.linalg.norm(residual) / (np.linalg.norm(rate) + 1e-300))


def _up_to_the_knee(found: list[tuple[SparseFit, list[Term]]]) -> list[tuple[SparseFit, list[Term]]]:
    """The fits no longer than the first knee of the Pareto front of all of them.

    Past it lie such things as the square of a true relation, whose R² is higher still.
    """
    lengths = np.array([max(fit.size, 2) for fit, _ in found])
    errors = np.array([fit.unexplained for fit, _ in found])
    steps = np.unique(lengths)
    front = np.array([errors[lengths <= length].min() for length in steps])
    flat = np.append(front[1:] * STEEP > front[:-1], True) & (front < max(POOR, front[-1] * STEEP))
    knee = steps[np.argmax(front <= EXACT if front[-1] <= EXACT else flat)]
    return [pair for pair, length in zip(found, lengths, strict=True) if length <= knee]


def _reduced(terms: Sequence[Term]) -> list[Term]:
    factor = common_factor(terms)
    return [term / factor for term in terms]
