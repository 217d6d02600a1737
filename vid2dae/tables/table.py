"""A table as its file has it, before any column is given a meaning."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vid2dae.series import Indices, Mask
from vid2dae.tables.export import FORMULA_STARTS
from vid2dae.tables.vocabulary import fold, is_unit, names_time, words

MAX_LABEL = 200  # characters; anything longer is a paragraph, and would flood every message
LISTED = 8  # names shown in a message before "and 12 more"

_CONTROLS = re.compile(r"\x1b\[[0-9;]*[A-Za-z]|[\x00-\x1f\x7f-\x9f\u200b\u202a-\u202e\u2066-\u2069\ufeff]")
_BRACKETED = re.compile(r"(.*?\S)(\s*)[(\[（【]([^()\[\]（）【】]*)[)\]）】]")
_APPENDED = re.compile(r"(.*?\S)(?:\s*/\s*|\s+in\s+|,\s*)(\S+)")
_TOLERANCE = re.compile(r"(?:±|\+/?-)\s*[\d.,]+\s*")
_SUFFIXED = re.compile(r"(.*[)\]])\s+([^()\[\]]+)|(.*?\S)\s+(Run ?#?\d+)")
_GROUPED = re.compile(r"([^:]+):\s*([^:]+)")


@dataclass(eq=False)
class Column:
    """Cells under one heading: floats with NaN for none, or objects (text, floats) if any is not a number."""

    cells: NDArray[Any]
    number: int  # counted from 1, as the user would
    header: str = ""  # the heading as written
    label: str = ""  # the heading without its unit or group
    unit: str = ""
    group: str = ""  # what several columns share: a track, a body part or a data set
    is_condition: bool = False  # made from headings such as "2.5 uM", and never a state

    @classmethod
    def headed(cls, cells: NDArray[Any], number: int, header: str, unit: str = "", group: str = "") -> Column:
        header = printable(header)
        if header.startswith("'") and header[1:].lstrip().startswith(FORMULA_STARTS):
            header = header[1:]
        label, own_unit = split_unit(header)
        return cls(cells, number, header, label, own_unit or printable(unit), printable(group))

    @property
    def is_numeric(self) -> bool:
        return self.cells.dtype != object

    @property
    def words(self) -> tuple[str, ...]:
        return words(self.label)

    @property
    def title(self) -> str:
        """What to call the column in a message."""
        return f"{self.group} {self.label}".strip() if self.label else f"column {self.number}"

    def holding(self, cells: NDArray[Any]) -> Column:
        return replace(self, cells=cells)


@dataclass(eq=False)
class Table:
    columns: list[Column]
    lines: Indices  # where each row stands in its file
    place: str = "line"  # what `lines` counts
    breaks: Mask | None = None  # rows that only separate runs
    joins: Indices | None = None  # the lines at which the header came again
    tidy: bool = False  # written by `read`, so that every column but `run` and `t` is a state
    warnings: list[str] = field(default_factory=list)
    sheet: str = ""  # where a workbook gives several
    title: str = ""  # where a sheet holds several tables
    simultaneous: bool = False  # with the sheet's other tables, which are otherwise other runs
    attrs: Mapping[Any, Any] = field(default_factory=dict)  # of a tidy table

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, row: int | np.integer) -> str:
        return f"{self.place} {self.lines[row]}"

    def drop_rows(self, unwanted: Mask) -> None:
        if unwanted.any():
            keep = np.flatnonzero(~unwanted)
            self.columns = [column.holding(column.cells[keep]) for column in self.columns]
            self.lines = self.lines[keep]
            self.breaks = None if self.breaks is None else self.breaks[keep]


def printable(text: str) -> str:
    """One line, without the characters that steer a terminal."""
    text = _CONTROLS.sub("", " ".join(text.split())[:MAX_LABEL])
    return unicodedata.normalize("NFC", text.encode(errors="replace").decode()).strip()


def split_unit(header: str) -> tuple[str, str]:
    """`x (m)`, `x[m]`, `x/m` and `x in m` give x and m; `[S]`, `P(1)` and `sin(x)` stay whole."""
    if len(header) > MAX_LABEL:
        return header, ""
    if match := _BRACKETED.fullmatch(header):
        label, space, inside = match.groups()
        unit = _TOLERANCE.sub("", inside).strip()
        if not unit.isdigit() and (space or unit != inside or is_unit(unit) or names_time(label)):
            return label, unit
    elif (match := _APPENDED.fullmatch(header)) and is_unit(match[2]) and not match[2].isdigit():
        is_ratio = (
            match[2].isupper() and " / " not in header and not names_time(match[1])
        )  # as in A/W, of two species
        return (header, "") if is_ratio else (match[1], match[2])
    return header, ""


def split_groups(columns: Sequence[Column]) -> None:
    """Take `Data Set 1:Time` or `Time (s) Run #1` apart, if the table's time is named in that way."""
    suffixed = {c: list(filter(None, m.groups())) for c in columns if (m := _SUFFIXED.fullmatch(c.header))}
    runs = {run for heading, run in suffixed.values() if names_time(split_unit(heading)[0])}
    if len(runs) > 1 or any(run.startswith("Run") for run in runs):
        for column, (heading, run) in suffixed.items():
            if run in runs:
                (column.label, column.unit), column.group = split_unit(heading), run
        return
    matches = [(column, match) for column in columns if (match := _GROUPED.fullmatch(column.label))]
    if any(names_time(match[2]) for _, match in matches):
        for column, match in matches:
            column.group, column.label = match[1].strip(), match[2]


def called(text: str, columns: Sequence[Column]) -> list[Column]:
    """The columns that the user means by a heading, in any letter case, or by a number."""
    spellings = [(column, (column.header, column.label, column.title)) for column in columns]
    return (
        [column for column, known in spellings if text in known]
        or [column for column, known in spellings if fold(text) in map(fold, known)]
        or [column for column in columns if str(column.number) == text]
    )


def listing(names: Iterable[str]) -> str:
    rest = iter(names)
    shown, more = ", ".join(islice(rest, LISTED)), list(rest)
    return f"{shown} and {len(more)} more" if len(more) > 1 else ", ".join([shown, *more])


def counted(count: int | np.integer, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(cell: object) -> str:
    text = printable(str(cell))
    return f'"{text}"' if len(text) <= 40 else f'"{text[:37]}..."'
