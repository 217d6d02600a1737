"""Reading a group's coordinates off the track: which rows count, and where zero is."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from vid2dae.prepare.noise import estimate_noise
from vid2dae.series import Array, Indices, TimeSeries
from vid2dae.sodas.dynamics import WeakForms
from vid2dae.systems.mechanics.cleaning import standstill
from vid2dae.systems.mechanics.joints import UPRIGHT, Arm, Guided, Joint

_MOST_SAMPLES = 6000  # beyond these, oversampled data are thinned
_CROSSING = 61  # samples, most of which must be on the curve; otherwise the path only crosses it
_THINNEST_WINDOW = 18  # samples that thinning leaves in a window


def coordinates(series: TimeSeries, joints: Sequence[Joint]) -> TimeSeries:
    """The joints' coordinates at complete rows, with angles continuous through each run."""
    columns = {joint.name: joint.measure(series) for joint in joints}
    for joint in (joint for joint in joints if joint.is_angle):
        for run in series.runs():
            angle = np.unwrap(columns[joint.name][run])
            columns[joint.name][run] = angle - 2 * np.pi * np.round(np.median(angle) / (2 * np.pi))
    return series.with_columns(columns)


def moving_rows(series: TimeSeries, joints: Sequence[Joint]) -> Indices:
    """Rows that are complete, on their curves and not at a standstill, thinned if they are very dense."""
    measured = [np.isfinite(joint.measure(series)) for joint in joints]
    rows = np.flatnonzero(np.all(measured, axis=0))
    for joint in (joint for joint in joints if isinstance(joint, Guided) and len(rows)):
        on = joint.shape.on[rows]
        rows = rows[on & (ndimage.uniform_filter1d(on.astype(float), _CROSSING) > 0.5)]
    if not len(rows):
        return rows
    seen = coordinates(series.rows(rows), joints)
    noise = estimate_noise(seen)
    rows = rows[~standstill(seen.t, seen.run, seen.values, noise)]
    if len(rows) <= _MOST_SAMPLES:
        return rows
    width = min(WeakForms(seen, noise).width(name, 2) for name in seen.names)
    return rows[:: max(1, min(width // _THINNEST_WINDOW, -(-len(rows) // _MOST_SAMPLES)))]


def centred(joints: Sequence[Joint], series: TimeSeries, chained: bool) -> list[Joint]:
    """The joints with zero in the middle of their motion."""
    middles = [_middle(joint, series) for joint in joints]
    if chained:  # the angle between two arms means something only if they share a zero
        first = next(middle for middle, joint in zip(middles, joints, strict=True) if joint.is_angle)
        middles = [first if joint.is_angle else middle for middle, joint in zip(middles, joints, strict=True)]
    return [joint.shifted(middle) for joint, middle in zip(joints, middles, strict=True)]


def from_rest(joints: Sequence[Joint], series: TimeSeries, rest: Array) -> list[Joint]:
    """The joints with angles zero at `rest`, and arms measured from the picture axis nearest to it."""
    joints = [j.shifted(r if j.is_angle else _middle(j, series)) for j, r in zip(joints, rest, strict=True)]
    first = next((joint for joint in joints if isinstance(joint, Arm)), None)
    if first is None:
        return list(joints)
    upright = int(np.argmax(UPRIGHT[:, 1] @ _rest_direction(first)))
    return [_turned(joint, upright) if isinstance(joint, Arm) else joint for joint in joints]


def _middle(joint: Joint, series: TimeSeries) -> float:
    values = joint.measure(series)
    return float(np.angle(np.exp(1j * values).mean()) if joint.is_angle else values.mean())


def _rest_direction(arm: Arm) -> Array:
    return np.array([np.sin(arm.zero), np.cos(arm.zero)]) @ UPRIGHT[arm.upright]


def _turned(arm: Arm, upright: int) -> Arm:
    return replace(arm, upright=upright, zero=float(np.arctan2(*UPRIGHT[upright] @ _rest_direction(arm))))
