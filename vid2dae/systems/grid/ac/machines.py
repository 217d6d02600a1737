"""Which nodes are rotors, how each swings, and how it is joined to its terminal."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vid2dae.engine.errors import CLUSTERS
from vid2dae.engine.fit import inverse
from vid2dae.errors import InputError
from vid2dae.expr.terms import ONE, variable
from vid2dae.series import Array, Indices, TimeSeries
from vid2dae.sodas.dynamics import WeakForms
from vid2dae.sodas.selection import Motion
from vid2dae.sodas.weak import NARROWEST
from vid2dae.systems.grid.ac.snapshots import KINDS, Phasor, window_starts
from vid2dae.systems.grid.events import moves, only
from vid2dae.systems.grid.odds import NEARLY, SLACK, by_chance
from vid2dae.systems.grid.swing import Swing

# A governed machine's mechanical power is any broken line with corners this many seconds apart: about half a
# swing, so it cannot pass for inertia.
_CORNERS = 0.5
_MOST_CORNERS = 120  # a longer record gives its liveliest stretches


def find_rotor(series: TimeSeries, noise: Array, record: Indices, node: int) -> Swing | None:
    """The series has a run for each stretch between disturbances, and `record` is the table's own run."""
    phase, speed, power = f"phi_{node}", f"omega_{node}", f"P_{node}"
    own, levels = only(series, noise, [name for name in (phase, speed, power) if name in series.names])
    step = float(np.median(np.abs(np.diff(own.t))))
    if step * len(own) < 2 * _CORNERS:  # less than one swing
        return None
    smooth = _is_smooth(own, levels[:, 0], record)
    if smooth is None and f"V_{node}" in series.names:  # then only a steady voltage tells a rotor from a bus
        voltage, own_noise = only(series, noise, [f"V_{node}"])
        smooth = False if moves(voltage.values, own_noise) else None
    if smooth is False or not moves(own[power], levels[:, -1]):
        return None
    name, order = (speed, 1) if speed in own.names else (phase, 2)
    speed = speed if order == 1 else f"{phase}_dot"

    def fitted(rows: Indices, shapes: dict[str, Array]) -> tuple[Swing, Motion]:
        forms = WeakForms(own.with_columns(own.columns | shapes).rows(rows), 0.0)
        forms.noise = dict(zip(own.names, levels[rows].T, strict=True))  # the shapes have none
        terms = [ONE, *map(variable, (power, speed, *shapes))]
        width = max(round(1.5 * _CORNERS / step), NARROWEST) if shapes else None
        motion = forms.equation(name, order, terms, width).fit(tuple(range(len(terms))))
        return Swing(node, 2, speed, motion.coefficients[:3], motion.covariance[:3, :3]), motion

    def simulated(guess: Swing) -> Swing | None:
        swing = guess.refitted(series, noise)
        return swing if swing and swing.is_clear else None

    try:
        steady, motion = fitted(np.arange(len(own)), {})
        if motion.misfit < SLACK and steady.weights[1] < 0:
            return simulated(steady)
        if not smooth:
            return None
        swing, motion = fitted(*_broken_line(own, record))
    except InputError:  # too few samples in a row
        return None
    if not (swing.is_clear and motion.unexplained < NEARLY):
        return None
    corners = motion.coefficients[3:]
    varies = corners @ inverse(motion.covariance[3:, 3:]) @ corners > len(corners) * by_chance(len(corners))
    return replace(swing, governed=True) if varies else simulated(steady)


def _is_smooth(own: TimeSeries, noise: Array, record: Indices) -> bool | None:
    """Whether a phase goes on through the disturbances, as a mass does; None if there are none.

    A bus's phase jumps. A rotor's bends there no more than it does just before and after.
    """
    t, phase = own.t, own.values[:, 0]
    at = np.flatnonzero((np.diff(own.run) != 0) & (np.diff(record) == 0)) + 1
    at = at[(at >= 3) & (at < len(t) - 2)]
    at = at[record[at - 3] == record[at + 2]]

    def miss(row: Indices, near: Indices, far: Indices) -> Array:
        """Of the line through two samples, in units of its noise."""
        reach = (t[row] - t[near]) / (t[near] - t[far])
        gap = phase[row] - phase[near] - reach * (phase[near] - phase[far])
        return gap / (noise[row] * np.sqrt(1 + (1 + reach) ** 2 + reach**2))

    across, beside = (
        miss(at, at - 1, at - 2) ** 2,
        miss(at + 2, at + 1, at) ** 2 + miss(at - 1, at - 2, at - 3) ** 2,
    )
    if not (known := np.isfinite(across + beside)).any():
        return None
    return bool(across[known].mean() < by_chance(int(known.sum())) * max(beside[known].mean(), 1))


def _broken_line(own: TimeSeries, record: Indices) -> tuple[Indices, dict[str, Array]]:
    """The rows to fit, and a tent for each corner but one, whose place the constant takes."""
    place = (own.t - own.t[np.searchsorted(record, record)]) / _CORNERS
    place += record * (np.ceil(place.max()) + 2)
    blocks = np.unique(place * CLUSTERS // _MOST_CORNERS, return_inverse=True)[1]
    liveliness = np.bincount(blocks, np.nan_to_num(np.diff(own.values[:, -1], prepend=np.nan)) ** 2)
    rows = np.flatnonzero(np.isin(blocks, np.argsort(-liveliness)[:CLUSTERS]))
    corners = np.unique(np.round(place[rows]))[1:]
    return rows, {f"corner_{k}": (1 - np.abs(place - corner)).clip(0) for k, corner in enumerate(corners)}


@dataclass(frozen=True)
class Stator:
    """A rotor's voltage lies behind this impedance from its terminal.

    If it is `fixed`, the rotor's angle is that of this voltage, so the two are joined as by a line. A
    detailed machine's is not. The `rivals` are other buses that the voltage would fit as well.
    """

    rotor: int
    terminal: int
    impedance: complex
    fixed: bool
    rivals: tuple[int, ...] = ()

    def delivered(self, series: TimeSeries) -> Array:
        """(2, samples) the P and Q that reach the terminal."""
        voltage, active, reactive = (series[f"{kind}_{self.rotor}"] for kind in KINDS[1:])
        lost = self.impedance * ((active**2 + reactive**2) / voltage**2)
        return np.array([active - lost.real, reactive - lost.imag])


def find_stator(series: TimeSeries, noise: Array, rotor: int, buses: Sequence[int]) -> Stator | None:
    """The nearest bus whose voltage is what an impedance leaves of the rotor's. Rows are complete.

    A line comes first, then a reactance that gives only the voltage's size, and last one with a resistance.
    """
    own, levels = only(series, noise, [f"{kind}_{rotor}" for kind in KINDS])
    phase, size, active, reactive = own.values.T
    current, first, found = (active - 1j * reactive) / size, window_starts(series), []
    for bus in buses:
        other, other_levels = only(series, noise, [f"phi_{bus}", f"V_{bus}"])
        seen = other.values[:, 1] * np.exp(1j * (other.values[:, 0] - phase))
        as_line = complex(np.vdot(current, size - seen) / np.vdot(current, current))
        lossy = _impedance(size, current, np.abs(seen), first, 0j, [1j, 1])
        lossless = _impedance(size, current, np.abs(seen), first, 1j * lossy.imag, [1j])
        for rank, impedance in enumerate((as_line, lossless, lossy)):
            ratio = (size - impedance * current) / seen
            of_power = abs(impedance) ** 2 * np.mean(levels[:, 2:] ** 2, axis=1) / size**2
            variances = levels[:, :2] ** 2 + other_levels**2 + of_power[:, None]
            misses = np.column_stack([np.angle(ratio) * (rank == 0), (np.abs(ratio) - 1) * np.abs(seen)])
            squares = np.add.reduceat(misses, first) ** 2 / np.add.reduceat(variances, first)
            if squares.mean(axis=0).max() < by_chance(len(first)) and impedance.imag > 0:
                found.append(((rank, abs(impedance)), Stator(rotor, bus, impedance, fixed=rank == 0)))
                break
    if not found:
        return None
    ((rank, _), best), *others = sorted(found, key=lambda entry: entry[0])
    return replace(best, rivals=tuple(other.terminal for (own, _), other in others if own == rank))


def _impedance(
    size: Array, current: Phasor, other: Array, first: Indices, impedance: complex, units: list[complex]
) -> complex:
    """The z for which |E - z I| is the other voltage in each window, by steps in these units from a guess."""
    for _ in range(6):  # of Gauss and Newton's method
        left = size - impedance * current
        design = np.outer(current * left.conj() / np.abs(left), units).real
        step = np.linalg.lstsq(np.add.reduceat(design, first), np.add.reduceat(np.abs(left) - other, first))[
            0
        ]
        impedance += complex(step @ units)
    return impedance


def with_generation(
    series: TimeSeries, noise: Array, stators: Sequence[Stator], sign: int = 1
) -> tuple[TimeSeries, Array]:
    """With each machine's power added to its terminal's, or taken from it."""
    values, noise = series.values.copy(), noise.copy()
    for stator in stators:
        into, out = (
            [series.names.index(f"{kind}_{node}") for kind in "PQ"]
            for node in (stator.terminal, stator.rotor)
        )
        values[:, into] += sign * stator.delivered(series).T
        noise[:, into] = np.hypot(noise[:, into], noise[:, out])
    return replace(series, values=values), noise


def is_counted(series: TimeSeries, stator: Stator) -> bool:
    """Whether the terminal's own power includes its machine's, as a meter on the lines would give it."""
    own = series[f"P_{stator.terminal}"]
    return bool(np.nanvar(own - stator.delivered(series)[0]) < np.nanvar(own))
