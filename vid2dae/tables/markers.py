"""Which columns are the x and y of one marker."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from vid2dae.tables.table import Column, counted
from vid2dae.tables.vocabulary import LIKELIHOOD, SEEN, fold

MIN_LIKELIHOOD = 0.6  # DeepLabCut's own default cut-off

_AXES = ("x", "y", "z")
_JOINED = re.compile(r"(c|pos|pixel|cent(?:er|re))?([xyz])(pos|c)?")


def axis_of(column: Column) -> tuple[str, tuple[str, ...]] | None:
    """The axis that a heading names, and its other words. A species such as [X] names none."""
    found = [(at, match) for at, word in enumerate(column.words) if (match := _JOINED.fullmatch(word))]
    if len(found) != 1 or not column.is_numeric or column.label.startswith("["):
        return None
    at, match = found[0]
    if match[0] != match[2] and column.label.isupper() and len(match[0]) == 2:  # CX is a complex
        return None
    return match[2], (*column.words[:at], *filter(None, (match[1], match[3])), *column.words[at + 1 :])


def find_markers(columns: Sequence[Column]) -> list[dict[str, Column]]:
    """Each marker's columns by axis. Where headings repeat, the second x goes with the second y."""
    seen: Counter[tuple[str, tuple[str, ...]]] = Counter()
    markers: defaultdict[object, dict[str, Column]] = defaultdict(dict)
    for column in columns:
        if found := axis_of(column):
            seen[found] += 1
            markers[found[1], seen[found]][found[0]] = column
    return [
        {axis: marker[axis] for axis in _AXES if axis in marker}
        for marker in markers.values()
        if "x" in marker and "y" in marker
    ]


def hide_unlikely(columns: Sequence[Column], warnings: list[str]) -> None:
    """Empty the positions that the tracker itself doubts: those before a low likelihood or a "not found"."""
    markers = [list(marker.values()) for marker in find_markers(columns)]
    owner = {column: marker for marker in markers for column in marker}
    marker = markers[0] if len(markers) == 1 else None
    hidden, titles = 0, []
    for column in columns:
        marker = owner.get(column, marker)
        if marker is None or (doubted := _doubted(column)) is None:
            continue
        hidden += int(np.sum(doubted & np.isfinite(marker[0].cells)))
        titles.append(column.label)
        for position in marker:
            position.cells = np.where(doubted, np.nan, position.cells)
    if hidden:
        warnings.append(f"{counted(hidden, 'position')} with a low value of {titles[0]} taken as missing")


def _doubted(column: Column) -> np.ndarray | None:
    if LIKELIHOOD.isdisjoint(column.words) and SEEN.isdisjoint(column.words):
        return None
    if not column.is_numeric:
        return np.array([fold(str(cell)) in ("false", "no") for cell in column.cells])
    return None if np.any(column.cells > 1) else column.cells < MIN_LIKELIHOOD
