"""Measuring a marker in one frame: in a window round where it is expected, or anywhere."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple, Protocol

import cv2
import numpy as np

from vid2dae.series import Array
from vid2dae.video.finding.background import Scene, relit
from vid2dae.video.finding.blobs import Blob, edge_step, find_blobs, log_size, restless
from vid2dae.video.finding.candidates import Candidate
from vid2dae.video.following.centroids import centroid, clean_plate, flat_colour, matte
from vid2dae.video.geometry import Box, Image, mapped
from vid2dae.video.reading.clip import Frame
from vid2dae.video.reading.view import View

# The threshold follows the marker's peak between these multiples of its usual one, through blur and shade.
_FADING = (0.45, 1.25)
# A blob is not the marker beyond these differences: in log area, in colour, in fill, and in log edge step.
_SIZE_LIMIT = 0.7
_COLOUR_LIMIT = 130
_FILL_LIMIT = 0.25
_EDGE_LIMIT = 1.3
# Above this mismatch a second way of seeing the marker is tried.
_SECOND_OPINION = 0.3
# The centroid's weights rise from none to full between these multiples of the threshold.
_RAMP = (0.3, 1.8)
# The same for a matte's cover, which is noisy near both ends.
_MATTE_RAMP = (0.1, 0.9)
# Blur adds this much to a blob's log area for each unit that it adds to its log aspect.
_SMEAR = 0.7
_MOST_SEEDS = 16


class Detection(NamedTuple):
    """Where a marker may be.

    `size` and `bulk` are the logarithms of its area and of its summed contrast, over the usual ones.
    `mismatch` is 0 if it looks just as usual, and 1 at the limit.
    """

    x: float
    y: float
    size: float
    bulk: float
    mismatch: float


@dataclass
class Shot:
    """One frame, with the `gains` that even out its light and the camera's `motion` since the first."""

    frame: Frame
    view: View
    gains: Array
    motion: Array | None = None
    change: Image | None = None  # from the background, kept here by the first detector that needs all of it

    @cached_property
    def whole(self) -> Image:
        return self.window(self.view.whole)

    def window(self, box: Box) -> Image:
        return relit(self.view.cut(self.frame, box), self.gains)

    def behind(self, background: Image, box: Box) -> Image:
        """The part of a picture taken in the first frame's view that lies behind `box` now."""
        if self.motion is None:
            return background[box.slices]
        back = np.linalg.inv(self.motion) @ [[1, 0, box.left], [0, 1, box.top], [0, 0, 1]]
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        return cv2.warpPerspective(background, back, box.size, flags=flags, borderMode=cv2.BORDER_REPLICATE)

    def steadied(self, x: float, y: float) -> Array:
        """A point of this frame in the first frame's view."""
        return np.array([x, y]) if self.motion is None else mapped(np.linalg.inv(self.motion), (x, y))

    def unsteadied(self, point: Array) -> Array:
        return point if self.motion is None else mapped(self.motion, point)


class Detector(Protocol):
    """Finds one kind of marker. Positions are working pixels of the shot."""

    radius: float

    def near(self, shot: Shot, x: float, y: float, reach: float) -> list[Detection]:
        """The markers whose centres are within about `reach` of a point."""

    def anywhere(self, shot: Shot) -> list[Detection]:
        """The markers in the whole picture."""


class BlobDetector:
    """Segments a candidate's cue against the background, and takes a weighted centroid."""

    def __init__(self, candidate: Candidate, scene: Scene) -> None:
        self.radius = candidate.radius
        self._cue, self._threshold, self._usual = candidate.cue, candidate.threshold, candidate.typical
        self._length = self.radius * math.sqrt(float(np.quantile(candidate["aspect"], 0.9)))
        self._softest_step = float(np.quantile(2 * candidate["contrast"] / candidate["softness"], 0.1))
        self._size = float(log_size(self._usual.area))
        self._plate = clean_plate(candidate, scene)
        self._colour = flat_colour(candidate, scene, self._plate)
        if self._cue.kind == "change":
            self._floor = restless(scene.unrest).astype(np.float32)
        else:
            self._floor = self._cue.response(self._plate.astype(np.float32), self._plate)

    def near(self, shot: Shot, x: float, y: float, reach: float) -> list[Detection]:
        box = Box.around(x, y, reach + 1.2 * self._length + 4).within(shot.view.whole)
        if box is None:
            return []
        picture = shot.window(box)
        levels = picture.astype(np.float32)
        plate = shot.behind(self._plate, box).astype(np.float32) if self._cue.kind == "change" else levels
        response = self._cue.response(levels, plate)
        floor = shot.behind(self._floor, box)
        # A hue's floor is negative on other hues. Measured from there, a grey thing would look coloured.
        excess = self._cue.smoothed(self._excess(response, np.maximum(floor, 0)))
        fading = min(max(cv2.minMaxLoc(excess)[1] / self._usual.peak, _FADING[0]), _FADING[1])
        threshold = self._threshold * fading
        found = []
        for blob in find_blobs((excess > threshold).view(np.uint8), self._usual.area / 4):
            if (mismatch := self._mismatch(blob, picture, excess)) >= 1:
                continue
            near = blob.box.slices
            if self._colour:
                cover = matte(levels[near], shot.behind(self._plate, box)[near], self._colour)
                across, down = centroid(cover, blob, *_MATTE_RAMP)
            else:
                cover = self._excess(response[near], floor[near])
                across, down = centroid(cover / threshold, blob, *_RAMP)
            bulk = math.log(max(float(excess[near].sum()), 1) / (self._usual.contrast * self._usual.area))
            size = float(log_size(blob.area)) - self._size
            found.append(Detection(box.left + across, box.top + down, size, bulk, mismatch))
        return found

    def anywhere(self, shot: Shot) -> list[Detection]:
        whole = shot.view.whole
        plate = shot.behind(self._plate, whole) if self._cue.kind == "change" else shot.whole
        excess = cv2.subtract(self._cue.response(shot.whole, plate), shot.behind(self._byte_floor, whole))
        excess = self._cue.smoothed(excess)
        mask = cv2.threshold(excess, 0.7 * self._threshold, 1, cv2.THRESH_BINARY)[1]
        seeds = find_blobs(mask, self._usual.area / 4, self._usual.area * 4)
        seeds.sort(key=lambda seed: self._mismatch(seed, shot.whole, excess))
        return [
            found
            for seed in seeds[:_MOST_SEEDS]
            for found in self.near(shot, seed.x, seed.y, self.radius / 2)
        ]

    @cached_property
    def _byte_floor(self) -> Image:
        return self._floor.clip(0, 255).astype(np.uint8)

    def _excess(self, response: Image, floor: Image) -> Image:
        """The response above the background's, scaled so that the marker gives the same on any background."""
        if self._cue.kind == "change":
            return response - floor
        usual = self._usual.contrast
        return (response - floor) * (usual / np.maximum(self._usual.level - floor, usual / 2))

    def _mismatch(self, blob: Blob, picture: Image, excess: Image) -> float:
        growth = float(log_size(blob.area)) - self._size
        smear = _SMEAR * max(0, math.log(blob.aspect / self._usual.aspect))
        colour = cv2.mean(picture[blob.box.slices], blob.mask)[:3]
        return math.hypot(
            max(growth - smear, -growth, 0) / _SIZE_LIMIT,
            math.dist(colour, self._usual[-3:]) / _COLOUR_LIMIT,
            max(0, self._usual.fill - blob.fill) / _FILL_LIMIT,
            max(0, math.log(self._softest_step / edge_step(blob, excess))) / _EDGE_LIMIT,
        )


class BackedDetector:
    """Turns to a second cue where the first fails, as when a marker passes something of its own colour."""

    def __init__(self, first: Candidate, second: Candidate, scene: Scene) -> None:
        self._first, self._second = BlobDetector(first, scene), cache(lambda: BlobDetector(second, scene))
        self.radius = first.radius

    def near(self, shot: Shot, x: float, y: float, reach: float) -> list[Detection]:
        found = self._first.near(shot, x, y, reach)
        mismatch = min((each.mismatch for each in found), default=1.0)
        if mismatch < _SECOND_OPINION:
            return found
        others = self._second().near(shot, x, y, reach)
        return others if any(each.mismatch < mismatch / 2 for each in others) else found

    def anywhere(self, shot: Shot) -> list[Detection]:
        return self._first.anywhere(shot)
