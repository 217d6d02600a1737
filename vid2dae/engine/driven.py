"""Fitting a system whose measured inputs are noisy.

That noise enters the rates, so it sets how far the path may depart from the equations, and no memory need be
sought: the fit is then Kalman's smoother. It also shrinks an input's weight, as noise in any regressor does.
Its share of the normal equations is measured by adding as much again, and is taken out of them.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from vid2dae.engine import errors
from vid2dae.engine.fit import Fit, inverse
from vid2dae.engine.regression import widened
from vid2dae.engine.samples import Mesh
from vid2dae.engine.solver import solve
from vid2dae.series import Array


def solve_driven(fit: Fit, noise: Mapping[str, Array]) -> tuple[Fit, Array] | None:
    """The fit, and the covariance of its parameters; None if the inputs hold nothing but their (n,) `noise`.

    The first guesses must be fair, as they tell how strongly that noise acts. It must reach each state or
    its speed. The mesh has a node at each sample and no others.
    """
    step, rng = fit.samples.step, np.random.default_rng(0)
    pushes = np.array([_shifted(fit, {name: size}).rates(fit.states) for name, size in noise.items()])
    scale = step * np.sqrt(np.mean((pushes - fit.rates(fit.states)) ** 2, axis=1).sum(axis=0))
    scale = np.where(scale > 0, scale, step * np.roll(scale, -1))
    fit = solve(replace(fit, scale=scale, memory=1.0), refine=False)
    if not np.isfinite(fit.linear.chi_square):
        return None
    own = fit.linear
    other = _shifted(fit, {name: size * rng.normal(size=len(size)) for name, size in noise.items()}).linear
    # By clusters of time, since what the noise takes differs between lively and quiet stretches.
    labels = errors.clusters(fit)[0]
    signal = errors.cluster_grams(fit)[0] - errors.clustered(other.seen - own.seen, labels)
    signal -= errors.clustered(other.pushed - own.pushed, labels[1:])
    bread = inverse(signal.sum(axis=0)[:-1, :-1])
    if not np.all(np.diag(bread) > 0):
        return None
    move = np.append(-bread @ signal.sum(axis=0)[:-1, -1], 1)
    white = bread @ own.gram[:-1, :-1] @ bread * own.chi_square / fit.freedom
    inflation = errors.inflation_of(np.nan_to_num(fit.residual) * fit.samples.weight)
    values = dict(zip(fit.system.free, (fit.estimates + move[:-1]).tolist(), strict=True))
    moved = replace(fit, values=values, states=fit.states - own.response @ move)
    return moved, widened(white, signal[:, :-1] @ move @ bread, inflation)


def _shifted(fit: Fit, shifts: Mapping[str, Array]) -> Fit:
    inputs = {name: values + shifts.get(name, 0.0) for name, values in fit.samples.inputs.items()}
    samples = replace(fit.samples, inputs=inputs)
    return replace(fit, samples=samples, mesh=Mesh.of(samples))
