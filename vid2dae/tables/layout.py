"""Finding the header and the first row of data among a table's top rows."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from vid2dae.errors import InputError
from vid2dae.tables import limits
from vid2dae.tables.numerals import is_missing, is_number
from vid2dae.tables.stamps import is_stamp
from vid2dae.tables.table import Column, split_groups, split_unit
from vid2dae.tables.vocabulary import fold, is_unit, names_frames, names_time

Row: TypeAlias = Sequence[str]

TOP_ROWS = 300  # how far down the data may start; instruments write long preambles
PROBED_COLUMNS = 40  # the header of a wide table shows in its first columns
STREAK = 3  # rows of numbers that mark the data, where a preamble has only stray ones
GROUP_ROWS = 2  # DeepLabCut has individuals above body parts


@dataclass(frozen=True)
class Header:
    names: Row = ()
    units: Row = ()
    groups: Row = ()


def is_value(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell)


def filled_width(row: Row) -> int:
    return next((len(row) - skipped for skipped, cell in enumerate(reversed(row)) if cell.strip()), 0)


def data_start(rows: Sequence[Row]) -> int:
    """The index of the first row of data."""
    kinds = [[_kind(cell) for cell in row[:PROBED_COLUMNS]] for row in rows]
    numeric = _numeric_positions(kinds)
    tallies = [Counter(kind for at, kind in enumerate(row) if at in numeric) for row in kinds]
    start = _first_streak(tallies)
    while start > 0 and not _heads(rows[start - 1], tallies[start - 1], tallies[: start - 1]):
        start -= 1
    first = [cell.strip() for cell in rows[start] if cell.strip()]
    # Without names, pandas writes the columns' numbers as a header.
    numbered = start == 0 and len(first) > 2 and first == [str(number) for number in range(len(first))]
    return start + (numbered and any("." in cell for row in rows[1:STREAK] for cell in row))


def _kind(cell: str) -> str:
    return "none" if is_missing(cell) else "value" if is_value(cell) else "text"


def _numeric_positions(kinds: list[list[str]]) -> set[int]:
    with_values = [row for row in kinds if "value" in row]
    lower = with_values[len(with_values) // 2 :]
    tally = Counter(entry for row in lower for entry in enumerate(row))
    numeric = {at for at in range(PROBED_COLUMNS) if tally[at, "value"] >= max(1, tally[at, "text"])}
    if not numeric:
        raise InputError(f"has no rows of numbers{' near its top' if len(kinds) >= TOP_ROWS else ''}")
    return numeric


def _first_streak(tallies: list[Counter[str]]) -> int:
    """Where rows of numbers first follow each other; failing that, the last row with a number."""
    rows = [at for at, tally in enumerate(tallies) if tally["value"] or tally["text"]]
    wide = min(2, max(tally["value"] for tally in tallies))
    clean = [tallies[at]["value"] >= wide and not tallies[at]["text"] for at in rows]
    streaks = (at for position, at in enumerate(rows) if all(clean[position : position + STREAK]))
    return next(streaks, max(at for at in rows if tallies[at]["value"]))


def _heads(row: Row, tally: Counter[str], above: list[Counter[str]]) -> bool:
    """Whether a row belongs to the header, and is not data with a slip in it."""
    if not tally["value"]:
        # A title may stand over a text column alone, and dashes may stand for units.
        return any(_kind(cell) == "text" for cell in row[:PROBED_COLUMNS]) and (
            tally["text"] > 0 or not above
        )
    if not tally["text"]:
        return False
    if any(names_time(split_unit(cell)[0]) or names_frames(cell) for cell in row[:PROBED_COLUMNS]):
        return True
    has_header = any(other["text"] >= tally["text"] + tally["value"] for other in above[-STREAK:])
    whole_numbers = all(cell.strip().isdigit() for cell in row[:PROBED_COLUMNS] if is_value(cell))
    return not has_header and (whole_numbers or tally["text"] > tally["value"] or is_missing(row[-1]))


def read_header(rows: Sequence[Row], width: int) -> Header:
    """Names, units and groups from the rows above data that is `width` columns wide."""
    rows = [row for row in rows if any(_kind(cell) == "text" for cell in row)]
    # A remark may stand between the header and the data.
    full = [at for at, row in enumerate(rows) if 2 * _count(row) > width]
    if full and _count(rows[-1]) == 1 and full[-1] >= len(rows) - 1 - STREAK and not _is_units(rows[-1], ()):
        rows = rows[: full[-1] + 1]
    if not rows:
        return Header()
    units: Row = ()
    if len(rows) > 1 and _is_units(rows[-1], rows[-2]):
        units = [cell.strip().strip("()[]") if not is_missing(cell) else "" for cell in rows.pop()]
    names = [cell.strip() for cell in rows.pop()]
    if rows and len(rows[-1]) >= len(names):  # a heading merged over two rows is stored in the upper
        names = [
            name or (upper if names_time(split_unit(upper)[0]) else "")
            for name, upper in zip(names, rows[-1], strict=False)
        ]
    if fold(names[0]) == "coords":  # DeepLabCut, whose first column counts frames
        groups = _groups([row for row in rows[-GROUP_ROWS:] if fold(row[0]) != "scorer"], len(names))
        return Header(["frame", *names[1:]], units, ["", *groups[1:]])
    given = [name for name in names if name]
    return Header(names, units, _groups(rows[-1:], len(names)) if len(set(given)) < len(given) else ())


def _count(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _is_units(row: Row, above: Row) -> bool:
    """Whether `row` gives the units of the names `above` it (or, with none above, could do so)."""
    cells = [cell.strip() for cell in row if not is_missing(cell)]
    if above and _count(above) < max(2, len(cells)):
        return False
    if all(is_unit(cell) or re.fullmatch(r"[(\[].*[)\]]", cell) for cell in cells) and any(
        is_unit(cell.strip("()[]")) for cell in cells
    ):
        return True
    return any(
        names_time(name.strip()) and (is_unit(cell.strip("()[] ")) or ":mm" in cell.lower() or "mm:" in cell)
        for name, cell in zip(above, row, strict=False)
    )


def _groups(rows: Sequence[Row], width: int) -> list[str]:
    """Each column's headings in these rows, where a heading reaches rightward to the next."""
    spread = [[*(cell.strip() for cell in row), *[""] * width] for row in rows if _count(row) > 1]
    for row in spread:
        for at in range(1, width):
            row[at] = row[at] or row[at - 1]
    return [" ".join(row[at] for row in spread).strip() for at in range(width)]


def headed_columns(cells: Sequence[NDArray[Any]], header: Header) -> list[Column]:
    def entry(row: Row, at: int) -> str:
        return row[at] if at < len(row) else ""

    rows, missing = len(cells[0]), max(0, filled_width(header.names) - len(cells))
    limits.check_shape(rows, len(cells) + missing)
    cells = [*cells, *[np.broadcast_to(np.nan, rows)] * missing]
    columns = [
        Column.headed(
            values, at + 1, entry(header.names, at), entry(header.units, at), entry(header.groups, at)
        )
        for at, values in enumerate(cells)
    ]
    split_groups(columns)
    return columns


def is_empty(column: Column) -> bool:
    return column.is_numeric and bool(np.isnan(column.cells).all())
