"""Cheap tests of whether a path is that of a thing that obeys a law, without knowing which law.

A free body's acceleration depends only on where it is and how fast it goes. A hand's does not, a piece of the
background goes nowhere, and a track that hops between things is not even smooth.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vid2dae.series import Array, Indices, Mask
from vid2dae.video.geometry import circle, robust_misses

# A run of positions is broken by a gap of more than this many usual steps.
_GAP = 3.5
# No centre is surer than this, in pixels.
_LEAST_JITTER = 0.05
# A miss of more than this many times the jitter is a false position, which is easily dropped.
_HOP = 8.0
# A law is tested over the time in which the thing covers this share of its extent.
_STRIDE = 0.2
# A law need hold only for this share of the motion: the rest may be a hand's, or bounces.
_LAWFUL_SHARE = 0.4
# An acceleration can be measured over the time in which it moves the thing by this many times its jitter.
_MEASURABLE = 25
# A path is as likely lawless as lawful at these misfits: relative to its stride, to its acceleration,
# and of its distance from a centre.
_OFF_STRIDE = 0.1
_OFF_ACCELERATION = 0.2
_OFF_CIRCLE = 0.03
_MOST_POINTS = 2000


@dataclass(frozen=True)
class Motion:
    """What a path does, in its own pixels.

    Attributes:
        moving: in how many frames it is seen going somewhere.
        extent: the size of the region that a typical unbroken run of it covers.
        jitter: the root mean square error of a position, judged by its neighbours.
        lawfulness: from 0 to 1.
        distance: how far it goes in all, without its jitter.
        roughness: the jitter with its hops, which may be bounces. It compares paths of one motion.
    """

    moving: int = 0
    extent: float = 0.0
    jitter: float = math.inf
    lawfulness: float = 0.0
    distance: float = 0.0
    roughness: float = math.inf

    @classmethod
    def of(cls, t: Array, xy: Array) -> Motion:
        seen = np.isfinite(xy[:, 0])
        t, xy = t[seen], xy[seen]
        if len(t) < 3:
            return cls()
        step = float(np.median(np.diff(t)))
        run: Indices = (np.diff(t, prepend=t[0]) > _GAP * step).astype(np.intp).cumsum()
        misses = _misses(t, xy, run)
        runs = np.split(xy, np.flatnonzero(np.diff(run)) + 1)
        extents = np.array([np.hypot(*np.ptp(each, axis=0)) for each in runs])
        extent = float(np.average(extents, weights=[len(each) for each in runs] * (extents + 1e-9)))
        # Without the worst few, which may be bounces.
        kept = np.sort(misses)[: math.ceil(0.9 * len(misses) - 0.5)]
        jitter = math.hypot(math.sqrt(np.mean(kept**2)), _LEAST_JITTER) if len(kept) else extent / 20 + 1
        stride, brief, moving = _lags(t, xy, run, step, extent, jitter)
        misfit = min(
            _misfits(t, xy, run, stride, moving)[0] / _OFF_STRIDE,
            _misfits(t, xy, run, brief, moving)[1] / _OFF_ACCELERATION,
            _off_circle(xy[moving]) / _OFF_CIRCLE,
        )
        lawfulness = 1 / (1 + misfit**2)
        distance = float(np.nansum(np.hypot(*(_shifted(t, xy, run, stride) - xy)[moving].T))) * step / stride
        roughness = math.sqrt(np.mean(np.minimum(misses, _HOP * jitter) ** 2)) if len(misses) else jitter
        return cls(int(moving.sum()), extent, jitter, lawfulness, max(distance, extent), roughness)

    @property
    def clarity(self) -> float:
        """From 0 for a motion that is lost in its jitter, to 1."""
        return 1 / (1 + (40 * self.jitter / max(self.extent, 1e-9)) ** 2)


def _misses(t: Array, xy: Array, run: Indices) -> Array:
    """The fourth divided differences, scaled to be the size of independent errors."""
    if len(t) < 5:
        return np.empty(0)
    times, points = sliding_window_view(t, 5), sliding_window_view(xy, 5, axis=0)
    weights = 1 / (times[:, :, None] - times[:, None] + np.eye(5)).prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return np.linalg.norm(np.einsum("nk,nak->na", weights, points), axis=1)[run[4:] == run[:-4]]


def _shifted(t: Array, xy: Array, run: Indices, lag: float) -> Array:
    """The positions `lag` seconds later; NaN beyond the run."""
    later = np.column_stack([np.interp(t + lag, t, column, np.nan, np.nan) for column in (*xy.T, run)])
    return np.where(abs(later[:, 2:] - run[:, None]) < 1e-3, later[:, :2], np.nan)


def _lags(
    t: Array, xy: Array, run: Indices, step: float, extent: float, jitter: float
) -> tuple[float, float, Mask]:
    """The time of one stride, the least that shows an acceleration, and which points are on the move."""
    brief = math.inf
    for lag in step * np.unique(np.geomspace(1, max(1, np.bincount(run).max() // 5), 14).round()):
        ahead, behind = (_shifted(t, xy, run, way * lag) - xy for way in (1, -1))
        strides = np.nan_to_num(np.fmax(np.hypot(*ahead.T), np.hypot(*behind.T)))
        if np.median(np.nan_to_num(np.hypot(*(ahead + behind).T))) > _MEASURABLE * jitter:
            brief = min(brief, lag)
        if np.quantile(strides, 0.75) >= _STRIDE * extent:
            break
    return lag, min(brief, lag), strides > max(4 * jitter, _STRIDE * extent / 10)


def _misfits(t: Array, xy: Array, run: Indices, lag: float, moving: Mask) -> tuple[float, float]:
    """What regression on the state leaves of the change of stride: over the stride, and over that change."""
    before, after = xy - _shifted(t, xy, run, -lag), _shifted(t, xy, run, lag) - xy
    rows = np.flatnonzero(moving & np.isfinite(before + after).all(axis=1))
    rows = rows[:: len(rows) // _MOST_POINTS + 1]
    if len(rows) < 3:
        return math.inf, math.inf
    swerve, stride = (after - before)[rows], before[rows]
    x, y = (xy[rows] - xy[rows].mean(axis=0)).T
    # Neighbouring rows say the same, so a short path may have only a constant acceleration.
    strides = len(rows) * np.median(np.diff(t)) / lag
    terms = [np.ones_like(x), *([x, y, *stride.T] if strides > 6 and len(rows) > 20 else [])]
    design = np.column_stack(terms + ([x * x, x * y, y * y] if strides > 25 else []))
    in_flight = np.hypot(*(swerve - np.median(swerve, axis=0)).T)  # which bounces cannot mislead
    miss = float(np.quantile([robust_misses(design, swerve), in_flight], _LAWFUL_SHARE, axis=1).min())
    return miss / (np.median(np.hypot(*stride.T)) + 1e-9), miss / (np.median(np.hypot(*swerve.T)) + 1e-9)


def _off_circle(points: Array) -> float:
    """How far a path strays from a circle, over how far from a line: an arm holds even in chaos."""
    if len(points) < 20:
        return math.inf
    radii = circle(points)[1]
    depth = math.sqrt(max(np.linalg.eigvalsh(np.cov(points.T))[0], 1e-9))
    return float(np.median(abs(radii - np.median(radii))) / depth)
