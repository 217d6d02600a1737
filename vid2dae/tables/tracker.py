"""Tracker's project files (.trk): the marked points of each point mass, in the project's own coordinates."""

import re
from dataclasses import dataclass
from xml.etree.ElementTree import Element

import numpy as np

from vid2dae.errors import InputError
from vid2dae.series import Array, Indices
from vid2dae.tables import limits
from vid2dae.tables.table import Column, Table, listing, quoted

# The tools set the axes, and hold no motion.
_READ_OR_TOOLS = ("PointMass", "CoordAxes", "TapeMeasure", "Calibration", "OffsetOrigin", "PerspectiveTrack")
_FRAME = re.compile(r"\[(\d{1,9})\]")


@dataclass(frozen=True)
class _Keyframes:
    """Values that are stored for some frames only."""

    frames: Indices
    values: Array

    def at(self, frames: Indices) -> Array:
        """(values, frames), where each keyframe holds until the next."""
        return self.values[(np.searchsorted(self.frames, frames, "right") - 1).clip(0)].T


def read_project(root: Element) -> Table:
    tracks = root.findall("property[@name='tracks']/property/object")
    masses = [
        (_text(track, "name"), points)
        for track in tracks
        if _kind(track) == "PointMass" and len((points := _keyframes(track, ("x", "y"))).frames)
    ]
    warnings = []
    if others := [_text(track, "name") for track in tracks if _kind(track) not in _READ_OR_TOOLS]:
        warnings.append(f"left out {listing(map(quoted, others))}: only point masses are read")
    axes = _keyframes(_object(root, "coords"), ("xorigin", "yorigin", "angle", "xscale", "yscale"))
    reference = _text(root, "referenceframe")
    origin = next((points for name, points in masses if reference and name == reference), None)
    if reference and origin is None:
        warnings.append(
            f"its reference frame {quoted(reference)} is no point mass, so the fixed axes were used"
        )
    masses = [(name, points) for name, points in masses if points is not origin]
    if not masses:
        raise InputError("has no point mass with marked points; mark some in Tracker, or track the video")
    clip = _object(root, "videoclip")
    frames = _in_clip(np.unique(np.concatenate([points.frames for _, points in masses])), clip)
    limits.check_shape(len(frames), 2 * len(masses))
    columns = [Column.headed(frames.astype(float), 1, "frame")]
    if (
        milliseconds := _times(frames, clip, _number(_object(root, "clipcontrol"), "delta_t", 0))
    ) is not None:
        columns.insert(0, Column.headed((_number(clip, "starttime", 0) + milliseconds) / 1000, 1, "t", "s"))
    # Tracker writes a length unit even where nothing was calibrated.
    unit = _text(root, "length_unit") if (axes.values[:, 3] != 1).any() else "px"
    for name, points in masses:
        for axis, cells in zip("xy", _in_world(points, frames, axes, origin), strict=True):
            columns.append(Column.headed(cells, 0, axis, unit, name if len(masses) > 1 else ""))
    for number, column in enumerate(columns, 1):
        column.number = number
    return Table(columns, frames, place="frame", warnings=warnings)


def _kind(track: Element) -> str:
    return track.get("class", "").rpartition(".")[2]


def _object(parent: Element, name: str) -> Element:
    found = parent.find(f"property[@name='{name}']/object")
    return Element("object") if found is None else found


def _text(parent: Element, name: str) -> str:
    return next(((child.text or "").strip() for child in parent if child.get("name") == name), "")


def _number(parent: Element, name: str, default: float) -> float:
    try:
        value = float(_text(parent, name) or default)
    except ValueError:
        raise InputError(f"has a {name} that is not a number; save it again from Tracker") from None
    return value if np.isfinite(value) else default


def _keyframes(parent: Element, names: tuple[str, ...]) -> _Keyframes:
    found = {
        int(frame[1]): [_number(entry[0], name, np.nan) for name in names]
        for entry in parent.iterfind("property[@name='framedata']/property")
        if len(entry) and (frame := _FRAME.fullmatch(entry.get("name", "")))
    }
    frames = sorted(found)
    return _Keyframes(np.array(frames, np.intp), np.reshape([found[n] for n in frames], (-1, len(names))))


def _steps(clip: Element) -> tuple[float, float, float]:
    """The clip's first and last frame, and the frames from one step to the next."""
    first, size = _number(clip, "startframe", 0), max(1, _number(clip, "stepsize", 1))
    return first, first + (_number(clip, "stepcount", np.inf) - 1) * size, size


def _in_clip(frames: Indices, clip: Element) -> Indices:
    """Points stay in the file when the clip ends or steps past them, but Tracker no longer shows them."""
    first, last, size = _steps(clip)
    inside = frames[(first <= frames) & (frames <= last) & ((frames - first) % size == 0)]
    if not len(inside):
        raise InputError("has no marked point on a step between the clip's start and end frames")
    return inside


def _times(frames: Indices, clip: Element, mean_step: float) -> Array | None:
    """Milliseconds from the clip's start. Tracker stretches the video's own times to the stated mean step."""
    first, last, _ = _steps(clip)
    listed = _object(clip, "video").findtext("property[@name='start_times']/property")
    if not listed:
        return (frames - first) * mean_step if mean_step > 0 else None
    try:
        starts = np.array(listed.strip().strip("{}").split(","), float)
    except ValueError:
        starts = np.empty(0)
    shift = _number(clip, "frameshift", 0)
    if len(starts) < 2 or not np.all(np.diff(starts) >= 0) or not starts[-1] > starts[0]:
        raise InputError("has frame times that are not rising numbers; save it again from Tracker")

    def start(frame: Array | float) -> Array:  # a clip may go on past its video, at the mean rate
        within = np.clip(frame + shift, 0, len(starts) - 1)
        beyond = (frame + shift - within) * (starts[-1] - starts[0]) / (len(starts) - 1)
        return np.interp(within, np.arange(len(starts)), starts) + beyond

    last = min(last, len(starts) - 1 - shift)
    span = start(last) - start(first)
    stretch = mean_step * (last - first) / span if mean_step > 0 and span > 0 else 1.0
    return (start(frames.astype(float)) - start(first)) * stretch


def _in_world(
    points: _Keyframes, frames: Indices, axes: _Keyframes, origin: _Keyframes | None
) -> tuple[Array, Array]:
    """Pixels (y down) as distances along the axes (y up), from the track `origin` if there is one."""
    nearest = np.searchsorted(points.frames, frames).clip(max=len(points.frames) - 1)
    x, y = np.where(points.frames[nearest] == frames, points.values[nearest].T, np.nan)
    x0, y0, angle, xscale, yscale = axes.at(frames) if len(axes.frames) else np.c_[[0, 0, 0, 1, 1]]
    yscale = np.where(np.isnan(yscale), xscale, yscale)
    if not (np.isfinite(x0 + y0 + angle).all() and (xscale > 0).all() and (yscale > 0).all()):
        raise InputError("has axes without an origin, an angle or a scale; save it again from Tracker")
    if origin is not None:
        x0, y0 = origin.at(frames)
    angle = np.radians(angle)  # stored in degrees
    right, up = (x - x0) / xscale, (y0 - y) / yscale
    return right * np.cos(angle) + up * np.sin(angle), up * np.cos(angle) - right * np.sin(angle)
