"""Ways of seeing a marker. Each turns a colour picture into one number per pixel, high on the marker."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import cv2
import numpy as np
from numpy.typing import ArrayLike

from vid2dae.series import Array
from vid2dae.video.geometry import Image
from vid2dae.video.request import COLOURS

# Orthonormal axes of the plane of colours without their brightness: towards red, and towards yellow-green.
# A hue is an angle in this plane, so red needs no special treatment.
_CHROMA = np.array([[-1, -1, 2] / np.sqrt(6), [-1, 1, 0] / np.sqrt(2)])
_LUMA = np.array([0.114, 0.587, 0.299])
# A hue's response falls to zero 40° to either side, which parts red from skin and survives shading.
_SELECTIVITY = 1.2
# A colour with less chroma than this is grey.
LEAST_CHROMA = 14
# A greater change than this makes it no surer that something is in front of the background.
FULL_CHANGE = 64
_CRACK = np.ones((5, 5), np.uint8)
_CHROMA_NOISE = 10
_HUE_BINS = 72
_MOST_HUES = 5


@dataclass(frozen=True)
class Cue:
    """Colour of one `hue` (radians), darkness, brightness, or any change from the background."""

    kind: Literal["hue", "dark", "bright", "change"]
    hue: float = 0.0

    def response(self, picture: Image, background: Image) -> Image:
        """Bytes for bytes, with negative responses cut off; floats for floats."""
        if self.kind == "change":
            blue, green, red = cv2.split(cv2.absdiff(picture, background))
            return cv2.max(cv2.max(blue, green), red)
        if self.kind == "hue":
            one_side, other_side, _ = cv2.split(cv2.transform(picture, self._flanks))
            return cv2.min(one_side, other_side)
        grey = cv2.cvtColor(picture, cv2.COLOR_BGR2GRAY)
        return grey if self.kind == "bright" else 255 - grey

    def smoothed(self, response: Image) -> Image:
        """A response with its noise averaged, and the cracks that highlights and thin lines leave closed."""
        if self.kind in ("hue", "change"):
            response = cv2.morphologyEx(response, cv2.MORPH_CLOSE, _CRACK)
        return cv2.GaussianBlur(response, (3, 3), 0)

    @cached_property
    def _flanks(self) -> Array:
        """Chroma along the hue, less chroma across it on either side. OpenCV is fastest with three rows."""
        along = np.array([math.cos(self.hue), math.sin(self.hue)]) @ _CHROMA
        across = np.array([-math.sin(self.hue), math.cos(self.hue)]) @ _CHROMA
        return np.array([along + _SELECTIVITY * across, along - _SELECTIVITY * across, np.zeros(3)])


COLOURLESS = (Cue("dark"), Cue("bright"), Cue("change"))


def change_beyond(picture: Image, low: Image, high: Image) -> Image:
    """How far each pixel lies outside a range of colours, up to `FULL_CHANGE`."""
    blue, green, red = cv2.split(cv2.max(cv2.subtract(picture, high), cv2.subtract(low, picture)))
    return cv2.threshold(cv2.max(cv2.max(blue, green), red), FULL_CHANGE, 0, cv2.THRESH_TRUNC)[1]


def chroma(colour: ArrayLike) -> complex:
    """A blue, green, red colour's chroma: its angle is the hue."""
    return complex(*(_CHROMA @ np.asarray(colour, float)))


def brightness(colour: ArrayLike) -> float:
    return float(_LUMA @ np.asarray(colour, float))


def moving_hues(pictures: Sequence[Image], background: Image) -> list[Cue]:
    """The hues that come and go in front of the background, the most striking first."""
    behind = background[::2, ::2].reshape(-1, 3)
    votes = np.zeros(_HUE_BINS)
    for picture in pictures:
        changed = np.flatnonzero(Cue("change").response(picture, background)[::2, ::2] > LEAST_CHROMA)
        seen = picture[::2, ::2].reshape(-1, 3)[changed] @ _CHROMA.T @ [1, 1j]
        gained = np.minimum(abs(seen), abs(seen - behind[changed] @ _CHROMA.T @ [1, 1j]))
        bins = np.round(np.angle(seen) / (2 * np.pi) * _HUE_BINS).astype(int) % _HUE_BINS
        votes += np.bincount(bins, np.maximum(gained - _CHROMA_NOISE, 0) ** 2, _HUE_BINS)
    votes = votes + (np.roll(votes, 1) + np.roll(votes, -1)) / 2
    least = max(votes.max() / 1000, LEAST_CHROMA**2 * len(pictures))
    hues: list[Cue] = []
    while votes.max() > least and len(hues) < _MOST_HUES:
        peak = int(votes.argmax())
        hues.append(Cue("hue", 2 * np.pi * peak / _HUE_BINS))
        votes[np.arange(peak - 4, peak + 5) % _HUE_BINS] = 0  # 20° either way, which that cue still sees
    return hues


def colour_gap(seen: ArrayLike, named: ArrayLike) -> float:
    """How unlike a named colour a seen one is: under 1 if a person might call them the same."""
    ours, theirs = chroma(seen), chroma(named)
    if abs(theirs) < LEAST_CHROMA:
        return max(abs(ours) / 45, abs(brightness(seen) - brightness(named)) / 100)
    if abs(ours) < LEAST_CHROMA:
        return math.inf
    return abs(np.angle(ours / theirs, deg=True)) / 35 + abs(math.log(abs(ours / theirs))) / 6


def colour_name(colour: ArrayLike) -> str:
    if abs(chroma(colour)) < 2 * LEAST_CHROMA:
        return ("dark", "grey", "white")[int(np.digitize(brightness(colour), (90, 170)))]
    vivid = (name for name, rgb in COLOURS.items() if abs(chroma(rgb)) > LEAST_CHROMA)
    return min(vivid, key=lambda name: colour_gap(colour, COLOURS[name][::-1]))
