"""The functions that users and the rest of vid2dae call."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from vid2dae.errors import Vid2daeWarning
from vid2dae.video.request import Request

if TYPE_CHECKING:
    import pandas as pd

    from vid2dae.series import Array
    from vid2dae.video.result import Track


def track(
    path: str | os.PathLike[str],
    *,
    markers: int | None = None,
    points: Sequence[Sequence[float]] = (),
    colors: Sequence[str] = (),
    pick: bool = False,
    fps: float | None = None,
    start: float | None = None,
    end: float | None = None,
    roi: Sequence[float] | None = None,
    scale: Sequence[float] | None = None,
    plane: Sequence[float] | None = None,
    camera: Sequence[float] | str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Find the moving markers in a video and follow them.

    Pixels are those of the upright picture, y down, with (0, 0) at the centre of the top-left pixel.

    Args:
        path: the video, or a folder of numbered images, which needs `fps`.
        markers: how many markers to follow; by default, as many as are found.
        points: an (x, y) pixel on each marker in the first frame.
        colors: each marker's colour, as a name or `#rrggbb`.
        pick: click the markers in a Matplotlib window.
        fps: the rate at which the clip was filmed, if it plays at another (slow motion).
        start: the first time to use, in seconds as a player shows them.
        end: the last time to use.
        roi: `x, y, width, height` of the part of the picture to search.
        scale: `x1, y1, x2, y2, metres`: two pixels and the distance between them.
        plane: the four corners `x1, y1, ..., x4, y4` of a rectangle in the plane of motion, clockwise
            from its top left, then its width and height in metres.
        camera: OpenCV's lens model `fx, fy, cx, cy, k1, k2, p1, p2[, k3, ...]`, or a file that holds it.
        progress: show a progress bar on standard error.

    Returns:
        One row per frame: `t` in seconds, then `x, y` or `x1, y1, x2, y2, ...` in pixels (metres with
        `scale` or `plane`). A marker that is not seen is NaN.

    Raises:
        InputError: the file or an option cannot be used, or nothing in the clip moves like a marker.
    """
    found = follow(**locals())
    for text in found.warnings:
        warnings.warn(text, Vid2daeWarning, stacklevel=2)
    return found.to_series().to_frame()


def follow(
    path: str | os.PathLike[str],
    *,
    markers: int | None = None,
    points: Sequence[Sequence[float]] = (),
    colors: Sequence[str] = (),
    pick: bool = False,
    fps: float | None = None,
    start: float | None = None,
    end: float | None = None,
    roi: Sequence[float] | None = None,
    scale: Sequence[float] | None = None,
    plane: Sequence[float] | None = None,
    camera: Sequence[float] | str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Track:
    """As `track`, but return the `Track`, which keeps its warnings and can be saved or drawn."""
    from vid2dae.video.calibration import Calibration
    from vid2dae.video.pipeline import run
    from vid2dae.video.reading.opening import open_clip

    request = Request.checked(markers, points, colors, pick, fps, start, end, roi)
    clip = open_clip(Path(path).expanduser(), request.fps)
    return run(clip, request, Calibration.given(scale, plane, camera, clip), progress)


def write_overlay(
    track: Track, out: str | os.PathLike[str], simulated: Array | None = None, *, progress: bool = False
) -> None:
    """Write the clip with the markers drawn on it.

    `simulated` holds a model's positions, shaped like `track.xy` and in its coordinates, NaN where none.
    """
    from vid2dae.video.drawing.overlay import draw_video

    draw_video(track, Path(out), simulated, progress)
