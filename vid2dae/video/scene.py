"""The sampled frames with the camera's motion and changes of light taken out, and their background."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from vid2dae.series import Array
from vid2dae.video.cues import Cue
from vid2dae.video.frames import Image
from vid2dae.video.sampling import Sample
from vid2dae.video.steadying import camera_motion
from vid2dae.video.view import Box

# A smaller change of level than this is noise or compression.
LEAST_CHANGE = 16
# Light is metered on a grid of this many points each way.
_METER_SIDE = 24
# Darker or brighter levels say nothing about the light: they are noise, or clipped.
_METERED_LEVELS = (30, 245)
# The median of this many pictures is clean enough, and its cost grows as the square.
_MEDIAN_PICTURES = 13


@dataclass(frozen=True)
class Scene:
    """What a clip shows, seen from its first frame.

    Attributes:
        samples: the frames, aligned and evenly lit.
        background: their median.
        unrest: how far each pixel usually is from the background, as at the edge of an unsteady hand.
        motions: the 3 × 3 map from the first frame's pixels to each sample's own.
        handheld: whether the camera moves.
        stage: the part of the picture in which anything changes, with a margin; None if nothing does.
    """

    samples: list[Sample]
    background: Image
    unrest: Image
    motions: list[Array]
    handheld: bool
    stage: Box | None

    @classmethod
    def of(cls, samples: Sequence[Sample]) -> Scene:
        first = samples[0].picture
        motions = camera_motion([sample.picture for sample in samples])
        even = []
        for sample, motion in zip(samples, motions or [None] * len(samples), strict=True):
            if motions and motion is None:
                continue
            picture = sample.picture if motion is None else _aligned(sample.picture, motion, first)
            even.append(Sample(sample.index, sample.time, picture))
        usual = np.median([meter(sample.picture) for sample in even], axis=0)
        even = [Sample(s.index, s.time, relit(s.picture, gain(meter(s.picture), usual))) for s in even]
        pictures = [sample.picture for sample in even]
        background = median(pictures)
        unrest = median([Cue("change").response(picture, background) for picture in _spread(pictures)])
        known = [motion for motion in motions or [np.eye(3)] * len(even) if motion is not None]
        return cls(even, background, unrest, known, motions is not None, _stage(pictures))


def meter(picture: Image, motion: Array | None = None) -> Image:
    """The colours (points, 3) at a coarse grid that is fixed to the first frame's view."""
    across, down = np.divide(picture.shape[1::-1], _METER_SIDE)
    to_picture = np.array([[across, 0, (across - 1) / 2], [0, down, (down - 1) / 2], [0, 0, 1]])
    to_picture = to_picture if motion is None else motion @ to_picture
    flags = cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
    grid = cv2.warpPerspective(picture, to_picture, (_METER_SIDE, _METER_SIDE), flags=flags)
    return grid.reshape(-1, 3).astype(np.float32)


def gain(seen: Image, usual: Image) -> Array:
    """The factor for each channel that undoes a change of exposure or white balance between two meterings."""
    darkest, brightest = _METERED_LEVELS
    usable = ((np.minimum(seen, usual) > darkest) & (np.maximum(seen, usual) < brightest)).all(axis=1)
    count = np.count_nonzero(usable)
    if count < len(seen) / 5:
        return np.ones(3)
    ratios = np.sort(usual[usable] / seen[usable], axis=0)
    return ratios[count // 3 : -(count // 3)].mean(axis=0, dtype=float)


def relit(picture: Image, gains: Array) -> Image:
    """The picture times `gains`; the same picture if that would change it by a level or so."""
    return picture if abs(gains - 1).max() < 0.008 else cv2.transform(picture, np.diag(gains))


def median(pictures: Sequence[Image]) -> Image:
    """The median of each pixel, by a sorting network, which is far faster on bytes than `np.median`."""
    chosen = _spread(pictures)
    lowest: list[Image] = []
    for picture in chosen:
        for place, kept in enumerate(lowest):
            lowest[place], picture = cv2.min(kept, picture), cv2.max(kept, picture)
        if len(lowest) <= len(chosen) // 2:
            lowest.append(picture)
    return lowest[-1].copy()


def _spread(pictures: Sequence[Image]) -> list[Image]:
    chosen = np.linspace(0, len(pictures) - 1, min(len(pictures), _MEDIAN_PICTURES))
    return [pictures[round(number)] for number in chosen]


def _aligned(picture: Image, motion: Array, first: Image) -> Image:
    """The picture as the first frame would have seen it. What has left the view is taken from that frame."""
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return cv2.warpPerspective(
        picture, motion, first.shape[1::-1], first.copy(), flags, cv2.BORDER_TRANSPARENT
    )


def _stage(pictures: Sequence[Image]) -> Box | None:
    low, high = pictures[0].copy(), pictures[0].copy()
    for picture in pictures[1:]:
        cv2.min(low, picture, low)
        cv2.max(high, picture, high)
    still = cv2.inRange(cv2.subtract(high, low), np.zeros(3), np.full(3, 1.5 * LEAST_CHANGE))
    x, y, width, height = cv2.boundingRect(
        cv2.morphologyEx(~still, cv2.MORPH_OPEN, np.ones((3, 3), np.uint8))
    )
    if not width:
        return None
    margin = 8 + max(width, height) // 20
    return Box(x - margin, y - margin, x + width + margin, y + height + margin).within(
        Box(0, 0, *low.shape[1::-1])
    )
