"""The clip again, with the track drawn on it."""

from __future__ import annotations

import math
from collections.abc import Generator
from contextlib import closing
from pathlib import Path

import cv2
import numpy as np

from vid2dae.errors import InputError
from vid2dae.outputs import check_writable
from vid2dae.series import Array
from vid2dae.video.drawing import PALETTE, WHITE, label, ring, trail
from vid2dae.video.frames import Clip, Frame, Image
from vid2dae.video.progress import counted
from vid2dae.video.result import Track
from vid2dae.video.writing import check_video_name, write_video

# Large enough to judge the marks by, and quick to encode.
_LONGEST_SIDE = 1280
_TRAIL_FRAMES = 15
# The model's marks, in a colour that no marker's are.
_MODEL = (255, 0, 255)


def draw_video(track: Track, out: Path, simulated: Array | None, progress: bool) -> None:
    check_video_name(out)
    check_writable(out, [track.source])
    if simulated is not None and np.shape(simulated) != track.xy.shape:
        raise InputError(
            f"the simulated positions have shape {np.shape(simulated)}, and the track {track.xy.shape}"
        )
    clip = Clip(track.source)
    frames = _tracked_frames(clip, track)
    frames = counted(frames, f"Drawing {out.name}", len(track.t)) if progress else frames
    zoom = min(1.0, _LONGEST_SIDE / max(clip.width, clip.height))
    with closing(frames):
        drawn = (_drawn(frame.image, zoom, track, row, simulated) for row, frame in enumerate(frames))
        write_video(out, drawn, track.playback_rate)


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
