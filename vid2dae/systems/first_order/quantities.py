"""What follows from a fitted scheme: its conserved sums, and the constants that the field has names for."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations, islice
from math import log

import numpy as np
from scipy.linalg import null_space

from vid2dae.engine.fit import Fit
from vid2dae.expr.terms import variable
from vid2dae.expr.tree import Name, Node, names_in, total
from vid2dae.model import parts
from vid2dae.sodas.relation import Relation
from vid2dae.systems.assembly import Finding
from vid2dae.systems.first_order.flows import Flow, scheme_of

# Subsets of the states that are tried for a conserved sum, the smallest first.
_MOST_SUBSETS = 3000


def conserved(fit: Fit) -> Iterator[Relation]:
    """The shortest independent sums of states whose rates cancel, those with no negative weight first."""
    scheme = scheme_of(fit)
    laws = list(dict.fromkeys(flow.node for flow in scheme.flows))
    gains = np.zeros((len(scheme.states), len(laws)))
    for flow in scheme.flows:
        for state, count in flow.change:
            gains[scheme.states.index(state), laws.index(flow.node)] += count * fit[flow.name]
    gains /= np.abs(gains).max(axis=0, initial=1e-300)
    moving = np.flatnonzero(gains.any(axis=1))
    freedom = len(moving) - np.linalg.matrix_rank(gains[moving], 1e-9) if len(moving) else 0
    subsets = (list(subset) for size in range(2, len(moving) + 1) for subset in combinations(moving, size))
    sums = []
    for subset in islice(subsets, _MOST_SUBSETS if freedom else 0):
        if (null := null_space(gains[subset].T, 1e-9)).shape[1] == 1 and np.abs(null).min() > 1e-9:
            sums.append(np.zeros(len(gains)))
            sums[-1][subset] = [float(f"{weight:.9g}") for weight in null[:, 0] / null[0, 0]]
    found = np.zeros((0, len(gains)))
    for weights in sorted(sums, key=lambda weights: bool(weights.min() < 0)):
        if np.linalg.matrix_rank(np.vstack([found, weights]), 1e-6) > len(found):
            found = np.vstack([found, weights])
            terms = tuple(variable(scheme.states[j]) for j in np.flatnonzero(weights))
            yield Relation(terms, weights[weights != 0], np.zeros((len(terms),) * 2))


def constants(finding: Finding) -> Iterator[parts.Quantity]:
    """The named laws' constants, and the half-life of each amount that is only lost in first order."""
    fit, scheme, series = finding.fit, scheme_of(finding.fit), finding.fit.samples.series
    named: dict[Node, list[Flow]] = {}
    for flow in (flow for flow in scheme.flows if flow.law.grids):
        named.setdefault(flow.node, []).append(flow)
    for flows in named.values():
        law, time = flows[0].law, series.time_unit
        unit, of = series.units.get(law.variables[0], ""), law.variables[0] if len(named) > 1 else ""
        figures: list[tuple[str, Node, str]] = []
        if law.family.weight:
            flow = min(flows, key=lambda flow: flow.change[0][0] != law.variables[0])
            per_time = {"Vmax": f"{unit}/{time}" * bool(unit and time), "kcat": f"1/{time}" * bool(time)}
            weight = (1 if fit[flow.name] > 0 else -1) * Name(flow.name)
            figures.append((law.family.weight, weight, per_time.get(law.family.weight, "")))
        units = {
            "n": "",
            **dict.fromkeys(("slope", "wavenumber"), f"1/{unit}" * bool(unit)),
            **dict.fromkeys(("Ki", "Kb"), series.units.get(law.variables[-1], "")),
        }
        for name in law.grids:
            shown = "Hill number" if name == "n" and "Hill" in law.family.name else name
            figures.append((shown, Name(flows[0].inner(name)), units.get(name, unit)))
        for k, figure in enumerate(figures):
            yield finding.quantity(*figure, of, remark="" if k else law.family.name)
    for state, amount in scheme.frame.readings.items():
        (baseline,) = names_in(amount) - {state}
        yield finding.quantity("baseline", Name(baseline), series.units.get(state, ""))
    for state in (state for state in scheme.states if state in scheme.frame.amounts):
        losses = [
            (n, f) for f in scheme.flows for name, n in f.change if name == state and n * fit[f.name] < 0
        ]
        gains = [
            f
            for f in scheme.flows
            if state in f.law.variables and dict(f.change).get(state, 0) * fit[f.name] > 0
        ]
        if losses and not gains and all(flow.law.node == Name(state) for _, flow in losses):
            half_life = -log(2) / total(count * Name(flow.name) for count, flow in losses)
            yield finding.quantity("half-life", half_life, series.time_unit, state)
