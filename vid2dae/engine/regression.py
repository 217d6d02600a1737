"""The errors, the score and the verdict for a law with too many states to be laid along the samples.

Such a law, as a power grid's, is fitted as a regression and simulated as the user would simulate it.
"""

import numpy as np

from vid2dae.engine import errors
from vid2dae.engine.fit import Fit, gram_of
from vid2dae.engine.samples import Mesh, Samples
from vid2dae.engine.score import CLOSE
from vid2dae.engine.smooth import smooth_misses
from vid2dae.engine.system import System
from vid2dae.engine.verdict import DIFFERENT, beyond_noise, is_predicted, lawless_miss, rough_variance
from vid2dae.expr.tree import Name
from vid2dae.prepare.noise import robust_spread
from vid2dae.series import Array, Indices, Mask, TimeSeries

# Noise that an instrument's filter has smoothed is forgotten within about this many samples.
_FILTER = 16


def long_run_factor(values: Array) -> float:
    """How much more the noise counts in a mean of many samples than its changes between them show.

    The (n, k) values are in units of those changes, and half of their combinations obey constraints. So the
    quietest combinations hold only noise, before any constraint is known. They are chosen on every other
    block of rows, and measured on the rest. What still grows over a whole block is an error of those linear
    constraints, and is not taken for noise.
    """
    values = values[np.isfinite(values).all(axis=1)]
    if not (count := len(values) // (4 * _FILTER)) > 1:
        return 1.0
    halves = (values - values.mean(axis=0))[: count * 4 * _FILTER].reshape(count, 2, 2 * _FILTER, -1)
    quietest = [np.linalg.eigh(gram_of(halves[:, k]))[1][:, : len(values.T) // 4] for k in (0, 1)]
    quiet = np.concatenate([(halves[:, 1 - k] @ axes).mT for k, axes in enumerate(quietest)])

    def level(width: int) -> float:
        steps = np.diff(quiet.reshape(-1, 2, width).mean(axis=2), axis=1)
        return robust_spread(steps.ravel()) * float(np.sqrt(width / 2))

    lingers = level(2) > level(1) * (1 + np.sqrt(CLOSE * 3 / quiet.size))
    # Doubling the width leaves the level of white noise as it is, and doubles that of a random walk.
    return max(level(_FILTER), 1.0) if lingers and level(_FILTER) < np.sqrt(2) * level(_FILTER // 2) else 1.0


def stretches(count: int) -> Indices:
    """The first of so many rows in each cluster of time."""
    return np.flatnonzero(np.diff(errors.by_time(count), prepend=-1))


def widened(covariance: Array, moves: Array, inflation: float = 1.0) -> Array:
    """That of independent errors, widened to the effective count, or to the clusters' if that is more.

    `moves` are (clusters, p) how far each cluster's residual moves the estimates.
    """
    variance, clusters = np.abs(np.diag(covariance)).clip(1e-300), len(moves)
    between = np.sum(moves**2, axis=0) * clusters / (clusters - 1) if clusters > 2 else 0.0
    widening = np.sqrt(np.maximum(between / variance, inflation))
    return covariance * np.outer(widening, widening)


def misfit_cost(chi_square: float, size: int) -> float:
    """ν ln χ² for `size` independent values, but with their noise no smaller than it was measured to be."""
    return min(chi_square, size) + size * float(np.log(max(chi_square / size, 1)))


def term_price(choices: float, size: int) -> float:
    """Of a term that is picked among so many, and of fitting its constant to `size` values."""
    return float(2 * np.log(choices) + np.log(size + 1))


def margin(claims: int) -> float:
    """How far behind every rival must be, for all of so many claims together to have none that is close."""
    return CLOSE + 2 * float(np.log(max(claims, 1)))


def is_sharp(values: Array, stderr: Array) -> Mask:
    """Which of these positive constants the data fix well enough."""
    return stderr < DIFFERENT * values


def hidden_quarters(series: TimeSeries) -> Mask:
    """The rows to leave out of a fit and predict: the second and the last quarter of each run."""
    return 4 * series.places() // np.bincount(series.run)[series.run] % 2 == 1


def held_out(samples: Samples, predicted: Array, hidden: Mask) -> tuple[bool, float]:
    """Whether an (n, k) prediction of the `hidden` rows holds, and its miss as a share of the spread."""
    names = samples.series.names
    given = System({}, {name: Name(name) for name in names}, inputs=names)
    samples = Samples(
        samples.series, samples.noise, dict(zip(names, predicted.T, strict=True)), bodies=samples.bodies
    )
    fit = Fit(given, samples, Mesh.of(samples), np.zeros((len(samples), 0)), {}, np.zeros(0), np.inf)
    smooth, noise = smooth_misses(samples, samples.longest)
    rough = rough_variance(fit, samples.weight**2)
    lawless = lawless_miss(samples, smooth, np.minimum(noise, rough))
    miss = beyond_noise(fit, np.where(hidden[:, None], fit.residual, np.nan), local=False)
    # Noise that lingers is not all rough, and is no miss either.
    lingering = samples.by_body(np.mean(samples.noise**2, axis=0) - rough)
    miss = np.sqrt((miss**2 - lingering.clip(0) / samples.spread**2).clip(0))
    return is_predicted(miss, lawless, int(hidden.sum())), float(miss.max())
