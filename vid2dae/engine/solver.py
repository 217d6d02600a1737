"""Moving a fit to its minimum, on a mesh that is fine enough, and simulating it freely."""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from vid2dae.engine.fit import Fit, inverse, inverted
from vid2dae.series import Array, Indices, Mask

ITERATIONS = 25
# A step that promises less than this, per unit of reduced χ², is a fraction of a standard error.
_SETTLED = 0.02
# The rule's error in one interval, as a share of the noise. It adds up over hundreds of intervals.
_ACCURACY = 0.005
# The states' scales follow the observation map's gain to first order. Once they have moved by this
# logarithm they are measured anew, or a fit could loosen its equations by that order's error.
_REGAUGE = 0.2
# Nodes that may be added between the samples, beyond one for every two.
_SPARE_NODES = 2000


def solve(fit: Fit, iterations: int = ITERATIONS, refine: bool = True) -> Fit:
    """The nearest minimum, by Levenberg-Marquardt. A failure is returned with `converged` false.

    Without `refine`, the mesh stays as it is.
    """
    with np.errstate(all="ignore"):
        fit = _descend(fit, iterations)
        for _ in range(4 * refine):
            if not np.isfinite(fit.linear.chi_square) or (finer := _refined(fit)) is fit:
                break
            fit = _descend(finer, iterations)
    return fit


def simulated(fit: Fit, starts: Mask) -> Fit | None:
    """The exact solution from the path's states at the samples in `starts`, and at each run's first.

    Newton's method finds it from the path, for all nodes at once. None if it is nowhere near.
    """
    size, column = fit.states.shape[1], np.arange(fit.states.shape[1])
    follows, least = fit.mesh.joined.copy(), np.inf
    follows[fit.mesh.at[1:][starts[1:]] - 1] = False
    with np.errstate(all="ignore"):
        for _ in range(12):
            before, after, rest = fit.defect_slopes()
            table = inverted(after) @ np.concatenate([before, rest[..., -1:]], axis=2)
            table[~follows] = 0
            panel = np.zeros((len(fit.states), 3 * size, size))
            panel[:-1, size : 2 * size] = table[..., :-1]
            bands = np.array([panel[:, column + band, column].ravel() for band in range(2 * size)])
            right = np.r_[np.zeros(size), table[..., -1].ravel()]
            step = lapack.dtbtrs(bands, right, uplo="L", diag="U")[0].reshape(-1, size)
            fit = replace(fit, states=fit.states - step)
            if (change := np.abs(step / fit.scale).max()) < 0.1:
                return fit
            if not change < 3 * least:
                break
            least = min(least, change)
    return None


def _descend(fit: Fit, iterations: int) -> Fit:
    damping, gauged = 0.0, fit
    for iteration in range(iterations):
        linear = fit.linear
        if not np.isfinite(linear.chi_square):
            return _marked(fit, False)
        gram = linear.gram + linear.belief
        move = np.append(_step(fit, gram, 0.0), 1)
        variance = max(linear.chi_square / fit.freedom, 0.01) * fit.samples.inflation
        enough = _SETTLED * variance + 1e-5 * linear.chi_square
        if linear.chi_square - move @ gram @ move < enough:
            return _marked(fit, True)
        share = 1.0
        for _ in range(9):
            trial, chi_square = _moved(fit, damping, share)
            if chi_square < linear.chi_square:
                break
            damping, share = max(10 * damping, 1e-5), share * (0.5 if damping else 1)
        else:
            return _marked(fit, move @ gram @ move > 0.98 * linear.chi_square)
        fit, damping = trial, damping / 30 if damping > 1e-8 else 0.0
        if np.abs(np.log(fit.scale / gauged.scale)).max() > _REGAUGE:
            if not (fit := fit.rescaled()).linear.chi_square < 2 * gauged.linear.chi_square:
                return _marked(gauged, False)
            gauged = fit
            continue
        # A fit that still crawls after many steps is in a flat valley, where any point is as good.
        if linear.chi_square - chi_square < enough * (1 + iteration**2 / 4):
            return _marked(fit, True)
    return _marked(fit, False)


def _marked(fit: Fit, converged: bool) -> Fit:
    marked = replace(fit, converged=bool(converged))
    vars(marked).update({name: value for name, value in vars(fit).items() if name != "converged"})
    return marked


def _step(fit: Fit, gram: Array, damping: float) -> Array:
    """The damped Gauss-Newton step of the parameters. One that would cross its bound stops there."""
    bounds = [fit.system.parameters[name] for name in fit.system.free]
    low, high = (np.array([(p.low, p.high) for p in bounds]).reshape(-1, 2) - fit.estimates[:, None]).T
    curvature = gram[:-1, :-1] + damping * np.diag(np.diag(gram)[:-1])
    step, loose = np.zeros(len(bounds)), np.ones(len(bounds), bool)
    while loose.any():
        step[loose] = 0
        step[loose] = -inverse(curvature[np.ix_(loose, loose)]) @ (gram[:-1, -1] + curvature @ step)[loose]
        if not (outside := (step < low) | (step > high)).any():
            break
        step, loose = step.clip(low, high), loose & ~outside
    return step


def _moved(fit: Fit, damping: float, share: float) -> tuple[Fit, float]:
    """The fit after this share of a damped step, and its χ².

    Where the valley bends, further steps with the same derivatives draw the fit back into it.
    """
    linear, gram = fit.linear, fit.linear.gram + fit.linear.belief
    step = share * _step(fit, gram, damping)
    expected = np.append(step, 1) @ gram @ np.append(step, 1)
    by_factors = np.array([fit.system.parameters[name].logarithmic for name in fit.system.free], bool)
    trial, drawn, best = fit, share * linear.response[..., -1], (fit, np.inf)
    for round_ in range(5):
        old = trial.estimates
        step = np.where(by_factors & (old > 0), step.clip(-2 * np.abs(old), 2 * np.abs(old)), step)
        new = np.where(by_factors & (old > 0), old * np.exp(step / old), old + step)
        values = {**fit.values, **dict(zip(fit.system.free, new.tolist(), strict=True))}
        states, gain = (
            trial.states - linear.response[..., :-1] @ step - drawn,
            np.exp(np.clip(linear.gain @ (new - fit.estimates), -1, 1)),
        )
        trial = replace(fit, values=values, states=states, scale=fit.scale / gain)
        misses, defects, beliefs = (
            trial.misses(),
            gain * linear.weighted(trial.defects(fit.calming)),
            fit.beliefs(),
        )
        chi_square = float(np.sum(misses**2) + np.sum(defects**2) + np.sum((beliefs * new) ** 2))
        if chi_square < best[1]:
            best = trial, chi_square
        elif round_ > 1 or not np.isfinite(chi_square):
            break
        if chi_square < (3 * expected + linear.chi_square) / 4:
            break
        drawn = linear.projected(misses[..., None], defects[..., None])[..., 0]
        pull = np.tensordot(misses, linear.seen, 2) + np.tensordot(defects, linear.pushed, 2)
        gram[:-1, -1] = pull[:-1] + beliefs**2 * new
        # The parameters follow at every other step, once the states are back on the equations.
        step = _step(trial, gram, max(damping, 1e-6)) * (round_ % 2)
    return best


def _refined(fit: Fit) -> Fit:
    """With the intervals divided in which the rule's cubic strays from the equations; or the same fit."""
    mesh, rates = fit.mesh, fit.node_slopes[..., -1]
    everywhere, strays = np.arange(len(mesh.steps)), []
    for share in (0.25, 0.75):
        value, slope = _cubic(fit, rates, everywhere, np.full(len(everywhere), share))
        strays.append(slope - fit.rates(value, share) * mesh.steps[:, None])
    # A defect that the memory allows is alike at both points; the rule's own error changes sign.
    error = np.abs(fit.linear.weighted(strays[0] - strays[1])).max(axis=1) / 6
    error *= np.sqrt(mesh.steps / fit.samples.step) / fit.memory
    room = 1.5 * len(fit.samples) + _SPARE_NODES - len(mesh.t)
    for accuracy in _ACCURACY * np.array([1, 4, 16, 64, 256, 1024]):
        parts = np.ceil(np.nan_to_num(error / accuracy) ** 0.25).clip(1, 8).astype(np.intp)
        if np.sum(parts - 1) <= room:
            break
    else:
        return fit
    if np.mean(parts > 1) < 0.1 and (parts.max() <= 2 or accuracy > _ACCURACY):
        return fit
    finer, old, fraction = mesh.divided(parts)
    states = np.vstack([_cubic(fit, rates, old[:-1], fraction[:-1])[0], fit.states[-1]])
    return replace(fit, mesh=finer, states=states)


def _cubic(fit: Fit, rates: Array, intervals: Indices, fraction: Array) -> tuple[Array, Array]:
    """The states within intervals by Hermite's cubic, and their slope per interval."""
    s, h = fraction[:, None], fit.mesh.steps[intervals, None]
    first, rise = fit.states[intervals], fit.states[intervals + 1] - fit.states[intervals]
    early, late = h * rates[intervals] - rise, h * rates[intervals + 1] - rise
    if fit.calming is not None:
        early, late = (np.einsum("mij,mj->mi", fit.calming[intervals], bend) for bend in (early, late))
    value = first + s * rise + s * (1 - s) * ((1 - s) * early - s * late)
    return value, rise + (1 - s) * (1 - 3 * s) * early - s * (2 - 3 * s) * late
