"""From phasor measurements to a grid's lines and swing equations."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from vid2dae.errors import InputError
from vid2dae.model import Model
from vid2dae.model.parts import Evidence
from vid2dae.prepare.noise import estimate_noise
from vid2dae.series import Array, TimeSeries
from vid2dae.systems.grid import checks, results
from vid2dae.systems.grid.angles import USUAL_FREQUENCY
from vid2dae.systems.grid.columns import Layout
from vid2dae.systems.grid.events import Events, complete_rows, find_events
from vid2dae.systems.grid.joint import Balances
from vid2dae.systems.grid.matpower import read_case
from vid2dae.systems.grid.phasors import read_phasors
from vid2dae.systems.grid.proposals import propose
from vid2dae.systems.grid.swing import Swing, find_swing
from vid2dae.systems.grid.topology import Topology, find_topology
from vid2dae.systems.options import Options

# No instrument resolves less than this share of what moves most; finer residuals are not evidence of lines.
_RESOLUTION = 1e-5
# Errors that grow with the reading do not show in the noise of the quiet stretches. This share of a column's
# own spread allows for them.
_ACCURACY = 1e-3
_ROUNDING = 1e-7  # of a value's size: single precision, in which phasors are sent
_CLEAR = 5.0  # standard errors


def discover(table: TimeSeries, options: Options) -> Model:
    _check(options)
    case = read_case(options.case) if options.case else None
    phasors = read_phasors(table, options)
    phasors = replace(phasors, series=phasors.series.select([n for n in phasors.series.names if n[0] != "V"]))
    nodes, frequency = phasors.layout.nodes, phasors.frequency or USUAL_FREQUENCY
    noise = _noise(phasors.series)
    events = find_events(phasors.series, noise)
    series, topology, notes, warnings = _network(events.series, noise, nodes, options.method)
    swings = [swing for node in nodes if (swing := find_swing(series, noise, node, options.method))]
    lines = tuple(line for flow, line in results.lines(topology.fit, nodes).items() if flow in topology.sure)
    starts = checks.runs(series, swings)

    doubts = [*phasors.doubts, *_doubts(topology, swings, phasors.layout)]
    notes = [*phasors.notes, *_happenings(events), *notes, *_findings(topology, swings, phasors.layout)]
    if swings and not phasors.frequency:
        notes.append(
            f"H and D are for a nominal frequency of {frequency:g} Hz; set another with --frequency."
        )
    if case:
        notes += checks.comparison(case, nodes, lines, np.compress(topology.unresolved, nodes).tolist())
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
        warnings=(*phasors.warnings, *warnings, *doubts),
        evidence=Evidence(series),
    )
    if len(swings) < len(nodes) or len(constraints) < len(nodes) or not starts:
        return model
    simulated, validation, follows = checks.simulate(model, series, noise, [rows for rows, _ in starts])
    model = replace(model, validation=validation, evidence=Evidence(series, simulated))
    if not follows:
        reason = "The simulation does not follow the phases; check the units of time, phase and frequency."
        return replace(model, warnings=(*model.warnings, reason))
    if doubts:
        return model
    verdict = checks.synchrony(results.as_grid(topology.fit, swings, frequency), topology.fit.data.phase[-1])
    return replace(model, status="ok", notes=(*model.notes, verdict))


def _check(options: Options) -> None:
    for flag in ("degree", "constraints", "known", "algebraic"):
        if getattr(options, flag) not in (None, ()):
            raise InputError(f"--{flag} does not apply to a grid, which has one power balance for each node")


def _noise(series: TimeSeries) -> Array:
    """Each sample's noise, but no less than could be resolved in the columns of its kind."""
    kinds = np.array([name.partition("_")[0] for name in series.names])
    floor = np.empty(len(kinds))
    for kind in set(kinds):
        values = series.values[:, kinds == kind]
        size = np.nanmax(np.abs(values)) if kind in ("P", "Q") else 1.0  # radians have a size of their own
        floor[kinds == kind] = max(_RESOLUTION * np.nanstd(values, axis=0).max(), _ROUNDING * (size or 1.0))
    floor = np.maximum(floor, _ACCURACY * np.nanstd(series.values, axis=0) * (kinds != "phi"))
    return np.fmax(estimate_noise(series), floor)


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
    return bool(total < -_CLEAR * np.sqrt(variance))


def _only(series: TimeSeries, noise: Array, *kinds: str) -> tuple[TimeSeries, Array]:
    """The complete rows of these kinds of column."""
    kept = [j for j, name in enumerate(series.names) if name.partition("_")[0] in kinds]
    return complete_rows(series.select([series.names[j] for j in kept]), noise[:, kept])


def _network(
    series: TimeSeries, noise: Array, nodes: Sequence[int], method: str
) -> tuple[TimeSeries, Topology, list[str], list[str]]:
    """The series with power counted into the lines, the lines, and the notes and warnings on the way."""
    notes: list[str] = []
    warnings: list[str] = []
    if _counts_power_drawn(*_only(series, noise, "phi", "P"), nodes):
        series = replace(
            series, values=series.values * [-1 if name[0] in "PQ" else 1 for name in series.names]
        )
        notes.append(
            "The table counts power drawn from the grid, so P here is its negative: the power fed in."
        )
    proposals = propose(*_only(series, noise, "phi", "P"), nodes, method)

    def fitted(*kinds: str) -> Topology:
        data = Balances(*_only(series, noise, *kinds), nodes, reactive="Q" in kinds)
        return find_topology(data, proposals, revise=method != "paper")

    topology = fitted("phi", "P")
    if f"Q_{nodes[0]}" in series.names:
        both = fitted("phi", "P", "Q")
        if not (both.failing.any() or topology.inexact):
            return series, both, notes, warnings
        warnings.append("Reactive power was left out: it does not follow the phases, as when voltages vary.")
    return series, topology, notes, warnings


def _happenings(events: Events) -> Iterator[str]:
    if events.kicks:
        yield f"Found {events.kicks} unmarked kick{'s' * (events.kicks > 1)}, and started a run at each."
    if events.glitches:
        yield f"Set aside {events.glitches} spike{'s' * (events.glitches > 1)} seen at one node only."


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
