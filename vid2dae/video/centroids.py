"""A blob's centre to a fraction of a pixel, from how much of each edge pixel the marker covers."""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np

from vid2dae.video.blobs import Blob
from vid2dae.video.frames import Image

_FRINGE = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (7, 7))
# Video keeps brightness sharp and smears colour, so brightness counts three times as much.
_WEIGHTED_YUV = np.array([[0.342, 1.761, 0.897], [0.5, -0.331, -0.169], [-0.081, -0.419, 0.5]], np.float32)
# Where marker and background are closer than this in those units, the cover cannot be told.
_LEAST_GAP = 20.0
_SUM = np.ones((1, 3), np.float32)


def centroid(cover: Image, blob: Blob, none: float, full: float) -> tuple[float, float]:
    """The weighted centre, where a pixel's weight rises from 0 to 1 as `cover` goes from `none` to `full`."""
    weights = ((cover - none) / (full - none)).clip(0, 1)
    weights *= cv2.dilate(blob.mask, _FRINGE)
    np.maximum(weights, cv2.erode(blob.mask, _FRINGE), out=weights)  # highlights and shading do not count
    moments = cv2.moments(weights)
    if moments["m00"] <= 0:
        return blob.x, blob.y
    return blob.box.left + moments["m10"] / moments["m00"], blob.box.top + moments["m01"] / moments["m00"]


def matte(picture: Image, behind: Image, colour: Sequence[float]) -> Image:
    """The cover α of each pixel, by least squares on picture = α colour + (1 - α) behind."""
    seen, full = _contrasts(picture, behind, colour)
    return cv2.transform(seen * full, _SUM) / np.maximum(cv2.transform(full * full, _SUM), _LEAST_GAP**2)


def matte_error(picture: Image, behind: Image, colour: Sequence[float], disc: Image, rim: Image) -> float:
    """How far a marker is from one flat colour on a known background, as a fraction of its contrast.

    `disc` marks pixels that are surely on the marker, and `rim` those that are surely just outside it.
    """
    seen, full = _contrasts(picture, behind, colour)
    if not (disc.any() and rim.any()):
        return np.inf
    worst = max(np.mean((seen - full)[disc] ** 2), np.mean(seen[rim] ** 2))
    return float(np.sqrt(worst / max(np.mean(full[disc] ** 2), 1e-9)))


def _contrasts(picture: Image, behind: Image, colour: Sequence[float]) -> tuple[Image, Image]:
    background = behind.astype(np.float32)
    seen, full = picture - background, np.array(colour, np.float32) - background
    return cv2.transform(seen, _WEIGHTED_YUV), cv2.transform(full, _WEIGHTED_YUV)
