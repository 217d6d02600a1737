"""From a table as it was exported to phases, voltages, speeds and powers in the units of the model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vid2dae.errors import InputError
from vid2dae.series import Array, TimeSeries
from vid2dae.sodas.windows import SIGNIFICANCE
from vid2dae.systems.grid.angles import read_angles
from vid2dae.systems.grid.columns import KINDS, Layout, layout, listed, unit_of
from vid2dae.systems.grid.events import SHORTEST_RUN
from vid2dae.systems.options import Options

MOST_NODES = 2000  # the joint fit holds several matrices of this size squared
_MISSING = -32768  # 0x8000, which C37.118 sends for an absent integer
_LEVELS_APART = 1.25  # two voltage levels of one grid differ by more than this factor
MEGAWATTS = {"w": 1e-6, "kw": 1e-3, "mw": 1.0, "gw": 1e3, "var": 1e-6, "kvar": 1e-3, "mvar": 1.0}


@dataclass(frozen=True)
class Phasors:
    """A grid's measurements under the names `phi_i`, `V_i`, `omega_i`, `P_i` and `Q_i`."""

    series: TimeSeries
    layout: Layout
    frequency: float | None  # nominal, in Hz, if the user or the data gave it
    bases: dict[int, float]  # in kV (NaN for an unknown unit), where the table's voltages were not per unit
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    doubts: tuple[str, ...]  # reasons not to trust H and D


def read_phasors(table: TimeSeries, options: Options) -> Phasors:
    found = _complete_layout(table, options)
    raw = {kind: dict(sorted(names.items())) for kind, names in found.columns.items()}
    table, warnings = _without_placeholders(table, found), []
    if raw["omega"] and (lacking := found.lacking("omega")):
        warnings.append(
            f"There is no frequency column for {found.called(lacking)}, so the phase alone is used there."
        )
    voltages, bases = _voltages(table, raw["V"])
    is_ac = len(voltages.keys() & raw["Q"].keys()) >= 2
    if raw["Q"] and (lacking := found.lacking("Q")) and not is_ac:
        warnings.append(
            f"There is no reactive power for {found.called(lacking)}, so it is left out everywhere."
        )
        raw["Q"] = {}
    angles = read_angles(table, raw["phi"], raw["omega"], options.frequency)
    powers, power_unit = _powers(table, {f"{k}_{node}": name for k in "PQ" for node, name in raw[k].items()})
    columns = {f"phi_{node}": phase for node, phase in angles.phases.items()}
    columns |= {f"V_{node}": voltage for node, voltage in voltages.items()}
    columns |= {f"omega_{node}": speed for node, speed in angles.speeds.items()} | powers
    unit = {"phi": "rad", "V": "pu", "omega": "rad/s", "P": power_unit, "Q": power_unit.replace("W", "var")}
    units = {name: unit[name.partition("_")[0]] for name in columns}
    series = replace(table.with_columns(columns), labels={}, units={n: u for n, u in units.items() if u})

    notes = list(angles.notes)
    for base in sorted(set(bases.values())):
        level = [node for node in sorted(bases) if bases[node] == base]
        size = f"{base:g} {unit_of(table, raw['V'][level[0]]).replace('v', 'V')}".rstrip()
        notes.append(f"Voltages are per unit of {size} at {found.called(level)}.")
    if found.buses:
        names = [f"{node} = {bus}" for node, bus in found.buses.items()]
        notes.append(f"The nodes are {listed(names, MOST_NODES)}.")
    if found.ignored:
        notes.append(f"Not used as a phase, voltage, frequency or power: {listed(found.ignored, 8)}.")
    kilovolts = {"kv": 1.0, "v": 1e-3}
    return Phasors(
        series.rows(np.flatnonzero(np.isfinite(series.values).any(axis=1))),
        found,
        angles.frequency,
        {node: base * kilovolts.get(unit_of(table, raw["V"][node]), np.nan) for node, base in bases.items()},
        (*notes,),
        (*warnings,),
        angles.doubts,
    )


def _complete_layout(table: TimeSeries, options: Options) -> Layout:
    """The layout, without empty columns, if every node has a phase and a power."""
    found = layout(table, options.rename)
    if not 2 <= len(found.nodes) <= MOST_NODES:
        raise InputError(
            f"{table.source} has columns for {len(found.nodes)} nodes, and a grid needs 2 to {MOST_NODES:,}; "
            "name them phi_1, omega_1, P_1, phi_2, ..., or map other names with --rename OLD=NEW"
        )
    if len(table) < 2 * SHORTEST_RUN:
        raise InputError(f"{table.source} has {len(table)} rows, too few to find a grid's lines")
    if table.time_unit == "frame":
        raise InputError(f"{table.source} has no times, which H and D depend on; give the rate with --fps")
    nodes = found.nodes
    for names in found.columns.values():
        for node in [
            node for node, name in names.items() if np.isfinite(table[name]).sum() < 2 * SHORTEST_RUN
        ]:
            del names[node]
    for kind in ("phi", "P"):
        if lacking := [node for node in nodes if node not in found.columns[kind]]:
            raise InputError(
                f"{table.source} has no {KINDS[kind]} for {found.called(lacking)}, and every node needs a "
                f"phase and a power; if it has another name, add --rename NAME={kind}_{lacking[0]}"
            )
    return found


def _without_placeholders(table: TimeSeries, found: Layout) -> TimeSeries:
    """A lost frame is written as zeros, or as C37.118's missing value, for a magnitude that is never zero."""
    columns = {name: np.where(values == _MISSING, np.nan, values) for name, values in table.columns.items()}
    for node in found.nodes:
        names = {kind: named[node] for kind, named in found.columns.items() if node in named}
        levels = [columns[names[kind]] for kind in ("V", "omega") if kind in names]
        for values in levels:
            if np.nanmedian(values) > SIGNIFICANCE * np.nanmedian(np.abs(values - np.nanmedian(values))):
                lost = (values == 0) & (np.nan_to_num(columns[names["phi"]]) == 0)
                columns |= {name: np.where(lost, np.nan, columns[name]) for name in names.values()}
    return table.with_columns(columns)


def _voltages(table: TimeSeries, names: dict[int, str]) -> tuple[dict[int, Array], dict[int, float]]:
    """Magnitudes per unit; and, unless they were so already, each node's base in its column's unit."""
    usual = {node: float(np.nanmedian(table[name])) for node, name in names.items()}
    usual = {node: level for node, level in usual.items() if level > 0}
    bases: dict[int, float] = {}
    if any(abs(np.log(level)) > np.log(2) or unit_of(table, names[n]) == "kv" for n, level in usual.items()):
        order = np.array(sorted(usual, key=usual.__getitem__))
        levels = np.array([usual[node] for node in order])
        for group in np.split(
            np.arange(len(order)), np.flatnonzero(levels[1:] > _LEVELS_APART * levels[:-1]) + 1
        ):
            bases |= dict.fromkeys(order[group].tolist(), float(f"{np.median(levels[group]):.3g}"))
    return {node: table[names[node]] / bases.get(node, 1.0) for node in usual}, bases


def _powers(table: TimeSeries, names: dict[str, str]) -> tuple[dict[str, Array], str]:
    """The powers in one unit, and that unit: the two ends of a line must agree."""
    units = {new: unit_of(table, old) for new, old in names.items()}
    first = next(iter(units.values()))
    if not set(units.values()) <= set(MEGAWATTS):
        if len(set(units.values()) - {""} - set(MEGAWATTS)) + bool(set(units.values()) & set(MEGAWATTS)) > 1:
            raise InputError(f"{table.source}: its powers are in units that differ; give them all in one")
        return {new: table[old] for new, old in names.items()}, first if first not in MEGAWATTS else ""
    scaled = {new: table[old] * (MEGAWATTS[units[new]] / MEGAWATTS[first]) for new, old in names.items()}
    return scaled, first.upper().replace("K", "k")
