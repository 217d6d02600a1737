"""Choosing the variables and the stretch of data that a page shows, where all would be too much."""

from dataclasses import replace

import numpy as np

from vid2dae.model import Model
from vid2dae.report.axes import evidence_of
from vid2dae.report.motion import plottable, trace_of
from vid2dae.series import Indices, TimeSeries

# Panels in one figure; it then still fits on a printed page.
MOST_PANELS = 15
# A page-wide plot can show this many swings, or this many restarts of a chaotic simulation.
MOST_SWINGS = 30
MOST_HORIZONS = 6
# A peak of the spectrum this far above its median is an oscillation, and not noise.
PEAK_RATIO = 8


def chosen_names(model: Model) -> tuple[list[str], str]:
    """The names that stand for the whole, and a sentence that says so if they are not all."""
    known = plottable(model)
    if model.system == "grid":
        first_of_order = {m.order: m.variable.removeprefix("phi") for m in reversed(model.dynamics)}
        nodes = [first_of_order[order] for order in (2, 1) if order in first_of_order]
        names = [kind + node for node in nodes for kind in ("phi", "omega", "P") if kind + node in known]
        swinging = {quantity.of for quantity in model.quantities if quantity.name == "H"}
        bus = next((name[1:] for name in known if name[0] == "V" and f"phi{name[1:]}" not in swinging), None)
        names += [kind + bus for kind in ("phi", "V", "P")] if bus and len(nodes) < 2 else []
        if names:
            return names, "One node of each kind."
    moving = [motion.variable for motion in model.dynamics if motion.variable in known]
    if model.system == "mechanics" and moving:
        return moving[:MOST_PANELS], ""
    known = [name for name in known if name in (*model.variables, *moving)] or known
    scope = f"The first {MOST_PANELS} of {len(known)} variables." if len(known) > MOST_PANELS else ""
    return known[:MOST_PANELS], scope


def close_up(model: Model, name: str) -> tuple[Model, str]:
    """The model with as much of its evidence as a plot of `name` can resolve, and a sentence on it."""
    data, check = evidence_of(model).data, model.validation
    if model.system == "grid":
        return _with_rows(model, np.flatnonzero(data.run == 0)), "The first run." if data.run[-1] else ""
    if (np.diff(data.t) <= 0).any():
        return model, "Each run has its own colour."
    whole = data.t[-1] - data.t[0]
    span = whole * MOST_SWINGS / max(_swings(trace_of(model, name).measured), 1)
    if check and check.restarted:
        span = min(span, MOST_HORIZONS * check.horizon)
    if not 0 < 1.5 * span < whole:
        return model, ""
    longest = np.flatnonzero(data.run == np.bincount(data.run).argmax())
    return _with_rows(model, longest[data.t[longest] <= data.t[longest[0]] + span]), "A part of the record."


def _swings(values: np.ndarray) -> int:
    steps = np.diff(values[np.isfinite(values)])
    spectrum = np.abs(np.fft.rfft(steps))[: len(steps) // 6] if len(steps) > 6 else np.zeros(1)
    return int(np.argmax(spectrum)) if spectrum.max() > PEAK_RATIO * np.median(spectrum) else 0


def _with_rows(model: Model, rows: Indices) -> Model:
    evidence = evidence_of(model)
    cut = {key: part.rows(rows) for key, part in vars(evidence).items() if isinstance(part, TimeSeries)}
    return replace(model, evidence=replace(evidence, **cut))  # type: ignore[arg-type]
