"""The public finders: the plain ones as scikit-learn estimators.

The domains use the plain classes, so that a run does not wait for scikit-learn to load.
"""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from vid2dae.prepare.noise import estimate_noise
from vid2dae.series import Array, TimeSeries
from vid2dae.sodas import algebraic, dynamics


class _Scorer(str):
    """`score` is both a parameter of the paper's method and the method that scikit-learn calls."""

    finder: "AlgebraicFinder"

    def __call__(self, X: Any, y: None = None) -> float:
        columns = _series(X).columns
        relations = (relation for relation in self.finder.relations_ if not relation.doubtful)
        return sum((_explained(r.leading.evaluate(columns), r.evaluate(columns)) for r in relations), 0.0)


class AlgebraicFinder(algebraic.AlgebraicFinder, BaseEstimator):
    __doc__ = f"""{algebraic.AlgebraicFinder.__doc__}
    `score(table)` adds up, over the relations that are not doubtful, the R² of each one's leading term.
    """

    @property
    def score(self) -> _Scorer:
        scorer = _Scorer(self._criterion)
        scorer.finder = self
        return scorer

    @score.setter
    def score(self, criterion: str) -> None:
        self._criterion = criterion

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {**super().get_params(deep), "score": self._criterion}


class DynamicsFinder(dynamics.DynamicsFinder, BaseEstimator):
    __doc__ = dynamics.DynamicsFinder.__doc__

    def score(self, X: Any, y: None = None) -> float:
        """The equations' mean R² on a table `X`, in weak form. `y` is unused."""
        series = _series(X)
        forms, shares = dynamics.WeakForms(series, estimate_noise(series)), []
        for name, motion in self.equations_.items():
            weak = forms.equation(name, motion.order, motion.terms)
            shares.append(
                _explained(weak.target, weak.target - weak.design @ motion.coefficients)
                if motion.terms
                else 0.0
            )
        return float(np.mean(shares))


def _series(table: Any) -> TimeSeries:
    return table if isinstance(table, TimeSeries) else TimeSeries.from_frame(table)


def _explained(target: Array, residual: Array) -> float:
    """R², and no less than -1, so that one wild relation does not hide the others."""
    return max(1 - float(np.nanmean(residual**2) / (np.nanvar(target) or np.nan)), -1.0)
