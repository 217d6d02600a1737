import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.integrate import solve_ivp

from vid2dae.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return lambda *words, **settings: CliRunner(**settings).invoke(main, [str(word) for word in words])


@pytest.fixture(scope="session")
def swing():
    """Makes the track, in pixels, of a damped pendulum of this length in metres."""

    def make(length=1.0, start=0.7):
        t = np.arange(240) / 40
        theta = solve_ivp(
            lambda _, state: [state[1], -9.81 / length * np.sin(state[0]) - 0.2 * state[1]],
            (0, t[-1]),
            [start, 0],
            t_eval=t,
            rtol=1e-9,
            atol=1e-9,
        ).y[0]
        noise = np.random.default_rng(0).normal(0, 0.1, (2, len(t)))
        x, y = 500 + 400 * np.sin(theta) + noise[0], 80 + 400 * np.cos(theta) + noise[1]
        return pd.DataFrame({"t (s)": t, "x": x, "y": y})

    return make
