"""Tracker's project files (.trk): the marked points of each point mass, in the project's own coordinates."""

import re
from dataclasses import dataclass
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from vid2dae.errors import InputError
from vid2dae.series import Array, Indices
from vid2dae.tables import limits
from vid2dae.tables.encoding import to_utf8
from vid2dae.tables.hints import Hints
from vid2dae.tables.table import Column, Table

_POINT_MASS = "org.opensourcephysics.cabrillo.tracker.PointMass"
_FRAME = re.compile(r"\[(\d{1,9})\]")


@dataclass(frozen=True)
class _Keyframes:
    """Values that are stored for some frames only."""

    frames: Indices
    values: Array


def read_project(data: bytes, hints: Hints) -> Table:
    warnings: list[str] = []
    root = _parse(to_utf8(data, hints.encoding, warnings).decode().lstrip())
    masses = [
        (_text(mass, "name"), points)
        for mass in root.iterfind(f"property[@name='tracks']/property/object[@class='{_POINT_MASS}']")
        if len((points := _keyframes(mass, ("x", "y"))).frames)
    ]
    if not masses:
        raise InputError("has no point mass with marked points; mark some in Tracker, or track the video")
    clip = _object(root, "videoclip")
    first = _number(clip, "startframe", 0)
    frames = _in_clip(np.unique(np.concatenate([points.frames for _, points in masses])), clip, first)
    limits.check_shape(len(frames), 2 * len(masses))
    columns = [Column.headed(frames.astype(float), 1, "frame")]
    if (step := _number(_object(root, "clipcontrol"), "delta_t", 0)) > 0:
        milliseconds = _number(clip, "starttime", 0) + (frames - first) * step
        columns.insert(0, Column.headed(milliseconds / 1000, 1, "t", "s"))
    axes = _keyframes(_object(root, "coords"), ("xorigin", "yorigin", "angle", "xscale", "yscale"))
    # Tracker writes a length unit even where nothing was calibrated.
    unit = _text(root, "length_unit") if (axes.values[:, 3] != 1).any() else "px"
    for name, points in masses:
        for axis, cells in zip("xy", _in_world(points, frames, axes), strict=True):
            columns.append(Column.headed(cells, 0, axis, unit, name if len(masses) > 1 else ""))
    for number, column in enumerate(columns, 1):
        column.number = number
    return Table(columns, frames, place="frame", warnings=warnings)


def _parse(text: str) -> Element:
    try:
        root: Element = ElementTree.fromstring(text, forbid_dtd=True)
    except DefusedXmlException:
        raise InputError("declares XML entities, which are never read; save it again from Tracker") from None
    except (ParseError, LookupError, ValueError) as error:
        raise InputError(f"is damaged XML ({error}); save it again from Tracker") from None
    if not root.get("class", "").endswith("TrackerPanel"):
        raise InputError("is XML, but not a Tracker project; export the data as CSV")
    return root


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


def _in_clip(frames: Indices, clip: Element, first: float) -> Indices:
    """Points stay in the file when the clip is trimmed past them, but Tracker no longer shows them."""
    last = first + (_number(clip, "stepcount", np.inf) - 1) * max(1, _number(clip, "stepsize", 1))
    inside = frames[(first <= frames) & (frames <= last)]
    if not len(inside):
        raise InputError("has no marked point between the clip's start and end frames")
    return inside


def _in_world(points: _Keyframes, frames: Indices, axes: _Keyframes) -> tuple[Array, Array]:
    """Pixels (y down) as distances along the axes (y up), which hold from each of their keyframes on."""
    nearest = np.searchsorted(points.frames, frames).clip(max=len(points.frames) - 1)
    x, y = np.where(points.frames[nearest] == frames, points.values[nearest].T, np.nan)
    if not len(axes.frames):
        return x, -y
    x0, y0, angle, xscale, yscale = axes.values[(np.searchsorted(axes.frames, frames, "right") - 1).clip(0)].T
    yscale = np.where(np.isnan(yscale), xscale, yscale)
    if not (np.isfinite(x0 + y0 + angle).all() and (xscale > 0).all() and (yscale > 0).all()):
        raise InputError("has axes without an origin, an angle or a scale; save it again from Tracker")
    angle = np.radians(angle)  # stored in degrees
    right, up = (x - x0) / xscale, (y0 - y) / yscale
    return right * np.cos(angle) + up * np.sin(angle), up * np.cos(angle) - right * np.sin(angle)
