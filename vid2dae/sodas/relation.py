"""What the algebraic finder returns, and its final fit with each window weighted by its own noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from vid2dae.expr.terms import Combination, Term, Values, evaluate_sum, format_sum
from vid2dae.series import Array
from vid2dae.sodas.windows import LEAST_WINDOWS, ROUNDING, Windows, run_means, slope

# A true relation fails the test this rarely by chance, and is in doubt if its misfit is this unlikely.
FALSE_REJECTION, STRAINED = 1e-4, 0.005
# Weights with a smaller relative error than the first are no accident; over the second, barely needed.
EXACT, LOOSE = 1e-5, 0.15
# Reweighting (Kanatani's renormalisation of Sampson's distance) and Newton's method settle in this many.
ROUNDS = 3
# Where a gradient vanishes, its noise is not known well enough to trust a window more than this much.
MOST_TRUST = 30.0
# Real noise is never quite white: the averaged residual's variance may be this much above its share.
SLACK = 1.1
# The residual's own roughness replaces the estimated noise, unless it is this much larger in variance.
MOST_ROUGHNESS = 2.0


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
        return self.relative_error < LOOSE

    @property
    def is_exact(self) -> bool:
        """Whether its weights are too precise for an accident."""
        return self.relative_error < EXACT

    @property
    def variables(self) -> frozenset[str]:
        return frozenset().union(*(term.variables for term in self.terms))

    @property
    def is_long(self) -> bool:
        """Whether it has over two varying terms or three variables: enough to fit smooth data by accident."""
        return sum(term.degree > 0 for term in self.terms) > 2 or len(self.variables) > 3

    @property
    def is_sum(self) -> bool:
        """Whether it is linear with positive weights, as a conservation law is."""
        return all(term.degree == 1 and weight > 0 for weight, term in self.combination if term.degree)

    @property
    def combination(self) -> Combination:
        return list(zip(self.coefficients.tolist(), self.terms, strict=True))

    def evaluate(self, values: Values) -> Array:
        """(samples,) how far it is from zero, given each column's `values` by name."""
        return evaluate_sum(self.combination, values)

    def gradient(self, values: Values, names: Sequence[str]) -> Array:
        """(samples, names) its partial derivatives by the columns `names`, at these `values`."""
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


def fit_relation(
    windows: Windows, terms: Sequence[Term], *, per_run: bool = False, given: Array | None = None
) -> Relation:
    """Fit `terms` with the first one's coefficient fixed at 1, or only test the `given` coefficients.

    With `per_run`, the sum need only be constant within each run.
    """
    windows = windows.measuring(frozenset().union(*(term.variables for term in terms)))
    fit = _Fit(windows, list(terms), per_run)
    for _ in range(ROUNDS):
        fit.reweigh()
        fit.solve(given)
    first = (fit.direction[0] or ROUNDING) / fit.sizes[0]
    coefficients = np.r_[1.0, (fit.direction / fit.sizes / first)[1:]]
    roughness = fit.roughness()
    misfit = fit.misfit(min(roughness, MOST_ROUGHNESS))
    covariance = fit.covariance(roughness) / np.outer(fit.sizes, fit.sizes) / first**2
    return Relation(
        tuple(terms),
        coefficients,
        covariance if given is None else np.zeros(covariance.shape),
        distance=float(np.sqrt(np.sum(fit.residual() ** 2) / (np.sum(fit.steepness) or 1.0))),
        misfit=float(np.sqrt(misfit)),
        p_value=float(fdtrc(fit.freedom, windows.rows / 2, misfit / SLACK)),
        values=tuple((fit.direction @ fit.levels / first).tolist()) if per_run else (),
    )


class _Fit:
    """The terms scaled to unit size, a unit `direction` of coefficients, and the noise that it carries."""

    def __init__(self, windows: Windows, terms: list[Term], per_run: bool) -> None:
        self.windows, self.per_run = windows, per_run
        samples = np.array([windows.unbiased(term) for term in terms])
        self.sizes = np.sqrt(np.mean(samples**2, axis=1))
        self.sizes[self.sizes == 0] = 1.0
        self.samples = samples / self.sizes[:, None]
        self.slopes = {name: (j, x / self.sizes[j, None]) for name, (j, x) in windows.slopes(terms).items()}
        self.raw_means = windows.mean(self.samples)
        self.freedom = max(1, len(windows) - per_run * len(np.unique(windows.run)) - len(terms) + 1)
        # At each row: the residual's white and systematic variance, and its squared gradient.
        self.white, self.systematic, self.steepness = np.ones(windows.rows), *np.zeros((2, windows.rows))

    def variance(self, roughness: float = 1.0) -> Array:
        """Of each window's mean residual, times its rows."""
        windows = self.windows
        variance = roughness * windows.mean(self.white) + windows.sizes * windows.mean(self.systematic)
        return np.maximum(variance, variance.mean() / MOST_TRUST)

    def reweigh(self) -> None:
        """Form the Gram matrices of the terms and of their noise, with the present direction's weights."""
        windows, weights, size = self.windows, 1 / self.variance(), len(self.sizes)
        self.levels = np.zeros((size, windows.run[-1] + 1))
        if self.per_run:
            self.levels = run_means(self.raw_means, weights * windows.sizes, windows.run)
        self.means = self.raw_means - self.levels[:, windows.run]
        self.noise = ROUNDING * np.sum(weights * windows.sizes) * np.eye(size)
        self.gram = (self.means * weights * windows.sizes) @ self.means.T + self.noise
        share, lengths = (np.repeat(x, windows.sizes) for x in (weights / windows.sizes, windows.sizes))
        for name, (which, rise) in self.slopes.items():
            variance = windows.noise[name] ** 2 + lengths * windows.tolerance.get(name, 0.0) ** 2
            self.noise[np.ix_(which, which)] += (rise * (share * variance)) @ rise.T

    def solve(self, given: Array | None) -> None:
        if given is None:
            eigenvalues, vectors = np.linalg.eig(np.linalg.solve(self.gram, self.noise))
            direction = vectors[:, np.argmax(eigenvalues.real)].real
        else:
            direction = given * self.sizes
        self.direction = direction / np.linalg.norm(direction)
        self.white, self.systematic, self.steepness = np.zeros((3, self.windows.rows))
        self.systematic += ROUNDING
        for name, (which, rise) in self.slopes.items():
            square = (self.direction[which] @ rise) ** 2
            self.white += square * self.windows.noise[name] ** 2
            self.systematic += square * self.windows.tolerance.get(name, 0.0) ** 2
            self.steepness += square

    def residual(self) -> Array:
        levels = (self.direction @ self.levels)[self.windows.run]
        return self.direction @ self.samples - np.repeat(levels, self.windows.sizes)

    def misfit(self, roughness: float) -> float:
        """The reduced χ² of the windows' mean residuals."""
        squares = self.windows.sizes * (self.direction @ self.means) ** 2
        return float(np.sum(squares / self.variance(roughness)) / self.freedom)

    def roughness(self) -> float:
        """The residual's white variance over the expected one. No signal leaks in if the relation holds."""
        run = np.repeat(self.windows.run, self.windows.sizes)
        inside = run[2:] == run[:-2]
        if not inside.any() or not self.white.any():
            return 1.0
        expected = np.convolve(self.white, [1, 4, 1], "valid")[inside]
        weights = 1 / np.maximum(expected, expected.mean() / MOST_TRUST)
        return float(np.diff(self.residual(), 2)[inside] ** 2 @ weights / (expected @ weights))

    def covariance(self, roughness: float) -> Array:
        """Of the direction with its first entry held, by the sandwich rule for noisy regressors."""
        white_share = np.mean(self.windows.mean(self.white) / self.variance())
        scatter = max(self.misfit(1.0), roughness * white_share)
        if any(self.windows.tolerance.values()):
            scatter *= max(1.0, self.freedom / LEAST_WINDOWS)
        ratio = (self.direction @ self.gram @ self.direction) / (self.direction @ self.noise @ self.direction)
        curvature = (self.gram - ratio * self.noise)[1:, 1:]
        bread = np.linalg.pinv(curvature, rcond=ROUNDING / 100, hermitian=True)
        covariance = np.zeros(self.gram.shape)
        covariance[1:, 1:] = scatter * bread @ self.gram[1:, 1:] @ bread
        return covariance
