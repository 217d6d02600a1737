"""Compact shapes in a mask, parted from the strings and rods they hang on."""

from __future__ import annotations

import math
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import ArrayLike

from vid2dae.series import Array
from vid2dae.video.frames import Image
from vid2dae.video.view import Box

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
    steps = steps if steps.ndim == 1 else steps.max(axis=1)
    return max(sorted(steps.tolist())[len(steps) // 3], 1)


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
