"""Checking equations by free simulation: how closely, and for how long, they predict the data."""

from dataclasses import dataclass, replace

import numpy as np

from vid2dae.series import Array, Indices
from vid2dae.sodas.shooting import shoot
from vid2dae.sodas.stepping import advance, pace, substeps_for
from vid2dae.systems.mechanics.solution import Solution

HOLDS = 0.1  # a prediction holds while its RMS error, beyond the noise, is under this share of the motion
_STARTS = 40
_MOST_STEPS = 4000  # in one unbroken simulation, to bound the time on very long records
_TRAINING_SHARE = 0.7


@dataclass(frozen=True)
class Prediction:
    """Simulated (d, n) `states`, restarted from the data every `horizon` if `restarted`.

    `error` is the RMS error beyond the noise, as a share of the motion.
    """

    states: Array
    horizon: float
    restarted: bool
    error: float
    steps: int


def tolerance(solution: Solution) -> float:
    """`HOLDS`, or up to twice that for a chain so noisy that its start is already off by as much."""
    if not solution.equations.is_chain:
        return HOLDS
    return float(np.clip(4 * np.max(solution.white / solution.motion), HOLDS, 2 * HOLDS))


def predict(solution: Solution, may_be_chaotic: bool) -> Prediction:
    """Find how long simulations from typical starts hold.

    Where chaos is possible, a start that was fitted to what follows it would flatter the horizon. There
    the starts are estimated from the samples before them alone.
    """
    samples, states = solution.samples, solution.fit.states
    begins = np.flatnonzero(np.diff(samples.run, prepend=-1))
    starts = np.union1d(begins, np.linspace(0, len(samples.t) - 1, _STARTS, endpoint=False).astype(np.intp))
    if may_be_chaotic:
        piece = max(int(solution.period / solution.step), len(samples.t) // _STARTS, 10)
        ends = np.flatnonzero(_place_in_run(samples.run) % piece == piece - 1)
        if len(ends) >= 3:
            cut = replace(samples, run=samples.run + np.searchsorted(ends, np.arange(len(samples.t))))
            fixed = np.zeros(0, np.intp)
            starts, states = (
                ends,
                shoot(solution.flow, cut, solution.fit.parameters, states, solution.fit.memory, fixed).states,
            )
    longest = int(np.bincount(samples.run).max())
    steps = _simulate(solution, states, starts, min(longest, _MOST_STEPS), until_astray=True)[1]
    prediction = _replay(solution, steps, restarted=steps < longest, size=solution.motion)
    while prediction.error > tolerance(solution) and prediction.steps > 5:
        prediction = _replay(solution, int(0.75 * prediction.steps), restarted=True, size=solution.motion)
    return prediction


def _replay(solution: Solution, steps: int, restarted: bool, size: Array) -> Prediction:
    """Simulate the whole record, in pieces of `steps` samples."""
    samples = solution.samples
    starts = np.flatnonzero(_place_in_run(samples.run) % steps == 0)
    states = _simulate(solution, solution.fit.states, starts, steps, until_astray=False)[0]
    ends = np.append(starts[1:], len(samples.t)) - 1
    errors = np.add.reduceat(_square_error(solution, states, np.arange(len(samples.t)), size), starts)
    lengths = ends - starts + 1
    # Chaos sends a few pieces astray early. The horizon is for the typical one, and so is this error.
    typical = (
        np.median((errors / lengths)[lengths == steps])
        if restarted and (lengths == steps).any()
        else errors.sum() / lengths.sum()
    )
    horizon = float(np.max(samples.t[ends] - samples.t[starts]))
    return Prediction(states, horizon, restarted, float(np.sqrt(max(typical, 0))), steps)


def held_out(solution: Solution, prediction: Prediction) -> tuple[Indices, Prediction] | None:
    """Refit on the first part, and simulate the rest with those coefficients. None if it is too short."""
    samples, fit = solution.samples, solution.fit
    training = np.arange(len(samples.t)) < _TRAINING_SHARE * len(samples.t)
    testing = ~training & (np.bincount(samples.run, ~training)[samples.run] >= 5)
    training &= np.bincount(samples.run, training)[samples.run] >= 5
    if testing.sum() < 8 or training.sum() < 8:
        return None
    trained = solution.refitted(samples=samples.rows(training), states=fit.states[:, training])
    rest = samples.rows(testing)
    placed = shoot(
        solution.flow, rest, trained.fit.parameters, fit.states[:, testing], fit.memory, np.zeros(0, np.intp)
    )
    tested = replace(solution, samples=rest, fit=placed)
    replayed = _replay(tested, prediction.steps, prediction.restarted, solution.motion)
    replayed.states[: len(solution.names)] += (tested.offsets - solution.offsets)[:, None]
    return np.flatnonzero(testing), replayed


def _place_in_run(run: Indices) -> Indices:
    return np.arange(len(run)) - np.searchsorted(run, run)


def _square_error(solution: Solution, states: Array, rows: Indices, size: Array) -> Array:
    """Per sample, in units of the motion, less the noise's share. Capped, as outliers prove nothing."""
    miss = states[: len(size)].T + solution.offsets - solution.samples.values[rows]
    square = np.nan_to_num((miss / size) ** 2, nan=1.0).clip(max=1) - (solution.white / size) ** 2
    return square.mean(axis=1)


def _simulate(
    solution: Solution, states: Array, starts: Indices, steps: int, until_astray: bool
) -> tuple[Array, int]:
    """Advance from all `starts` at once. If asked, stop once the typical one has gone astray."""
    t, run, rate = solution.samples.t, solution.samples.run, solution.equations.rate
    substeps = substeps_for(np.diff(t).clip(0), pace(rate, solution.fit.states, solution.coefficients) / 2)
    continues = np.append(np.diff(run) == 0, False)
    states, limit = states.copy(), tolerance(solution) ** 2
    rows, state, total = starts, states[:, starts], np.zeros(len(starts))
    with np.errstate(all="ignore"):
        for step in range(1, steps):
            going = continues[rows]
            rows, state, total = rows[going], state[:, going], total[going]
            if not len(rows):
                break
            state = advance(rate, state, solution.coefficients, t[rows + 1] - t[rows], substeps[rows].max())
            rows = rows + 1
            states[:, rows] = state
            if until_astray:
                total = total + _square_error(solution, state, rows, solution.motion)
                if step >= 4 and step % (step // 20 + 1) == 0 and np.median(total) > limit * (step + 1):
                    return states, step
    return states, steps
