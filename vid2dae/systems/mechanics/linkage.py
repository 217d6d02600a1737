"""From discovered constraints to the structure of the rig: what is fixed, and what hangs from what."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from vid2dae.model.parts import Constraint, Refinement
from vid2dae.prepare.gaps import is_complete
from vid2dae.prepare.noise import estimate_noise
from vid2dae.series import Array, TimeSeries
from vid2dae.sodas.algebraic import AlgebraicFinder
from vid2dae.systems.mechanics import shapes
from vid2dae.systems.mechanics.joints import Arm, Dial, Free, Guided, Joint, ObliqueArm, Slide, plus
from vid2dae.systems.mechanics.markers import Marker, find_markers, points, spread
from vid2dae.systems.options import Options

# Real tracks stray from their curve by up to this share of their size: lenses, spin, uneven light.
TOLERANCE = 0.03
# A camera that creeps can smear a shallow arc this far. Such a curve counts only if dynamics confirm it.
_LOOSE_TOLERANCE = 0.1
_CLEAR = 8.0  # times the noise that a path must span, or any curve would pass through it
_FIXED_SHARE = 0.03  # of the largest marker's motion, below which a marker is a fixed point
_FLATTEST_ARC = 0.015  # RMS radians; any straight line bends this much in a lens
_FEWEST_PLACES = 7  # some conic passes through any five
_MOST_ROWS = 1500  # that the finder sees: systematic error limits it long before
# Parts of the record to search, since a hand may carry the marker off its curve at either end.
_SPANS = ((0.0, 1.0), (0.4, 1.0), (0.0, 0.6), (0.3, 0.7))


@dataclass
class Linkage:
    """Joints in order outward from the pivots, with whatever was found but has no coordinate."""

    joints: list[Joint] = field(default_factory=list)
    riders: list[tuple[Arm, Marker]] = field(default_factory=list)  # each turns rigidly with that marker
    fixed: dict[str, float] = field(default_factory=dict)
    unnamed: list[Constraint] = field(default_factory=list)
    loose: set[Marker] = field(default_factory=set)
    refinements: tuple[Refinement, ...] = ()

    def groups(self) -> list[list[Joint]]:
        """Joints that hang together. Unconstrained columns form one group."""
        free: list[Joint] = [joint for joint in self.joints if isinstance(joint, Free)]
        groups = [free] if free else []
        for joint in self.joints:
            if joint.anchor:
                next(g for g in groups if any(joint.anchor[0] in j.columns for j in g)).append(joint)
            elif not isinstance(joint, Free):
                groups.append([joint])
        return groups


def find_linkage(series: TimeSeries, options: Options) -> Linkage:
    """Search each marker's path, and its path as seen from every other marker, for a constraint."""
    markers, others = find_markers(series)
    linkage = Linkage()
    sizes = {marker: spread(points(series, marker)) for marker in markers}
    for marker in [m for m in markers if sizes[m] <= _FIXED_SHARE * max(sizes.values())]:
        markers.remove(marker)
        linkage.fixed |= {name: float(np.nanmedian(series[name])) for name in marker}
    ties: list[Guided] = []
    if options.constraints != 0:
        for marker, anchor in [*((m, None) for m in markers), *combinations(markers, 2)]:
            ties += _ties(series, marker, anchor, options, linkage)
    waiting = list(markers)
    while waiting:
        usable = [tie for tie in ties if tie.marker in waiting and tie.anchor not in waiting]
        if usable and sum(isinstance(j, Guided) for j in linkage.joints) != options.constraints:
            tie = min(usable, key=_looseness)
            linkage.joints.append(tie)
            waiting.remove(tie.marker)
        else:
            linkage.joints += [Free(column=name) for name in waiting.pop(0)]
    _set_riders_apart(linkage, series)
    for name in others:
        unit = series.angle_unit(name)
        degrees = unit == "deg" if unit else np.nanstd(series[name]) > 10 > _step(series[name])
        linkage.joints.append(
            Free(column=name) if unit is None else Dial(column=name, in_degrees=bool(degrees))
        )
    return linkage


def _set_riders_apart(linkage: Linkage, series: TimeSeries) -> None:
    """A second marker on one rigid body adds constraints, but no coordinate."""
    for rider in sorted((j for j in linkage.joints if isinstance(j, Arm)), key=lambda arm: arm.length):
        others = [joint for joint in linkage.joints if joint is not rider]
        if any(joint.anchor == rider.marker for joint in others):
            continue
        for leader in (joint for joint in others if isinstance(joint, Arm)):
            shares_pivot = (
                rider.parent == leader.parent
                and np.hypot(*rider.pivot - leader.pivot) < TOLERANCE * leader.length
            )
            if (shares_pivot or rider.parent == leader.marker) and _turn_together(rider, leader, series):
                linkage.joints = others
                linkage.riders.append((rider, leader.marker))
                break


def _turn_together(rider: Arm, leader: Arm, series: TimeSeries) -> bool:
    def scatter(angle: Array) -> float:
        return float(np.sqrt(max(2 * (1 - abs(np.nanmean(np.exp(1j * angle)))), 0)))

    noise = rider.shape.distance / rider.length + leader.shape.distance / leader.length
    turning = leader.measure(series)
    return scatter(rider.measure(series) - turning) < min(
        2 * noise + 0.01 * scatter(turning), 0.2 * scatter(turning)
    )


def refitted(joint: Joint, used: TimeSeries, series: TimeSeries) -> Joint:
    """An arm with its length and pivot fitted again, to the `used` rows of `series`."""
    if not isinstance(joint, Arm):
        return joint
    fit = shapes.fit_rod if joint.parent else shapes.fit_circle
    arm = replace(joint, shape=fit(points(used, joint.marker, joint.parent)))
    away = np.hypot(*(points(series, arm.marker, arm.parent) - arm.pivot).T) - arm.length
    on = joint.shape.on & (np.abs(away) <= 5 * arm.shape.distance + 1e-3 * arm.length)
    return replace(arm, shape=replace(arm.shape, on=on))


def _looseness(tie: Guided) -> float:
    """A conic follows many paths that a rod explains better, so it has to fit far more closely."""
    return tie.shape.distance * (3 if isinstance(tie, ObliqueArm) else 1)


def _step(values: Array) -> float:
    return float(np.nanmedian(np.abs(np.diff(values))))


def _ties(
    series: TimeSeries, marker: Marker, anchor: Marker | None, options: Options, linkage: Linkage
) -> list[Guided]:
    """The joints that a relation in this path stands for."""
    position = points(series, marker, anchor)
    path = series.with_columns(dict(zip(marker, position.T, strict=True))).rows(is_complete(position))
    if len(np.unique(path.values, axis=0)) < _FEWEST_PLACES:
        return []
    size, noise, is_retraced = spread(position), estimate_noise(path), shapes.passes(path.values) >= 3
    for tolerance in (TOLERANCE, _LOOSE_TOLERANCE):
        limit = max(tolerance * size, 1.5 * float(noise.mean()))
        finding = _search(path, noise, options, tolerance)
        if finding is None:
            continue
        if anchor:
            rod = shapes.fit_rod(position)
            # Markers on one rigid body keep their distance too, though their offset may hardly turn.
            if (
                rod.distance > max(limit, TOLERANCE / 3 * rod.parameters[0])
                or rod.parameters[0] <= 10 * rod.distance
            ):
                return []
            return [
                Arm(marker=marker, parent=anchor, shape=rod),
                Arm(marker=anchor, parent=marker, shape=rod),
            ]
        is_sure = tolerance == TOLERANCE and finding.is_whole and size > _CLEAR * noise.mean()
        if joint := _recognise(marker, position, limit):
            linkage.refinements = linkage.refinements or finding.refinements
            # Some arc or line passes near any single stroke, so that one has to be kept to closely.
            is_close = joint.shape.distance <= max(limit / 3, 1.5 * noise.mean())
            if not is_sure or not (is_retraced or is_close):
                linkage.loose.add(marker)
            return [joint]
        if is_sure and finding.constraint and (finding.constraint.distance or 0) <= limit / 3 and is_retraced:
            linkage.unnamed.append(finding.constraint)
            return []
    return []


@dataclass(frozen=True)
class _Finding:
    constraint: Constraint | None  # None where the relation is just a constant column
    is_whole: bool
    refinements: tuple[Refinement, ...]


def _search(path: TimeSeries, noise: Array, options: Options, tolerance: float) -> _Finding | None:
    """A polynomial relation in the whole path or, failing that, in a long part of it."""
    for start, end in _SPANS if len(path) >= 100 else _SPANS[:1]:
        rows = np.arange(int(start * len(path)), int(end * len(path)))
        rows = rows[:: len(rows) // _MOST_ROWS + 1]
        # Which polynomials are sparse depends on the origin, so the data choose it.
        centre = path.values[rows].mean(axis=0)
        part = replace(path.rows(rows), values=path.values[rows] - centre)
        finder = AlgebraicFinder(
            degree=options.degree or 2,
            method=options.method,
            noise=noise[rows],
            tolerance=tolerance * spread(part.values),
        ).fit(part)
        constraint = None
        for relation in finder.relations_[:1]:
            names = {name: f"({plus(name, -mean)})" for name, mean in zip(path.names, centre, strict=True)}
            expr = "".join(names.get(piece, piece) for piece in re.split(r"(\w+)", str(relation)))
            constraint = Constraint(expr, distance=relation.distance, doubtful=relation.doubtful)
        if constraint or finder.constants_:
            spectra = tuple(
                Refinement(str(s.removed) if s.removed else None, s.singular_values, s.nullity, s.condition)
                for s in finder.refinements_
            )
            return _Finding(constraint, end - start == 1, spectra)
    return None


def _recognise(marker: Marker, position: Array, limit: float) -> Guided | None:
    """The simplest named curve that the path keeps to within `limit`."""
    line, circle = shapes.fit_line(position), shapes.fit_circle(position)
    radius, doubt = circle.parameters[2], np.sqrt(circle.covariance[2, 2])
    bends = spread(position) > _FLATTEST_ARC * radius and doubt < 0.2 * radius
    # A line can seem to fit a fading swing by setting the wide part aside.
    is_better = circle.steady_distance < 0.95 * line.steady_distance or circle.on.sum() > 1.03 * line.on.sum()
    if circle.distance <= limit and bends and is_better:
        return Arm(marker=marker, shape=circle)
    if line.distance <= limit:
        return Slide(marker=marker, shape=line)
    ellipse = shapes.fit_ellipse(position)
    if ellipse is None or ellipse.distance > limit / 2:
        return None
    x, y, xx, xy, yy = ellipse.parameters
    affine = np.column_stack([np.linalg.inv([[xx, xy], [xy, yy]]), [x, y]])
    return ObliqueArm(
        marker=marker,
        shape=replace(ellipse, parameters=np.r_[affine.ravel(), 0, 0], covariance=np.zeros((8, 8))),
    )
