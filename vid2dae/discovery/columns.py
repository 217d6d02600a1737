"""Columns that the user asks for beside the states, whatever the reader would have made of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vid2dae import tables
from vid2dae.discovery.inputs import Inputs, gather
from vid2dae.errors import InputError
from vid2dae.series import TimeSeries
from vid2dae.tables.hints import listed
from vid2dae.tables.names import find


@dataclass(frozen=True, kw_only=True)
class Measured(Inputs):
    """The data, with the identifiers of the columns that drive the others."""

    driving: tuple[str, ...] = ()
    data: Any = None  # as it was given, to be read again


def measure(
    data: Any, options: Mapping[str, Any], driving: Sequence[str], *, progress: bool = False
) -> Measured:
    """As `gather`, with the columns that `driving` lists in the series, even if the states leave them out."""
    wanted = [name for text in driving for name in listed(text) or () if name]
    read = gather(data, options, progress=progress)
    if not wanted:
        return Measured(**vars(read), data=data)
    if read.tracks:
        names = [find(read.series, text) for text in wanted]
    elif set(wanted) <= {*read.series.names, *read.series.conditions}:
        names = wanted
        read = replace(read, series=with_conditions(read.series, names))
    else:
        names = list(_only(data, options, wanted).names)
        if not set(names) <= set(read.series.names):
            states = listed(options.get("states")) or read.series.names
            read = gather(data, {**options, "states": [*states, *wanted]})
    if set(read.series.names) <= set(names):
        raise InputError(f"{read.series.source}: --inputs takes every column, so none is left to explain")
    return Measured(**vars(read), data=data, driving=tuple(dict.fromkeys(names)))


def with_named(
    read: Measured, options: Mapping[str, Any], named: Callable[[TimeSeries], set[str]]
) -> TimeSeries:
    """The series, with any column that the reader set aside and that is `named` among all the columns.

    One that `--states` leaves out on purpose stays out.
    """
    series = read.series
    if read.tracks or options.get("states") is not None:
        return series
    is_named = not named(series).isdisjoint(series.names)
    if is_named and read.summary[-1].endswith("ignored nothing"):
        return series
    wide = _only(read.data, options, ["*"])
    is_folded = wide.run_count < series.run_count  # its columns were taken for runs
    if is_folded and not is_named and not named(wide).isdisjoint(wide.names):
        return wide
    if not (np.array_equal(wide.t, series.t) and np.array_equal(wide.run, series.run)):
        return series
    wanted = named(wide) - {*series.names, *series.conditions}
    added = {name: wide[name] for name in wide.names if name in wanted}
    labels, units = wide.labels | series.labels, wide.units | series.units
    return (
        replace(series.with_columns(series.columns | added), labels=labels, units=units) if added else series
    )


def with_conditions(series: TimeSeries, names: Sequence[str]) -> TimeSeries:
    """The series with a column for each of these names that is a condition of its runs."""
    added = {name: series.conditions[name][series.run] for name in names if name in series.conditions}
    others = {name: values for name, values in series.conditions.items() if name not in added}
    return replace(series.with_columns(series.columns | added), conditions=others) if added else series


def _only(data: Any, options: Mapping[str, Any], wanted: Sequence[str]) -> TimeSeries:
    given = {name: value for name, value in options.items() if value is not None}
    try:
        return tables.load(data, **{**given, "states": wanted}).series
    except InputError as error:
        raise InputError(
            str(error).replace("--states", "--inputs").replace("a state:", "an input:")
        ) from None
