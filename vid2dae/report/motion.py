"""Plots of the data beside the model's simulation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from vid2dae.errors import InputError
from vid2dae.model import Model
from vid2dae.report.axes import (
    COLOURS,
    GREY,
    MOST_VECTOR_POINTS,
    ORANGE,
    SKY,
    axis_label,
    evidence_of,
    given_or_new,
    legend_above,
    time_label,
)
from vid2dae.series import Array, TimeSeries

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Points drawn in one plot. A page cannot show more, so longer data are thinned evenly.
MOST_POINTS = 20_000


@dataclass(frozen=True)
class Trace:
    """One quantity over the rows to draw. `simulated` is NaN where there is no simulation."""

    name: str
    t: Array
    measured: Array
    simulated: Array
    runs: list[slice]
    overlaid: bool  # whether the runs share their times, and so need a colour each

    def colours(self, index: int) -> tuple[str, str]:
        """Of a run's data, and of its simulation."""
        return (COLOURS[index % len(COLOURS)],) * 2 if self.overlaid else (SKY, ORANGE)


def plot_fit(
    model: Model, name: str | None = None, *, run: int | None = None, ax: Axes | None = None
) -> Axes:
    """Data (dots) and simulation (lines) against time.

    Args:
        model: as `discover` or `fit` returned it, with its data.
        name: a variable or a coordinate; by default the first that has an equation.
        run: one run, counted from 0; by default all.
        ax: the axes to draw on and return; by default a new figure's.
    """
    trace, ax = trace_of(model, name, run), given_or_new(ax)
    _compare(ax, trace, (trace.t, trace.measured), (trace.t, trace.simulated))
    ax.set(xlabel=time_label(model), ylabel=axis_label(model, trace.name))
    return ax


def plot_residuals(
    model: Model, name: str | None = None, *, run: int | None = None, ax: Axes | None = None
) -> Axes:
    """Data minus simulation against time; a pattern here is something that the model misses.

    Args:
        model: as `discover` or `fit` returned it, with its data.
        name: a variable or a coordinate; by default the first that has an equation.
        run: one run, counted from 0; by default all.
        ax: the axes to draw on and return; by default a new figure's.
    """
    trace = trace_of(model, name, run)
    if np.isnan(trace.simulated).all():
        raise InputError(f"the model has no simulation of {trace.name}, so there are no residuals")
    ax = given_or_new(ax)
    ax.axhline(0, color=GREY, linewidth=0.8)
    _dots(ax, trace, trace.t, trace.measured - trace.simulated)
    ax.set(xlabel=time_label(model), ylabel=axis_label(model, trace.name, "residual of "))
    return ax


def plot_phase(
    model: Model,
    x: str | None = None,
    y: str | None = None,
    *,
    run: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The phase portrait.

    Args:
        model: as `discover` or `fit` returned it, with its data.
        x, y: the variables on the two axes; by default a coordinate and its velocity.
        run: one run, counted from 0; by default all.
        ax: the axes to draw on and return; by default a new figure's.
    """
    across = trace_of(model, x, run)
    up, ax = trace_of(model, y or _partner(model, across.name), run), given_or_new(ax)
    measured, simulated = across.measured, across.simulated
    if any(q.is_angle for q in model.coordinates if q.name == across.name):
        measured, simulated = _within_a_turn(measured), _within_a_turn(simulated)
    _compare(ax, across, (measured, up.measured), (simulated, up.simulated))
    ax.set(xlabel=axis_label(model, across.name), ylabel=axis_label(model, up.name))
    return ax


def plottable(model: Model) -> list[str]:
    """The names that have data, with the differential variables first; then the unmeasured states."""
    evidence = evidence_of(model)
    known = [*(evidence.states.names if evidence.states else ()), *evidence.data.names]
    moving = [motion.variable for motion in model.dynamics if motion.variable in known]
    unmeasured = evidence.simulated_states.names if evidence.simulated_states else ()
    return list(dict.fromkeys([*moving, *known, *unmeasured]))


def _partner(model: Model, name: str) -> str:
    """What a phase portrait draws against `name`: its velocity, or else another variable."""
    others = [other for other in plottable(model) if other != name]
    if not others:
        raise InputError(f"a phase portrait needs a second variable besides {name}")
    return next((v for v in (f"{name}_dot", name.replace("phi_", "omega_")) if v in others), others[0])


def trace_of(model: Model, name: str | None, run: int | None = None) -> Trace:
    evidence, names = evidence_of(model), plottable(model)
    if name not in names:
        spellings = {None: names[0]} | {label: known for known, label in model.labels.items()}
        if spellings.get(name) not in names:
            raise InputError(f"there are no data of {name}; choose from {', '.join(names[:12])}")
        name = spellings[name]
    data = evidence.data
    rows = np.arange(len(data)) if run is None else np.flatnonzero(data.run == run)
    if not len(rows):
        raise InputError(f"the data have no run {run}; their runs are numbered from 0 to {data.run[-1]}")
    rows = rows[:: -(-len(rows) // MOST_POINTS)]

    def column(*sources: TimeSeries | None) -> Array:
        found = (series[name][rows] for series in sources if series is not None and name in series.names)
        return next(found, np.full(len(rows), np.nan))

    t, runs = data.t[rows], list(data.with_columns({}).rows(rows).runs())
    measured, simulated = column(evidence.states, data), column(evidence.simulated_states, evidence.simulated)
    return Trace(name, t, measured, simulated, runs, overlaid=bool((np.diff(t) <= 0).any()))


def _within_a_turn(angle: Array) -> Array:
    """Between -π and π, with a gap where the angle goes over the top."""
    turns = np.round(angle / (2 * np.pi))
    return np.where(np.abs(np.diff(turns, prepend=turns[0])) > 0, np.nan, angle - 2 * np.pi * turns)


def _dots(ax: Axes, trace: Trace, x: Array, y: Array) -> None:
    size = float(np.clip(60 / np.sqrt(len(x)), 1.6, 4))
    for i, rows in enumerate(trace.runs):
        ax.plot(
            *(x[rows], y[rows], "o"),
            color=trace.colours(i)[0],
            markersize=size,
            markeredgewidth=0,
            alpha=0.55 if trace.overlaid else 0.9,
            label="_" if i else "data",
            rasterized=len(x) > MOST_VECTOR_POINTS,
        )


def _compare(ax: Axes, trace: Trace, measured: tuple[Array, Array], simulated: tuple[Array, Array]) -> None:
    _dots(ax, trace, *measured)
    x, y = simulated
    if not np.isfinite(x + y).any():
        return
    limits = ax.get_xlim(), ax.get_ylim()  # a simulation that runs away must not squash the data
    for i, rows in enumerate(trace.runs):
        ax.plot(x[rows], y[rows], color=trace.colours(i)[1], linewidth=0.8, label="_" if i else "simulation")
    if np.isfinite(measured[0] + measured[1]).any():
        ax.set(xlim=limits[0], ylim=limits[1])
    legend_above(ax)
