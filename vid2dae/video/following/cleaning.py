"""Emptying the cells that would mislead, and putting the markers in order."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vid2dae.series import Array, Mask
from vid2dae.video.following.motion import Motion
from vid2dae.video.geometry import circle, is_linked

# Sizes are compared with this many neighbouring sightings, enough to outnumber a pass behind a post.
_NEIGHBOURS = 31
# A change of log area is a partial cover if it exceeds both this and this many times the usual change.
_LEAST_BITE = 0.07
_BITE_SCATTERS = 6.0
# A repeated frame's step is under this fraction of the steps on both sides, which are over this many pixels.
_STALL = 0.15
_CLEAR_STEP = 0.7
_LONGEST_REPEAT = 4
# Compressing a picture again moves a marker by less than this many pixels.
_RECODING = 1.0
# More than this share of repeats is no accident: the frame rate was converted.
MANY_REPEATS = 0.02
# Times are evened out over this many frames each way: a few cycles of any usual pattern of repeats.
_EVEN_SPAN = 12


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
        stalled = (
            onward
            & (around > _CLEAR_STEP)
            & (windows[:, 1:-1].max(axis=1) < np.minimum(_STALL * around, _RECODING))
        )
        for offset in range(run):
            repeated[np.flatnonzero(stalled) + 2 + offset] = True
    if repeated.mean() > MANY_REPEATS:  # then the doubtful stops, near turning points, are repeats too
        beside = np.fmax(np.r_[length[1:], 0], np.r_[0, length[:-1]])
        repeated[1:] |= (length < _STALL * beside) & (beside > _CLEAR_STEP / 3)
    return repeated


def even_times(t: Array, xy: Array, repeated: Mask) -> Array | None:
    """The times at which a clip was filmed, if its rate was raised by repeating frames; otherwise None.

    The frames that are no repeats were then evenly spaced, and the path is much smoother if they are again.
    """
    if repeated.mean() <= MANY_REPEATS:
        return None
    fresh = t[~repeated]
    half = min(_EVEN_SPAN, (len(fresh) - 1) // 2)
    line = np.polyval(np.polyfit(np.arange(len(fresh)), fresh, 1), np.arange(len(fresh)))
    taper = np.hanning(2 * half + 3)[1:-1]
    drift = np.convolve(np.pad(fresh - line, half, mode="reflect"), taper / taper.sum(), "valid")
    even = np.interp(np.arange(len(t)), np.flatnonzero(~repeated), line + drift)
    even = np.where(np.arange(len(t)) > np.flatnonzero(~repeated)[-1], t + even[-1] - fresh[-1], even)
    path = np.where(repeated[:, None], np.nan, xy[:, 0])
    smoother = Motion.of(even, path).jitter < Motion.of(t, path).jitter / 2
    return even - even[0] + t[0] if smoother and (np.diff(even) > 0).all() else None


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
    return float(circle(points)[1].std() + 0.01 * (points - points.mean(axis=0)).std())
