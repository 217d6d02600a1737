"""The coordinates of a rig: how each is measured from the markers, and how it places them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from vid2dae.expr.terms import ONE, format_sum, variable
from vid2dae.model import parts
from vid2dae.series import Array, TimeSeries
from vid2dae.systems.mechanics.markers import Marker, points
from vid2dae.systems.mechanics.shapes import Shape

# For each way that gravity may point (+y, -y, +x, -x): the across and the down direction.
UPRIGHT = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, 1], [-1, 0]]], float)


@dataclass(frozen=True, kw_only=True)
class Joint(ABC):
    """One degree of freedom. Its coordinate is a raw reading less `zero`."""

    name: str = ""
    zero: float = 0.0
    is_angle: ClassVar[bool] = False

    @property
    @abstractmethod
    def columns(self) -> tuple[str, ...]:
        """The columns that this joint places."""

    @property
    def anchor(self) -> Marker | None:
        """The marker that it hangs from."""
        return None

    @abstractmethod
    def measure(self, series: TimeSeries) -> Array: ...

    @abstractmethod
    def place(self, value: Array) -> Array:
        """(n, k): its columns at these values of the coordinate, relative to the anchor."""

    @abstractmethod
    def coordinate(self) -> parts.Coordinate | None:
        """None where the coordinate is the column itself."""

    @abstractmethod
    def positions(self) -> dict[str, str]:
        """`place` as text."""

    def constraint(self) -> parts.Constraint | None:
        return None

    def perturbed(self) -> list[Self]:
        """Copies with the geometry one standard error off, each in an independent direction."""
        return []

    def shifted(self, by: float) -> Self:
        return replace(self, zero=self.zero + float(by))


@dataclass(frozen=True, kw_only=True)
class Free(Joint):
    """A column that no constraint ties."""

    column: str

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.column,)

    @property
    def gain(self) -> float:
        return 1.0

    def measure(self, series: TimeSeries) -> Array:
        return series[self.column] * self.gain - self.zero

    def place(self, value: Array) -> Array:
        return (value + self.zero)[:, None] / self.gain

    def coordinate(self) -> parts.Coordinate | None:
        if self.name == self.column:
            return None
        expr = _affine([self.gain], [self.column], -self.zero)
        origin = f"rest at {self.column} = {self.zero / self.gain:.4g}"
        kind = "angle" if self.is_angle else "displacement"
        return parts.Coordinate(self.name, expr, f"the {kind} from {origin}", self.is_angle)

    def positions(self) -> dict[str, str]:
        return {self.column: _affine([1 / self.gain], [self.name], self.zero / self.gain)}


@dataclass(frozen=True, kw_only=True)
class Dial(Free):
    """A column that is an angle already."""

    in_degrees: bool = False
    is_angle: ClassVar[bool] = True

    @property
    def gain(self) -> float:
        return np.pi / 180 if self.in_degrees else 1.0


@dataclass(frozen=True, kw_only=True)
class Guided(Joint):
    """A marker that keeps to a curve."""

    marker: Marker
    shape: Shape

    @property
    def columns(self) -> tuple[str, ...]:
        return self.marker

    def perturbed(self) -> list[Self]:
        scale = np.sqrt(np.diag(self.shape.covariance)) + np.finfo(float).tiny ** 0.25
        sizes, directions = np.linalg.eigh(self.shape.covariance / np.outer(scale, scale))
        steps = (directions * np.sqrt(sizes.clip(0))).T * scale
        return [replace(self, shape=replace(self.shape, parameters=self.shape.parameters + s)) for s in steps]


@dataclass(frozen=True, kw_only=True)
class Slide(Guided):
    """A marker on a straight line."""

    @property
    def _axes(self) -> tuple[Array, Array]:
        angle = self.shape.parameters[0]
        along = np.array([np.cos(angle), np.sin(angle)])
        return along * np.sign(along[np.argmax(np.abs(along))]), np.array([-np.sin(angle), np.cos(angle)])

    def measure(self, series: TimeSeries) -> Array:
        return points(series, self.marker) @ self._axes[0] - self.zero

    def place(self, value: Array) -> Array:
        along, normal = self._axes
        return np.outer(value + self.zero, along) + self.shape.parameters[1] * normal

    def coordinate(self) -> parts.Coordinate:
        origin = _point(self.place(np.zeros(1))[0])
        expr = _affine(self._axes[0], self.marker, -self.zero)
        return parts.Coordinate(self.name, expr, f"the distance along the line from {origin}")

    def positions(self) -> dict[str, str]:
        origin = self.place(np.zeros(1))[0]
        return {
            c: _affine([k], [self.name], o)
            for c, k, o in zip(self.marker, self._axes[0], origin, strict=True)
        }

    def constraint(self) -> parts.Constraint:
        normal = self._axes[1]
        lead = normal[np.argmax(np.abs(normal))]
        expr = _affine(normal / lead, self.marker, -self.shape.parameters[1] / lead)
        return parts.Constraint(expr, distance=self.shape.distance)

    def perturbed(self) -> list[Self]:
        return []  # a slightly tilted line measures the same distances


@dataclass(frozen=True, kw_only=True)
class Arm(Guided):
    """A marker at a fixed distance from a fixed point or, given `parent`, from another marker."""

    parent: Marker | None = None
    upright: int = 0  # index into UPRIGHT
    is_angle: ClassVar[bool] = True

    @property
    def anchor(self) -> Marker | None:
        return self.parent

    @property
    def pivot(self) -> Array:
        return np.zeros(2) if self.parent else self.shape.parameters[:2]

    @property
    def length(self) -> float:
        return float(self.shape.parameters[-1])

    def measure(self, series: TimeSeries) -> Array:
        across, down = UPRIGHT[self.upright] @ (points(series, self.marker, self.parent) - self.pivot).T
        return np.arctan2(across, down) - self.zero

    def place(self, value: Array) -> Array:
        unit = np.column_stack([np.sin(value + self.zero), np.cos(value + self.zero)])
        return self.pivot + self.length * unit @ UPRIGHT[self.upright]

    def _offsets(self, axes: Array) -> list[str]:
        if self.parent:
            return [_affine(np.r_[axis, -axis], [*self.marker, *self.parent], 0) for axis in axes]
        return [_affine(axis, self.marker, -axis @ self.pivot) for axis in axes]

    def coordinate(self) -> parts.Coordinate:
        across, down = self._offsets(UPRIGHT[self.upright])
        about = f"({', '.join(self.parent)})" if self.parent else _point(self.pivot)
        expr = plus(f"atan2({across}, {down})", -self.zero)
        return parts.Coordinate(self.name, expr, f"the angle from rest about {about}", is_angle=True)

    def positions(self) -> dict[str, str]:
        waves = [f"{wave}({plus(self.name, self.zero)})" for wave in ("sin", "cos")]
        weights = self.length * UPRIGHT[self.upright].T
        return {c: _affine(k, waves, o) for c, k, o in zip(self.marker, weights, self.pivot, strict=True)}

    def constraint(self) -> parts.Constraint:
        x, y = self._offsets(np.eye(2))
        link = parts.Link(
            self.marker, self.parent or (float(self.pivot[0]), float(self.pivot[1])), self.length
        )
        return parts.Constraint(
            f"({x})**2 + ({y})**2 - {self.length**2!r}", distance=self.shape.distance, link=link
        )


@dataclass(frozen=True, kw_only=True)
class ObliqueArm(Guided):
    """An arm about a fixed point, seen in perspective.

    The shape's eight parameters and a final 1 are the homography from (sin, cos, 1) to the picture.
    """

    is_angle: ClassVar[bool] = True

    @property
    def homography(self) -> Array:
        return np.r_[self.shape.parameters, 1].reshape(3, 3)

    def measure(self, series: TimeSeries) -> Array:
        position = points(series, self.marker)
        across, down, _ = np.linalg.inv(self.homography) @ np.c_[position, np.ones(len(position))].T
        return np.arctan2(across, down) - self.zero

    def place(self, value: Array) -> Array:
        seen = self.homography @ [np.sin(value + self.zero), np.cos(value + self.zero), np.ones(len(value))]
        return (seen[:2] / seen[2]).T

    def coordinate(self) -> parts.Coordinate:
        across, down = (_affine(row[:2], self.marker, row[2]) for row in np.linalg.inv(self.homography)[:2])
        description = (
            f"the true angle from rest about {_point(self.homography[:2, 2])}, corrected for perspective"
        )
        return parts.Coordinate(self.name, plus(f"atan2({across}, {down})", -self.zero), description, True)

    def positions(self) -> dict[str, str]:
        waves = [f"{wave}({plus(self.name, self.zero)})" for wave in ("sin", "cos")]
        x, y, depth = (_affine(row[:2], waves, row[2]) for row in self.homography)
        return {name: f"({value})/({depth})" for name, value in zip(self.marker, (x, y), strict=True)}

    def constraint(self) -> parts.Constraint:
        inverse = np.linalg.inv(self.homography)
        conic = inverse.T @ np.diag([1.0, 1.0, -1.0]) @ inverse
        axes = [*map(variable, self.marker), ONE]
        pairs = [(0, 0), (0, 1), (1, 1), (0, 2), (1, 2), (2, 2)]
        terms = [(conic[i, j] * (1 if i == j else 2) / conic[0, 0], axes[i] * axes[j]) for i, j in pairs]
        return parts.Constraint(format_sum(terms), distance=self.shape.distance)


def plus(text: str, constant: float) -> str:
    return f"{text} {'-' if constant < 0 else '+'} {abs(float(constant))!r}" if constant else text


def _affine(weights: Array | list[float], names: tuple[str, ...] | list[str], constant: float) -> str:
    return plus(
        format_sum((k, variable(name)) for k, name in zip(weights, names, strict=True) if k), constant
    )


def _point(position: Array) -> str:
    size = float(np.abs(position).max())
    decimals = max(1, 3 - int(np.floor(np.log10(size)))) if size else 1
    return f"({position[0]:.{decimals}f}, {position[1]:.{decimals}f})"
