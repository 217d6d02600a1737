"""Keeping a fixed number of frames that represent a clip of any length."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from vid2dae.video.finding.cues import change_beyond
from vid2dae.video.geometry import Image
from vid2dae.video.reading.clip import Frame
from vid2dae.video.reading.view import View

# Enough to see a marker in many places, at under 2 MB each.
SAMPLES = 32
# The side of the coarse picture in which activity is noticed, and the change of level that counts.
_PROBE_SIDE = 96
_PROBE_CHANGE = 24
# A second in which nothing moves counts this much, so that a brief throw in a long clip is well sampled.
_IDLE_WEIGHT = 0.02
# The same for a second in which nothing moves further than a shaking camera would move it.
_SHAKE_WEIGHT = 0.3
# Seconds for which that judgement stands: less than any throw lasts.
_WEIGHING = 0.09
_SQUARE = np.ones((3, 3), np.uint8)
# Most early samples are dropped later, so they are taken up to this many times more sparsely.
_THRIFT = 3.0
# So that a very short clip loses no frame.
_ALWAYS_KEPT = 8
_GOLDEN_RATIO = 0.618034


@dataclass(frozen=True)
class Sample:
    """A frame's working picture."""

    index: int
    time: float
    picture: Image


class Sampler:
    """Spreads its samples over the time in which something happens. The first frame is always kept.

    Frames less than `spacing` seconds after the last are ignored. The `duration` to come is only a hint.
    """

    def __init__(self, view: View, spacing: float, duration: float) -> None:
        self.samples: list[Sample] = []
        self._view, self._spacing, self._duration = view, spacing, duration
        self._clocks: list[float] = []  # the active time at each sample
        self._clock = self._time = self._due = 0.0
        self._weight, self._weighed = 1.0, -np.inf
        self._probe: Image | None = None

    def offer(self, frame: Frame) -> None:
        if self.samples and frame.time < self._time + self._spacing:
            return
        self._advance(frame)
        if self._clock < self._due and len(self.samples) >= _ALWAYS_KEPT:
            return
        self.samples.append(Sample(frame.index, frame.time, self._view.cut(frame)))
        self._clocks.append(self._clock)
        if len(self.samples) > SAMPLES:
            clocks = np.array(self._clocks)
            crowded = 1 + int(np.argmin(clocks[2:] - clocks[:-2]))
            del self.samples[crowded], self._clocks[crowded]
        elapsed = frame.time - self.samples[0].time
        thrift = min(max(self._duration / elapsed, 1), _THRIFT) if elapsed else 1
        # Uneven steps, or a period equal to the step would always show the marker in one place.
        step = self._clock / SAMPLES * (0.5 + 0.8 * (frame.index * _GOLDEN_RATIO % 1))
        self._due = self._clock + thrift * step

    def _advance(self, frame: Frame) -> None:
        region = self._view.region(frame, self._view.whole)
        probe = cv2.resize(region, (_PROBE_SIDE, _PROBE_SIDE), interpolation=cv2.INTER_NEAREST)
        before = probe if self._probe is None else self._probe
        active = self._probe is None or np.count_nonzero(cv2.absdiff(probe, before) > _PROBE_CHANGE) > 2
        if active and frame.time >= self._weighed + _WEIGHING:
            leap = change_beyond(probe, cv2.erode(before, _SQUARE), cv2.dilate(before, _SQUARE))
            self._weight = 1.0 if np.count_nonzero(leap > 2 * _PROBE_CHANGE) > 2 else _SHAKE_WEIGHT
            self._weighed = frame.time
        if self.samples:
            self._clock += (frame.time - self._time) * (self._weight if active else _IDLE_WEIGHT)
        self._time = frame.time
        if active:  # otherwise slow motion adds up against the older picture
            self._probe = probe
