"""Checking a discovered grid: against its data, for synchrony, and against a MATPOWER case."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from vid2dae.model import Model
from vid2dae.model.parts import Evidence, Line, Quantity, Run, Validation
from vid2dae.model.simulation import Simulator
from vid2dae.series import Array, TimeSeries
from vid2dae.systems.grid.case import Case
from vid2dae.systems.grid.columns import listed
from vid2dae.systems.grid.network import Grid
from vid2dae.systems.grid.odds import HIDDEN
from vid2dae.systems.grid.phasors import MEGAWATTS, Phasors
from vid2dae.systems.grid.swing import SETTLING, Swing

_SIMULATED_NODES = 250  # runs times nodes: about a second of simulation
_FEWEST_SIMULATED = 3  # runs
_MOST_STEPS = 20_000  # of the solver in one run; a right model needs under a thousand
_MISS = 0.2  # of the phases' motion, that a simulation may leave beyond noise
_NOISE_ALLOWANCE = 2.0  # in noise levels: the start is as noisy as the samples that it is compared with
SHORTEST_RUN = 5  # samples; fewer say nothing of a simulation


def runs(series: TimeSeries, swings: Sequence[Swing]) -> list[tuple[slice, Run]]:
    """The rows and the start of each run, from its first time at which every state is known."""
    generators = [swing for swing in swings if swing.order == 2]
    unmeasured = [swing for swing in generators if swing.speed not in series.names]
    states = [name for name in series.names if name.startswith("phi_")]
    states += [swing.speed for swing in generators if swing not in unmeasured]
    values, found = series.select(states).values, []
    for run in series.runs():
        complete = run.start + np.flatnonzero(np.isfinite(values[run]).all(axis=1))
        complete = complete[complete >= run.start + SETTLING * bool(unmeasured)]
        if len(complete) < SHORTEST_RUN:
            continue
        rows = slice(int(complete[0]), run.stop)
        initial = dict(zip(states, values[rows.start].tolist(), strict=True))
        initial |= {swing.speed: swing.start(series.rows(rows))[1] for swing in unmeasured}
        start, end = series.t[[rows.start, rows.stop - 1]].tolist()
        if np.isfinite(list(initial.values())).all():
            found.append((rows, Run(start, end, initial, rows.stop - rows.start)))
    return found


class Piece(NamedTuple):
    """Some rows to simulate, the model's run that they lie in, and the state at the first of them."""

    rows: slice
    run: int
    initial: Mapping[str, float]


def validated(model: Model, series: TimeSeries, noise: Array, pieces: Sequence[Piece]) -> tuple[Model, bool]:
    """The model with a simulation of some of the pieces, and whether the phases follow it."""
    simulator, values = Simulator(model), np.full(series.values.shape, np.nan)
    phases = [j for j, name in enumerate(series.names) if name.startswith("phi_")]
    count = min(len(pieces), max(_FEWEST_SIMULATED, _SIMULATED_NODES // len(phases)))
    chosen = [pieces[k] for k in np.linspace(0, len(pieces) - 1, count).round().astype(int)]
    squares, finished = np.zeros(3), True
    for rows, run, initial in chosen:
        path = simulator.run(series.t[rows], initial, run=run, most_steps=_MOST_STEPS)
        finished &= path.failure is None
        for j, name in enumerate(series.names):
            values[rows, j] = path.columns.get(name, np.nan)
        squares += _squares(*(table[rows, phases] for table in (series.values, values, noise)))
    error, motion, white = np.sqrt(squares / sum(piece.rows.stop - piece.rows.start for piece in chosen))
    horizon = max(float(np.ptp(series.t[piece.rows])) for piece in chosen)
    follows = bool(finished and error <= np.hypot(_MISS * motion, _NOISE_ALLOWANCE * white))
    reason = "The simulation does not follow the phases; check the units of time, phase and frequency."
    return replace(
        model,
        validation=Validation(float(error), "rad", horizon, len(pieces) > 1),
        evidence=Evidence(series, replace(series, values=values)),
        quantities=model.quantities if follows else doubted(model.quantities),
        warnings=(*model.warnings, *[reason] * (not follows)),
    ), follows


def doubted(quantities: Sequence[Quantity]) -> tuple[Quantity, ...]:
    """The figures of equations that are in doubt."""
    return tuple(replace(quantity, remark=quantity.remark or "doubtful") for quantity in quantities)


def _squares(measured: Array, simulated: Array, noise: Array) -> Array:
    """The error, motion and noise of the phases about their common turn, which is free to drift."""
    complete = np.isfinite(measured + simulated).all(axis=1)
    measured, simulated = (
        x[complete] - x[complete].mean(axis=1, keepdims=True) for x in (measured, simulated)
    )
    parts = measured - simulated, measured - measured.mean(axis=0), noise[complete]
    return len(noise) * np.array([np.mean(part**2) for part in parts])


def synchrony(grid: Grid, phase: Array) -> str:
    """Whether the grid has a stable state, near these phases, in which all nodes turn together."""
    links = sparse.csr_array((grid.strength, tuple(grid.ends.T)), (len(grid.nodes),) * 2)
    if (islands := csgraph.connected_components(links, directed=False)[0]) > 1:
        return (
            f"The model does not synchronise as a whole: it is {islands} islands with no line between them."
        )
    found = grid.synchrony(phase) or grid.synchrony(np.zeros(len(phase)))
    if found is None:
        return (
            "The model does not synchronise: no state was found in which its lines carry the injected power."
        )
    if (rate := grid.recovery_rate(found[0])) <= 0:
        return "The model does not synchronise: the state in which all nodes turn together is unstable."
    return (
        f"The model synchronises at {grid.frequency + found[1] / (2 * np.pi):.3f} Hz. "
        f"Its slowest disturbance decays with a time constant of {1 / rate:.2g} s."
    )


def comparison(case: Case, phasors: Phasors, lines: Sequence[Line], unresolved: Collection[int]) -> list[str]:
    """The case's lines that were not found, the found ones that it lacks, and the admittances' errors."""
    nodes = phasors.layout.nodes
    found = {line.nodes for line in lines}
    paper_order = max((False, True), key=lambda first: len(found & case.admittances(first).keys()))
    expected = {pair for pair in case.admittances(paper_order) if set(pair) <= set(nodes)}
    buses, generators = case.numbering(paper_order)
    names = {node: f"bus {bus}" for bus, node in buses.items()}
    names |= {node: f"generator at {bus}" for bus, node in generators.items()}

    def spelled(pairs: Collection[tuple[int, int]]) -> str:
        def one(a: int, b: int) -> str:
            return f"{a}–{b}" + (f" ({names[a]}, {names[b]})" if paper_order and {a, b} <= set(names) else "")

        return listed([one(*pair) for pair in sorted(pairs)], len(pairs)) if pairs else "none"

    undecided = {pair for pair in expected - found if set(pair) <= set(unresolved)}
    order = "generators, terminals, then other buses" if paper_order else "its bus numbers"
    notes = [
        f"Found {len(found & expected)} of the {len(expected)} lines of {case.source}, with the nodes as "
        f"{order}. "
        f"Missing: {spelled(expected - found - undecided)}. Extra: {spelled(found - expected)}."
    ]
    if undecided:
        notes.append(f"The data cannot confirm or rule out its lines {spelled(undecided)}.")
    notes += _admittances(case, paper_order, phasors, lines)
    if absent := [str(bus) for bus, node in buses.items() if node not in nodes]:
        notes.append(f"The data have no columns for its bus{'es' * (len(absent) > 1)} {listed(absent)}.")
    return notes


def _admittances(case: Case, paper_order: bool, phasors: Phasors, lines: Sequence[Line]) -> Iterator[str]:
    """How far the admittances between buses are from the case's, on the case's own bases."""
    buses, listed_ = case.numbering(paper_order)[0], case.admittances(paper_order, bare=True)
    unit = phasors.series.units.get(f"P_{phasors.layout.nodes[0]}", "").lower()
    power = MEGAWATTS[unit] / case.base_power if unit in MEGAWATTS else 1.0
    levels = {
        node: case.base_voltages.get(bus, 0) / phasors.bases[node] if node in phasors.bases else 1.0
        for bus, node in buses.items()
    }
    misses, far = [], []
    for line in lines:
        if line.susceptance is None or line.nodes not in listed_ or not set(line.nodes) <= levels.keys():
            continue
        if not (scale := power * levels[line.nodes[0]] * levels[line.nodes[1]]) > 0:
            yield "Admittances were not compared: that needs the voltages' unit, and the case's baseKV."
            return
        true, found = listed_[line.nodes], scale * complex(line.conductance or 0, line.susceptance)
        misses.append(abs(found / true - 1))
        if abs(found - true) > HIDDEN * scale * np.hypot(
            line.conductance_stderr or 0, line.susceptance_stderr or 0
        ):
            far.append((misses[-1], f"{line.nodes[0]}–{line.nodes[1]} is {found:.3g}, not {true:.3g}"))
    if misses:
        named = listed([text for _, text in sorted(far, reverse=True)], 8) if far else "none"
        yield (
            f"The admittances differ from the case's by a median {np.median(misses):.2%}, and at most "
            f"{max(misses):.2%}. Beyond {HIDDEN:g} standard errors: {named}."
        )
