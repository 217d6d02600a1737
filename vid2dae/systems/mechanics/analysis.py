"""The dynamics of one group of joints, from their raw coordinates to a checked set of equations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vid2dae.errors import InputError
from vid2dae.series import Array, Indices, TimeSeries
from vid2dae.sodas.dynamics import DynamicsFinder, WeakForms
from vid2dae.sodas.noise import estimate_noise
from vid2dae.sodas.shooting import Samples, unfitted
from vid2dae.sodas.terms import ONE, cos
from vid2dae.systems.mechanics import shapes
from vid2dae.systems.mechanics.cleaning import standstill
from vid2dae.systems.mechanics.free_motion import SHORTEST_RUN, find_free_motion
from vid2dae.systems.mechanics.joints import UPRIGHT, Arm, Guided, Joint
from vid2dae.systems.mechanics.library import Candidate, Habit, Role, candidates
from vid2dae.systems.mechanics.linkage import refitted
from vid2dae.systems.mechanics.prediction import Prediction, held_out, predict
from vid2dae.systems.mechanics.refinement import Solution, settle
from vid2dae.systems.mechanics.residuals import (
    split_at_jolts,
    trim_ends,
    with_measured_noise,
    with_timing_noise,
)

_MOST_SAMPLES = 6000  # beyond these, oversampled data are thinned
_FINEST = 1e-5  # share of the motion below which noise is not believed; the integrator is no finer


class NoDynamics(Exception):
    """No equation can be offered. The message tells the user why."""


@dataclass(frozen=True)
class Analysis:
    """Equations for `joints`, fitted to `rows` of the series, which are `free_share` of its motion."""

    joints: tuple[Joint, ...]
    rows: Indices
    speeds: Array
    solution: Solution
    period: float
    size: Array
    free_share: float
    prediction: Prediction
    held_out: tuple[Indices, Prediction] | None


def analyse(series: TimeSeries, joints: Sequence[Joint], chained: bool, method: str) -> Analysis:
    """Raises NoDynamics if there is no free motion, or no simulation of it converges."""
    rows = _moving_rows(series, joints)
    rows = rows[:: _stride(coordinates(series.rows(rows), joints))] if len(rows) > _MOST_SAMPLES else rows
    middles = [_middle(joint, series.rows(rows)) for joint in joints]
    if chained:  # the angle between two arms means something only if they share a zero
        first = next(middle for middle, joint in zip(middles, joints, strict=True) if joint.is_angle)
        middles = [first if joint.is_angle else middle for middle, joint in zip(middles, joints, strict=True)]
    joints = [joint.shifted(middle) for joint, middle in zip(joints, middles, strict=True)]
    try:
        free = find_free_motion(coordinates(series.rows(rows), joints), joints, chained)
    except InputError:
        raise NoDynamics("too few consecutive samples move") from None
    if (free.run >= 0).sum() < SHORTEST_RUN:
        raise NoDynamics("no stretch of the motion follows one law, as when a hand or chance drives it")
    moving, rows = len(rows), rows[free.run >= 0]
    used = replace(series.rows(rows), run=free.run[free.run >= 0])
    joints = [refitted(j, used) if len(rows) < 0.95 * moving else j for j in joints]
    joints = _upright(
        [
            j.shifted(rest if j.is_angle else _middle(j, used))
            for j, rest in zip(joints, free.rest, strict=True)
        ]
    )
    solution, columns = _first_solution(used, joints, chained, method)
    period, speeds = natural_period(solution), solution.fit.states[len(joints) :]
    solution = solution.refitted(period * (0.25 if chained else 1))
    solution, kept = trim_ends(with_measured_noise(with_timing_noise(solution)), free.width)
    solution, within = trim_ends(split_at_jolts(solution, period), free.width)
    kept[kept] = within
    solution = with_measured_noise(solution)
    duration = _longest(solution.samples)
    solution = settle(
        solution, columns[kept], 4 * period if chained else 8 * duration, select=method == "auto"
    )
    if not solution.fit.converged:
        raise NoDynamics("no simulation could be fitted to the motion")
    size = solution.motion
    prediction = predict(solution, size, period if chained else None)
    check = held_out(solution, size, prediction)
    return Analysis(
        tuple(joints),
        rows[kept],
        speeds[:, kept],
        solution,
        natural_period(solution),
        size,
        kept.sum() / moving,
        prediction,
        check,
    )


def coordinates(series: TimeSeries, joints: Sequence[Joint]) -> TimeSeries:
    """The joints' coordinates at complete rows, with angles continuous through each run."""
    columns = {joint.name: joint.measure(series) for joint in joints}
    for joint in (joint for joint in joints if joint.is_angle):
        for run in series.runs():
            angle = np.unwrap(columns[joint.name][run])
            columns[joint.name][run] = angle - 2 * np.pi * np.round(np.median(angle) / (2 * np.pi))
    return series.with_columns(columns)


def natural_period(solution: Solution) -> float:
    """That of the slowest small oscillation, or the length of the record if there is none."""
    frequencies, duration = (
        solution.equations.modes(solution.coefficients, np.nanstd(solution.samples.values, axis=0)),
        _longest(solution.samples),
    )
    return min(2 * np.pi / frequencies[0], duration) if len(frequencies) else duration


def _longest(samples: Samples) -> float:
    return float(np.max(np.bincount(samples.run[1:], np.diff(samples.t) * (np.diff(samples.run) == 0))))


def _moving_rows(series: TimeSeries, joints: Sequence[Joint]) -> Indices:
    """Rows that are complete, on their curves, and not at a standstill."""
    usable = np.all([np.isfinite(joint.measure(series)) for joint in joints], axis=0)
    for joint in joints:
        if isinstance(joint, Guided):
            usable &= joint.shape.on
    rows = np.flatnonzero(usable)
    if len(rows) >= SHORTEST_RUN:
        seen = coordinates(series.rows(rows), joints)
        rows = rows[~standstill(seen.t, seen.run, seen.values, estimate_noise(seen))]
    if len(rows) < SHORTEST_RUN:
        raise NoDynamics("nothing moves by more than the noise")
    return rows


def _stride(seen: TimeSeries) -> int:
    """How far the samples can be thinned while a window keeps some twenty of them."""
    forms = WeakForms(seen, estimate_noise(seen))
    width = min(forms.width(name, 2) for name in seen.names)
    return max(1, min(width // 18, -(-len(seen) // _MOST_SAMPLES)))


def _middle(joint: Joint, series: TimeSeries) -> float:
    values = joint.measure(series)
    return float(np.angle(np.exp(1j * values).mean()) if joint.is_angle else values.mean())


def _upright(joints: list[Joint]) -> list[Joint]:
    """Measure the arms from whichever picture axis lies nearest to the first one's rest."""
    arms = [joint for joint in joints if isinstance(joint, Arm)]
    if not arms:
        return joints

    def rest_direction(arm: Arm) -> Array:
        return np.array([np.sin(arm.zero), np.cos(arm.zero)]) @ UPRIGHT[arm.upright]

    upright = int(np.argmax(UPRIGHT[:, 1] @ rest_direction(arms[0])))
    return [
        replace(j, upright=upright, zero=float(np.arctan2(*UPRIGHT[upright] @ rest_direction(j))))
        if isinstance(j, Arm)
        else j
        for j in joints
    ]


def _habit(joint: Joint, seen: TimeSeries) -> Habit:
    values = seen[joint.name]
    sweeps = max(shapes.passes(values[run, None]) for run in seen.runs())
    return Habit(
        reverses=sweeps >= 2, oscillates=sweeps >= 3, revolves=joint.is_angle and np.abs(values).max() > np.pi
    )


def _first_solution(
    used: TimeSeries, joints: list[Joint], chained: bool, method: str
) -> tuple[Solution, Array]:
    """The dynamics finder's equations, ready to be simulated, and every candidate's values."""
    seen = coordinates(used, joints)
    habits = [_habit(joint, seen) for joint in joints]

    def build(names: Sequence[str]) -> list[Candidate]:
        return candidates(
            [replace(j, name=name) for j, name in zip(joints, names, strict=True)], habits, chained
        )

    library = build(seen.names)
    white = np.median(estimate_noise(seen), axis=0)
    noise = np.maximum(white, _FINEST * seen.values.std(axis=0))
    found = _weak_terms(seen, joints, library, noise, method)
    forms = WeakForms(seen, noise)
    values = {name + end: _filled(forms[name + end]) for end in ("", "_dot", "_ddot") for name in seen.names}
    columns = np.column_stack([candidate.term.evaluate(values) for candidate in library])
    speeds = np.array([values[f"{name}_dot"] for name in seen.names])
    frequency = np.sqrt(np.mean(speeds**2, axis=1)) / (seen.values.std(axis=0) + noise)
    frequency = np.maximum(
        frequency,
        [
            values[f"{n}_ddot"].std() / (np.abs(s).mean() + 1e-300) * j.is_angle
            for n, s, j in zip(seen.names, speeds, joints, strict=True)
        ],
    ) + 1 / np.ptp(seen.t)
    pull = (np.sqrt(np.mean(speeds**2, axis=1)) + noise * frequency) * frequency
    sizes = pull[[c.equation for c in library]] / (np.sqrt(np.mean(columns**2, axis=0)) + 1e-100)
    shifts = [_shift(used, joints, i, other) for i, joint in enumerate(joints) for other in joint.perturbed()]
    samples = Samples(
        seen.t,
        seen.run,
        seen.values,
        noise,
        np.r_[noise, noise * frequency],
        np.stack(shifts, axis=2) if shifts else None,
    )
    fit = unfitted(np.zeros(len(joints)), np.vstack([seen.values.T, speeds]))
    empty = Solution(
        seen.names,
        tuple(library),
        build,
        sizes,
        white,
        np.array([j.is_angle for j in joints]),
        samples,
        (),
        fit,
    )
    support = tuple(sorted(found))
    return empty.with_terms(support, np.array([found[j] for j in support])), columns


def _weak_terms(
    seen: TimeSeries, joints: list[Joint], library: list[Candidate], noise: Array, method: str
) -> dict[int, float]:
    """Coefficients by position in the library. Unusual terms stay only if the ordinary ones fall short."""

    def search(roles: set[Role]) -> tuple[dict[int, float], float]:
        terms = {
            j.name: [c.term for c in library if c.equation == i and c.role in roles]
            for i, j in enumerate(joints)
        }
        for joint in joints:  # takes up what is left of the offset from rest
            terms[joint.name] = list(
                dict.fromkeys([*terms[joint.name], cos(joint.name) if joint.is_angle else ONE])
            )
        try:
            equations = DynamicsFinder(terms, order=2, method=method, noise=noise).fit(seen).equations_
        except InputError:
            raise NoDynamics("too few consecutive samples move freely") from None
        motions = [equations[joint.name] for joint in joints]
        chosen = {
            (i, t): k for i, m in enumerate(motions) for t, k in zip(m.terms, m.coefficients, strict=True)
        }
        found = {
            j: chosen[c.equation, c.term] for j, c in enumerate(library) if (c.equation, c.term) in chosen
        }
        return found, max(motion.unexplained for motion in motions)

    ordinary, left = search(set(Role) - {Role.UNUSUAL})
    if left < 0.1:
        return ordinary
    everything, still_left = search(set(Role))
    return everything if still_left < left / 2 else ordinary


def _filled(values: Array) -> Array:
    known = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), known, values[known])


def _shift(used: TimeSeries, joints: list[Joint], i: int, other: Joint) -> Array:
    shift = np.zeros((len(used), len(joints)))
    shift[:, i] = np.angle(np.exp(1j * (other.measure(used) - joints[i].measure(used))))
    return shift
