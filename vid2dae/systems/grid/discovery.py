"""From phasor measurements to a grid's lines and swing equations."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from vid2dae.errors import InputError
from vid2dae.model import Model
from vid2dae.model.parts import Evidence
from vid2dae.series import Array, TimeSeries
from vid2dae.systems.grid import checks, results
from vid2dae.systems.grid.ac import discovery as ac
from vid2dae.systems.grid.angles import USUAL_FREQUENCY
from vid2dae.systems.grid.columns import Layout
from vid2dae.systems.grid.events import complete_rows, find_events, noise_of, only
from vid2dae.systems.grid.joint import Balances
from vid2dae.systems.grid.matpower import read_case
from vid2dae.systems.grid.odds import CLEAR
from vid2dae.systems.grid.phasors import Phasors, read_phasors
from vid2dae.systems.grid.proposals import propose
from vid2dae.systems.grid.swing import Swing, find_swing
from vid2dae.systems.grid.topology import Topology, find_topology
from vid2dae.systems.options import Options


def discover(table: TimeSeries, options: Options) -> Model:
    _check(options)
    case = read_case(options.case) if options.case else None
    phasors = read_phasors(table, options)
    noise = noise_of(phasors.series)
    if _counts_power_drawn(*_only(phasors.series, noise, "phi", "P"), phasors.layout.nodes):
        signs = [-1 if name[0] in "PQ" else 1 for name in phasors.series.names]
        note = "The table counts power drawn from the grid, so P here is its negative: the power fed in."
        phasors = replace(
            phasors,
            series=replace(phasors.series, values=phasors.series.values * signs),
            notes=(*phasors.notes, note),
        )
    model, unresolved = ac.discover(phasors, noise, options) or _oscillators(phasors, noise, options)
    notes = [*phasors.notes, *model.notes]
    if model.quantities and not phasors.frequency:
        notes.append(
            f"H and D are for a nominal frequency of {USUAL_FREQUENCY:g} Hz; set another with --frequency."
        )
    if case:
        notes += checks.comparison(case, phasors, model.lines, unresolved)
    if phasors.doubts:
        status = "partial" if model.status == "ok" else model.status
        model = replace(model, status=status, quantities=checks.doubted(model.quantities))
    return replace(model, notes=tuple(notes), warnings=(*phasors.warnings, *phasors.doubts, *model.warnings))


def _oscillators(phasors: Phasors, noise: Array, options: Options) -> tuple[Model, Collection[int]]:
    """The paper's model, and the nodes at which its lines are in doubt."""
    if options.inputs:
        raise InputError(
            "--inputs needs a grid with voltage magnitudes and reactive power, whose loads are algebraic"
        )
    nodes, frequency = phasors.layout.nodes, phasors.frequency or USUAL_FREQUENCY
    series, noise = only(phasors.series, noise, [name for name in phasors.series.names if name[0] != "V"])
    events = find_events(series, noise)
    series = events.series
    topology, warnings = _network(series, noise, nodes, options.method)
    swings = [swing for node in nodes if (swing := find_swing(series, noise, node, options.method))]
    lines = tuple(line for flow, line in results.lines(topology.fit, nodes).items() if flow in topology.sure)
    starts = checks.runs(series, swings)

    doubts = list(_doubts(topology, swings, phasors.layout))
    notes = [*events.notes(restarted=True), *_findings(topology, swings, phasors.layout)]
    if len(series.names) < len(phasors.series.names):
        notes.append(
            "Voltage magnitudes are taken as constant: they hardly move, or there is no reactive power."
        )
    constraints = tuple(results.constraints(topology, nodes))
    power_unit = series.units.get(f"P_{nodes[0]}", "")
    model = Model(
        status="partial" if lines or swings or not topology.failing.any() else "none",
        system="grid",
        variables=series.names,
        units=series.units,
        time_unit=series.time_unit or "s",
        constraints=constraints,
        dynamics=tuple(swing.equation() for swing in swings),
        quantities=tuple(q for swing in swings for q in swing.quantities(frequency, power_unit)),
        lines=lines,
        refinements=tuple(results.refinements(topology, series, nodes)),
        runs=tuple(run for _, run in starts),
        notes=tuple(notes),
        warnings=(*warnings, *doubts),
        evidence=Evidence(series),
    )
    if len(swings) == len(nodes) <= len(constraints) and starts:
        pieces = [checks.Piece(rows, k, run.initial) for k, (rows, run) in enumerate(starts)]
        model, follows = checks.validated(model, series, noise, pieces)
        if follows and not doubts:
            grid = results.as_grid(topology.fit, swings, frequency)
            model = replace(
                model, status="ok", notes=(*notes, checks.synchrony(grid, topology.fit.data.phase[-1]))
            )
    return model, np.compress(topology.unresolved, nodes).tolist()


def _check(options: Options) -> None:
    for flag in ("degree", "constraints", "known", "algebraic"):
        if getattr(options, flag) not in (None, ()):
            raise InputError(f"--{flag} does not apply to a grid, which has one power balance for each node")


def _counts_power_drawn(series: TimeSeries, noise: Array, nodes: Sequence[int]) -> bool:
    """A node whose phase leads sends power into its lines, so on the whole the two rise together."""
    total = variance = 0.0
    columns = [[series.names.index(f"{kind}_{node}") for node in nodes] for kind in ("phi", "P")]
    for run in series.runs():
        (phase, power), (phase_noise, power_noise) = (
            [x[run][:, j] for j in columns] for x in (series.values, noise)
        )
        phase, power = phase - phase.mean(axis=0), power - power.mean(axis=0)
        phase -= phase.mean(axis=1, keepdims=True)
        total += np.sum(phase * power)
        variance += np.sum((phase * power_noise) ** 2 + (power * phase_noise) ** 2)
    return bool(total < -CLEAR * np.sqrt(variance))


def _only(series: TimeSeries, noise: Array, *kinds: str) -> tuple[TimeSeries, Array]:
    """The complete rows of these kinds of column."""
    return complete_rows(
        *only(series, noise, [name for name in series.names if name.partition("_")[0] in kinds])
    )


def _network(
    series: TimeSeries, noise: Array, nodes: Sequence[int], method: str
) -> tuple[Topology, list[str]]:
    """The lines, and any warning on the way."""
    proposals = propose(*_only(series, noise, "phi", "P"), nodes, method)

    def fitted(*kinds: str) -> Topology:
        data = Balances(*_only(series, noise, *kinds), nodes, reactive="Q" in kinds)
        return find_topology(data, proposals, revise=method != "paper")

    topology = fitted("phi", "P")
    if not all(f"Q_{node}" in series.names for node in nodes):
        return topology, []
    both = fitted("phi", "P", "Q")
    if not (both.failing.any() or topology.inexact):
        return both, []
    return topology, ["Reactive power was left out: it does not follow the phases, as when voltages vary."]


def _findings(topology: Topology, swings: Sequence[Swing], layout: Layout) -> Iterator[str]:
    if generators := [swing.node for swing in swings if swing.order == 2]:
        yield f"Generators (second order): {layout.called(generators)}."
    if topology.limit and not topology.unresolved.any():
        yield f"No line was missed that is stronger than about {float(f'{topology.limit:.2g}'):g}."


def _doubts(topology: Topology, swings: Sequence[Swing], layout: Layout) -> Iterator[str]:
    nodes = layout.nodes
    if failing := np.compress(topology.failing, nodes).tolist():
        yield (
            f"No set of lines explains the power at {layout.called(failing)}. There may be too few kicks, an "
            "unmeasured bus, varying voltages, or a column with the wrong unit, sign or time."
        )
    if unsure := np.compress(topology.unresolved & ~topology.failing, nodes).tolist():
        yield (
            f"Too little excitation to settle the lines at {layout.called(unsure)}. Only "
            "certain lines are listed. Record more kicks, or stronger ones."
        )
    if topology.inexact:
        yield (
            f"The balances leave up to {topology.inexact:.1%} of a power's variation, which is more than its "
            "noise, as when voltages vary. Weak lines may be missing, and the standard errors are too small."
        )
    if unknown := sorted(set(nodes) - {swing.node for swing in swings}):
        yield (
            f"No swing equation was established for {layout.called(unknown)}: there is too "
            "little motion, or the injected power is not constant."
        )
