"""Which samples a group's law is fitted to, and how much of the motion they hold."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import ndimage

from vid2dae.errors import InputError
from vid2dae.prepare.noise import estimate_noise
from vid2dae.series import Indices, Mask, TimeSeries
from vid2dae.sodas.dynamics import WeakForms
from vid2dae.systems.mechanics import offers
from vid2dae.systems.mechanics.flights import SHORTEST_RUN, find_flights
from vid2dae.systems.mechanics.free_motion import find_swings
from vid2dae.systems.mechanics.impacts import kinks
from vid2dae.systems.mechanics.joints import Joint, coordinates, named
from vid2dae.systems.mechanics.markers import spread

_MOST_SAMPLES = 3000  # beyond these, oversampled data are thinned


def selections(series: TimeSeries, group: Sequence[Joint], moving: Mask, still: Mask) -> Iterator[Indices]:
    """Ways to label each row with its run of free motion, or -1."""
    joints = named(group, series.names)
    part, columns = series.rows(moving), [column for joint in joints for column in joint.columns]
    swings = offers.most_turns(part, joints) >= 3
    # A few strokes would fit some law that passes through the long rests between them. A short one may
    # only be the slow top of a climb.
    if (
        not swings
        and 2 * still[np.argmax(moving) : len(moving) - np.argmax(moving[::-1])].sum() > moving.sum()
    ):
        series = replace(series, run=series.run + np.cumsum(np.diff(still, prepend=still[0]) & still))
        part = series.rows(moving)
    on = moving.copy()
    for joint in (joint for joint in joints if joint.shape and swings):
        # Most samples nearby must be on the curve too; otherwise the path only crosses it.
        near = joint.shape.on[moving] if joint.shape else moving[moving]
        on[moving] &= near & (ndimage.uniform_filter1d(near.astype(float), 61) > 0.5)

    def spread_out(rows: Mask, labels: Indices) -> Indices:
        everywhere = np.full(len(rows), -1, np.intp)
        everywhere[rows] = labels
        return everywhere

    def flights() -> Iterator[Indices]:
        if len(joints) <= 2 and not any(joint.anchor for joint in joints):
            seen = coordinates(part, joints)
            revolves = joints[0].is_angle and np.ptp(seen.values) > np.pi
            labels = find_flights(seen if revolves else part.select(columns))
            yield spread_out(moving, labels)
            if labels.max() > 0:  # a bounce may send the body out of its plane
                reaches = [spread(part.select(columns).values[labels == k]) for k in range(labels.max() + 1)]
                yield spread_out(moving, np.where(labels == np.argmax(reaches), 0, -1))

    if len(joints) <= 2 and (struck := kinks(part.select(columns))).sum() > 1:
        yield spread_out(moving, _without_slivers(part.run + np.cumsum(struck)))
    if swings and on.sum() >= SHORTEST_RUN:
        with suppress(InputError):  # too few consecutive samples
            is_chain = any(joint.anchor for joint in joints) or (
                len(joints) > 1 and not joints[0].shape and joints[0].is_angle
            )
            yield spread_out(on, find_swings(coordinates(series.rows(on), joints), joints, is_chain))
    yield from () if swings else flights()
    yield spread_out(moving, series.run[moving])
    yield from flights() if swings and not any(joint.is_angle for joint in joints) else ()
    if part.run[-1] > 0:  # the camera may have moved between inputs
        run = series.run[moving]
        yield spread_out(moving, np.where(run == np.argmax(np.bincount(run)), 0, -1))


def _without_slivers(labels: Indices) -> Indices:
    return np.where(np.bincount(labels)[labels] >= SHORTEST_RUN, labels, -1)


def share_of(own: TimeSeries, moving: Mask, rows: Indices) -> float:
    """The share of the motion that these rows cover: the mean of that by time and by distance."""
    order = np.flatnonzero(moving)
    stride = int(np.median(np.diff(np.searchsorted(order, rows)))) if len(rows) > 1 else 1
    used = ndimage.maximum_filter1d(np.isin(order, rows), 2 * stride - 1)
    steps = np.linalg.norm(np.diff(own.values[order], axis=0), axis=1)
    steps *= (np.diff(own.run[order]) == 0) & (np.diff(order) < 4)
    return float(used.mean() + steps @ (used[1:] & used[:-1]) / (steps.sum() or np.inf)) / 2


def spanned(labels: Indices, seen: Mask) -> tuple[Indices, Indices]:
    """The labelled rows and the unseen ones within their runs, which the simulation passes through too."""
    before, after = np.maximum.accumulate(labels), np.where(labels < 0, labels.max() + 1, labels)
    inside = before == np.minimum.accumulate(after[::-1])[::-1]
    return np.flatnonzero((labels >= 0) | (inside & ~seen)), labels


def thinned(own: TimeSeries, moving: Mask) -> Mask:
    rows = np.flatnonzero(moving)
    if len(rows) <= _MOST_SAMPLES:
        return moving
    part = own.rows(rows)
    width = min(WeakForms(part, estimate_noise(part)).width(name, 2) for name in part.names)
    return np.isin(np.arange(len(own)), rows[:: max(1, min(width // 7, -(-len(rows) // _MOST_SAMPLES)))])
