"""The paper's search (Jayadharan et al., Algorithm 1), with the settings of its authors' scripts.

Each term is fitted against the rest by LASSO, and the shrunken fits are ranked by their score. Shrinkage is
what keeps accidents down: after a refit, any long sum of smooth curves scores as well as a true relation.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, TypeVar

import numpy as np

from vid2dae.errors import InputError
from vid2dae.expr.terms import ONE, Term, Values, common_factor
from vid2dae.series import Array, Indices
from vid2dae.sodas.refinement import Complexity, Reduction, Surface
from vid2dae.sodas.relation import Relation, fit_relation
from vid2dae.sodas.search import may_be_accident
from vid2dae.sodas.stepwise import Support
from vid2dae.sodas.windows import ROUNDING, Moments, Windows

# LASSO's penalty and the least weight kept in the authors' scripts, then the rest of a Pareto sweep.
ALPHAS = tuple(np.geomspace(0.2, 2e-5, 9).tolist())
THRESHOLDS = (0.05, 0.5, 0.2, 0.1, 0.01)

T = TypeVar("T")


@dataclass
class PaperSearch:
    """Algorithm 1 on `smoothed` values. The final refit and its test use the raw `windows`."""

    windows: Windows
    smoothed: Values
    solver: Any
    alpha: float | None
    threshold: float | None
    score: str
    condition_gain: float | None  # None: the count is given, so the condition number stops nothing
    n_jobs: int | None
    _fitted: dict[tuple[Term, ...], Relation] = field(default_factory=dict)

    def propose(
        self, moments: Moments, reduction: Reduction, accepted: Sequence[Relation]
    ) -> Relation | None:
        """The best-ranked relation that holds within the noise and is new.

        That test stands where the authors' scripts compare each winner with the known answer.
        """
        surface, winner = Surface(self.windows, accepted), None
        for relation in self.ranking(reduction, accepted):
            if relation.holds and surface.is_cut_by(relation):
                if not self._improves(reduction, [*accepted, relation]):
                    return None
                return replace(relation, doubtful=may_be_accident(moments, relation, reduction.library))
            winner = winner or replace(relation, doubtful=True)
        return winner if self.condition_gain is None else None

    def ranking(self, reduction: Reduction, accepted: Sequence[Relation]) -> Iterator[Relation]:
        """The candidates, in the order in which the authors would take them.

        Conservation laws come first, from the linear terms with an intercept. Once there is one, the whole
        library is fitted without an intercept. Weaker penalties follow only if all that is passed over.
        """
        library = tuple(reduction.library)
        linear = tuple(term for term in library if term.degree <= 1)
        wholes = [library, tuple(term for term in library if term != ONE)]
        if any(relation.leading.degree == 1 for relation in accepted):
            wholes.reverse()
        design = cache(self._design)
        seen: set[Relation] = set()
        for alpha in ALPHAS if self.alpha is None and self.solver == "lasso" else [self.alpha]:
            threshold = min(THRESHOLDS[0], alpha or 1.0) if self.threshold is None else self.threshold
            for stage, terms in enumerate([linear, *wholes]):
                for chosen in self._by_score(terms, design(terms), alpha, threshold) if terms else ():
                    relation = self._refit(chosen, reduction.complexity, threshold)
                    if relation not in seen and (stage or relation.is_sum):
                        seen.add(relation)
                        yield relation

    def _by_score(
        self, library: Sequence[Term], design: Design, alpha: float | None, threshold: float
    ) -> Iterator[list[Term]]:
        """Each term with those that fit it, the best fit first."""
        cases = ((j, self.solver, alpha, threshold, self.score) for j in design.varying)
        fits = zip(each(design.scored, cases, self.n_jobs), design.varying, strict=True)
        for (_, support), target in sorted(fits, key=lambda fit: -fit[0][0]):
            if set(support) - set(design.intercept):
                yield [library[j] for j in (target, *support)]

    def _refit(self, terms: list[Term], complexity: Complexity, threshold: float) -> Relation:
        """The relation on the raw samples, without common factors or negligible terms.

        The scripts' last threshold is in the data's units. A weight within its own error has no units.
        """
        factor = common_factor(terms)
        key = tuple(complexity.sort([term / factor for term in terms]))
        if key not in self._fitted:
            self._fitted[key] = fit_relation(self.windows, key)
        relation = self._fitted[key]
        parts = {t: abs(w) * np.std(t.evaluate(self.smoothed)) for w, t in relation.combination if t != ONE}
        least = min(parts, key=parts.__getitem__)
        if len(parts) > 2 and (
            parts[least] < threshold * max(parts.values()) or not relation.needs_each_term
        ):
            return self._refit([term for term in key if term != least], complexity, threshold)
        return relation

    def explain(self, target: Term, candidates: Sequence[Term]) -> Relation:
        """The relation of one target within its restricted library."""
        library = list(dict.fromkeys([target, *candidates]))
        weights = self._design(library).fit(0, self.solver, self.alpha, self.threshold)
        relation = fit_relation(self.windows, [target, *(library[j] for j in np.flatnonzero(weights))])
        return replace(relation, doubtful=not relation.holds)

    def _design(self, library: Sequence[Term]) -> Design:
        return Design(np.column_stack([term.evaluate(self.smoothed) for term in library]))

    def _improves(self, reduction: Reduction, relations: Sequence[Relation]) -> bool:
        """Algorithm 1's reason to go on: the condition number falls, or the library is still singular."""
        if self.condition_gain is None:
            return True
        refined = Reduction(reduction.steps[0][1], relations, reduction.complexity)
        before, after = self._condition(reduction.library), self._condition(refined.library)
        return before**2 * ROUNDING > 1 or before > self.condition_gain * after

    def _condition(self, library: Sequence[Term]) -> float:
        matrix = np.column_stack([term.evaluate(self.smoothed) for term in library] or [np.ones(1)])
        lengths = np.linalg.norm(matrix, axis=0)
        return float(np.linalg.cond(matrix / np.where(lengths > 0, lengths, 1.0)))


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


def each(job: Callable[..., T], cases: Iterable[tuple[Any, ...]], n_jobs: int | None) -> list[T]:
    """`job(*case)` for each case. joblib is loaded only if processes may be wanted."""
    if n_jobs is None and "joblib" not in sys.modules:
        return [job(*case) for case in cases]
    from joblib import Parallel, delayed

    return list(Parallel(n_jobs)(delayed(job)(*case) for case in cases))


class Design:
    """Columns of unit standard deviation, any of which can be fitted against the rest.

    A constant column is the intercept. Without one the columns are not centred.
    """

    def __init__(self, matrix: Array) -> None:
        flat = np.ptp(matrix, axis=0) == 0
        self.intercept = np.flatnonzero(flat & (matrix[0] != 0))[:1].tolist()
        self.varying = np.flatnonzero(~flat).tolist()
        self.scale = np.where(flat, np.abs(matrix[0]), matrix.std(axis=0))
        self.scale[self.scale == 0] = 1.0
        self.standard = (matrix - matrix.mean(axis=0) if self.intercept else matrix) / self.scale
        self.gram = self.standard.T @ self.standard / len(matrix)
        self.triangle = np.linalg.qr(matrix / self.scale, mode="r") / np.sqrt(len(matrix))

    def scored(
        self, target: int, solver: Any, alpha: float | None, threshold: float, score: str
    ) -> tuple[float, Support]:
        """The score of the solver's own fit, higher being better, and the terms that survive a refit."""
        (weights,) = self._solve(target, solver, [alpha or 0.0])
        support = self._thresholded(target, np.flatnonzero(weights), threshold)
        if solver == "stols":
            weights, unexplained = self._refit(target, support)
        else:
            weights[target] = -1.0
            unexplained = max(float(weights @ self.gram @ weights), ROUNDING)
        if score == "r2":
            return -unexplained, support
        samples = len(self.standard)
        price = 2.0 if score == "aic" else np.log(samples)
        return float(-samples * np.log(unexplained) - price * np.count_nonzero(weights)), support

    def fit(self, target: int, solver: Any, alpha: float | None, threshold: float | None) -> Array:
        """Least-squares weights at the knee of the Pareto front over whichever penalties are None.

        Past the knee, a further term no longer halves the squared residual.
        """
        rows = self._solve(target, solver, ALPHAS if alpha is None else [alpha])
        supports = {
            self._thresholded(target, np.array(start, np.intp), least)
            for start in {tuple(np.flatnonzero(row).tolist()) for row in rows}
            for least in (THRESHOLDS if threshold is None else [threshold])
        }
        supports |= {tuple(j for j in support if j not in self.intercept) for support in supports}
        fits = (self._refit(target, support) for support in sorted(supports))
        weights, _ = min(fits, key=lambda fit: np.log2(fit[1]) + np.count_nonzero(fit[0]))
        return weights * self.scale[target] / self.scale

    def _solve(self, target: int, solver: Any, alphas: Sequence[float]) -> Array:
        """The (alphas, columns) weights that the solver gives, before any thresholding."""
        others = [j for j in self.varying if j != target]
        weights = np.zeros((len(alphas), len(self.scale)))
        if solver == "stols" or not others:
            weights[:, others] = 1.0
            return weights
        from sklearn.base import clone
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.linear_model import lars_path_gram

        with warnings.catch_warnings():
            # A library that holds relations is collinear by nature.
            warnings.simplefilter("ignore", ConvergenceWarning)
            if solver == "lasso":
                count = len(self.standard)
                knots, _, path = lars_path_gram(
                    count * self.gram[others, target],
                    count * self.gram[np.ix_(others, others)],
                    n_samples=count,
                    alpha_min=min(alphas),
                    method="lasso",
                )
                weights[:, others] = path.T[
                    np.searchsorted(-knots, -np.array(alphas)).clip(max=len(knots) - 1)
                ]
            else:
                fitted = clone(solver).fit(self.standard[:, others], self.standard[:, target])
                weights[:, others] = _coefficients(fitted)
        return weights

    def _thresholded(self, target: int, kept: Indices, threshold: float) -> Support:
        """Sequential thresholding (Brunton, Proctor and Kutz, 2016): refit, drop the small, repeat."""
        while len(kept):
            gram = self.gram[kept[:, None], kept] + ROUNDING * np.eye(len(kept))
            large = np.abs(np.linalg.solve(gram, self.gram[kept, target])) >= threshold
            if large.all():
                break
            kept = kept[large]
        support = (*kept.tolist(), *self.intercept)
        if self.intercept and abs(self._refit(target, support)[0][self.intercept[0]]) < threshold:
            return support[:-1]
        return support

    def _refit(self, target: int, support: Support) -> tuple[Array, float]:
        """Least-squares weights for the scaled columns, and the share of the variance left unexplained."""
        kept, weights = list(support), np.zeros(len(self.scale))
        weights[kept] = np.linalg.lstsq(self.triangle[:, kept], self.triangle[:, target])[0]
        unexplained = np.sum((self.triangle @ weights - self.triangle[:, target]) ** 2)
        return weights, max(float(unexplained), ROUNDING)


def check_solver(solver: Any) -> None:
    if solver not in ("lasso", "stols") and not hasattr(solver, "fit"):
        raise InputError(f"solver must be 'lasso', 'stols' or a scikit-learn regressor, not {solver!r}")


def sparse_fit(
    design: Array,
    target: Array,
    *,
    solver: Any = "lasso",
    alpha: float | None = None,
    threshold: float | None = None,
) -> Array:
    """Sparse coefficients of `design`'s columns for `target`, refitted by least squares.

    `solver` is "lasso" (with penalty `alpha`), "stols" (least squares) or a linear scikit-learn regressor.
    Each is followed by sequential thresholding. A penalty left None is chosen by a Pareto sweep.
    """
    check_solver(solver)
    joined = Design(np.column_stack([design, target]))
    joined.intercept = [j for j in joined.intercept if j < design.shape[1]]  # a constant target is not one
    return joined.fit(design.shape[1], solver, alpha, threshold)[:-1]


def _coefficients(fitted: Any) -> Array:
    """The weights of a regressor, also inside a pipeline, a search or RANSAC; or its importances."""
    for inner in ("best_estimator_", "estimator_", "_final_estimator"):
        fitted = getattr(fitted, inner, fitted) if not hasattr(fitted, "feature_importances_") else fitted
    for name in ("coef_", "feature_importances_"):
        if hasattr(fitted, name):
            return np.ravel(getattr(fitted, name))
    raise InputError(f"the solver {type(fitted).__name__} has neither coef_ nor feature_importances_")
