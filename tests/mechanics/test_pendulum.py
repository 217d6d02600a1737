import numpy as np
import pandas as pd
import pytest
from pytest import approx

from vid2dae.model.expressions import parse

DAMPED = {"sin(theta)": approx(-14, rel=1e-3), "theta_dot": approx(-0.2, rel=0.02)}


def test_finds_the_circle_the_angle_and_the_equation(lab):
    track = lab.film(lab.swing()[1])
    model = lab.discover(track)
    assert lab.terms(model) == DAMPED
    (constraint,) = model.constraints
    assert (*constraint.link.anchor, constraint.link.length) == approx((640, 100, 400), abs=1)
    bob = {"x": 640 + 400 * np.sin(0.5), "y": 100 + 400 * np.cos(0.5)}
    assert float(parse(model.coordinates[0].expr).subs(bob)) == approx(0.5, abs=2e-3)
    assert np.abs(model.simulate()["x"] - track["x"]).max() < 2.5


@pytest.mark.parametrize("seed", range(5))
def test_result_is_the_same_shifted_scaled_turned_mirrored_and_in_other_time_units(lab, seed):
    track = lab.film(lab.swing(seconds=5)[1])
    rng = np.random.default_rng(seed)
    scale, tick, turn = 10 ** rng.uniform(-4, 3), 10 ** rng.uniform(-3, 3), rng.uniform(0, 2 * np.pi)
    z = (track["x"] + 1j * (-1) ** seed * track["y"]).to_numpy() * np.exp(1j * turn)
    z = scale * (z + rng.normal(size=2) @ [3000, 3000j])
    other = lab.discover(pd.DataFrame({"t": (track["t"] + 100) * tick, "x": z.real, "y": z.imag}))
    model = lab.discover(track)
    expected = lab.terms(model)
    assert lab.terms(other) == {
        "sin(theta)": approx(expected["sin(theta)"] / tick**2, rel=3e-5),
        "theta_dot": approx(expected["theta_dot"] / tick, rel=5e-4),
    }
    assert other.constraints[0].link.length == approx(model.constraints[0].link.length * scale, rel=1e-5)


@pytest.mark.parametrize(
    ("friction", "expected"),
    [
        (lambda v: 0 * v, {}),
        (lambda v: 0.05 * v * abs(v), {"theta_dot*Abs(theta_dot)": -0.05}),
        (lambda v: 0.2 * np.tanh(v / 1e-3), {"sign(theta_dot)": -0.2}),
        (lambda v: 0.05 * v + 0.04 * v * abs(v), {"theta_dot": -0.05, "theta_dot*Abs(theta_dot)": -0.04}),
    ],
    ids=["none", "quadratic", "dry", "mixed"],
)
def test_tells_kinds_of_friction_apart(lab, friction, expected):
    model = lab.discover(lab.film(lab.swing(1.0, 12, friction)[1]))
    assert lab.terms(model) == {
        "sin(theta)": approx(-14, rel=2e-4),
        **{term: approx(value, rel=0.03) for term, value in expected.items()},
    }
    assert model.constraints[0].link is not None


def test_slight_friction_is_found_under_a_larger_systematic_error(lab):
    angle = lab.swing(0.3, 30, lambda v: 0.006 * v)[1]
    terms = lab.terms(lab.discover(lab.film(angle + 0.3 * angle**2)))
    assert terms == {"sin(theta)": approx(-14, rel=2e-3), "theta_dot": approx(-0.006, rel=0.15)}


def test_follows_a_pendulum_over_the_top(lab):
    _, (angle,) = lab.solve(lambda q, v: -14 * np.sin(q) - 0.2 * v, [0, 11], 8)
    assert lab.terms(lab.discover(lab.film(angle))) == DAMPED


def test_a_torsion_spring_is_not_passed_off_as_gravity_in_perspective(lab):
    _, (angle,) = lab.solve(lambda q, v: -10 * q - 0.2 * v, [2, 0], 10)
    model = lab.discover(lab.film(angle))
    assert lab.terms(model) == {"theta": approx(-10, rel=1e-3), "theta_dot": approx(-0.2, rel=0.02)}


def test_recovers_the_true_angle_from_a_camera_off_axis(lab):
    t, angle = lab.swing(0.9)
    yaw = np.radians(35)
    depth = 3 + np.sin(angle) * np.sin(yaw)
    x, y = 1200 * np.sin(angle) * np.cos(yaw) / depth, 1200 * (np.cos(angle) - 0.5) / depth
    model = lab.discover(lab.table(t, 0.2, x=640 + x, y=360 + y))
    assert lab.terms(model) == DAMPED
    assert model.constraints[0].link.anchor == approx((640, 160), abs=1)
    assert lab.figure(model, "amplitude").value == approx(np.degrees(0.9), rel=0.01)
    assert np.abs(model.simulate()["x"] - 640 - x).max() < 0.5


def test_outliers_and_lost_frames_are_set_aside(lab):
    track = lab.film(lab.swing()[1])
    track.loc[lab.rng.choice(len(track), 30), "x"] = lab.rng.uniform(0, 1200, 30)
    track.loc[200:215, ["x", "y"]] = [50.0, 60.0]
    track.loc[(track["x"] - 640).abs() < 40, ["x", "y"]] = np.nan
    model = lab.discover(track)
    assert lab.terms(model) == DAMPED
    assert len(model.runs) == 1
    assert any("outliers" in note for note in model.notes)


def test_leaves_out_the_rest_the_hold_and_the_catch(lab):
    free = lab.swing()[1]
    lift = 0.4 * (1 - np.cos(np.linspace(0, np.pi, 70)))
    catch = free[-1] * np.r_[np.ones(30), np.linspace(1, 0, 80), np.zeros(100)]
    model = lab.discover(lab.film(np.r_[np.zeros(60), lift, 0.8 + 0.002 * lab.wander(50, 5), free, catch]))
    assert lab.terms(model) == DAMPED
    (run,) = model.runs
    assert 2.95 <= run.start < 3.8
    assert 10.2 < run.end <= 11.05


def test_two_releases_are_two_runs(lab):
    first, second = lab.swing(0.8, 6)[1], lab.swing(-0.5, 6)[1]
    model = lab.discover(lab.film(np.r_[first, np.linspace(first[-1], -0.5, 60), np.full(30, -0.5), second]))
    assert lab.terms(model) == DAMPED
    assert len(model.runs) == 2


def test_frames_lost_without_a_trace_do_not_bias_the_frequency(lab):
    model = lab.discover(lab.film(np.delete(lab.swing(seconds=14)[1], [420, 421])))
    assert lab.terms(model) == DAMPED
    assert len(model.runs) == 2


def test_an_angle_column_in_degrees_needs_no_markers(lab):
    t, angle = lab.swing()
    assert lab.terms(lab.discover(lab.table(t, 0.2, angle=np.degrees(angle) + 5))) == DAMPED


def test_the_papers_method_finds_the_same_gravity(lab):
    terms = lab.terms(lab.discover(lab.film(lab.swing(1.0)[1], noise=0.2), method="paper"))
    assert terms["sin(theta)"] == approx(-14, rel=2e-3)


def test_physics_follows_from_the_coefficients(lab):
    track = lab.film(lab.swing()[1])
    model = lab.discover(track)
    expected = {
        "period": 2 * np.pi / 14**0.5,
        "amplitude": np.degrees(0.8),
        "decay time": 10,
        "Q": 14**0.5 / 0.2,
        "effective length": 9.81 / 14,
    }
    assert {q.name: q.value for q in model.quantities} == approx(expected, rel=5e-3)
    measured = lab.discover(track, length=0.7)
    assert lab.figure(measured, "g").value == approx(9.8, rel=1e-3)
    assert lab.figure(measured, "scale").value == approx(0.7 / 400, rel=3e-3)
    assert not measured.warnings


def test_an_implausible_g_comes_with_likely_causes(lab):
    track = lab.film(lab.swing()[1])
    (warning,) = lab.discover(track.assign(t=4 * track["t"]), length=0.7).warnings
    assert "slow motion" in warning
    assert "4 times" in warning


@pytest.mark.parametrize(("name", "stiffness"), [("sodas_recording_8", 85.2), ("sodas_recording_9", 85.8)])
def test_the_papers_real_pendulum_has_no_spurious_term(lab, shared_data, name, stiffness):
    model = lab.discover(shared_data / "tables" / f"{name}.csv")
    terms, error = lab.terms(model), model.dynamics[0].terms[0].stderr
    assert terms.pop("sin(theta)") == approx(-stiffness, rel=0.005, abs=3 * error)
    assert error < 0.01 * stiffness
    assert all("theta_dot" in term for term in terms)


def test_an_encoder_that_was_zeroed_before_each_run(lab):
    runs = [
        lab.table(t, 0.003, angle=angle + zero)
        for zero, (t, angle) in {0: lab.swing(0.8), 0.15: lab.swing(0.5)}.items()
    ]
    model = lab.discover(runs)
    assert lab.terms(model) == DAMPED
    assert len(model.runs) == 2
    assert any("zero differs" in note for note in model.notes)


def test_a_bob_that_leaves_its_plane_gives_the_right_g_and_how_far_it_strayed(lab):
    def acceleration(r, v):
        return 20 * np.array([0, 1, 0]) - (20 * r[1] + v @ v) * r - 0.05 * v

    t, (x, y, z) = lab.solve(acceleration, [np.sin(0.5), np.cos(0.5), 0, 0, 0, 0.25], 18, fps=30)
    model = lab.discover(lab.table(t, x=450 * x / (1 + z / 3), y=450 * y / (1 + z / 3)))
    assert model.status == "ok"
    assert lab.figure(model, "period").value == approx(2 * np.pi / 20**0.5, rel=1e-3)
    assert lab.figure(model, "stray").value == approx(np.degrees(np.arcsin(np.abs(z).max())), rel=0.05)


def test_a_coordinate_under_perspective_is_printed_in_words(lab):
    t, angle = lab.swing()
    x, y = 400 * np.sin(angle), 400 * np.cos(angle)
    model = lab.discover(lab.table(t, 0.1, x=640 + x / (1 + x / 4000), y=100 + y / (1 + x / 4000)))
    assert "(the angle from rest about" in str(model)
    assert "atan2" in model.coordinates[0].expr
