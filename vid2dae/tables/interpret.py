"""From a source's tables to a time series: its time, its runs and its states."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from itertools import groupby

import numpy as np

from vid2dae.errors import InputError
from vid2dae.series import TimeSeries
from vid2dae.tables import reshape, runs
from vid2dae.tables.clock import Clock, find_clock
from vid2dae.tables.column_runs import UNNAMED, columns_as_runs
from vid2dae.tables.conditions import Steady, as_remembered, judged, steady_values
from vid2dae.tables.headings import settle_headings
from vid2dae.tables.hints import Hints
from vid2dae.tables.instruments import without_clipped
from vid2dae.tables.markers import hide_unlikely
from vid2dae.tables.names import name_columns
from vid2dae.tables.numerals import is_number, probe
from vid2dae.tables.ordering import Labels, Ordered, put_in_order
from vid2dae.tables.states import reasons_to_ignore, unusable
from vid2dae.tables.table import Column, Table, called, listing, quoted
from vid2dae.tables.vocabulary import names_frames

SOME_NUMBERS = 0.05  # share of a text column's cells; with fewer, it holds remarks and is not missed


@dataclass(frozen=True)
class Part:
    """Some runs, and how they were understood."""

    series: TimeSeries
    time: str
    runs_by: tuple[str, ...] = ()
    ignored: dict[str, str] = field(default_factory=dict)  # heading -> reason
    steady: dict[str, Steady] = field(default_factory=dict)  # by name; these may prove to be conditions


@dataclass(frozen=True)
class _Block:
    rows: Ordered
    clock: Clock
    runs_by: tuple[str, ...]
    ignored: dict[Column, str]  # before the table was rearranged
    title: str = ""
    is_chosen: bool = False  # by --states, already


def interpret(tables: Sequence[Table], hints: Hints, source: str) -> list[Part]:
    """The tables of one source as one part, or as several if their columns differ."""
    blocks = []
    for sheet, group in groupby(tables, lambda table: table.sheet):
        stacked = list(group)
        own = [block for table in stacked for block in _blocks(table, hints)]
        if len(stacked) > 1:
            own = _unstacked(own, stacked[0], hints)
        if sheet and tables[0].sheet != tables[-1].sheet:
            own = [replace(b, title=f"{sheet} {b.title}".strip(), runs_by=("sheet", *b.runs_by)) for b in own]
        blocks += own
    return [_part(tables[0], block, hints, source) for block in _in_turn(blocks)]


def _blocks(table: Table, hints: Hints) -> list[_Block]:
    """One block, or one for each run where they stand side by side."""
    settle_headings(table, hints.columns)
    if not table.tidy:
        hide_unlikely(table.columns, table.warnings)
        reshape.unfold_plates(table)
    groups = [table.columns] if table.tidy else reshape.side_by_side(table.columns)
    blocks = [replace(_arranged(table, columns, hints), title=table.title) for columns in groups]
    if len(blocks) == 1:
        return blocks
    if hints.take_as == "states" or not (hints.take_as or reshape.are_runs(groups, table.warnings)):
        return [replace(blocks[0], rows=reshape.joined([block.rows for block in blocks]))]
    for at, (block, columns) in enumerate(zip(blocks, groups, strict=True)):
        ungrouped = [replace(c, group="") if c.group == columns[-1].group else c for c in block.rows.columns]
        blocks[at] = replace(
            block,
            rows=replace(block.rows, columns=ungrouped),
            title=f"{table.title} {columns[-1].group}".strip(),
            runs_by=("blocks of columns", *block.runs_by),
        )
    return blocks


def _unstacked(blocks: list[_Block], first: Table, hints: Hints) -> list[_Block]:
    """Tables under each other, as runs or as things measured together."""
    together = first.simultaneous if hints.take_as is None else hints.take_as == "states"
    if hints.take_as is None:
        taken, other = ("measured together", "runs") if together else ("runs", "states")
        first.warnings.append(
            f"its {len(blocks)} tables were taken as {taken}; if not, give --take-as {other}"
        )
    if not together:
        return [replace(block, runs_by=("table", *block.runs_by)) for block in blocks]
    parts = []
    for block in blocks:
        columns = [
            replace(c, label=block.title)
            if c.label == UNNAMED and block.title
            else replace(c, group=block.title)
            for c in block.rows.columns
        ]
        parts.append(replace(block.rows, columns=columns))
    ignored = {column: why for block in blocks for column, why in block.ignored.items()}
    return [replace(blocks[0], rows=reshape.joined(parts), ignored=ignored, title="")]


def _in_turn(blocks: list[_Block]) -> list[_Block]:
    """Runs with the same columns as one block, so that what is a state is judged on all of them."""
    if len(blocks) == 1:
        return blocks
    is_one_clock = len({block.clock.unit for block in blocks}) == 1
    if is_one_clock and (rows := reshape.in_turn([b.rows for b in blocks], [b.title for b in blocks])):
        causes = tuple(dict.fromkeys(cause for block in blocks for cause in block.runs_by))
        ignored = {column: why for block in blocks for column, why in block.ignored.items()}
        return [replace(blocks[0], rows=rows, runs_by=causes, ignored=ignored)]
    return [replace(b, rows=reshape.in_turn([b.rows], [b.title]) or b.rows) for b in blocks]


def _arranged(table: Table, columns: Sequence[Column], hints: Hints) -> _Block:
    if not table.tidy and (petab := runs.petab_columns(columns)):
        clock = _clock(table, [petab["time"]], hints)
        rows = runs.petab_rows(table, petab, clock)
        return _Block(rows, clock, ("condition and replicate",), {})
    by = runs.run_columns(columns, hints, table.tidy)
    columns = [column for column in columns if column not in by]
    clock = _clock(table, columns, hints)
    if clock.used and not (table.tidy or hints.runs):
        by += runs.subject_columns([column for column in columns if column not in clock.used], clock.t)
    columns = [column for column in columns if column not in clock.used and column not in by]
    labels = Labels.of(by, len(table))
    entity = None if table.tidy or not clock.used else reshape.entity_column(columns, clock.t)
    ignored: dict[Column, str] = {}
    if entity:
        columns.remove(entity)
        ignored = reasons_to_ignore(columns, is_video=False)
        measured = [column for column in columns if column not in ignored]
        fixed = runs.of_each_label(measured, labels)
        fixed = fixed if len(fixed) < len(measured) else {}
        rows = reshape.widened(table, [c for c in measured if c not in fixed], entity, clock, labels)
        if fixed and not rows.names:  # the time parts the runs further
            rows, fixed = reshape.widened(table, measured, entity, clock, labels), {}
    else:
        rows, fixed = put_in_order(table, columns, clock, labels), {}
    causes = [column.title for column in by] + ["time starting again"] * rows.restarts
    spread = columns_as_runs(rows, hints, table.warnings) if hints.take_as or not table.tidy else None
    if spread:
        rows, ignored = spread.rows, ignored | spread.ignored
        causes.append("column")
    elif rows.names:
        amounts = [replace(column, is_condition=True) for column in by if runs.is_amount(column)]
        fixed |= runs.of_each_label(amounts, labels)
        added = [
            c.holding(np.array([values[n] for n in rows.names])[rows.run]) for c, values in fixed.items()
        ]
        rows = replace(rows, columns=[*rows.columns, *added])
    if len(rows.t) < 2:
        raise InputError("has fewer than two rows with a time")
    return _Block(rows, clock, tuple(causes), ignored, is_chosen=bool(spread and spread.is_chosen))


def _clock(table: Table, columns: Sequence[Column], hints: Hints) -> Clock:
    if table.tidy and not hints.time:
        columns = [column for column in columns if column.header == "t"]
        settled = [c for c in columns if c.is_numeric and c.unit in ("s", "")]
        if settled and not (hints.fps or hints.time_unit):
            t = settled[0]
            return Clock(t.cells, t.unit, "t (s)" if t.unit else "t", (t,))
    return find_clock(columns, len(table), hints, table.warnings)


def _part(table: Table, block: _Block, hints: Hints, source: str) -> Part:
    columns, wanted = block.rows.columns, None if block.is_chosen else hints.states
    if table.tidy:
        reasons = {column: why for column in columns if (why := unusable(column))}
    else:
        reasons = reasons_to_ignore(columns, any(names_frames(c.label) for c in block.clock.used))
    states = candidates = [column for column in columns if column not in reasons]
    values = {} if table.tidy else steady_values(candidates, block.rows.run)
    names = name_columns(states, [column for column in reasons if not unusable(column)], table.tidy, values)
    if wanted is not None:
        states = _chosen(wanted, names, [*columns, *block.clock.used])
        chosen = set(states)
        reasons = {c: reasons.get(c, "not chosen") for c in columns if c not in chosen}
    else:
        states = [column for column in names if column not in reasons]
        _warn_of_guesses(
            table, [column for column in states if column not in values] or states, names, reasons
        )
    if not states:
        found = listing(f"{column.title} ({why})" for column, why in reasons.items())
        advice = "; --states chooses some" if names else ""
        raise InputError(f"has no states, only {found or 'a time'}{advice}")
    groups = {column.group for column in states}
    labels = {names[c]: c.title if len(groups) > 1 else c.label for c in states if c.label}
    cells = [column.cells for column in states]
    if not (table.tidy or hints.keep_clipped):
        cells = without_clipped(states, block.rows.run, table.warnings)
    series = TimeSeries(
        t=np.array(block.rows.t),
        values=np.array(cells).T,
        names=tuple(names[column] for column in states),
        run=block.rows.run,
        labels={name: label for name, label in labels.items() if label != name},
        units={names[column]: column.unit for column in states if column.unit},
        time_unit=block.clock.unit,
        source=source,
        run_names=block.rows.names,
    )
    if table.tidy and not (hints.runs or "column" in block.runs_by):
        series = as_remembered(series, table.attrs)
    ignored = {
        column.title: why
        for column, why in (block.ignored | reasons).items()
        if column.label or why != "empty"
    }
    named = set(states) if wanted is not None else set()
    steady = {names[c]: found for c, found in judged(values, candidates).items() if c not in named}
    return Part(series, block.clock.description, block.runs_by, ignored, steady)


def _warn_of_guesses(
    table: Table, states: Sequence[Column], names: dict[Column, str], reasons: dict[Column, str]
) -> None:
    if states and not any(column.label for column in states):
        called_so = listing(names[column] for column in states)
        table.warnings.append(f"has no header, so its states were called {called_so}; --columns names them")
    if brief := [column.title for column, why in reasons.items() if why == "short track"]:
        table.warnings.append(
            f"left out {listing(brief)}, far shorter than the other tracks; --states keeps them"
        )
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
