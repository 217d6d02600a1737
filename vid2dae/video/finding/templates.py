"""A thing's appearance, and finding its position and angle by weighted least squares.

A patch has four channels: the colours, and how far they differ from the background. Each of its pixels is
weighted by the inverse of its variance over the sightings, so whatever is constant about the thing counts:
its print, or for a shiny or blurred one, only its outline.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vid2dae.video.geometry import Image

# A patch reaches this many radii from its centre, in no more than this many of its own pixels.
REACH = 1.5
_HALF_SIDE = 16
# Levels by which even a constant look varies, from noise and compression.
_NOISE = 8.0
# A pixel that is further off than this many deviations is covered by something, and counts no more.
_OUTLIER = 3.0
# Relative to the typical pixel's change, one with less than this is not on the thing.
_ON_BODY = 0.3
# A match is lost when its misfit has grown by this share of the template's variance, or this many times.
_LOST_SHARE = 0.35
_LOST_FACTOR = 1.5
_STEPS = 5
# Holds back the angle of a round thing, relative to how well its position is known.
_TURN_DAMPING = 0.05


class Pose(NamedTuple):
    """A position, and an angle in radians, clockwise."""

    x: float
    y: float
    angle: float = 0.0


def with_change(picture: Image, change: Image) -> Image:
    return cv2.merge([picture, change])


def patch(picture: Image, pose: Pose, radius: float, margin: int = 0) -> Image:
    """The square round a pose, turned upright, with a `margin` of so many of its own pixels."""
    step, half = _grid(radius)
    fine = min(math.ceil(step), 3)  # samples to each pixel, against aliasing
    side = 2 * (half + margin) + 1
    cos, sin = math.cos(pose.angle) * step / fine, math.sin(pose.angle) * step / fine
    middle = (side * fine - 1) / 2
    to_picture = np.array(
        [[cos, -sin, pose.x - middle * (cos - sin)], [sin, cos, pose.y - middle * (sin + cos)]]
    )
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    cut = cv2.warpAffine(
        picture, to_picture, (side * fine,) * 2, flags=flags, borderMode=cv2.BORDER_REPLICATE
    )
    cut = cv2.resize(cut, (side, side), interpolation=cv2.INTER_AREA)
    return cv2.GaussianBlur(cut.astype(np.float32), (3, 3), 0)


def _grid(radius: float) -> tuple[float, int]:
    """The size of a patch's pixel, and how many lie to each side of its centre."""
    half = min(_HALF_SIDE, math.ceil(REACH * radius))
    return max(1.0, REACH * radius / half), half


class Template:
    """A `mean` patch with the `variance` of each value, of which the `region` (0 to 1) counts."""

    def __init__(self, mean: Image, variance: Image, region: Image, radius: float) -> None:
        self.mean, self.radius = mean, radius
        self._step, half = _grid(radius)
        rows, columns = np.mgrid[-half : half + 1, -half : half + 1].astype(np.float32) / half
        region = region * np.clip(4 * (1.05 - np.hypot(rows, columns)), 0, 1)[..., None]
        self._precision = 1 / (variance + _NOISE**2)
        self._region = region / region.sum()
        self._weights = (self._region * self._precision).astype(np.float32)
        down, across = np.gradient(mean, axis=(0, 1))
        turn = columns[..., None] * down - rows[..., None] * across
        self._jacobian = np.stack([across, down, turn]).reshape(3, -1)
        level = (self._weights * mean).sum(axis=(0, 1)) / (self._weights.sum(axis=(0, 1)) + 1e-12)
        self._contrast = self._misfit(np.broadcast_to(level, mean.shape))
        self._usual = 0.0
        self._coarse = np.dstack([cv2.pyrDown(self._weights), cv2.pyrDown(-2 * self._weights * mean)])

    @classmethod
    def learned(cls, patches: Sequence[Image], radius: float) -> Template:
        stack = np.array(patches)
        mean = np.median(stack, axis=0)
        variance = cv2.blur((1.25 * abs(stack - mean).mean(axis=0)) ** 2, (3, 3))
        change = stack[..., 3].mean(axis=0)
        on_body = (change >= _ON_BODY * np.quantile(change, 0.9)).astype(np.float32)
        template = cls(mean, variance, cv2.merge([on_body] * 3 + [np.ones_like(on_body)]), radius)
        template._usual = float(np.median([template._misfit(each) for each in patches]))
        return template

    @classmethod
    def seen_once(cls, seen: Image, radius: float) -> Template:
        """Only its colours are trusted: where it differs from the background, if its centre does."""
        change = cv2.blur(seen[..., 3], (5, 5))
        centre = change[len(seen) // 2, len(seen) // 2]
        on_body = (change >= _ON_BODY * centre * (centre > 2 * _NOISE)).astype(np.float32)
        on_body = cv2.dilate(on_body, np.ones((3, 3), np.uint8))  # a plain thing has only its edge
        region = cv2.merge([on_body] * 3 + [np.zeros_like(on_body)])
        return cls(seen, np.full_like(seen, (2 * _NOISE) ** 2), region, radius)

    @property
    def is_distinct(self) -> bool:
        """Whether it has more detail to hold on to than it has variation."""
        return self._contrast > max(self._usual, 0.05)

    def mismatch(self, seen: Image) -> float:
        """0 for a patch that fits as well as usual, and 1 at the limit."""
        limit = min(max(_LOST_SHARE * self._contrast, _LOST_FACTOR * self._usual), self._contrast)
        return max(0.0, self._misfit(seen) - self._usual) / max(limit, 1e-9)

    def match(self, picture: Image, guess: Pose, reach: float) -> tuple[Pose, float]:
        """The best pose within about `reach` of a guess, and its mismatch."""
        margin = 2 * math.ceil(reach / self._step / 2)
        window = cv2.pyrDown(patch(picture, guess, self.radius, margin))
        kernel = self._coarse
        shifts: Image = sliding_window_view(np.dstack([window * window, window]), kernel.shape)[:, :, 0]
        cost = np.einsum("ijklm,klm->ij", shifts, kernel)
        row, column = divmod(int(cost.argmin()), len(cost))
        pose = self._moved(guess, 2 * column - margin, 2 * row - margin, 0)
        for _ in range(_STEPS):  # inverse compositional Gauss-Newton (Baker and Matthews, 2004)
            seen = patch(picture, pose, self.radius)
            residual = self.mean - seen
            robust = self._weights / (1 + residual**2 * self._precision / _OUTLIER**2)
            pulled = self._jacobian * robust.ravel()
            normal = pulled @ self._jacobian.T
            normal += np.diag([1e-3, 1e-3, _TURN_DAMPING]) * (normal[0, 0] + normal[1, 1] + 1e-9)
            across, down, turn = np.linalg.solve(normal, pulled @ residual.ravel()).clip(-2, 2).tolist()
            pose = self._moved(pose, across, down, turn / (len(seen) // 2))
            if math.hypot(across, down, turn / 3) < 0.05:
                break
        return pose, self.mismatch(seen)

    def _moved(self, pose: Pose, across: float, down: float, turn: float) -> Pose:
        cos, sin = math.cos(pose.angle) * self._step, math.sin(pose.angle) * self._step
        return Pose(pose.x + cos * across - sin * down, pose.y + sin * across + cos * down, pose.angle + turn)

    def _misfit(self, seen: Image) -> float:
        return float(
            np.sum(self._region * np.minimum((seen - self.mean) ** 2 * self._precision, _OUTLIER**2))
        )
