"""The clip again with the track drawn on it, and the picture of the candidates."""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from contextlib import closing
from pathlib import Path

import cv2
import numpy as np
from numpy.typing import ArrayLike

from vid2dae.errors import InputError
from vid2dae.outputs import check_writable
from vid2dae.series import Array
from vid2dae.video.drawing.writing import check_video_name, write_video
from vid2dae.video.geometry import Image
from vid2dae.video.reading.clip import Clip, Frame, counted
from vid2dae.video.reading.opening import open_clip
from vid2dae.video.result import Track

# Large enough to judge the marks by, and quick to encode.
_LONGEST_SIDE = 1280
_TRAIL_FRAMES = 15
# The model's marks, in a colour that no marker's are.
_MODEL = (255, 0, 255)
# Blue, green, red. From Okabe and Ito's palette, which colour-blind readers can tell apart.
PALETTE = ((66, 228, 240), (233, 180, 86), (0, 159, 230), (115, 158, 0), (167, 121, 204), (0, 94, 213))
WHITE, BLACK = (255, 255, 255), (0, 0, 0)
# OpenCV draws at fractions of a pixel when given coordinates with this many binary places.
_PLACES = 4
_LEAST_WIDTH = 900
_LINE_HEIGHT = 24


def draw_video(track: Track, out: Path, simulated: Array | None, progress: bool) -> None:
    check_video_name(out)
    check_writable(out, [track.source])
    if simulated is not None and np.shape(simulated) != track.xy.shape:
        raise InputError(
            f"the simulated positions have shape {np.shape(simulated)}, and the track {track.xy.shape}"
        )
    clip = open_clip(track.source, track.playback_rate)
    frames = _tracked_frames(clip, track)
    frames = counted(frames, f"Drawing {out.name}", len(track.t)) if progress else frames
    zoom = min(1.0, _LONGEST_SIDE / max(clip.width, clip.height))
    with closing(frames):
        drawn = (_drawn(frame.image, zoom, track, row, simulated) for row, frame in enumerate(frames))
        write_video(out, drawn, track.playback_rate, for_browsers=True)


def _tracked_frames(clip: Clip, track: Track) -> Generator[Frame]:
    with closing(clip.frames()) as frames:
        for frame in frames:
            if frame.index >= track.first_frame + len(track.t):
                return
            if frame.index >= track.first_frame:
                yield frame


def _drawn(image: Image, zoom: float, track: Track, row: int, simulated: Array | None) -> Image:
    picture = cv2.resize(image, None, fx=zoom, fy=zoom)

    def placed(xy: Array) -> Array:
        return (track.to_pixels(xy, row) + 0.5) * zoom - 0.5

    recent = placed(track.xy[max(0, row - _TRAIL_FRAMES) : row + 1])
    missing = []
    for marker, radius in enumerate(track.radii):
        colour, (x, y), reach = PALETTE[marker % len(PALETTE)], recent[-1, marker], radius * zoom + 5
        trail(picture, recent[:, marker], colour)
        if math.isnan(x):
            missing.append(str(marker + 1))
            continue
        ring(picture, (x, y), reach, colour)
        ring(picture, (x, y), 1, colour, 1)
        if len(track.radii) > 1:
            label(picture, str(marker + 1), x + reach, y - reach - 10, colour)
    if simulated is not None:
        for centre, radius in zip(placed(simulated[row]), track.radii, strict=True):
            if np.isfinite(centre).all():
                ring(picture, centre, radius * zoom + 11, _MODEL)
        label(picture, "model", 4, 32, _MODEL)
    label(
        picture,
        f"{track.t[row]:.2f} s" + (f"   no position for {', '.join(missing)}" if missing else ""),
        4,
        4,
        WHITE,
    )
    return picture


def ring(picture: Image, centre: ArrayLike, radius: float, colour: tuple[int, ...], width: int = 2) -> None:
    """A circle with a dark edge, so that it shows on anything."""
    x, y = _fixed(centre).tolist()
    for shade, thickness in ((BLACK, width + 2), (colour, width)):
        cv2.circle(picture, (x, y), round(radius * 2**_PLACES), shade, thickness, cv2.LINE_AA, _PLACES)


def trail(picture: Image, points: ArrayLike, colour: tuple[int, ...]) -> None:
    """A line through (n, 2) points, broken where they are NaN."""
    path = np.asarray(points, float)
    pieces = [
        piece[np.isfinite(piece[:, 0])] for piece in np.split(path, np.flatnonzero(np.isnan(path[:, 0])))
    ]
    cv2.polylines(
        picture, [_fixed(piece) for piece in pieces if len(piece)], False, colour, 1, cv2.LINE_AA, _PLACES
    )


def label(picture: Image, text: str, x: float, y: float, colour: tuple[int, ...]) -> None:
    """Text on a black patch whose top left corner is at this point, or as near as the picture allows."""
    (width, height), _ = cv2.getTextSize(text, cv2.FONT_HERSHEY_SIMPLEX, 0.55, 1)
    left = round(max(0, min(x, picture.shape[1] - width - 8)))
    top = round(max(0, min(y, picture.shape[0] - height - 8)))
    cv2.rectangle(picture, (left, top), (left + width + 8, top + height + 8), BLACK, cv2.FILLED)
    cv2.putText(
        picture, text, (left + 4, top + height + 2), cv2.FONT_HERSHEY_SIMPLEX, 0.55, colour, 1, cv2.LINE_AA
    )


def candidates_picture(first: Image, things: Sequence[tuple[Array, float, str]]) -> bytes:
    """A PNG of the first frame, with each thing's path, its start at its radius, and the options for it."""
    zoom = max(1.0, _LEAST_WIDTH / max(first.shape))
    picture = cv2.resize(first, None, fx=zoom, fy=zoom)
    lines = []
    for number, (xy, radius, options) in enumerate(things):
        colour, path = PALETTE[number % len(PALETTE)], (xy + 0.5) * zoom - 0.5
        trail(picture, path, colour)
        centre, reach = path[np.isfinite(path[:, 0]).argmax()], radius * zoom + 4
        ring(picture, centre, reach, colour)
        label(picture, str(number + 1), centre[0] + reach, centre[1] - reach - 10, colour)
        lines.append((f"{number + 1}:  {options}", colour))
    height = len(picture)
    picture = cv2.copyMakeBorder(
        picture, 0, _LINE_HEIGHT * len(lines) + 8, 0, 0, cv2.BORDER_CONSTANT, value=BLACK
    )
    for row, (text, colour) in enumerate(lines):
        label(picture, text, 4, height + 4 + _LINE_HEIGHT * row, colour)
    return cv2.imencode(".png", picture)[1].tobytes()


def _fixed(points: ArrayLike) -> Image:
    return (np.clip(np.asarray(points, float), -1e5, 1e5) * 2**_PLACES).round().astype(np.int32)
