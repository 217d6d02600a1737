"""The background of a clip: its sampled frames with the camera's motion and changes of light taken out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np

from vid2dae.series import Array
from vid2dae.video.finding.camera_motion import camera_motion
from vid2dae.video.finding.cues import FULL_CHANGE, Cue, change_beyond
from vid2dae.video.finding.sampling import Sample
from vid2dae.video.geometry import Box, Image

# A smaller change of level than this is noise or compression.
LEAST_CHANGE = 16
# The median of this many pictures is clean enough, and its cost grows as the square.
_MEDIAN_PICTURES = 13
# Light is metered on a grid of this many points each way.
_METER_SIDE = 16
# Darker or brighter levels say nothing about the light: they are noise, or clipped.
_METERED_LEVELS = (30, 245)
# A dim clip is brightened until its highlights reach this level, but by no more than noise allows.
_HIGHLIGHT = 180
_MOST_BOOST = 2.5


@dataclass(frozen=True)
class Scene:
    """What a clip shows, seen from its first frame.

    Attributes:
        samples: the frames, aligned and evenly lit.
        background: their median.
        unrest: how far each pixel usually is from the background, as at the edge of an unsteady hand.
        motions: the 3 × 3 map from the first frame's pixels to each sample's own.
        handheld: whether the camera moves.
        light: what evens out the light of a frame.
        stage: the part of the picture in which anything changes, with a margin; None if nothing does.
    """

    samples: list[Sample]
    background: Image
    unrest: Image
    motions: list[Array]
    handheld: bool
    light: Light
    stage: Box | None

    @classmethod
    def of(cls, samples: Sequence[Sample]) -> Scene:
        first = samples[0].picture
        found = camera_motion([sample.picture for sample in samples])
        motions = [np.eye(3)] * len(samples)
        if found:
            known = [
                (sample, motion) for sample, motion in zip(samples, found, strict=True) if motion is not None
            ]
            samples = [
                replace(sample, picture=_aligned(sample.picture, motion, first)) for sample, motion in known
            ]
            motions = [motion for _, motion in known]
        light = Light.of([sample.picture for sample in samples])
        even = [
            replace(each, picture=relit(each.picture, light.gains(meter(each.picture)))) for each in samples
        ]
        kept = _of_one_scene([sample.picture for sample in even])
        even, motions = [even[number] for number in kept], [motions[number] for number in kept]
        pictures = [sample.picture for sample in even]
        background = median(pictures)
        unrest = median([Cue("change").response(picture, background) for picture in _spread(pictures)])
        return cls(even, background, unrest, motions, found is not None, light, _stage(pictures))

    @cached_property
    def envelope(self) -> tuple[Image, Image]:
        """The least and the greatest colour that the background may show, with a pixel's misalignment."""
        slack = cv2.cvtColor(np.minimum(self.unrest, LEAST_CHANGE // 2) + 4, cv2.COLOR_GRAY2BGR)
        square = np.ones((3, 3), np.uint8)
        low, high = cv2.erode(self.background, square), cv2.dilate(self.background, square)
        return cv2.subtract(low, slack), cv2.add(high, slack)

    @cached_property
    def changes(self) -> list[Image]:
        """How far each sample lies outside that."""
        return [change_beyond(sample.picture, *self.envelope) for sample in self.samples]

    @cached_property
    def usual_change(self) -> Image:
        """The change to expect in a busy place, as where a person stands: twice the mean."""
        total: Image = np.array(self.changes).sum(axis=0, dtype=np.uint16)
        return cv2.dilate(cv2.convertScaleAbs(total, alpha=2 / len(self.changes)), np.ones((5, 5), np.uint8))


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


def _of_one_scene(pictures: Sequence[Image]) -> list[int]:
    """The pictures that are no title or fade. The first stays, since the user's points refer to it."""
    meterings = np.array([meter(picture) for picture in pictures])
    changed = (abs(meterings - np.median(meterings, axis=0)).max(axis=2) > 2 * LEAST_CHANGE).mean(axis=1)
    kept = [number for number, share in enumerate(changed) if share < 0.5 or number == 0]
    return kept if len(kept) > len(pictures) / 2 else list(range(len(pictures)))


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
    swing = cv2.subtract(high, low)
    changed, glaring = (
        cv2.bitwise_not(cv2.inRange(swing, np.zeros(3), np.full(3, level, float)))
        for level in (1.5 * LEAST_CHANGE, FULL_CHANGE)
    )
    # A faint change must be broad, but an LED's streak may be one pixel thick.
    broad = cv2.morphologyEx(changed, cv2.MORPH_OPEN, np.ones((3, 3), np.uint8))
    x, y, width, height = cv2.boundingRect(cv2.bitwise_or(broad, glaring))
    if not width:
        return None
    margin = 8 + max(width, height) // 20
    return Box(x - margin, y - margin, x + width + margin, y + height + margin).within(
        Box(0, 0, *low.shape[1::-1])
    )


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
