"""What a first simulation's residual says about the samples: uneven noise, jolts, and spoiled ends."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from vid2dae.prepare.noise import robust_spread
from vid2dae.series import Array, Mask
from vid2dae.sodas.stepping import advance
from vid2dae.systems.mechanics.free_motion import SHORTEST_RUN
from vid2dae.systems.mechanics.solution import Solution

_MOST_UNEVEN = 8.0  # ratio of noise levels; the faintest swings are never trusted beyond it
_JOLT = 4.0  # times the usual correction that the simulation needs
_JOLT_GAIN = 0.7  # what is left of χ² once the run is split at real jolts
_USUAL_SPREAD = 1.3  # of the correction between stretches that fit equally well
_OFF = 4.0  # standard deviations at which a sample at the end of a run is not free motion


def with_timing_noise(solution: Solution) -> Solution:
    """Trust fast samples less where the residual grows with speed: blur, or frames off their timestamps."""
    count, residual = len(solution.names), solution.fit.residual
    if len(residual) < 100:
        return solution
    unevenness = np.ones(residual.shape)
    for i, speed in enumerate(np.abs(solution.fit.states[count:])):
        slow, *_, fast = np.array_split(np.argsort(speed), 4)
        at_rest, at_speed = robust_spread(residual[slow, i]), robust_spread(residual[fast, i])
        if at_speed > 2 * at_rest > 0:
            lag = np.sqrt(at_speed**2 - at_rest**2) / np.median(speed[fast])
            level = np.hypot(max(at_rest, at_speed / _MOST_UNEVEN), lag * speed)
            unevenness[:, i] = level / np.median(level)
    return replace(solution, samples=replace(solution.samples, unevenness=unevenness))


def split_at_jolts(solution: Solution) -> Solution:
    """Start a new run wherever the motion jumps: a tap, a splice, frames lost without a trace."""
    for _ in range(3):
        samples, correction = solution.samples, _corrections(solution)
        reach = max(int(solution.period / solution.step), SHORTEST_RUN)
        inside = (
            ndimage.maximum_filter1d(np.diff(samples.run) != 0, 2 * SHORTEST_RUN + 1, mode="constant", cval=1)
            == 0
        )
        peaks = correction == ndimage.maximum_filter1d(correction, 2 * reach + 1)
        jolts = peaks & inside & (correction > _JOLT * np.quantile(correction, 0.3))
        jolts &= correction > correction[jolts].max(initial=0) / 2
        if not jolts.any():
            break
        split = solution.refitted(samples=replace(samples, run=samples.run + np.r_[0, np.cumsum(jolts)]))
        if not split.fit.converged or split.fit.chi_square > _JOLT_GAIN * solution.fit.chi_square:
            break
        solution = split
    return solution


def trim_ends(solution: Solution, width: int) -> tuple[Solution, Mask]:
    """Drop the last moments of a hold or the first of a catch, which the weak form is too coarse for."""
    kept = np.ones(len(solution.samples.t), bool)
    for _ in range(3):
        samples = solution.samples
        scaled = solution.fit.residual / np.maximum(solution.scatter, samples.noise) / samples.unevenness
        off = ndimage.median_filter(np.abs(scaled).max(axis=1), 3, mode="nearest") > _OFF
        keep = np.ones(len(off), bool)
        for rows in samples.runs():
            reach = min(max(width // 4, 1), (len(rows) - SHORTEST_RUN) // 2)
            if len(rows) < width // 2 < np.bincount(samples.run).max() // 4:  # a sliver beside a jolt
                keep[rows] = False
            for edge in (rows, rows[::-1]):
                if reach > 0 and off[edge[:2]].any():
                    keep[edge[: np.flatnonzero(off[edge[: reach + 1]]).max(initial=0) + 1]] = False
        if keep.all():
            break
        solution = solution.refitted(samples=samples.rows(keep), states=solution.fit.states[:, keep])
        kept[kept] = keep
    return solution, kept


def with_measured_noise(solution: Solution) -> Solution:
    """Weigh the coordinates by their whole residual, not only its white part."""
    samples = solution.samples
    noise = np.maximum(solution.scatter, samples.noise)
    state_noise = samples.state_noise * np.tile(noise / samples.noise, 2)
    return solution.refitted(samples=replace(samples, noise=noise, state_noise=state_noise))


def with_local_trust(solution: Solution) -> Solution:
    """Give less say to long stretches that the equations fit far worse than the rest.

    In a chain, the violent first seconds are where arms flex, markers blur and recorders fall behind.
    """
    for _ in range(2):
        span = int(3 * solution.period / solution.step) | 1
        level = np.sqrt(ndimage.uniform_filter1d(_corrections(solution) ** 2, span).clip(0))
        distrust = np.clip(level / (_USUAL_SPREAD * np.median(level) + 1e-300), 1, None)
        if distrust.max() < _USUAL_SPREAD:
            break
        solution = solution.refitted(samples=replace(solution.samples, distrust=np.r_[distrust[0], distrust]))
    return solution


def _corrections(solution: Solution) -> Array:
    """How hard the fit has to push the simulation in each step between samples."""
    samples, states = solution.samples, solution.fit.states
    steps, joined = np.diff(samples.t), np.diff(samples.run) == 0
    short = joined & (steps < 4 * solution.step)
    ends = advance(
        solution.equations.rate, states[:, :-1], solution.coefficients, np.where(short, steps, 0), 8
    )
    push = np.linalg.norm((ends - states[:, 1:]) / samples.state_noise[:, None], axis=0)
    return np.divide(push, steps, out=np.zeros(len(steps)), where=short)
