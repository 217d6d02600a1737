"""What is known of an AC grid, and the model that is made of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from vid2dae.model import Model, drives
from vid2dae.model.parts import Coefficient, Constraint, Evidence, Run
from vid2dae.series import Array, Indices, TimeSeries
from vid2dae.systems.grid import checks
from vid2dae.systems.grid.ac import equations
from vid2dae.systems.grid.ac.loads import Load
from vid2dae.systems.grid.ac.machines import Rotor, Stator
from vid2dae.systems.grid.ac.snapshots import KINDS
from vid2dae.systems.grid.ac.wiring import Wiring
from vid2dae.systems.grid.columns import Layout
from vid2dae.systems.grid.events import complete_rows, moves, only

_MOST_STORED = 2_000_000  # numbers of the inputs, which keeps a model file within its limit


@dataclass
class Findings:
    """What is known of a grid so far.

    Attributes:
        series, noise: with a run for each stretch between disturbances.
        record: the table's own run at each row.
        loads: the law of each power that has one; `inside` the network, if that is a reduced one.
        fed: the stators that are no lines.
        given: the powers that are inputs, as they were measured.
    """

    series: TimeSeries
    noise: Array
    record: Indices
    layout: Layout
    rotors: dict[int, Rotor]
    notes: list[str]
    doubts: list[str] = field(default_factory=list)
    loads: dict[str, Load] = field(default_factory=dict)
    inside: bool = False
    fed: list[Stator] = field(default_factory=list)
    given: list[str] = field(default_factory=list)

    def complete(
        self, nodes: Sequence[int], series: TimeSeries | None = None, noise: Array | None = None
    ) -> tuple[TimeSeries, Array]:
        """The rows at which these nodes have all of their phasors."""
        names = [name for kind in KINDS for node in nodes if (name := f"{kind}_{node}") in self.series.names]
        return complete_rows(*only(series or self.series, self.noise if noise is None else noise, names))


def assembled(found: Findings, wiring: Wiring, frequency: float) -> Model:
    series, called = replace(found.series, run=found.record), found.layout.called
    swings = [rotor.swing for rotor in found.rotors.values() if not rotor.governed]
    held, excited = held_voltages(found)
    doubts, notes = list(found.doubts), list(found.notes)
    if found.rotors:
        notes.append(f"Generators (second order): {called(list(found.rotors))}.")
    elif not doubts:
        doubts.append(
            "No node swings as a rotor does, so there are no dynamics. H needs a rotor's angle and power."
        )
    if governed := [node for node, rotor in found.rotors.items() if rotor.governed]:
        doubts.append(
            f"The mechanical power varies at {called(governed)}, as under a governor, so no swing equation "
            "is given. H allows for any slow change of that power; it leaves out the governor itself, D and "
            "the exciter."
        )
    if excited:
        doubts.append(
            f"The voltage behind the stator varies at {called(excited)}, as under an exciter, which is not "
            "modelled."
        )
    levels = {
        equations.level_name(name, load.exponent): load.at(np.arange(len(series)))
        for name, load in found.loads.items()
        if found.inside or len(load.levels) > 1
    }
    laws = [] if found.inside else [equations.load_law(name, load) for name, load in found.loads.items()]
    rules = [
        *equations.balances(wiring, series.names, found.fed, found.loads if found.inside else ()),
        *laws,
        *held,
    ]
    inputs = levels | {name: series[name] for name in found.given}
    starts = [start for rows in series.runs() if (start := _start(found, rows))]
    power_unit = series.units.get(f"P_{wiring.nodes[0]}", "")
    lines = equations.lines(wiring, f"V_{wiring.nodes[0]}" in series.names)
    model = Model(
        status="partial" if lines or found.rotors or not (wiring.unexplained or wiring.excess) else "none",
        system="grid",
        variables=series.names,
        units=series.units,
        time_unit=series.time_unit or "s",
        inputs=tuple(inputs),
        constraints=tuple(rule for rule in rules if not found.inside or not wiring.unexplained),
        dynamics=tuple(swing.equation() for swing in swings),
        alternatives=tuple(equations.alternatives(wiring)),
        quantities=(
            *(q for rotor in found.rotors.values() for q in rotor.quantities(frequency, power_unit)),
            *equations.shunts(wiring, power_unit),
        ),
        lines=lines,
        runs=tuple(_run(series, rows, initial, inputs) for rows, initial in starts),
        notes=tuple(notes),
        warnings=tuple(doubts),
        evidence=Evidence(series),
    )
    if doubts or not starts:
        return model
    firsts = [rows.start for rows, _ in starts]
    pieces = [
        checks.Piece(start[0], run, start[1])
        for rows in found.series.runs()
        if (start := _start(found, rows))
        and (run := int(np.searchsorted(firsts, start[0].start, "right")) - 1) >= 0
    ]
    model, follows = checks.validated(model, series, found.noise, pieces)
    return replace(model, status="ok") if follows else model


def held_voltages(found: Findings) -> tuple[list[Constraint], list[int]]:
    """A constraint for each rotor's voltage that is constant, and the rotors whose voltage is not."""
    held, excited = [], []
    for node in (node for node in found.rotors if f"V_{node}" in found.series.names):
        own, noise = only(found.series, found.noise, [name := f"V_{node}"])
        if moves(own[name], noise[:, 0]):
            excited.append(node)
        else:
            level = Coefficient(
                "1", -float(np.nanmean(own[name])), float(np.nanstd(own[name]) / np.sqrt(len(own)))
            )
            held.append(equations.constraint([Coefficient(name, 1.0), level], name))
    return held, excited


def _start(found: Findings, rows: slice) -> tuple[slice, dict[str, float]] | None:
    """These rows from the first that is complete, with the rotors' state and first guesses of the rest."""
    series = found.series
    names = [name for name in series.names if not name.startswith("omega")]
    complete = np.flatnonzero(np.isfinite(series.rows(rows).select(names).values).all(axis=1))
    if len(complete) < checks.SHORTEST_RUN:
        return None
    first = rows.start + int(complete[0])
    initial = {name: float(series[name][first]) for name in names}
    calm = series.rows(np.flatnonzero(series.run[first : rows.stop] == series.run[first]) + first)
    for rotor in (rotor for rotor in found.rotors.values() if not rotor.governed):
        initial[f"phi_{rotor.swing.node}"], initial[rotor.swing.speed] = rotor.swing.start(calm)
    return (slice(first, rows.stop), initial) if np.isfinite(list(initial.values())).all() else None


def _run(series: TimeSeries, rows: slice, initial: dict[str, float], inputs: Mapping[str, Array]) -> Run:
    kept = np.arange(rows.start, rows.stop)
    run = Run(float(series.t[kept[0]]), float(series.t[kept[-1]]), initial, len(kept))
    kept = np.union1d(kept[:: 1 + len(inputs) * len(series) // _MOST_STORED], kept[-1:])
    return drives.recorded(run, series.t[kept], {name: values[kept] for name, values in inputs.items()})
