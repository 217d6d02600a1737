"""From pixels to undistorted pixels or metres, and back."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from vid2dae.errors import InputError
from vid2dae.series import Array
from vid2dae.video.geometry import mapped
from vid2dae.video.reading.clip import Clip
from vid2dae.video.request import numbers

# The numbers of distortion coefficients that OpenCV's lens models have.
_DISTORTIONS = (4, 5, 8, 12, 14)
_LENS_FORM = "FX,FY,CX,CY,K1,K2,P1,P2[,K3,...] or a calibration file"
# OpenCV's default of five iterations leaves whole pixels in the corners of a wide lens.
_UNTIL_CONVERGED = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 100, 1e-6)
# Whether each of ROS's distortion models is a fisheye's.
_ROS_MODELS = {"plumb_bob": False, "rational_polynomial": False, "equidistant": True, "fisheye": True}
# Rounding a scaled picture's sides to even numbers changes its shape, or its pixels', by less than this.
_SAME_SHAPE = 0.01
# A calibration file holds a few kilobytes, or a few hundred with its image points.
_LARGEST_FILE = 10_000_000


@dataclass(frozen=True, eq=False)
class Lens:
    """OpenCV's pinhole or `fisheye` camera with distortion, for pictures of a `size`, if that is stated."""

    matrix: Array
    distortion: Array
    fisheye: bool = False
    size: tuple[int, int] | None = None

    def resized(self, width: int, height: int) -> Lens | None:
        """The same lens for the whole of its picture scaled to this size; None if the shape differs."""
        across, down = np.divide((width, height), self.size or (width, height))
        if abs(across / down - 1) > _SAME_SHAPE:
            return None
        scaling = np.array([[across, 0, (across - 1) / 2], [0, down, (down - 1) / 2], [0, 0, 1]])
        return replace(self, matrix=scaling @ self.matrix, size=(width, height))

    def undistorted(self, points: Array) -> Array:
        # OpenCV 5 folded the iterating variant into the plain function.
        undistort: Any = getattr(cv2, "undistortPointsIter", cv2.undistortPoints)
        undistort = cv2.fisheye.undistortPoints if self.fisheye else undistort
        flat = np.nan_to_num(points).reshape(-1, 1, 2)
        ideal = undistort(
            flat, self.matrix, self.distortion, R=None, P=self.matrix, criteria=_UNTIL_CONVERGED
        )
        return np.where(np.isnan(points), np.nan, ideal.reshape(points.shape))

    def distorted(self, points: Array) -> Array:
        flat = mapped(np.linalg.inv(self.matrix), points).reshape(-1, 2)
        if self.fisheye:
            seen = cv2.fisheye.distortPoints(flat[:, None].copy(), self.matrix, self.distortion)
        else:
            rays = np.column_stack([flat, np.ones(len(flat))])
            seen = cv2.projectPoints(rays, np.zeros(3), np.zeros(3), self.matrix, self.distortion)[0]
        return np.asarray(seen, float).reshape(points.shape)


@dataclass(frozen=True, eq=False)
class Calibration:
    """A lens to undo, a `stretch` of x that makes pixels square, then a projective map to metres."""

    lens: Lens | None
    to_metres: Array | None
    stretch: float = 1.0

    @classmethod
    def given(
        cls,
        scale: Sequence[float] | None,
        plane: Sequence[float] | None,
        camera: Sequence[float] | str | os.PathLike[str] | None,
        clip: Clip | None = None,
    ) -> Calibration | None:
        """The calibration that these arguments of `track` and the clip's own tags describe, if any."""
        if scale is not None and plane is not None:
            raise InputError("give --scale or --plane, not both: the rectangle of --plane sets the scale")
        lens = None if camera is None else _lens(camera, clip)
        stretch = clip.pixel_aspect if clip and abs(clip.pixel_aspect - 1) > _SAME_SHAPE else 1.0
        squared = cls(lens, None, stretch)
        if scale is not None:
            return replace(squared, to_metres=_scaling(scale, squared))
        if plane is not None:
            return replace(squared, to_metres=_rectification(plane, squared))
        return squared if lens or stretch != 1 else None

    @property
    def unit(self) -> str:
        return "px" if self.to_metres is None else "m"

    def from_pixels(self, points: Array) -> Array:
        points = self.lens.undistorted(points) if self.lens else points
        points = (points + 0.5) * (self.stretch, 1) - 0.5
        return points if self.to_metres is None else mapped(self.to_metres, points)

    def to_pixels(self, points: Array) -> Array:
        points = points if self.to_metres is None else mapped(np.linalg.inv(self.to_metres), points)
        points = (points + 0.5) / (self.stretch, 1) - 0.5
        return self.lens.distorted(points) if self.lens else points


def _scaling(scale: Sequence[float], squared: Calibration) -> Array:
    *ends, metres = numbers(scale, "--scale", "X1,Y1,X2,Y2,METRES", 5)
    first, second = squared.from_pixels(np.reshape(ends, (2, 2)))
    pixels = float(np.hypot(*(second - first)))
    if pixels < 1 or metres <= 0:
        raise InputError("--scale needs two different points and a distance above zero")
    return np.diag([metres / pixels, metres / pixels, 1.0])


def _rectification(plane: Sequence[float], squared: Calibration) -> Array:
    *given, width, height = numbers(plane, "--plane", "X1,Y1,X2,Y2,X3,Y3,X4,Y4,WIDTH,HEIGHT", 10)
    corners = squared.from_pixels(np.reshape(given, (4, 2)))
    sides = np.roll(corners, -1, axis=0) - corners
    turns = np.linalg.det(np.stack([sides, np.roll(sides, -1, axis=0)], axis=1))
    if min(width, height) <= 0 or not (turns >= 1).all():
        raise InputError(
            "--plane needs a rectangle's four corners, clockwise from its top left, "
            "and a width and height above zero"
        )
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], np.float32)
    return np.diag([width, height, 1.0]) @ cv2.getPerspectiveTransform(corners.astype(np.float32), square)


def _lens(camera: Sequence[float] | str | os.PathLike[str], clip: Clip | None) -> Lens:
    if not (isinstance(camera, os.PathLike) or (isinstance(camera, str) and camera.count(",") < 3)):
        return _pinhole(camera)
    lens = _read_lens(Path(camera).expanduser())
    if clip is None or lens.size is None:
        return lens
    if resized := lens.resized(clip.width, clip.height):
        return resized
    raise InputError(
        f"{camera} is for pictures of {lens.size[0]} × {lens.size[1]}, and {clip.path} is "
        f"{clip.width} × {clip.height}; calibrate with the camera held and set as it was for the clip"
    )


def _pinhole(coefficients: Sequence[float] | str) -> Lens:
    counts = (4 + count for count in _DISTORTIONS)
    fx, fy, cx, cy, *distortion = numbers(coefficients, "--camera", _LENS_FORM, *counts)
    if min(fx, fy) <= 0:
        raise InputError("--camera needs focal lengths above zero")
    return Lens(np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]), np.array(distortion))


def _read_lens(path: Path) -> Lens:
    """A YAML, XML or JSON file as OpenCV's calibration programs, or ROS's, write it."""
    if not path.is_file():
        raise InputError(f"{path}: no such file; --camera takes {_LENS_FORM}")
    problem = InputError(
        f"{path} is not an OpenCV calibration file with camera_matrix and distortion_coefficients; "
        "give the numbers instead: --camera FX,FY,CX,CY,K1,K2,P1,P2,K3"
    )
    if path.stat().st_size > _LARGEST_FILE:
        raise problem
    try:
        text = path.read_text(encoding="utf-8-sig").lstrip()
        text = text if text.startswith(("%", "<", "{")) else f"%YAML:1.0\n{text}"  # ROS writes no heading
        storage = cv2.FileStorage(text, cv2.FILE_STORAGE_READ | cv2.FILE_STORAGE_MEMORY)
        matrix = np.reshape(_values(storage, "camera_matrix", "cameraMatrix"), (3, 3))
        distortion = _values(storage, "distortion_coefficients", "dist_coeffs", "distCoeffs")
        size = _values(storage, "image_width", "cameraResolution") + _values(storage, "image_height")
        model = storage.getNode("distortion_model").string()
        fisheye = any(_values(storage, "fisheye_model")) or _ROS_MODELS.get(model, False)
    except (cv2.error, SystemError, OSError, ValueError):  # a failed constructor surfaces as SystemError
        raise problem from None
    if len(distortion) not in ((4,) if fisheye else _DISTORTIONS):
        raise problem
    if model and model not in _ROS_MODELS:
        raise InputError(f"{path}: its distortion_model is {model}, and not one of {', '.join(_ROS_MODELS)}")
    if abs(matrix[0, 1]) > _SAME_SHAPE / 10 * abs(matrix[0, 0]):
        raise InputError(f"{path}: its camera_matrix has a skew; calibrate again with the skew fixed at zero")
    lens = _pinhole([matrix[0, 0], matrix[1, 1], matrix[0, 2], matrix[1, 2], *distortion])
    stated = len(size) == 2 and all(1 <= side < 1e6 for side in size)
    return replace(lens, fisheye=fisheye, size=(round(size[0]), round(size[1])) if stated else None)


def _values(storage: cv2.FileStorage, *keys: str) -> list[float]:
    """The numbers under the first of these keys that the file has: a matrix, a list or just one."""
    for node in map(storage.getNode, keys):
        if not node.empty():
            node = node.getNode("data") if node.isMap() else node
            items = [node.at(place) for place in range(node.size())] if node.isSeq() else [node]
            if not all(item.isReal() or item.isInt() for item in items):
                raise ValueError(keys[0])
            return [item.real() for item in items]
    return []
