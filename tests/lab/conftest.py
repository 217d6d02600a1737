import os
import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from vid2dae.video.drawing.render import Rig, pictures, wall, with_noise
from vid2dae.video.drawing.writing import write_video


def swinging(pivot, arm, g_over_l, start):
    """The pixels of a damped pendulum's bob at any times."""
    solution = solve_ivp(
        lambda _, state: [state[1], -g_over_l * np.sin(state[0]) - 0.2 * state[1]],
        (0, 6),
        [start, 0],
        dense_output=True,
        rtol=1e-9,
        atol=1e-9,
    ).sol

    def positions(t):
        theta = solution(t)[0]
        return (pivot + arm * np.column_stack([np.sin(theta), np.cos(theta)]))[:, None]

    return positions


@pytest.fixture(scope="session")
def bench():
    """The student's pendulum: 100 px long, with g/l = 9.81, filmed for 4 s at 30 frames a second."""
    bob = swinging((230, 30), 100, 9.81, 0.6)
    return SimpleNamespace(
        size=(320, 180),
        pivot=(230, 30),
        times=np.arange(120) / 30,
        positions=bob,
        at=lambda t: bob([t])[0, 0],
    )


def film(path, bench, *rigs):
    def picture(time):
        scene = background
        for rig in rigs:
            (scene,) = pictures(rig, scene, [time], 0.002)
        return scene

    background = wall(*bench.size)
    write_video(path, with_noise(map(picture, bench.times), 1.5), 30)
    return path


@pytest.fixture(scope="session")
def clip(tmp_path_factory, bench):
    """An AVI file, which no browser plays."""
    rig = Rig(bench.positions, [(30, 30, 220)], 7, bench.pivot)
    return film(tmp_path_factory.mktemp("clips") / "péndulo 1.avi", bench, rig)


@pytest.fixture(scope="session")
def crowded_clip(tmp_path_factory, bench):
    """The student's bob is small and dull, and the next bench's, with g/l = 20, catches the eye."""
    own = Rig(bench.positions, [(110, 113, 115)], 4.5)
    other = Rig(swinging((80, 40), 90, 20, -0.6), [(30, 30, 220)], 9, (80, 40))
    return film(tmp_path_factory.mktemp("clips") / "two benches.avi", bench, own, other)


@pytest.fixture(scope="session")
def long_clip(tmp_path_factory, bench):
    """The same 4 s fifty times over, which takes long enough to be cancelled."""
    rig = Rig(bench.positions, [(30, 30, 220)], 7, bench.pivot)
    once = list(with_noise(pictures(rig, wall(*bench.size), bench.times, 0.002), 1.5))
    write_video(path := tmp_path_factory.mktemp("clips") / "long.mp4", once * 50, 30)
    return path


@pytest.fixture(scope="session")
def decay():
    """Makes the text of a table in which one column turns into another at a rate of 0.5 a second."""

    def make(first="A", second="B"):
        t = np.arange(40) / 5
        a, b = np.array([np.exp(-t / 2), 1 - np.exp(-t / 2)]) + np.random.default_rng(0).normal(
            0, 0.002, (2, len(t))
        )
        rows = (f"{row[0]},{row[1]:.4f},{row[2]:.4f}" for row in zip(t, a, b, strict=True))
        return "\n".join([f"t (s),{first},{second}", *rows])

    return make


@pytest.fixture
def start_lab(tmp_path):
    """Runs the real command, with a temporary folder of its own and a process group of its own."""

    @contextmanager
    def start(*words, **environment):
        (scratch := tmp_path / "scratch").mkdir(exist_ok=True)
        with subprocess.Popen(
            [sys.executable, "-m", "vid2dae", "lab", *map(str, words)],
            env={**os.environ, "TMPDIR": str(scratch), **environment},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        ) as process:
            try:
                address = process.stdout.readline().strip()
                assert address.startswith("http://127.0.0.1:"), process.stderr.read()
                yield SimpleNamespace(process=process, address=address, scratch=scratch)
            finally:
                process.terminate()
                process.wait()

    return start
