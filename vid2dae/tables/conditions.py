"""Conditions: values such as a dose, which are constant within each run and get no equation."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vid2dae.series import Array, Indices, TimeSeries, remembered_runs
from vid2dae.tables.markers import find_markers
from vid2dae.tables.table import Column
from vid2dae.tables.vocabulary import CONDITIONS

_INITIAL = re.compile(r".*(?:[^\d]0|₀)")  # S0, [S]_0


@dataclass(frozen=True)
class Steady:
    """A column with one value in each run."""

    column: Column
    values: Array
    is_declared: bool  # as a condition, by its heading; others are so only if they differ between runs


def steady_values(columns: Sequence[Column], run: Indices) -> dict[Column, Array]:
    starts = np.flatnonzero(np.diff(run, prepend=-1))
    found = {}
    for column in columns:
        low, high = np.fmin.reduceat(column.cells, starts), np.fmax.reduceat(column.cells, starts)
        if not np.any(low < high):
            found[column] = low
    return found


def judged(values: Mapping[Column, Array], columns: Sequence[Column]) -> dict[Column, Steady]:
    """The steady columns, without those that belong with states: a fixed pivot, or one bus's power."""
    moving = [column for column in columns if column not in values]
    if not (moving and values):
        return {}
    families = {column.words[:1] for column in moving if column.label}
    positions = {column for marker in find_markers(columns) for column in marker.values()}
    steady = {}
    for column, own in values.items():
        is_initial = bool(_INITIAL.fullmatch(column.label))
        known = np.isfinite(column.cells).sum()
        is_start = is_initial and known <= len(own) < len(column.cells)  # as COPASI writes them
        is_named = not CONDITIONS.isdisjoint(column.words)
        is_family = column.words[:1] in families and not (is_initial or is_named)
        if column.is_condition or not (column in positions or is_family):
            steady[column] = Steady(column, own, column.is_condition or is_start or is_named)
    return steady


def with_conditions(parts: Sequence[tuple[TimeSeries, Mapping[str, Steady]]]) -> list[TimeSeries]:
    """Each series with its conditions set apart. They are judged on all, since each input may be one run."""
    names = []
    for name in dict.fromkeys(name for _, steady in parts for name in steady):
        found = [steady[name] for _, steady in parts if name in steady]
        values = np.concatenate([each.values for each in found])
        moves = any(name in series.names and name not in steady for series, steady in parts)
        if not moves and (found[0].is_declared or np.nanmin(values) < np.nanmax(values)):
            names.append(name)
    return [
        _set_apart(series, {name: steady[name] for name in names if name in steady})
        for series, steady in parts
    ]


def _set_apart(series: TimeSeries, steady: Mapping[str, Steady]) -> TimeSeries:
    if not steady:
        return series
    columns = {name: each.column for name, each in steady.items()}
    return replace(
        series.select([name for name in series.names if name not in steady]),
        conditions=series.conditions | {name: each.values for name, each in steady.items()},
        labels=series.labels | {name: c.label for name, c in columns.items() if c.label not in ("", name)},
        units=series.units | {name: column.unit for name, column in columns.items() if column.unit},
    )


def as_remembered(series: TimeSeries, attrs: Mapping[Any, Any]) -> TimeSeries:
    """A tidy table's series, whose runs are named by number, with what its `attrs` say of them."""
    numbers = [int(name) if name.isdecimal() else -1 for name in series.run_names]
    known = remembered_runs(attrs, numbers or None)
    conditions = {n: values for n, values in known.get("conditions", {}).items() if n not in series.names}
    described = {
        key: getattr(series, key)
        | {name: text for name, text in attrs.get(key, {}).items() if name in conditions}
        for key in ("labels", "units")
    }
    return replace(series, conditions=conditions, run_names=known.get("run_names", ()), **described)
