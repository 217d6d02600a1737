"""What a real picture adds to a track: a string, a slanted view, a hand at either end, other things."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import vid2dae
from vid2dae import video
from vid2dae.discovery.footage import as_analysed
from vid2dae.video.result import Pivot, RunnerUp, Track


@pytest.fixture
def filmed(monkeypatch, tmp_path):
    """Discover a clip whose tracking gives this table, and these other findings."""

    def discover(table, **findings):
        (path := tmp_path / "clip.mp4").touch()
        track = Track(path, table.t.to_numpy(), table[["x", "y"]].to_numpy()[:, None], (9.0,), **findings)
        monkeypatch.setattr(video, "follow", lambda path, progress: track)
        return vid2dae.discover(path), track

    return discover


def string_to(x, y):
    return {0: Pivot(np.array([x, y], float), np.diag([1.0, 9.0]))}


def test_the_string_gives_the_pivot_of_an_arc_too_shallow_to_show_it(lab, filmed):
    model, _ = filmed(lab.film(lab.swing(0.015)[1], length=1500), pivots=string_to(640, 100))
    assert lab.terms(model)["sin(theta)"] == approx(-14, rel=2e-3)
    assert model.constraints[0].link.length == approx(1500, abs=10)


def test_the_string_tells_a_foreshortened_arc_from_a_shorter_arm(lab, filmed):
    angle = lab.swing(0.5, friction=lambda v: 0 * v)[1]
    table = lab.table(np.arange(len(angle)) / 60, x=640 + 400 * np.sin(angle), y=100 + 340 * np.cos(angle))
    model, _ = filmed(table, pivots=string_to(640, 100))
    assert lab.terms(model)["sin(theta)"] == approx(-14, rel=1e-3)
    assert lab.figure(model, "amplitude").value == approx(np.degrees(0.5), abs=0.5)
    assert model.constraints[0].link.anchor == approx((640, 100), abs=9)  # three errors of the aim


def test_a_misjudged_string_is_overruled_by_a_wide_arc(lab, filmed):
    model, _ = filmed(lab.film(lab.swing(1.2)[1]), pivots=string_to(700, 20))
    assert lab.terms(model)["sin(theta)"] == approx(-14, rel=1e-3)
    assert model.constraints[0].link.length == approx(400, abs=1)


def test_a_thin_ellipse_seen_aslant_is_one_swing_and_simulates_as_a_loop(lab):
    t, angle = lab.swing(0.7, friction=lambda v: 0.1 * v)
    clean = lab.film(angle, length=400 + 12 * np.gradient(angle, t), noise=0)
    model = lab.discover(lab.table(t, x=clean.x, y=clean.y))
    assert len(model.dynamics) == 1
    assert lab.terms(model) == approx({"sin(theta)": -14, "theta_dot": -0.1}, rel=0.02)
    rows = t >= model.runs[0].start
    assert model.simulate(times=t[rows]).y.to_numpy() == approx(clean.y[rows].to_numpy(), abs=1)


def test_a_spring_held_at_its_full_stretch_is_not_at_a_second_rest(lab):
    t = np.arange(600) / 60
    since = np.maximum(t - 2, 0)
    y = 300 * np.exp(-0.05 * since) * np.cos(6 * since) + 40 * (t < 2) + 6 * (t < 2) * lab.wander(600, 5)
    model = lab.discover(lab.table(t, x=0 * t, y=y))
    assert lab.terms(model) == approx({"s": -36, "s_dot": -0.1}, rel=0.02)
    assert model.runs[0].start > 1.95


@pytest.mark.parametrize(("down", "catch"), [(-400, 2.5), (200, 3.5)], ids=["lobbed", "nearly straight"])
def test_a_catch_in_the_last_frame_does_not_bend_a_throw(lab, down, catch):
    t = np.arange(14) / 30
    y = down * t + 1500 * t**2 - catch * (t == t[-1])
    model = lab.discover(lab.table(t, 0.1, x=500 * t, y=y))
    assert lab.figure(model, "acceleration").value == approx(3000, rel=5e-3)
    assert model.runs[0].end < t[-1]


def test_an_arc_that_sinks_is_not_taken_for_a_bowl(lab):
    t, angle = lab.swing(0.25, 20, friction=lambda v: 0.05 * v)
    sunk = 6.5 * (t / 20) ** 2
    model = lab.discover(lab.table(t, x=400 * np.sin(angle), y=400 * np.cos(angle) + sunk))
    assert lab.terms(model)["sin(theta)"] == approx(-14, rel=2e-3)
    assert "0**2" not in model.coordinates[0].expr


def test_a_lawless_marker_gives_way_to_another_thing_that_swings(lab, filmed):
    bob = lab.film(lab.swing(0.6, 4)[1])
    hand = bob.assign(x=80 * lab.wander(len(bob), 12), y=80 * lab.wander(len(bob), 12))
    other = RunnerUp(bob[["x", "y"]].to_numpy(), "red", "--point 866,430")
    with pytest.warns(vid2dae.Vid2daeWarning, match="another thing: the one at --point 866,430"):
        model, track = filmed(hand, runners_up=(other,))
    assert lab.terms(model)["sin(theta)"] == approx(-14, rel=2e-3)
    assert as_analysed(track, model).xy[:, 0] == approx(other.pixels)
    assert as_analysed(track, replace(model, provenance={})) is track


@pytest.mark.parametrize(("seconds", "noise", "edge"), [(4, 0.4, 125), (5, 0.15, 98)])
def test_a_coarse_swing_whose_turns_are_out_of_frame_is_still_a_pendulum(lab, seconds, noise, edge):
    t, (angle,) = lab.solve(lambda q, v: -10 * np.sin(q) - 0.1 * v, [0.3, 0], seconds, fps=10)
    table = lab.table(t, noise, x=600 * np.sin(angle), y=600 * np.cos(angle))
    table.loc[table.x.abs() > edge, ["x", "y"]] = np.nan
    assert lab.terms(lab.discover(table))["sin(theta)"] == approx(-10, rel=5e-3)


def test_a_spring_that_hardly_swings_is_not_doubted_for_its_unseen_support(lab):
    def pull(q, v):
        return [0, 11000] - 280 * (1 - 100 / np.hypot(*q)) * q

    t, (x, y) = lab.solve(pull, [3, 157, 0, 0], 8, fps=30)
    model = lab.discover(lab.table(t, 0.15, x=x, y=y))
    assert model.status == "ok"
    assert lab.figure(model, "period of mode 2").value == approx(2 * np.pi / np.sqrt(280), rel=1e-3)


def test_a_level_floor_seen_as_a_slope_does_not_speed_the_ball_up(lab):
    t = np.arange(0, 4.4, 1 / 120)
    speeds = 1900 * 0.87 ** np.arange(20)
    takeoffs = np.r_[0, np.cumsum(2 * speeds / 3700)] - speeds[0] / 3700
    flight = np.searchsorted(takeoffs, t, side="right") - 1
    x, y = 100 * t, 1850 * (t - takeoffs[flight]) ** 2 - speeds[flight] * (t - takeoffs[flight])
    y, seen = y + 0.04 * x, t < 3.4
    model = lab.discover(lab.table(t[seen], x=x[seen], y=y[seen]))
    assert lab.figure(model, "restitution").value == approx(0.87, abs=0.005)
    assert model.simulate(times=t[t >= model.runs[0].start]).x.iloc[-1] == approx(x[-1], abs=10)


def test_the_error_bar_covers_a_pull_that_grows_as_a_tilt_would_make_it_seem_to(lab):
    t = np.arange(24) / 25
    model = lab.discover(lab.table(t, 0.1, x=200 * t + 240 * t**2 + 20 * t**3, y=0 * t))
    acceleration = lab.figure(model, "acceleration")
    assert acceleration.value == approx(480 + 60 * t[-1], abs=2 * acceleration.stderr)
