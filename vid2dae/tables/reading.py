"""From files and tables in memory to one time series."""

import os
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from vid2dae.errors import InputError, Vid2daeWarning
from vid2dae.series import TimeSeries
from vid2dae.tables.conditions import with_conditions
from vid2dae.tables.files import read_file
from vid2dae.tables.hints import Hints, listed
from vid2dae.tables.interpret import Part, interpret
from vid2dae.tables.memory import read_memory
from vid2dae.tables.runs import chosen_runs, distinct
from vid2dae.tables.table import counted, listing, printable
from vid2dae.tables.vocabulary import fold

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | np.ndarray | Mapping[str, Any] | TimeSeries

_AGAIN = ", and likewise further on"


@dataclass(frozen=True)
class Reading:
    """A time series, one line that says how it was understood, and what needs the user's attention."""

    series: TimeSeries
    summary: str
    warnings: tuple[str, ...] = ()


def read(
    sources: Source | Sequence[Source],
    *,
    fps: float | None = None,
    columns: str | Sequence[str] | None = None,
    states: str | Sequence[str] | None = None,
    time: str | None = None,
    time_unit: str | None = None,
    runs: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
    take_as: str | None = None,
    only: str | Sequence[str] | None = None,
    keep_clipped: bool = False,
) -> pd.DataFrame:
    """Read a table, as its program or its owner saved it, into a tidy DataFrame.

    Args:
        sources: a text table, a workbook, a Tracker project, a DataFrame, an array with a
            row for each sample, or a dictionary of columns; or a list of these, which are runs of one system.
        fps: frames a second, for a table without time or one made from slow motion.
        columns: a name for every column, in order; "_" leaves one out.
        states: the columns to use, by name, heading, number or a pattern such as "phi_*".
        time: the column that holds the time.
        time_unit: its unit: "ns", "us", "ms", "s", "min", "h", "d" or "frame".
        runs: the column that tells the runs apart.
        decimal: "." or ",", where 1,234 could be either.
        encoding: of a text file that is not Unicode, such as "cp1251".
        date_order: "dmy" or "mdy", where 01/02/2024 could be either.
        sheet: the name of a workbook's sheet, or several, with commas between or as a pattern.
        take_as: "runs" or "states", for like columns or tables that could be either.
        only: the runs to keep, by name or by a pattern such as "A*".
        keep_clipped: keep samples that seem to stand at the end of a sensor's range.

    Returns:
        The columns `run` (if there are several), `t` and the states, with NaN for a missing value. Its
        `attrs` hold the original `labels`, the `units`, the `time_unit` and the `source`; and, if
        there are any, the `run_names` and the `conditions`, as lists by run number.

    Raises:
        InputError: naming the file, the cause and the way out. Guesses are issued as `Vid2daeWarning`.
    """
    reading = load(
        sources,
        fps=fps,
        columns=columns,
        states=states,
        time=time,
        time_unit=time_unit,
        runs=runs,
        decimal=decimal,
        encoding=encoding,
        date_order=date_order,
        sheet=sheet,
        take_as=take_as,
        only=only,
        keep_clipped=keep_clipped,
    )
    for message in reading.warnings:
        warnings.warn(message, Vid2daeWarning, stacklevel=2)
    return reading.series.to_frame()


def load(
    sources: Source | Sequence[Source],
    *,
    columns: str | Sequence[str] | None = None,
    states: str | Sequence[str] | None = None,
    **options: Any,
) -> Reading:
    """As `read`, but with the time series itself, the summary, and the warnings as text."""
    hints = Hints(columns=listed(columns), states=listed(states), **options)
    parts: list[Part] = []
    notes: list[str] = []
    separate = _separate(sources)
    for number, source in enumerate(separate, 1):
        name = _name(source, f"table {number}" if len(separate) > 1 else "the data")
        try:
            with np.errstate(all="ignore"):  # cells may hold any number at all
                parts += _parts(source, name, hints, notes)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    series = _stacked(with_conditions([(part.series, part.steady) for part in parts]), notes, len(separate))
    if hints.only is not None:
        series = chosen_runs(series, hints.only)
    return Reading(series, _summary(series, parts, len(separate)), tuple(dict.fromkeys(notes)))


def _separate(sources: Any) -> list[Any]:
    if not isinstance(sources, list | tuple):
        return [sources]
    if not sources:
        raise InputError("there is nothing to read: the list is empty")
    first = sources[0]
    is_row = isinstance(first, list | tuple | np.ndarray) and not any(np.ndim(cell) for cell in first[:1])
    if is_row and isinstance(first, np.ndarray):
        raise InputError("a list of flat arrays could be columns or runs; use numpy.column_stack for columns")
    return [sources] if is_row or isinstance(first, int | float) else list(sources)


def _name(source: object, otherwise: str) -> str:
    if isinstance(source, str | os.PathLike):
        return printable(Path(source).name or str(source))
    if isinstance(source, TimeSeries):
        return source.source
    return str(source.attrs.get("source", otherwise)) if isinstance(source, pd.DataFrame) else otherwise


def _parts(source: object, name: str, hints: Hints, notes: list[str]) -> list[Part]:
    if isinstance(source, str | os.PathLike):
        tables = read_file(Path(source), hints)
    else:
        tables = [read_memory(source.to_frame() if isinstance(source, TimeSeries) else source, hints)]
    parts = interpret(tables, hints, name)
    alike: dict[str, str] = {}  # many sheets or tables may have the same fault, each at its own place
    for message in (message for table in tables for message in table.warnings):
        fault = message.partition(", first at")[0]
        alike[fault] = (
            f"{alike[fault].removesuffix(_AGAIN)}{_AGAIN}" if fault in alike and fault != message else message
        )
    notes += [f"{name}: {message}" for message in alike.values()]
    return parts


def _stacked(all_series: list[TimeSeries], notes: list[str], sources: int) -> TimeSeries:
    """One series with the runs of all, which must have the same states in the same units."""
    first = all_series[0]
    if len(all_series) == 1:
        return replace(first, run_names=distinct(first.run_names))
    aligned = [_like(first, series) for series in all_series]
    clocks = {series.time_unit: series.source for series in aligned}
    if "frame" in clocks and len(clocks) > 1:
        raise InputError(f"{clocks['frame']}: counts frames, but others have a time; give --fps")
    if len(clocks) > 1:
        notes.append(f"{clocks['']}: its time has no unit, and was taken as seconds")
    offsets = np.cumsum([0, *(series.run[-1] + 1 for series in aligned)])
    conditions = dict.fromkeys(name for series in aligned for name in series.conditions)
    run_names = [
        f"{series.source * (sources > 1)} {name}".strip()
        for series in aligned
        for name in series.run_names or [""] * series.run_count
    ]
    return replace(
        first,
        conditions={
            name: np.concatenate([s.conditions.get(name, np.full(s.run_count, np.nan)) for s in aligned])
            for name in conditions
        },
        run_names=distinct(run_names) if all(run_names) else (),
        t=np.concatenate([series.t for series in aligned]),
        values=np.concatenate([series.values for series in aligned]),
        run=np.concatenate([series.run + offset for series, offset in zip(aligned, offsets, strict=False)]),
        time_unit=max(clocks),
        source=listing(dict.fromkeys(series.source for series in aligned)),
    )


def _like(first: TimeSeries, series: TimeSeries) -> TimeSeries:
    """`series` with the states of `first`, matched by name in any order and letter case."""
    own = {name: name for name in series.names}
    if set(own) != set(first.names):
        folded = {fold(name): name for name in first.names}
        own = {folded.get(fold(name), name): name for name in series.names}
    if set(own) != set(first.names) or len(own) != len(series.names):
        raise InputError(
            f"{series.source}: has the states {listing(series.names)}, but the first run ({first.source}) "
            f"has {listing(first.names)}; runs need the same, which --states or --columns can give them"
        )
    for name, unit in first.units.items():
        if series.units.get(own.get(name, name), unit) != unit:
            raise InputError(
                f"{series.source}: has {name} in {series.units[own.get(name, name)]}, but the first run "
                f"({first.source}) has it in {unit}; export them in one unit"
            )
    return series if series.names == first.names else series.select([own[name] for name in first.names])


def _summary(series: TimeSeries, parts: list[Part], sources: int) -> str:
    count = int(series.run[-1]) + 1
    causes = dict.fromkeys(["input"] * (sources > 1) + [cause for part in parts for cause in part.runs_by])
    by_reason: defaultdict[str, dict[str, None]] = defaultdict(dict)
    for part in parts:
        conditions = {found.column.title for name, found in part.steady.items() if name in series.conditions}
        for title, reason in part.ignored.items():
            if title not in conditions:
                by_reason[reason][title] = None
    ignored = ", ".join(f"{listing(titles)} ({reason})" for reason, titles in by_reason.items())
    states = (f"{name} = {series.labels[name]}" if name in series.labels else name for name in series.names)
    by = f" by {listing(causes)}" if causes and count > 1 else ""
    if sources == 1 and count > 1 and not all(map(str.isdigit, series.run_names)):
        by += f" ({listing(series.run_names)})"
    fixed = f"conditions {listing(series.conditions)}; " if series.conditions else ""
    return (
        f"{counted(len(series), 'row')} in {counted(count, 'run')}{by}; time {parts[0].time}; "
        f"states {listing(states)}; {fixed}ignored {ignored or 'nothing'}"
    )
