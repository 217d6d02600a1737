"""A network and its loads as a model's constraints, lines, inputs and figures."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from vid2dae.model.parts import Alternative, Coefficient, Constraint, Line, Quantity
from vid2dae.systems.assembly import MOST_RIVALS
from vid2dae.systems.grid.ac.machines import Stator
from vid2dae.systems.grid.columns import listed
from vid2dae.systems.grid.joint import Flow
from vid2dae.systems.grid.loads import Load
from vid2dae.systems.grid.odds import HIDDEN
from vid2dae.systems.grid.wiring import Wiring


def lines(wiring: Wiring, voltages: bool) -> tuple[Line, ...]:
    """The sure lines as strengths and shifts, with their admittances if `voltages` are measured."""
    place, found = {flow: k for k, flow in enumerate(wiring.flows)}, []
    for flow in wiring.sure:
        low, high = sorted((wiring.nodes[flow.i], wiring.nodes[flow.j]))
        parts = [place[part] for part in (flow, flow._replace(loss=True)) if part in place]
        covariance = wiring.covariance[np.ix_(parts, parts)]
        values, errors = wiring.values[parts].tolist(), np.sqrt(np.abs(np.diag(covariance))).tolist()
        if len(parts) == 1:
            found.append(Line((low, high), values[0], errors[0]))
            continue
        strength, shift = float(np.hypot(*values)), float(np.arctan2(*values[::-1]))
        turn = np.array([[np.cos(shift), np.sin(shift)], [-np.sin(shift), np.cos(shift)]])
        along, across = np.sqrt(np.abs(np.diag(turn @ covariance @ turn.T))).tolist()
        admittance = (values[1], errors[1], -values[0], errors[0]) if voltages else ()
        found.append(Line((low, high), strength, along, shift, across / strength, *admittance))
    return tuple(sorted(found, key=lambda line: line.nodes))


def balances(
    wiring: Wiring, names: Collection[str], stators: Sequence[Stator], inside: Collection[str] = ()
) -> Iterator[Constraint]:
    """Every P, then every Q, as what its lines and shunts take. `names` are the measured columns.

    The machines behind these `stators` feed their terminals directly. A power that has the level of a load
    `inside` the network takes that too.
    """
    count, touching = len(wiring.nodes), defaultdict(list)
    for k, flow in enumerate(wiring.flows):
        for end in {flow.i, flow.j} & set(range(count)):
            touching[end].append((k, flow))
    for kind in "PQ":
        for i, node in sorted(enumerate(wiring.nodes), key=lambda item: item[1]):
            # With voltages, a balance that cannot hold is left out of the fit, so there is no guess at it.
            voltages = f"V_{node}" in names
            if (power := f"{kind}_{node}") not in names or (voltages and node in wiring.unexplained):
                continue
            sums: dict[str, list[tuple[int, float]]] = defaultdict(list)
            for k, flow in touching[i]:
                for term, factor in _terms(kind, flow, i, wiring.nodes, voltages):
                    sums[term].append((k, factor))
            terms = [Coefficient(power, 1.0)]
            terms += [part for stator in stators if stator.terminal == node for part in _fed(kind, stator)]
            for term, parts in sorted(sums.items(), key=lambda item: "phi" not in item[0]):
                places, factors = (np.array(each) for each in zip(*parts, strict=True))
                variance = factors @ wiring.covariance[np.ix_(places, places)] @ factors
                terms.append(
                    Coefficient(term, -float(factors @ wiring.values[places]), float(np.sqrt(abs(variance))))
                )
            if power in inside:
                terms.append(Coefficient(_times(level_name(power, 2), node, 2 * voltages), 1.0))
            if any(flow.is_line and flow.j < count for _, flow in touching[i]):
                yield constraint(terms, power, doubtful=node in wiring.open_ or bool(wiring.excess))


def _terms(kind: str, flow: Flow, i: int, nodes: Sequence[int], voltages: bool) -> list[tuple[str, float]]:
    """What a unit of a flow adds to the P or Q of the node at position i."""
    near, direct = nodes[i], (kind == "P") == flow.loss
    if flow.j >= len(nodes):  # the meter's error, which reads a share of either power as this one
        other = "Q" if kind == "P" else "P"
        return [
            (f"{kind if flow.loss else other}_{near}", -1.0 if (kind, flow.loss) == ("P", False) else 1.0)
        ]
    own = [(f"V_{near}**2" if voltages else "1", 1.0)] * direct
    if flow.i == flow.j:
        return own
    far = nodes[flow.i + flow.j - i]
    wave = f"{'cos' if direct else 'sin'}(phi_{near} - phi_{far})"
    sign = 1.0 if kind == "P" and not direct else -1.0
    return [*own, (f"V_{near}*V_{far}*{wave}" if voltages else wave, sign)]


def _fed(kind: str, stator: Stator) -> Iterator[Coefficient]:
    yield Coefficient(f"{kind}_{stator.rotor}", 1.0)
    if part := stator.impedance.real if kind == "P" else stator.impedance.imag:
        yield Coefficient(f"(P_{stator.rotor}**2 + Q_{stator.rotor}**2)/V_{stator.rotor}**2", -part)


def level_name(power: str, exponent: int) -> str:
    """The input that holds a load's level: its conductance G or inductive susceptance B, or else PL or QL."""
    kind, _, node = power.partition("_")
    return f"{'G' if kind == 'P' else 'B'}_{node}" if exponent == 2 else f"{kind}L_{node}"


def load_law(power: str, load: Load) -> Constraint:
    """With the level as a number if it never changes, and otherwise as an input."""
    node, terms = int(power.partition("_")[2]), [Coefficient(power, 1.0)]
    if len(load.levels) > 1:
        terms.append(Coefficient(_times(level_name(power, load.exponent), node, load.exponent), 1.0))
    elif load.levels[0]:
        terms.append(
            Coefficient(_times("", node, load.exponent), float(load.levels[0]), float(load.stderr[0]))
        )
    return constraint(terms, f"{'phi' if power[0] == 'P' else 'V'}_{node}")


def _times(level: str, node: int, exponent: int) -> str:
    return "*".join(filter(None, [level, ["", f"V_{node}", f"V_{node}**2"][exponent]])) or "1"


def constraint(terms: Sequence[Coefficient], solves_for: str, doubtful: bool = False) -> Constraint:
    text = " + ".join(term.term if term.value == 1 else f"{term.value!r}*{term.term}" for term in terms)
    return Constraint(text.replace("+ -", "- "), tuple(terms), doubtful=doubtful, solves_for=solves_for)


def shunts(wiring: Wiring, power_unit: str) -> Iterator[Quantity]:
    """The admittances to ground that stand out from zero: line charging, capacitors and taps."""
    errors = np.sqrt(np.abs(np.diag(wiring.covariance)))
    for flow, value, error in zip(wiring.flows, wiring.values.tolist(), errors.tolist(), strict=True):
        node = wiring.nodes[flow.i]
        if flow.i == flow.j and abs(value) > HIDDEN * error and node not in wiring.unexplained:
            name, unit = ("shunt g", power_unit) if flow.loss else ("shunt b", power_unit.replace("W", "var"))
            remark = "doubtful" if node in wiring.open_ or wiring.excess else ""
            yield Quantity(name, value if flow.loss else -value, error, unit, f"V_{node}", remark)


def alternatives(wiring: Wiring) -> Iterator[Alternative]:
    def spelled(flows: Collection[Flow]) -> str:
        ends = sorted(sorted((wiring.nodes[flow.i], wiring.nodes[flow.j])) for flow in flows)
        return listed([f"{a}–{b}" for a, b in ends], 6)

    for k, rival in enumerate([rival for rival in wiring.rivals if rival.pruned][:MOST_RIVALS]):
        if k and not rival.is_close(len(wiring.nodes)):
            return
        ends = [wiring.nodes[end] for flow in sorted(rival.without | rival.added) for end in flow[:2]]
        where = max(ends, key=lambda node: (node in wiring.undisturbed, ends.count(node)))
        parts = (("without", rival.without), ("with", rival.added))
        change = ", ".join(f"{word} {spelled(flows)}" for word, flows in parts if flows)
        yield Alternative(
            (), f"The network {change}. A disturbance at node {where} would test it.", max(rival.behind, 0.0)
        )
