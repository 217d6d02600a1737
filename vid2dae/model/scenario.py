"""What `Model.simulate` runs: the fitted data's runs, times and initial values, unless others are given."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from vid2dae.errors import InputError, Vid2daeWarning
from vid2dae.model.parts import Run
from vid2dae.model.simulation import Simulator
from vid2dae.series import Array, TimeSeries

if TYPE_CHECKING:
    from vid2dae.model.model import Model

# Rows of a run whose own sampling is not stored: enough for a smooth plot.
DEFAULT_SAMPLES = 1001
# Cells of the result (400 MB).
MOST_CELLS = 50_000_000


def simulate(
    model: Model,
    duration: float | None,
    times: ArrayLike | None,
    initial: Mapping[str, float],
    run: int | None,
) -> TimeSeries:
    simulator = Simulator(model)
    changes = _initial_values(model, simulator, initial)
    runs = _chosen_runs(model, 0 if run is None and (changes or times is not None) else run)
    most_rows = MOST_CELLS // (len(simulator.outputs) + 1) // len(runs)
    clocks, blocks = [], []
    for number, stretch in runs.items():
        clocks.append(_sampled(stretch, duration, most_rows) if times is None else _checked(times, duration))
        trajectory = simulator.run(clocks[-1], {**stretch.initial, **changes}, run=number)
        if trajectory.failure:
            place = f"run {number}: " if len(runs) > 1 else ""
            warnings.warn(f"{place}{trajectory.failure}. Later rows are empty.", Vid2daeWarning, stacklevel=3)
        blocks.append(np.column_stack(list(trajectory.columns.values())))
    return TimeSeries(
        np.concatenate(clocks),
        np.vstack(blocks),
        tuple(simulator.outputs),
        np.repeat(np.arange(len(runs)), [len(clock) for clock in clocks]),
        labels=model.labels,
        units=model.units,
        time_unit=model.time_unit,
        source="the simulation",
    )


def _chosen_runs(model: Model, run: int | None) -> dict[int, Run]:
    runs = dict(enumerate(model.runs or [Run(0.0, 0.0)]))
    if run is None:
        return runs
    if run not in runs:
        raise InputError(f"the model has no run {run}; its runs are numbered from 0 to {len(runs) - 1}")
    return {run: runs[run]}


def _initial_values(model: Model, simulator: Simulator, given: Mapping[str, float]) -> dict[str, float]:
    """The user's values under the states' own names."""
    values = {}
    for spelling, value in given.items():
        name = simulator.state_called(spelling)
        if name is None:
            states = ", ".join(simulator.states[:12]) + (", ..." if simulator.states[12:] else "")
            cause = "follows from the others" if spelling in model.variables else "is not in the model"
            raise InputError(f"{spelling} {cause}; initial values can be given for {states}")
        try:
            values[name] = float(value)
        except (TypeError, ValueError):
            values[name] = math.nan
        if not math.isfinite(values[name]):
            raise InputError(f"the initial value of {spelling} must be a finite number, not {value!r}")
    return values


def _sampled(run: Run, duration: float | None, most_rows: int) -> Array:
    """Even times from the run's start, as far apart as its data were."""
    fitted = run.end - run.start
    if duration is None and fitted <= 0:
        raise InputError("the model stores no times; give a duration")
    duration = fitted if duration is None else duration
    if not 0 < duration < math.inf:
        raise InputError(f"the duration must be a positive number, not {duration}")
    intervals = max((run.samples or DEFAULT_SAMPLES) - 1, 1) * (duration / fitted if fitted > 0 else 1)
    if intervals > most_rows:
        raise InputError(
            f"that makes {intervals:.3g} rows a run, over the limit of {most_rows:,}; shorten it"
        )
    return _checked(run.start + np.linspace(0, duration, max(round(intervals), 1) + 1), None)


def _checked(times: ArrayLike, duration: float | None) -> Array:
    if duration is not None:
        raise InputError("give either a duration or times, not both")
    try:
        t = np.asarray(times, dtype=float)
    except (TypeError, ValueError):
        t = np.empty(0)
    if t.ndim != 1 or not len(t) or not np.isfinite(t).all() or (np.diff(t) <= 0).any():
        raise InputError("the times must be a list of increasing numbers")
    return t
