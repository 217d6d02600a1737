from types import SimpleNamespace

import cv2
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.integrate import solve_ivp

from vid2dae import Model, systems
from vid2dae.cli import main
from vid2dae.video.drawing.writing import write_video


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


@pytest.fixture
def offered(monkeypatch):
    """Replaces every domain's search by one that finds nothing, and lists the (system, series, options)."""
    calls = []

    def domain(system):
        def discover(series, options):
            calls.append((system, series, options))
            return Model(status="none", system=system, variables=series.names, warnings=("nothing fits",))

        return SimpleNamespace(discover=discover, recognises=lambda *given: real(system).recognises(*given))

    real = systems.domain
    monkeypatch.setattr(systems, "domain", domain)
    return calls


@pytest.fixture(scope="session")
def clip(tmp_path_factory, swing):
    """A small clip of a red bob that swings as `swing` does, at a quarter of the size."""

    def picture(x, y):
        frame = np.full((144, 256, 3), 190, np.uint8)
        centre = round(16 * x), round(16 * y)
        return cv2.circle(frame, centre, 16 * 7, (30, 30, 220), -1, cv2.LINE_AA, shift=4)

    path = tmp_path_factory.mktemp("clips") / "péndulo 1.avi"
    write_video(path, (picture(*place) for place in swing()[["x", "y"]].to_numpy()[:160] / 4), 40)
    return path
