"""What mechanics adds to a model: constraints, coordinates, and the evidence for them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from vid2dae.engine.fit import Fit
from vid2dae.expr.tree import Name, Node, as_node, names_in, spell, substituted, total
from vid2dae.model import Model, parts
from vid2dae.prepare.gaps import is_complete
from vid2dae.prepare.noise import estimate_noise
from vid2dae.series import Array, TimeSeries
from vid2dae.sodas.dynamics import WeakForms
from vid2dae.systems.assembly import Finding, assemble, written
from vid2dae.systems.mechanics import curves, remarks
from vid2dae.systems.mechanics.camera import DISTORTIONS, Camera
from vid2dae.systems.mechanics.joints import Arm, Bead, Free, Joint, named
from vid2dae.systems.mechanics.linkage import Linkage
from vid2dae.systems.mechanics.markers import Marker, points
from vid2dae.systems.mechanics.quantities import Figures
from vid2dae.systems.mechanics.rigs import Rig
from vid2dae.systems.mechanics.study import Account
from vid2dae.systems.options import Options


def model_of(
    series: TimeSeries, cleaned: TimeSeries, linkage: Linkage, accounts: Sequence[Account], options: Options
) -> Model:
    """`cleaned` is `series` with its outliers blank. Only an account that predicts the motion is shown."""
    shown: list[tuple[Rig, Finding]] = []
    constraints: list[parts.Constraint] = []
    coordinates: list[parts.Coordinate] = []
    for account in accounts:
        verdict, rig = account.verdict, account.rig
        if rig and verdict and account.rows is not None and remarks.is_worth_showing(account):
            shown.append((rig, Finding(verdict, account.rows, partial(remarks.advice, rig))))
            constraints += filter(
                None, (_constraint(j, verdict.fit, rig.camera) for j in (*rig.joints, *rig.riders))
            )
            coordinates += _coordinates(rig, verdict.fit)
        else:
            constraints += _unexplained(account.group, linkage, cleaned, coordinates)
    for name, (leader, offset) in linkage.carried.items():
        gap = Name(name) - Name(leader) - offset
        gaps = cleaned[name] - cleaned[leader] - offset
        constraints.append(parts.Constraint(spell(gap), distance=_rms(gaps[np.isfinite(gaps)])))
    failures = [
        remarks.failure(account, series, len(accounts) == 1) for account in accounts if not account.is_ok
    ]
    if options.constraints not in (None, len(constraints)):
        failures.append(
            f"{len(constraints)} constraints were found, not the {options.constraints} asked for."
        )
    model = assemble("mechanics", cleaned, [finding for _, finding in shown], failures, constraints)
    figures = [
        Figures(rig, finding, None if i else options.length, rig.names[0] if len(accounts) > 1 else "")
        for i, (rig, finding) in enumerate(shown)
    ]
    walls = [wall for a in accounts if remarks.is_worth_showing(a) and not a.is_given for wall in a.walls]
    bounces = [
        parts.Quantity(
            "restitution",
            wall.restitution,
            wall.stderr,
            remark=f"over {wall.bounces} bounce(s)" + f" at event {number}" * (len(walls) > 1),
        )
        for number, wall in enumerate(walls, 1)
    ]
    positions = {name: repr(value) for name, value in linkage.fixed.items()} | model.positions
    solved = {*positions, *(equation.variable for equation in model.dynamics)}
    positions |= {
        name: f"{positions.get(leader, leader)} + ({offset!r})"
        for name, (leader, offset) in linkage.carried.items()
        if leader in solved
    }
    notes = [note for rig, finding in shown for note in remarks.caveats(rig, finding, cleaned)]
    return replace(
        model,
        time_unit=series.time_unit or "s",
        coordinates=tuple(coordinates),
        positions=positions,
        quantities=(*(quantity for own in figures for quantity in own.quantities), *bounces),
        refinements=next((guide.refinements for guide in linkage.guides.values()), ()),
        notes=(
            *remarks.notes(series, cleaned, linkage),
            *notes,
            *(note for own in figures for note in own.notes),
        ),
        warnings=(
            *failures,
            *remarks.unused_runs(series, shown),
            *(text for own in figures for text in own.warnings),
        ),
        evidence=_evidence(model, cleaned, linkage, shown),
    )


def _geometry(joint: Joint, fit: Fit | None, key: str) -> float:
    return float(fit.along([joint[key]])[0, 0]) if fit else joint.geometry.get(key, 0.0)


def _shown(fit: Fit | None, camera: Camera | None, x: float, y: float) -> tuple[float, float]:
    """A fixed point of the plane of the motion, in the picture."""
    if fit and camera:
        x, y = fit.along(camera.shown([as_node(x), as_node(y)], drifting=False))[0].tolist()
    return x, y


def _pivot(joint: Joint, fit: Fit | None, camera: Camera | None) -> tuple[float, float] | Marker | None:
    if not isinstance(joint, Arm):
        return None
    return joint.anchor or _shown(fit, camera, *(_geometry(joint, fit, axis) for axis in "xy"))


def _coordinates(rig: Rig, fit: Fit) -> Iterator[parts.Coordinate]:
    plane: dict[str, Node] = {name: Name(name) for name in rig.columns}
    for i in range(0, len(rig.columns), 2) if rig.camera else ():
        marker = rig.columns[i : i + 2]
        plane |= zip(
            marker, rig.camera.corrected([Name(name) for name in marker]) if rig.camera else (), strict=True
        )

    def point(x: float, y: float) -> str:
        return _point(_shown(fit, rig.camera, x, y))

    corrected = ", corrected for perspective" * bool(fit.system.chosen & DISTORTIONS)
    for joint in rig.joints:
        anchor = [plane[name] for name in joint.anchor or ()]
        anchor = rig.camera.anchoring(joint.columns[0], anchor) if anchor and rig.camera else anchor
        place = [plane[name] - (anchor[i] if anchor else 0) for i, name in enumerate(joint.columns)]
        descriptions = joint.describe(partial(_geometry, joint, fit), point)
        for name, stem, node, text in zip(
            joint.names, joint.stems, joint.read(place), descriptions, strict=False
        ):
            if name not in joint.columns:
                pivot = _pivot(joint, fit, rig.camera) if name == joint.name else None
                yield parts.Coordinate(
                    name, spell(written(fit, node)), text + corrected, stem == "theta", pivot
                )


def _constraint(
    joint: Joint, fit: Fit | None, camera: Camera | None, series: TimeSeries | None = None
) -> parts.Constraint | None:
    """The curve in the picture: as the fit has it, or as the linkage found it in `series`."""
    if joint.shape is None:
        return None
    data = fit.samples.series if fit else series
    assert data is not None
    geometry = {key: _geometry(joint, fit, key) for key in (*joint.geometry, "zero")}
    x, y = (joint.relative(axis, {name: Name(name) for name in data.names}) for axis in range(2))
    seen = points(data, (joint.columns[0], joint.columns[1]), joint.anchor)
    seen = seen[is_complete(seen) & (True if fit else joint.shape.on)]
    is_distorted = bool(fit.system.chosen & {*DISTORTIONS, "parallax"}) if fit else any(joint.shape.squash)
    if isinstance(joint, Arm):
        pivot = geometry.get("x", 0.0), geometry.get("y", 0.0)
        pivot = _shown(fit, camera, *pivot) if is_distorted and not joint.anchor else pivot
        reach = np.hypot(*(seen - pivot).T)
        length = float(np.median(reach)) if is_distorted else geometry["length"]
        link = parts.Link((joint.columns[0], joint.columns[1]), joint.anchor or pivot, length)
        expr, distance = (x - pivot[0]) ** 2 + (y - pivot[1]) ** 2 - length**2, _rms(reach - length)
        if is_distorted and not joint.anchor:  # a circle about any other point would name a false pivot
            conic, off = _conic(seen, x, y)
            if distance > max(2 * off, 1e-3 * length) or not fit:
                return parts.Constraint(spell(conic), distance=off, link=link if fit else None)
        return parts.Constraint(spell(expr), distance=distance, link=link)
    if isinstance(joint, Bead) and fit:
        ahead = np.exp(1j * geometry["heading"])
        across = (y - joint.origin[1]) * ahead.real - (x - joint.origin[0]) * ahead.imag
        expr = across - joint["offset"] - substituted(joint.rise(), {joint.name: joint.read([x, y])[0]})
        return parts.Constraint(spell(written(fit, expr)), distance=joint.shape.distance)
    angle, offset = (line := curves.fit_line(seen)).parameters
    normal = np.array([-np.sin(angle), np.cos(angle), -offset])
    a, b, c = (normal / normal[np.argmax(np.abs(normal[:2]))]).tolist()
    return parts.Constraint(spell(a * x + b * y + c), distance=line.distance)


def _conic(seen: Array, x: Node, y: Node) -> tuple[Node, float]:
    """The conic nearest to (n, 2) positions, and their RMS distance from it."""
    middle, size = seen.mean(axis=0), float(seen.std(axis=0).max())
    u, v = ((seen - middle) / size).T
    a, b, c, d, e, f = k = np.linalg.svd(np.c_[u * u, u * v, v * v, u, v, u**0], False)[2][-1]
    distance = size * _rms(
        np.c_[u * u, u * v, v * v, u, v, u**0] @ k / np.hypot(2 * a * u + b * v + d, b * u + 2 * c * v + e)
    )
    x, y = x - middle[0], y - middle[1]
    terms = [x**2, b / a * x * y, c / a * y**2, d / a * size * x, e / a * size * y, f / a * size**2]
    return total(terms), distance


def _unexplained(
    group: Sequence[Joint], linkage: Linkage, series: TimeSeries, coordinates: list[parts.Coordinate]
) -> Iterator[parts.Constraint]:
    """The constraints of joints that have no equations. Their coordinates are added to the list."""
    columns = tuple(name for joint in group for name in joint.columns)
    guide = linkage.guides.get(columns)
    if guide and not guide.is_sure:
        return
    if guide and guide.relation and isinstance(group[0], Free | Bead):
        yield guide.relation
        return
    for joint in named(group, [*series.names, *(q.name for q in coordinates)]):
        if rule := _constraint(joint, None, None, series):
            yield rule
            place = [joint.relative(axis, {name: Name(name) for name in series.names}) for axis in range(2)]
            (node,) = joint.read(place)
            (text,) = joint.describe(partial(_geometry, joint, None), lambda x, y: _point((x, y)))
            expr = substituted(node, dict.fromkeys(names_in(node) - set(series.names), 0.0))
            coordinates.append(
                parts.Coordinate(joint.name, spell(expr), text, joint.is_angle, _pivot(joint, None, None))
            )


def _evidence(
    model: Model, cleaned: TimeSeries, linkage: Linkage, shown: Sequence[tuple[Rig, Finding]]
) -> parts.Evidence:
    """A measured coordinate is the fitted one, moved by the part of the residual that lies along it."""
    if not shown or not model.evidence or not model.evidence.simulated:
        return parts.Evidence(cleaned)
    measured, predicted = {}, {}
    for _, finding in shown:
        fit = finding.fit
        slopes = fit.along(list(fit.system.observed.values()), slopes=True)[..., : len(fit.system.states) : 2]
        moves = (np.linalg.pinv(np.nan_to_num(slopes)) @ fit.residual[..., None])[..., 0]
        seen = fit.samples.series.with_columns(
            dict(zip(fit.system.dynamics, (fit.path[:, ::2] + moves).T, strict=True))
        )
        forms = WeakForms(seen, estimate_noise(seen))
        for name, simulated in zip(fit.system.states, finding.verdict.replay.path.T, strict=True):
            measured[name], predicted[name] = np.full((2, len(cleaned)), np.nan)
            measured[name][finding.rows], predicted[name][finding.rows] = forms[name], simulated
    still = {name: np.full(len(cleaned), value) for name, value in linkage.fixed.items()}
    columns = model.evidence.simulated.columns | still
    columns |= {name: columns[leader] + offset for name, (leader, offset) in linkage.carried.items()}
    everything = cleaned.with_columns(columns)
    return parts.Evidence(
        cleaned, everything, cleaned.with_columns(measured), cleaned.with_columns(predicted)
    )


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _point(position: tuple[float, float]) -> str:
    size = float(np.abs(position).max())
    decimals = max(1, 3 - int(np.floor(np.log10(size)))) if size else 1
    return f"({position[0]:.{decimals}f}, {position[1]:.{decimals}f})"
