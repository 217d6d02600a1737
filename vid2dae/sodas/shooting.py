"""Refining parameters by fitting simulations to the samples, with standard errors.

This is multiple shooting with a node at every sample. The states at the nodes are unknowns, and the
mismatch between each node and the simulation from the one before is penalised. The penalty's weight
is set by `memory`, the time over which the fit has to be one unbroken simulation: longer than the
run gives plain single shooting, and about one oscillation suits chaos. Each Gauss-Newton step is one
banded solve, so the cost is linear in the samples.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from vid2dae.series import Array, Indices, Mask
from vid2dae.sodas.stepping import Field, advance, pace, substeps_for

_BLOCKS = 12  # stretches of time that the jackknife leaves out in turn
_HUBER = 3.0  # residuals beyond this many standard deviations lose weight
_SETTLED = 0.05  # a step that lowers χ² by less is a fraction of a standard error
_MOST_ITERATIONS = 20
_CHUNK = 30_000  # array elements integrated at once, to stay in the cache


@dataclass(frozen=True)
class Flow:
    """A parametrised system. `sizes` are the parameters' typical magnitudes, for finite differences.

    `priors` are how far each parameter is likely to be from zero; infinite for those that nothing limits.
    """

    rate: Field
    observe: Field
    sizes: Array
    priors: Array | None = None


@dataclass(frozen=True)
class Samples:
    """(n, k) `values`, NaN where missing, with their noise, and the (d,) like accuracy of each state.

    `shifts` (n, k, m) are errors that all samples share, at one standard deviation each, such as a
    misplaced pivot. They are not fitted, but they widen the standard errors. `unevenness` (n, k)
    multiplies the noise, sample by sample. `distrust` (n,) loosens the simulation there as well.
    """

    t: Array
    run: Indices
    values: Array
    noise: Array
    state_noise: Array
    shifts: Array | None = None
    unevenness: Array | float = 1.0
    distrust: Array | None = None

    def runs(self) -> list[Indices]:
        """The rows of each run."""
        return np.split(np.arange(len(self.t)), np.flatnonzero(np.diff(self.run)) + 1)

    def rows(self, keep: Mask) -> Samples:
        noise = self.noise[keep] if self.noise.ndim == 2 else self.noise
        unevenness = self.unevenness[keep] if isinstance(self.unevenness, np.ndarray) else self.unevenness
        shifts = None if self.shifts is None else self.shifts[keep]
        return replace(
            self,
            t=self.t[keep],
            run=self.run[keep],
            values=self.values[keep],
            noise=noise,
            shifts=shifts,
            unevenness=unevenness,
            distrust=None if self.distrust is None else self.distrust[keep],
        )


@dataclass(frozen=True)
class Fit:
    """Parameters and (d, n) node states, with the (n, k) `residual` in the samples' units.

    `grams` (blocks, m, m) hold, per stretch of time, the products of the free parameters' columns, the
    shifts and the residual (last), with the states eliminated.
    """

    parameters: Array
    free: Indices
    states: Array
    residual: Array
    memory: float
    grams: Array
    freedom: float
    converged: bool

    @property
    def chi_square(self) -> float:
        return float(self.grams[:, -1, -1].sum())

    @property
    def covariance(self) -> Array:
        """(p, p); the white-noise value, widened to the block jackknife's where that is larger."""
        count, total = len(self.free), self.grams.sum(axis=0)
        inverse = _inverse(total[:count, :count])
        white = inverse * self.chi_square / self.freedom
        moves = np.array(
            [_inverse((total - g)[:count, :count]) @ (total - g)[:count, -1] for g in self.grams]
        )
        jackknife = (len(moves) - 1) * moves.var(axis=0)
        widening = np.sqrt(np.maximum(jackknife / np.diag(white).clip(np.finfo(float).tiny), 1))
        response = inverse @ total[:count, count:-1]
        covariance = np.zeros((len(self.parameters),) * 2)
        covariance[np.ix_(self.free, self.free)] = (
            white * np.outer(widening, widening) + response @ response.T
        )
        return covariance

    @property
    def stderr(self) -> Array:
        return np.sqrt(np.diag(self.covariance))


def unfitted(parameters: Array, states: Array) -> Fit:
    """First guesses in the form of a fit."""
    everything = np.arange(len(parameters))
    return Fit(
        parameters, everything, states, np.zeros((0, 0)), np.inf, np.zeros((0, 1, 1)), 1, converged=False
    )


def shoot(
    flow: Flow,
    samples: Samples,
    parameters: Array,
    states: Array,
    memory: float,
    free: Indices | None = None,
    iterations: int = _MOST_ITERATIONS,
) -> Fit:
    """Fit the `free` parameters (default: all) and the (d, n) `states`, from these first guesses.

    With `iterations=0` nothing moves, and `grams` tell what freeing those parameters would do.
    A fit that blows up is returned at its last finite point, with `converged` false.
    """
    free = np.arange(len(parameters)) if free is None else free
    with np.errstate(all="ignore"):
        substeps = substeps_for(np.diff(samples.t).clip(0), pace(flow.rate, states, parameters))
        fit, state_step, step = _linearise(flow, samples, parameters, states, memory, free, substeps)
        setbacks = 0
        for iteration in range(iterations):
            for damping in (1.0, 0.3, 0.1):
                moved = fit.parameters.copy()
                moved[free] += damping * step
                shifted = fit.states + damping * state_step
                trial = _linearise(flow, samples, moved, shifted, memory, free, substeps)
                if trial[0].chi_square < 4 * fit.chi_square + fit.freedom:
                    break
            else:
                return replace(fit, converged=False)
            gain = fit.chi_square - trial[0].chi_square
            setbacks += gain < 0 and iteration > 0
            fit, state_step, step = trial
            enough = max(_SETTLED * fit.chi_square / fit.freedom, 1e-5 * fit.chi_square, 1e-9)
            if abs(gain) < enough or (setbacks > 1 and abs(gain) < 0.01 * fit.chi_square):
                return fit
    return replace(fit, converged=fit.converged and iterations == 0)


def _linearise(
    flow: Flow,
    samples: Samples,
    parameters: Array,
    states: Array,
    memory: float,
    free: Indices,
    substeps: Indices,
) -> tuple[Fit, Array, Array]:
    """The fit at this point, and the Gauss-Newton steps of the states and the free parameters."""
    size, count = states.shape
    nudge = np.r_[1e-7 * (states.std(axis=1) + samples.state_noise), 1e-7 * flow.sizes[free]]
    offsets = np.zeros((size + len(parameters), 1 + len(nudge), 1))
    offsets[np.r_[:size, size + free], np.arange(len(nudge)) + 1, 0] = nudge
    varied = parameters[:, None, None] + offsets[size:]

    def with_slopes(results: Array) -> Array:
        """(k, 1 + m, n) -> (n, k, m + 1): the derivatives, then the value."""
        return np.moveaxis(
            np.hstack([(results[:, 1:] - results[:, :1]) / nudge[:, None], results[:, :1]]), -1, 0
        )

    seen = with_slopes(flow.observe(states[:, None] + offsets[:size], varied))
    seen[..., -1] -= samples.values
    residual = -seen[..., -1]
    noise = samples.noise * samples.unevenness
    distrust = np.ones((count, 1)) if samples.distrust is None else samples.distrust[:, None]
    weight = np.nan_to_num(_robust_weights(residual / noise) / noise) / distrust
    if samples.shifts is not None:
        seen = np.concatenate([seen[..., :-1], samples.shifts, seen[..., -1:]], axis=2)
    seen = np.nan_to_num(seen) * weight[..., None]

    steps, joined = np.diff(samples.t), np.diff(samples.run) == 0
    reached = np.zeros((count - 1, size, seen.shape[2]))
    for number in np.unique(substeps[joined]):
        group = np.flatnonzero(joined & (substeps == number))
        for rows in np.array_split(group, len(group) * len(nudge) // _CHUNK + 1):
            ends = with_slopes(
                advance(flow.rate, states[:, None, rows] + offsets[:size], varied, steps[rows], number)
            )
            reached[rows, :, : len(nudge)] = ends[..., :-1]
            reached[rows, :, -1] = ends[..., -1] - states.T[rows + 1]
    stiffness = np.where(joined, memory / np.sqrt(np.abs(steps) * np.median(steps[joined])), 0)
    stiffness = stiffness[:, None] / samples.state_noise / distrust[1:]
    reached *= stiffness[..., None]

    freedom = max(np.count_nonzero(weight) - size * (count - joined.sum()) - len(free), 1)
    try:
        projection, grams = _eliminate_states(seen, reached, stiffness, samples.state_noise)
    except (linalg.LinAlgError, ValueError):  # the simulation left the range of floating point
        grams = np.full((1, *(seen.shape[2] - size,) * 2), np.inf)
        failed = Fit(parameters, free, states, residual, memory, grams, freedom, converged=False)
        return failed, np.zeros_like(states), np.zeros(len(free))
    if flow.priors is not None:
        belief = np.zeros((len(free), grams.shape[1]))
        belief[:, : len(free)], belief[:, -1] = (
            np.diag(1 / flow.priors[free]),
            (parameters / flow.priors)[free],
        )
        grams += belief.T @ belief / len(grams)
    total = grams.sum(axis=0)
    step = -_inverse(total[: len(free), : len(free)]) @ total[: len(free), -1]
    state_step = -(projection[..., : len(free)] @ step + projection[..., -1]).T
    return Fit(parameters, free, states, residual, memory, grams, freedom, converged=True), state_step, step


def _robust_weights(scaled: Array) -> Array:
    size = np.abs(scaled)
    limit = _HUBER * np.maximum(1.4826 * np.nanmedian(size, axis=0), 1)
    return np.sqrt(np.minimum(1, limit / size))


def _eliminate_states(
    seen: Array, reached: Array, stiffness: Array, state_noise: Array
) -> tuple[Array, Array]:
    """Project the states' columns out of the others; return the projection and the blocks' Grams."""
    count, size = len(seen), stiffness.shape[1]
    sight, transition = seen[..., :size], reached[..., :size]
    seen, reached = seen[..., size:], reached[..., size:]
    diagonal = sight.mT @ sight + np.diag(1e-10 / state_noise**2)
    diagonal[:-1] += transition.mT @ transition
    diagonal[1:] += stiffness[..., None] ** 2 * np.eye(size)
    panel = np.zeros((count, 3 * size, size))
    panel[:, :size], panel[:-1, size : 2 * size] = diagonal, -stiffness[..., None] * transition
    column = np.arange(size)
    bands = np.array([panel[:, column + band, column].ravel() for band in range(2 * size)])
    moments = sight.mT @ seen
    moments[:-1] += transition.mT @ reached
    moments[1:] -= stiffness[..., None] * reached
    projection = linalg.solveh_banded(bands, moments.reshape(count * size, -1), lower=True).reshape(
        moments.shape
    )
    left = np.zeros((count, seen.shape[1] + size, seen.shape[2]))
    left[:, size:] = seen - sight @ projection
    left[:-1, :size] = reached - transition @ projection[:-1] + stiffness[..., None] * projection[1:]
    blocks = (block.reshape(-1, left.shape[2]) for block in np.array_split(left, min(_BLOCKS, count)))
    return projection, np.array([block.T @ block for block in blocks])


def _inverse(gram: Array) -> Array:
    scale = np.sqrt(np.abs(np.diag(gram))).clip(np.finfo(float).tiny ** 0.25)
    outer = np.outer(scale, scale)
    return np.linalg.inv(gram / outer + 1e-12 * np.eye(len(gram))) / outer
