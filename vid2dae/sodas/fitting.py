"""The final fit of one relation, with each window weighted by its own noise, and its test."""

from collections.abc import Sequence

import numpy as np
from scipy.special import fdtri

from vid2dae.series import Array
from vid2dae.sodas.moments import ROUNDING, SYSTEMATIC_FREEDOM, run_means
from vid2dae.sodas.relation import Relation
from vid2dae.sodas.terms import Term
from vid2dae.sodas.windows import Windows

# Reweighting (Kanatani's renormalisation of Sampson's distance) settles in this many rounds.
ROUNDS = 3
# Where a gradient vanishes, its noise is not known well enough to trust a window more than this much.
MOST_TRUST = 30.0
# A true relation fails the test this rarely by chance.
FALSE_REJECTION = 2e-4
# Real noise is never quite white: the averaged residual's variance may be this much above its share.
SLACK = 1.15
# The residual's own roughness replaces the estimated noise, unless it is this much larger in variance.
MOST_ROUGHNESS = 1.5


def fit_relation(windows: Windows, terms: Sequence[Term], *, per_run: bool = False) -> Relation:
    """Fit `terms` with the first one's coefficient fixed at 1. With `per_run`, fit an invariant."""
    samples = np.array([windows.unbiased(term) for term in terms])
    sizes = np.sqrt(np.mean(samples**2, axis=1))
    sizes[sizes == 0] = 1.0
    samples /= sizes[:, None]
    slopes = {name: (j, x / sizes[j, None]) for name, (j, x) in windows.slopes(list(terms)).items()}
    raw = windows.mean(samples)
    weights = np.ones(len(windows))
    for _ in range(ROUNDS):
        levels = run_means(raw, weights * windows.sizes, windows.run) if per_run else None
        means = raw if levels is None else raw - levels[:, windows.run]
        gram = (means * weights * windows.sizes) @ means.T
        noise = _noise_matrix(windows, slopes, weights, len(terms))
        ridge = ROUNDING * np.sum(weights * windows.sizes) * np.eye(len(terms))
        eigenvalues, vectors = np.linalg.eig(np.linalg.solve(gram + ridge, noise + ridge))
        direction = vectors[:, np.argmax(eigenvalues.real)].real
        white, systematic, steepness = _variances(windows, slopes, direction)
        variance = windows.mean(white) + windows.sizes * windows.mean(systematic)
        used, weights = weights, 1 / np.maximum(variance, variance.mean() / MOST_TRUST)

    freedom = max(1, len(windows) - per_run * len(np.unique(windows.run)) - len(terms) + 1)
    residual = direction @ samples
    if levels is not None:
        residual = residual - np.repeat((direction @ levels)[windows.run], windows.sizes)
    roughness = _roughness(windows, residual, white)
    expected = min(roughness, MOST_ROUGHNESS) * windows.mean(white) + windows.sizes * windows.mean(systematic)
    squares = windows.sizes * (direction @ means) ** 2
    misfit = np.sum(squares / np.maximum(expected, expected.mean() / MOST_TRUST)) / freedom
    limit = SLACK * fdtri(freedom, max(1.0, windows.rows / 2), 1 - FALSE_REJECTION)

    scatter = max(np.sum(squares * used) / freedom, roughness * np.mean(windows.mean(white) * used))
    if any(windows.tolerance.values()):
        scatter *= max(1.0, freedom / SYSTEMATIC_FREEDOM)
    first = (direction[0] or ROUNDING) / sizes[0]
    explained = (direction @ gram @ direction) / (direction @ (noise + ridge) @ direction)
    covariance = scatter * _sandwich(gram + ridge, explained * noise) / np.outer(sizes, sizes) / first**2
    coefficients = direction / sizes / first
    coefficients[0] = 1.0
    return Relation(
        tuple(terms),
        coefficients,
        covariance,
        distance=float(np.sqrt(np.sum(residual**2) / (np.sum(steepness) or 1.0))),
        misfit=float(np.sqrt(misfit)),
        holds=bool(misfit <= limit),
        values=() if levels is None else tuple((direction @ levels / first).tolist()),
    )


def _noise_matrix(
    windows: Windows, slopes: dict[str, tuple[list[int], Array]], weights: Array, size: int
) -> Array:
    noise = np.zeros((size, size))
    share, lengths = (np.repeat(x, windows.sizes) for x in (weights / windows.sizes, windows.sizes))
    for name, (which, slope) in slopes.items():
        variance = windows.noise[name] ** 2 + lengths * windows.tolerance.get(name, 0.0) ** 2
        noise[np.ix_(which, which)] += (slope * (share * variance)) @ slope.T
    return noise


def _variances(windows: Windows, slopes: dict[str, tuple[list[int], Array]], direction: Array) -> Array:
    """At each row: the residual's white and systematic variance, and its squared gradient."""
    parts = np.zeros((3, windows.rows))
    parts[1] = ROUNDING
    for name, (which, slope) in slopes.items():
        square = (direction[which] @ slope) ** 2
        parts[0] += square * windows.noise[name] ** 2
        parts[1] += square * windows.tolerance.get(name, 0.0) ** 2
        parts[2] += square
    return parts


def _roughness(windows: Windows, residual: Array, white: Array) -> float:
    """The residual's white variance over the expected one. No signal leaks into it if the relation holds."""
    run = np.repeat(windows.run, windows.sizes)
    inside = run[2:] == run[:-2]
    floor = white.mean() / MOST_TRUST
    if not inside.any() or floor == 0:
        return 1.0
    expected = np.convolve(np.maximum(white, floor), [1, 4, 1], "valid")
    usual = np.convolve(white, [1, 4, 1], "valid") / expected
    return float(np.sum((np.diff(residual, 2) ** 2 / expected)[inside]) / (np.sum(usual[inside]) or 1.0))


def _sandwich(gram: Array, noise: Array) -> Array:
    """The covariance of all coefficients but the first, when the terms themselves are noisy."""
    covariance = np.zeros(gram.shape)
    bread = np.linalg.pinv((gram - noise)[1:, 1:], rcond=ROUNDING / 100, hermitian=True)
    covariance[1:, 1:] = bread @ gram[1:, 1:] @ bread
    return covariance
