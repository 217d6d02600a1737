"""Matching headings to columns, where the header names only some of them or the user names them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vid2dae.errors import InputError
from vid2dae.tables.clock import UNNAMED_JITTER, advances, is_clock, jitter
from vid2dae.tables.layout import is_empty
from vid2dae.tables.table import Column, Table, called, counted, listing, quoted
from vid2dae.tables.vocabulary import names_frames, names_time

WIDE = 12  # more columns than this, and than rows, are samples and not states
SKIP = ("", "_")  # in --columns, a column to leave out


def settle_headings(table: Table, given: Sequence[str] | None) -> None:
    """Trim the empty margins, then put the right heading on each column."""
    used = [at for at, column in enumerate(table.columns) if column.header or not is_empty(column)]
    if not used:
        raise InputError("has no rows of numbers")
    table.columns = table.columns[used[0] : used[-1] + 1]
    if not (given or any(c.header for c in table.columns)) and len(table.columns) > max(WIDE, len(table)):
        raise InputError(
            f"has {counted(len(table), 'row')} and {len(table.columns):,} columns without headings; "
            "transpose it, so that each row is one time"
        )
    if given is not None:
        table.columns = _renamed(table, given)
    elif not table.tidy:
        _close_gaps(table)
        _align(table)
        _name_trials(table.columns)


def _renamed(table: Table, given: Sequence[str]) -> list[Column]:
    columns = table.columns
    are_headings = all(not name.isdigit() and called(name, columns) for name in given)
    if len(given) != len(columns):
        advice = "to choose among them, use --states" if are_headings else "write _ for each one to leave out"
        raise InputError(f"has {len(columns)} columns, but --columns names {len(given)}; {advice}")
    if are_headings and any(c not in called(name, columns) for name, c in zip(given, columns, strict=True)):
        table.warnings.append(f"--columns renamed {listing(c.title for c in columns)} to {listing(given)}")
    named = [
        Column.headed(column.cells, column.number, name, column.unit)
        for name, column in zip(given, columns, strict=True)
        if name not in SKIP
    ]
    if not named:
        raise InputError("--columns leaves out every column")
    return named


def _close_gaps(table: Table) -> None:
    """Match headings to columns in order, where tabs that line them up by eye have put them out of step."""
    named = [column for column in table.columns if column.header]
    filled = [column for column in table.columns if not is_empty(column)]
    if len(named) == len(filled) and named != filled and table.columns[0].header:
        table.columns = _moved(named, filled)
        table.warnings.append("its headings do not stand over its columns, and were matched to them in order")


def _moved(named: Sequence[Column], onto: Sequence[Column]) -> list[Column]:
    return [replace(old, cells=new.cells, number=new.number) for old, new in zip(named, onto, strict=True)]


def _align(table: Table) -> None:
    """A short header belongs to the last columns, if the ones before them only count trials and time."""
    columns = table.columns
    named = [column for column in columns if column.header]
    spare = len(columns) - len(named)
    if not named or not spare or named != columns[: len(named)]:
        return
    clocks = [at for at, c in enumerate(named) if names_time(c.label) or names_frames(c.label)]
    leading = all(map(_counts_something, columns[:spare]))
    if clocks:  # the time settles it: R writes no heading over its row numbers
        shifted = columns[clocks[0] + spare]
        leading = leading and (
            is_clock(shifted) or (shifted.is_numeric and jitter(shifted.cells) < UNNAMED_JITTER)
        )
        leading = leading and all(c.is_numeric and not np.any(c.cells % 1 > 0) for c in columns[:spare])
    blank = [Column(column.cells, column.number) for column in columns]
    if leading and (clocks or not all(map(_is_trials, columns[:spare]))):
        table.columns = blank[:spare] + _moved(named, columns[spare:])
    elif not clocks and any(c.is_numeric and not is_empty(c) for c in columns[len(named) :]):
        if len(named) > 1:
            table.warnings.append(
                f"{quoted(' '.join(c.header for c in named))} does not name all {len(columns)} columns "
                "and was taken for a title"
            )
        table.columns = blank


def _is_trials(column: Column) -> bool:
    """Whether a column holds small whole numbers, each for a stretch of rows."""
    if not column.is_numeric or is_empty(column):
        return False
    cells = column.cells[np.isfinite(column.cells)]
    steps = np.diff(cells)
    return bool(cells[0] in (0, 1) and np.isin(steps, (0, 1)).all() and steps.sum() < len(cells) / 4)


def _counts_something(column: Column) -> bool:
    if not column.is_numeric:
        return is_clock(column)
    return _is_trials(column) or (advances(column.cells) and jitter(column.cells) < UNNAMED_JITTER)


def _name_trials(columns: list[Column]) -> None:
    """A first column without a heading numbers the runs, if it looks so and the time follows it."""
    is_candidate = len(columns) > 2 and not columns[0].header and _is_trials(columns[0])
    if is_candidate and not _is_trials(columns[1]) and _counts_something(columns[1]):
        columns[0].label = "run"
