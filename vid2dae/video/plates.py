"""The background without the marker, and whether the marker is one flat colour in front of it."""

from __future__ import annotations

import math

import cv2
import numpy as np

from vid2dae.video.candidates import Candidate
from vid2dae.video.centroids import matte_error
from vid2dae.video.frames import Image
from vid2dae.video.scene import Scene
from vid2dae.video.sightings import Look
from vid2dae.video.view import Box

# The median may show the marker wherever it covers a pixel in more than this share of the samples.
_HAUNTED = 0.25
# Above this error, shading, a shadow or an arm would shift a matte's centroid more than it sharpens it.
_FLAT = 0.1
_HALO = np.ones((7, 7), np.uint8)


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
