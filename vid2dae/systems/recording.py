"""The parts of a model that record a fit's named parameters, its inputs and its events."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from vid2dae.engine.fit import Fit
from vid2dae.expr.tree import Node, names_in, spell, substituted
from vid2dae.model import Model, drives, parts
from vid2dae.series import Array, Indices

# Numbers that are stored of the inputs and their times. More would pass the limit of a model file.
MOST_STORED = 2_000_000


def written(fit: Fit, node: Node) -> Node:
    """The expression with the fitted numbers in place of the parameters."""
    return substituted(node, {name: fit[name] for name in fit.system.parameters})


def parameters(fit: Fit, covariance: Array, names: Iterable[str]) -> tuple[parts.Parameter, ...]:
    """These parameters by name. One that was not fitted has no standard error."""
    errors = dict(zip(fit.system.free, np.sqrt(np.abs(np.diag(covariance))).tolist(), strict=True))
    return tuple(parts.Parameter(name, float(fit[name]), errors.get(name)) for name in names)


def with_drives(model: Model, fits: Sequence[tuple[Fit, Indices]], runs: Sequence[Indices]) -> Model:
    """The model with the fits' inputs and events.

    Each fit comes with its rows of the whole series, and `runs` are the rows of each of the model's runs.
    """
    owners = {name: (fit, rows) for fit, rows in fits for name in _inputs(fit)}
    stride = 1 + (len(owners) + 1) * sum(map(len, runs)) // MOST_STORED
    recorded = []
    for run, own in zip(model.runs, runs, strict=True):
        kept, t, columns = np.union1d(own[::stride], own[-1:]), np.empty(0), {}
        for name, (fit, rows) in owners.items():
            at = np.searchsorted(rows, kept)
            t, columns[name] = fit.samples.series.t[at], fit.samples.inputs[name][at]
        recorded.append(drives.recorded(run, t, columns))
    events = (
        parts.Event(
            spell(written(fit, event.trigger)),
            {name: spell(written(fit, node)) for name, node in event.resets.items()},
        )
        for fit, _ in fits
        for event in fit.system.events
    )
    initial = {
        name: spell(written(fit, node))
        for fit, _ in fits
        for name, node in fit.system.initial.items()
        if (used := names_in(written(fit, node))) and used <= owners.keys()
    }
    return replace(model, inputs=tuple(owners), events=tuple(events), initial=initial, runs=tuple(recorded))


def _inputs(fit: Fit) -> list[str]:
    """The inputs that the chosen terms use."""
    system = fit.system
    nodes = [
        *(node for _, node in system.dynamics.values()),
        *(node for part in (system.observed, system.constraints, system.initial) for node in part.values()),
        *(node for event in system.events for node in (event.trigger, *event.resets.values())),
    ]
    used = set().union(*(names_in(system.plain(node)) for node in nodes))
    return [name for name in system.inputs if name in used]
