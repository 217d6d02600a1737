"""Turning the paths that were followed into a track, with what the user should know about it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vid2dae.errors import InputError
from vid2dae.series import Array, Indices
from vid2dae.video.calibration import Calibration
from vid2dae.video.finding.background import Scene
from vid2dae.video.finding.choice import Choice, Target
from vid2dae.video.finding.cues import colour_name
from vid2dae.video.following.cleaning import MANY_REPEATS, outward_order, partly_hidden, repeated_frames
from vid2dae.video.following.passes import Followed, Footage
from vid2dae.video.geometry import mapped
from vid2dae.video.reading.clip import Clip
from vid2dae.video.request import Request
from vid2dae.video.result import Track

# Tracking is poor if a marker is missing from more than this share of the frames between its first and last.
_POOR = 0.3
_FEWEST_POINTS = 3


@dataclass(frozen=True)
class _Marker:
    xy: Array  # (rows, 2), in the frame's pixels
    radius: float
    name: str
    place: int  # in the user's list of points or colours


def assemble(
    footage: Footage,
    request: Request,
    calibration: Calibration | None,
    scene: Scene,
    choice: Choice,
    followed: Followed,
) -> Track:
    clip, to_frame = footage.clip, footage.view.to_frame
    markers = _ordered(_markers(footage, choice, followed), request)
    xy = np.stack([marker.xy for marker in markers], axis=1)
    poor = _poorly_tracked(clip, markers, followed.t)
    repeated = repeated_frames(xy / footage.view.shrink)
    xy[repeated] = np.nan
    if len(followed.unsteady) < _POOR * len(xy):  # beyond that, shaky positions are better than none
        xy[followed.unsteady] = np.nan
    motion = None if followed.motion is None else to_frame @ followed.motion @ np.linalg.inv(to_frame)
    warnings = [*_file_warnings(clip, followed, int(repeated.sum())), *poor]
    if choice.doubtful:
        warnings.append(
            f"{clip.path.name}: it is not clear what the marker is; check with --overlay, "
            "and if need be name it with --point or --pick"
        )
    picture = None
    if poor or choice.doubtful:
        from vid2dae.video.drawing.overlay import candidates_picture

        picture = candidates_picture(scene, choice, footage.view)
    return Track(
        clip.path,
        _seconds(followed.t, request.fps),
        calibration.from_pixels(xy) if calibration else xy,
        tuple(marker.radius for marker in markers),
        _summary(markers, xy, motion, clip) + _squared(calibration) + _picked(request),
        tuple(warnings),
        followed.first_frame,
        (len(xy) - 1) / float(np.ptp(followed.t)),
        motion,
        calibration,
        picture,
        "it is not clear what the marker is" if choice.doubtful else None,
    )


def _markers(footage: Footage, choice: Choice, followed: Followed) -> list[_Marker]:
    markers = []
    for number, (target, paths, radius) in enumerate(
        zip(choice.targets, followed.paths, followed.radii, strict=True)
    ):
        name = colour_name(target.candidate.colour) if target.candidate else "patch"
        for place, path in _wanted(target, paths, number):
            xy = np.where(partly_hidden(path[:, 2:])[:, None], np.nan, path[:, :2])
            if np.isfinite(xy[:, 0]).sum() < _FEWEST_POINTS:
                raise InputError(
                    f"{footage.clip.path}: the {name} marker could not be followed from frame to frame; "
                    "name it with --point X,Y or --pick, or film it larger and in brighter light"
                )
            markers.append(
                _Marker(mapped(footage.view.to_frame, xy), radius * footage.view.shrink, name, place)
            )
    return markers


def _wanted(target: Target, paths: Array, number: int) -> list[tuple[int, Array]]:
    """The paths that start nearest the user's points, or else those that go furthest, each with its place."""
    free = list(paths.transpose(1, 0, 2))
    if not target.points:
        free.sort(key=lambda path: -np.nansum(abs(np.diff(path[:, :2], axis=0))))
        return [(number, path) for path in free[: target.wanted]]
    wanted = []
    for place, point in target.points.items():
        starts = [path[np.isfinite(path[:, 0]).argmax(), :2] for path in free]
        wanted.append(
            (place, free.pop(int(np.argmin([np.nan_to_num(math.dist(s, point), nan=1e9) for s in starts]))))
        )
    return wanted


def _ordered(markers: list[_Marker], request: Request) -> list[_Marker]:
    """In the user's order if they were named, and otherwise outward from the pivot."""
    markers = [markers[number] for number in outward_order(np.stack([m.xy for m in markers], axis=1))]
    return sorted(markers, key=lambda marker: marker.place) if request.points or request.colours else markers


def _seconds(t: Array, fps: float | None) -> Array:
    """The times at the true rate. Rescaling them keeps the gaps that dropped frames leave."""
    if fps is None:
        return t
    steps = np.diff(t)
    usual = np.quantile(steps, 0.5, method="lower")
    return t / (steps[abs(steps / usual - 1) < 0.4].mean() * fps)


def _summary(markers: list[_Marker], xy: Array, motion: Array | None, clip: Clip) -> tuple[str, ...]:
    complete = np.isfinite(xy).all(axis=(1, 2)).sum()
    looks = "; ".join(f"{marker.name}, {2 * marker.radius:.0f} px across" for marker in markers)
    counted = f"{len(markers)} marker{'s' * (len(markers) > 1)}"
    lines = [f"Tracked {counted} in {complete} of {len(xy)} frames ({looks})"]
    if motion is not None:
        centre = np.array([clip.width / 2, clip.height / 2, 1])
        moved = motion @ centre
        reach = np.hypot(*(moved[:, :2] / moved[:, 2:] - centre[:2]).T).max()
        lines.append(f"Removed camera motion of up to {reach:.{int(reach < 10)}f} px")
    return tuple(lines)


def _squared(calibration: Calibration | None) -> tuple[str, ...]:
    if calibration is None or calibration.stretch == 1:
        return ()
    return (f"Stretched x by {calibration.stretch:.4g}, as a player does, since the pixels are not square",)


def _picked(request: Request) -> tuple[str, ...]:
    """The options that would repeat the user's clicks."""
    options = " ".join(f"--point {x:g},{y:g}" for x, y in request.points)
    return (f"Picked {options}",) if request.pick else ()


def _poorly_tracked(clip: Clip, markers: list[_Marker], t: Array) -> list[str]:
    warnings = []
    for number, marker in enumerate(markers, 1):
        rows = np.flatnonzero(np.isfinite(marker.xy[:, 0]))
        span = rows[-1] - rows[0] + 1
        if len(rows) < (1 - _POOR) * span:
            trouble = f"was hidden or lost in {span - len(rows)} of {span} frames"
        elif rows[-1] < (1 - _POOR) * len(t) and not _is_leaving(marker, rows, clip):
            trouble = f"was not seen again after {t[rows[-1]]:.2f} s"
        else:
            continue
        which = f"marker {number}" if len(markers) > 1 else "the marker"
        advice = "check with --overlay, and try --point, --roi, --start or --end"
        warnings.append(f"{clip.path.name}: {which} {trouble}; {advice}")
    return warnings


def _is_leaving(marker: _Marker, rows: Indices, clip: Clip) -> bool:
    """Whether two more steps would take the marker to the edge of the picture."""
    before, last = marker.xy[rows[-2:]]
    ahead = last + 2 * (last - before)
    return bool(min(*ahead, *((clip.width, clip.height) - ahead)) < 2 * marker.radius)


def _file_warnings(clip: Clip, followed: Followed, repeated: int) -> list[str]:
    rows = len(followed.t)
    rate = (rows - 1) / np.ptp(followed.t)
    problems = {
        f"the file is cut short; the track ends at {followed.t[-1]:.2f} s": clip.cut_short,
        "part of the file is damaged and was skipped": clip.damaged and not clip.cut_short,
        f"{clip.mended_times} frames have no usable time, and were spaced at {rate:.4g} a second; "
        "if that is wrong, give --fps": clip.mended_times > 2,
        f"{repeated} frames repeat the one before and were left empty. The frame rate was probably changed, "
        "which blurs the times: use the camera's own file if you have it": repeated > MANY_REPEATS * rows,
        f"the camera moves, and the background was lost in {len(followed.unsteady)} of {rows} frames, "
        "so positions may include its motion; use a tripod, or a background with more detail": (
            len(followed.unsteady) > 0.02 * rows
        ),
    }
    return [f"{clip.path.name}: {text}" for text, holds in problems.items() if holds]
