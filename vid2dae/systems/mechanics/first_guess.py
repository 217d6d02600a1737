"""The dynamics finder's equations for a group of joints, set up as a simulation to be fitted."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vid2dae.expr.terms import ONE, cos
from vid2dae.prepare.noise import estimate_noise
from vid2dae.series import Array, TimeSeries
from vid2dae.sodas.dynamics import DynamicsFinder, WeakForms
from vid2dae.sodas.shooting import Samples, unfitted
from vid2dae.systems.mechanics.coordinates import coordinates
from vid2dae.systems.mechanics.joints import Arm, Joint
from vid2dae.systems.mechanics.library import Candidate, Habit, Role, candidates
from vid2dae.systems.mechanics.markers import points
from vid2dae.systems.mechanics.shapes import passes
from vid2dae.systems.mechanics.solution import Solution

_FINEST = 1e-5  # share of the motion below which noise is not believed; the integrator is no finer
_LEAST_STRETCH = 1.5e-4  # motion blur alone changes an arc's apparent radius by about this share
_MOST_STRETCH = 0.1  # relative error in an arm's length; the angles respond linearly up to here
_ORDINARY_MISS = 0.1  # share of the acceleration left unexplained at which unusual terms get a turn


def first_guess(
    used: TimeSeries, joints: Sequence[Joint], chained: bool, method: str
) -> tuple[Solution, Array]:
    """The unfitted solution, and the (n, terms) values of every candidate along the motion."""
    seen = coordinates(used, joints)
    habits = [_habit(joint, seen) for joint in joints]

    def build(names: Sequence[str]) -> list[Candidate]:
        return candidates(
            [replace(j, name=name) for j, name in zip(joints, names, strict=True)], habits, chained
        )

    library, angles = build(seen.names), np.array([joint.is_angle for joint in joints])
    white = np.median(estimate_noise(seen), axis=0)
    noise = np.maximum(white, _FINEST * seen.values.std(axis=0))
    found = _weak_terms(seen, joints, library, noise, method)

    forms = WeakForms(seen, noise)
    values = {name + end: _filled(forms[name + end]) for end in ("", "_dot", "_ddot") for name in seen.names}
    columns = np.column_stack([candidate.term.evaluate(values) for candidate in library])
    position, speed, acceleration = np.reshape(list(values.values()), (3, len(joints), -1))
    # An angle that revolves strays far, so its accelerations set its pace.
    turning = angles * acceleration.std(axis=1) / (np.abs(speed).mean(axis=1) + 1e-300)
    pace = np.maximum(_rms(speed.T) / (position.std(axis=1) + noise), turning) + 1 / np.ptp(seen.t)
    pull = (_rms(speed.T) + noise * pace) * pace
    solution = Solution(
        names=seen.names,
        library=tuple(library),
        build=build,
        sizes=pull[[candidate.equation for candidate in library]] / (_rms(columns) + 1e-100),
        white=white,
        angles=angles,
        samples=Samples(
            seen.t, seen.run, seen.values, noise, np.r_[noise, noise * pace], _shifts(used, joints)
        ),
        support=(),
        fit=unfitted(np.zeros(len(joints)), np.vstack([position, speed])),
    )
    return solution.with_terms(tuple(found), np.array(list(found.values()))), columns


def _habit(joint: Joint, seen: TimeSeries) -> Habit:
    values = seen[joint.name]
    sweeps = max(passes(values[run, None]) for run in seen.runs())
    revolves = joint.is_angle and np.abs(values).max() > np.pi
    return Habit(reverses=sweeps >= 2, oscillates=sweeps >= 3, revolves=revolves)


def _weak_terms(
    seen: TimeSeries, joints: Sequence[Joint], library: list[Candidate], noise: Array, method: str
) -> dict[int, float]:
    """Coefficients by position in the library. Unusual terms stay only if the ordinary ones fall short."""

    def search(roles: set[Role]) -> tuple[dict[int, float], float]:
        terms = {}
        for i, joint in enumerate(joints):
            own = [c.term for c in library if c.equation == i and c.role in roles]
            offset = cos(joint.name) if joint.is_angle else ONE  # takes up any error in the rest point
            terms[joint.name] = list(dict.fromkeys([*own, offset]))
        motions = DynamicsFinder(terms, order=2, method=method, noise=noise).fit(seen).equations_.values()
        chosen = [dict(zip(motion.terms, motion.coefficients, strict=True)) for motion in motions]
        found = {j: chosen[c.equation][c.term] for j, c in enumerate(library) if c.term in chosen[c.equation]}
        return found, max(motion.unexplained for motion in motions)

    ordinary, left = search(set(Role) - {Role.UNUSUAL})
    if left < _ORDINARY_MISS:
        return ordinary
    everything, still_left = search(set(Role))
    return everything if still_left < left / 2 else ordinary


def _shifts(used: TimeSeries, joints: Sequence[Joint]) -> Array | None:
    """(n, joints, m): how the angles change when the geometry is one standard error off."""
    shifts = []
    for i, joint in enumerate(joints):
        for other in joint.perturbed():
            shifts.append(np.zeros((len(used), len(joints))))
            shifts[-1][:, i] = np.angle(np.exp(1j * (other.measure(used) - joint.measure(used))))
        if isinstance(joint, Arm) and not joint.parent:
            shifts.append(np.zeros((len(used), len(joints))))
            shifts[-1][:, i] = _hidden_stretch(used, joint)
    return np.stack(shifts, axis=2) if shifts else None


def _hidden_stretch(used: TimeSeries, arm: Arm) -> Array:
    """How the angles change if the tracker's bias has passed for part of the arc's curvature.

    That part leaves no residual. Where the residual is systematic, it is taken to be half as large.
    """
    angle = np.angle(np.exp(1j * arm.measure(used)))
    miss = np.hypot(*(points(used, arm.marker) - arm.pivot).T) / arm.length - 1
    echo = np.mean(miss[1:] * miss[:-1])
    is_systematic = echo > 4 * np.mean(miss**2) / np.sqrt(len(miss))
    stretch = np.sqrt(echo) / 2 / np.cos(angle).std() if is_systematic else 0.0
    return np.sin(angle) * np.clip(stretch, _LEAST_STRETCH, _MOST_STRETCH)


def _filled(values: Array) -> Array:
    known = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), known, values[known])


def _rms(columns: Array) -> Array:
    return np.sqrt(np.mean(columns**2, axis=0))
