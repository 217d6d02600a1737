"""Numbers as people and programs spell them."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import replace
from statistics import mode

import numpy as np
import pandas as pd

from vid2dae.errors import InputError
from vid2dae.series import Array
from vid2dae.tables.table import Column, Table, counted, quoted
from vid2dae.tables.text_rows import drop_text_rows
from vid2dae.tables.vocabulary import fold, is_unit

_NO_VALUE = "- -- --- – — . ? nan -nan na n/a n.a. nd n.d. #n/a null none missing <na> nat -nan(ind) 1.#qnan"
MISSING = frozenset(["", *_NO_VALUE.split()])
_ERRORS = re.compile(r"#[\w/]+[!?]|[+-]?(?:inf|infinity|∞)|over(?:flow)?|ovrflw|#sat|\?{3,}")
MAX_LENGTH = 60  # characters; a double needs 24
PROBED_CELLS = 200  # enough of a column to tell its kind and its decimal mark


def _pattern(mark: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+|\d+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][+-]?\d+)?")


_SPELLED = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("dD", "ee", ", '’"), ",": str.maketrans("dD,", "ee.", ". '’")}
_SIGNS = str.maketrans("−–‐٫", "---.")
_POINT = re.compile(r"[(\[] *(?P<x>[-\d.e]+)(?:, *| +)(?P<y>[-\d.e]+) *[)\]]")
_WITH_UNIT = re.compile(r"(.*\d)\s*([^\d\s.,-]\S*)")


def _plain(text: str) -> str:
    """With ASCII digits, spaces and signs, and any minus in front."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_SIGNS)
    text = text.strip().removeprefix("'")
    if text.endswith(")") and text.startswith("("):
        return f"-{text[1:-1]}"
    return f"-{text[:-1]}" if text.endswith("-") else text


def parse(text: str, decimal: str) -> float | None:
    """The number that `text` spells with this decimal mark, if any."""
    text = _plain(text)
    if len(text) > MAX_LENGTH or not _SPELLED[decimal].fullmatch(text):
        return None
    return float(text.translate(_TO_PYTHON[decimal]))


def split_off_unit(text: str) -> tuple[str, str]:
    """`12.5 cm` gives 12.5 and cm."""
    match = _WITH_UNIT.fullmatch(text.strip()) if len(text) <= MAX_LENGTH else None
    return (match[1], match[2]) if match and is_unit(match[2]) else (text, "")


def is_number(text: str) -> bool:
    text = _plain(split_off_unit(text)[0])
    return len(text) <= MAX_LENGTH and any(pattern.fullmatch(text) for pattern in _SPELLED.values())


def is_missing(text: str) -> bool:
    """Empty, a word for no value, a spreadsheet's error or an instrument's overflow."""
    text = fold(text)
    return text in MISSING or bool(_ERRORS.fullmatch(text))


def evident_mark(cells: Iterable[object]) -> str | None:
    """The decimal mark of most of the cells that can be read in only one way; 1,234 can be read in two."""
    balance = 0
    for cell in cells:
        if isinstance(cell, str):
            text = split_off_unit(cell)[0]
            balance += (parse(text, ",") is None) - (parse(text, ".") is None)
    return None if balance == 0 else "." if balance > 0 else ","


def convert(table: Table, decimal: str | None, usual: str | None = None) -> None:
    """Turn each column that mostly holds numbers into floats, and say what could not be read.

    `decimal` is the user's word. Without it each column's own cells decide, then `usual`, then the others.
    """
    drop_text_rows(table)
    table.columns = [part for column in table.columns for part in _split_points(column)]
    spelled = {column: probe for column in table.columns if (probe := _numeric_probe(column))}
    usual = usual or evident_mark(cell for probe in spelled.values() for cell in probe)
    unread: list[tuple[np.intp, Column, object]] = []
    for position, column in enumerate(table.columns):
        cells = column.cells
        if column in spelled:
            mark = decimal or _mark(table, column, spelled[column], usual)
            column = _as_floats(column, mark, mode(split_off_unit(text)[1] for text in spelled[column]))
            lost = np.flatnonzero(np.isnan(column.cells) & pd.notna(cells))
            unread += [(row, column, cells[row]) for row in lost if fold(str(cells[row])) not in MISSING]
            if decimal and len(lost) > len(cells) / 2 and evident_mark(cells[lost[:PROBED_CELLS]]):
                raise InputError(f"{column.title} has numbers that do not fit --decimal {decimal}")
        elif not column.is_numeric and not any(isinstance(c, str) and not is_missing(c) for c in cells):
            column = _as_floats(column, ".", "")
        if column.is_numeric and (endless := np.isinf(column.cells)).any():
            unread += [(row, column, "infinity") for row in np.flatnonzero(endless)]
            column = column.holding(np.where(endless, np.nan, column.cells))
        table.columns[position] = column
    if unread:
        row, column, cell = min(unread, key=lambda entry: entry[0])
        table.warnings.append(
            f"{counted(len(unread), 'cell')} without a number taken as missing, first "
            f"{quoted(cell)} in {column.title} at {table.where(row)}"
        )


def probe(column: Column) -> list[object]:
    """Some cells that hold something, from all over the column."""
    filled = column.cells[pd.notna(column.cells)]
    spread = filled[:: max(1, len(filled) // PROBED_CELLS)]
    return [cell for cell in spread if not (isinstance(cell, str) and is_missing(cell))]


def _split_points(column: Column) -> list[Column]:
    """An x and a y for a column of points, which is what a script gets by saving `(412, 395)` in a cell."""
    cells = [] if column.is_numeric else probe(column)
    if 2 * sum(bool(_POINT.fullmatch(str(cell))) for cell in cells) <= len(cells):
        return [column]
    points = [_POINT.fullmatch(str(cell)) for cell in column.cells]
    return [
        replace(
            column,
            cells=np.array([point[axis] if point else np.nan for point in points], object),
            label=f"{column.label} {axis}".strip(),
        )
        for axis in "xy"
    ]


def _numeric_probe(column: Column) -> list[str]:
    """Some of the column's numbers, if it holds text and at least half of its cells are numbers."""
    if column.is_numeric:
        return []
    cells = probe(column)
    # Floats have no spelling, and stand as a digit that is evidence for neither mark.
    numbers = [text for cell in cells if is_number(text := cell if isinstance(cell, str) else "0")]
    return numbers if 2 * len(numbers) >= len(cells) else []


def _mark(table: Table, column: Column, numbers: list[str], usual: str | None) -> str:
    if own := evident_mark(numbers) or evident_mark(column.cells):
        return own
    texts = (split_off_unit(cell)[0] for cell in column.cells if isinstance(cell, str))
    twofold = next(filter(_is_twofold, texts), None)
    if twofold is None:
        return "."
    if usual is None and "," in twofold:
        raise InputError(
            f"in {column.title}, the comma of {quoted(twofold)} could mark decimals or thousands; "
            "give --decimal , for decimals or --decimal . for thousands"
        )
    if usual and usual not in twofold:
        table.warnings.append(
            f"{quoted(twofold)} in {column.title} was read as {parse(twofold, usual):g}, since the other "
            f"columns have '{usual}' as decimal mark; if that is wrong, save all with one mark"
        )
    return usual or "."


def _is_twofold(text: str) -> bool:
    readings = {parse(text, "."), parse(text, ",")}
    return len(readings) == 2 and None not in readings


def _as_floats(column: Column, mark: str, unit: str) -> Column:
    def value(cell: object) -> object:
        if not isinstance(cell, str):
            return cell
        if mark == "." and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        return parse(cell.rstrip().removesuffix(unit), mark)

    values: Array = np.array([value(cell) for cell in column.cells], dtype=float)
    return replace(column, cells=values, unit=column.unit or unit)
