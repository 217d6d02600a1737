"""Following one kind of marker from frame to frame, in unbroken pieces.

A piece ends as soon as its marker is lost. Which pieces are the same marker is settled afterwards, in
`linking`, when both sides of every gap are known.
"""

from __future__ import annotations

import math
from array import array
from itertools import combinations

import numpy as np

from vid2dae.series import Array
from vid2dae.video.following.detectors import Detection, Detector, Shot

# A piece survives this many missed frames, or this many seconds merged with another marker.
_PATIENCE = 2
_LONGEST_MERGE = 0.6
# The whole picture is searched this often (seconds) even when nothing is missing, in case of a wrong lock,
# which is likelier for an outsider.
_SWEEP_EVERY = 2.0
_THRIFTY_SWEEP_EVERY = 0.3
# Once a marker has been gone this long, it is looked for at this interval rather than in every frame.
_LONG_GONE = 1.0
_LONG_GONE_INTERVAL = 0.03
# In picture diagonals: the farthest first step, and the acceleration per second² of a fall in a close shot.
_FIRST_STEP = 0.2
_ACCELERATION = 15.0
# Look-alikes followed beside the markers, so that they are known for what they are.
_SPARE = 3
# Frames that a thrifty follower lets pass between searches.
_THRIFTY_REST = 2
_COLUMNS = 2 + len(Detection._fields)


class Tracklet:
    """An unbroken run of detections, kept compactly: the row, the time and the `Detection` of each."""

    def __init__(self) -> None:
        self._numbers = array("d")
        self.missed = 0

    def __len__(self) -> int:
        return len(self._numbers) // _COLUMNS

    def add(self, row: int, time: float, detection: Detection) -> None:
        self._numbers.extend((row, time, *detection))
        self.missed = 0

    def table(self) -> Array:
        return np.array(self._numbers).reshape(-1, _COLUMNS)

    @property
    def last_time(self) -> float:
        return self._numbers[1 - _COLUMNS]

    def expected(self, time: float) -> tuple[Array, float]:
        """Where it should be at `time`, and how far that is from where it last was."""
        _, last, x, y = self._numbers[-_COLUMNS : 4 - _COLUMNS]
        if len(self) == 1:
            return np.array([x, y]), 0.0
        back = _COLUMNS * min(len(self), 3)  # two steps, so that one repeated frame does not stop it dead
        _, before, x_before, y_before = self._numbers[-back : 4 - back]
        ahead = (time - last) / (last - before)
        dx, dy = (x - x_before) * ahead, (y - y_before) * ahead
        return np.array([x + dx, y + dy]), math.hypot(dx, dy)


class Follower:
    """Collects the tracklets of `count` markers that look alike, in the first frame's working pixels.

    A `thrifty` one, for an outsider, keeps fewer look-alikes, and searches less often while it is lost.
    """

    def __init__(self, detector: Detector, count: int, diagonal: float, thrifty: bool = False) -> None:
        self._spare, self._rest = (1, _THRIFTY_REST) if thrifty else (_SPARE, 0)
        self._unswept = self._rest
        self._patrol = _THRIFTY_SWEEP_EVERY if thrifty else _SWEEP_EVERY
        self.tracklets: list[Tracklet] = []
        self._detector, self._count, self._diagonal = detector, count, diagonal
        self._live: list[Tracklet] = []
        self._swept = self._complete = -math.inf

    def step(self, row: int, time: float, shot: Shot) -> None:
        expected = [tracklet.expected(time) for tracklet in self._live]
        found: list[Detection] = []
        for tracklet, (place, stride) in zip(self._live, expected, strict=True):
            x, y = shot.unsteadied(place).tolist()
            near = self._detector.near(shot, x, y, self._detector.radius / 2 + stride / 2 + 2)
            if not near and not tracklet.missed and len(tracklet) > 2 and stride > 2:  # it may have bounced
                x, y = shot.unsteadied(tracklet.expected(tracklet.last_time)[0]).tolist()
                near = self._detector.near(shot, x, y, self._detector.radius / 2 + 1.2 * stride + 2)
            self._gather(found, near, shot)
        self._unswept += 1
        if self._unswept > self._rest and self._should_sweep(time, len(found)):
            self._swept, self._unswept = time, 0
            self._gather(found, self._detector.anywhere(shot), shot)
        if len(found) >= self._count:
            self._complete = time
        merged = self._set_aside_merges(expected, found)
        for number, tracklet in enumerate(self._live):
            tracklet.missed += number not in merged
        self._extend(row, time, expected, found, merged)
        self._live = [t for t in self._live if t.missed <= _PATIENCE and time - t.last_time <= _LONGEST_MERGE]
        for detection in sorted(found, key=lambda each: each.mismatch)[
            : max(0, self._count + self._spare - len(self._live))
        ]:
            self._live.append(Tracklet())
            self._live[-1].add(row, time, detection)
            self.tracklets.append(self._live[-1])

    def _gather(self, found: list[Detection], more: list[Detection], shot: Shot) -> None:
        """Add the detections that another window has not already made."""
        for detection in more:
            x, y = shot.steadied(detection.x, detection.y).tolist()
            if all(math.hypot(x - other.x, y - other.y) > self._detector.radius for other in found):
                found.append(detection._replace(x=x, y=y))

    def _should_sweep(self, time: float, found: int) -> bool:
        if found >= max(self._count, sum(tracklet.missed == 0 for tracklet in self._live)):
            return time - self._swept >= self._patrol
        return time - self._complete < _LONG_GONE or time - self._swept >= _LONG_GONE_INTERVAL

    def _set_aside_merges(self, expected: list[tuple[Array, float]], found: list[Detection]) -> set[int]:
        """The tracklets that are expected to overlap. A lone blob there is neither, and is dropped."""
        merged: set[int] = set()
        touching = 2.2 * self._detector.radius
        settled = [number for number, tracklet in enumerate(self._live) if len(tracklet) > 2]
        for one, other in combinations(settled if self._count > 1 else (), 2):
            first, second = expected[one][0], expected[other][0]
            if math.dist(first, second) < touching:
                there = [each for each in found if math.dist(each[:2], (first + second) / 2) < touching]
                if len(there) < 2:
                    merged |= {one, other}
                    found[:] = [each for each in found if each not in there]
        return merged

    def _extend(
        self,
        row: int,
        time: float,
        expected: list[tuple[Array, float]],
        found: list[Detection],
        merged: set[int],
    ) -> None:
        """Give each tracklet its nearest detection, the surest pairs first, and take those out of `found`."""
        pairs = []
        for number, (tracklet, (place, stride)) in enumerate(zip(self._live, expected, strict=True)):
            swerve = min(_ACCELERATION * (time - tracklet.last_time) ** 2, _FIRST_STEP / 2)
            reach = (
                2 * self._detector.radius
                + stride
                + self._diagonal * (swerve if len(tracklet) > 1 else _FIRST_STEP)
            )
            for detection in found if number not in merged else ():
                if (miss := math.dist(detection[:2], place)) < reach:
                    pairs.append(
                        (
                            miss + self._detector.radius * (detection.mismatch + tracklet.missed),
                            number,
                            detection,
                        )
                    )
        for _, number, detection in sorted(pairs):
            if detection in found and self._live[number].last_time < time:
                self._live[number].add(row, time, detection)
                found.remove(detection)
