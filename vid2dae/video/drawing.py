"""Marks and labels on pictures, and the picture of the candidates."""

from __future__ import annotations

import cv2
import numpy as np
from numpy.typing import ArrayLike

from vid2dae.video.choice import Choice
from vid2dae.video.frames import Image
from vid2dae.video.result import mapped
from vid2dae.video.scene import Scene
from vid2dae.video.view import View

# Blue, green, red. From Okabe and Ito's palette, which colour-blind readers can tell apart.
PALETTE = ((66, 228, 240), (233, 180, 86), (0, 159, 230), (115, 158, 0), (167, 121, 204), (0, 94, 213))
WHITE, BLACK = (255, 255, 255), (0, 0, 0)
# OpenCV draws at fractions of a pixel when given coordinates with this many binary places.
_PLACES = 4
_MOST_SHOWN = 6
_LEAST_WIDTH = 900
_LINE_HEIGHT = 24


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


def candidates_picture(scene: Scene, choice: Choice, view: View) -> bytes:
    """A PNG of the first frame, with where each candidate was seen and the options that select it."""
    zoom = max(1.0, _LEAST_WIDTH / max(view.whole.size))
    picture = cv2.resize(scene.samples[0].picture, None, fx=zoom, fy=zoom)
    lines: list[tuple[str, tuple[int, int, int]]] = []
    for number, thing in enumerate(choice.things[:_MOST_SHOWN]):
        colour = PALETTE[number]
        for point in thing.xy:
            ring(picture, (point + 0.5) * zoom - 0.5, 1.5, colour, 1)
        first = thing.sample.min()
        start = f"--start {scene.samples[first].time:.4f} " if first else ""
        for point in thing.xy[thing.sample == first][: thing.count]:
            x, y = mapped(view.to_frame @ scene.motions[first], point)
            lines.append((f"{len(lines) + 1}:  {start}--point {x:.0f},{y:.0f}", colour))
            centre, radius = (point + 0.5) * zoom - 0.5, thing.radius * zoom + 4
            ring(picture, centre, radius, colour)
            label(picture, str(len(lines)), centre[0] + radius, centre[1] - radius - 10, colour)
    height = len(picture)
    picture = cv2.copyMakeBorder(
        picture, 0, _LINE_HEIGHT * len(lines) + 8, 0, 0, cv2.BORDER_CONSTANT, value=BLACK
    )
    for row, (text, colour) in enumerate(lines):
        label(picture, text, 4, height + 4 + _LINE_HEIGHT * row, colour)
    return cv2.imencode(".png", picture)[1].tobytes()


def _fixed(points: ArrayLike) -> Image:
    return (np.clip(np.asarray(points, float), -1e5, 1e5) * 2**_PLACES).round().astype(np.int32)
