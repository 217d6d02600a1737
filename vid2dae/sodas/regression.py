"""The paper's sparse regressions. Columns are scaled, so no penalty depends on the data's units."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from vid2dae.errors import InputError
from vid2dae.series import Array, Indices
from vid2dae.sodas.moments import ROUNDING
from vid2dae.sodas.stepwise import Support

# LASSO's penalty and the least weight kept in the authors' scripts, then the rest of a Pareto sweep.
ALPHAS = tuple(np.geomspace(0.2, 2e-5, 9).tolist())
THRESHOLDS = (0.05, 0.5, 0.2, 0.1, 0.01)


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
