"""From a table as it was exported to unwrapped radians, rad/s about the nominal frequency, and powers."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vid2dae.errors import InputError
from vid2dae.series import Array, TimeSeries
from vid2dae.systems.grid.columns import KINDS, Layout, layout, listed, unit_of
from vid2dae.systems.options import Options

MOST_NODES = 2000  # the joint fit holds several matrices of this size squared
_FEWEST_SAMPLES = 10
_MAINS = (50.0, 60.0, 16.7, 400.0)  # Hz: public grids, railways, aircraft and ships
_NEAR_NOMINAL = 0.05  # protection trips long before a grid strays this far
_LAG = 8  # samples over which a phase's change is compared with its frequency
_DEGREES_RATIO = 20.0  # that change is 57 times the frequency's integral in degrees, and equal in radians
_WATTS = {"w": 1e-6, "kw": 1e-3, "mw": 1.0, "gw": 1e3, "var": 1e-6, "kvar": 1e-3, "mvar": 1.0}


@dataclass(frozen=True)
class Phasors:
    """A grid's measurements under the names `phi_i`, `omega_i`, `P_i` and `Q_i`."""

    series: TimeSeries
    layout: Layout
    frequency: float | None  # nominal, in Hz, if the user or the data gave it
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def read_phasors(table: TimeSeries, options: Options) -> Phasors:
    found = _complete_layout(table, options)
    raw = {kind: dict(sorted(names.items())) for kind, names in found.columns.items()}
    warnings = [
        f"There is no {KINDS[kind]} column for {found.called(found.lacking(kind))}, so {outcome}."
        for kind, outcome in (("omega", "the phase alone is used there"), ("Q", "reactive power is left out"))
        if raw[kind] and found.lacking(kind)
    ]
    raw["Q"] = {} if found.lacking("Q") else raw["Q"]
    frequency = options.frequency or _nominal(table, list(raw["omega"].values()))
    speeds = {node: _speed(table, name, frequency) for node, name in raw["omega"].items()}
    degrees = _in_degrees(table, raw["phi"], speeds)
    powers, power_unit = _powers(table, {f"{k}_{node}": name for k in "PQ" for node, name in raw[k].items()})
    columns = {f"phi_{node}": _phase(table, name, degrees[node]) for node, name in raw["phi"].items()}
    columns |= {f"omega_{node}": speed for node, speed in speeds.items()} | powers
    unit = {"phi": "rad", "omega": "rad/s", "P": power_unit, "Q": power_unit.replace("W", "var")}
    units = {name: unit[name.partition("_")[0]] for name in columns}
    series = replace(table.with_columns(columns), labels={}, units={n: u for n, u in units.items() if u})

    notes = ["Phases were read as degrees, and are given in radians."] * any(degrees.values())
    if any(not np.may_share_memory(speed, table.values) for speed in speeds.values()):
        notes.append(f"Frequencies are given as ω, in rad/s above the nominal {frequency or 60:g} Hz.")
    if found.buses:
        names = [f"{node} = {bus}" for node, bus in found.buses.items()]
        notes.append(f"The nodes are {listed(names, MOST_NODES)}.")
    if found.ignored:
        notes.append(f"Not used as a phase, frequency or power: {listed(found.ignored, 8)}.")
    return Phasors(
        series.rows(np.flatnonzero(np.isfinite(series.values).any(axis=1))),
        found,
        frequency,
        (*notes,),
        (*warnings,),
    )


def _complete_layout(table: TimeSeries, options: Options) -> Layout:
    """The layout, without empty columns, if every node has a phase and a power."""
    found = layout(table, options.rename)
    if not 2 <= len(found.nodes) <= MOST_NODES:
        raise InputError(
            f"{table.source} has columns for {len(found.nodes)} nodes, and a grid needs 2 to {MOST_NODES:,}; "
            "name them phi_1, omega_1, P_1, phi_2, ..., or map other names with --rename OLD=NEW"
        )
    if len(table) < _FEWEST_SAMPLES:
        raise InputError(f"{table.source} has {len(table)} rows, too few to find a grid's lines")
    if table.time_unit == "frame":
        raise InputError(f"{table.source} has no times, which H and D depend on; give the rate with --fps")
    nodes = found.nodes
    for names in found.columns.values():
        for node in [
            node for node, name in names.items() if np.isfinite(table[name]).sum() < _FEWEST_SAMPLES
        ]:
            del names[node]
    for kind in ("phi", "P"):
        if lacking := [node for node in nodes if node not in found.columns[kind]]:
            raise InputError(
                f"{table.source} has no {KINDS[kind]} for {found.called(lacking)}, and every node needs a "
                f"phase and a power; if it has another name, add --rename NAME={kind}_{lacking[0]}"
            )
    return found


def _nominal(table: TimeSeries, names: list[str]) -> float | None:
    """The mains frequency that the columns stay near, in Hz or in rad/s."""
    level = np.median([float(np.nanmedian(table[name])) for name in names] or [0.0])
    near = (f for f in _MAINS for scale in (1, 2 * np.pi) if abs(level / (f * scale) - 1) < _NEAR_NOMINAL)
    return next(near, None)


def _speed(table: TimeSeries, name: str, frequency: float | None) -> Array:
    """A column in rad/s above nominal: the column itself, if it already is."""
    values, unit, nominal = table[name], unit_of(table, name), frequency or 60.0
    level = float(np.nanmedian(values))
    if abs(level / nominal - 1) < _NEAR_NOMINAL:
        return 2 * np.pi * (values - nominal)
    if abs(level / (2 * np.pi * nominal) - 1) < _NEAR_NOMINAL:
        return values - 2 * np.pi * nominal
    if unit == "pu" or (not unit and not name.startswith("omega") and abs(level - 1) < _NEAR_NOMINAL):
        return 2 * np.pi * nominal * (values - round(level))
    if other := _nominal(table, [name]):
        raise InputError(
            f"{table.source}: {table.labels.get(name, name)} stays near {other:g} Hz, but the nominal "
            f"frequency is {nominal:g} Hz; check --frequency"
        )
    scale = {"hz": 2 * np.pi, "mhz": 2e-3 * np.pi, "deg/s": np.pi / 180, "°/s": np.pi / 180}.get(unit)
    return values if scale is None else scale * values


def _in_degrees(table: TimeSeries, phases: dict[int, str], speeds: dict[int, Array]) -> dict[int, bool]:
    """By each column's unit; without one, by how the phases wrap, keep pace with the frequency, or spread."""
    units = {node: unit_of(table, name) for node, name in phases.items()}
    angles = np.column_stack([table[name] for name in phases.values()])
    size = np.nanmax(np.abs(angles))
    wraps = size <= 361 and np.any(np.abs(np.diff(angles, axis=0)[np.diff(table.run) == 0]) > 300)
    paces = [_pace(table, table[phases[node]], speed) for node, speed in list(speeds.items())[:20]]
    native = all(name.startswith("phi_") for name in phases.values())
    apart = np.ptp(np.nanmedian(angles, axis=0)) > 2 * np.pi and not native
    guess = bool(wraps or (np.quantile(paces, 0.75) > _DEGREES_RATIO if paces else apart))
    return {node: not unit.startswith("rad") if unit else guess for node, unit in units.items()}


def _pace(table: TimeSeries, phase: Array, speed: Array) -> float:
    """The phase's change over the integral of the speed, where that is large but no kick is likely."""
    turns = np.convolve(np.diff(table.t) * (speed[1:] + speed[:-1]) / 2, np.ones(_LAG), "valid")
    changes = phase[_LAG:] - phase[:-_LAG]
    usable = np.flatnonzero(
        np.isfinite(turns + changes) & (turns != 0) & (table.run[_LAG:] == table.run[:-_LAG])
    )
    ranked = usable[np.argsort(np.abs(turns[usable]))]
    brisk = ranked[len(ranked) * 6 // 10 : len(ranked) * 9 // 10]
    return float(np.median(changes[brisk] / turns[brisk])) if len(brisk) else 0.0


def _phase(table: TimeSeries, name: str, degrees: bool) -> Array:
    phase = table[name] * (np.pi / 180 if degrees else 1.0)
    for run in table.runs():
        rows = run.start + np.flatnonzero(np.isfinite(phase[run]))
        phase[rows] = np.unwrap(phase[rows])
    return phase


def _powers(table: TimeSeries, names: dict[str, str]) -> tuple[dict[str, Array], str]:
    """The powers in one unit, and that unit: the two ends of a line must agree."""
    units = {new: unit_of(table, old) for new, old in names.items()}
    first = next(iter(units.values()))
    if not set(units.values()) <= set(_WATTS):
        if len(set(units.values()) - {""} - set(_WATTS)) + bool(set(units.values()) & set(_WATTS)) > 1:
            raise InputError(f"{table.source}: its powers are in units that differ; give them all in one")
        return {new: table[old] for new, old in names.items()}, first if first not in _WATTS else ""
    scaled = {new: table[old] * (_WATTS[units[new]] / _WATTS[first]) for new, old in names.items()}
    return scaled, first.upper().replace("K", "k")
