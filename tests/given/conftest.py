import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

from vid2dae import Vid2daeWarning


@pytest.fixture(autouse=True)
def quiet():
    with warnings.catch_warnings(action="ignore", category=Vid2daeWarning):
        yield


@pytest.fixture(scope="session")
def measured():
    """Makes a table with SciPy. A column called _ is unmeasured; noise is a share of the spread."""

    def make(rates, start, t, names, noise=0.01, seed=0, **more):
        path = solve_ivp(rates, t[[0, -1]], start, "LSODA", t, rtol=1e-9, atol=1e-12 * np.abs(start).max()).y
        path += noise * path.std(axis=1, keepdims=True) * np.random.default_rng(seed).normal(size=path.shape)
        columns = {name: column for name, column in zip(names.split(","), path, strict=True) if name != "_"}
        return pd.DataFrame({"t": t, **columns, **more})

    return make


@pytest.fixture(scope="session")
def assay(measured):
    """Michaelis-Menten kinetics with Vmax = 2 and Km = 1."""
    return measured(
        lambda _, y: 2 * y[0] / (1 + y[0]) * np.array([-1, 1]), [5, 0], np.linspace(0, 6, 30), "S,product"
    )


@pytest.fixture(scope="session")
def spring(measured):
    """x'' = -9 x - 0.3 x'."""
    return measured(lambda _, y: [y[1], -9 * y[0] - 0.3 * y[1]], [1, 0], np.linspace(0, 10, 120), "x,_")
