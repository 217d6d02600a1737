"""What `Model.simulate` runs: the fitted data's runs, times and initial values, unless others are given."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vid2dae.errors import InputError, Vid2daeWarning
from vid2dae.expr.parser import read
from vid2dae.expr.program import Program
from vid2dae.model import drives
from vid2dae.model.parts import Contents, Run
from vid2dae.model.simulation import Simulator
from vid2dae.series import Array, TimeSeries

# Rows of a run whose own sampling is not stored: enough for a smooth plot.
DEFAULT_SAMPLES = 1001
# Cells of the result (400 MB).
MOST_CELLS = 50_000_000


def simulate(
    model: Contents,
    duration: float | None,
    times: ArrayLike | None,
    initial: Mapping[str, float],
    run: int | None,
    inputs: Any = None,
) -> TimeSeries:
    simulator = Simulator(model)
    changes = _initial_values(model, simulator, initial)
    constants = {} if inputs is None else drives.constants(model, inputs)
    if constants is None:
        runs = _tabled_runs(model, drives.table(model, inputs), run)
    else:
        chosen = _chosen_runs(
            model, 0 if run is None and (changes or constants or times is not None) else run
        )
        runs = [(number, replace(own, inputs=own.inputs | constants), None) for number, own in chosen.items()]
    most_rows = MOST_CELLS // (len(simulator.outputs) + 1) // len(runs)
    clocks, blocks = [], []
    for count, (number, stretch, rows) in enumerate(runs):
        if times is not None:
            clock = _checked(times, duration)
        else:
            clock = _sampled(stretch, duration, most_rows) if duration is not None or rows is None else rows
        drive = drives.Drive(model.inputs, stretch)
        start = stretch.initial | (_starts(model, drive, clock[0]) if inputs is not None else {}) | changes
        trajectory = simulator.run(clock, start, run=number, drive=drive)
        cautions = [f"{trajectory.failure}. Later rows are empty."] if trajectory.failure else []
        if (
            drive.span
            and not drive.span[0] - drive.step <= clock[0] <= clock[-1] <= drive.span[1] + drive.step
        ):
            span = f"{drive.span[0]:.6g} to {drive.span[1]:.6g}"
            cautions.append(f"the inputs are known from t = {span}, and hold their values beyond that.")
        for caution in cautions:
            warnings.warn(f"run {count}: " * (len(runs) > 1) + caution, Vid2daeWarning, stacklevel=3)
        clocks.append(clock)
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


def _chosen_runs(model: Contents, run: int | None) -> dict[int, Run]:
    runs = dict(enumerate(model.runs or [Run(0.0, 0.0)]))
    if run is None:
        return runs
    if run not in runs:
        raise InputError(f"the model has no run {run}; its runs are numbered from 0 to {len(runs) - 1}")
    return {run: runs[run]}


def _tabled_runs(model: Contents, table: TimeSeries, run: int | None) -> list[tuple[int, Run, Array | None]]:
    """For each run of the table: the fitted run that it starts as, that with its inputs, and its times."""
    is_paired = run is None and table.run_count == len(model.runs)
    runs: list[tuple[int, Run, Array | None]] = []
    for count, part in enumerate(map(table.rows, table.runs())):
        ((number, own),) = _chosen_runs(model, count if is_paired else run or 0).items()
        steady = {name: value for name, value in own.inputs.items() if not isinstance(value, tuple)}
        kept = {name: value for name, value in steady.items() if name not in part.names}
        stretch = Run(float(part.t[0]), float(part.t[-1]), own.initial, len(part), dict(kept))
        runs.append((number, drives.recorded(stretch, part.t, part.columns), part.t))
    return runs


def _starts(model: Contents, drive: drives.Drive, t: float) -> dict[str, float]:
    """The initial values that follow from the inputs."""
    program = Program([read(text) for text in model.initial.values()], [*model.inputs, "t"])
    values = program(np.append(drive(np.array([t])), t)).tolist() if model.initial else []
    return dict(zip(model.initial, values, strict=True))


def _initial_values(model: Contents, simulator: Simulator, given: Mapping[str, float]) -> dict[str, float]:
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
