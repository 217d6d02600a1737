"""From the algebraic finder's relations to the rig's structure: what is fixed, and what hangs from what."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations

import numpy as np

from vid2dae.expr.terms import sum_tree
from vid2dae.expr.tree import Name, spell, substituted
from vid2dae.model.parts import Constraint, Refinement
from vid2dae.prepare.gaps import is_complete
from vid2dae.prepare.noise import estimate_noise
from vid2dae.series import Array, TimeSeries
from vid2dae.sodas.algebraic import AlgebraicFinder
from vid2dae.systems.mechanics import curves
from vid2dae.systems.mechanics.curves import Shape
from vid2dae.systems.mechanics.joints import Arm, Bead, Dial, Free, Joint, Slide
from vid2dae.systems.mechanics.markers import Marker, find_markers, points, spread
from vid2dae.systems.options import Options

# Real tracks stray from their curve by up to this share of their size: lenses, spin, uneven light.
# A camera that creeps can smear one by the second, and a bob that leaves its plane by twice that. Such a
# curve counts only if dynamics confirm it.
TOLERANCE, _LOOSE_TOLERANCE = 0.03, 0.1
_FLATTEST_ARC = 0.015  # RMS radians; any straight line bends this much in a lens
_MOST_ROWS = 1500  # that the finder sees: systematic error limits it long before


@dataclass(frozen=True)
class Guide:
    """A relation that a marker keeps, and the joints that it may stand for, the likeliest first.

    `is_sure` says that it is worth reporting even if no law is found along it.
    """

    joints: tuple[Joint, ...]
    relation: Constraint | None  # as the finder wrote it; None for a constant column
    is_sure: bool
    refinements: tuple[Refinement, ...] = ()


@dataclass
class Linkage:
    """Joints in order outward from the pivots. A rider turns rigidly with the marker beside it.

    A `carried` column is another plus a constant, as that of a second mark on a cart is.
    """

    joints: list[Joint] = field(default_factory=list)
    riders: list[tuple[Joint, tuple[str, ...]]] = field(default_factory=list)
    fixed: dict[str, float] = field(default_factory=dict)
    carried: dict[str, tuple[str, float]] = field(default_factory=dict)
    markers: list[Marker] = field(default_factory=list)
    guides: dict[tuple[str, ...], Guide] = field(default_factory=dict)

    def groups(self) -> list[list[Joint]]:
        """Joints that hang together. So do a free marker's two columns, and all columns of no marker."""
        groups: dict[object, list[Joint]] = {}
        roots: dict[str, object] = {name: marker for marker in self.markers for name in marker}
        for joint in self.joints:
            root = roots.get((joint.anchor or joint.columns)[0])
            roots |= dict.fromkeys(joint.columns, root)
            groups.setdefault(root, []).append(joint)
        return list(groups.values())


def find_linkage(series: TimeSeries, options: Options) -> Linkage:
    """Search each marker's path, and its path as seen from every other marker, for a constraint."""
    markers, others = find_markers(series, options)
    sizes = {marker: spread(points(series, marker)) for marker in markers}
    still = [marker for marker in markers if sizes[marker] <= TOLERANCE * max(sizes.values())]
    linkage = Linkage(markers=[marker for marker in markers if marker not in still])
    linkage.fixed = {name: float(np.nanmedian(series[name])) for marker in still for name in marker}
    offered: list[Joint] = []
    for marker in list(linkage.markers) if options.constraints != 0 else ():
        # Pendulums that keep time keep their offset too, and are two all the same.
        swung = {joint.columns for joint in offered if isinstance(joint, Arm)}
        before = linkage.markers[: linkage.markers.index(marker)]
        before = [m for m in before if not (m in swung and _is_retraced(points(series, m)))]
        if leader := next((m for m in before if _is_carried(series, marker, m)), None):
            offsets = np.nanmedian(points(series, marker, leader), axis=0).tolist()
            linkage.carried |= zip(marker, zip(leader, offsets, strict=True), strict=True)
            linkage.markers.remove(marker)
        elif guide := find_guide(series, marker, options):
            linkage.guides[marker] = guide
            offered += guide.joints[:1]
    for marker, anchor in combinations(linkage.markers if options.constraints != 0 else (), 2):
        if rod := _rod(series, marker, anchor, options):
            geometry = {"length": float(rod.parameters[0])}
            offered += [
                Arm(columns=a, anchor=b, shape=rod, geometry=geometry)
                for a, b in ((marker, anchor), (anchor, marker))
            ]
    waiting: list[tuple[str, ...]] = list(linkage.markers)
    while waiting:
        usable = [joint for joint in offered if joint.columns in waiting and joint.anchor not in waiting]
        if usable and sum(joint.shape is not None for joint in linkage.joints) != options.constraints:
            linkage.joints.append(min(usable, key=partial(_looseness, series)))
            waiting.remove(linkage.joints[-1].columns)
        else:
            linkage.joints += [Free(columns=(name,)) for name in waiting.pop(0)]
    groups = sorted(linkage.groups(), key=lambda group: series.names.index(group[0].columns[0]))
    linkage.joints = [joint for group in groups for joint in group]
    _set_riders_apart(linkage, series)
    linkage.joints += [_lone_column(series, name) for name in others]
    return linkage


def find_guide(series: TimeSeries, marker: Marker, options: Options) -> Guide | None:
    """The finder's relation gives the curve's direction and bend, from which each named curve is refined."""
    position = points(series, marker)
    known = position[is_complete(position)]
    is_retraced = _is_retraced(position)
    for tolerance in (TOLERANCE, _LOOSE_TOLERANCE * (1 + is_retraced)):
        if (found := _search(series, position, marker, options, tolerance)) is None:
            continue
        finder, centre, is_whole = found
        noise = float(finder.noise_.mean())
        limit, relation, bend = max(tolerance * spread(known), 1.5 * noise), None, None
        for each in finder.relations_[:1]:
            shifted = {
                name: Name(name) - middle for name, middle in zip(marker, centre.tolist(), strict=True)
            }
            expr = spell(substituted(sum_tree(each.combination), shifted))
            relation = Constraint(expr, distance=each.distance, doubtful=each.doubtful)
            bend = curves.osculating(each, known - centre, marker) + np.r_[centre, 0]
        joints = _along(marker, position, bend, limit, is_retraced)
        line = joints[0].shape if joints and type(joints[0]) is Slide else None
        if is_retraced and line and marker in options.pivots:
            # An arc too shallow to show its centre still has one, if the string is seen.
            arc = curves.shallow_arc(position, line, options.pivots[marker][0])
            joints[:0] = [_arm(marker, arc)] if arc.distance <= limit else []
        distance = (
            joints[0].shape.distance
            if joints and joints[0].shape
            else relation.distance
            if relation
            else None
        )
        # Some curve passes near any single stroke, and through any path that is mostly noise.
        is_close = distance is not None and distance <= max(limit / 3, 1.5 * noise)
        is_sure = tolerance == TOLERANCE and is_whole and spread(known) > 8 * noise
        is_sure &= (
            (is_retraced or is_close)
            if joints and not isinstance(joints[0], Bead)
            else is_retraced and is_close
        )
        if joints or is_sure:
            steps = (
                Refinement(str(s.removed) if s.removed else None, s.singular_values, s.nullity, s.condition)
                for s in finder.refinements_
            )
            return Guide(tuple(joints), relation, bool(is_sure), tuple(steps))
    return None


def _search(
    series: TimeSeries, position: Array, marker: Marker, options: Options, tolerance: float
) -> tuple[AlgebraicFinder, Array, bool] | None:
    """The finder with a relation in the whole path or, failing that, in a long part; and its origin.

    A hand may carry the marker off its curve at either end.
    """
    path = series.with_columns(dict(zip(marker, position.T, strict=True))).rows(is_complete(position))
    if len(np.unique(path.values, axis=0)) < 7:  # some conic passes through any five
        return None
    noise = estimate_noise(path)
    for start, end in ((0.0, 1.0), (0.4, 1.0), (0.0, 0.6), (0.3, 0.7))[: 4 if len(path) >= 100 else 1]:
        rows = np.arange(int(start * len(path)), int(end * len(path)))
        rows = rows[:: len(rows) // _MOST_ROWS + 1]
        # Which polynomials are sparse depends on the origin, so the data choose it.
        centre = path.values[rows].mean(axis=0)
        part = replace(path.rows(rows), values=path.values[rows] - centre)
        size, degree = spread(part.values), options.degree or 2
        finder = AlgebraicFinder(
            degree=degree, method=options.method, noise=noise[rows], tolerance=tolerance * size
        )
        if finder.fit(part).relations_ or finder.constants_:
            return finder, centre, end - start == 1
    return None


def _along(
    marker: Marker, position: Array, bend: Array | None, limit: float, is_retraced: bool
) -> list[Joint]:
    """The joints whose curves the path keeps to within `limit`. `bend` is the relation's own circle."""
    line, circle = curves.fit_line(position), curves.fit_circle(position, bend)
    radius, doubt = circle.parameters[2], np.sqrt(circle.covariance[2, 2])
    bends = spread(position) > _FLATTEST_ARC * radius
    bends &= doubt < 0.2 * radius or (is_retraced and circle.distance < 0.8 * line.distance)
    # A line can seem to fit a fading swing by setting the wide part aside.
    bends &= circle.steady_distance < 0.95 * line.steady_distance or circle.on.sum() > 1.03 * line.on.sum()
    bead = _bead(marker, position, circle, limit) if bends and is_retraced else None
    # A plain curve that comes near a richer one is left for the score to judge, which allows for drift.
    limit = max(limit, 2 * bead.shape.distance) if bead and bead.shape else limit
    joints: list[Joint] = [_arm(marker, circle)] if bends and circle.distance <= limit else []
    if line.distance <= limit and not (joints and is_retraced):
        joints.append(slide(marker, position, line))
    ellipse = curves.fit_ellipse(position) if bends or not joints else None
    if ellipse and ellipse.distance <= min(limit, circle.distance) / 2:
        joints.append(_arm(marker, ellipse))
    return [*joints, bead] if bead else joints


def slide(marker: Marker, position: Array, line: Shape) -> Slide:
    """Distance grows the way of the picture's axis that the line is nearest to."""
    angle, offset = line.parameters
    along, normal = np.array([np.cos(angle), np.sin(angle)]), np.array([-np.sin(angle), np.cos(angle)])
    first = position[is_complete(position) & line.on][0]
    x, y = (first @ along * along + offset * normal).tolist()
    along *= np.sign(along[np.argmax(np.abs(along))])
    geometry = {"heading": float(np.arctan2(along[1], along[0])), "offset": 0.0}
    return Slide(columns=marker, origin=(x, y), geometry=geometry, shape=line)


def _arm(marker: Marker, circle: Shape) -> Arm:
    geometry = dict(zip(("x", "y", "length"), circle.parameters.tolist(), strict=True))
    return Arm(columns=marker, geometry=geometry, shape=circle)


def _bead(marker: Marker, position: Array, circle: Shape, limit: float) -> Bead | None:
    """A parabola about the middle of the swing, where the bead is lowest."""
    z = position[is_complete(position)] @ [1, 1j]
    middle = np.average(z, weights=np.abs(np.gradient(z)) ** 2 + 1e-300)
    along = 1j * (middle - complex(*circle.parameters[:2]))
    along *= np.sign(along.real if abs(along.real) > abs(along.imag) else along.imag) / abs(along)
    local = (z - middle) / along
    (offset, tilt, bend, *_), (squares, *_) = np.polynomial.polynomial.polyfit(
        local.real, local.imag, 4, full=True
    )
    if not len(squares) or (distance := float(np.sqrt(squares[0] / len(z)))) > limit or abs(tilt) > 0.3:
        return None
    bend = np.polyfit(local.real**2, local.imag, 1)[0]
    geometry = {
        "heading": float(np.angle(along)),
        "offset": float(offset),
        "bend 2": float(bend),
        "bend 3": 0.0,
        "bend 4": 0.0,
    }
    shape = replace(circle, distance=distance, steady_distance=distance, on=is_complete(position))
    return Bead(columns=marker, origin=(middle.real, middle.imag), geometry=geometry, shape=shape)


def _is_retraced(position: Array) -> bool:
    known = position[is_complete(position)]
    return len(known) > 0 and curves.passes(known) >= 3


def _is_carried(series: TimeSeries, marker: Marker, leader: Marker) -> bool:
    """Whether its offset from the leader changes by no more than perspective and noise account for."""
    offset, place = points(series, marker, leader), points(series, leader)
    if (known := is_complete(offset)).sum() < 7 or spread(offset) > TOLERANCE * spread(place):
        return False
    design = np.c_[np.ones(len(place)), place][known]
    rest = offset[known] - design @ np.linalg.lstsq(design, offset[known])[0]
    noise = np.linalg.norm(np.median(estimate_noise(series.select([*marker, *leader])), axis=0))
    return bool(spread(rest) < np.hypot(2 * noise, TOLERANCE / 6 * spread(place)))


def _rod(series: TimeSeries, marker: Marker, anchor: Marker, options: Options) -> Shape | None:
    offset = points(series, marker, anchor)
    if is_complete(offset).sum() < 7:
        return None
    rod = curves.fit_rod(offset)
    # Markers on one rigid body keep their distance too, though their offset may hardly turn.
    allowed = max(TOLERANCE * spread(offset), TOLERANCE / 3 * rod.parameters[0])
    for tolerance in (TOLERANCE, _LOOSE_TOLERANCE) if rod.parameters[0] > 10 * rod.distance else ():
        if found := _search(series, offset, marker, options, tolerance):
            return (
                rod
                if rod.distance <= max(allowed, tolerance * spread(offset), 1.5 * found[0].noise_.mean())
                else None
            )
    return None


def _lone_column(series: TimeSeries, name: str) -> Joint:
    if (unit := series.angle_unit(name)) is None:
        return Free(columns=(name,))
    values = series[name]
    in_degrees = unit == "deg" if unit else np.nanstd(values) > 10 > np.nanmedian(np.abs(np.diff(values)))
    return Dial(columns=(name,), gain=np.pi / 180 if in_degrees else 1.0)


def _looseness(series: TimeSeries, joint: Joint) -> float:
    """An ellipse or a bowl follows many paths that a rod explains better, so it must fit far more closely."""
    assert joint.shape is not None
    if (
        joint.anchor
        and spread(points(series, (joint.columns[0], joint.columns[1]), joint.anchor))
        > 10 * joint.shape.distance
    ):
        return joint.shape.distance / 2  # a rod that turns has the noise of two markers, and one constant
    return joint.shape.distance * (3 if any(joint.shape.squash) or isinstance(joint, Bead) else 1)


def _set_riders_apart(linkage: Linkage, series: TimeSeries) -> None:
    """A second marker on one rigid body adds constraints, but no coordinate."""
    for rider in sorted(
        (j for j in linkage.joints if isinstance(j, Arm)), key=lambda arm: arm.geometry["length"]
    ):
        others = [joint for joint in linkage.joints if joint is not rider]
        if any(joint.anchor == rider.columns for joint in others):
            continue
        for leader in (joint for joint in others if isinstance(joint, Arm)):
            is_joined = _share_pivot(rider, leader) or rider.anchor == leader.columns
            if is_joined and _turn_together(rider, leader, series):
                linkage.joints = others
                linkage.riders.append((rider, leader.columns))
                break


def _share_pivot(rider: Arm, leader: Arm) -> bool:
    """Within three standard errors. A shallow arc fixes the way to its pivot, but hardly the distance."""
    if rider.anchor or leader.anchor:
        return rider.anchor == leader.anchor
    apart = np.array([rider.geometry[axis] - leader.geometry[axis] for axis in "xy"])
    doubt = np.eye(2) * (TOLERANCE / 3 * leader.geometry["length"]) ** 2
    doubt += sum(arm.shape.covariance[:2, :2] for arm in (rider, leader) if arm.shape)
    return bool(apart @ np.linalg.solve(doubt, apart) < 3**2)


def _turn_together(rider: Arm, leader: Arm, series: TimeSeries) -> bool:
    """Whether one's path is the other's, scaled and turned. This needs no pivot, which may be vague."""
    own, led = (
        points(series, (arm.columns[0], arm.columns[1]), leader.anchor) @ [1, 1j] for arm in (rider, leader)
    )
    if (known := np.isfinite(own + led)).sum() < 7:
        return False
    design = np.c_[np.ones(len(led)), led][known]
    play = np.std(own[known] - design @ np.linalg.lstsq(design, own[known])[0])
    reach = np.std((own - led if rider.anchor == leader.columns else own)[known])
    noise = sum(arm.shape.distance for arm in (rider, leader) if arm.shape)
    return bool(play < min(2 * noise + TOLERANCE / 3 * reach, 0.2 * np.std(own[known])))
