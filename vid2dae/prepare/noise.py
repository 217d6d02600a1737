"""The white noise of each column, from differences that cancel the smooth signal.

The estimator is that of Gasser, Sroka and Jennen-Steinmetz (1986), carried to higher orders and made
robust: a divided difference of order k is zero on polynomials below that degree, at any spacing.
"""

from collections.abc import Mapping

import numpy as np

from vid2dae.errors import InputError
from vid2dae.series import Array, TimeSeries

# Higher orders cancel faster signals; past 8 a single outlier spoils too many differences.
ORDERS = (2, 3, 4, 6, 8)
# A higher order is believed only if it lowers the estimate by this fraction, and more than chance would.
CLEAR_DROP = 0.03
# Differences beyond this many standard deviations are outliers, kinks or jumps.
CLIP = 3.5
# The standard deviation of a unit normal variable cut at CLIP, and its median absolute value.
CLIPPED_SPREAD, MEDIAN_SIZE = 0.99694, 0.67449
# This many differences fix the noise to about 1%; longer runs are thinned to it.
ENOUGH = 20_000
# Neighbouring differences share samples, so the log of their mean square has about this variance × 1/n.
LOG_VARIANCE = 5.0
# Nothing is known more finely than this fraction of its size: double precision, with room for sums.
RESOLUTION = 1e-14


def estimate_noise(series: TimeSeries) -> Array:
    """The (n, d) standard deviation of each sample's white noise: positive, and constant within a run.

    Gaps, uneven steps, outliers and rounding are allowed for. Short runs borrow from the others as far
    as their noise levels agree.
    """
    noise = np.empty(series.values.shape)
    runs = list(series.runs())
    for j, column in enumerate(series.values.T):
        seen = np.isfinite(column)
        estimates = [_run_noise(series.t[run][seen[run]], column[run][seen[run]]) for run in runs]
        levels = _pool(*np.array(estimates, float).reshape(-1, 2).T)
        floor = max(_rounding(column[seen]), RESOLUTION * np.abs(column[seen]).max(initial=0.0)) or RESOLUTION
        for run, level in zip(runs, levels, strict=True):
            noise[run, j] = max(level, floor)
    return noise


def resolve_noise(series: TimeSeries, noise: float | Mapping[str, float] | Array | None) -> Array:
    """The (n, d) noise from a finder's `noise` argument: None, one level, levels by name, or an array."""
    if noise is None:
        return estimate_noise(series)
    if isinstance(noise, Mapping):
        if unknown := sorted(set(noise) - set(series.names)):
            raise InputError(f"{series.source}: noise is given for {', '.join(unknown)}, which it lacks")
        levels = estimate_noise(series)
        for name, level in noise.items():
            levels[:, series.names.index(name)] = level
    else:
        try:
            levels = np.broadcast_to(np.asarray(noise, float), series.values.shape)
        except ValueError:
            raise InputError("noise must be one number, or one for each column or sample") from None
    if np.any(levels < 0):
        raise InputError("noise is a standard deviation and cannot be negative")
    size = np.fmax.reduce(np.abs(series.values), axis=0, initial=0.0)
    return np.fmax(levels, RESOLUTION * np.where(size > 0, size, 1.0))


def is_random_walk(series: TimeSeries) -> bool:
    """Whether each column's mean square change doubles with the lag, from 1 to 16 samples.

    That of a differential equation's solution grows fourfold, and that of noise not at all.
    """
    squares = []
    for lag in (1, 2, 4, 8, 16):
        steps = (series.values[lag:] - series.values[:-lag])[series.run[lag:] == series.run[:-lag]]
        if len(steps := steps[np.isfinite(steps).all(axis=1)]) < 100:
            return False
        squares.append(np.median(steps**2, axis=0))
    growth = np.diff(np.log2(np.maximum(squares, 1e-300)), axis=0)
    return bool(np.all(np.abs(growth - 1) < 0.7) and np.all(np.abs(growth.mean(axis=0) - 1) < 0.3))


def differences(t: Array, x: Array, order: int, stride: int = 1) -> Array:
    """Divided differences of `order + 1` neighbours, scaled so that white noise keeps its size."""
    times = np.lib.stride_tricks.sliding_window_view(t, order + 1)[::stride].T
    samples = np.lib.stride_tricks.sliding_window_view(x, order + 1)[::stride].T
    times = (times - times[0]) / (times[-1] - times[0])
    weights = np.ones(times.shape)
    for k in range(order + 1):
        gaps = times - times[k]
        gaps[k] = 1.0
        weights /= gaps
    return np.sum(weights * (samples - samples[0]), axis=0) / np.linalg.norm(weights, axis=0)


def robust_spread(residuals: Array) -> float:
    """The standard deviation of zero-mean normal values among outliers, nearly as sharp as their RMS."""
    sizes = np.abs(residuals)
    spread = float(np.median(sizes)) / MEDIAN_SIZE
    for _ in range(3):
        spread = float(np.sqrt(np.mean(sizes[sizes <= CLIP * spread] ** 2))) / CLIPPED_SPREAD
    return spread


def _run_noise(t: Array, x: Array) -> tuple[float, int]:
    """One run's noise, and the number of differences behind it."""
    orders = [order for order in ORDERS if len(x) >= 2 * order + 1] or ([2] if len(x) > 2 else [])
    best = np.inf
    for order in orders:
        spread = robust_spread(differences(t, x, order, stride=1 + len(x) // ENOUGH))
        if spread >= best * (1 - max(CLEAR_DROP, 1 / np.sqrt(len(x)))):
            break
        best = spread
    return (best, len(x) - 2) if orders else (0.0, 0)


def _pool(levels: Array, counts: Array) -> Array:
    """Shrink each run's level towards the common one, by empirical Bayes on the log variance."""
    known = levels > 0
    if not known.any():
        return levels
    logs, chance = 2 * np.log(levels[known]), LOG_VARIANCE / counts[known]
    centre = np.average(logs, weights=1 / chance)
    between = max(0.0, np.sum((logs - centre) ** 2 / chance) - (len(logs) - 1)) / np.sum(1 / chance)
    pooled = np.where(counts > 0, 0.0, np.exp(centre / 2))
    # The log of a mean square is low by half its variance.
    shrunk = centre + (logs - centre) * between / (between + chance) + chance**2 / (between + chance) / 2
    pooled[known] = np.exp(shrunk / 2)
    return pooled


def _rounding(x: Array) -> float:
    """The noise of rounding, if the values lie on a grid: its step over √12."""
    x = x[:: 1 + len(x) // ENOUGH]
    steps = np.diff(np.unique(x))
    # Two or three levels may as well be settings, and evenly spaced values with no repeats are a ramp.
    if len(steps) < 3 or len(steps) + 1 == len(x):
        return 0.0
    multiples = steps / steps.min()
    small = multiples[multiples < 10]
    on_grid = len(small) >= 3 and np.mean(np.abs(small - np.round(small)) < 0.1) > 0.9
    return float(steps.min() / np.sqrt(12)) if on_grid else 0.0
