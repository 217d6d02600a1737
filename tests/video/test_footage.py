"""Real clips, against the references that come with them, and the example clips."""

from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.special import ellipk

from vid2dae.cli.examples.clips import pendulum
from vid2dae.systems.mechanics import example_motions
from vid2dae.video import follow

VIDEOS = Path(__file__).resolve().parents[2] / "videos"


def test_a_tossed_ball_falls_as_its_tracker_project_says(shared_data):
    found = follow(shared_data / "videos" / "projectile_ball_toss.mp4")
    seen = np.isfinite(found.xy[:, 0, 1])
    assert found.xy.shape == (13, 1, 2)
    assert seen.sum() == 11
    assert 2 * np.polyfit(found.t[seen], found.xy[seen, 0, 1], 2)[0] == pytest.approx(4095, rel=0.02)


@pytest.mark.parametrize(
    ("name", "stiffness"),
    [("pendulum_dark_two_amplitudes", [15.85, 15.66]), ("pendulum_tiny_metal_bob", [22.78])],
)
def test_colourless_bobs_swing_at_their_known_rates(shared_data, name, stiffness):
    found = follow(shared_data / "videos" / f"{name}.mp4", end=2.7)
    rates = []
    for x in found.xy[..., 0].T:
        seen = np.isfinite(x)
        trials = np.arange(3, 6, 0.005)
        power = [
            np.linalg.lstsq(
                np.column_stack([np.sin(w * found.t[seen]), np.cos(w * found.t[seen]), np.ones(seen.sum())]),
                x[seen],
            )[1][0]
            for w in trials
        ]
        rates.append(trials[np.argmin(power)] ** 2)
        assert seen.mean() > 0.9
    assert rates == pytest.approx(stiffness, rel=0.05)


def test_the_bundled_clip_shows_what_its_readme_says():
    found = follow(VIDEOS / "pendulum.mp4", end=0.6)
    theta = example_motions.pendulum(12, 0.15, np.radians(50), 1)(found.t)
    assert found.xy[:, 0] == pytest.approx(
        (487.3, 75.6) + 356.4 * np.hstack([np.sin(theta), np.cos(theta)]), abs=0.3
    )


def test_the_example_pendulum_has_the_exact_period():
    period = 4 * ellipk(np.sin(0.5) ** 2) / np.sqrt(12)
    angles = example_motions.pendulum(12, 0, 1.0, 3)(np.array([-1, period / 4, period]))
    assert angles.ravel() == pytest.approx([1, 0, 1], abs=1e-7)


def test_the_example_double_pendulum_keeps_its_energy():
    swing, t, step = example_motions.double_pendulum(10, 0.8, [1.3, 1.3], 3), np.linspace(0.1, 2.9, 50), 1e-5
    (p, q), (dp, dq) = swing(t).T, ((swing(t + step) - swing(t - step)) / (2 * step)).T
    energy = dp**2 + 0.32 * dq**2 + 0.8 * dp * dq * np.cos(p - q) - 10 * (2 * np.cos(p) + 0.8 * np.cos(q))
    assert energy == pytest.approx(-28 * np.cos(1.3), abs=1e-4)


def test_the_example_command_writes_a_clip_that_tracks(tmp_path):
    done = CliRunner().invoke(pendulum, ["-o", str(tmp_path / "p.mp4"), "--seconds", "0.7", "--fps", "20"])
    assert done.exit_code == 0, done.output
    arm = follow(tmp_path / "p.mp4").xy[:, 0] - (487.3, 75.6)
    assert np.hypot(*arm.T) == pytest.approx(356.4, abs=0.5)
