"""Emptying the cells that would mislead, and putting the markers in order."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vid2dae.series import Array, Mask
from vid2dae.video.geometry import is_linked

# Sizes are compared with this many neighbouring sightings, enough to outnumber a pass behind a post.
_NEIGHBOURS = 31
# A change of log area is a partial cover if it exceeds both this and this many times the usual change.
_LEAST_BITE = 0.07
_BITE_SCATTERS = 6.0
# A repeated frame's step is under this fraction of the steps on both sides, which are over this many pixels.
_STALL = 0.15
_CLEAR_STEP = 0.7
_LONGEST_REPEAT = 4
# More than this share of repeats is no accident: the frame rate was converted.
MANY_REPEATS = 0.02


def partly_hidden(sizes: Array) -> Mask:
    """The rows in which a marker is smaller or larger than just before and after, so its centre is off.

    `sizes` is (rows, 2): log area, which blur alters too, and log bulk, which light does. Both must change.
    """
    seen = np.flatnonzero(np.isfinite(sizes[:, 0]))
    bitten = np.zeros(len(sizes), bool)
    if len(seen) > _NEIGHBOURS:
        usual = np.column_stack([_running_median(column) for column in sizes[seen].T])
        change = sizes[seen] - usual
        limit = np.maximum(_LEAST_BITE, _BITE_SCATTERS * np.median(abs(change), axis=0))
        # Just after a hand lets go it is the neighbours that are odd, so it must be odd for the clip too.
        changes = np.hstack([change / limit, (sizes[seen] - np.median(sizes[seen], axis=0)) / limit])
        bitten[seen] = (changes > 1).all(axis=1) | (changes < -1).all(axis=1)
    return bitten


def _running_median(values: Array) -> Array:
    windows = sliding_window_view(np.pad(values, _NEIGHBOURS // 2, mode="reflect"), _NEIGHBOURS)
    blocks = np.array_split(windows, len(windows) // 4096 + 1)  # the median copies what it is given
    return np.concatenate([np.median(block, axis=1) for block in blocks])


def repeated_frames(xy: Array) -> Mask:
    """The rows of (rows, markers, 2) in which all stops dead in mid-flight, showing an older moment."""
    steps = np.nan_to_num(np.diff(xy, axis=0).reshape(len(xy) - 1, -1), nan=0.0)
    length = np.where(
        np.isfinite(np.diff(xy, axis=0)).any(axis=(1, 2)), np.linalg.norm(steps, axis=1), np.nan
    )
    repeated = np.zeros(len(xy), bool)
    for run in range(1, min(_LONGEST_REPEAT, len(steps) - 2) + 1):
        windows = sliding_window_view(length, run + 2)
        around = np.minimum(windows[:, 0], windows[:, -1])
        onward = np.sum(steps[: -run - 1] * steps[run + 1 :], axis=1) > 0  # a turning point stops too
        stalled = onward & (around > _CLEAR_STEP) & (windows[:, 1:-1].max(axis=1) < _STALL * around)
        for offset in range(run):
            repeated[np.flatnonzero(stalled) + 2 + offset] = True
    if repeated.mean() > MANY_REPEATS:  # then the doubtful stops, near turning points, are repeats too
        beside = np.fmax(np.r_[length[1:], 0], np.r_[0, length[:-1]])
        repeated[1:] |= (length < _STALL * beside) & (beside > _CLEAR_STEP / 3)
    return repeated


def outward_order(xy: Array) -> list[int]:
    """The markers of (rows, markers, 2) along each chain from its pivot, and chains from left to right."""
    left = sorted(range(xy.shape[1]), key=lambda marker: np.nanmean(xy[:, marker, 0]))
    order: list[int] = []
    while left:
        hanging = [marker for marker in left if order and is_linked(xy[:, order[-1]], xy[:, marker])]
        linked = [a for a in left if any(is_linked(xy[:, a], xy[:, b]) for b in left if b != a)]
        if hanging:
            order.append(hanging[0])
        elif left[0] in linked:
            order.append(min(linked, key=lambda marker: _off_circle(xy[:, marker])))
        else:
            order.append(left[0])
        left.remove(order[-1])
    return order


def _off_circle(path: Array) -> float:
    """How far a path strays from its best circle, with a slight preference for the smaller motion."""
    points = path[np.isfinite(path).all(axis=1)]
    points = points - points.mean(axis=0)
    design = np.column_stack([2 * points, np.ones(len(points))])
    centre = np.linalg.lstsq(design, (points**2).sum(axis=1))[0][:2]
    return float(np.hypot(*(points - centre).T).std() + 0.01 * points.std())
