"""Evening out a clip's exposure and white balance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from vid2dae.series import Array
from vid2dae.video.frames import Image

# Light is metered on a grid of this many points each way.
_METER_SIDE = 16
# Darker or brighter levels say nothing about the light: they are noise, or clipped.
_METERED_LEVELS = (30, 245)
# A dim clip is brightened until its highlights reach this level, but by no more than noise allows.
_HIGHLIGHT = 180
_MOST_BOOST = 2.5


@dataclass(frozen=True)
class Light:
    """A clip's `usual` metering, and the `boost` that brings a dim clip up to ordinary contrast."""

    usual: Image
    boost: float

    @classmethod
    def of(cls, pictures: Sequence[Image]) -> Light:
        highlights = [cv2.blur(picture, (3, 3)).max() for picture in pictures[:: len(pictures) // 4 + 1]]
        boost = np.clip(_HIGHLIGHT / max(float(np.median(highlights)), 1), 1, _MOST_BOOST)
        return cls(np.median([meter(picture) for picture in pictures], axis=0), float(boost))

    def gains(self, seen: Image) -> Array:
        """The factor for each channel of a picture with this metering."""
        darkest, brightest = _METERED_LEVELS
        usable = ((np.minimum(seen, self.usual) > darkest) & (np.maximum(seen, self.usual) < brightest)).all(
            axis=1
        )
        count = np.count_nonzero(usable)
        if count < len(seen) / 5:
            return np.full(3, self.boost)
        ratios = np.sort(self.usual[usable] / seen[usable], axis=0)
        return self.boost * ratios[count // 3 : -(count // 3)].mean(axis=0, dtype=float)


def meter(picture: Image, motion: Array | None = None) -> Image:
    """The colours (points, 3) at a coarse grid that is fixed to the first frame's view."""
    across, down = np.divide(picture.shape[1::-1], _METER_SIDE)
    to_picture = np.array([[across, 0, (across - 1) / 2], [0, down, (down - 1) / 2], [0, 0, 1]])
    to_picture = to_picture if motion is None else motion @ to_picture
    flags = cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
    grid = cv2.warpPerspective(picture, to_picture, (_METER_SIDE, _METER_SIDE), flags=flags)
    return grid.reshape(-1, 3).astype(np.float32)


def relit(picture: Image, gains: Array) -> Image:
    """The picture times `gains`; the same picture if that would change it by a level or so."""
    return (
        picture
        if all(abs(gain - 1) < 0.008 for gain in gains.tolist())
        else cv2.transform(picture, np.diag(gains))
    )
