"""From one table to a time series: its time, its runs and its states."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from vid2dae.errors import InputError
from vid2dae.series import TimeSeries
from vid2dae.tables import reshape
from vid2dae.tables.clock import Clock, find_clock
from vid2dae.tables.headings import settle_headings
from vid2dae.tables.hints import Hints
from vid2dae.tables.layout import is_empty
from vid2dae.tables.markers import hide_unlikely
from vid2dae.tables.names import name_columns
from vid2dae.tables.numerals import is_number, probe
from vid2dae.tables.ordering import Ordered, codes_of, put_in_order
from vid2dae.tables.states import reasons_to_ignore, unusable
from vid2dae.tables.table import Column, Table, called, listing, quoted
from vid2dae.tables.vocabulary import names_frames, names_runs

SOME_NUMBERS = 0.05  # share of a text column's cells; with fewer, it holds remarks and is not missed


@dataclass(frozen=True)
class Part:
    """Some runs, and how they were understood."""

    series: TimeSeries
    time: str
    runs_by: tuple[str, ...] = ()
    ignored: dict[str, str] = field(default_factory=dict)  # heading -> reason


@dataclass(frozen=True)
class _Block:
    rows: Ordered
    clock: Clock
    runs_by: tuple[str, ...]
    ignored: dict[Column, str]  # of a long table, before it was widened


def interpret(table: Table, hints: Hints, source: str) -> list[Part]:
    """One part, or one for each run where they stand side by side."""
    settle_headings(table, hints.columns)
    if not table.tidy:
        hide_unlikely(table.columns, table.warnings)
    groups = [table.columns] if table.tidy else reshape.side_by_side(table.columns)
    blocks = [_arranged(table, columns, hints) for columns in groups]
    if len(blocks) > 1 and not reshape.are_runs(groups, table.warnings):
        blocks = [replace(blocks[0], rows=reshape.joined([block.rows for block in blocks]))]
    beside = ("blocks of columns",) if len(blocks) > 1 else ()
    return [_part(table, block, hints, source, beside) for block in blocks]


def _arranged(table: Table, columns: Sequence[Column], hints: Hints) -> _Block:
    by = _run_columns(columns, hints, table.tidy)
    columns = [column for column in columns if column not in by]
    clock = _clock(table, columns, hints)
    columns = [column for column in columns if column not in clock.used]
    labels = codes_of(by, len(table))
    entity = None if table.tidy or not clock.used else reshape.entity_column(columns, clock.t)
    ignored: dict[Column, str] = {}
    if entity:
        columns.remove(entity)
        ignored = reasons_to_ignore(columns, is_video=False)
        measured = [column for column in columns if column not in ignored]
        rows = reshape.widened(table, measured, entity, clock, labels)
    else:
        rows = put_in_order(table, columns, clock, labels)
    if len(rows.t) < 2:
        raise InputError("has fewer than two rows with a time")
    causes = [column.title for column in by] + ["time starting again"] * rows.restarts
    return _Block(rows, clock, tuple(causes), ignored)


def _clock(table: Table, columns: Sequence[Column], hints: Hints) -> Clock:
    if table.tidy and not hints.time:
        columns = [column for column in columns if column.header == "t"]
        settled = [c for c in columns if c.is_numeric and c.unit in ("s", "")]
        if settled and not (hints.fps or hints.time_unit):
            t = settled[0]
            return Clock(t.cells, t.unit, "t (s)" if t.unit else "t", (t,))
    return find_clock(columns, len(table), hints, table.warnings)


def _run_columns(columns: Sequence[Column], hints: Hints, tidy: bool) -> list[Column]:
    if hints.runs:
        if found := called(hints.runs, columns):
            return found[:1]
        raise InputError(f"--runs {hints.runs} is none of its columns: {listing(c.title for c in columns)}")
    if tidy:
        return [column for column in columns if column.header == "run"]
    named = [column for column in columns if names_runs(column.label) and not is_empty(column)]
    return [column for column in named if len(pd.unique(column.cells)) <= len(column.cells) / 2]


def _part(table: Table, block: _Block, hints: Hints, source: str, beside: tuple[str, ...]) -> Part:
    columns = block.rows.columns
    if table.tidy:
        reasons = {column: why for column in columns if (why := unusable(column))}
    else:
        reasons = reasons_to_ignore(columns, any(names_frames(c.label) for c in block.clock.used))
    states = [column for column in columns if column not in reasons]
    names = name_columns(states, [column for column in reasons if not unusable(column)], table.tidy)
    if hints.states is not None:
        states = _chosen(hints.states, names, [*columns, *block.clock.used])
        reasons = {c: reasons.get(c, "not chosen") for c in columns if c not in states}
    else:
        states = [column for column in names if column not in reasons]
        _warn_of_guesses(table, states, names, reasons)
    if not states:
        found = listing(f"{column.title} ({why})" for column, why in reasons.items())
        advice = "; --states chooses some" if names else ""
        raise InputError(f"has no states, only {found or 'a time'}{advice}")
    groups = {column.group for column in states}
    labels = {names[c]: c.title if len(groups) > 1 else c.label for c in states if c.label}
    series = TimeSeries(
        t=np.array(block.rows.t),
        values=np.array([column.cells for column in states]).T,
        names=tuple(names[column] for column in states),
        run=block.rows.run,
        labels={name: label for name, label in labels.items() if label != name},
        units={names[column]: column.unit for column in states if column.unit},
        time_unit=block.clock.unit,
        source=source,
    )
    ignored = {
        column.title: why
        for column, why in (block.ignored | reasons).items()
        if column.label or why != "empty"
    }
    return Part(series, block.clock.description, beside + block.runs_by, ignored)


def _warn_of_guesses(
    table: Table, states: Sequence[Column], names: dict[Column, str], reasons: dict[Column, str]
) -> None:
    if states and not any(column.label for column in states):
        called_so = listing(names[column] for column in states)
        table.warnings.append(f"has no header, so its states were called {called_so}; --columns names them")
    if unnamed := [column.title for column, why in reasons.items() if why == "no heading"]:
        table.warnings.append(f"left out {listing(unnamed)}, without a heading; --columns names every column")
    for column in (column for column, why in reasons.items() if why == "text"):
        cells = probe(column)
        texts = [cell for cell in cells if not is_number(str(cell))]
        if texts and len(cells) - len(texts) >= SOME_NUMBERS * len(cells):
            table.warnings.append(
                f"left out {column.title}, which has more text than numbers, such as {quoted(texts[0])}"
            )
    if empty := [column.title for column, why in reasons.items() if why == "empty" and column.label]:
        table.warnings.append(f"there are no values in {listing(empty)}")


def _chosen(wanted: Sequence[str], names: dict[Column, str], columns: Sequence[Column]) -> list[Column]:
    """The columns meant by names, headings, numbers and patterns with *, in the order asked for."""
    by_name = {name: column for column, name in names.items()}
    chosen: dict[Column, None] = {}
    for text in filter(None, wanted):
        found = [by_name[text]] if text in by_name else called(text, columns)
        if not found and "*" in text:
            pattern = text.replace("[", "[[]")
            found = [
                c for c, name in names.items() if fnmatchcase(name, pattern) or fnmatchcase(c.title, pattern)
            ]
        if not found:
            raise InputError(f"--states {text} is none of its columns: {listing(names.values())}")
        if not any(column in names for column in found):
            raise InputError(f"--states {text} cannot be a state: it is {unusable(found[0]) or 'the time'}")
        chosen |= dict.fromkeys(column for column in found if column in names)
    return list(chosen)
