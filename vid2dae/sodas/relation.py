"""What the algebraic finder returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vid2dae.expr.terms import Combination, Term, Values, evaluate_sum, format_sum
from vid2dae.series import Array
from vid2dae.sodas.windows import slope

# A true relation fails the test this rarely by chance.
FALSE_REJECTION = 1e-4
# Any other quantity differs from zero if it exceeds this many standard errors.
SIGNIFICANCE = 5.0
# Weights with a relative error this small are no accident.
BEYOND_ACCIDENT = 1e-5


@dataclass(frozen=True, eq=False)
class Relation:
    """A weighted sum of terms that is zero or, for an invariant, constant within each run.

    Attributes:
        terms: the terms, the leading one first.
        coefficients: their weights in the data's own units; the first is 1.
        covariance: of the coefficients.
        distance: the RMS distance of the samples from the relation, in the data's units.
        misfit: the time-averaged residual over what noise and tolerance explain; about 1 if it holds.
        p_value: the chance that noise gives a true relation so large a misfit.
        doubtful: whether the data leave open that it is an accident, or that a rival is the true form.
        rivals: other sets of terms that fit about as well.
        values: an invariant's value in each run (NaN for a run with no complete row).
    """

    terms: tuple[Term, ...]
    coefficients: Array
    covariance: Array
    distance: float = np.nan
    misfit: float = np.nan
    p_value: float = 1.0
    doubtful: bool = False
    rivals: tuple[tuple[Term, ...], ...] = ()
    values: tuple[float, ...] = ()

    @property
    def leading(self) -> Term:
        """The target, or else the most complex term."""
        return self.terms[0]

    @property
    def holds(self) -> bool:
        """Whether the misfit passes the test against the noise."""
        return self.p_value > FALSE_REJECTION

    @property
    def stderr(self) -> Array:
        return np.sqrt(np.abs(np.diag(self.covariance)))

    @property
    def relative_error(self) -> float:
        """Of the least certain weight."""
        return float(np.max(self.stderr / np.abs(self.coefficients).clip(np.finfo(float).tiny)))

    @property
    def needs_each_term(self) -> bool:
        """Whether every weight clearly differs from zero."""
        return SIGNIFICANCE * self.relative_error < 1

    @property
    def variables(self) -> frozenset[str]:
        return frozenset().union(*(term.variables for term in self.terms))

    @property
    def is_long(self) -> bool:
        """Whether more than two of its terms vary: enough to approximate smooth data by accident."""
        return sum(term.degree > 0 for term in self.terms) > 2

    @property
    def is_sum(self) -> bool:
        """Whether it is linear with positive weights, as a conservation law is."""
        return all(term.degree == 1 and weight > 0 for weight, term in self.combination if term.degree)

    @property
    def combination(self) -> Combination:
        return list(zip(self.coefficients.tolist(), self.terms, strict=True))

    def evaluate(self, values: Values) -> Array:
        return evaluate_sum(self.combination, values)

    def gradient(self, values: Values, names: Sequence[str]) -> Array:
        """The (samples, names) partial derivatives."""
        slopes = np.zeros((len(next(iter(values.values()))), len(names)))
        for weight, term in self.combination:
            for name in sorted(term.variables.intersection(names)):
                slopes[:, names.index(name)] += weight * evaluate_sum(slope(term, name), values)
        return slopes

    def __str__(self) -> str:
        return format_sum(self.combination)

    def __repr__(self) -> str:
        rounded = format_sum((float(f"{weight:.5g}"), term) for weight, term in self.combination)
        return f"<{rounded} = {'constant' if self.values else 0}{', doubtful' if self.doubtful else ''}>"
