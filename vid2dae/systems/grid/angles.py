"""The units of a grid's phases and speeds. A stated unit comes first, then the slope of each angle."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from itertools import product

import numpy as np

from vid2dae.errors import InputError
from vid2dae.series import Array, TimeSeries
from vid2dae.systems.grid.columns import listed, unit_of

USUAL_FREQUENCY = 60.0  # Hz, as in the IEEE test systems
_MAINS = (50.0, 60.0, 16.7, 400.0)  # Hz: public grids, railways, aircraft and ships
_NEAR_NOMINAL = 0.05  # protection trips long before a grid strays this far
_LAG = 8  # samples over which a phase's change is compared with its speed
_SAME_PACE = 1.5  # a factor that noise and fast transients account for; most units differ by far more

_DEGREE = np.pi / 180
_COUNT = 1e-4  # radians in one step of C37.118's integer angle
_SPEEDS = {"rad/s": 1.0, "hz": 2 * np.pi, "mhz": 2e-3 * np.pi, "deg/s": _DEGREE, "°/s": _DEGREE}


@dataclass(frozen=True)
class Angles:
    """By node: unwrapped radians, and rad/s above the nominal `frequency` (None if nothing shows it)."""

    phases: dict[int, Array]
    speeds: dict[int, Array]
    frequency: float | None
    notes: tuple[str, ...]
    doubts: tuple[str, ...]


@dataclass(frozen=True)
class _Unit:
    """A speed in rad/s above nominal is `scale * (value - zero)`."""

    scale: float
    zero: float = 0.0
    nominal: float | None = None  # the frequency that this implies


def read_angles(
    table: TimeSeries, phases: dict[int, str], speeds: dict[int, str], frequency: float | None
) -> Angles:
    """Convert the columns that are named for each node."""
    guesses = _phase_scales(table, list(phases.values()))
    stated = {node: unit_of(table, name) for node, name in phases.items()}
    scales = {node: 1.0 if unit.startswith("rad") else _DEGREE for node, unit in stated.items() if unit}
    alike = defaultdict(list)  # speeds that are written in the same way share their evidence
    for node, name in speeds.items():
        alike[_readings(table, name, frequency), scales.get(node)].append(node)
    units: dict[int, _Unit] = {}
    doubts = []
    for (readings, scale), nodes in alike.items():
        pairs = list(product([scale] if scale else guesses, readings))
        paces = np.array([_pace(table, table[phases[node]], table[speeds[node]]) for node in nodes])
        if np.isfinite(paces).any():
            labels = listed([table.labels.get(speeds[node], speeds[node]) for node in nodes], 3)
            pairs, doubt = _keeping_pace(pairs, float(np.nanmedian(paces)), labels)
            doubts += [doubt] if doubt else []
        units |= dict.fromkeys(nodes, pairs[0][1])
        guesses = guesses if scale else [pairs[0][0]]
    for node, unit in units.items():
        frequency = frequency or unit.nominal
        if unit.nominal not in (None, frequency):
            raise InputError(
                f"{table.source}: {table.labels.get(speeds[node], speeds[node])} stays near {unit.nominal:g} "
                f"Hz, but the nominal frequency is {frequency:g} Hz; check --frequency"
            )
    scales = {node: scales.get(node, guesses[0]) for node in phases}
    names = {_DEGREE: "degrees", _COUNT: "counts of 0.0001 rad"}
    notes = [
        f"Phases were read as {names[s]}, and are given in radians." for s in names if s in scales.values()
    ]
    if any((unit.scale, unit.zero) != (1, 0) for unit in units.values()):
        notes.append(
            f"Frequencies are given as ω, in rad/s above the nominal {frequency or USUAL_FREQUENCY:g} Hz."
        )
    return Angles(
        {node: _unwrapped(table, table[name] * scales[node]) for node, name in phases.items()},
        {node: units[node].scale * (table[name] - units[node].zero) for node, name in speeds.items()},
        frequency,
        tuple(notes),
        tuple(doubts),
    )


def _keeping_pace(
    pairs: list[tuple[float, _Unit]], pace: float, labels: str
) -> tuple[list[tuple[float, _Unit]], str]:
    """The units of phase and speed that agree with this pace, the closest first; and any reason for doubt."""
    misses = {(angle, unit): pace * angle / unit.scale for angle, unit in pairs}
    fitting = [pair for pair in pairs if 1 / _SAME_PACE < misses[pair] < _SAME_PACE]
    fitting.sort(key=lambda pair: abs(np.log(misses[pair])))
    if not fitting:
        return pairs, (
            f"The phases turn {misses[pairs[0]]:.3g} times as fast as is said by {labels}; "
            "check the units of time, phase and frequency."
        )
    if len({angle for angle, _ in fitting}) > 1:  # degrees for each Hz are 360, and radians for each pu 377
        return fitting, f"The units of the phases and of {labels} are unclear; give them in the headers."
    return fitting, ""


def _phase_scales(table: TimeSeries, names: list[str]) -> list[float]:
    """Radians in one unit of phases that state none: as their wrapping shows, or the likelier first."""
    angles = np.column_stack([table[name] for name in names])
    jumps = np.abs(np.diff(angles, axis=0)[np.diff(table.run) == 0])
    for scale in (_DEGREE, _COUNT):
        if np.nanmax(np.abs(angles)) * scale <= 2.01 * np.pi and np.any(jumps * scale > 1.7 * np.pi):
            return [scale]
    native = all(name.startswith("phi_") for name in names)
    apart = np.ptp(np.nanmedian(angles, axis=0)) > 2 * np.pi and not native
    return [_DEGREE, 1.0] if apart else [1.0, _DEGREE]


def _readings(table: TimeSeries, name: str, frequency: float | None) -> tuple[_Unit, ...]:
    """What a column of speeds could be in, the likeliest first."""
    level, stated = float(np.nanmedian(table[name])), unit_of(table, name)
    about_one = abs(level - 1) < _NEAR_NOMINAL
    nominals = [frequency] if frequency else [USUAL_FREQUENCY, 50.0]
    per_unit = [_Unit(2 * np.pi * f, float(about_one), None if f == nominals[0] else f) for f in nominals]
    if stated == "pu":
        return tuple(per_unit)
    absolute, deviations = [], []
    for scale in [_SPEEDS[stated]] if stated in _SPEEDS else [_SPEEDS[u] for u in ("rad/s", "hz", "mhz")]:
        mains = ([frequency] if frequency else []) + list(_MAINS)
        near = [f for f in mains if abs(level * scale / (2 * np.pi * f) - 1) < _NEAR_NOMINAL]
        absolute += [_Unit(scale, 2 * np.pi * f / scale, f) for f in near[:1]]
        is_far_off = about_one and scale > 1 and not stated  # no grid runs a whole hertz fast
        deviations += [] if near or is_far_off else [_Unit(scale)]
    if stated in _SPEEDS:
        return (*absolute, *deviations)
    if about_one and not name.removeprefix("omega_").isdecimal():  # our own omega_i is in rad/s
        return (*per_unit, *deviations)
    return (*absolute, *deviations, *(per_unit if about_one or abs(level) < _NEAR_NOMINAL else []))


def _pace(table: TimeSeries, phase: Array, speed: Array) -> float:
    """The slope of a phase's rate against its speed, where that moves briskly; NaN if noise hides it."""
    if len(table) <= _LAG:
        return np.nan
    spans = table.t[_LAG:] - table.t[:-_LAG]
    turns = np.convolve(np.diff(table.t) * (speed[1:] + speed[:-1]) / 2, np.ones(_LAG), "valid")
    changes = phase[_LAG:] - phase[:-_LAG]
    usable = np.isfinite(turns + changes) & (table.run[_LAG:] == table.run[:-_LAG])
    if not usable.any():
        return np.nan
    said, seen = (x - np.median(x) for x in (turns[usable] / spans[usable], changes[usable] / spans[usable]))
    brisk = np.argsort(np.abs(said))[len(said) * 6 // 10 : len(said) * 9 // 10]  # the briskest hold kicks
    if len(brisk := brisk[said[brisk] != 0]) < _LAG:
        return np.nan
    low, middle, high = np.quantile(seen[brisk] / said[brisk], [0.25, 0.5, 0.75])
    return float(middle) if high - low < (_SAME_PACE - 1) * abs(middle) else np.nan


def _unwrapped(table: TimeSeries, phase: Array) -> Array:
    for run in table.runs():
        rows = run.start + np.flatnonzero(np.isfinite(phase[run]))
        phase[rows] = np.unwrap(phase[rows])
    return phase
