"""The public finders: the plain ones as scikit-learn estimators.

The domains use the plain classes, so that a run does not wait for scikit-learn to load.
"""

from sklearn.base import BaseEstimator

from vid2dae.sodas import algebraic, dynamics


class AlgebraicFinder(algebraic.AlgebraicFinder, BaseEstimator):
    __doc__ = algebraic.AlgebraicFinder.__doc__


class DynamicsFinder(dynamics.DynamicsFinder, BaseEstimator):
    __doc__ = dynamics.DynamicsFinder.__doc__
