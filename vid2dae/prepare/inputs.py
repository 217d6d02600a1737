"""A measured input between its samples, the same for a fit and for a simulation."""

from collections.abc import Callable

import numpy as np

from vid2dae.series import Array


def between(t: Array, values: Array) -> Callable[[Array], Array]:
    """From any times to the (times, k) inputs, given their (n, k) samples, NaN where missing.

    Akima's modified cubic follows a wave closely and does not ring at a step. Beyond its first and last
    sample, an input holds its value.
    """
    curves = [_curve(t[np.isfinite(column)], column[np.isfinite(column)]) for column in values.T]
    return lambda times: np.stack([curve(times) for curve in curves], axis=-1)


def _curve(t: Array, x: Array) -> Callable[[Array], Array]:
    if len(t) < 3 or not np.ptp(x):
        return lambda times: np.interp(times, t, x) if len(t) else np.full(np.shape(times), np.nan)
    from scipy.interpolate import Akima1DInterpolator

    cubic = Akima1DInterpolator(t, x, method="makima")
    return lambda times: cubic(np.clip(times, t[0], t[-1]))
