"""The paper's model of a grid: coupled oscillators, each with a power balance and a swing equation."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy import sparse

from vid2dae.errors import InputError
from vid2dae.expr.terms import ONE, sin, variable
from vid2dae.model import Model
from vid2dae.model.parts import Line, Refinement
from vid2dae.series import Array, Mask, TimeSeries
from vid2dae.sodas.refinement import Spectrum
from vid2dae.sodas.windows import SAMPLE_ROWS
from vid2dae.systems.grid.angles import USUAL_FREQUENCY
from vid2dae.systems.grid.assembly import Findings, assembled
from vid2dae.systems.grid.checks import synchrony
from vid2dae.systems.grid.events import complete_columns, find_events, only
from vid2dae.systems.grid.joint import Balances, Fit, Flow
from vid2dae.systems.grid.loads import Load
from vid2dae.systems.grid.network import Grid
from vid2dae.systems.grid.odds import ALL_PAIRS
from vid2dae.systems.grid.phasors import Phasors
from vid2dae.systems.grid.proposals import propose
from vid2dae.systems.grid.swing import Swing, find_swing
from vid2dae.systems.grid.topology import Topology, find_topology
from vid2dae.systems.grid.wiring import Wiring, ranked
from vid2dae.systems.options import Options


def discover(phasors: Phasors, noise: Array, options: Options) -> tuple[Model, Wiring]:
    if options.inputs:
        raise InputError(
            "--inputs needs a grid with voltage magnitudes and reactive power, whose loads are algebraic"
        )
    layout, frequency = phasors.layout, phasors.frequency or USUAL_FREQUENCY
    series, noise = only(phasors.series, noise, [name for name in phasors.series.names if name[0] != "V"])
    events, nodes = find_events(series, noise), layout.nodes
    series = events.series
    topology, warnings = _network(series, noise, nodes, options.method)
    reactive = topology.fit.data.reactive
    swings = {node: swing for node in nodes if (swing := find_swing(series, noise, node))}
    found = Findings(series, noise, series.run, layout, swings, [*events.notes(restarted=True)])
    found.unbalanced = [] if reactive else [name for name in series.names if name[0] == "Q"]
    if len(series.names) < len(phasors.series.names):
        found.notes.append(
            "Voltage magnitudes are taken as constant: they hardly move, or there is no reactive power."
        )
    if topology.inexact:
        found.doubts.append(
            f"The balances leave up to {topology.inexact:.1%} of a power's variation, which is more than its "
            "noise, as when voltages vary. Weak lines may be missing, and the errors may be too small."
        )
    if unknown := sorted(set(nodes) - swings.keys()):
        found.gaps.append(
            f"No swing equation was established for {layout.called(unknown)}: there is too "
            "little motion, or the injected power is not constant."
        )

    def refit(rows: Mask) -> tuple[Wiring, dict[str, Load]]:
        data = _balances(series.rows(rows), noise[rows], nodes, reactive)
        return _wiring(replace(topology, fit=Fit(data, topology.fit.by_flow())), nodes), {}

    model = assembled(found, wiring := _wiring(topology, nodes), refit, frequency)
    if model.status == "ok":
        grid = _as_grid(topology.fit, model.lines, list(swings.values()), frequency)
        model = replace(model, notes=(*model.notes, synchrony(grid, topology.fit.data.phase[-1])))
    refinements = tuple(_refinements(topology, series, nodes))
    return replace(model, refinements=refinements, warnings=(*warnings, *model.warnings)), wiring


def _balances(series: TimeSeries, noise: Array, nodes: Sequence[int], reactive: bool) -> Balances:
    return Balances(
        *complete_columns(series, noise, ("phi", "P", "Q")[: 2 + reactive], nodes), nodes, reactive
    )


def _network(
    series: TimeSeries, noise: Array, nodes: Sequence[int], method: str
) -> tuple[Topology, list[str]]:
    """The lines, and any warning on the way."""
    proposals = propose(*complete_columns(series, noise, ("phi", "P"), nodes), nodes, method)

    def fitted(reactive: bool) -> Topology:
        return find_topology(_balances(series, noise, nodes, reactive), proposals, revise=method != "paper")

    topology = fitted(reactive=False)
    if not all(f"Q_{node}" in series.names for node in nodes):
        return topology, []
    both = fitted(reactive=True)
    if not (both.failing.any() or topology.inexact):
        return both, []
    return topology, ["Reactive power was left out: it does not follow the phases, as when voltages vary."]


def _wiring(topology: Topology, nodes: Sequence[int]) -> Wiring:
    """With each constant of a balance as a shunt, which leaves out the lines' own share of it."""
    fit = topology.fit
    place = {flow: k for k, flow in enumerate(fit.flows)}
    change = sparse.lil_array((len(place),) * 2)
    for (i, j, loss), k in place.items():
        change[k, k] = -2 if i == j else 1
        for shunt in (Flow(end, end, loss) for end in (i, j) if i != j):
            if shunt in place:
                change[place[shunt], k] = -1
    return Wiring(
        nodes=tuple(nodes),
        flows=fit.flows,
        values=change.tocsr() @ fit.values,
        covariance=change.tocsr() @ (change.tocsr() @ fit.widened).T,
        sure=topology.sure,
        unexplained=frozenset(compress(nodes, topology.failing)),
        open_=frozenset(compress(nodes, topology.unresolved)),
        rivals=ranked(topology.rivals),
        limit=topology.limit,
    )


def _refinements(topology: Topology, series: TimeSeries, nodes: Sequence[int]) -> Iterator[Refinement]:
    """The spectrum of the powers and the lines' sines, as each balance that holds takes its power out."""
    if len(nodes) > ALL_PAIRS:
        return
    powers = [variable(f"P_{node}") for node in nodes]
    library = [
        ONE,
        *powers,
        *(sin(f"phi_{nodes[i]}", f"phi_{nodes[j]}") for i, j, _ in sorted(topology.lines)),
    ]
    values = series.rows(slice(None, None, len(series) // SAMPLE_ROWS + 1)).columns
    matrix = np.column_stack([term.evaluate(values) for term in library])
    matrix = matrix[np.isfinite(matrix).all(axis=1)]
    if len(matrix) < len(library):
        return
    matrix /= np.linalg.norm(matrix, axis=0).clip(np.finfo(float).tiny)
    triangle = np.asarray(np.linalg.qr(matrix, mode="r"))
    going = list(compress(powers, ~topology.failing))
    for step in range(len(going) + 1):
        kept = [j for j, term in enumerate(library) if term not in going[:step]]
        spectrum = Spectrum(None, tuple(np.linalg.svdvals(triangle[:, kept]).tolist()), len(going) - step)
        removed = str(going[step - 1]) if step else None
        yield Refinement(removed, spectrum.singular_values, spectrum.nullity, spectrum.condition)


def _as_grid(fit: Fit, lines: Sequence[Line], swings: Sequence[Swing], frequency: float) -> Grid:
    nodes, values = tuple(swing.node for swing in swings), fit.by_flow()
    constants = [swing.constants(frequency) for swing in swings]
    inertia, damping, injected = np.array(
        [[c.get(name, [0.0])[0] for c in constants] for name in ("H", "D", "injected")]
    )
    return Grid(
        nodes=nodes,
        ends=np.searchsorted(nodes, [line.nodes for line in lines]),
        strength=np.array([line.strength for line in lines]),
        shift=np.array([line.shift for line in lines]),
        shunt=np.array([-2 * values.get(Flow(i, i, loss=True), 0.0) for i in range(len(nodes))]),
        inertia=inertia,
        damping=damping,
        injected=injected,
        frequency=frequency,
    )
