"""Tables that are already in Python: DataFrames, arrays and dictionaries of columns."""

import datetime
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vid2dae.errors import InputError
from vid2dae.tables import limits, numerals
from vid2dae.tables.hints import Hints
from vid2dae.tables.table import Column, Table, printable, split_groups

_PANDAS_PLACEHOLDER = re.compile(r"Unnamed: \d+(_level_\d+)?")


def read_memory(source: object, hints: Hints) -> Table:
    frame = _as_frame(source)
    limits.check_shape(*frame.shape)
    if frame.empty:
        raise InputError("is empty")
    numbered = list(frame.columns) == list(range(frame.shape[1]))
    columns = [
        _column(cells, number, "" if numbered else key)
        for number, (key, cells) in enumerate(frame.items(), 1)
    ]
    split_groups(columns)
    table = Table(columns + _index_columns(frame, hints), np.arange(len(frame)), place="row")
    if "time_unit" in frame.attrs and "t" in frame.columns and frame.columns.is_unique:
        _restore(table, frame.attrs)
    numerals.convert(table, hints.decimal)
    return table


def as_cell(value: object) -> str | float:
    """A number as a float, nothing as NaN, and anything else as the text that a file would hold."""
    if isinstance(value, float | str):
        return value
    if value is None or value is pd.NA or value is pd.NaT:
        return np.nan
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes:.0f}:{seconds:09.6f}"
    if isinstance(value, Real | Decimal) and not isinstance(value, bool):
        try:
            return float(value)
        except (OverflowError, ValueError):
            return np.inf
    return str(value)


def as_cells(values: Iterable[object]) -> NDArray[Any]:
    cells = [as_cell(value) for value in values]
    return np.array(cells, object if any(isinstance(cell, str) for cell in cells) else float)


def _as_frame(source: object) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, np.ma.MaskedArray | np.ndarray) and source.ndim in (1, 2):
        limits.check_shape(len(source), source.shape[1] if source.ndim == 2 else 1)
    elif isinstance(source, np.ndarray):
        raise InputError(f"has shape {source.shape}; give rows of samples, or a list of such arrays for runs")
    elif not isinstance(source, pd.Series | Mapping | list | tuple):
        raise InputError(
            f"is a {type(source).__name__}; give a path, a DataFrame, an array or a list of them"
        )
    try:
        return pd.DataFrame(dict(source) if isinstance(source, Mapping) else source)
    except (TypeError, ValueError) as error:
        raise InputError(f"is not a table ({error})") from None


def _column(values: pd.Series, number: int, key: object) -> Column:
    levels = [str(level) for level in (key if isinstance(key, tuple) and key else (key,))]
    levels = [level for level in levels if not _PANDAS_PLACEHOLDER.fullmatch(level) and level] or [""]
    if values.dtype.kind == "c":
        raise InputError(
            f"{printable(levels[-1]) or f'column {number}'} is complex; give its parts as columns"
        )
    unit = ""
    if values.dtype.kind in "mM":
        elapsed = values - values.min() if values.dtype.kind == "M" else values
        values, unit = elapsed.dt.total_seconds(), "s"
    cells = (
        values.to_numpy(float, na_value=np.nan) if values.dtype.kind in "fiu" else as_cells(values.tolist())
    )
    column = Column.headed(cells, number, levels[-1] or ("time" if unit else ""), group=" ".join(levels[:-1]))
    column.unit = unit or column.unit
    return column


def _index_columns(frame: pd.DataFrame, hints: Hints) -> list[Column]:
    """The levels of the index that say something: those with a name, and those that hold times."""
    columns: list[Column] = []
    for level, name in enumerate(frame.index.names):
        values = pd.Series(frame.index.get_level_values(level))
        if name not in frame.columns and (name is not None or values.dtype.kind in "fmM"):
            columns.append(
                _column(values, frame.shape[1] + len(columns) + 1, "time" if name is None else name)
            )
    return columns if hints.columns is None or len(hints.columns) > frame.shape[1] else []


def _restore(table: Table, attrs: Mapping[Any, Any]) -> None:
    """Give back to a table from `read` what its `attrs` remember."""
    table.tidy, table.attrs = True, attrs
    labels, units = attrs.get("labels", {}), {**attrs.get("units", {}), "t": attrs["time_unit"]}
    for column in table.columns:
        column.unit = column.unit or units.get(column.header, "")
        column.label = labels.get(column.header, column.label)
