"""Looking through each cue at each sampled frame, for blobs that are not part of the background."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from vid2dae.video.blobs import edge_step, find_blobs
from vid2dae.video.cues import Cue
from vid2dae.video.frames import Image
from vid2dae.video.scene import Scene
from vid2dae.video.view import Box

# Steps of 1.7, so that one of them is near half of any marker's contrast.
THRESHOLDS = (12, 20, 34, 58, 100)
# A threshold outside these fractions of a blob's peak cuts its halo or its highlight, not its edge.
_USEFUL_CUT = (0.15, 0.75)
_SQUARE = np.ones((3, 3), np.uint8)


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
