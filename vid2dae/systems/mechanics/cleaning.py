"""Setting aside samples that say nothing about the motion: false detections and standstills."""

import numpy as np
from scipy import ndimage

from vid2dae.prepare.gaps import is_complete
from vid2dae.series import Array, Indices, Mask
from vid2dae.sodas.weak import natural_width
from vid2dae.systems.mechanics.curves import turns

_SPIKE = 6.0  # times the usual local miss of a straight-line prediction
_JUMP = 8.0  # times the usual local speed
_SHORTEST_PIECE = 6  # samples between two jumps, below which the tracker was on something else
_STILL_NOISE = 6.0  # white noise alone spans about this many standard deviations in a window
_STILL_SHARE = 0.01  # of the widest swing: smaller swings are mostly rounding and stiction
_OTHER_ZERO = 0.03  # of the motion: zeros that differ by less may only be badly estimated


def outliers(t: Array, run: Indices, position: Array, noise: float) -> Mask:
    """Rows of the (n, k) `position` that follow from neither the samples before nor those after."""
    flagged = np.zeros(len(t), bool)
    known = is_complete(position)
    for rows in _by_run(run, known):
        for test in (_spikes, _strays, _spikes):
            kept = rows[~flagged[rows]]
            if len(kept) >= 8:
                flagged[kept] = test(t[kept], position[kept], noise)
    return flagged


def standstill(t: Array, run: Indices, position: Array, noise: Array) -> Mask:
    """Rows in which nothing in the (n, k) `position` moves for about an oscillation or more."""
    still = np.zeros(len(t), bool)
    known = is_complete(position)
    if known.sum() < 30:
        return still
    main = int(np.argmax(np.ptp(position[known], axis=0)))
    width = max(natural_width(t, run, position[:, main], noise[:, main], 2), 11) | 1
    travel = np.zeros(position.shape)
    for rows in _by_run(run, known):
        smooth = ndimage.median_filter(position[rows], (3, 1), mode="mirror")
        travel[rows] = ndimage.maximum_filter1d(smooth, width, 0) - ndimage.minimum_filter1d(smooth, width, 0)
    quiet = (travel <= np.maximum(_STILL_NOISE * noise, _STILL_SHARE * travel.max())).all(axis=1)
    for rows in _by_run(run, known):
        still[rows] = ndimage.maximum_filter1d(quiet[rows], width)
    return still


def zero_shifts(run: Indices, values: Array) -> Array:
    """(n,) for a sensor that swings about another level in each run, how far that is from the first run's.

    Encoders are often zeroed by hand before each run.
    """
    shifts, parts = np.zeros(len(values)), _by_run(run, np.isfinite(values))
    if len(parts) > 1 and all(turns(values[rows]) >= 4 for rows in parts):
        rests = np.array([np.average(values[rows], weights=np.hanning(len(rows))) for rows in parts])
        if _OTHER_ZERO < rests.std() / np.nanstd(values) < 0.5:
            for rows, rest in zip(parts, rests, strict=True):
                shifts[run == run[rows[0]]] = rest - rests[0]
    return shifts


def _by_run(run: Indices, known: Mask) -> list[Indices]:
    rows = np.flatnonzero(known)
    return np.split(rows, np.flatnonzero(np.diff(run[rows])) + 1) if len(rows) else []


def _usual(size: Array) -> Array:
    return np.maximum(ndimage.median_filter(size, 15, mode="mirror"), np.quantile(size, 0.6))


def _spikes(t: Array, position: Array, noise: float) -> Mask:
    def miss(at: slice, first: slice, second: slice) -> Array:
        lever = ((t[at] - t[first]) / (t[second] - t[first]))[:, None]
        line = position[first] + lever * (position[second] - position[first])
        return np.linalg.norm(position[at] - line, axis=1)

    early, middle, late = slice(None, -2), slice(1, -1), slice(2, None)
    between = miss(middle, early, late)
    nearest = np.minimum(
        np.r_[np.inf, np.inf, miss(late, early, middle)], np.r_[miss(early, middle, late), np.inf, np.inf]
    )
    nearest[1:-1] = np.minimum(nearest[1:-1], between)
    # Extrapolation misses by twice as much as interpolation, and most of all across a gap.
    step = np.diff(t) / np.median(np.diff(t))
    allowance = np.r_[2 * step[0], np.minimum(step[:-1], step[1:]), 2 * step[-1]].clip(1) ** 2
    usual = np.pad(_usual(between), 1, mode="edge").clip(noise + 1e-4 * np.ptp(position, axis=0).max())
    return nearest > _SPIKE * usual * allowance


def _strays(t: Array, position: Array, noise: float) -> Mask:
    distance = np.linalg.norm(np.diff(position, axis=0), axis=1)
    speed = distance / np.diff(t)
    jumps = (speed > _JUMP * _usual(speed)) & (distance > 20 * noise + 0.05 * np.ptp(position, axis=0).max())
    piece = np.r_[0, np.cumsum(jumps)]
    return np.bincount(piece)[piece] < _SHORTEST_PIECE
