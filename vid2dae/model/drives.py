"""The values of a model's inputs during a simulation: as recorded, or as the user gives them."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from vid2dae.errors import InputError
from vid2dae.model.parts import Contents, Run
from vid2dae.prepare.inputs import between
from vid2dae.series import Array, TimeSeries


class Drive:
    """The inputs of one run, at any time.

    Attributes:
        span: the times between which the varying inputs are known; None if none varies.
        step: the mean time between their samples.
    """

    def __init__(self, names: tuple[str, ...], run: Run) -> None:
        known = {name: np.array(run.inputs.get(name, math.nan), float) for name in names}
        if missing := [name for name, values in known.items() if not np.isfinite(values).any()]:
            raise InputError(f"the run has no values of the input {missing[0]}; give them with --inputs")
        self._varies = np.array([values.ndim > 0 for values in known.values()], bool)
        self._constants = np.array([math.nan if values.ndim else values for values in known.values()], float)
        self.span, self.step, self.samples = None, math.inf, len(run.times)
        if self._varies.any():
            self._curve = between(np.array(run.times), np.array([v for v in known.values() if v.ndim]).T)
            self.span = (run.times[0], run.times[-1])
            self.step = (run.times[-1] - run.times[0]) / max(len(run.times) - 1, 1) or math.inf

    def __call__(self, t: Array) -> Array:
        """(k,) times -> (inputs, k)."""
        values = np.repeat(self._constants[:, None], len(t), axis=1)
        if self.span:
            values[self._varies] = self._curve(t).T
        return values


def recorded(run: Run, t: Array, columns: Mapping[str, Array]) -> Run:
    """The run with these inputs. One that never changes is stored as a single number."""
    inputs = dict(run.inputs)
    for name, column in columns.items():
        known = column[np.isfinite(column)]
        if len(known):
            inputs[name] = tuple(column.tolist()) if np.ptp(known) else float(known[0])
    varies = any(isinstance(values, tuple) for values in inputs.values())
    return replace(run, inputs=inputs, times=tuple(t.tolist()) if varies else ())


def constants(model: Contents, given: Any) -> dict[str, float] | None:
    """The inputs by identifier, if `given` holds a number for each; None if it is a table."""
    if not model.inputs:
        raise InputError("the model has no inputs; leave them out")
    if not isinstance(given, Mapping) or not all(isinstance(value, Real) for value in given.values()):
        return None
    names = {model.labels.get(name, name): name for name in model.inputs} | {n: n for n in model.inputs}
    for spelling, value in given.items():
        if spelling not in names:
            raise InputError(f"{spelling} is not one of the model's inputs: {', '.join(model.inputs)}")
        if not math.isfinite(value):
            raise InputError(f"the input {spelling} must be a finite number, not {value!r}")
    return {names[spelling]: float(value) for spelling, value in given.items()}


def table(model: Contents, source: Any) -> TimeSeries:
    """The model's inputs in a table, found by identifier or by the user's spelling."""
    from vid2dae import tables

    series = tables.load(source, states="*").series
    if {series.time_unit, model.time_unit} == {"frame", "s"}:
        raise InputError(f"{series.source} and the model must both count seconds, or both frames")
    columns = series.columns | {name: values[series.run] for name, values in series.conditions.items()}
    own = {series.labels.get(name, name): name for name in columns} | {name: name for name in columns}
    found = {name: own.get(name) or own.get(model.labels.get(name, name)) for name in model.inputs}
    steady = {name for name in found if all(isinstance(run.inputs.get(name), float) for run in model.runs)}
    lacking = [name for name, column in found.items() if not column]
    if needed := lacking if len(lacking) == len(found) else [name for name in lacking if name not in steady]:
        raise InputError(
            f"{series.source} has no column for the input {needed[0]}, only {', '.join(columns)}"
        )
    for name, column in found.items():
        if column and (unit := series.units.get(column)) and model.units.get(name, unit) != unit:
            raise InputError(f"{series.source} has {name} in {unit}, and the model in {model.units[name]}")
    return series.with_columns({name: columns[column] for name, column in found.items() if column})
