"""Complete rows for the algebraic search, from a series with missing values."""

from dataclasses import replace

import numpy as np

from vid2dae.series import Array, Mask, TimeSeries

# While this share of the rows is complete, the others are simply left out.
ENOUGH_COMPLETE = 0.6
# Otherwise gaps of up to this many samples are bridged for the search; final fits never use them.
LONGEST_BRIDGE = 4


def is_complete(values: Array) -> Mask:
    """Which rows have no missing value."""
    return np.asarray(np.isfinite(values).all(axis=1))


def complete_rows(series: TimeSeries, noise: Array) -> tuple[TimeSeries, Array, Mask]:
    """Rows with no missing value, their noise, and which of their values were measured and not bridged."""
    measured = np.isfinite(series.values)
    if measured.all(axis=1).mean() < ENOUGH_COMPLETE:
        values, noise = series.values.copy(), noise.copy()
        for run in series.runs():
            for j in range(len(series.names)):
                _bridge(series.t[run], values[run, j], noise[run, j])
        series = replace(series, values=values)
    keep = is_complete(series.values)
    return (series, noise, measured) if keep.all() else (series.rows(keep), noise[keep], measured[keep])


def _bridge(t: Array, x: Array, noise: Array) -> None:
    """Fill short gaps in place, and widen their noise by how much the curve there is in doubt."""
    from scipy.interpolate import CubicSpline, PchipInterpolator

    known, missing = np.flatnonzero(np.isfinite(x)), np.flatnonzero(~np.isfinite(x))
    if len(known) < 4:
        return
    inside = missing[(missing > known[0]) & (missing < known[-1])]
    after = np.searchsorted(known, inside)
    gaps = inside[known[after] - known[after - 1] - 1 <= LONGEST_BRIDGE]
    if len(gaps):
        cautious, bold = (curve(t[known], x[known])(t[gaps]) for curve in (PchipInterpolator, CubicSpline))
        x[gaps], noise[gaps] = cautious, np.hypot(noise[gaps], bold - cautious)
