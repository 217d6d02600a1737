"""The working picture: the region of interest, halved until it is small enough.

All searching and measuring is done in its pixels. Averaging blocks of pixels keeps a marker's centroid,
so little is lost, and the cost of a frame no longer depends on the camera.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import cv2
import numpy as np

from vid2dae.errors import InputError
from vid2dae.series import Array
from vid2dae.video.geometry import Box, Image
from vid2dae.video.reading.clip import Clip, Frame

# A little over 960 × 540, in which a marker a hundredth of the picture wide is still a clear blob.
_WORKING_PIXELS = 600_000
# Less than this leaves no room for a marker to move.
_SMALLEST_SIDE = 16


@dataclass(frozen=True)
class View:
    """`whole` is the working picture, whose pixels are `shrink` of the frame's, from (`left`, `top`)."""

    left: int
    top: int
    shrink: int
    whole: Box

    @classmethod
    def of(cls, clip: Clip, roi: tuple[float, ...] | None) -> View:
        x, y, width, height = (round(number) for number in roi or (0, 0, clip.width, clip.height))
        region = Box(x, y, x + width, y + height).within(Box(0, 0, clip.width, clip.height))
        if region is None or min(region.size) < _SMALLEST_SIDE:
            raise InputError(
                f"{clip.path}: {'--roi must cover' if roi else 'tracking needs'} at least {_SMALLEST_SIDE} "
                f"pixels each way, and the picture is {clip.width} × {clip.height}"
            )
        width, height = region.size
        shrink = 2 ** max(0, math.ceil(math.log(width * height / _WORKING_PIXELS, 4)))
        return cls(region.left, region.top, shrink, Box(0, 0, width // shrink, height // shrink))

    @property
    def to_frame(self) -> Array:
        """The 3 × 3 map from working pixels to the frame's."""
        middle = (self.shrink - 1) / 2
        return np.array(
            [[self.shrink, 0, self.left + middle], [0, self.shrink, self.top + middle], [0, 0, 1]]
        )

    def region(self, frame: Frame, box: Box) -> Image:
        """The frame's own pixels behind `box`."""
        if frame.shrunk:
            return frame.image[box.slices]
        left, top, right, bottom = (edge * self.shrink for edge in box)
        return frame.image[self.top + top : self.top + bottom, self.left + left : self.left + right]

    def cut(self, frame: Frame, box: Box | None = None) -> Image:
        """A copy of this part of the working picture, or of all of it."""
        box = box or self.whole
        part = self.region(frame, box)
        if part.shape[0] == box.size[1]:
            return part.copy()
        while part.shape[0] > box.size[1]:
            part = cv2.resize(part, (part.shape[1] // 2, part.shape[0] // 2), interpolation=cv2.INTER_AREA)
        return part
