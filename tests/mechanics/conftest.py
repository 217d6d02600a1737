"""Tracks of rigs with known equations, integrated by SciPy and so independent of the product."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage
from scipy.integrate import solve_ivp

import vid2dae


class Lab:
    def __init__(self):
        self.rng = np.random.default_rng(7)

    @staticmethod
    def solve(acceleration, start, seconds, fps=60):
        """Times and positions; `start` holds the positions, then the velocities."""
        t, n = np.arange(0, seconds, 1 / fps), len(start) // 2

        def rate(_, z):
            return np.r_[z[n:], acceleration(z[:n], z[n:])]

        return t, solve_ivp(rate, (0, seconds), start, "DOP853", t, rtol=1e-9, atol=1e-10).y[:n]

    def swing(self, release=0.8, seconds=8, friction=lambda v: 0.2 * v):
        t, (angle,) = self.solve(lambda q, v: -14 * np.sin(q) - friction(v), [release, 0], seconds)
        return t, angle

    def table(self, t, noise=0.4, **columns):
        noisy = {name: values + noise * self.rng.normal(size=len(t)) for name, values in columns.items()}
        return pd.DataFrame({"t": t, **noisy})

    def film(self, angle, length=400, noise=0.4):
        """A bob hanging from (640, 100), at 60 frames a second."""
        t = np.arange(len(angle)) / 60
        return self.table(t, noise, x=640 + length * np.sin(angle), y=100 + length * np.cos(angle))

    def chain(self, lengths, masses, release, seconds, order):
        """Point masses on rods, by Lagrange's equations, 150 px to the metre, in this column order."""
        lengths, count = np.array(lengths), len(lengths)
        below = np.array([[sum(masses[max(i, j) :]) for j in range(count)] for i in range(count)])

        def acceleration(q, v):
            bend = q[:, None] - q
            force = -(below * lengths * np.sin(bend)) @ v**2 - 9.81 * np.diag(below) * np.sin(q)
            return np.linalg.solve(below * lengths * np.cos(bend), force)

        t, angles = self.solve(acceleration, [*release, *[0] * count], seconds, fps=100)
        x, y = (400 + 150 * np.cumsum(lengths[:, None] * f(angles), axis=0) for f in (np.sin, np.cos))
        columns = {f"{axis}{i + 1}": z[j] for i, j in enumerate(order) for axis, z in (("x", x), ("y", y))}
        return self.table(t, 0.3, **columns), acceleration

    def wander(self, count, smoothness):
        """Smooth random motion of unit size, as of a hand."""
        path = ndimage.gaussian_filter1d(self.rng.normal(size=count + 400), smoothness)[200:-200]
        return path / path.std()

    @staticmethod
    def discover(source, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", vid2dae.Vid2daeWarning)
            return vid2dae.discover(source, system="mechanics", **options)

    @staticmethod
    def terms(model, equation=0):
        assert model.status == "ok", model.warnings
        return {term.term: term.value for term in model.dynamics[equation].terms}

    @staticmethod
    def figure(model, name):
        return next(quantity for quantity in model.quantities if quantity.name == name)


@pytest.fixture
def lab():
    return Lab()
