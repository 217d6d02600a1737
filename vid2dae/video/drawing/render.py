"""Drawing clips with exactly known positions: a textured wall, blur, noise, and the nuisances of a lab."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from vid2dae.series import Array
from vid2dae.video.drawing.writing import write_video
from vid2dae.video.geometry import Box, Image

# Moments within one exposure, over which a marker is averaged.
_MOMENTS = 9
_STRING = (90, 90, 90)
_SKIN = (120, 150, 205)
# The light that a shadow leaves, out of 255, and how much larger than life a near lamp throws it.
_SHADE = (140, 140, 140)
_LAMP_SPREAD = 1.1
# Noise is cut from a few pictures at random offsets, since drawing it afresh would be most of the work.
_NOISE_MARGIN = 64


@dataclass(frozen=True)
class Rig:
    """Discs in motion.

    Attributes:
        positions: maps (n,) seconds to (n, markers, 2) pixels. It is also asked for times just below zero.
        colours: each disc's blue, green and red. A lamp's may be over 255.
        radius: in pixels.
        pivot: if given, a string runs from here through the discs in order.
    """

    positions: Callable[[Array], Array]
    colours: Sequence[Sequence[int]]
    radius: float = 14.0
    pivot: tuple[float, float] | None = None


def wall(width: int, height: int, seed: int = 0) -> Image:
    """Mottled plaster."""
    random = np.random.default_rng(seed)
    shade = np.zeros((height, width), np.float32)
    for cells, depth in ((5, 7.0), (22, 4.0), (90, 2.0)):
        coarse = random.normal(0, depth, (math.ceil(cells * height / width) + 1, cells)).astype(np.float32)
        shade += cv2.resize(coarse, (width, height), interpolation=cv2.INTER_CUBIC)
    return (shade[..., None] + (182, 190, 194)).clip(0, 255).astype(np.uint8)


def pictures(rig: Rig, background: Image, times: Iterable[float], exposure: float) -> Iterator[Image]:
    """The rig at each time, which is the middle of an `exposure` in seconds."""
    moments = ((np.arange(_MOMENTS) + 0.5) / _MOMENTS - 0.5) * exposure
    for time in times:
        picture = background.copy()
        paths = rig.positions(time + moments)
        if rig.pivot:
            joints = np.vstack([rig.pivot, paths[_MOMENTS // 2]])
            cv2.polylines(
                picture, [(joints * 16).round().astype(np.int32)], False, _STRING, 1, cv2.LINE_AA, 4
            )
        for marker, colour in enumerate(rig.colours):
            _paint(picture, paths[:, marker], rig.radius, colour)
        yield picture


def with_shadow(
    clean: Iterable[Image],
    rig: Rig,
    times: Iterable[float],
    offset: tuple[float, float],
    softness: float = 1.5,
) -> Iterator[Image]:
    """The pictures with each disc's shadow, cast `offset` pixels from it by a lamp that is not far away."""
    for picture, time in zip(clean, times, strict=True):
        centres = rig.positions(np.array([time]))[0]
        light = np.full(picture.shape, 255, np.uint8)
        middle = np.divide(picture.shape[1::-1], 2)
        for centre in middle + _LAMP_SPREAD * (centres - middle) + offset:
            _paint(light, centre[None], _LAMP_SPREAD * rig.radius, _SHADE)
        light = cv2.GaussianBlur(light, (0, 0), softness).astype(np.uint8)
        for centre in centres:
            _paint(light, centre[None], rig.radius, (255, 255, 255))
        yield cv2.multiply(picture, light, scale=1 / 255)


def with_hand(
    clean: Iterable[Image], grips: Array, shoulder: tuple[float, float], size: float
) -> Iterator[Image]:
    """The pictures with an arm from `shoulder`, whose fingers of length `size` end at each one's grip."""
    for picture, grip in zip(clean, grips, strict=True):
        reach = complex(*(grip - shoulder))
        palm = complex(*grip) - size * reach / abs(reach)
        tips = palm + size * reach / abs(reach) * np.exp(0.4j * np.arange(-2, 3))
        for end, width in [(complex(*shoulder), 0.8 * size), *((tip, 0.2 * size) for tip in tips)]:
            ends = [(round(16 * each.real), round(16 * each.imag)) for each in (palm, end)]
            cv2.line(picture, ends[0], ends[1], _SKIN, max(1, round(width)), cv2.LINE_AA, 4)
        yield picture


def tilt(size: tuple[int, int], degrees: float) -> Array:
    """The homography of a camera that is turned about the vertical, a picture's width from the scene."""
    angle, (width, height) = math.radians(degrees), size
    centre = np.array([[1, 0, (width - 1) / 2], [0, 1, (height - 1) / 2], [0, 0, 1]])
    turn = np.array([[math.cos(angle), 0, 0], [0, 1, 0], [math.sin(angle) / width, 0, 1]])
    return centre @ turn @ np.linalg.inv(centre)


def through(clean: Iterable[Image], homography: Array) -> Iterator[Image]:
    """The pictures as a camera with this homography sees them."""
    for picture in clean:
        yield cv2.warpPerspective(picture, homography, picture.shape[1::-1], borderMode=cv2.BORDER_REFLECT)


def with_noise(clean: Iterable[Image], noise: float, seed: int = 0) -> Iterator[Image]:
    """The pictures with Gaussian noise of this many levels."""
    random = np.random.default_rng(seed)
    grain = None
    for picture in clean:
        height, width = picture.shape[:2]
        if grain is None:
            shape = (height + _NOISE_MARGIN, width + _NOISE_MARGIN, 3)
            grain = (noise * random.standard_normal(shape, np.float32)).round().astype(np.int8)
        top, left = random.integers(_NOISE_MARGIN, size=2)
        yield cv2.add(picture, grain[top : top + height, left : left + width], dtype=cv2.CV_8U)


def render(
    path: Path, rig: Rig, *, seconds: float, fps: float, size: tuple[int, int], noise: float, seed: int
) -> None:
    """Film the rig in front of a wall, with the shutter open for half of each frame."""
    times = np.arange(round(seconds * fps)) / fps
    write_video(path, with_noise(pictures(rig, wall(*size, seed), times, 0.5 / fps), noise, seed), fps)


def _paint(picture: Image, centres: Array, radius: float, colour: Sequence[int]) -> None:
    """A disc smeared over these centres, each pixel by the share of it that is covered."""
    low, high = np.floor(centres.min(axis=0) - radius - 1), np.ceil(centres.max(axis=0) + radius + 2)
    box = Box(*map(int, low), *map(int, high)).within(Box(0, 0, *picture.shape[1::-1]))
    if box is None:
        return
    rows, columns = np.ogrid[box.slices]
    distance = np.hypot(columns - centres[:, :1, None], rows - centres[:, 1:, None])
    cover = np.clip(radius + 0.5 - distance, 0, 1).mean(axis=0)[..., None]
    picture[box.slices] = (
        (picture[box.slices] * (1 - cover) + cover * np.asarray(colour)).round().clip(0, 255)
    )
