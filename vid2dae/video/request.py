"""The user's options for tracking, checked once."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vid2dae.errors import InputError

# Far more than any rig has, and the search for each one costs time.
MOST_MARKERS = 16

# As painted objects look on camera (red, green, blue), which is duller than the colours of a screen.
COLOURS = {
    "red": (200, 35, 40),
    "orange": (235, 130, 30),
    "yellow": (220, 205, 50),
    "green": (50, 160, 75),
    "cyan": (50, 185, 200),
    "blue": (35, 80, 190),
    "purple": (125, 60, 170),
    "pink": (220, 85, 155),
    "brown": (125, 80, 45),
    "white": (235, 235, 235),
    "grey": (128, 128, 128),
    "black": (25, 25, 25),
}
_OTHER_NAMES = {"gray": "grey", "violet": "purple", "magenta": "pink"}


@dataclass(frozen=True)
class Request:
    """The arguments of `track` that say what to follow. Colours are blue, green, red, as in OpenCV."""

    markers: int | None = None
    points: tuple[tuple[float, ...], ...] = ()
    colours: tuple[tuple[int, ...], ...] = ()
    pick: bool = False
    fps: float | None = None
    start: float = 0.0
    end: float = math.inf
    roi: tuple[float, ...] | None = None

    @classmethod
    def checked(
        cls,
        markers: int | None,
        points: Sequence[Sequence[float]],
        colors: Sequence[str],
        pick: bool,
        fps: float | None,
        start: float | None,
        end: float | None,
        roi: Sequence[float] | None,
    ) -> Request:
        request = cls(
            markers,
            tuple(numbers(point, "--point", "X,Y", 2) for point in _listed(points)),
            tuple(_colour(text) for text in ([colors] if isinstance(colors, str) else colors or ())),
            pick,
            None if fps is None else numbers([fps], "--fps", "a number", 1)[0],
            0.0 if start is None else numbers([start], "--start", "seconds", 1)[0],
            math.inf if end is None else numbers([end], "--end", "seconds", 1)[0],
            None if roi is None else numbers(roi, "--roi", "X,Y,WIDTH,HEIGHT", 4),
        )
        request._check_markers()
        if request.fps is not None and request.fps <= 0:
            raise InputError(f"--fps must be above zero, not {fps}")
        if not 0 <= request.start < request.end:
            raise InputError("--start must be zero or more, and before --end")
        return request

    def _check_markers(self) -> None:
        named = len(self.points) or len(self.colours)
        if sum(map(bool, (self.points, self.colours, self.pick))) > 1:
            raise InputError("name the markers in one way only: --point, --color or --pick")
        count = named or 1 if self.markers is None else self.markers
        if count not in range(1, MOST_MARKERS + 1):
            raise InputError(f"the number of markers must be from 1 to {MOST_MARKERS}, not {count}")
        if count < named or (self.points and count > named):
            raise InputError(f"--markers is {count} but {named} were named; leave --markers out")


def numbers(given: Any, option: str, form: str, *counts: int) -> tuple[float, ...]:
    """Finite numbers from a sequence or comma-separated text, which must hold one of `counts`."""
    try:
        values = np.array(given.split(",") if isinstance(given, str) else given, dtype=float).ravel()
    except (TypeError, ValueError):
        values = np.array([])
    if len(values) not in counts or not np.isfinite(values).all():
        raise InputError(f"{option} takes {form}, not {given!r}")
    return tuple(values.tolist())


def _listed(points: Any) -> list[Any]:
    """A lone point is taken for a list of one."""
    if points is None:
        return []
    if isinstance(points, str) or not np.iterable(points):
        return [points]
    return [points] if any(isinstance(each, int | float | np.number) for each in points) else list(points)


def _colour(text: str) -> tuple[int, ...]:
    name = str(text).strip().lower()
    if code := re.fullmatch("#?([0-9a-f]{6})", name):
        return tuple(bytes.fromhex(code[1]))[::-1]
    name = _OTHER_NAMES.get(name, name)
    if name not in COLOURS:
        raise InputError(f"--color takes #rrggbb or one of {', '.join(COLOURS)}; not {text!r}")
    return COLOURS[name][::-1]
