"""Long and side-by-side tables, rearranged to one row for each time and one column for each state."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from string import ascii_uppercase

import numpy as np
import pandas as pd

from vid2dae.series import Array, Indices
from vid2dae.tables import limits
from vid2dae.tables.clock import Clock, advances, is_clock
from vid2dae.tables.instruments import BRIEF_TRACK
from vid2dae.tables.layout import is_empty, is_value
from vid2dae.tables.markers import find_markers
from vid2dae.tables.ordering import Labels, Ordered, codes_of, put_in_order, spelled
from vid2dae.tables.states import is_entity
from vid2dae.tables.table import Column, Table, counted, listing
from vid2dae.tables.vocabulary import RUN, SUBJECT, VESSEL, WELL, fold, words

PLATE_ROWS = {6: 4, 8: 6, 12: 8, 24: 16}  # by the number of its columns


def unfold_plates(table: Table) -> None:
    """Give each well a column, where each time has a grid of the plate with the time on its first row."""
    numbered = [column for column in table.columns if column.header.isdecimal() and column.is_numeric]
    height = PLATE_ROWS.get(len(numbered))
    clock = next(filter(is_clock, table.columns), None)
    if not (height and clock) or [int(c.header) for c in numbered] != list(range(1, len(numbered) + 1)):
        return
    tops = np.flatnonzero(pd.notna(clock.cells))
    tops = tops[[is_value(str(cell)) for cell in clock.cells[tops]]]
    if len(tops) < 2 or np.diff(tops).min() < height:
        return
    wells: list[Column] = []
    for row, letter in enumerate(ascii_uppercase[:height]):
        for column in numbered:
            cells = np.append(column.cells, np.full(height, np.nan))[tops + row]
            wells.append(Column.headed(cells, len(table.columns) + len(wells) + 1, letter + column.header))
    table.columns = [column for column in table.columns if column not in numbered]
    table.drop_rows(~np.isin(np.arange(len(table)), tops))
    table.columns += wells


def side_by_side(columns: Sequence[Column]) -> list[list[Column]]:
    """The blocks of a table that has a time column for each, or that has runs under group headings."""
    groups: defaultdict[str, list[Column]] = defaultdict(list)
    for column in columns:
        groups[column.group if not RUN.isdisjoint(words(column.group)) else ""].append(column)
    shared = groups.pop("", [])
    if len(groups) > 1:
        blocks = [block for block in groups.values() if not all(map(is_empty, block))]
        return [block if any(map(is_clock, block)) else shared + block for block in blocks] or [list(columns)]
    clocks = [at for at, c in enumerate(columns) if c.label and is_clock(c)]
    alike = [at for at in clocks if _stem(columns[at]) == _stem(columns[clocks[0]])]
    edges = [0, *alike[1:], len(columns)]
    blocks = [list(columns[start:stop]) for start, stop in pairwise(edges)]
    timely = all(not columns[at].is_numeric or advances(columns[at].cells) for at in alike)
    return blocks if timely and all(len(block) > 1 for block in blocks) else [list(columns)]


def _stem(column: Column) -> tuple[str, ...]:
    return (*(word for word in column.words if not word.isdigit()), column.unit)


def are_runs(blocks: Sequence[Sequence[Column]], warnings: list[str]) -> bool:
    """Whether blocks are runs of the same states, and not different things measured together."""
    groups = [block[-1].group for block in blocks]
    if all(not RUN.isdisjoint(words(group)) for group in groups):
        return True
    if len({frozenset(fold(c.label) for c in block if c.label) for block in blocks}) > 1:
        return False
    if all(group and group in block[-1].header for group, block in zip(groups, blocks, strict=True)):
        # Vernier's data sets or PASCO's runs, renamed by their user.
        return True
    are_samples = all(
        not (SUBJECT | VESSEL).isdisjoint(words(g)) or WELL.fullmatch(g) or is_value(g) for g in groups
    )
    has_markers = bool(find_markers(blocks[0]))
    taken = not any(groups) or (are_samples and not has_markers)
    if taken or not has_markers:
        kind, other = ("runs", "states") if taken else ("measured together", "runs")
        warnings.append(
            f"its {len(blocks)} blocks of like columns were taken as {kind}; if not, give --take-as {other}"
        )
    return taken


def joined(parts: Sequence[Ordered]) -> Ordered:
    """The columns of all parts, on all the times that any of them has."""
    runs, names = [part.run for part in parts], parts[0].names
    if all(len(set(part.names)) == len(part.names) > 0 for part in parts):
        numbers = {name: at for at, name in enumerate(dict.fromkeys(n for p in parts for n in p.names))}
        runs, names = [np.array([numbers[name] for name in p.names])[p.run] for p in parts], tuple(numbers)
    t, run, rows = _distinct(np.concatenate([p.t for p in parts]), np.concatenate(runs))
    limits.check_shape(len(t), sum(len(part.columns) for part in parts))
    columns = []
    for part, at in zip(parts, np.split(rows, np.cumsum([len(part.t) for part in parts])), strict=False):
        for column in part.columns:
            cells = np.full(len(t), np.nan, column.cells.dtype)
            cells[at] = column.cells
            columns.append(column.holding(cells))
    return Ordered(t, run, columns, any(part.restarts for part in parts), names)


def in_turn(parts: Sequence[Ordered], titles: Sequence[str]) -> Ordered | None:
    """The runs of all parts as one table, if they have the same columns, in any order."""
    keyed = [_by_heading(part.columns) for part in parts]
    if any(columns.keys() != keyed[0].keys() for columns in keyed):
        return None
    counts = [int(part.run[-1]) + 1 for part in parts]
    names = [
        f"{title} {own}".strip()
        for title, part, count in zip(titles, parts, counts, strict=True)
        for own in part.names or [""] * count
    ]
    return Ordered(
        np.concatenate([part.t for part in parts]),
        np.concatenate(
            [part.run + first for part, first in zip(parts, np.cumsum([0, *counts]), strict=False)]
        ),
        [c.holding(np.concatenate([columns[key].cells for columns in keyed])) for key, c in keyed[0].items()],
        any(part.restarts for part in parts),
        tuple(names) if all(names) else (),
    )


def _by_heading(columns: Sequence[Column]) -> dict[object, Column]:
    seen: Counter[object] = Counter()
    keyed: dict[object, Column] = {}
    for column in (column for column in columns if column.label or not is_empty(column)):
        seen[key := (fold(column.label), column.unit)] += 1
        keyed[key, seen[key]] = column
    return keyed


def _distinct(t: Array, run: Indices) -> tuple[Array, Indices, Indices]:
    """The distinct pairs of run and time, and which of them each given pair is."""
    order = np.lexsort((t, run))
    is_new = np.r_[True, (np.diff(t[order]) > 0) | (np.diff(run[order]) > 0)][: len(t)]
    rows = np.empty(len(t), np.intp)
    rows[order] = np.cumsum(is_new) - 1
    return t[order][is_new], run[order][is_new], rows


def entity_column(columns: Sequence[Column], t: Array) -> Column | None:
    """The column that makes a table long, unless it only names one stretch of time after another."""
    for column in filter(is_entity, columns):
        codes = codes_of([column], len(t))
        follow = np.all(np.diff(t) > 0) and np.count_nonzero(np.diff(codes)) < len(t) / 4
        if 0 < codes.max() < len(t) / 2 and not follow:
            return column
    return None


def widened(table: Table, measured: Sequence[Column], entity: Column, clock: Clock, given: Labels) -> Ordered:
    """Give each entity of a long table its own columns."""
    codes, labels = codes_of([entity], len(table)), given.codes
    counts = np.bincount(codes)
    kept = np.flatnonzero(counts >= BRIEF_TRACK * counts.max() * bool(find_markers(measured)))
    limits.check_shape(int(counts.max()), len(kept) * len(measured))
    if len(kept) < len(counts):
        brief = counted(len(counts) - len(kept), "track")
        table.warnings.append(f"left out {brief} shorter than {BRIEF_TRACK:.0%} of the longest")
    rows_of = np.split(np.argsort(codes, kind="stable"), np.cumsum(counts)[:-1])
    parts, names = [], []
    for rows in (rows_of[code] for code in kept):
        names.append(_entity_name(entity, rows))
        own = [_of_entity(column, rows, entity, names[-1], len(measured) == 1) for column in measured]
        part = Table(own, table.lines[rows], table.place, warnings=table.warnings)
        ordered = put_in_order(part, own, replace(clock, t=clock.t[rows]), Labels(labels[rows]))
        # An entity may be absent from a run, so its runs keep the table's numbers unless time told them.
        known = np.unique(labels[rows][np.isfinite(clock.t[rows])])
        parts.append(ordered if ordered.restarts else replace(ordered, run=known[ordered.run]))
    whole = joined(parts)
    present, run = np.unique(whole.run, return_inverse=True)
    run_names = tuple(given.names[code] for code in present) if given.names and not whole.restarts else ()
    if len(parts) > 1 and len(whole.t) == sum(len(part.t) for part in parts):
        table.warnings.append(
            f"{entity.title} {listing(names)} never share a time; "
            f"if they are one thing, give --runs {entity.title}"
        )
    return replace(whole, run=run, names=run_names)


def _entity_name(entity: Column, rows: Indices) -> str:
    cell = next(iter(entity.cells[rows][pd.notna(entity.cells[rows])]), "")
    return spelled(cell)


def _of_entity(column: Column, rows: Indices, entity: Column, name: str, alone: bool) -> Column:
    label = name if alone and not entity.is_numeric else f"{column.label}_{name}"
    if column.label.lower() in ("x", "y", "z"):
        return replace(column, cells=column.cells[rows], group=f"{entity.label} {name}")
    return replace(column, cells=column.cells[rows], header=label, label=label)
