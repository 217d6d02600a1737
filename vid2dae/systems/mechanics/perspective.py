"""Recovering the true angle of a pendulum that was filmed off axis.

Perspective turns the circle into a conic, but the conic alone does not say where on it each true angle
lies. The motion does: the homography is fitted together with the pendulum's equation, to the pixels.
"""

from dataclasses import replace

import numpy as np

from vid2dae.prepare.noise import estimate_noise
from vid2dae.series import Array, TimeSeries
from vid2dae.sodas.shooting import Fit, Flow, Samples, shoot
from vid2dae.systems.mechanics.analysis import Analysis
from vid2dae.systems.mechanics.choice import independent_samples
from vid2dae.systems.mechanics.joints import UPRIGHT, Arm, ObliqueArm
from vid2dae.systems.mechanics.library import Role
from vid2dae.systems.mechanics.markers import points
from vid2dae.systems.mechanics.shapes import Shape

_NARROWEST_SWING = 0.15  # RMS radians; below it every view gives the same equation
_PRICE = 30.0  # what four more parameters must earn, in χ²
_SMALLEST_DISTORTION = 5e-3  # that of a camera 8 degrees off axis
_SMALLEST_BIAS = 3e-3  # in g/l, that is worth a conic in place of the circle
_SMALLEST_EFFECT = 3e-4  # share of the arm's length that the circle must miss by, for it to matter
_LIKELY_DISTORTION = 0.5  # prior spread of each homography entry, with the arm as the unit of length


def oblique_view(series: TimeSeries, analysis: Analysis) -> ObliqueArm | None:
    """The arm in perspective, if that explains the track far better than a square-on view."""
    (joint,), solution = analysis.joints, analysis.solution
    if not isinstance(joint, Arm | ObliqueArm) or analysis.solution.motion[0] < _NARROWEST_SWING:
        return None
    plain = [
        j
        for j, c in enumerate(solution.library)
        if c.role is Role.BASIC or (j in solution.support and c.role is Role.FRICTION)
    ]
    known = dict(zip(solution.support, solution.coefficients, strict=True))
    gravity = -((2 * np.pi / analysis.solution.period) ** 2)
    has_force = any(solution.library[j].role is not Role.FRICTION for j in solution.support)
    plain = [j for j in plain if has_force or j in known]
    guess = [gravity if solution.library[j].role is Role.BASIC else known[j] for j in plain]
    equations = solution.with_terms(tuple(plain), np.array(guess))
    count = len(plain)

    # Work in the frame in which the present view is the unit circle with its rest point at (0, 1).
    frame = _homography(joint.shifted(solution.offsets[0]))
    used = series.rows(analysis.rows)
    position = points(used, joint.marker)
    length = float(np.sqrt(abs(np.linalg.det(frame[:2, :2]))))
    noise = np.full(2, max(np.median(estimate_noise(used.select(joint.marker))), 1e-5 * length))
    samples = Samples(
        solution.samples.t,
        solution.samples.run,
        position,
        noise,
        solution.samples.state_noise / solution.samples.noise * noise[0] / length,
    )

    def observe(state: Array, p: Array) -> Array:
        sine, cosine = np.sin(state[0]), np.cos(state[0])
        seen = np.tensordot(
            frame, np.array([row[0] * sine + row[1] * cosine + row[2] for row in _warp(p[count:])]), 1
        )
        return seen[:2] / seen[2]

    flow = Flow(
        equations.equations.rate,
        observe,
        np.r_[equations.flow.sizes[:count], np.ones(8)],
        np.r_[np.full(count, np.inf), np.full(8, _LIKELY_DISTORTION)],
    )
    start, memory = np.r_[guess, np.zeros(8)], max(solution.fit.memory, 4 * analysis.solution.period)
    # Without gravity nothing marks an angle as zero, so the view keeps its own.
    turning = [count] if has_force else []
    square = shoot(
        flow,
        samples,
        start,
        solution.fit.states,
        memory,
        np.r_[:count, turning, count + 1 : count + 4].astype(np.intp),
    )
    if isinstance(joint, Arm) and np.sqrt(np.mean(square.residual**2)) < max(
        _SMALLEST_EFFECT * length, 0.5 * noise[0]
    ):
        return None
    skew = shoot(
        flow,
        samples,
        square.parameters,
        square.states,
        memory,
        np.r_[:count, turning, count + 1 : count + 8].astype(np.intp),
    )
    if not skew.converged:
        return None
    arm = _arm(joint, frame, skew, count, used)
    if arm.shape.distance > 1.2 * joint.shape.distance:  # the view bends the path to excuse another force
        return None
    is_no_circle = joint.shape.distance > 2 * arm.shape.distance
    return arm if isinstance(joint, ObliqueArm) or _is_earned(square, skew, is_no_circle) else None


def _is_earned(square: Fit, skew: Fit, is_no_circle: bool) -> bool:
    """Extra freedom always soaks up some systematic error, so it must halve the error, and matter."""
    if np.abs(skew.parameters[-4:]).max() < _SMALLEST_DISTORTION:
        return False
    count, is_white = independent_samples(skew.residual)
    ratio = square.chi_square / skew.chi_square
    if is_white:
        return bool(count * np.log(ratio) > _PRICE)
    bias = abs(skew.parameters[0] - square.parameters[0])
    matters = bias > max(_SMALLEST_BIAS * abs(square.parameters[0]), 2 * skew.stderr[0])
    return ratio > 4 and (matters or is_no_circle)


def _warp(p: Array) -> list[list[Array | float]]:
    """A homography near the identity. Its first four parameters keep a circle a circle."""
    turn, grow, x, y, stretch, shear, lean_x, lean_y = p
    return [
        [1 + grow + stretch, turn + shear, x],
        [shear - turn, 1 + grow - stretch, y],
        [lean_x, lean_y, 1.0],
    ]


def _homography(joint: Arm | ObliqueArm) -> Array:
    sine, cosine = np.sin(joint.zero), np.cos(joint.zero)
    to_rest = np.array([[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]])
    if isinstance(joint, ObliqueArm):
        return joint.homography @ to_rest
    return (
        np.vstack([np.column_stack([joint.length * UPRIGHT[joint.upright].T, joint.pivot]), [0, 0, 1]])
        @ to_rest
    )


def _arm(joint: Arm | ObliqueArm, frame: Array, fit: Fit, count: int, used: TimeSeries) -> ObliqueArm:
    def entries(p: Array) -> Array:
        homography = frame @ np.array(_warp(p))
        return homography.ravel()[:8] / homography[2, 2]

    warp = fit.parameters[count:]
    slopes = np.column_stack([(entries(warp + 1e-6 * unit) - entries(warp)) / 1e-6 for unit in np.eye(8)])
    shape = Shape(entries(warp), slopes @ fit.covariance[count:, count:] @ slopes.T, 0.0, 0.0, joint.shape.on)
    arm = ObliqueArm(name=joint.name, marker=joint.marker, shape=shape)
    angle = arm.measure(used)
    miss, (along_x, along_y) = (
        points(used, joint.marker) - arm.place(angle),
        (arm.place(angle + 1e-6) - arm.place(angle)).T,
    )
    distance = float(
        np.sqrt(np.mean((miss[:, 0] * along_y - miss[:, 1] * along_x) ** 2 / (along_x**2 + along_y**2)))
    )
    return replace(arm, shape=replace(shape, distance=distance, steady_distance=distance))
