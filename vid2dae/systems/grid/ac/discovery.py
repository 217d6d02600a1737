"""From phasors with magnitudes to a grid's DAE: power flow, algebraic loads, and the rotors' swings."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import deepcopy

import numpy as np

from vid2dae.errors import InputError
from vid2dae.model import Model
from vid2dae.series import Array, Mask
from vid2dae.systems.grid.ac import machines
from vid2dae.systems.grid.ac.reduced import reduce
from vid2dae.systems.grid.ac.snapshots import KINDS, Signal
from vid2dae.systems.grid.ac.topology import find_wiring, refitted, with_stators, with_terminals_judged
from vid2dae.systems.grid.angles import USUAL_FREQUENCY
from vid2dae.systems.grid.assembly import Findings, assembled
from vid2dae.systems.grid.columns import listed
from vid2dae.systems.grid.events import complete_columns, find_events, moves, noise_of, only
from vid2dae.systems.grid.loads import Load, find_loads
from vid2dae.systems.grid.odds import ALL_PAIRS
from vid2dae.systems.grid.phasors import Phasors
from vid2dae.systems.grid.wiring import Wiring
from vid2dae.systems.options import Options

MOST_BUSES = 300  # the search's time grows about with the fourth power of the buses


def discover(phasors: Phasors, noise: Array, options: Options) -> tuple[Model, Wiring] | None:
    """The model, and its network. None if it is a grid of oscillators."""
    series, nodes = phasors.series, phasors.layout.nodes
    whole = [node for node in nodes if {f"V_{node}", f"Q_{node}"} <= set(series.names)]
    voltages, levels = only(series, noise, [f"V_{node}" for node in whole])
    is_ac = len(whole) > 1 and any(map(moves, voltages.values.T, levels.T))
    if not is_ac and len(nodes) > ALL_PAIRS:
        return None
    found = _with_rotors(phasors, noise, every=not is_ac)
    if len(found.swings) == len(nodes) <= ALL_PAIRS:
        wiring = _between_generators(found, len(whole) == len(nodes))
    elif is_ac and len(set(whole) - found.swings.keys()) > 1:
        found, wiring = _with_either_sign(found, whole, options)
    else:
        return None

    def refit(rows: Mask) -> tuple[Wiring, dict[str, Load]]:
        if found.inside:
            return reduce(found.series, found.noise, nodes, detailed=False, rows=rows)
        return refitted(wiring, _signal(found, wiring.nodes, found.fed, rows), wiring.by_flow()), {}

    return assembled(found, wiring, refit, phasors.frequency or USUAL_FREQUENCY), wiring


def _signal(
    found: Findings, nodes: Sequence[int], fed: Sequence[machines.Stator], rows: Mask | slice = slice(None)
) -> Signal:
    """Of these nodes, with the power of the machines that are `fed` counted at their terminals."""
    series, noise = machines.with_generation(found.series, found.noise, fed)
    return Signal(*complete_columns(series.rows(rows), noise[rows], KINDS, nodes), nodes)


def _with_rotors(phasors: Phasors, noise: Array, every: bool) -> Findings:
    """The stretches between disturbances, and the rotors. With `every`, it stops at a node that is none."""
    series = phasors.series
    # A bus's frequency is worked out from its phase, and so feels a disturbance early.
    events = find_events(
        *only(series, noise, [name for name in series.names if not name.startswith("omega")])
    )
    cut = events.series.with_columns(series.columns | events.series.columns)
    found = Findings(
        cut,
        noise if every else noise_of(cut),
        series.run,
        phasors.layout,
        {},
        [*events.notes(restarted=False)],
    )
    for node in phasors.layout.nodes:
        rotor = machines.find_rotor(cut, found.noise, series.run, node)
        if rotor and not _is_load(found, node):
            found.swings[node] = rotor
        elif every:
            break
    return found


def _is_load(found: Findings, node: int) -> bool:
    """Whether a node's voltage moves, and its powers follow a load's law of it.

    While one mode rings, any such power is in step with the phase's acceleration, just as a rotor's is.
    """
    if not {f"V_{node}", f"Q_{node}"} <= set(found.series.names):
        return False
    return _voltage_moves(found, node) and find_loads(found.series, found.noise, node) is not None


def _feeds(found: Findings, node: int) -> bool:
    power, noise = only(found.series, found.noise, [f"P_{node}"])
    return bool(np.nanmedian(power.values / noise) > 1)


def _voltage_moves(found: Findings, node: int) -> bool:
    voltage, noise = only(found.series, found.noise, [f"V_{node}"])
    return moves(voltage.values, noise)


def _between_generators(found: Findings, voltages: bool) -> Wiring:
    nodes = found.layout.nodes
    if not voltages:
        names = [name for name in found.series.names if name[0] not in "VQ"]
        found.series, found.noise = only(found.series, found.noise, names)
    wiring, found.loads = reduce(found.series, found.noise, nodes, detailed=bool(found.held_voltages()[1]))
    found.inside = True
    found.notes.append(
        "Every node is a generator, so the lines are those of the reduced network between them. It holds the "
        f"loads, and {'G and B are' if voltages else 'G is'} what each generator sees of them."
    )
    if wiring.unexplained:
        found.gaps.append(
            f"No fixed network explains the power at {found.layout.called(sorted(wiring.unexplained))}. The "
            "machines may have exciters or damper windings, or a generator may be missing."
        )
    elif wiring.open_:
        pairs = [flow for flow in wiring.flows if flow.is_line and flow not in wiring.sure]
        found.doubts.append(
            "Too little excitation to settle the lines "
            f"{listed([f'{nodes[i]}–{nodes[j]}' for i, j, _ in pairs])}. Only certain lines are listed. "
            "Record more swings, or stronger ones."
        )
    return wiring


def _with_either_sign(found: Findings, whole: Sequence[int], options: Options) -> tuple[Findings, Wiring]:
    """The network with Q as it is; or, if only that fits, with its sign turned, as meters differ on it."""
    turned = deepcopy(found)
    turned.series.values[:, [name[0] == "Q" for name in turned.series.names]] *= -1
    turned.notes.append("The table counts Q with the opposite sign to P, so Q here is its negative.")
    wiring = _among_buses(found, whole, options)
    if not wiring.holds and (other := _among_buses(turned, whole, options)).holds:
        return turned, other
    return found, wiring


def _among_buses(found: Findings, whole: Sequence[int], options: Options) -> Wiring:
    """The buses first, with the machines' power at their terminals, and the rotors after."""
    called = found.layout.called
    if (count := len(set(whole) - found.swings.keys())) > MOST_BUSES:
        raise InputError(
            f"{found.series.source} has voltages at {count} buses, and the limit is {MOST_BUSES}"
        )
    # A rotor that moves too little to show its swing still feeds power in from a steady voltage.
    still = {
        node for node in whole if _feeds(found, node) and not _voltage_moves(found, node)
    } - found.swings.keys()
    buses = [node for node in whole if node not in still and node not in found.swings]
    table = complete_columns(found.series, found.noise, KINDS, whole)
    tried = (machines.find_stator(*table, node, buses) for node in whole if node not in buses)
    stators = [stator for stator in tried if stator and (stator.fixed or stator.rotor not in still)]
    buses = sorted(still.difference(stator.rotor for stator in stators).union(buses))
    if counted := [stator for stator in stators if machines.is_counted(found.series, stator)]:
        found.series, found.noise = machines.with_generation(found.series, found.noise, counted, -1)
        terminals = sorted({stator.terminal for stator in counted})
        found.notes.append(
            f"P and Q at {called(terminals)} are given without the generator's, as its stator is a line."
        )
    wiring = with_terminals_judged(find_wiring(_signal(found, buses, stators), buses), stators)
    fixed = [stator for stator in stators if stator.fixed and not (wiring.unexplained or wiring.excess)]
    found.fed = [stator for stator in stators if stator not in fixed]
    if fixed:
        nodes = [*buses, *(stator.rotor for stator in fixed)]
        wiring = with_stators(wiring, _signal(found, nodes, found.fed), fixed)

    asked = {
        node for kind in "PQ" for node, name in found.layout.columns[kind].items() if name in options.inputs
    }
    if len(asked) * 2 != len(options.inputs) or not asked <= set(buses):
        raise InputError("a grid's --inputs are the P and Q of buses, both for each")
    feeding = []
    for node in sorted(still.union(buses)):
        powers = [f"P_{node}", f"Q_{node}"]
        if node not in asked | still and (laws := find_loads(found.series, found.noise, node)):
            found.loads |= dict(zip(powers, laws, strict=True))
        else:
            found.given += powers
            feeding += [node] if node not in asked and _feeds(found, node) else []
    if feeding:
        found.gaps.append(
            f"Power is fed in at {called(feeding)}, with no swing equation: H needs a rotor's own angle and "
            "power, and enough motion."
        )
    found.notes += _load_notes(found)
    if outside := [node for node in found.layout.nodes if node not in {*buses, *(s.rotor for s in stators)}]:
        found.gaps.append(
            f"No line is known to {called(outside)}. A bus needs V and Q; a rotor needs them too, and a "
            "terminal among the buses. The lines through such a bus may be listed as lines that pass it by."
        )
    if loose := [stator for stator in stators if not stator.fixed]:
        found.gaps.append(
            f"No fixed impedance joins the rotor to its terminal at {called([s.rotor for s in loose])}, as "
            "for a machine with damper windings or saliency. Its power feeds the terminal's balance "
            "directly."
        )
    return wiring


def _load_notes(found: Findings) -> Iterator[str]:
    called = found.layout.called
    for exponent, kind in enumerate(("power", "current", "impedance")):
        laws = {int(name[2:]): load for name, load in found.loads.items() if name[0] == "P"}
        if nodes := [
            node
            for node, load in laws.items()
            if load.exponent == exponent and np.median(load.at(np.arange(len(found.series))))
        ]:
            yield f"Loads of constant {kind} (algebraic): {called(nodes)}."
    if nodes := sorted({int(name[2:]) for name, load in found.loads.items() if len(load.levels) > 1}):
        yield f"Steps or faults at {called(nodes)} are inputs, which each run records."
    if nodes := sorted({int(name[2:]) for name in found.given}):
        yield f"P and Q at {called(nodes)} are inputs, as measured: no load's law is given for them."
