"""From files and tables in memory to one time series."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vid2dae.errors import InputError, Vid2daeWarning
from vid2dae.series import TimeSeries
from vid2dae.tables.hints import Hints


@dataclass(frozen=True)
class Reading:
    """A time series, one line that says how it was understood, and what needs the user's attention."""

    series: TimeSeries
    summary: str
    warnings: tuple[str, ...] = ()


def load(sources: Any, **options: Any) -> Reading:
    """Read one source, or several as runs."""
    hints = Hints(
        **{k: v.split(",") if k == "columns" and isinstance(v, str) else v for k, v in options.items()}
    )
    frames = [
        _frame(source, hints) for source in (sources if isinstance(sources, list | tuple) else [sources])
    ]
    runs = [run for f in frames for _, run in f.groupby(f["run"] if "run" in f else np.zeros(len(f)))]
    table = pd.concat([run.assign(run=number) for number, run in enumerate(runs)])
    series = replace(
        TimeSeries.from_frame(table.drop_duplicates(["run", "t"])), source=frames[0].attrs["source"]
    )
    return Reading(series, f"time t; {len(runs)} run(s); states {', '.join(series.names)}")


def _frame(source: Any, hints: Hints) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        frame = source.copy()
    else:
        try:
            frame = pd.read_csv(source, names=hints.columns and list(hints.columns))
        except (OSError, ValueError) as error:
            raise InputError(f"{source}: {error}") from None
        frame.attrs["source"] = Path(source).name
    frame.attrs.setdefault("source", "the data")
    return frame if "t" in frame else frame.assign(t=np.arange(len(frame)) / (hints.fps or 1))


def read(sources: Any, **options: Any) -> pd.DataFrame:
    """Read tables into one tidy DataFrame."""
    reading = load(sources, **options)
    for message in reading.warnings:
        warnings.warn(message, Vid2daeWarning, stacklevel=2)
    return reading.series.to_frame()
