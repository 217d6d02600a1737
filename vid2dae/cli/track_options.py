"""The options that say what to track. Each is named as the argument of `vid2dae.track` it sets."""

from __future__ import annotations

from collections.abc import Callable, MutableMapping
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from vid2dae.outputs import atomic

if TYPE_CHECKING:
    from vid2dae.video import Track

Command = TypeVar("Command", bound=Callable[..., Any])

# Lists of numbers stay text here: `follow` checks them, for Python callers too.
_OPTIONS: dict[str, dict[str, Any]] = {
    "markers": {"type": int, "metavar": "N", "help": "How many markers to follow."},
    "points": {"multiple": True, "metavar": "X,Y", "help": "A pixel on a marker in the first frame."},
    "colors": {"multiple": True, "metavar": "C", "help": "A marker's colour: a name or #rrggbb."},
    "pick": {"is_flag": True, "help": "Click the markers in a window."},
    "fps": {
        "type": float,
        "metavar": "F",
        "help": "True frame rate: slow motion, images, or a table with no time.",
    },
    "start": {"type": float, "metavar": "SECONDS", "help": "Skip the video before this time."},
    "end": {"type": float, "metavar": "SECONDS", "help": "Skip the video after this time."},
    "roi": {"metavar": "X,Y,W,H", "help": "Search only this part of the picture."},
    "scale": {"metavar": "X1,Y1,X2,Y2,M", "help": "Two pixels and their distance in metres."},
    "plane": {
        "metavar": "X1,Y1,..,W,H",
        "help": "A rectangle's four corners, clockwise from top left, then its size in metres.",
    },
    "camera": {"metavar": "LENS", "help": "OpenCV's FX,FY,CX,CY,K1,K2,P1,P2[,K3], or its calibration file."},
}


def track_options(command: Command) -> Command:
    """Add the tracking options to a Click command."""
    for name, settings in reversed(_OPTIONS.items()):
        flag = name.removesuffix("s") if settings.get("multiple") else name
        command = click.option(f"--{flag}", name, **settings)(command)
    return command


def take_track_options(values: MutableMapping[str, Any]) -> dict[str, Any]:
    """Remove the tracking options from a command's arguments, and return those that were given."""
    taken = {name: values.pop(name, None) for name in _OPTIONS}
    return {name: v for name, v in taken.items() if v is not None and v is not False and v != ()}


def save_candidates(track: Track, folder: Path) -> str | None:
    """If the track is in doubt, save its picture of the candidates, and return a line that says where."""
    if track.candidates is None:
        return None
    names = (folder / f"{track.source.stem}.candidates{f'-{n}' if n > 1 else ''}.png" for n in count(1))
    try:
        path = next(name for name in names if not name.exists() or name.read_bytes() == track.candidates)
        with atomic(path) as draft:
            draft.write_bytes(track.candidates)
    except OSError as error:
        return f"The picture of the candidates could not be saved in {folder}: {error.strerror}"
    return f"{path} shows the candidates, with the --point for each"
