"""Choosing the terms of one differential equation, judged against the noise of its weak form.

The residual's covariance is propagated from the samples' noise (as in WENDy: Bortz, Messenger and
Dukic, 2023), plus whatever error the noise cannot account for.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, sparse

from vid2dae.expr.terms import Term, Values, evaluate_sum, format_sum
from vid2dae.series import Array
from vid2dae.sodas.stepwise import CLOSE, Support, stepwise
from vid2dae.sodas.weak import Windows
from vid2dae.sodas.windows import curvature

_NEGLIGIBLE = 1e-3  # share of the derivative below which no term is sought, however clean the data
_RIDGE = 0.02  # share of each window's variance treated as its own, which keeps the whitening mild
# Error beyond the noise does not average out, so it counts as this many independent windows at most.
_SYSTEMATIC_WINDOWS = 30
_ROUNDS = 4  # of choosing terms and updating the covariance
_PROBES = 16  # random vectors for the diagonal of the whitened noise


@dataclass(frozen=True, eq=False)
class Motion:
    """One differential equation: the `order`-th derivative of `variable` as a sum of terms.

    `misfit` is the residual over what noise alone would leave (1 is perfect). `unexplained` is the
    residual beyond noise, as a share of the derivative. `rivals` are other sets of terms that fit
    about as well.
    """

    variable: str
    order: int
    terms: tuple[Term, ...]
    coefficients: Array
    covariance: Array
    misfit: float
    unexplained: float
    rivals: tuple[Motion, ...] = ()

    @property
    def stderr(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    def __str__(self) -> str:
        return format_sum(zip(self.coefficients, self.terms, strict=True))


class WeakEquation:
    """The weak form of `variable`'s derivative against a library, ready for any choice of terms."""

    def __init__(
        self,
        variable: str,
        order: int,
        library: Sequence[Term],
        values: Values,
        noise: Values,
        windows: Windows,
    ) -> None:
        self.variable, self.order, self.library, self.windows = variable, order, tuple(library), windows
        used = {variable}.union(*(term.variables for term in library))
        self._variance = {name: np.nan_to_num(noise[name]) ** 2 for name in sorted(used & set(noise))}
        self._slopes = {name: self._library_slopes(name, values) for name in self._variance}
        columns = np.zeros((windows.average.shape[1], len(library)))
        for j, term in enumerate(library):
            columns[:, j] = _unbiased(term, values, self._variance)
        self.design = windows.average @ np.nan_to_num(columns)
        self.target = windows.derivative @ np.nan_to_num(values[variable] - np.nanmean(values[variable]))
        gain = windows.derivative.power(2).sum(axis=1)
        unresolved = (windows.roughness - 3 * (windows.average @ self._variance[variable])).clip(0)
        self._floor = (
            gain * unresolved + _NEGLIGIBLE**2 * np.mean(self.target**2) + np.finfo(float).tiny ** 0.5
        )

    def select(self) -> Motion:
        """The best-supported equation, with its rivals."""
        support: Support = ()
        coefficients = np.zeros(0)
        seen: set[Support] = set()
        for round_ in range(_ROUNDS):
            problem = self._whiten(support, coefficients, trust_residual=round_ > 0)
            tried = problem.search(support)
            support = min(tried, key=tried.__getitem__)
            coefficients = problem.coefficients(support)
            if support in seen:
                break
            seen.add(support)
        close = [s for s in sorted(tried, key=tried.__getitem__) if tried[s] < tried[support] + CLOSE]
        sizes = np.linalg.norm(self.design[:, list(support)] * coefficients, axis=0)
        support = tuple(np.compress(sizes > 2 * _NEGLIGIBLE * np.linalg.norm(self.target), support).tolist())
        rivals = [s for s in close if not set(s) >= set(support)][:3]
        return self._motion(problem, support, tuple(self._motion(problem, s) for s in rivals))

    def fit(self, support: Support) -> Motion:
        """The equation with exactly these terms of the library."""
        coefficients = np.zeros(len(support))
        for round_ in range(3):
            problem = self._whiten(support, coefficients, trust_residual=round_ > 0)
            coefficients = problem.coefficients(support)
        return self._motion(problem, support)

    def noise_covariance(self, support: Support, coefficients: Array) -> sparse.csr_array:
        """(K, K) covariance that the samples' white noise gives the residual."""
        covariance = sparse.csr_array((len(self.windows),) * 2)
        for name, variance in self._variance.items():
            slope = self._slopes[name][:, list(support)] @ coefficients
            if name != self.variable and not slope.any():
                continue
            response = self.windows.average.multiply(-slope).tocsr()
            if name == self.variable:
                response = response + self.windows.derivative
            covariance = covariance + response.multiply(variance) @ response.T
        return covariance

    def _library_slopes(self, name: str, values: Values) -> Array:
        slopes = np.zeros((self.windows.average.shape[1], len(self.library)))
        for j, term in enumerate(self.library):
            if name in term.variables:
                slopes[:, j] = evaluate_sum(term.derivative(name), values)
        return np.nan_to_num(slopes)

    def _motion(self, problem: _Whitened, support: Support, rivals: tuple[Motion, ...] = ()) -> Motion:
        coefficients = problem.coefficients(support)
        residual = self.target - self.design[:, list(support)] @ coefficients
        expected = self.noise_covariance(support, coefficients).diagonal() + self._floor
        power = np.mean(self.target**2)
        excess = max(np.mean(residual**2 - _chance(len(residual)) * expected), 0)
        return Motion(
            self.variable,
            self.order,
            tuple(self.library[j] for j in support),
            coefficients,
            problem.covariance(support),
            misfit=float(np.sqrt(np.mean(residual**2 / expected))),
            unexplained=float(np.sqrt(excess / power)) if power > 0 else 0.0,
            rivals=rivals,
        )

    def _whiten(self, support: Support, coefficients: Array, trust_residual: bool) -> _Whitened:
        average, count = self.windows.average, len(self.windows)
        white = self.noise_covariance(support, coefficients)
        expected = white.diagonal() + self._floor
        residual = self.target - self.design[:, list(support)] @ coefficients
        if trust_residual:
            excess = _excess_variance(residual, expected)
        else:
            excess = 0.05**2 * float(np.mean(self.target**2))
        overlap = average @ average.T
        own = self._floor + _RIDGE * (expected + excess)
        factor = _banded_cholesky(
            white + overlap * (excess / overlap.diagonal().mean()) + sparse.diags_array(own)
        )
        bands = (len(factor) - 1, 0)
        columns = linalg.solve_banded(bands, factor, np.column_stack([self.design, self.target]))
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (count, _PROBES))
        probes = linalg.cho_solve_banded((factor, True), _banded_product(factor, probes))
        noise = self._noise_gram(probes)
        weights = np.zeros(len(noise))
        weights[[*support, -1]] = *coefficients, -1
        rest = max(count - float(weights @ noise @ weights), 0.01 * count)
        share = float(np.mean(expected / (expected + excess))) if trust_residual else 1.0
        independent = max(count * share**2, min(count, _SYSTEMATIC_WINDOWS))
        degrees = np.array([term.degree for term in self.library], float)
        return _Whitened(columns.T @ columns, noise, rest, count, independent, degrees)

    def _noise_gram(self, probes: Array) -> Array:
        """What the samples' noise adds, on average, to the Gram matrix of the whitened columns."""
        averaged, differenced = self.windows.average.T @ probes, self.windows.derivative.T @ probes
        gram = np.zeros((len(self.library) + 1,) * 2)
        reach = np.mean(averaged**2, axis=1)
        for name, variance in self._variance.items():
            gram[:-1, :-1] += self._slopes[name].T @ (self._slopes[name] * (variance * reach)[:, None])
        variance = self._variance[self.variable]
        gram[-1, :-1] = gram[:-1, -1] = (variance * np.mean(averaged * differenced, axis=1)) @ self._slopes[
            self.variable
        ]
        gram[-1, -1] = variance @ np.mean(differenced**2, axis=1)
        return gram


class _Whitened:
    """Least squares of the last column on any others, from their Gram matrix."""

    def __init__(
        self, gram: Array, noise: Array, rest: float, count: int, independent: float, degrees: Array
    ) -> None:
        self._scale = np.sqrt(np.diag(gram)).clip(np.finfo(float).tiny ** 0.25)
        outer = np.outer(self._scale, self._scale)
        self._gram, self._noise = gram / outer + 1e-13 * np.eye(len(gram)), noise / outer
        self._rest, self._count, self._independent = rest / outer[-1, -1], count, independent
        # BIC, with the risk of picking one of many, and the simpler of two terms that fit alike.
        self._penalty = np.log(independent) + 2 * np.log(len(degrees) + 1) + 2.5 * degrees

    def search(self, previous: Support) -> dict[Support, float]:
        size = len(self._penalty)
        most = min(size, max(1, self._count // 2))
        starts = {(), previous} | ({tuple(range(size))} if size <= min(most, 40) else set())
        tried: dict[Support, float] = {}
        for start in starts:
            tried |= stepwise(self._cost, size, start, most=most)
        return tried

    def coefficients(self, support: Support) -> Array:
        return self._solve([support])[0][0] * self._scale[-1] / self._scale[list(support)]

    def covariance(self, support: Support) -> Array:
        chosen = list(support)
        variance = self._solve([support])[1][0] * self._scale[-1] ** 2 / max(self._count - len(chosen), 1)
        inverse = np.linalg.inv(self._gram[np.ix_(chosen, chosen)])
        inflation = max(variance, 1.0) * self._count / self._independent
        return inflation * inverse / np.outer(self._scale[chosen], self._scale[chosen])

    def _solve(self, supports: Sequence[Support]) -> tuple[Array, Array]:
        index = np.array(supports, np.intp).reshape(len(supports), -1)
        moments = self._gram[index, -1]
        solution = np.linalg.solve(self._gram[index[:, :, None], index[:, None]], moments[..., None])[..., 0]
        return solution, (self._gram[-1, -1] - np.sum(solution * moments, axis=1)).clip(0)

    def _cost(self, supports: Sequence[Support]) -> Array:
        solution, residual = self._solve(supports)
        index = np.array([(*support, -1) for support in supports], np.intp)
        weights = np.column_stack([solution, -np.ones(len(index))])
        # Dividing by each candidate's own noise gives no credit for averaging noisy copies of a term.
        noise = np.einsum("si,sij,sj->s", weights, self._noise[index[:, :, None], index[:, None]], weights)
        ratio = residual / (noise.clip(0) + self._rest)
        surprise = np.minimum(ratio, 1) + np.log(np.maximum(ratio, 1))
        return self._independent * surprise + self._penalty[index[:, :-1]].sum(axis=1)


def _unbiased(term: Term, values: Values, variance: Mapping[str, Array]) -> Array:
    """The term's samples, less the mean that noise adds through its curvature."""
    column = term.evaluate(values)
    for name in sorted(term.variables & set(variance)):
        if bend := curvature(term, name):
            column = column - variance[name] / 2 * evaluate_sum(bend, values)
    return column


def _chance(count: int) -> float:
    """How far above one the mean square of this many overlapping unit residuals may stray."""
    return 1 + 2 * float(np.sqrt(4 / count))


def _excess_variance(residual: Array, expected: Array) -> float:
    """The variance to add to every window so that the residual is no longer surprising."""
    if np.mean(residual**2 / expected) <= _chance(len(residual)):
        return 0.0
    power = float(np.mean(residual**2))
    return power * optimize.brentq(
        lambda share: np.mean(residual**2 / (expected + share * power)) - 1, 0, 1.01
    )


def _banded_cholesky(matrix: sparse.csr_array) -> Array:
    lower = sparse.tril(matrix).tocoo()
    bands = np.zeros((int(np.max(lower.row - lower.col)) + 1, matrix.shape[0]))
    bands[lower.row - lower.col, lower.col] = lower.data
    return linalg.cholesky_banded(bands, lower=True)


def _banded_product(factor: Array, vectors: Array) -> Array:
    size = factor.shape[1]
    return sparse.dia_array((factor, -np.arange(len(factor))), shape=(size, size)) @ vectors
