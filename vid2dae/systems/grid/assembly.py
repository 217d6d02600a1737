"""What is known of a grid, and the model that is made of it, for oscillators and AC grids alike."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from vid2dae.engine.regression import hidden_quarters
from vid2dae.model import Model, drives
from vid2dae.model.parts import Coefficient, Constraint, Evidence, Quantity, Run
from vid2dae.series import Array, Indices, Mask, TimeSeries
from vid2dae.systems.grid import equations, validation
from vid2dae.systems.grid.ac.machines import Stator
from vid2dae.systems.grid.columns import Layout
from vid2dae.systems.grid.events import SHORTEST_RUN, moves, only
from vid2dae.systems.grid.loads import Load
from vid2dae.systems.grid.swing import Swing
from vid2dae.systems.grid.wiring import Wiring
from vid2dae.systems.recording import MOST_STORED
from vid2dae.systems.status import concluded


@dataclass
class Findings:
    """What is known of a grid so far.

    Attributes:
        series, noise: with a run for each stretch between disturbances.
        record: the model's run at each row. A simulation goes through a load's step, but not through a kick.
        doubts: why it cannot be "ok", beside the network's own; `gaps` are those that leave it incomplete.
        loads: the law of each power that has one; `inside` the network, if that is a reduced one.
        fed: the stators that are no lines.
        given: the powers that are inputs, as they were measured.
        unbalanced: the powers that get no equation at all.
    """

    series: TimeSeries
    noise: Array
    record: Indices
    layout: Layout
    swings: dict[int, Swing]
    notes: list[str]
    doubts: list[str] = field(default_factory=list)
    gaps: list[str] = field(default_factory=list)
    loads: dict[str, Load] = field(default_factory=dict)
    inside: bool = False
    fed: list[Stator] = field(default_factory=list)
    given: list[str] = field(default_factory=list)
    unbalanced: list[str] = field(default_factory=list)

    @property
    def moving(self) -> list[Swing]:
        """The swing equations that are believed."""
        excited = self.held_voltages()[1]
        return [swing for node, swing in self.swings.items() if not (swing.governed or node in excited)]

    def held_voltages(self) -> tuple[list[Constraint], list[int]]:
        """A constraint for each rotor's voltage that is constant, and the rotors whose voltage is not."""
        held, excited = [], []
        for node in (node for node in self.swings if f"V_{node}" in self.series.names):
            own, noise = only(self.series, self.noise, [name := f"V_{node}"])
            if moves(own[name], noise[:, 0]):
                excited.append(node)
            else:
                error = float(np.nanstd(own[name]) / np.sqrt(len(own)))
                level = Coefficient("1", -float(np.nanmean(own[name])), error)
                held.append(equations.constraint([Coefficient(name, 1.0), level], name))
        return held, excited


# The same lines fitted to some of the rows, and the loads if they change with the lines.
Refit = Callable[[Mask], tuple[Wiring, dict[str, Load]]]


def assembled(found: Findings, wiring: Wiring, refit: Refit, frequency: float) -> Model:
    """The model with its verdict. It is "ok" if nothing is in doubt, and it predicts data hidden from it."""
    series, gaps = replace(found.series, run=found.record), [*found.gaps, *_machine_gaps(found)]
    model, pieces = _written(found, wiring)
    unit = series.units.get(f"P_{wiring.nodes[0]}", "")
    figures, excited = list[Quantity](), found.held_voltages()[1]
    for node, swing in found.swings.items():
        own = swing.quantities(frequency, unit)
        figures += validation.doubted(own) if node in excited else own
    figures += equations.shunts(wiring, unit) if _has_voltages(found, wiring) else []
    generators = [node for node, swing in found.swings.items() if swing.order == 2]
    notes = [f"Generators (second order): {found.layout.called(generators)}."] if generators else []
    failures = [*(() if found.inside else wiring.doubts(found.layout)), *found.doubts, *gaps]
    model = replace(
        model,
        alternatives=tuple(equations.alternatives(wiring)),
        quantities=tuple(figures),
        notes=(*found.notes, *notes, *wiring.notes(found.layout)),
        evidence=Evidence(series),
    )
    solved = {rule.solves_for for rule in model.constraints}
    if gaps or wiring.unexplained or any(f"P_{node}" not in solved for node in found.layout.nodes):
        return concluded(model, failures)
    model, reason = validation.replayed(model, series, pieces)
    if not (reason or failures):
        predicted = _predicted(found, refit, hidden := hidden_quarters(found.series))
        model, reason = validation.held_out(model, found.series, found.noise, predicted, hidden)
    if reason:
        advice = "Check the units of time, phase and frequency, and that the injected powers are constant."
        failures.append(f"{reason[0].upper()}{reason[1:]}. {advice}")
        model = replace(model, quantities=validation.doubted(model.quantities))
    return concluded(model, failures)


def _predicted(found: Findings, refit: Refit, hidden: Mask) -> Array | None:
    """A simulation of the model whose lines, swing equations and starts are fitted to the other rows."""
    wiring, loads = refit(~hidden)
    refitted = [swing.refitted(found.series, found.noise, hidden) for swing in found.swings.values()]
    if len(swings := {swing.node: swing for swing in refitted if swing}) < len(refitted):
        return None
    model, pieces = _written(replace(found, swings=swings, loads=found.loads | loads), wiring, settled=True)
    return validation.simulated(model, found.series, pieces, every=2)


def _written(found: Findings, wiring: Wiring, settled: bool = False) -> tuple[Model, list[validation.Piece]]:
    """The equations and runs, and each stretch as a piece to simulate."""
    series = replace(found.series, run=found.record)
    levels = {
        equations.level_name(name, load.exponent): load.at(np.arange(len(series)))
        for name, load in found.loads.items()
        if found.inside or len(load.levels) > 1
    }
    inputs = levels | {name: series[name] for name in found.given}
    names = set(series.names).difference(found.unbalanced)
    rules = [
        *equations.balances(wiring, names, found.fed, found.loads if found.inside else ()),
        *(equations.load_law(name, load) for name, load in found.loads.items() if not found.inside),
        *found.held_voltages()[0],
    ]
    stride = 1 + len(inputs) * len(series) // MOST_STORED

    def pieces(runs: Iterable[slice], settled: bool) -> Iterator[validation.Piece]:
        for rows, initial in _starts(found, runs, settled):
            kept = np.append(np.arange(rows.start, rows.stop - 1, stride), rows.stop - 1)
            run = Run(float(series.t[kept[0]]), float(series.t[kept[-1]]), initial, rows.stop - rows.start)
            columns = {name: values[kept] for name, values in inputs.items()}
            yield validation.Piece(rows, drives.recorded(run, series.t[kept], columns))

    lines = equations.lines(wiring, _has_voltages(found, wiring))
    model = Model(
        status="ok",
        system="grid",
        variables=series.names,
        units=series.units,
        time_unit=series.time_unit or "s",
        inputs=tuple(inputs),
        constraints=tuple(rule for rule in rules if not found.inside or not wiring.unexplained),
        dynamics=tuple(swing.equation() for swing in found.moving),
        lines=lines,
        runs=tuple(run for _, run in pieces(series.runs(), settled=False)),
    )
    return model, list(pieces(found.series.runs(), settled))


def _has_voltages(found: Findings, wiring: Wiring) -> bool:
    return f"V_{wiring.nodes[0]}" in found.series.names


def _machine_gaps(found: Findings) -> Iterator[str]:
    called = found.layout.called
    if not (found.swings or found.gaps):
        yield "No node swings as a rotor does, so there are no dynamics. H needs a rotor's angle and power."
    if governed := [node for node, swing in found.swings.items() if swing.governed]:
        yield (
            f"The mechanical power varies at {called(governed)}, as under a governor, so no swing equation "
            "is given. H allows for any slow change of that power; it leaves out the governor itself, D and "
            "the exciter."
        )
    if excited := found.held_voltages()[1]:
        yield (
            f"The voltage behind the stator varies at {called(excited)}, as under an exciter, so no swing "
            "equation is given. If such a node is a generator's terminal and not its rotor, its H is wrong."
        )


def _starts(
    found: Findings, runs: Iterable[slice], settled: bool
) -> Iterator[tuple[slice, dict[str, float]]]:
    """Each run from its first row with every state, and with first guesses of what must be solved for.

    A state is the fitted one where there is one; with `settled`, it must be.
    """
    series = found.series
    kinds = ("phi", "V", "P", "Q") if found.loads or found.given else ("phi",)
    states = {name: x for name, x in series.columns.items() if name.partition("_")[0] in kinds}
    for swing in found.moving:
        for name in (f"phi_{swing.node}", swing.speed)[: swing.order]:
            measured = series.columns.get(name, np.nan)
            fitted = swing.path.get(name, measured)
            states[name] = np.where(np.isfinite(fitted) | settled, fitted, measured)
    table = np.column_stack(list(states.values()))
    for run in runs:
        if len(complete := run.start + np.flatnonzero(np.isfinite(table[run]).all(axis=1))) >= SHORTEST_RUN:
            yield (
                slice(int(complete[0]), run.stop),
                dict(zip(states, table[complete[0]].tolist(), strict=True)),
            )
