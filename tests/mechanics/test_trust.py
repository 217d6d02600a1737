import numpy as np
import pytest
from pytest import approx

from vid2dae import InputError

MEANINGLESS = {
    "white noise": lambda lab: 50 * lab.rng.normal(size=400),
    "random walk": lambda lab: lab.rng.normal(size=400).cumsum(),
    "random force": lambda lab: lab.rng.normal(size=200).cumsum().cumsum(),
    "hand in the air": lambda lab: 80 * lab.wander(400, 20),
    "standing still": lambda lab: np.full(400, 300.0),
}


@pytest.mark.parametrize("kind", MEANINGLESS)
def test_motion_without_a_law_gets_no_equation_and_no_constraint(lab, kind):
    for _ in range(2):
        x, y = MEANINGLESS[kind](lab), MEANINGLESS[kind](lab)
        model = lab.discover(lab.table(np.arange(len(x)) / 60, x=x, y=y))
        assert (model.status, model.constraints, model.dynamics) == ("none", (), ())
        assert "No equation of motion" in model.warnings[0]


@pytest.mark.parametrize("frames", [240, 900])
def test_a_hand_waving_the_bob_gets_the_circle_but_no_equation(lab, frames):
    phase = np.cumsum(4 * (1 + 0.08 * lab.wander(frames, 30))) / 60
    model = lab.discover(lab.film(0.6 * (1 + 0.12 * lab.wander(frames, 30)) * np.sin(phase)))
    assert (model.status, model.dynamics) == ("partial", ())
    assert model.constraints[0].link.length == approx(400, abs=3)
    assert "hand" in model.warnings[0]


def test_a_swing_that_hardly_fades_names_the_runner_up_and_how_to_settle_it(lab):
    model = lab.discover(lab.film(lab.swing(0.3, friction=lambda v: 0.01 * v)[1], length=1500))
    assert lab.terms(model) == approx({"sin(theta)": -14, "theta_dot": -0.01}, rel=0.05)
    runner_up = model.alternatives[0]
    assert runner_up.dynamics[0].terms[1].term in ("theta_dot*Abs(theta_dot)", "sign(theta_dot)")
    assert runner_up.score < 6
    assert "kinds of friction" in runner_up.advice


def test_wide_swings_leave_no_close_runner_up(lab):
    rivals = lab.discover(lab.film(lab.swing(1.2)[1])).alternatives
    assert rivals[0].score > 6
    assert all(rival.dynamics[0].terms[0].term == "sin(theta)" for rival in rivals)


def test_an_arc_too_shallow_for_a_circle_still_gives_the_frequency(lab):
    model = lab.discover(lab.film(lab.swing(0.015, friction=lambda v: 0 * v)[1], length=1500))
    assert lab.terms(model) == {"s": approx(-14, rel=2e-3)}
    assert any("straight line" in note for note in model.notes)


@pytest.mark.parametrize("correlated", [False, True])
def test_standard_errors_match_the_scatter(lab, correlated):
    angle, scores = lab.swing(1.0, 6)[1], []
    for _ in range(10):
        track = lab.film(angle, noise=0.3 if correlated else 1.5)
        if correlated:
            track[["x", "y"]] += 1.5 * np.column_stack([lab.wander(len(track), 4) for _ in "xy"])
        gravity = lab.discover(track).dynamics[0].terms[0]
        scores.append((gravity.value + 14) / gravity.stderr)
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.7


def test_the_check_on_unseen_data_is_at_the_noise(lab):
    validation = lab.discover(lab.film(lab.swing()[1], noise=0.5)).validation
    assert (validation.error, validation.held_out) == approx((0.5 * 2**0.5,) * 2, rel=0.2)


def test_a_run_filmed_from_elsewhere_is_left_out_with_a_warning(lab):
    here, there = lab.film(lab.swing()[1]), lab.film(lab.swing(0.5)[1])
    model = lab.discover([here, there.assign(x=there["x"] + 60)])
    assert lab.terms(model) == approx({"sin(theta)": -14, "theta_dot": -0.2}, rel=0.01)
    assert "camera" in model.warnings[0]


def test_markers_that_flip_between_two_places_get_no_model(lab):
    flip = 50.0 * (np.arange(40) % 2)
    model = lab.discover(lab.table(np.arange(40) / 30, 0, x1=flip, y1=2 * flip, x2=flip, y2=2 * flip))
    assert (model.status, model.constraints) == ("none", ())


def test_too_few_rows_are_refused(lab):
    with pytest.raises(InputError, match="rows"):
        lab.discover(lab.film(lab.swing()[1][:6]))


def test_motion_blur_stays_within_the_error_bar_of_a_very_clean_track(lab):
    _, (angle,) = lab.solve(lambda q, v: -14 * np.sin(q) - 0.2 * v, [0.9, 0], 8, fps=600)
    exposed = np.exp(1j * angle).reshape(-1, 10)[:, :5].mean(axis=1)
    track = lab.table(np.arange(len(exposed)) / 60, 0.005, x=400 * exposed.imag, y=400 * exposed.real)
    gravity = lab.discover(track).dynamics[0].terms[0]
    assert abs(gravity.value + 14) < 3 * gravity.stderr < 2e-3


@pytest.mark.parametrize("moments", [[0, 0.07, 3.97, 4.07, 4.97, 5.04], [0, 0.3, 2, 2.3, 4, 4.3]])
def test_hops_between_long_rests_are_no_law(lab, moments):
    t = np.arange(180) / 30
    x = np.interp(t, moments, [12, -15, -15, 18, 18, 38])
    assert lab.discover(lab.table(t, 0.8, x=x, y=0 * x)).status != "ok"


def test_short_pieces_that_hold_all_the_motion_are_refused_for_their_breaks(lab):
    angle = lab.swing(0.5)[1]
    model = lab.discover(lab.film(np.concatenate([angle[start : start + 70] for start in (0, 37, 74)])))
    assert (model.status, "cut into 3 pieces" in model.warnings[0]) == ("partial", True)


def test_a_throw_is_kept_apart_from_the_longer_roll_after_it(lab):
    t = np.arange(240) / 60
    x = np.where(t < 1, 300 * t, 300 + 250 * (t - 1) - 8 * (t - 1) ** 2)
    model = lab.discover(lab.table(t, 0.2, x=x, y=np.where(t < 1, 600 * t * (t - 1), 0)))
    assert model.status == "ok"
    assert lab.figure(model, "acceleration").value == approx(1200, rel=0.01)


@pytest.mark.parametrize("lean", [0.025, 0.2], ids=["slight", "steep"])
def test_one_pass_is_corrected_only_for_a_tilt_that_no_tracker_could_feign(lab, lean):
    t = np.arange(20) / 25
    s = 100 * t + 250 * t**2 - 90
    model = lab.discover(lab.table(t, 0.03, x=s / (1 - lean * s / 220), y=0 * s))
    acceleration = lab.figure(model, "acceleration")
    assert acceleration.value == approx(500, abs=2 * acceleration.stderr)
    assert any("not square on" in note for note in model.notes) == (lean > 0.1)
