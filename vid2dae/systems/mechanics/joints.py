"""The coordinates of a rig: how each places its marker in the plane of the motion, and is read off it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self, TypeAlias

import numpy as np

from vid2dae.expr.program import Program
from vid2dae.expr.tree import Name, Node, call, substituted
from vid2dae.series import Array, TimeSeries
from vid2dae.systems.mechanics.curves import Shape
from vid2dae.systems.mechanics.markers import Marker

# For each way that gravity may point (+y, -y, +x, -x): the across and the down direction.
UPRIGHT = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, 1], [-1, 0]]])

# From a key of a joint's geometry to its fitted value.
Geometry: TypeAlias = Callable[[str], float]


@dataclass(frozen=True, kw_only=True, eq=False)
class Joint(ABC):
    """The freedom of one marker, or of one column.

    `geometry` holds first guesses, and each is corrected by a parameter of the fit. That of `zero`, the
    reading at rest, is fitted only where some force marks a rest. A key in `derived` is fitted as that
    expression instead.
    """

    columns: tuple[str, ...]
    geometry: Mapping[str, float] = field(default_factory=dict)
    derived: Mapping[str, Node] = field(default_factory=dict)
    names: tuple[str, ...] = ("q",)
    anchor: Marker | None = None  # the marker that it hangs from
    shape: Shape | None = None  # the curve that it keeps to
    priors: ClassVar[Mapping[str, float]] = {}  # how far off some first guesses may be
    stems: ClassVar[tuple[str, ...]] = ("s",)  # of its coordinates' names; an angle's is theta

    def __getitem__(self, key: str) -> Node:
        return self.derived.get(key, Name(self.parameter(key)) + self.geometry.get(key, 0.0))

    @property
    def name(self) -> str:
        return self.names[0]

    @property
    def is_angle(self) -> bool:
        return self.stems[0] == "theta"

    def parameter(self, key: str) -> str:
        return f"{key} of {self.columns[0]}"

    def moved(self, **geometry: float) -> Self:
        return replace(self, geometry={**self.geometry, **geometry})

    def looping(self) -> Self:
        """Off its curve by a parameter `loop` times its speed, as on a thin ellipse seen aslant."""
        key = "length" if "length" in self.geometry else "offset"
        off = Name(self.parameter("loop")) * Name(f"{self.name}_dot")
        return replace(self, derived={**self.derived, key: self[key] + off})

    def measure(self, series: TimeSeries) -> Array:
        """(n, coordinates) as the first guesses read them."""
        used = [*self.columns, *(self.anchor or ())]
        nodes = replace(self, derived={}).read(
            [self.relative(i, {name: Name(name) for name in used}) for i in range(len(self.columns))]
        )
        guesses = {self.parameter(key): 0.0 for key in (*self.geometry, "zero")}
        with np.errstate(all="ignore"):
            return Program([substituted(node, guesses) for node in nodes], used)(
                series.select(used).values.T
            ).T

    def relative(self, axis: int, plane: Mapping[str, Node]) -> Node:
        own = plane[self.columns[axis]]
        return own - plane[self.anchor[axis]] if self.anchor else own

    @abstractmethod
    def place(self) -> Sequence[Node]:
        """Its columns, less the anchor's, in terms of its coordinates."""

    @abstractmethod
    def read(self, place: Sequence[Node]) -> Sequence[Node]:
        """The inverse of `place`."""

    @abstractmethod
    def describe(self, geometry: Geometry, point: Callable[[float, float], str]) -> Sequence[str]:
        """Each coordinate in words. `point` writes a point of the plane as the picture shows it."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Free(Joint):
    """A column that no constraint ties. The coordinate is `gain` times it."""

    gain: float = 1.0
    stems = ("",)

    def place(self) -> Sequence[Node]:
        return [(Name(self.name) + self["zero"]) / self.gain]

    def read(self, place: Sequence[Node]) -> Sequence[Node]:
        return [self.gain * place[0] - self["zero"]]

    def describe(self, geometry: Geometry, point: Callable[[float, float], str]) -> Sequence[str]:
        kind, zero = "angle" if self.is_angle else "displacement", geometry("zero") / self.gain
        return [
            f"the {kind} from rest at {self.columns[0]} = {zero:.4g}"
            if zero
            else f"the {self.columns[0]} in the plane of the motion"
        ]


@dataclass(frozen=True, kw_only=True, eq=False)
class Dial(Free):
    """A column that is an angle already."""

    stems = ("theta",)


@dataclass(frozen=True, kw_only=True, eq=False)
class Slide(Joint):
    """A marker on a straight line at `heading` from the x axis, `offset` along its normal from (x, y)."""

    origin: tuple[float, float]

    def place(self) -> Sequence[Node]:
        return self._in_plane(Name(self.name) + self["zero"], self["offset"])

    def read(self, place: Sequence[Node]) -> Sequence[Node]:
        x, y = place[0] - self.origin[0], place[1] - self.origin[1]
        return [x * call("cos", self["heading"]) + y * call("sin", self["heading"]) - self["zero"]]

    def describe(self, geometry: Geometry, point: Callable[[float, float], str]) -> Sequence[str]:
        return [f"the distance along the line from {self._start(geometry, point)}"]

    def _in_plane(self, along: Node, across: Node) -> Sequence[Node]:
        cos, sin = call("cos", self["heading"]), call("sin", self["heading"])
        return [along * cos - across * sin + self.origin[0], along * sin + across * cos + self.origin[1]]

    def _start(self, geometry: Geometry, point: Callable[[float, float], str]) -> str:
        start = complex(*self.origin) + complex(geometry("zero"), geometry("offset")) * np.exp(
            1j * geometry("heading")
        )
        return point(start.real, start.imag)


@dataclass(frozen=True, kw_only=True, eq=False)
class Bead(Slide):
    """A marker on a wire or in a bowl. From its lowest point, the curve rises by a polynomial in `u`."""

    stems = ("u",)

    def rise(self, derivative: int = 0) -> Node:
        u = Name(self.name)
        weights = {power: np.prod(np.arange(power, power - derivative, -1)) for power in (2, 3, 4)}
        first, *rest = (
            int(k) * self[f"bend {power}"] * u ** (power - derivative) for power, k in weights.items()
        )
        return sum(rest, first)

    def place(self) -> Sequence[Node]:
        return self._in_plane(Name(self.name) + self["zero"], self["offset"] + self.rise())

    def describe(self, geometry: Geometry, point: Callable[[float, float], str]) -> Sequence[str]:
        return [f"the level distance from the curve's lowest point, {self._start(geometry, point)}"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Wheel(Slide):
    """A mark at `reach` from the axle of a wheel that rolls along a line, turning by `turn` per distance."""

    def place(self) -> Sequence[Node]:
        along = Name(self.name) + self["zero"]
        angle = self["turn"] * along + self["phase"]
        return self._in_plane(
            along + self["reach"] * call("cos", angle), self["offset"] + self["reach"] * call("sin", angle)
        )

    def read(self, place: Sequence[Node]) -> Sequence[Node]:
        # Kepler's equation has no closed solution, so this is one step towards it.
        (mark,) = super().read(place)
        return [mark - self["reach"] * call("cos", self["turn"] * (mark + self["zero"]) + self["phase"])]

    def describe(self, geometry: Geometry, point: Callable[[float, float], str]) -> Sequence[str]:
        return [f"the distance that the axle has rolled from {self._start(geometry, point)}"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Arm(Joint):
    """A marker at a fixed `length` from the pivot (`x`, `y`), or from its anchor."""

    upright: int = 0  # index into UPRIGHT
    stems: ClassVar[tuple[str, ...]] = ("theta",)

    def place(self) -> Sequence[Node]:
        return self._at(self["length"])

    def read(self, place: Sequence[Node]) -> Sequence[Node]:
        return [call("atan2", *self._across_and_down(place)) - self["zero"]]

    def describe(self, geometry: Geometry, point: Callable[[float, float], str]) -> Sequence[str]:
        about = f"({', '.join(self.anchor)})" if self.anchor else point(geometry("x"), geometry("y"))
        return [f"the angle{' from rest' if geometry('zero') else ''} about {about}"]

    def resting(self, angle: float, upright: int | None = None) -> Self:
        """With its zero at this reading, measured from the picture's axis that is nearest to it."""
        turned = angle + self.geometry.get("zero", 0.0)
        down = np.array([np.sin(turned), np.cos(turned)]) @ UPRIGHT[self.upright]
        upright = int(np.argmax(UPRIGHT[:, 1] @ down)) if upright is None else upright
        return replace(self.moved(zero=float(np.arctan2(*UPRIGHT[upright] @ down))), upright=upright)

    def _pivot(self) -> Sequence[Node | float]:
        return (0.0, 0.0) if self.anchor else (self["x"], self["y"])

    def _at(self, length: Node) -> Sequence[Node]:
        angle = Name(self.name) + self["zero"]
        axes = zip(UPRIGHT[self.upright].T.tolist(), self._pivot(), strict=True)
        return [length * (a * call("sin", angle) + b * call("cos", angle)) + pivot for (a, b), pivot in axes]

    def _across_and_down(self, place: Sequence[Node]) -> list[Node]:
        x, y = (value - pivot for value, pivot in zip(place, self._pivot(), strict=True))
        return [a * x + b * y for a, b in UPRIGHT[self.upright].tolist()]


@dataclass(frozen=True, kw_only=True, eq=False)
class Polar(Arm):
    """A marker at a free distance from a centre: a bob on a spring, or a body in orbit."""

    hangs: bool = False  # whether its accelerations point to a uniform gravity as well
    names: tuple[str, ...] = ("q", "r")
    stems: ClassVar[tuple[str, ...]] = ("theta", "r")

    def place(self) -> Sequence[Node]:
        return self._at(Name(self.names[1]))

    def read(self, place: Sequence[Node]) -> Sequence[Node]:
        across, down = self._across_and_down(place)
        return [*super().read(place), call("sqrt", across**2 + down**2)]

    def describe(self, geometry: Geometry, point: Callable[[float, float], str]) -> Sequence[str]:
        return [*super().describe(geometry, point), "the distance from there"]


@dataclass(frozen=True, kw_only=True, eq=False)
class String(Arm):
    """A bob that also swings by an angle `psi` towards the camera, which shows only through perspective.

    `nearness` is the arm's length over the camera's distance, and `aside` how far the view is off the pivot.
    """

    names: tuple[str, ...] = ("q", "psi")
    stems: ClassVar[tuple[str, ...]] = ("theta", "psi")
    priors: ClassVar[Mapping[str, float]] = {"nearness": 0.2, "aside": 0.2}

    def place(self) -> Sequence[Node]:
        psi = Name(self.names[1])
        flat = self._at(self["length"] * call("cos", psi) / (1 + self["nearness"] * call("sin", psi)))
        across = UPRIGHT[self.upright, 0].tolist()
        return [
            value + k * self["aside"] * self["length"] * call("sin", psi)
            for value, k in zip(flat, across, strict=True)
        ]

    def measure(self, series: TimeSeries) -> Array:
        """The unseen angle is first guessed as that of a thin ellipse."""
        theta = super().measure(series)[:, 0]
        speed = np.gradient(theta)
        return np.column_stack([theta, 0.1 * speed * np.nanstd(theta) / np.nanstd(speed)])


def named(
    joints: Sequence[Joint],
    taken: Sequence[str],
    swings: bool = True,
    first: int | None = None,
    wanted: Sequence[str] = (),
) -> list[Joint]:
    """With the `wanted` names if there is one for each coordinate, and otherwise names that are not `taken`.

    Coordinates of one kind are numbered, as are all from `first` if that is given. A free column keeps its
    name in flight, and gets a d before it if it swings about a rest.
    """
    owners = [(joint, stem) for joint in joints for stem in joint.stems]
    stems, names = [stem for _, stem in owners], list(wanted)
    for place, (joint, stem) in enumerate(owners) if len(names) != len(owners) else ():
        names = names[:place]
        number = stems[: place + 1].count(stem) if stems.count(stem) > 1 else ""
        number = number if first is None else first + list(joints).index(joint)
        choices = [f"{choice}{number}" for choice in (stem, "phi" if stem == "theta" else "u", "q")]
        choices = choices if stem else [f"d{joint.columns[0]}"]
        name = next((name for name in choices if name not in (*taken, *names)), f"{choices[0]}_{place}")
        names.append(name if stem or swings else joint.columns[0])
    return [replace(joint, names=tuple(names.pop(0) for _ in joint.stems)) for joint in joints]


def coordinates(series: TimeSeries, joints: Sequence[Joint]) -> TimeSeries:
    """The joints' coordinates, with each angle continuous through its run."""
    columns: dict[str, Array] = {}
    for joint in joints:
        for name, stem, values in zip(joint.names, joint.stems, joint.measure(series).T, strict=True):
            for run in series.runs() if stem == "theta" else ():
                if len(rows := run.start + np.flatnonzero(np.isfinite(values[run]))):
                    values[rows] = np.unwrap(values[rows])
                    if not isinstance(joint, Dial):
                        values[rows] -= 2 * np.pi * np.round(np.median(values[rows]) / (2 * np.pi))
            columns.setdefault(name, values)
    return series.with_columns(columns)
