"""A blob's centre to a fraction of a pixel, from how much of the background the marker covers at its edge."""

from __future__ import annotations

import math
from collections.abc import Sequence

import cv2
import numpy as np

from vid2dae.video.finding.background import Scene
from vid2dae.video.finding.blobs import Blob, Look
from vid2dae.video.finding.candidates import Candidate
from vid2dae.video.geometry import Box, Image

_FRINGE = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (7, 7))
# Video keeps brightness sharp and smears colour, so brightness counts three times as much.
_WEIGHTED_YUV = np.array([[0.342, 1.761, 0.897], [0.5, -0.331, -0.169], [-0.081, -0.419, 0.5]], np.float32)
# Where marker and background are closer than this in those units, the cover cannot be told.
_LEAST_GAP = 20.0
_SUM = np.ones((1, 3), np.float32)
# The median may show the marker wherever it covers a pixel in more than this share of the samples.
_HAUNTED = 0.25
# Above this error, shading, a shadow or an arm would shift a matte's centroid more than it sharpens it.
_FLAT = 0.1
_HALO = np.ones((7, 7), np.uint8)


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


def clean_plate(candidate: Candidate, scene: Scene) -> Image:
    """The background, even where the marker spends most of the clip."""
    stage = scene.stage
    assert stage is not None, "a candidate moves"
    covered = _covered(candidate, scene, stage)
    times = covered.sum(axis=0, dtype=np.uint8)
    rows, columns = np.nonzero(times > _HAUNTED * len(covered))
    plate = scene.background.copy()
    part = plate[stage.slices]
    colours = np.stack([sample.picture[stage.slices][rows, columns] for sample in scene.samples])
    colours[covered[:, rows, columns] > 0] = 255  # sorts last, which leaves what was in view at the front
    middle = np.maximum(len(covered) - 1 - times[rows, columns].astype(int), 0) // 2
    part[rows, columns] = np.sort(colours, axis=0)[middle, np.arange(len(rows))]
    if (never := times == len(covered)).any():
        part[:] = cv2.inpaint(part, never.view(np.uint8), 3, cv2.INPAINT_TELEA)
    return plate


def flat_colour(candidate: Candidate, scene: Scene, plate: Image) -> tuple[float, ...] | None:
    """The marker's colour, if it has just one and nothing but the background surrounds it."""
    whole = Box(0, 0, *plate.shape[1::-1])
    colours, errors = [], []
    for sample, (x, y), aspect in zip(candidate.sample, candidate.xy, candidate["aspect"], strict=True):
        inner, outer = candidate.radius / math.sqrt(aspect) - 3, candidate.radius * math.sqrt(aspect) + 2.5
        box = Box.around(x, y, outer + 3).within(whole) or whole
        rows, columns = np.ogrid[box.slices]
        distance = np.hypot(columns - x, rows - y)
        picture, disc = scene.samples[sample].picture[box.slices], distance < inner
        colours.append(cv2.mean(picture, disc.view(np.uint8))[:3])
        rim = (distance > outer) & (distance < outer + 3)
        errors.append(matte_error(picture, plate[box.slices], colours[-1], disc, rim))
    if np.sort(errors)[len(errors) * 3 // 4] > _FLAT:
        return None
    return tuple(np.median(colours, axis=0).tolist())


def _covered(candidate: Candidate, scene: Scene, stage: Box) -> Image:
    """(samples, rows, columns): 1 where on the stage the marker is, or something that looks like it."""
    covered = np.zeros((len(scene.samples), *stage.size[::-1]), np.uint8)
    if candidate.cue.kind != "change" and not candidate.lingering:
        look = Look(scene, stage, candidate.cue)
        for sample, mask in enumerate(covered):
            cv2.dilate((look.excess(sample) > candidate.threshold).view(np.uint8), _HALO, mask)
    lengths = np.sqrt(candidate["area"] * candidate["aspect"] / np.pi)
    for sample, centre, length in zip(candidate.sample, candidate.xy - stage[:2], lengths, strict=True):
        cv2.circle(
            covered[sample], centre.round().astype(int).tolist(), round(1.1 * length + 3), (1,), cv2.FILLED
        )
    return covered
