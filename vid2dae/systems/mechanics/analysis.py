"""The dynamics of one group of joints, from their raw coordinates to a simulated set of equations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from vid2dae.errors import InputError
from vid2dae.series import Array, Indices, Mask, TimeSeries
from vid2dae.systems.mechanics import residuals
from vid2dae.systems.mechanics.coordinates import centred, coordinates, from_rest, moving_rows
from vid2dae.systems.mechanics.first_guess import first_guess
from vid2dae.systems.mechanics.free_motion import SHORTEST_RUN, find_free_motion
from vid2dae.systems.mechanics.joints import Joint
from vid2dae.systems.mechanics.linkage import refitted
from vid2dae.systems.mechanics.prediction import Prediction, held_out, predict
from vid2dae.systems.mechanics.refinement import settle
from vid2dae.systems.mechanics.solution import Solution

# A chain may be chaotic, so its simulations start this short and end this long, in periods.
_CHAIN_MEMORY = (0.25, 4.0)
_UNBROKEN = 8.0  # a memory of this many run lengths is one simulation of the whole run


class NoDynamics(Exception):
    """No equation can be offered. The message tells the user why."""


@dataclass(frozen=True)
class Analysis:
    """Equations for `joints`, fitted to `rows` of the series, which are `free_share` of its motion.

    `speeds` are the measured velocities there. `held_out` is a prediction of some of those rows by a fit
    that did not see them.
    """

    joints: tuple[Joint, ...]
    rows: Indices
    free_share: float
    speeds: Array
    solution: Solution
    prediction: Prediction
    held_out: tuple[Indices, Prediction] | None


def analyse(series: TimeSeries, joints: Sequence[Joint], method: str) -> Analysis:
    """Raises NoDynamics if there is no free motion, or no simulation of it converges."""
    chained, moving = any(joint.anchor for joint in joints), moving_rows(series, joints)
    if len(moving) < SHORTEST_RUN:
        raise NoDynamics("nothing moves by more than the noise")
    joints = centred(joints, series.rows(moving), chained)
    try:
        free = find_free_motion(coordinates(series.rows(moving), joints), joints, chained)
        rows = moving[free.run >= 0]
        if len(rows) < SHORTEST_RUN:
            raise NoDynamics("no stretch of the motion follows one law, as when a hand or chance drives it")
        used = replace(series.rows(rows), run=free.run[free.run >= 0])
        if len(rows) < 0.95 * len(moving):  # a hand may have pulled the marker slightly off its curve
            joints = [refitted(joint, used, series) for joint in joints]
            if len(moving_rows(series, joints)) < 0.9 * len(moving):
                return analyse(series, joints, method)
        joints = from_rest(joints, used, free.rest)
        solution, columns = first_guess(used, joints, chained, method)
    except InputError:
        raise NoDynamics("too few consecutive samples move freely") from None

    period, speeds = solution.period, solution.fit.states[len(joints) :]
    solution, kept = _cleaned(solution.refitted(period * (_CHAIN_MEMORY[0] if chained else 1)), free.width)
    solution = residuals.with_local_trust(solution) if chained else solution
    longest = _CHAIN_MEMORY[1] * period if chained else _UNBROKEN * solution.duration
    solution = settle(solution, columns[kept], longest, select=method == "auto")
    if not solution.fit.converged:
        raise NoDynamics("no simulation could be fitted to the motion")
    prediction = predict(solution, may_be_chaotic=chained)
    share, check = kept.sum() / len(moving), held_out(solution, prediction)
    return Analysis(tuple(joints), rows[kept], share, speeds[:, kept], solution, prediction, check)


def _cleaned(solution: Solution, width: int) -> tuple[Solution, Mask]:
    """The solution with the weights and the runs that its residual calls for, and the samples kept."""
    solution = residuals.with_measured_noise(residuals.with_timing_noise(solution))
    solution, kept = residuals.trim_ends(solution, width)
    solution, kept[kept.copy()] = residuals.trim_ends(residuals.split_at_jolts(solution), width)
    return residuals.with_measured_noise(solution), kept
