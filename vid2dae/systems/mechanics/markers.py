"""Which columns are the two coordinates of a marker."""

import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from vid2dae.prepare.gaps import is_complete
from vid2dae.series import Array, TimeSeries
from vid2dae.systems.options import Options

Marker: TypeAlias = tuple[str, str]

# An x that stands alone in a name (x, X1, bob_x, bobX) or beside a usual word; not that of "flux".
_X = re.compile(
    r"(?:^|(?<=[\W\d_])|(?<=^c)|(?<=pos)|(?<=pixel)|(?<=cent(?:er|re)))[xX](?=$|[\W\d_]|(?:c|pos|px|[cm]?m)\d*$)"
    r"|(?<=[a-z])X(?![^\W\d_])"
)
_POSITION = re.compile(r"([xy]|pos|position|displacement|distance|height)_?\d*", re.IGNORECASE)


def is_position(name: str) -> bool:
    return _POSITION.fullmatch(name) is not None


def named_markers(names: Sequence[str]) -> list[Marker]:
    """Pairs of columns whose names differ only in an x and a y."""
    markers = []
    for name in names:
        for match in _X.finditer(name):
            partner = name[: match.start()] + {"x": "y", "X": "Y"}[match.group()] + name[match.end() :]
            if partner in names:
                markers.append((name, partner))
                break
    return markers


def find_markers(series: TimeSeries, options: Options) -> tuple[list[Marker], list[str]]:
    """The markers, and the columns left over. Names that say nothing are paired in order."""
    if options.sensors:
        return [], list(series.names)
    names, angles = series.names, {name for name in series.names if series.angle_unit(name) is not None}
    markers = named_markers([name for name in names if name not in angles])
    if not markers and len(names) % 2 == 0 and not angles and not any(map(is_position, names)):
        markers = list(zip(names[::2], names[1::2], strict=True))
    return markers, [name for name in names if not any(name in marker for marker in markers)]


def points(series: TimeSeries, marker: Marker, anchor: Marker | None = None) -> Array:
    """(n, 2) positions of a marker, relative to another if `anchor` is given."""
    position = np.column_stack([series[name] for name in marker])
    return position if anchor is None else position - points(series, anchor)


def spread(position: Array) -> float:
    """The RMS distance of (n, k) positions from their mean."""
    known = position[is_complete(position)]
    return float(np.sqrt(known.var(axis=0).sum())) if len(known) else 0.0
