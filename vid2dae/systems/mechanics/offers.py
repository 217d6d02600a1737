"""The rigs that a stretch of motion may be, the plainest first."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from vid2dae.prepare.gaps import is_complete
from vid2dae.prepare.noise import estimate_noise
from vid2dae.series import Array, TimeSeries
from vid2dae.sodas.dynamics import WeakForms
from vid2dae.systems.mechanics import curves, forces
from vid2dae.systems.mechanics.joints import Arm, Bead, Free, Joint, Polar, Slide, String, Wheel, coordinates
from vid2dae.systems.mechanics.linkage import TOLERANCE, Guide, slide
from vid2dae.systems.mechanics.markers import Marker, points, spread
from vid2dae.systems.mechanics.rigs import Rig

# From joints, and whether they swing, to a rig.
Builder = Callable[[Sequence[Joint], bool], Rig]


def rigs_for(series: TimeSeries, group: Sequence[Joint], build: Builder) -> Iterator[Rig]:
    """For joints that are settled already: a chain, or columns of no marker."""
    count = most_turns(series, group)
    if count <= 1 and not any(joint.anchor for joint in group):
        yield build(group, False)
    if count:
        rig = _priced(build(group, True), count)
        yield rig
        yield from _driven(series, rig, count)


def rigs_for_marker(series: TimeSeries, marker: Marker, guide: Guide | None, build: Builder) -> Iterator[Rig]:
    """For one marker: on each curve that it may keep to, or free in the plane."""
    position, free = points(series, marker), [Free(columns=(name,)) for name in marker]
    guided = [(joint, most_turns(series, [joint])) for joint in (guide.joints if guide else ())]
    coasting = [joint for joint, count in guided if count <= 1 and not isinstance(joint, Bead)]
    swings = [_priced(build([joint], True), count) for joint, count in guided if count]
    yield from (rig for rig in swings if not rig.price)
    yield from (build([joint], False) for joint in coasting if not isinstance(joint, Arm))
    if most_turns(series, free) <= 1:
        # A flight seldom keeps to a line by chance, and its freedom would take up the bend of a lens.
        is_straight = any(isinstance(joint, Slide) for joint in coasting)
        yield replace(build(free, False), price=forces.LIKELY * is_straight)
    for joint in (joint for joint in coasting if isinstance(joint, Arm)):
        if np.ptp(_known(coordinates(series, [joint]).values)) > np.pi / 2:
            yield replace(build([joint], False), price=forces.USUAL)
    for arm in (joint for joint, count in guided[:1] if isinstance(joint, Arm) and count >= 12):
        string = String(
            columns=marker, geometry={**arm.geometry, "nearness": 0.3, "aside": 0.0}, shape=arm.shape
        )
        yield replace(build([string], True), price=forces.UNUSUAL)
    yield from (rig for rig in swings if rig.price)
    if wheel := _wheel(series, marker):
        yield replace(build([wheel], False), price=forces.UNUSUAL)
    distances = [j.shape.steady_distance for j, _ in guided if j.shape and not any(j.shape.squash)]
    is_thick = min(distances, default=np.inf) > TOLERANCE * spread(position)
    if (is_thick or not swings) and most_turns(series, free) >= 3:
        yield from (replace(build([polar], True), price=forces.LIKELY) for polar in _polars(series, marker))
    # On a thin curve the two columns are nearly one, and equations for both would be arbitrary.
    is_planar = is_thick and min(most_turns(series, [joint]) for joint in free) >= 2
    if is_planar and (not swings or _has_second_mode(series, marker)):
        yield replace(build(free, True), price=forces.USUAL)
    if swings:
        yield from _driven(series, swings[0], guided[0][1])


def most_turns(series: TimeSeries, joints: Sequence[Joint]) -> int:
    """How often the joints turn back in one run. A column that hardly moves in it does not count."""
    columns = [coordinates(series, [joint]).values[:, 0] for joint in joints]
    least = TOLERANCE * max(np.nanstd(column) for column in columns)
    counts = [
        curves.turns(column[run], joint.is_angle)
        for column, joint in zip(columns, joints, strict=True)
        for run in series.runs()
        if joint.is_angle or _known(column[run, None]).std() > least
    ]
    return max(counts, default=0)


def _priced(rig: Rig, turns: int) -> Rig:
    """One turn is as likely a throw's as a swing's, and few swings are in a bowl."""
    return replace(
        rig, price=forces.LIKELY * (turns < 2) + 2 * forces.UNUSUAL * isinstance(rig.joints[0], Bead)
    )


def _driven(series: TimeSeries, rig: Rig, turns: int) -> Iterator[Rig]:
    """If a second, unrelated frequency is left beside the strongest, the rig with a drive at either."""
    if len(rig.names) > 1 or np.any(np.diff(series.t) < 0) or turns < 12 or rig.system.inputs:
        return
    even, signal = curves.evenly(series.t, coordinates(rig.plane(series), rig.joints).values[:, 0])
    found = []
    for _ in range(2):
        found.append(curves.strongest(even, signal))
        waves = np.exp(1j * found[-1] * even)[:, None] * np.vander(np.linspace(-1, 1, len(even)), 3)
        design = np.c_[waves.real, waves.imag]
        signal = signal - design @ np.linalg.lstsq(design, signal)[0]
    for frequency in () if _is_harmonic(*found) else found:
        yield replace(
            rig, forces=(*rig.forces, *forces.driving(rig.joints[0], frequency, float(series.t[0])))
        )


def _has_second_mode(series: TimeSeries, marker: Marker) -> bool:
    """Whether the motion across the path's long axis has a frequency of its own.

    The main one only makes a loop, and its harmonics a curve.
    """
    part = series.rows(series.run == np.argmax(np.bincount(series.run)))
    position = points(part, marker) - _known(points(part, marker)).mean(axis=0)
    along, across = np.linalg.svd(_known(position), full_matrices=False)[2] @ position.T
    known = np.isfinite(along)
    across -= np.polynomial.Polynomial.fit(along[known], across[known], 2)(along)
    return not _is_harmonic(*(curves.strongest(*curves.evenly(part.t, values)) for values in (along, across)))


def _is_harmonic(main: float, other: float) -> bool:
    """Whether `other` is about a whole multiple of `main`. A drift is the multiple zero."""
    ratio = other / (main or np.inf)
    return abs(ratio - round(ratio)) <= 0.1


def _polars(series: TimeSeries, marker: Marker) -> Iterator[Polar]:
    """About the point at which the acceleration always points, with or without a constant gravity."""
    path = series.select(marker)
    middle, size = np.nanmean(path.values, axis=0), spread(path.values)
    forms = WeakForms(path, estimate_noise(path))
    table = np.column_stack([(path.values - middle) / size, *(forms[f"{name}_ddot"] for name in marker)])
    if len(table := _known(table)) < 30:
        return
    # Noise in the accelerations would bias the centre, so take their part that depends on the place.
    x, y = table.T[:2]
    places = np.polynomial.polynomial.polyvander2d(x, y, (3, 3))
    ax, ay = (places @ np.linalg.lstsq(places, table[:, 2:])[0]).T
    torque = x * ay - y * ax
    designs = [np.c_[ay, -ax], np.c_[ay, -ax, -y, x, np.ones(len(x))]]
    central, heavy = (np.linalg.lstsq(design, torque)[0] for design in designs)
    misses = np.std(torque - designs[0] @ central), np.std(torque - designs[1] @ heavy)
    for hangs in (True, False) if misses[0] > 1.3 * misses[1] else (False,):  # perspective mimics gravity
        centre = middle + size * (heavy if hangs else central)[:2]
        radius = np.hypot(*(_known(path.values) - centre).T)
        # A marker that keeps its distance needs no such freedom, and the angle is lost at the centre.
        if radius.std() > TOLERANCE * size and 0.1 * radius.mean() < radius.min() < 20 * size:
            yield Polar(columns=marker, geometry={"x": float(centre[0]), "y": float(centre[1])}, hangs=hangs)


def _wheel(series: TimeSeries, marker: Marker) -> Wheel | None:
    """If the marker circles a point that moves along a line, in step with that point's travel."""
    position = points(series, marker)
    known = is_complete(position)
    if series.run[-1] > 0 or known.sum() < 30:
        return None
    t, z = series.t[known] - series.t[known].mean(), position[known] @ [1, 1j]
    powers = np.vander(t / np.ptp(t), 3)
    axle = powers @ np.linalg.lstsq(powers, z)[0]
    for _ in range(5):
        line = curves.fit_line(np.c_[axle.real, axle.imag])
        rail = slide(marker, np.c_[axle.real, axle.imag], line)
        ahead = np.exp(1j * rail.geometry["heading"])
        along = ((axle - complex(*rail.origin)) / ahead).real
        turns = np.linspace(-1, 1, 801) * np.pi / np.abs(np.diff(along)).max()
        waves = np.exp(1j * turns[:, None] * along)
        best = np.argmax(np.abs(waves.conj() @ (z - axle)) * (np.abs(turns) * np.ptp(along) > 2 * np.pi))
        weights = np.linalg.lstsq(np.c_[powers, waves[best]], z)[0]
        axle, mark = powers @ weights[:3], weights[3] / ahead
        left = np.std(z - axle - weights[3] * waves[best])
        # A mark that circles leaves the line as far as it runs ahead, which an uneven pace does not.
        if not (left < 0.8 * abs(mark) and TOLERANCE * np.std(z) < abs(mark) < 3 * np.std((z / ahead).imag)):
            return None
    geometry = {
        **rail.geometry,
        "turn": float(turns[best]),
        "reach": abs(mark),
        "phase": float(np.angle(mark)),
    }
    return Wheel(columns=marker, origin=rail.origin, geometry=geometry)


def _known(table: Array) -> Array:
    return table[is_complete(table)]
