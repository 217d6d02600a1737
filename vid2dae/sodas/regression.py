"""The paper's sparse regressions. Columns are standardised, so no penalty depends on the data's units."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from vid2dae.errors import InputError
from vid2dae.series import Array
from vid2dae.sodas.stepwise import Support

SCORES = ("r2", "aic", "bic")
# The penalties and thresholds of the Pareto sweep, for standardised columns.
ALPHAS = tuple(np.geomspace(0.3, 1e-5, 10).tolist())
THRESHOLDS = (0.5, 0.2, 0.1, 0.03, 0.01)
# The knee of the Pareto front: past it, a further term no longer divides the squared residual by this.
KNEE = 2.0
# A squared residual below this share of the target's is rounding error.
EXACT = 1e-13


@dataclass(frozen=True)
class SparseFit:
    """Least-squares `coefficients` on a support, and the share of the variance left `unexplained`."""

    coefficients: Array
    unexplained: float
    samples: int

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.coefficients))

    def score(self, name: str) -> float:
        """R², or minus AIC or BIC, so that higher is always better."""
        if name == "r2":
            return 1 - self.unexplained
        price = 2.0 if name == "aic" else np.log(self.samples)
        return float(-self.samples * np.log(self.unexplained) - price * self.size)


class Design:
    """A matrix of columns, any of which can be fitted against the rest. A constant one is the intercept."""

    def __init__(self, matrix: Array) -> None:
        flat = np.ptp(matrix, axis=0) == 0
        self.intercept = np.flatnonzero(flat & (matrix[0] != 0))[:1].tolist()
        self.varying = np.flatnonzero(~flat).tolist()
        centred = matrix - matrix.mean(axis=0) if self.intercept else matrix
        self.scale = np.sqrt(np.mean(np.where(flat, matrix, centred) ** 2, axis=0))
        self.scale[self.scale == 0] = 1.0
        self.standard = centred / self.scale
        self.gram = self.standard.T @ self.standard / len(matrix)
        self.triangle = np.linalg.qr(matrix / self.scale, mode="r") / np.sqrt(len(matrix))

    def front(
        self, target: int, solver: Any, alpha: float | None, threshold: float | None
    ) -> list[SparseFit]:
        """The best fit of each size over the sweep of whichever penalties are None."""
        others = [j for j in self.varying if j != target]
        thresholds = THRESHOLDS if threshold is None else (threshold,)
        supports = {
            self._thresholded(target, start, least)
            for start in (self._starts(target, others, solver, alpha) if others else {()})
            for least in thresholds
        }
        supports |= {(*support, *self.intercept) for support in supports}
        fits = [self._refit(target, support) for support in sorted(supports)]
        best = {fit.size: fit for fit in sorted(fits, key=lambda fit: -fit.unexplained)}
        return [best[size] for size in sorted(best)]

    def fit(self, target: int, solver: Any, alpha: float | None, threshold: float | None) -> SparseFit:
        """The fit at the knee of the Pareto front."""
        front = self.front(target, solver, alpha, threshold)
        return min(front, key=lambda fit: np.log(fit.unexplained) + fit.size * np.log(KNEE))

    def _starts(self, target: int, others: list[int], solver: Any, alpha: float | None) -> set[Support]:
        """The supports that the solver proposes, before thresholding."""
        from sklearn.base import clone
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.linear_model import lars_path_gram

        if solver == "stols":
            return {tuple(others)}
        with warnings.catch_warnings():
            # A library that holds relations is collinear by nature.
            warnings.simplefilter("ignore", ConvergenceWarning)
            if solver == "lasso":
                alphas = ALPHAS if alpha is None else (alpha,)
                gram, count = self.gram[np.ix_(others, others)], len(self.standard)
                knots, _, path = lars_path_gram(
                    count * self.gram[others, target],
                    count * gram,
                    n_samples=count,
                    alpha_min=min(alphas),
                    method="lasso",
                )
                weights = path.T[np.searchsorted(-knots, -np.array(alphas)).clip(max=len(knots) - 1)]
            else:
                weights = _coefficients(clone(solver).fit(self.standard[:, others], self.standard[:, target]))
        return {tuple(np.array(others)[row != 0].tolist()) for row in weights}

    def _thresholded(self, target: int, support: Support, threshold: float) -> Support:
        """Sequential thresholding (Brunton, Proctor and Kutz, 2016): refit, drop the small, repeat."""
        kept = np.array(support, np.intp)
        while len(kept):
            gram = self.gram[kept[:, None], kept] + EXACT * np.eye(len(kept))
            large = np.abs(np.linalg.solve(gram, self.gram[kept, target])) >= threshold
            if large.all():
                break
            kept = kept[large]
        return tuple(kept.tolist())

    def _refit(self, target: int, support: Iterable[int]) -> SparseFit:
        kept, coefficients = list(support), np.zeros(len(self.scale))
        coefficients[kept] = np.linalg.lstsq(self.triangle[:, kept], self.triangle[:, target])[0]
        unexplained = np.sum((self.triangle @ coefficients - self.triangle[:, target]) ** 2)
        coefficients *= self.scale[target] / self.scale
        return SparseFit(coefficients, max(float(unexplained), EXACT), len(self.standard))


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
    return joined.fit(design.shape[1], solver, alpha, threshold).coefficients[:-1]


def _coefficients(fitted: Any) -> Array:
    """The weights of a regressor, also inside a pipeline, a search or RANSAC; or its importances."""
    for inner in ("best_estimator_", "estimator_", "_final_estimator"):
        fitted = getattr(fitted, inner, fitted) if not hasattr(fitted, "feature_importances_") else fitted
    for name in ("coef_", "feature_importances_"):
        if hasattr(fitted, name):
            return np.reshape(getattr(fitted, name), (1, -1))
    raise InputError(f"the solver {type(fitted).__name__} has neither coef_ nor feature_importances_")
