"""Which rows of a long table make a run, what the runs are called, and choosing among them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from vid2dae.errors import InputError
from vid2dae.series import Array, TimeSeries
from vid2dae.tables import reshape
from vid2dae.tables.clock import Clock
from vid2dae.tables.hints import Hints, listed, matching
from vid2dae.tables.layout import is_empty
from vid2dae.tables.markers import find_markers
from vid2dae.tables.ordering import Labels, Ordered, codes_of
from vid2dae.tables.table import Column, Table, called, counted, listing
from vid2dae.tables.vocabulary import NUMBERING, RUN, SUBJECT, TREATMENT, names_runs

_PETAB_RUNS = ("preequilibrationconditionid", "simulationconditionid", "experimentid", "replicateid")


def run_columns(columns: Sequence[Column], hints: Hints, tidy: bool) -> list[Column]:
    """The columns that the user or their own headings declare to number the runs."""
    if hints.runs:
        texts = [hints.runs] if called(hints.runs, columns) else listed(hints.runs) or ()
        if unknown := [text for text in texts if not called(text, columns)]:
            raise InputError(
                f"--runs {unknown[0]} is none of its columns: {listing(c.title for c in columns)}"
            )
        return [called(text, columns)[0] for text in texts]
    if tidy:
        return [column for column in columns if column.header == "run"]
    named = [column for column in columns if names_runs(column.label) and not is_empty(column)]
    return [column for column in named if len(pd.unique(column.cells)) <= len(column.cells) / 2]


def subject_columns(columns: Sequence[Column], t: Array) -> list[Column]:
    """Columns such as `Subject`, `Well` or `Drop #`, if each of their values has a time course of its own."""
    found = []
    for column in columns:
        said = set(column.words)
        kinds = SUBJECT if column.is_numeric else SUBJECT | TREATMENT
        if not (said & kinds and said <= kinds | NUMBERING) or is_empty(column):
            continue
        is_particle = said == {"id"} and find_markers(columns)
        if not (is_particle or (column.is_numeric and np.any(column.cells % 1 > 0))) and _parts_runs(
            column, t
        ):
            found.append(column)
    return found


def _parts_runs(column: Column, t: Array) -> bool:
    timed = np.isfinite(t)
    codes, t = codes_of([column], len(t))[timed], t[timed]
    count, times = len(np.unique(codes)), pd.factorize(t)[0]
    if count < 2 or len(np.unique(codes * len(t) + times)) < 2 * count:
        return False
    changes = np.flatnonzero(np.diff(codes))
    if len(changes) >= count:  # the rows are mixed, so the runs must share their times
        return bool(count <= 1.5 * np.bincount(times).max())
    is_numbered = "#" in column.label or len(column.words) > 1 or column.words == ("subject",)
    return is_numbered or bool(np.mean(t[changes + 1] < t[changes]) >= 0.5)


def of_each_label(columns: Sequence[Column], labels: Labels) -> dict[Column, dict[str, float]]:
    """The columns of a long table that have one value under each label, such as a dose, and those values."""
    found = {}
    for column in columns if labels.names else ():
        groups = pd.Series(column.cells).groupby(labels.codes)
        if groups.nunique().max() == 1:
            found[column] = dict(zip(labels.names, groups.first(), strict=True))
    return found


def is_amount(column: Column) -> bool:
    """Whether a column that tells the runs apart does so by a quantity, and does not just number them."""
    if not column.is_numeric or not (SUBJECT | RUN | NUMBERING).isdisjoint(column.words):
        return False
    levels = np.unique(column.cells[np.isfinite(column.cells)])
    return len(levels) > 1 and not (levels[0] in (0, 1) and np.all(np.diff(levels) == 1))


def petab_columns(columns: Sequence[Column]) -> dict[str, Column] | None:
    """The columns of a PEtab measurement table, by their headings in lower case."""
    named = {"".join(column.words): column for column in columns}
    return named if {"observableid", "measurement", "time"} <= named.keys() else None


def petab_rows(table: Table, named: dict[str, Column], clock: Clock) -> Ordered:
    """A state for each observable, and a run for each condition and each repeat of its times."""
    observable, measurement = named["observableid"], named["measurement"]
    if not measurement.is_numeric or is_empty(observable):
        raise InputError("is a PEtab table, which needs an observableId and a number as each measurement")
    by = [_without_gaps(named[key]) for key in _PETAB_RUNS if key in named and not is_empty(named[key])]
    conditions = Labels.of(by, len(table))
    frame = pd.DataFrame(
        {
            "state": codes_of([observable], len(table)),
            "run": conditions.codes,
            "t": clock.t,
            "y": measurement.cells,
        }
    )
    if (scales := named.get("observableparameters")) is not None and not is_empty(scales):
        kinds = pd.Series(codes_of([_without_gaps(scales)], len(table))).groupby(frame.state).nunique()
        if kinds.max() > 1:
            table.warnings.append(
                "its observableParameters differ, so one state's values may be on several scales"
            )
    repeats = frame.groupby(["state", "run", "t"], dropna=False)
    frame["repeat"] = repeats.cumcount()
    times = frame.groupby(["run", "repeat"]).t.transform("nunique")
    # Repeats at a few times only make no time course of their own.
    is_partial = (2 * times <= times.groupby(frame.run).transform("max")).groupby(frame.run).transform("any")
    values = frame.y.where(~is_partial, repeats.y.transform("mean")).to_numpy()
    if averaged := int((is_partial & (frame["repeat"] > 0)).sum()):
        table.warnings.append(f"{counted(averaged, 'replicate')} at only some times averaged with the others")
    repeat = frame["repeat"].where(~is_partial, 0).to_numpy()
    pairs, codes = np.unique(conditions.codes * len(table) + repeat, return_inverse=True)
    names = tuple(conditions.names[pair // len(table)] for pair in pairs) if by else ()
    order = np.lexsort((clock.t, codes))
    return reshape.widened(
        Table([], table.lines[order], table.place, warnings=table.warnings),
        [measurement.holding(values[order])],
        _without_gaps(observable.holding(observable.cells[order])),
        replace(clock, t=clock.t[order]),
        Labels(codes[order], names),
    )


def _without_gaps(column: Column) -> Column:
    """In PEtab an empty cell means none, and not the same as above."""
    return column.holding(np.where(pd.isna(column.cells), "", column.cells.astype(object)))


def distinct(names: Sequence[str]) -> tuple[str, ...]:
    """Runs that share a name are numbered."""
    counts, seen = Counter(names), Counter[str]()
    numbered = []
    for name in names:
        seen[name] += 1
        numbered.append(name if counts[name] == 1 else f"{name} ({seen[name]})")
    return tuple(numbered)


def names_of_runs(series: TimeSeries) -> tuple[str, ...]:
    """Their own names, or else their numbers in a tidy table."""
    return series.run_names or tuple(map(str, range(series.run_count)))


def chosen_runs(series: TimeSeries, wanted: str | Sequence[str]) -> TimeSeries:
    names = names_of_runs(series)
    try:
        chosen = set(matching(wanted, names, "run"))
    except InputError as error:
        raise InputError(f"{series.source}: {error}; check --only") from None
    return replace(series, run_names=names).rows(np.array([name in chosen for name in names])[series.run])
