"""Segmenting each sampled frame through a cue, into compact blobs that are not part of the background."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import ArrayLike

from vid2dae.series import Array
from vid2dae.video.finding.background import Scene
from vid2dae.video.finding.cues import Cue
from vid2dae.video.geometry import Box, Image

# Fewer pixels than this have no shape.
SMALLEST_AREA = 9
# A mask with more shapes than this shows noise or texture, not markers.
_MOST_SHAPES = 40
# A shape that fills its ellipse this well has nothing hanging from it.
_CLEAN_FILL = 0.985
# Parts thinner than this fraction of a shape's thickest are cut off.
_NECK = 0.55
_MARGIN = 3
_SQUARE = np.ones((3, 3), np.uint8)
# Steps of 1.7, so that one of them is near half of any marker's contrast.
THRESHOLDS = (12, 20, 34, 58, 100)
# A threshold outside these fractions of a blob's peak cuts its halo or its highlight, not its edge.
_USEFUL_CUT = (0.15, 0.75)
_SQUARE = np.ones((3, 3), np.uint8)


@dataclass(frozen=True)
class Blob:
    """A shape with its holes filled.

    Attributes:
        outline: (n, 1, 2) its edge pixels.
        box, mask: a rectangle round it with a margin, and the shape (1 inside) within that.
        fill: its area over that of the ellipse with the same moments: 1 for a disc, 0.95 for a rectangle.
        aspect: that ellipse's length over its width.
    """

    outline: Image
    box: Box
    mask: Image
    x: float
    y: float
    area: float
    fill: float
    aspect: float


def find_blobs(mask: Image, smallest: float = SMALLEST_AREA, largest: float = math.inf) -> list[Blob]:
    """The shapes of these areas that lie wholly inside the mask."""
    whole = Box(0, 0, *mask.shape[::-1])
    shapes = _outlines(cv2.morphologyEx(mask, cv2.MORPH_OPEN, _SQUARE), smallest)
    if len(shapes) > _MOST_SHAPES:
        return []
    blobs = []
    for shape in (_measured(outline, whole) for outline in shapes):
        blobs += [shape] if shape.fill >= _CLEAN_FILL else _thick_parts(shape, whole, smallest)
    return [blob for blob in blobs if smallest <= blob.area <= largest and not _touches_edge(blob, whole)]


def log_size(area: ArrayLike) -> Array:
    """The logarithm of an area, padded so that doubt about a small blob's edge counts for little."""
    return 2 * np.log(np.sqrt(area) + 4)


def edge_step(blob: Blob, picture: Image) -> float:
    """The change of level across a blob's edge, along its softer third, in the channel that changes most."""
    columns, rows = (blob.outline[:, 0] - blob.box[:2]).T
    steps = cv2.morphologyEx(picture[blob.box.slices], cv2.MORPH_GRADIENT, _SQUARE)[rows, columns]
    steps = steps if steps.ndim == 1 else np.maximum(np.maximum(steps[:, 0], steps[:, 1]), steps[:, 2])
    return max(float(np.partition(steps, len(steps) // 3)[len(steps) // 3]), 1)


def _outlines(mask: Image, smallest: float, offset: tuple[int, int] = (0, 0)) -> list[Image]:
    outlines = cv2.findContours(mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE, offset=offset)[0]
    # Pick's theorem turns a polygon's area into a count of pixels.
    return [each for each in outlines if cv2.contourArea(each) + len(each) / 2 + 1 >= smallest]


def _measured(outline: Image, whole: Box) -> Blob:
    x, y, width, height = cv2.boundingRect(outline)
    box = Box(x - _MARGIN, y - _MARGIN, x + width + _MARGIN, y + height + _MARGIN).within(whole) or whole
    mask = np.zeros(box.size[::-1], np.uint8)
    cv2.drawContours(mask, [outline], 0, (1,), cv2.FILLED, offset=(-box.left, -box.top))
    moments = cv2.moments(mask)
    area = moments["m00"]
    xx, yy = moments["mu20"] / area + 1 / 12, moments["mu02"] / area + 1 / 12  # a pixel's own variance
    mean, gap = (xx + yy) / 2, math.hypot((xx - yy) / 2, moments["mu11"] / area)
    long, short = math.sqrt(mean + gap), math.sqrt(mean - gap)
    centre = box.left + moments["m10"] / area, box.top + moments["m01"] / area
    return Blob(outline, box, mask, *centre, area, area / (4 * math.pi * long * short), long / short)


def _thick_parts(shape: Blob, whole: Box, smallest: float) -> list[Blob]:
    """The opening of a shape by a disc scaled to it, done with distance transforms to be fast at any size."""
    depth = cv2.distanceTransform(shape.mask, cv2.DIST_L2, 5)
    neck = _NECK * cv2.minMaxLoc(depth)[1]
    beyond = cv2.distanceTransform((depth <= neck).view(np.uint8), cv2.DIST_L2, 5)
    kept = shape.mask & (beyond <= neck + 1)
    return [_measured(outline, whole) for outline in _outlines(kept, smallest, shape.box[:2])]


def _touches_edge(blob: Blob, whole: Box) -> bool:
    x, y, width, height = cv2.boundingRect(blob.outline)
    return min(x, y) == 0 or x + width == whole.right or y + height == whole.bottom


class Sighting(NamedTuple):
    """A blob in one sample.

    `peak` and `contrast` are the cue's greatest and mean excess over the background, and `level` its mean
    response. `softness` is the width of the blob's edge in pixels.
    """

    sample: int
    x: float
    y: float
    area: float
    fill: float
    aspect: float
    softness: float
    peak: float
    contrast: float
    level: float
    blue: float
    green: float
    red: float


class Look:
    """One cue's view of the stage in every sample.

    The background's response is the second lowest that each pixel gives, so a marker that rests for most
    of the clip still stands out. With `lingering`, every compact thing is taken off the background too,
    for a marker that never leaves its place altogether.
    """

    def __init__(self, scene: Scene, stage: Box, cue: Cue, lingering: bool = False) -> None:
        self.scene, self.stage, self.cue, self.lingering = scene, stage, cue, lingering
        background = scene.background[stage.slices]
        self._responses = [
            cue.smoothed(cue.response(sample.picture[stage.slices], background)) for sample in scene.samples
        ]
        self._floor = (
            restless(scene.unrest[stage.slices]) if cue.kind == "change" else _second_lowest(self._responses)
        )
        if lingering:
            side = max(scene.background.shape) // 5 | 1
            self._floor = cv2.morphologyEx(self._floor, cv2.MORPH_OPEN, np.ones((side, side), np.uint8))

    def excess(self, sample: int) -> Image:
        return cv2.subtract(self._responses[sample], self._floor)

    def sightings(self, sample: int, thresholds: Sequence[int]) -> dict[int, list[Sighting]]:
        """The blobs in one sample at each threshold."""
        excess = self.excess(sample)
        highest = cv2.minMaxLoc(excess)[1]
        return {
            threshold: self._sightings(sample, excess, threshold)
            if threshold < _USEFUL_CUT[1] * highest
            else []
            for threshold in thresholds
        }

    def _sightings(self, sample: int, excess: Image, threshold: int) -> list[Sighting]:
        picture = self.scene.samples[sample].picture[self.stage.slices]
        mask = cv2.threshold(excess, threshold, 1, cv2.THRESH_BINARY)[1]
        found = []
        for blob in find_blobs(mask, largest=self.scene.background[..., 0].size / 8):
            near = blob.box.slices
            peak = cv2.minMaxLoc(excess[near], blob.mask)[1]
            if not _USEFUL_CUT[0] * peak <= threshold <= _USEFUL_CUT[1] * peak:
                continue
            contrast = cv2.mean(excess[near], blob.mask)[0]
            # The edge must be in the picture too: one that is only in the background outlines a ghost.
            own = picture if self.cue.kind == "change" else self._responses[sample]
            found.append(
                Sighting(
                    sample,
                    self.stage.left + blob.x,
                    self.stage.top + blob.y,
                    blob.area,
                    blob.fill,
                    blob.aspect,
                    2 * contrast / min(edge_step(blob, excess), edge_step(blob, own)),
                    peak,
                    contrast,
                    cv2.mean(self._responses[sample][near], blob.mask)[0],
                    *cv2.mean(picture[near], blob.mask)[:3],
                )
            )
        return found


def restless(unrest: Image) -> Image:
    """The change to expect with nothing passing: twice the usual one, there or at the next pixel."""
    return cv2.dilate(cv2.add(unrest, unrest), _SQUARE)


def _second_lowest(responses: Sequence[Image]) -> Image:
    lowest, second = responses[0].copy(), np.full_like(responses[0], 255)
    for response in responses[1:]:
        cv2.min(second, cv2.max(lowest, response), second)
        cv2.min(lowest, response, lowest)
    return second if len(responses) > 5 else lowest
