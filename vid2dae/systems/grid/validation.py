"""Simulating a grid's written model, and handing the engine what it predicts of hidden data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vid2dae.engine import regression
from vid2dae.engine.samples import Samples
from vid2dae.engine.verdict import Fault
from vid2dae.model import Model
from vid2dae.model.drives import Drive
from vid2dae.model.parts import Evidence, Quantity, Run, Validation
from vid2dae.model.simulation import PACE_STEPS, Simulator
from vid2dae.series import Array, Mask, TimeSeries

_SIMULATED_NODES = 250  # stretches times nodes: about a second of simulation


class Piece(NamedTuple):
    """Some rows, as a run: the state at the first of them, and their inputs."""

    rows: slice
    run: Run


def simulated(model: Model, series: TimeSeries, pieces: Sequence[Piece], every: int = 1) -> Array | None:
    """(n, k) the model along some of the pieces, and NaN elsewhere; None if a simulation broke down.

    The pieces are spread over the record, and `every` thins them further.
    """
    simulator, values = Simulator(model), np.full(series.values.shape, np.nan)
    count = min(len(pieces), _SIMULATED_NODES // _phases(series).sum() + 1)
    for k in np.linspace(0, len(pieces) - 1, count).round().astype(int)[::-every]:
        rows, run = pieces[k]
        path = simulator.run(
            series.t[rows], run.initial, most_steps=PACE_STEPS, drive=Drive(model.inputs, run)
        )
        if path.failure:
            return None
        for j, name in enumerate(series.names):
            values[rows, j] = path.columns.get(name, np.nan)
    return values if count else None


def replayed(model: Model, series: TimeSeries, pieces: Sequence[Piece]) -> tuple[Model, str]:
    """The model with its simulation as evidence, and the reason if there is none."""
    if (values := simulated(model, series, pieces)) is None:
        return model, Fault.NO_FIT.value
    horizon = max(run.end - run.start for rows, run in pieces if np.isfinite(values[rows.start]).any())
    error = _phase_error(series, values, np.ones(len(series), bool))
    check = Validation(error, "rad", horizon, len(pieces) > 1)
    return replace(model, validation=check, evidence=Evidence(series, replace(series, values=values))), ""


def held_out(
    model: Model, series: TimeSeries, noise: Array, predicted: Array | None, hidden: Mask
) -> tuple[Model, str]:
    """The model with its miss of the `hidden` rows, as `predicted` without them; and any reason to object.

    The series has a run for each stretch between disturbances. Each kind of column is judged as a whole.
    """
    if predicted is None or model.validation is None:
        return model, Fault.NO_FIT.value
    check = replace(model.validation, held_out=_phase_error(series, predicted, hidden))
    model, (measured, predicted) = replace(model, validation=check), _about_turn(series, predicted)
    rows = np.flatnonzero(np.isfinite(predicted).any(axis=1))
    used = np.isfinite(predicted[rows]).all(axis=0) & np.isfinite(measured[rows]).any(axis=0)
    names = np.compress(used, series.names).tolist()
    kinds = np.unique([name.partition("_")[0] for name in names], return_inverse=True)[1]
    own = replace(series, values=measured).rows(rows).select(names)
    samples = Samples(own, noise[rows][:, used], bodies=tuple(kinds.tolist()))
    holds, miss = regression.held_out(samples, predicted[rows][:, used], hidden[rows])
    return model, "" if holds else Fault.MISSES.worded(miss)


def doubted(quantities: Sequence[Quantity]) -> tuple[Quantity, ...]:
    """The figures of equations that are in doubt."""
    return tuple(replace(quantity, remark=quantity.remark or "doubtful") for quantity in quantities)


def _phases(series: TimeSeries) -> Mask:
    return np.array([name.startswith("phi_") for name in series.names])


def _about_turn(series: TimeSeries, values: Array) -> tuple[Array, Array]:
    """The data and their simulation, with the phases about their common turn, which is free to drift."""
    phases, measured, values = _phases(series), series.values.copy(), values.copy()
    values[:, phases] -= values[:, phases].mean(axis=1, keepdims=True)
    gaps = (measured - values)[:, phases]
    measured[:, phases] -= (np.nansum(gaps, axis=1) / np.isfinite(gaps).sum(axis=1).clip(1))[:, None]
    return measured, values


def _phase_error(series: TimeSeries, values: Array, rows: Mask) -> float:
    gaps = np.subtract(*_about_turn(series, values))[np.ix_(rows, _phases(series))]
    return float(np.sqrt(np.nansum(gaps**2) / max(np.isfinite(gaps).sum(), 1)))
