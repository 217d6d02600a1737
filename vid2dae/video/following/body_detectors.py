"""Measuring a thing that is no blob of one colour: by its template, or as a spot of change."""

from __future__ import annotations

import math

import cv2
import numpy as np

from vid2dae.video.finding.background import Scene
from vid2dae.video.finding.bodies import Body, spots
from vid2dae.video.finding.cues import change_beyond
from vid2dae.video.finding.templates import REACH, Pose, Template, with_change
from vid2dae.video.following.detectors import Detection, Shot
from vid2dae.video.geometry import Box, Image

# A spot is lost when it has faded by this factor.
_FADED = 4.0
# A centroid's window is this many pixels wider than its spot, for a streak, and is read at this many places.
_STREAK = 6
_WINDOW_SAMPLES = 16
# The angles at which a lost thing that has been seen to turn is sought.
_ANGLES = 8


class _Changes:
    """What differs from the background in a shot."""

    def __init__(self, scene: Scene) -> None:
        self._envelope = scene.envelope

    def within(self, shot: Shot, box: Box) -> tuple[Image, Image]:
        """The picture and its change. The whole is worked out once for all who ask."""
        if shot.change is not None:
            return shot.whole[box.slices], shot.change[box.slices]
        picture = shot.whole if box == shot.view.whole else shot.window(box)
        change = change_beyond(picture, *(shot.behind(bound, box) for bound in self._envelope))
        if box == shot.view.whole:
            shot.change = change
        return picture, change


class TemplateDetector:
    """Matches a template, and keeps up with its turning."""

    def __init__(self, body: Body, template: Template, scene: Scene) -> None:
        self.radius = body.radius
        self._template, self._changes = template, _Changes(scene)
        self._latest = [(Pose(*body.xy[0]), 0.0)] if body.sample[0] == 0 else []  # each with its last turn
        self._current: list[tuple[Pose, float]] = []
        self._shot: Shot | None = None
        self._turned = 0.0
        self._usual, self._passing = scene.usual_change, True
        self._named = len(body.sample) == 1  # one that was learned from many sightings is known upright

    def near(self, shot: Shot, x: float, y: float, reach: float) -> list[Detection]:
        self._advance(shot)
        pose, turn = min(
            self._latest, key=lambda each: math.dist(each[0][:2], (x, y)), default=(Pose(x, y), 0.0)
        )
        return self._matched(shot, Pose(x, y, pose.angle + turn), reach + 2, pose.angle)

    def anywhere(self, shot: Shot) -> list[Detection]:
        self._advance(shot)
        change = self._changes.within(shot, shot.view.whole)[1]
        self._passing = not self._passing  # a thing that lingers is only in the one, and clutter in the other
        change = cv2.subtract(change, shot.behind(self._usual, shot.view.whole)) if self._passing else change
        places = spots(change, self.radius, 3)[:, :2].tolist()
        places = [*(pose[:2] for pose, _ in self._latest[:1]), *places]
        angles = _ANGLES if self._named and self._turned > 1 else 1
        found = [
            detection
            for x, y in places
            for angle in np.arange(angles) * 2 * np.pi / angles
            for detection in self._matched(shot, Pose(x, y, angle), 1.5 * self.radius, None)
        ]
        return sorted(found, key=lambda each: each.mismatch)

    def _advance(self, shot: Shot) -> None:
        if shot is not self._shot:
            self._latest = self._current or [(pose, 0.0) for pose, _ in self._latest]
            self._shot, self._current = shot, []

    def _matched(self, shot: Shot, guess: Pose, reach: float, before: float | None) -> list[Detection]:
        whole = shot.view.whole
        box = Box.around(guess.x, guess.y, 1.2 * (reach + REACH * self._template.radius) + 4).within(whole)
        if box is None:
            return []
        inside = guess._replace(x=guess.x - box.left, y=guess.y - box.top)
        pose, mismatch = self._template.match(with_change(*self._changes.within(shot, box)), inside, reach)
        pose = pose._replace(x=pose.x + box.left, y=pose.y + box.top)
        if mismatch >= 1 or _clearance(pose.x, pose.y, whole) < self.radius / 2:
            return []
        if before is not None:
            self._turned = max(self._turned, abs(pose.angle))
        turn = 0.7 * (pose.angle - before) if self._named and before is not None else 0.0
        self._current.append((pose if self._named else pose._replace(angle=0.9 * pose.angle), turn))
        return [Detection(pose.x, pose.y, 0.0, 0.0, mismatch)]


class SpotDetector:
    """Takes the centre of a spot of change, however blurred or drawn out it is."""

    def __init__(self, body: Body, scene: Scene) -> None:
        self.radius, self._strength = body.radius, body.strength
        self._changes, self._usual = _Changes(scene), scene.usual_change

    def near(self, shot: Shot, x: float, y: float, reach: float) -> list[Detection]:
        box = Box.around(x, y, reach + 2.5 * self.radius + _STREAK).within(shot.view.whole)
        found = self._within(shot, box) if box else []
        return [each for each in found if math.dist(each[:2], (x, y)) < reach + 2 * self.radius]

    def anywhere(self, shot: Shot) -> list[Detection]:
        return self._within(shot, shot.view.whole)

    def _within(self, shot: Shot, box: Box) -> list[Detection]:
        change = self._changes.within(shot, box)[1]
        found = []
        for x, y, strength in spots(cv2.subtract(change, shot.behind(self._usual, box)), self.radius, 2):
            mismatch = max(0.0, math.log(self._strength / strength, _FADED))
            x, y = np.add(self._centre(change, x, y), box[:2])
            if mismatch < 1 and _clearance(x, y, shot.view.whole) > self.radius:
                found.append(Detection(x, y, 0.0, 0.0, mismatch))
        return found

    def _centre(self, change: Image, x: float, y: float) -> tuple[float, float]:
        """The place that is the centroid of the change round it, by mean shift."""
        reach = 1.5 * self.radius + _STREAK
        shrink = math.ceil(reach / _WINDOW_SAMPLES)
        half = math.ceil(2 * reach / shrink)
        left, top = round(x) - half * shrink, round(y) - half * shrink
        side = 2 * half
        shift = np.array([[1.0, 0, -left], [0, 1, -top]])
        part: Image = cv2.warpAffine(change, shift, (side * shrink,) * 2, flags=cv2.INTER_NEAREST).astype(
            np.float32
        )
        part = cv2.resize(part, (side, side), interpolation=cv2.INTER_AREA)
        places = (np.arange(side, dtype=np.float32) + 0.5) * shrink - 0.5
        x, y = x - left, y - top
        for _ in range(6):
            distance = np.sqrt((places - x) ** 2 + (places[:, None] - y) ** 2)
            moments = cv2.moments(part * np.minimum(np.maximum((reach - distance) / shrink + 1, 0), 2))
            if moments["m00"] > 0:
                x, y = ((moments[name] / moments["m00"] + 0.5) * shrink - 0.5 for name in ("m10", "m01"))
        return left + x, top + y


def _clearance(x: float, y: float, whole: Box) -> float:
    return min(x, y, whole.right - 1 - x, whole.bottom - 1 - y)
