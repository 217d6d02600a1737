"""Fixed-step integration of many short pieces at once, for fitting and checking simulations.

SciPy's solvers advance one trajectory at a time. A fit needs every interval between samples, under
every perturbed parameter, thousands of times: here those are axes of one array.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from vid2dae.series import Array, Indices

# (states (d, ...), parameters (p, ...)) -> (k, ...). The trailing axes broadcast.
Field: TypeAlias = Callable[[Array, Array], Array]

_TURN_PER_STEP = 0.15  # radians; the Runge-Kutta error in a frequency is then 4 parts in a million
_MOST_SUBSTEPS = 64


def advance(rate: Field, state: Array, parameters: Array, step: Array | float, substeps: int) -> Array:
    """The state after `step`, by the classical fourth-order Runge-Kutta method."""
    h = step / substeps
    for _ in range(substeps):
        k1 = rate(state, parameters)
        k2 = rate(state + h / 2 * k1, parameters)
        k3 = rate(state + h / 2 * k2, parameters)
        k4 = rate(state + h * k3, parameters)
        state = state + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    return state


def pace(rate: Field, states: Array, parameters: Array) -> float:
    """How fast the flow turns or decays along (d, n) `states`, in radians per unit time."""
    states = states[:, :: states.shape[1] // 300 + 1]
    nudge = 1e-6 * (states.std(axis=1) + 1e-9 * np.abs(states).max(axis=1) + 1e-100)
    offsets = np.column_stack([np.zeros(len(nudge)), np.diag(nudge)])
    rates = rate(states[:, None] + offsets[..., None], parameters[:, None, None])
    jacobian = np.nan_to_num((rates[:, 1:] - rates[:, :1]) / nudge[:, None], posinf=0, neginf=0)
    return float(np.quantile(np.abs(np.linalg.eigvals(np.moveaxis(jacobian, -1, 0))).max(axis=1), 0.9))


def substeps_for(steps: Array, speed: float) -> Indices:
    """A power of two for each step, enough to follow a flow of this pace."""
    needed = np.clip(steps * speed / _TURN_PER_STEP, 1, _MOST_SUBSTEPS)
    return (2 ** np.ceil(np.log2(needed))).astype(np.intp)
