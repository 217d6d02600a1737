"""A fitted network as a model's lines and constraints, and as a grid that can be examined."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Protocol

import numpy as np

from vid2dae.expr.terms import ONE, Term, cos, format_sum, sin, variable
from vid2dae.model.parts import Coefficient, Constraint, Line, Refinement
from vid2dae.series import Array, TimeSeries
from vid2dae.sodas.refinement import Spectrum
from vid2dae.sodas.windows import SAMPLE_ROWS
from vid2dae.systems.grid.joint import Fit, Flow
from vid2dae.systems.grid.network import Grid
from vid2dae.systems.grid.odds import ALL_PAIRS
from vid2dae.systems.grid.swing import Swing
from vid2dae.systems.grid.topology import Topology


class Fitted(Protocol):
    @property
    def flows(self) -> Sequence[Flow]: ...
    @property
    def values(self) -> Array: ...
    @property
    def covariance(self) -> Array: ...


def lines(fit: Fitted, nodes: Sequence[int]) -> dict[Flow, Line]:
    """Each line's sine and cosine parts as a strength and a shift."""
    place, found = {flow: k for k, flow in enumerate(fit.flows)}, {}
    for flow in (flow for flow in fit.flows if flow.is_line and flow.j < len(nodes)):
        ends = nodes[flow.i], nodes[flow.j]
        parts = [place[part] for part in (flow, flow._replace(loss=True)) if part in place]
        covariance = fit.covariance[np.ix_(parts, parts)]
        if len(parts) == 1:
            found[flow] = Line(ends, float(fit.values[parts[0]]), float(np.sqrt(covariance[0, 0])))
            continue
        strength, shift = np.hypot(*fit.values[parts]), np.arctan2(*fit.values[parts][::-1])
        turn = np.array([[np.cos(shift), np.sin(shift)], [-np.sin(shift), np.cos(shift)]])
        along, across = np.sqrt(np.diag(turn @ covariance @ turn.T))
        found[flow] = Line(ends, float(strength), float(along), float(shift), float(across / strength))
    return found


def constraints(topology: Topology, nodes: Sequence[int]) -> Iterator[Constraint]:
    """The balance of each node that has a line: every P, then every Q. Unresolved ones are doubtful."""
    fit = topology.fit
    touching: dict[int, list[tuple[Flow, float, float]]] = {}
    for flow, value, stderr in zip(fit.flows, fit.values.tolist(), fit.stderr.tolist(), strict=True):
        for end in {flow.i, flow.j}:
            touching.setdefault(end, []).append((flow, value, stderr))
    for kind in "PQ"[: 1 + fit.data.reactive]:
        for i in sorted(i for i, flows in touching.items() if any(flow.is_line for flow, _, _ in flows)):
            power = variable(f"{kind}_{nodes[i]}")
            parts: list[tuple[float, Term, float | None]] = [(1.0, power, None)]
            for flow, value, stderr in sorted(touching[i], key=lambda item: item[0].i == item[0].j):
                factor, term = _part(kind, flow, nodes[i], nodes[flow.i + flow.j - i])
                parts += [(-factor * value, term, abs(factor) * stderr)] if factor else []
            yield Constraint(
                format_sum((weight, term) for weight, term, _ in parts),
                tuple(Coefficient(str(term), weight, stderr) for weight, term, stderr in parts),
                doubtful=bool(topology.unresolved[i]),
                solves_for=str(power),
            )


def refinements(topology: Topology, series: TimeSeries, nodes: Sequence[int]) -> Iterator[Refinement]:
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


def _part(kind: str, flow: Flow, near: int, far: int) -> tuple[float, Term]:
    """What one unit of a flow adds to the P or Q at its `near` end."""
    is_sine = (kind == "P") != flow.loss
    if near == far:
        return 0.0 if is_sine else -2.0, ONE
    wave = (sin if is_sine else cos)(f"phi_{near}", f"phi_{far}")
    return 1.0 if kind == "P" and is_sine else -1.0, wave


def as_grid(fit: Fit, swings: Sequence[Swing], frequency: float) -> Grid:
    nodes = tuple(swing.node for swing in swings)
    found = lines(fit, nodes)
    shunts = {
        flow.i: -2 * value
        for flow, value in zip(fit.flows, fit.values, strict=True)
        if flow == (flow.i, flow.i, True)
    }
    constants = [swing.constants(frequency) for swing in swings]
    inertia, damping, injected = np.array(
        [[c.get(name, [0.0])[0] for c in constants] for name in ("H", "D", "injected")]
    )
    return Grid(
        nodes=nodes,
        ends=np.array([flow[:2] for flow in found], np.intp),
        strength=np.array([line.strength for line in found.values()]),
        shift=np.array([line.shift for line in found.values()]),
        shunt=np.array([shunts.get(i, 0.0) for i in range(len(nodes))]),
        inertia=inertia,
        damping=damping,
        injected=injected,
        frequency=frequency,
    )
