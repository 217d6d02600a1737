"""Identifiers for columns, safe to stand in an expression."""

import keyword
import re
import unicodedata
from collections import Counter
from collections.abc import Container, Sequence

import numpy as np

from vid2dae.errors import InputError
from vid2dae.series import TimeSeries
from vid2dae.tables.markers import find_markers
from vid2dae.tables.table import Column, listing
from vid2dae.tables.vocabulary import LENGTH_UNITS, fold

MAX_NAME = 60  # characters; longer names make equations unreadable
PIXEL_SIZE = 50  # headerless pairs that reach this far are taken for pixels
NEAR_ZERO = 0.08  # of a column's largest value; leaves room for noise

_FUNCTIONS = "sin cos tan asin acos atan atan2 sinh cosh tanh exp log sqrt abs Abs sign Min Max"
# What an expression, SymPy's reader or the tidy table means by these words.
_RESERVED = frozenset(
    f"{_FUNCTIONS} t run pi oo zoo nan inf Symbol Integer Float Rational Function".split()
).union(keyword.kwlist)
_RATE_SUFFIXES = ("_dot", "_ddot")


def identifier(text: str) -> str:
    """`text` itself if it is a safe name, else the nearest one; empty if it has no letter or digit."""
    text = unicodedata.normalize("NFKC", text)
    name = "".join(c if re.match(r"\w", c) and f"a{c}".isidentifier() else " " for c in text)
    name = re.sub(r"^_+|(?<=_)_+", "", "_".join(name.split()))[:MAX_NAME]
    if name and not name.isidentifier():
        name = f"c{name}"
    return f"{name}_" if name in _RESERVED or name.endswith(_RATE_SUFFIXES) else name


def name_columns(
    states: Sequence[Column], others: Sequence[Column], tidy: bool, steady: Container[Column]
) -> dict[Column, str]:
    """A distinct name for each column, with each marker's x before its y. States have the first pick."""
    markers = [] if tidy else find_markers(states)
    if not tidy:
        _keep_brackets_apart([*states, *others])
    repeats = Counter(column.label for column in states)
    wishes = {
        column: column.header if tidy and column.header.isidentifier() else column.label
        for column in [*_in_axis_order(states, markers), *others]
    }
    wishes |= {c: c.title for c in states if c.label and repeats[c.label] > 1 and not tidy}
    if any(
        identifier(wishes[c]) != c.label or ":" in c.header for marker in markers for c in marker.values()
    ):
        for number, marker in enumerate(markers, 1):
            wishes |= {c: f"{axis}{number if len(markers) > 1 else ''}" for axis, c in marker.items()}
    if not any(column.label for column in states):
        wishes |= dict(zip(states, _headerless(states, steady), strict=True))
    names: dict[Column, str] = {}
    taken: set[str] = set()
    clashes: Counter[str] = Counter()
    is_spare = set(others)
    for column in sorted(wishes, key=lambda c: (c in is_spare, identifier(wishes[c]) != wishes[c])):
        name = base = identifier(wishes[column]) or f"c{column.number}"
        while name in taken:
            clashes[base] += 1
            name = f"{base.rstrip('_')}_{clashes[base] + 1}"
        names[column] = name
        taken.add(name)
    return {column: names[column] for column in wishes}


def _keep_brackets_apart(columns: Sequence[Column]) -> None:
    """In `Conc (A)` beside `Conc (B)`, the brackets hold names and not units."""
    units: dict[tuple[str, str], set[str]] = {}
    for column in columns:
        units.setdefault((column.group, column.label), set()).add(column.unit)
    for column in columns:
        found = units[column.group, column.label]
        if len(found) > 1 and column.unit in column.header and not {fold(u) for u in found} <= LENGTH_UNITS:
            column.label, column.unit = column.header, ""


def _in_axis_order(states: Sequence[Column], markers: list[dict[str, Column]]) -> list[Column]:
    position = {column: at for at, column in enumerate(states)}
    ordered = list(states)
    for marker in markers:
        for at, column in zip(sorted(position[c] for c in marker.values()), marker.values(), strict=True):
            ordered[at] = column
    return ordered


def _headerless(states: Sequence[Column], steady: Container[Column]) -> list[str]:
    """Coordinates, unless the columns show otherwise: one is constant in each run, or is used up."""
    if len(states) <= 2 and any(column in steady or _is_used_up(column, states) for column in states):
        return [f"c{column.number}" for column in states]
    if len(states) <= 2:
        return ["x", "y"][: len(states)]
    if len(states) in (4, 6, 8) and all(np.nanmax(column.cells) > PIXEL_SIZE for column in states):
        return [f"{axis}{number + 1}" for number in range(len(states) // 2) for axis in "xy"]
    return [f"c{column.number}" for column in states]


def _is_used_up(column: Column, states: Sequence[Column]) -> bool:
    """Whether an amount falls from its top and levels off near zero, among others that are never negative."""
    x = column.cells[np.isfinite(column.cells)]
    top, tail = x.max(), x[len(x) * 3 // 4 :]
    amounts = all(np.nanmin(other.cells) >= -NEAR_ZERO * np.nanmax(other.cells) for other in states)
    falls = x[0] > (1 - NEAR_ZERO) * top and np.all(x - np.minimum.accumulate(x) < NEAR_ZERO * top)
    return bool(amounts and falls and tail.max() < 2 * NEAR_ZERO * top)


def find(series: TimeSeries, text: str) -> str:
    """The name of the state that the user means by its name or its heading, in any letter case."""
    spellings = {name: (name, series.labels.get(name, name)) for name in series.names}
    found = (
        [name for name in series.names if name == text]
        or [name for name, known in spellings.items() if text in known]
        or [name for name, known in spellings.items() if fold(text) in map(fold, known)]
    )
    if len(found) != 1:
        raise InputError(f"{series.source}: {text} is not one of its states: {listing(series.names)}")
    return found[0]
