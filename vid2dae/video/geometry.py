"""Pictures, rectangles and points."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from vid2dae.series import Array

# Rows, columns and, for colour, blue, green and red. OpenCV's stubs do not keep track of element types.
Image: TypeAlias = NDArray[Any]

# A distance is fixed if it varies by less than this fraction of the motion across it.
_RIGID = 0.08


class Box(NamedTuple):
    """A rectangle of whole pixels; `right` and `bottom` are just outside it."""

    left: int
    top: int
    right: int
    bottom: int

    @property
    def size(self) -> tuple[int, int]:
        return self.right - self.left, self.bottom - self.top

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def within(self, other: Box) -> Box | None:
        """The part inside `other`, if any."""
        part = Box(*map(max, self[:2], other[:2]), *map(min, self[2:], other[2:]))
        return part if min(part.size) > 0 else None

    @classmethod
    def around(cls, x: float, y: float, reach: float) -> Box:
        return cls(int(x - reach), int(y - reach), int(x + reach) + 2, int(y + reach) + 2)


def mapped(homography: NDArray[np.floating], points: ArrayLike) -> Array:
    """Points (..., 2) after a 3 × 3 projective map."""
    image: Array = np.asarray(points) @ homography[:, :2].T + homography[:, 2]
    return image[..., :2] / image[..., 2:]


def distances(points: Array) -> Array:
    """Between each pair of (n, dimensions) points."""
    squares = (points**2).sum(axis=1)
    return np.sqrt(np.maximum(squares + squares[:, None] - 2 * points @ points.T, 0))


def circle(points: Array) -> tuple[Array, Array]:
    """The centre of the circle through (n, 2) points by Kåsa's least squares, and their distances from it."""
    middle = points.mean(axis=0)
    design = np.column_stack([2 * (points - middle), np.ones(len(points))])
    centre = middle + np.linalg.lstsq(design, ((points - middle) ** 2).sum(axis=1))[0][:2]
    return centre, np.hypot(*(points - centre).T)


def robust_misses(design: Array, points: Array) -> Array:
    """How far (n, 2) points lie from their regression on (n, terms), in which strays count for little."""
    weights = np.ones((len(points), 1))
    for _ in range(5):
        misses = np.hypot(*(points - design @ np.linalg.lstsq(design * weights, points * weights)[0]).T)
        weights = 1 / np.hypot(misses, np.median(misses) / 2 + 1e-9)[:, None]
    return misses


def is_linked(first: Array, second: Array) -> bool:
    """Whether two paths keep their distance while one swings about the other."""
    arm = (second - first)[np.isfinite(second - first).all(axis=1)]
    if len(arm) < 5:
        return False
    length = np.hypot(*arm.T)
    swing = np.median(np.hypot(*(arm - np.median(arm, axis=0)).T))
    return bool(np.median(abs(length - np.median(length))) < _RIGID * swing)
