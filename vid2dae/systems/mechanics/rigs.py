"""A hypothesis about a rig, as a system for the engine."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from vid2dae.engine.fit import Fit
from vid2dae.engine.system import Option, Parameter, System
from vid2dae.expr.tree import Name, Node, call, names_in, total
from vid2dae.series import Array, TimeSeries
from vid2dae.systems.mechanics import forces
from vid2dae.systems.mechanics.camera import Camera
from vid2dae.systems.mechanics.curves import turns
from vid2dae.systems.mechanics.forces import Force
from vid2dae.systems.mechanics.joints import Arm, Bead, Joint, Polar, Slide, coordinates
from vid2dae.systems.mechanics.markers import spread
from vid2dae.systems.options import Options


@dataclass(frozen=True, eq=False)
class Rig:
    """Joints that move together, outward from the pivot.

    Attributes:
        swings: whether forces depend on position.
        camera: None where the columns are no markers in a picture.
        riders: further markers on the body of a joint, whose coordinate they share.
        aims: under an arm's columns, the point in the picture at which its string aims.
    """

    joints: tuple[Joint, ...]
    swings: bool
    forces: tuple[Force, ...]
    camera: Camera | None
    riders: tuple[Joint, ...] = ()
    price: float = 0.0
    aims: Mapping[tuple[str, ...], Array] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return [name for joint in self.joints for name in joint.names]

    @property
    def columns(self) -> list[str]:
        return [column for joint in (*self.joints, *self.riders) for column in joint.columns]

    @property
    def is_chain(self) -> bool:
        return any(force.kind.startswith("inertia") for force in self.forces)

    @property
    def _may_loop(self) -> bool:
        """Whether it is one marker that swings along an arc or a line."""
        is_plain = len(self.names) == 1 and type(self.joints[0]) in (Arm, Slide)
        return self.swings and is_plain and not self.riders

    @cached_property
    def system(self) -> System:
        options, parameters = self.camera.freedoms() if self.camera else ({}, {})
        if self.camera and self.swings and isinstance(self.joints[0], Arm):
            # On an arc it is another length of arm, which would only excuse a period that wanders.
            parameters |= dict.fromkeys(options.pop("lens").parameters, Parameter(low=0, high=0))
        for joint in (*self.joints, *self.riders):
            parameters |= {
                joint.parameter(key): Parameter(prior=joint.priors.get(key, np.inf))
                for key in (*joint.geometry, "zero")
            }
            if isinstance(joint, Bead):
                options |= {
                    key: Option((joint.parameter(key),), forces.LIKELY) for key in ("bend 3", "bend 4")
                }
            if self.camera and joint.columns in self.aims:
                off = [joint.geometry[a] for a in "xy"] - self.camera.unsquashed(self.aims[joint.columns])
                parameters |= {
                    joint.parameter(a): Parameter(float(v)) for a, v in zip("xy", off, strict=True)
                }
                parameters |= {joint.parameter(f"aim {k}"): Parameter(prior=1.0) for k in (1, 2)}
                options[loose(joint)] = Option(tuple(map(joint.parameter, "xy")), forces.UNUSUAL)
        if self._may_loop:
            parameters[loop := self.joints[0].parameter("loop")] = Parameter()
            options["loop"] = Option((loop,), forces.LIKELY)
        sides: dict[str, list[Node]] = {name: [] for name in self.names}
        sides |= {name: [term] for joint in self.joints for name, term in forces.kinematics(joint).items()}
        for force in self.forces:
            key = force.option or force.coefficient
            own = (force.coefficient, *(joint.parameter("zero") for joint in force.marks))
            excludes = frozenset([f"{force.instead_of} on {force.of}"] if force.instead_of else [])
            earlier = options.get(key, Option((), force.price, excludes=excludes))
            options[key] = replace(earlier, parameters=tuple(dict.fromkeys((*earlier.parameters, *own))))
            if force.coefficient not in parameters:
                parameters[force.coefficient] = Parameter(low=0.0 if force.positive else -np.inf)
                parameters |= {name: Parameter(value) for name, value in force.inner.items()}
                for name, term in force.terms.items():
                    sides[name].append(Name(force.coefficient) * term)
        marked = {joint.columns for force in self.forces for joint in force.marks}
        parameters |= {
            j.parameter("zero"): Parameter(low=0, high=0) for j in self.joints if j.columns not in marked
        }
        dynamics = {name: (2, total(sorted(terms, key=self._place))) for name, terms in sides.items()}
        inputs = tuple(f.kind.removeprefix("input ") for f in self.forces if f.kind.startswith("input "))
        observed = self._observed()
        return System(
            dynamics,
            observed,
            parameters,
            inputs=tuple(dict.fromkeys(inputs)),
            options=options,
            price=self.price,
        )

    def plane(self, series: TimeSeries) -> TimeSeries:
        """The series with the first guess of a steep view undone."""
        if not self.camera or not any(self.camera.squash):
            return series
        position = self.camera.unsquashed(series.select(self.columns).values.reshape(-1, 2))
        return series.with_columns(
            series.columns | dict(zip(self.columns, position.reshape(len(series), -1).T, strict=True))
        )

    def is_restored(self, fit: Fit) -> bool:
        """Whether some force in the fit pulls towards a rest."""
        return any(force.marks and fit[force.coefficient] for force in self.forces)

    def stiffness(self, fit: Fit, estimates: Array) -> Array:
        """How each acceleration falls with each coordinate about rest, at these values of the parameters."""
        rest = np.zeros((1, len(fit.system.states)))
        if isinstance(self.joints[0], Polar):
            rest[0, 2] = fit.path[:, 2].mean()
        slopes = fit.system.field.rates(rest, estimates, {}, slopes=True)[0]
        return -np.nan_to_num(slopes[1::2, : len(slopes) : 2])

    def sought(self, fit: Fit) -> Node | None:
        """The figure that a lab is after: the greatest stiffness, or the acceleration."""
        is_polar = isinstance(self.joints[0], Polar)  # whose gravity is no stiffness
        kinds = ("spring",) if is_polar else ("gravity", "spring") if self.swings else ("pull",)
        names = [f.coefficient for f in self.forces if f.kind in kinds and f.coefficient in fit.system.free]
        if self.swings or not names:
            return Name(max(names, key=lambda name: abs(fit[name]))) if names else None
        # An acceleration that hardly changes the speed is well enough known if it is known to be slight.
        slight = np.linalg.norm(fit.path[:, 1::2], axis=1).mean() / (fit.samples.step * fit.samples.longest)
        return call("sqrt", total(Name(name) ** 2 for name in names) + float(slight / 2) ** 2)

    def _place(self, term: Node) -> tuple[bool, bool]:
        """Inertia is written first, then forces of position, then friction."""
        names = names_in(term)
        return not any(name.endswith("_ddot") for name in names), any(name.endswith("_dot") for name in names)

    def _observed(self) -> dict[str, Node]:
        plane: dict[str, Node] = {}
        for joint in (*self.joints, *self.riders):
            place = list((joint.looping() if self._may_loop else joint).place())
            if joint.anchor and self.camera:
                anchor = self.camera.anchoring(joint.columns[0], [plane[name] for name in joint.anchor])
                place = [base + own for base, own in zip(anchor, place, strict=True)]
            plane |= zip(joint.columns, place, strict=True)
        if not self.camera:
            return plane
        nodes = list(plane.values())
        shown = (node for i in range(0, len(nodes), 2) for node in self.camera.shown(nodes[i : i + 2]))
        return dict(zip(plane, shown, strict=True))


def rig_of(
    joints: Sequence[Joint],
    series: TimeSeries,
    swings: bool,
    is_filmed: bool,
    riders: Sequence[Joint],
    options: Options,
) -> Rig:
    """The rig with every force that suits it, and with its zeros at rest in this part of the record."""
    camera = _camera([*joints, *riders], series, swings) if is_filmed else None
    rig = Rig(tuple(joints), swings, (), camera)
    plane = rig.plane(series)
    joints = _from_rest(joints, plane) if swings else joints
    seen = coordinates(plane, joints)
    reverses = any(turns(seen[joints[0].name][run]) for run in seen.runs())
    offered = forces.swinging(joints) if swings else forces.coasting(joints, reverses)
    leaders = {joint.name: joint for joint in joints}
    riders = [_riding(rider, leaders[rider.name], plane) for rider in riders]
    pivots = {
        joint.columns: options.pivots[joint.columns]
        for joint in joints
        if swings and type(joint) is Arm and not joint.anchor and joint.columns in options.pivots
    }
    return replace(
        rig,
        joints=tuple(
            _hung(j, camera, *pivots[j.columns]) if camera and j.columns in pivots else j for j in joints
        ),
        forces=(*offered, *forces.measured(joints, options.inputs)),
        riders=tuple(riders),
        aims={columns: aim for columns, (aim, _) in pivots.items()},
    )


def _hung(arm: Joint, camera: Camera, aim: Array, covariance: Array) -> Joint:
    """With its pivot where the string aims, but for that point's own error and an optional offset."""
    errors = [Name(arm.parameter(f"aim {k}")) for k in (1, 2)]
    seen = [
        total(weight * error for weight, error in zip(row, errors, strict=True)) + value
        for row, value in zip(np.linalg.cholesky(covariance).tolist(), aim.tolist(), strict=True)
    ]
    places = zip("xy", camera.corrected(seen), strict=True)
    return replace(arm, derived={axis: place + Name(arm.parameter(axis)) for axis, place in places})


def loose(arm: Joint) -> str:
    """The option that frees an arm's pivot from its string, which may wrap round a bar or be misjudged."""
    return f"loose pivot of {arm.columns[0]}"


def _camera(joints: Sequence[Joint], series: TimeSeries, swings: bool) -> Camera:
    position = series.select([column for joint in joints for column in joint.columns]).values
    centre, shape = np.nanmean(position.reshape(-1, 2), axis=0), joints[0].shape
    squash = shape.squash if shape else (0.0, 0.0)
    centre = shape.parameters[:2] if shape and any(squash) else centre
    has_one_clock = bool(np.all(np.diff(series.t) > 0))
    sweeps = (
        turns(position[:, np.argmax(np.nanstd(position[:, :2], axis=0))]) if swings and has_one_clock else 0
    )
    span = float(series.t.min()), float(series.t.max())
    nearer = tuple(joint.columns[0] for joint in joints if joint.anchor)
    return Camera(
        (float(centre[0]), float(centre[1])), spread(position.reshape(-1, 2)), span, sweeps, squash, nearer
    )


def _from_rest(joints: Sequence[Joint], series: TimeSeries) -> list[Joint]:
    """A body is fastest where it would rest. The arms of a chain hang the same way as its first."""
    result: list[Joint] = []
    for joint in joints:
        values = coordinates(series, [joint])[joint.name]
        known = np.isfinite(values)
        pace = np.gradient(values[known]) ** 2
        weights = np.minimum(pace, np.quantile(pace, 0.9)) + 1e-300
        rest = float(np.average(values[known], weights=weights))
        if (
            joint.is_angle
            and np.ptp(values[known]) > 2 * np.pi
            and (len(joints) > 1 or isinstance(joint, Arm))
        ):
            rest = float(np.angle(weights @ np.exp(1j * values[known])))
        first = next((j for j in result if isinstance(j, Arm)), None)
        if isinstance(joint, Arm) and joint.anchor and first:
            result.append(replace(joint.moved(zero=first.geometry["zero"]), upright=first.upright))
        elif isinstance(joint, Arm):
            result.append(joint.resting(rest, first.upright if first else None))
        else:
            result.append(
                joint if isinstance(joint, Bead) else joint.moved(zero=joint.geometry.get("zero", 0.0) + rest)
            )
    return result


def _riding(rider: Joint, leader: Joint, series: TimeSeries) -> Joint:
    rider = (
        replace(rider, upright=leader.upright)
        if isinstance(rider, Arm) and isinstance(leader, Arm)
        else rider
    )
    return rider.moved(
        zero=float(np.angle(np.nanmean(np.exp(1j * (rider.measure(series) - leader.measure(series))))))
    )
