"""The one time-series type that readers produce and the finders consume."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from vid2dae.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]

_WORD = re.compile(r"[A-Z]?[^\W\d_A-Z]+|[A-Z]+(?![^\W\d_A-Z])")
_ANGLE = {"angle", "theta", "θ", "winkel", "ángulo", "angulo", "angolo", "ângulo", "hoek", "угол"}
_NO_ANGLE = {"d", "dt", "dot", "ddot", "rate", "vel", "velocity", "speed", "acc", "accel", "acceleration"}
_NO_ANGLE |= {"sin", "cos", "temp", "temperature"}
_ANGLE_UNITS = {
    **dict.fromkeys(["rad", "rads", "radian", "radians"], "rad"),
    **dict.fromkeys(["deg", "degree", "degrees", "°", "º", "grad", "grados", "degrés"], "deg"),
}


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """Samples of some states over one or more runs.

    Attributes:
        t: (n,) times, strictly increasing within each run.
        values: (n, d) samples, NaN where missing.
        names: d distinct identifiers, used in expressions.
        run: (n,) run numbers 0, 1, ...; the rows of a run are adjacent.
        labels: the user's own spelling of each name that differs from it.
        units: the unit of each name, where known.
        time_unit: "s", "frame" (no clock was given) or "" (unlabelled).
        source: what to call the data in messages, usually a file name.
        conditions: constants such as a dose, by identifier, with one value for each run (NaN if unknown).
            They are not states; `labels` and `units` describe them too.
        run_names: what the source calls each run, such as a well or a sheet; empty if it names none.
    """

    t: Array
    values: Array
    names: tuple[str, ...]
    run: Indices
    labels: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    time_unit: str = ""
    source: str = "the data"
    conditions: dict[str, Array] = field(default_factory=dict)
    run_names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        # Runs that were renumbered other than by `rows` or `with_runs` must not inherit another's facts.
        if len(self.run_names) != self.run_count:
            object.__setattr__(self, "run_names", ())
        if any(len(values) != self.run_count for values in self.conditions.values()):
            object.__setattr__(self, "conditions", {})

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, name: str) -> Array:
        return self.values[:, self.names.index(name)]

    @property
    def columns(self) -> dict[str, Array]:
        """Each state's samples by name, as terms expect them."""
        return dict(zip(self.names, self.values.T, strict=True))

    @property
    def run_count(self) -> int:
        return int(self.run[-1]) + 1 if len(self.run) else 0

    def angle_unit(self, name: str) -> str | None:
        """Either "rad" or "deg" for an angle, "" for one whose heading gives no unit; else None."""
        heading = f"{self.labels.get(name, name)} {name}"
        words = {word.lower() for word in _WORD.findall(heading)}
        unit = self.units.get(name, "").lower().rstrip(".")
        stated = {_ANGLE_UNITS.get(text) for text in ([unit] if unit else words)} - {None}
        if words & _NO_ANGLE or (unit and not stated) or not (unit or words & _ANGLE):
            return None
        return stated.pop() if stated else ""

    def places(self) -> Indices:
        """Each row's position in its run."""
        return np.arange(len(self)) - np.searchsorted(self.run, self.run)

    def runs(self) -> Iterator[slice]:
        """The rows of each run."""
        edges = [0, *(np.flatnonzero(np.diff(self.run)) + 1).tolist(), len(self)]
        return (slice(start, stop) for start, stop in pairwise(edges) if stop > start)

    def rows(self, keep: Mask | Indices | slice) -> TimeSeries:
        """These rows only, with the remaining runs renumbered."""
        kept, run = np.unique(self.run[keep], return_inverse=True)
        return replace(self, t=self.t[keep], values=self.values[keep], run=run, **self._of_runs(kept))

    def with_runs(self, run: Indices) -> TimeSeries:
        """The same rows cut into other runs, each with the conditions of the run in which it starts."""
        return replace(self, run=run, **self._of_runs(self.run[np.diff(run, prepend=-1) != 0]))

    def _of_runs(self, numbers: Indices) -> dict[str, Any]:
        return {
            "conditions": {name: values[numbers] for name, values in self.conditions.items()},
            "run_names": tuple(self.run_names[number] for number in numbers) if self.run_names else (),
        }

    def select(self, names: Sequence[str]) -> TimeSeries:
        """These states only, in this order."""
        return self.with_columns({name: self[name] for name in names})

    def with_columns(self, columns: dict[str, Array]) -> TimeSeries:
        """Other states at the same times."""
        values = np.column_stack(list(columns.values())) if columns else np.empty((len(self), 0))
        return replace(self, values=values, names=tuple(columns))

    def to_frame(self) -> pd.DataFrame:
        """A tidy table: `run` (if there are several), `t`, then the states; the rest in `attrs`."""
        import pandas as pd

        runs = {"run": self.run} if len(self) and self.run[-1] > 0 else {}
        frame = pd.DataFrame({**runs, "t": self.t, **self.columns})
        frame.attrs = {
            "labels": dict(self.labels),
            "units": dict(self.units),
            "time_unit": self.time_unit,
            "source": self.source,
        }
        if self.conditions:
            frame.attrs["conditions"] = {name: values.tolist() for name, values in self.conditions.items()}
        if self.run_names:
            frame.attrs["run_names"] = list(self.run_names)
        return frame

    @classmethod
    def from_frame(cls, frame: pd.DataFrame | Array) -> TimeSeries:
        """The inverse of `to_frame`, for a table that is already tidy.

        An array is one run, with a row for each time step and the states x0, x1, ... as in scikit-learn.
        """
        import pandas as pd

        if not isinstance(frame, pd.DataFrame):
            return cls._from_array(frame)
        names = tuple(name for name in frame.columns if name not in ("run", "t"))
        if "t" not in frame.columns or not all(isinstance(n, str) and n.isidentifier() for n in names):
            raise InputError("the table needs a column t and plain names; pass it through vid2dae.read first")
        t = frame["t"].to_numpy(float)
        run = frame["run"].factorize()[0] if "run" in frame.columns else np.zeros(len(t), np.intp)
        order = np.lexsort((t, run))
        t, run = t[order], run[order]
        if not np.all((np.diff(t) > 0) | (np.diff(run) > 0)):
            raise InputError(
                "times are missing or repeated in a run; pass the table through vid2dae.read first"
            )
        known: dict[str, Any] = {
            key: frame.attrs[key] for key in ("labels", "units", "time_unit", "source") if key in frame.attrs
        }
        numbers = frame["run"].unique() if "run" in frame.columns else None
        known |= remembered_runs(frame.attrs, numbers)
        return cls(t, frame[list(names)].to_numpy(float)[order], names, run, **known)

    @classmethod
    def _from_array(cls, rows: object) -> TimeSeries:
        try:
            values = np.array(rows, float)
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.ndim != 2 or not values.size:
            raise InputError("give a table from vid2dae.read, or an array with a row for each sample")
        names = tuple(f"x{number}" for number in range(values.shape[1]))
        t = np.arange(len(values), dtype=float)
        return cls(t, values, names, np.zeros(len(t), np.intp), time_unit="frame")


def remembered_runs(attrs: Mapping[Any, Any], numbers: Iterable[Any] | None) -> dict[str, Any]:
    """The `conditions` and `run_names` that a tidy table's `attrs` hold for these values of its `run`.

    The lists are indexed by run number, so they stay right when rows are taken out. With no `run` column
    (None), they apply only if they are of one run.
    """
    conditions, names = attrs.get("conditions", {}), attrs.get("run_names", ())
    count = min(map(len, [*conditions.values(), *([names] if names else [])]), default=0)
    wanted = [0] * (count == 1) if numbers is None else list(numbers)
    if not wanted or not all(number in range(count) for number in wanted):
        return {}
    at = np.array(wanted, np.intp)
    return {
        "conditions": {name: np.array(values, float)[at] for name, values in conditions.items()},
        "run_names": tuple(names[number] for number in at) if names else (),
    }
