"""From pixels to undistorted pixels or metres, and back."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from vid2dae.errors import InputError
from vid2dae.series import Array
from vid2dae.video.geometry import mapped
from vid2dae.video.request import numbers

# The numbers of distortion coefficients that OpenCV's lens models have.
_DISTORTIONS = (4, 5, 8, 12, 14)
_LENS_FORM = "FX,FY,CX,CY,K1,K2,P1,P2[,K3,...] or a calibration file"
# OpenCV's default of five iterations leaves whole pixels in the corners of a wide lens.
_UNTIL_CONVERGED = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 100, 1e-6)
# A calibration file holds a few kilobytes, or a few hundred with its image points.
_LARGEST_FILE = 10_000_000


@dataclass(frozen=True, eq=False)
class Lens:
    """OpenCV's pinhole camera with distortion."""

    matrix: Array
    distortion: Array

    def undistorted(self, points: Array) -> Array:
        # OpenCV 5 folded the iterating variant into the plain function.
        undistort = getattr(cv2, "undistortPointsIter", cv2.undistortPoints)
        flat = points.reshape(-1, 1, 2)
        ideal = undistort(
            flat, self.matrix, self.distortion, R=None, P=self.matrix, criteria=_UNTIL_CONVERGED
        )
        return np.where(np.isnan(points), np.nan, ideal.reshape(points.shape))

    def distorted(self, points: Array) -> Array:
        flat = mapped(np.linalg.inv(self.matrix), points).reshape(-1, 2)
        rays = np.column_stack([flat, np.ones(len(flat))])
        seen = cv2.projectPoints(rays, np.zeros(3), np.zeros(3), self.matrix, self.distortion)[0]
        return np.asarray(seen, float).reshape(points.shape)


@dataclass(frozen=True, eq=False)
class Calibration:
    """A lens to undo, then a projective map from pixels to metres. Either may be absent."""

    lens: Lens | None
    to_metres: Array | None

    @classmethod
    def given(
        cls,
        scale: Sequence[float] | None,
        plane: Sequence[float] | None,
        camera: Sequence[float] | str | os.PathLike[str] | None,
    ) -> Calibration | None:
        """The calibration that these arguments of `track` describe, if any."""
        if scale is not None and plane is not None:
            raise InputError("give --scale or --plane, not both: the rectangle of --plane sets the scale")
        lens = None if camera is None else _lens(camera)
        if scale is not None:
            return cls(lens, _scaling(scale, lens))
        if plane is not None:
            return cls(lens, _rectification(plane, lens))
        return cls(lens, None) if lens else None

    @property
    def unit(self) -> str:
        return "px" if self.to_metres is None else "m"

    def from_pixels(self, points: Array) -> Array:
        points = self.lens.undistorted(points) if self.lens else points
        return points if self.to_metres is None else mapped(self.to_metres, points)

    def to_pixels(self, points: Array) -> Array:
        points = points if self.to_metres is None else mapped(np.linalg.inv(self.to_metres), points)
        return self.lens.distorted(points) if self.lens else points


def _scaling(scale: Sequence[float], lens: Lens | None) -> Array:
    *ends, metres = numbers(scale, "--scale", "X1,Y1,X2,Y2,METRES", 5)
    first, second = _ideal(ends, lens)
    pixels = float(np.hypot(*(second - first)))
    if pixels < 1 or metres <= 0:
        raise InputError("--scale needs two different points and a distance above zero")
    return np.diag([metres / pixels, metres / pixels, 1.0])


def _rectification(plane: Sequence[float], lens: Lens | None) -> Array:
    *given, width, height = numbers(plane, "--plane", "X1,Y1,X2,Y2,X3,Y3,X4,Y4,WIDTH,HEIGHT", 10)
    corners = _ideal(given, lens)
    sides = np.roll(corners, -1, axis=0) - corners
    turns = np.linalg.det(np.stack([sides, np.roll(sides, -1, axis=0)], axis=1))
    if min(width, height) <= 0 or not (turns >= 1).all():
        raise InputError(
            "--plane needs a rectangle's four corners, clockwise from its top left, "
            "and a width and height above zero"
        )
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], np.float32)
    return np.diag([width, height, 1.0]) @ cv2.getPerspectiveTransform(corners.astype(np.float32), square)


def _ideal(coordinates: Sequence[float], lens: Lens | None) -> Array:
    points = np.reshape(coordinates, (-1, 2))
    return lens.undistorted(points) if lens else points


def _lens(camera: Sequence[float] | str | os.PathLike[str]) -> Lens:
    if isinstance(camera, os.PathLike) or (isinstance(camera, str) and camera.count(",") < 3):
        camera = _read_lens(Path(camera).expanduser())
    fx, fy, cx, cy, *distortion = numbers(camera, "--camera", _LENS_FORM, *(4 + n for n in _DISTORTIONS))
    if min(fx, fy) <= 0:
        raise InputError("--camera needs focal lengths above zero")
    return Lens(np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]), np.array(distortion))


def _read_lens(path: Path) -> list[float]:
    """The coefficients in a YAML, XML or JSON file as OpenCV's calibration programs write it."""
    if not path.is_file():
        raise InputError(f"{path}: no such file; --camera takes {_LENS_FORM}")
    problem = InputError(
        f"{path} is not an OpenCV calibration file with camera_matrix and distortion_coefficients; "
        "give the numbers instead: --camera FX,FY,CX,CY,K1,K2,P1,P2,K3"
    )
    if path.stat().st_size > _LARGEST_FILE:
        raise problem
    try:
        text = path.read_text(encoding="utf-8-sig")
        storage = cv2.FileStorage(text, cv2.FILE_STORAGE_READ | cv2.FILE_STORAGE_MEMORY)
        matrix = _first_matrix(storage, "camera_matrix", "cameraMatrix").reshape(3, 3)
        distortion = _first_matrix(storage, "distortion_coefficients", "dist_coeffs", "distCoeffs")
    except (cv2.error, SystemError, OSError, ValueError):  # a failed constructor surfaces as SystemError
        raise problem from None
    return [matrix[0, 0], matrix[1, 1], matrix[0, 2], matrix[1, 2], *distortion.ravel()]


def _first_matrix(storage: cv2.FileStorage, *keys: str) -> Array:
    for key in keys:
        if not storage.getNode(key).empty():
            return np.asarray(storage.getNode(key).mat(), float)
    raise ValueError(keys[0])
