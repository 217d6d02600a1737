"""The tables in a sheet of cells: one, several stacked, or ones that run from left to right."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import zip_longest
from typing import TypeAlias

import numpy as np

from vid2dae.errors import InputError
from vid2dae.series import Indices
from vid2dae.tables import layout, numerals
from vid2dae.tables.hints import Hints
from vid2dae.tables.layout import PROBED_COLUMNS, TOP_ROWS
from vid2dae.tables.memory import as_cell, as_cells
from vid2dae.tables.table import Table, listing, printable, quoted, split_unit
from vid2dae.tables.vocabulary import WELL, fold, names_frames, names_temperature, names_time

Cells: TypeAlias = Sequence[object]

DATA_ROWS = 5  # a table with fewer rows of numbers holds notes or settings
FIRST_ROWS = 3  # under a header, a time comes at once or after a row of units
TITLE_ROWS = 4  # how far above its header a table's title may stand

_PAGE = re.compile(r"(?:page|seite|página|pagina)\b.*", re.IGNORECASE)
_TRACK = re.compile(r"(?:mass|masse|masa|massa)[ _][A-Z]")  # as Tracker names them
_COORDS = re.compile(r"Coords \(x, ?y: ?([^;]+);")
_TIMECODE = re.compile(r"(-?)((?:\d+:)+)(\d+)")


@dataclass(frozen=True)
class _Stack:
    """One of several tables under each other."""

    header: int
    stop: int
    title: str
    is_track: bool  # Kinovea's, which has its name beside "Label:"
    unit: str


def tables_in(rows: Sequence[Cells], hints: Hints, sheet: str = "") -> list[Table]:
    lines, place = np.arange(len(rows)) + 1, "row"
    if is_sideways(rows[:TOP_ROWS]):
        (rows, lines), place = _turned(rows), "column"
    place = f"sheet {quoted(sheet)}, {place}" if sheet else place
    tables = stacked_tables(rows, lines, place, hints) or [_table(rows, lines, place, hints)]
    for table in tables:
        table.sheet = sheet
    return tables


def _table(rows: Sequence[Cells], lines: Indices, place: str, hints: Hints) -> Table:
    top = [[_text(value) for value in row] for row in rows[:TOP_ROWS]]
    start = layout.data_start(top)
    cells = [as_cells(column) for column in zip_longest(*rows[start:])]
    if not cells:
        raise InputError("has no rows of numbers")
    width = sum(any(map(layout.is_value, column)) for column in zip_longest(*top[start:], fillvalue=""))
    table = Table(layout.headed_columns(cells, layout.read_header(top[:start], width)), lines[start:], place)
    numerals.convert(table, hints.decimal)
    return table


def _text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return f"{value:.0f}"
    return "" if value is None else str(as_cell(value) if isinstance(value, datetime.timedelta) else value)


def _is_value(cell: object) -> bool:
    return layout.is_value(cell) if isinstance(cell, str) else cell is not None


def _values(row: Cells) -> int:
    return sum(map(_is_value, row[:PROBED_COLUMNS]))


def _filled(row: Cells) -> list[str]:
    return [text for cell in row if (text := _text(cell).strip())]


def rows_of_numbers(rows: Sequence[Cells]) -> int:
    return sum(_values(row) > 1 for row in rows)


@lru_cache(maxsize=1024)
def _says_time(text: str) -> bool:
    label = split_unit(text.strip())[0]
    return names_time(label) or names_frames(label) or names_time(split_unit(label.split(":")[-1])[0])


def _clocks(row: Cells) -> list[int]:
    """Where a row has the heading of a time."""
    texts = ((at, cell) for at, cell in enumerate(row[:PROBED_COLUMNS]) if isinstance(cell, str))
    return [at for at, cell in texts if not cell.lstrip(" -")[:1].isdigit() and _says_time(cell)]


def heads_time(row: Cells) -> bool:
    return bool(_clocks(row)) and len(_filled(row)) > 1


def _time_row(rows: Sequence[Cells], at: int) -> int | None:
    """The column of its heading, if this row holds times with rows of named values under it."""
    clocks = _clocks(rows[at])
    if not clocks or at + 1 == len(rows) or _values(rows[at]) < DATA_ROWS:
        return None
    below = rows[at + 1 : at + 3]
    is_numbers = _values(rows[at]) == len(_filled(rows[at][clocks[0] + 1 : PROBED_COLUMNS]))
    named = _is_named_row(below[0], clocks[0]) and not any(_values(r[clocks[0] :][:1]) for r in below)
    return clocks[0] if is_numbers and named else None


def _is_named_row(row: Cells, at: int) -> bool:
    return len(row) > at + 1 and bool(_filled(row[at : at + 1])) and len(_filled(row[at + 1 :])) > 1


def is_sideways(rows: Sequence[Cells]) -> bool:
    """Whether each time has a column, and each well or state a row, as many plate readers write."""
    return any(_time_row(rows, at) is not None for at in range(len(rows)))


def _turned(rows: Sequence[Cells]) -> tuple[list[Cells], Indices]:
    """Each sideways table upright under its title, and the column that each new row was."""
    turned: list[Cells] = []
    lines: list[int] = []
    stop = 0
    for at in range(len(rows)):
        if at < stop or (column := _time_row(rows, at)) is None:
            continue
        start = at
        while (
            start > stop and _is_named_row(rows[start - 1], column) and _values(rows[start - 1]) >= DATA_ROWS
        ):
            start -= 1
        title = _title(rows[max(stop, start - TITLE_ROWS) : start])
        stop = at + 1
        while stop < len(rows) and len(rows[stop]) > column and _filled(rows[stop][column : column + 1]):
            if not _values(rows[stop]) and not WELL.fullmatch(_text(rows[stop][column]).strip()):
                break
            stop += 1
        named = [
            (_row_name(row, column), *row[column + 1 :])
            for row in rows[start:stop]
            if _is_named_row(row, column)
        ]
        upright = list(zip_longest(*named))
        turned += [(title,), *upright]
        lines += range(column, column + len(upright) + 1)
    return turned, np.array(lines)


def _row_name(row: Cells, column: int) -> object:
    """The well, if one stands before what the row is called."""
    return next((cell for cell in row[:column] if WELL.fullmatch(_text(cell).strip())), row[column])


def _title(above: Sequence[Cells]) -> str:
    lone = (cells[0] for row in reversed(above) if len(cells := _filled(row)) == 1)
    return printable(next((text for text in lone if not _PAGE.fullmatch(text)), ""))


def _stacks(rows: Sequence[Cells]) -> list[_Stack]:
    headers = [at for at, row in enumerate(rows) if heads_time(row)]
    stacks: list[_Stack] = []
    for header, limit in zip(headers, [*headers[1:], len(rows)], strict=False):
        clocks, stop = _clocks(rows[header]), limit
        while stop > header + 1 and not any(_is_time(rows[stop - 1], at) for at in clocks):
            stop -= 1
        above = rows[max(stacks[-1].stop if stacks else 0, header - TITLE_ROWS) : header]
        texts = [cells for row in above if (cells := _filled(row))]
        label = next((c[1] for c in texts if len(c) == 2 and re.fullmatch(r"Label ?:", c[0])), None)
        unit = next((match[1] for cells in texts if (match := _COORDS.match(cells[0]))), "")
        is_track = label is not None and {"x", "y"} <= set(map(fold, _filled(rows[header])))
        stacks.append(_Stack(header, stop, printable(label or "") or _title(above), is_track, unit))
    return stacks


def _is_time(row: Cells, at: int) -> bool:
    has_time = at < len(row) and (_is_value(row[at]) or _TIMECODE.fullmatch(_text(row[at])))
    return bool(has_time) and len(_filled(row)) > 1


def _times_under(rows: Sequence[Cells], stack: _Stack, within: int) -> int:
    clocks, below = (
        _clocks(rows[stack.header]),
        rows[stack.header + 1 : min(stack.stop, stack.header + 1 + within)],
    )
    return sum(any(_is_time(row, at) for at in clocks) and _values(row) > 1 for row in below)


def stacked_tables(rows: Sequence[Cells], lines: Indices, place: str, hints: Hints) -> list[Table]:
    """Each table that has its own header, or none if the rows are best read as one table."""
    found = _stacks(rows)
    stacks = [stack for stack in found if stack.is_track and stack.stop > stack.header + 1]
    headings = {stack: _headings(rows[stack.header]) for stack in found}
    is_plate = any(sum(bool(WELL.fullmatch(h.upper())) for h in said) > 2 for said in headings.values())
    if not stacks:
        found = [stack for stack in found if _times_under(rows, stack, FIRST_ROWS)]
        long = {headings[stack] for stack in found if _times_under(rows, stack, TOP_ROWS) >= DATA_ROWS}
        stacks = [stack for stack in found if headings[stack] in long and stack.stop > stack.header + 2]
        titled = len(stacks) > 1 and len({stack.title for stack in stacks[1:]} - {"", stacks[0].title}) > 0
        if len(long) > 1 and hints.take_as != "states":
            second = next(stack for stack in stacks if headings[stack] != headings[stacks[0]])
            raise InputError(
                f"has a second table, headed {listing(map(quoted, _filled(rows[second.header])))}, "
                f"at {place} {lines[second.header]}; "
                "save each in a file of its own, or join them with --take-as states"
            )
        if not (titled or is_plate or (hints.take_as == "states" and len(stacks) > 1)):
            return []
    together = all(s.is_track or _TRACK.fullmatch(s.title) for s in stacks) or (is_plate and len(stacks) > 1)
    tables = [_stacked_table(rows, lines, place, hints, stack) for stack in stacks]
    for table, stack in zip(tables, stacks, strict=True):
        table.title, table.simultaneous = stack.title if len(stacks) > 1 else "", together
    if tables and not stacks[0].is_track:
        _warn_of_rest(rows, stacks, tables[0], lines)
    return tables


def _headings(row: Cells) -> tuple[str, ...]:
    return tuple(fold(text) for text in _filled(row) if not names_temperature(text))


def _stacked_table(rows: Sequence[Cells], lines: Indices, place: str, hints: Hints, stack: _Stack) -> Table:
    own = list(rows[stack.header : stack.stop])
    if stack.is_track:
        own = [[_seconds(cell) for cell in row] for row in own]
    table = _table(own, lines[stack.header : stack.stop], place, hints)
    timecodes = stack.is_track and any(_TIMECODE.fullmatch(_text(cell)) for cell in rows[stack.header + 1])
    for column in table.columns:
        is_timecode = timecodes and names_time(column.label)
        column.unit = column.unit or ("s" if is_timecode else stack.unit * (fold(column.label) in ("x", "y")))
    return table


def _seconds(cell: object) -> object:
    """Kinovea's h:mm:ss:cc, whose last field is a decimal fraction and no count of frames."""
    if not (isinstance(cell, str) and (match := _TIMECODE.fullmatch(cell))):
        return cell
    whole = sum(int(part) * 60**at for at, part in enumerate(reversed(match[2].split(":")[:-1])))
    return float(f"{match[1]}{whole}.{match[3]}")


def _warn_of_rest(rows: Sequence[Cells], stacks: Sequence[_Stack], table: Table, lines: Indices) -> None:
    ends = [*(stack.header for stack in stacks[1:]), len(rows)]
    between = (at for stack, end in zip(stacks, ends, strict=True) for at in range(stack.stop, end))
    if (first := next((at for at in between if _values(rows[at]) > 1), None)) is not None:
        table.warnings.append(
            f"left out numbers that stand under no time, first at {table.place} {lines[first]}"
        )
