"""Savitzky-Golay and spline smoothing and derivatives, as the paper's method uses them."""

import warnings
from dataclasses import replace

import numpy as np

from vid2dae.errors import InputError
from vid2dae.prepare.noise import estimate_noise
from vid2dae.series import Array, Indices, TimeSeries
from vid2dae.sodas.weak import local_derivatives, stretches
from vid2dae.sodas.windows import SAMPLE_ROWS

# Quartics keep the height of a peak and have a second derivative that bends.
DEGREE = 4
# Savitzky-Golay windows tried, in samples.
WINDOWS = (7, 11, 15, 21, 31, 45, 65, 95, 141, 211)
# A spline bridges gaps as a window of this many samples would.
SPLINE_REACH = 40


def smooth(
    series: TimeSeries, *, kind: str = "savgol", derivative: int = 0, window: int | None = None
) -> TimeSeries:
    """Each column smoothed, or its first or second `derivative`, run by run at the true sample times.

    Smoothing follows each column's noise, unless a Savitzky-Golay `window` (in samples) is given.
    """
    if kind not in ("savgol", "spline") or derivative not in (0, 1, 2):
        raise InputError(
            f"smoothing is 'savgol' or 'spline' with derivative 0 to 2, not {kind!r}, {derivative}"
        )
    if window is not None and (kind != "savgol" or window < 5):
        raise InputError("window is for 'savgol' smoothing, and must be at least 5 samples")
    result = np.empty(series.values.shape)
    for j, (x, noise) in enumerate(zip(series.values.T, estimate_noise(series).T, strict=True)):
        if kind == "spline":
            result[:, j] = _spline(series.t, series.run, x, noise, derivative)
        elif width := window or _best_window(series.t, series.run, x, noise):
            result[:, j] = local_derivatives(series.t, series.run, x, width, DEGREE)[derivative]
        else:
            result[:, j] = (
                local_derivatives(series.t, series.run, x, WINDOWS[0], DEGREE)[derivative]
                if derivative
                else x
            )
    return replace(series, values=result)


def _best_window(t: Array, run: Indices, x: Array, noise: Array) -> int:
    """The window with the least expected error by Mallows' Cp, or 0 if the samples are better unsmoothed."""
    t, run, x, noise = t[:SAMPLE_ROWS], run[:SAMPLE_ROWS], x[:SAMPLE_ROWS], noise[:SAMPLE_ROWS]
    risks = {0: 2.0}
    for width in (w for w in WINDOWS if w <= np.bincount(run).max()):
        misses = (local_derivatives(t, run, x, width, DEGREE)[0] - x) / noise
        if not np.isfinite(misses).any():
            break
        leverage = np.linalg.pinv(np.vander(np.linspace(-1, 1, width), DEGREE + 1))[-1, width // 2]
        risks[width] = np.nanmean(misses**2) + 2 * leverage
        if risks[width] > 1.5 * min(risks.values()):
            break
    return min(risks, key=risks.__getitem__)


def _spline(t: Array, run: Indices, x: Array, noise: Array, derivative: int) -> Array:
    """The smoothest spline that misses the samples by no more than their noise (Dierckx, 1975)."""
    from scipy.interpolate import splev, splrep

    result = np.full(len(t), np.nan)
    for rows in stretches(t, run, np.isfinite(x), SPLINE_REACH):
        if len(rows) > 5:
            with warnings.catch_warnings():
                # On noiseless data the miss cannot be met exactly, and the nearest spline serves.
                warnings.simplefilter("ignore", RuntimeWarning)
                knots = splrep(t[rows], x[rows], w=1 / noise[rows], k=5, s=len(rows) + np.sqrt(2 * len(rows)))
            result[rows] = splev(t[rows], knots, der=derivative)
    return result
