"""The motions that `vid2dae example` films, each as a function from (n,) seconds to (n, coordinates)."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.integrate import solve_ivp

from vid2dae.series import Array

Motion = Callable[[Array], Array]


def pendulum(stiffness: float, damping: float, angle: float, seconds: float) -> Motion:
    """θ'' = -stiffness sin θ - damping θ'."""
    return _released(lambda q, v: -stiffness * np.sin(q) - damping * v, [angle], seconds)


def double_pendulum(stiffness: float, ratio: float, angles: Sequence[float], seconds: float) -> Motion:
    """Two equal point masses without friction. `stiffness` is g/l₁, `ratio` is l₂/l₁; angles are absolute."""

    def acceleration(q: Array, v: Array) -> Array:
        cos, sin = np.cos(q[0] - q[1]), np.sin(q[0] - q[1])
        mass = [[2, ratio * cos], [cos, ratio]]
        force = np.array([-ratio * sin * v[1] ** 2, sin * v[0] ** 2]) - stiffness * np.sin(q) * (2, 1)
        return np.linalg.solve(mass, force)

    return _released(acceleration, angles, seconds)


def spring(stiffness: float, damping: float, stretch: float, seconds: float) -> Motion:
    """s'' = -stiffness s - damping s'."""
    return _released(lambda q, v: -stiffness * q - damping * v, [stretch], seconds)


def driven(stiffness: float, damping: float, force: float, frequency: float, seconds: float) -> Motion:
    """s'' = -stiffness s - damping s' + force cos(frequency t), from rest. The drive is a second spring."""
    pull = np.array([[-stiffness, force], [0, -(frequency**2)]])
    both = _released(lambda q, v: pull @ q - v * (damping, 0), [0, 1], seconds)
    return lambda t: both(t)[:, :1]


def bouncing(gravity: float, height: float, restitution: float) -> Motion:
    """The height of a ball that is dropped on a floor."""
    speeds = np.sqrt(2 * gravity * height) * restitution ** np.arange(2000)
    takeoffs = np.r_[0, np.cumsum(2 * speeds[:-1] / gravity)] - speeds[0] / gravity

    def motion(t: Array) -> Array:
        flight = np.searchsorted(takeoffs, t, side="right") - 1
        since = t - takeoffs[flight]
        return np.maximum(since * (speeds[flight] - gravity * since / 2), 0)[:, None]

    return motion


def _released(
    acceleration: Callable[[Array, Array], Array], start: Sequence[float], seconds: float
) -> Motion:
    """The motion of a system that is held still until time zero."""
    n = len(start)
    solution = solve_ivp(
        lambda _, state: [*state[n:], *acceleration(state[:n], state[n:])],
        (0, seconds),
        [*start, *np.zeros(n)],
        method="DOP853",
        dense_output=True,
        rtol=1e-11,
        atol=1e-11,
    ).sol
    return lambda t: solution(np.maximum(t, 0))[:n].T
