"""Checking a discovered grid: for synchrony, and against a MATPOWER case."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from vid2dae.model.parts import Line
from vid2dae.series import Array
from vid2dae.systems.grid.case import Case
from vid2dae.systems.grid.columns import listed
from vid2dae.systems.grid.network import Grid
from vid2dae.systems.grid.odds import HIDDEN
from vid2dae.systems.grid.phasors import MEGAWATTS, Phasors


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
