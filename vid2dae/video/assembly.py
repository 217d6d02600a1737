"""Turning the paths that were followed into a track, with what the user should know about it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vid2dae.series import Array, Indices
from vid2dae.video.calibration import Calibration
from vid2dae.video.finding.candidates import Candidate
from vid2dae.video.finding.cues import colour_name
from vid2dae.video.finding.strings import find_pivot
from vid2dae.video.following.cleaning import MANY_REPEATS, even_times, outward_order, repeated_frames
from vid2dae.video.following.passes import Followed, Footage
from vid2dae.video.following.selection import Selection
from vid2dae.video.following.trajectories import Trajectory
from vid2dae.video.geometry import mapped
from vid2dae.video.reading.clip import Clip
from vid2dae.video.reading.view import View
from vid2dae.video.request import Request
from vid2dae.video.result import Pivot, RunnerUp, Track

# Tracking is poor if a marker is missing from more than this share of the frames between its first and last.
_POOR = 0.3


@dataclass(frozen=True)
class _Marker:
    xy: Array  # (rows, 2), in the frame's pixels
    radius: float
    looks: str

    @classmethod
    def of(cls, path: Trajectory, view: View) -> _Marker:
        thing, radius = path.target.thing, path.radius * view.shrink
        colour = thing.colour if isinstance(thing, Candidate) else path.appearance.colour
        return cls(
            mapped(view.to_frame, path.xy), radius, f"{colour_name(colour)}, {2 * radius:.0f} px across"
        )


def assemble(
    footage: Footage,
    request: Request,
    calibration: Calibration | None,
    followed: Followed,
    selection: Selection,
) -> Track:
    clip, view = footage.clip, footage.view
    paths = _ordered(selection.markers, request)
    markers = [_Marker.of(path, view) for path in paths]
    xy = np.stack([marker.xy for marker in markers], axis=1)
    poor = _poorly_tracked(clip, markers, followed.t)
    blank = repeated_frames(xy / view.shrink)
    even = even_times(followed.t, xy, blank)
    warnings = [*_file_warnings(clip, followed, int(blank.sum()), even is not None), *poor]
    if len(followed.unsteady) < _POOR * len(xy):  # beyond that, shaky positions are better than none
        blank[followed.unsteady] = True
    xy[blank] = np.nan
    motion = (
        None if followed.motion is None else view.to_frame @ followed.motion @ np.linalg.inv(view.to_frame)
    )
    doubt = selection.doubt and f"it is not clear what the marker is, since {selection.doubt}"
    if doubt:
        warnings.append(
            f"{clip.path.name}: {doubt}; check with --overlay, and if need be name it with --point or --pick"
        )
    options = {path: _naming(path, view, followed) for path in (*paths, *selection.runners_up)}
    picture = None
    if poor or doubt:
        from vid2dae.video.drawing.overlay import candidates_picture

        shown = [(path.xy, path.radius, text) for path, text in options.items()]
        picture = candidates_picture(paths[0].scene.samples[0].picture, shown)
    runners_up = []
    for path in selection.runners_up:
        other = _Marker.of(path, view)
        runners_up.append(RunnerUp(np.where(blank[:, None], np.nan, other.xy), other.looks, options[path]))
    return Track(
        clip.path,
        _seconds(followed.t, request.fps, even),
        calibration.from_pixels(xy) if calibration else xy,
        tuple(marker.radius for marker in markers),
        _summary(markers, xy, motion, clip) + _squared(calibration) + _picked(request),
        tuple(warnings),
        followed.first_frame,
        (len(xy) - 1) / float(np.ptp(followed.t)),
        motion,
        calibration,
        picture,
        doubt,
        tuple(runners_up),
        _pivots(paths, view),
    )


def _ordered(paths: list[Trajectory], request: Request) -> list[Trajectory]:
    """In the user's order if they were named, and otherwise outward from the pivot."""
    if request.points:
        return paths
    outward = [paths[number] for number in outward_order(np.stack([path.xy for path in paths], axis=1))]
    kinds = [path.target for path in paths]
    return sorted(outward, key=lambda path: kinds.index(path.target)) if request.colours else outward


def _pivots(paths: list[Trajectory], view: View) -> dict[int, Pivot]:
    found = (find_pivot(path.scene, path.at_samples, path.radius) for path in paths)
    return {
        marker: Pivot(mapped(view.to_frame, pivot[0]), pivot[1] * view.shrink**2)
        for marker, pivot in enumerate(found)
        if pivot
    }


def _naming(path: Trajectory, view: View, followed: Followed) -> str:
    """The options that select a thing, in the first frame that shows it."""
    row = path.seen[0]
    x, y = mapped(
        view.to_frame if followed.motion is None else view.to_frame @ followed.motion[row], path.xy[row]
    )
    start = f"--start {followed.t[row]:.4f} " if followed.first_frame + row else ""
    return f"{start}--point {x:.0f},{y:.0f}"


def _seconds(t: Array, fps: float | None, even: Array | None) -> Array:
    """The times at the true rate. Rescaling them keeps the gaps that dropped frames leave."""
    filmed = t if even is None else even
    if fps is None:
        return filmed
    steps = np.diff(t)
    usual = np.quantile(steps, 0.5, method="lower")
    return filmed / (steps[abs(steps / usual - 1) < 0.4].mean() * fps)


def _summary(markers: list[_Marker], xy: Array, motion: Array | None, clip: Clip) -> tuple[str, ...]:
    complete = np.isfinite(xy).all(axis=(1, 2)).sum()
    looks = "; ".join(marker.looks for marker in markers)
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
        gaps = np.flatnonzero(np.diff(rows) > 1)
        lost = sum(rows[n + 1] - rows[n] - 1 for n in gaps if not _is_leaving(marker, rows[: n + 1], clip))
        if np.ptp(marker.xy[rows], axis=0).max() < 2:
            trouble = "does not move"
        elif lost > _POOR * span:
            trouble = f"was hidden or lost in {lost} of {span} frames"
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
    before, last = marker.xy[rows[[max(-2, -len(rows)), -1]]]
    ahead = last + 2 * (last - before)
    return bool(min(*ahead, *((clip.width, clip.height) - ahead)) < 2 * marker.radius)


def _file_warnings(clip: Clip, followed: Followed, repeated: int, evened: bool) -> list[str]:
    rows = len(followed.t)
    rate = (rows - 1) / np.ptp(followed.t)
    problems = {
        f"the file is cut short; the track ends at {followed.t[-1]:.2f} s": clip.cut_short,
        "part of the file is damaged and was skipped": clip.damaged and not clip.cut_short,
        f"{clip.mended_times} frames have no usable time, and were spaced at {rate:.4g} a second; "
        "if that is wrong, give --fps": clip.mended_times > 2,
        f"{repeated} frames repeat the one before and were left empty. The frame rate was probably changed, "
        f"{'so the others were spaced evenly' if evened else 'which blurs the times'}: "
        "use the camera's own file if you have it": repeated > MANY_REPEATS * rows,
        f"the camera moves, and the background was lost in {len(followed.unsteady)} of {rows} frames, "
        "so positions may include its motion; use a tripod, or a background with more detail": (
            len(followed.unsteady) > 0.02 * rows
        ),
    }
    return [f"{clip.path.name}: {text}" for text, holds in problems.items() if holds]
