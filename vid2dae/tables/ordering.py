"""Putting rows into runs, each in the order of its time."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from vid2dae.errors import InputError
from vid2dae.series import Array, Indices, Mask
from vid2dae.tables.clock import Clock
from vid2dae.tables.table import Column, Table, counted, printable

SHUFFLED = 0.3  # share of steps that go back; in random order half do, and runs of four rows make a quarter
OVERLAP = 2  # rows that must go over old times again to make a new run; one alone is merely misplaced
MAX_REPEATS = 0.25  # share of rows that may repeat a time with other values before it is no accident


@dataclass(frozen=True)
class Ordered:
    """Columns whose rows are sorted by run, then by time."""

    t: Array
    run: Indices
    columns: list[Column]
    restarts: bool = False  # whether some runs were told by the time alone
    names: tuple[str, ...] = ()  # of each run, if the table names them


def codes_of(columns: Sequence[Column], rows: int) -> Indices:
    """Number these columns' combinations of cells as they appear; an empty cell repeats the last."""
    codes = np.zeros(rows, np.intp)
    for column in columns:
        own, cells = pd.factorize(column.cells)
        if not column.is_numeric:  # spaces round a name, or a number stored as text, make no other name
            own = np.append(pd.factorize(np.array([spelled(cell) for cell in cells], object))[0], -1)[own]
        own = own[np.maximum.accumulate(np.where(own >= 0, np.arange(rows), np.argmax(own >= 0)))]
        codes = pd.factorize(codes * (rows + 1) + own)[0]
    return codes


@dataclass(frozen=True)
class Labels:
    """Which run each row says it belongs to, and what each of those is called."""

    codes: Indices
    names: tuple[str, ...] = ()

    @classmethod
    def of(cls, columns: Sequence[Column], rows: int) -> "Labels":
        codes = codes_of(columns, rows)
        firsts = np.unique(codes, return_index=True)[1] if columns else ()
        return cls(
            codes, tuple(" ".join(filter(None, (spelled(c.cells[at]) for c in columns))) for at in firsts)
        )


def spelled(cell: object) -> str:
    return printable(cell) if isinstance(cell, str) else "" if cell != cell else f"{cell:.12g}"


def put_in_order(table: Table, columns: Sequence[Column], clock: Clock, given: Labels) -> Ordered:
    """Split the rows by their labels, at breaks and where time starts again; sort each run; merge repeats."""
    labels = given.codes
    timed = np.isfinite(clock.t)
    _warn_of_untimed(table, columns, ~timed)
    # Where rows are the clock, a row of NaN is a lost frame; where they are not, a header may head a page.
    if clock.used and table.breaks is not None:
        labels = pd.factorize(labels * (len(table) + 1) + np.cumsum(table.breaks))[0]
    elif not clock.used and table.joins is not None:
        labels = pd.factorize(labels * (len(table) + 1) + np.searchsorted(table.joins, table.lines))[0]
    rows = np.flatnonzero(timed)
    rows = rows[np.argsort(labels[rows], kind="stable")]
    t = clock.t[rows]
    starts = np.diff(labels[rows], prepend=-1) != 0
    restarts = _restarts(t, starts)
    run = np.cumsum(starts | restarts) - 1
    if (back := (np.diff(t) < 0) & (np.diff(run) == 0)).any():
        table.warnings.append(
            f"time goes back at {table.where(rows[back.argmax() + 1])}; the rows were sorted"
        )
        rows = rows[np.lexsort((t, run))]
        t = clock.t[rows]
    is_new = np.r_[True, (np.diff(t) > 0) | (np.diff(run) > 0)][: len(t)]
    if not np.array_equal(rows, np.arange(len(table))):
        columns = [column.holding(column.cells[rows]) for column in columns]
    if not is_new.all():
        columns = _merged(table, columns, is_new, rows)
    names = tuple(given.names[code] for code in given.codes[rows[starts | restarts]]) if given.names else ()
    return Ordered(t[is_new], run[is_new], list(columns), bool(restarts.any()), names)


def _warn_of_untimed(table: Table, columns: Sequence[Column], untimed: Mask) -> None:
    rows = np.flatnonzero(untimed)
    filled = np.zeros(len(rows), bool)
    for column in columns:
        if column.is_numeric:
            filled |= np.isfinite(column.cells[rows])
    if filled.any():
        first = table.where(rows[filled.argmax()])
        table.warnings.append(f"left out {counted(filled.sum(), 'row')} without a time, first at {first}")


def _restarts(t: Array, starts: Mask) -> Mask:
    """Where time goes back and then over the same times again."""
    restarts = np.zeros(len(t), bool)
    steps = np.diff(t)[~starts[1:]]
    back = np.r_[False, np.diff(t) < 0][: len(t)] & ~starts
    if back.sum() > SHUFFLED * np.count_nonzero(steps):
        return restarts
    edges = [*np.flatnonzero(back | starts).tolist(), len(t)]
    begun = 0
    for start, stop in pairwise(edges):
        if back[start] and start - begun > OVERLAP:
            low, high = t[begun], t[start - 2]  # the very last time may be a slip, and the cause of the fall
            again = np.count_nonzero((low <= t[start:stop]) & (t[start:stop] <= high))
            spanned = t[start] <= low and high <= t[stop - 1] and again > 0 and t[start + 1] <= high
            restarts[start] = t[start] < (low + high) / 2 and (again >= OVERLAP or spanned)
        if starts[start] or restarts[start]:
            begun = start
    return restarts


def _merged(table: Table, columns: Sequence[Column], is_new: Mask, rows: Indices) -> list[Column]:
    """One row for each time, with the first value that each column has for it."""
    firsts, group = np.flatnonzero(is_new), np.cumsum(is_new) - 1
    differs = np.zeros(len(is_new), bool)
    merged = []
    for column in columns:
        cells = column.cells[firsts]
        if column.is_numeric:
            known = np.flatnonzero(np.isfinite(column.cells))
            leading = known[np.diff(group[known], prepend=-1) > 0]
            cells[group[leading]] = column.cells[leading]
            differs[known] |= column.cells[known] != cells[group[known]]
        merged.append(column.holding(cells))
    if differs.sum() > max(OVERLAP, MAX_REPEATS * len(differs)):
        raise InputError(
            f"{counted(differs.sum(), 'row')} repeat a time with other values, first at "
            f"{table.where(rows[differs.argmax()])}; if they are other runs, name the column that tells them "
            "apart with --runs; if the clock is too coarse, give --fps"
        )
    if differs.any():
        table.warnings.append(
            f"left out {counted(differs.sum(), 'row')} with the time of an earlier one, "
            f"first at {table.where(rows[differs.argmax()])}"
        )
    return merged
