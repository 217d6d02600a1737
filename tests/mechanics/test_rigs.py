import numpy as np
import pytest
import sympy as sp
from pytest import approx
from scipy.integrate import solve_ivp

from vid2dae.model.expressions import parse
from vid2dae.series import TimeSeries
from vid2dae.systems.mechanics import offers
from vid2dae.systems.mechanics.markers import named_markers


def worst_acceleration_error(model, truth):
    """The explicit right-hand sides against Lagrange's equations, at states that were never visited."""
    names = [equation.variable for equation in model.dynamics]
    symbols = sp.symbols([*names, *(f"{name}_dot" for name in names)])
    found = sp.lambdify(symbols, [parse(equation.rhs) for equation in model.dynamics])
    states = np.random.default_rng(0).uniform(-2, 2, (20, 2, len(names)))
    return max(np.linalg.norm(found(*q, *v) - truth(q, v)) / np.linalg.norm(truth(q, v)) for q, v in states)


def test_double_pendulum_with_its_tip_in_the_first_columns(lab):
    track, truth = lab.chain([1, 0.8], [1, 0.7], [2, 1], 7, order=[1, 0])
    model = lab.discover(track)
    assert [c.link.marker for c in model.constraints] == [("x2", "y2"), ("x1", "y1")]
    assert [len(lab.terms(model, i)) for i in range(2)] == [2, 2]
    assert worst_acceleration_error(model, truth) < 3e-3
    assert lab.figure(model, "length ratio").value == approx(0.8, rel=2e-3)
    assert lab.figure(model, "mass ratio").value == approx(0.7, rel=1e-2)


def test_a_stretch_on_a_wrong_clock_does_not_bend_a_chains_equations(lab):
    track, truth = lab.chain([1, 0.8], [1, 0.7], [2, 1], 24, order=[0, 1])
    track = track[::3].assign(t=lambda rows: rows["t"] - 0.1 * np.minimum(rows["t"] - 4, 0))
    model = lab.discover(track)
    assert worst_acceleration_error(model, truth) < 0.015
    assert any("frame times" in note for note in model.notes)


def test_triple_pendulum(lab):
    track, truth = lab.chain([1, 0.8, 0.6], [1, 0.7, 0.5], [1.3, 0.5, -0.8], 6, order=[2, 0, 1])
    model = lab.discover(track)
    assert [c.link.length for c in model.constraints] == approx([150, 120, 90], abs=0.5)
    assert [len(lab.terms(model, i)) for i in range(3)] == [3, 3, 3]
    assert worst_acceleration_error(model, truth) < 1e-2


def test_a_pendulum_on_a_free_cart_is_not_an_ellipse_in_perspective(lab):
    def acceleration(q, v):
        mass = [[2, 0.5 * np.cos(q[1])], [np.cos(q[1]), 0.5]]
        return np.linalg.solve(mass, [0.5 * np.sin(q[1]) * v[1] ** 2, -9.81 * np.sin(q[1])])

    t, (s, angle) = lab.solve(acceleration, [0, 1.2, 0, 0], 6)
    x = 400 * s
    model = lab.discover(lab.table(t, x1=x, y1=0 * x, x2=x + 200 * np.sin(angle), y2=200 * np.cos(angle)))
    assert model.constraints[1].link.length == approx(200, abs=0.5)
    assert lab.terms(model, 1) == approx({"s_ddot*cos(theta)": -1 / 200, "sin(theta)": -19.62}, rel=0.02)


def side_by_side(lab, t, a, b):
    return lab.table(t, x1=400 * np.sin(a), y1=400 * np.cos(a), x2=500 + 400 * np.sin(b), y2=400 * np.cos(b))


def test_two_pendulums_in_one_picture_stay_separate(lab):
    t, angles = lab.solve(lambda q, v: -np.array([15.8, 15.6]) * np.sin(q), [0.5, 0.3, 0, 0], 6)
    model = lab.discover(side_by_side(lab, t, *angles))
    assert len(model.constraints) == 2
    assert lab.terms(model, 0) == {"sin(theta1)": approx(-15.8, rel=1e-3)}
    assert lab.terms(model, 1) == {"sin(theta2)": approx(-15.6, rel=1e-3)}


def test_coupled_pendulums_are_one_system(lab):
    t, angles = lab.solve(lambda q, v: -14 * np.sin(q) - 2 * np.sin(q - q[::-1]), [0.4, 0, 0, 0], 10)
    model = lab.discover(side_by_side(lab, t, *angles))
    assert lab.terms(model, 0) == approx({"sin(theta1)": -14, "sin(theta1 - theta2)": -2}, rel=0.01)
    assert lab.terms(model, 1) == approx({"sin(theta2)": -14, "sin(theta1 - theta2)": 2}, rel=0.01)


def test_two_markers_on_one_rod_share_a_coordinate(lab):
    t, a = lab.swing()
    track = lab.table(
        t, x1=150 * np.sin(a + 0.3), y1=150 * np.cos(a + 0.3), x2=400 * np.sin(a), y2=400 * np.cos(a)
    )
    model = lab.discover(track)
    assert (len(model.constraints), len(model.dynamics)) == (2, 1)
    assert np.abs(model.simulate()["x1"] - track["x1"]).max() < 2.5


def test_mass_on_a_spring_moves_along_a_line(lab):
    t, (s,) = lab.solve(lambda q, v: -40 * q - 0.3 * v, [80, 0], 6)
    model = lab.discover(lab.table(t, x=300 + 0.6 * s, y=500 + 0.8 * s))
    assert lab.terms(model) == approx({"s": -40, "s_dot": -0.3}, rel=0.02)
    assert float(parse(model.coordinates[0].expr).subs({"x": 330, "y": 540})) == approx(50, abs=0.2)


def test_a_stiffening_spring_gets_its_cubic(lab):
    t, (s,) = lab.solve(lambda q, v: -10 * q - 0.004 * q**3 - 0.3 * v, [80, 0], 8)
    terms = lab.terms(lab.discover(lab.table(t, x=500 + s)))
    assert terms == approx({"dx": -10, "dx**3": -0.004, "dx_dot": -0.3}, rel=0.02)


def test_coupled_oscillators_stay_cartesian(lab):
    stiffness = np.array([[80, -70], [-30, 35]])
    t, (a, b) = lab.solve(lambda q, v: -stiffness @ q, [40, -20, 0, 0], 8)
    model = lab.discover(lab.table(t, x1=100 + a, x2=400 + b))
    assert not model.constraints
    assert lab.terms(model, 0) == approx({"dx1": -80, "dx2": 70}, rel=0.02)
    assert lab.terms(model, 1) == approx({"dx1": 30, "dx2": -35}, rel=0.02)


def test_a_thrown_balls_parabola_is_no_constraint(lab):
    t = np.arange(14) / 15
    model = lab.discover(lab.table(t, x=100 + 500 * t, y=800 - 1500 * t + 1500 * t**2))
    assert not model.constraints
    assert (lab.terms(model, 0), lab.terms(model, 1)) == ({}, {"1": approx(3000, rel=0.01)})
    assert model.simulate()["y"].iloc[-1] == approx(800 - 1500 * t[-1] + 1500 * t[-1] ** 2, abs=1)


def test_air_drag_acts_along_the_velocity(lab):
    t, (x, y) = lab.solve(lambda q, v: np.r_[0, 2000] - 0.002 * np.hypot(*v) * v, [0, 800, 1500, -1800], 1.3)
    terms = lab.terms(lab.discover(lab.table(t, x=x, y=y)), 1)
    assert terms == approx({"1": 2000, "y_dot*sqrt(x_dot**2 + y_dot**2)": -0.002}, rel=0.01)


def test_each_flight_between_bounces_is_a_run(lab):
    t = np.arange(180) / 100
    launches = np.cumsum([0, 0.8, 0.6, 0.45])
    flight = np.searchsorted(launches, t, side="right") - 1
    height = 3000 * (t - launches[flight]) * (launches[flight + 1] - t)
    model = lab.discover(lab.table(t, x=300 * t, y=600 - height))
    assert lab.terms(model, 1) == {"1": approx(6000, rel=0.01)}
    assert len(model.runs) == 3


def test_cart_on_a_slope(lab):
    t = np.arange(100) / 30
    s = 400 * t - 90 * t**2
    model = lab.discover(lab.table(t, x=100 + 0.96 * s, y=600 - 0.28 * s))
    assert len(model.constraints) == 1
    assert lab.terms(model) == {"1": approx(-180, rel=0.005)}


@pytest.mark.parametrize(
    ("angle", "expected"),
    [
        (lambda t: 50 * (1 - np.exp(-0.3 * t)), {"theta_dot": -0.3}),
        (lambda t: 12 * t - 0.6 * t**2, {"sign(theta_dot)": -1.2}),
    ],
    ids=["viscous", "dry"],
)
def test_spinning_disc(lab, angle, expected):
    assert lab.terms(lab.discover(lab.film(angle(np.arange(400) / 60), 100))) == approx(expected, rel=0.005)


@pytest.mark.parametrize(
    "pair", ["x y", "X1 Y1", "bob_x bob_y", "bobX bobY", "cx cy", "xpos ypos", "xcm ycm"]
)
def test_usual_column_names_are_markers(pair):
    assert named_markers(pair.split()) == [tuple(pair.split())]


def test_an_x_inside_a_word_is_no_marker():
    assert named_markers(["max", "may", "flux", "fluy"]) == []


def keystoned(lab, t, x, y, lean):
    """As a camera sees it whose scale changes by `lean` per pixel along each axis."""
    x, y = x - x.mean(), y - y.mean()
    depth = 1 + lean[0] * x + lean[1] * y
    return lab.table(t, 0.3, x=600 + x / depth, y=400 + y / depth)


def test_perspective_on_a_throw_does_not_pass_for_drag(lab):
    t = np.arange(50) / 60
    model = lab.discover(keystoned(lab, t, 700 * t, 1500 * t**2 - 1400 * t, (3e-4, 1e-4)))
    assert (lab.terms(model, 0), lab.terms(model, 1)) == ({}, {"1": approx(3000, rel=0.02)})
    assert lab.figure(model, "acceleration").value == approx(3000, rel=0.02)


def test_a_turntable_in_perspective_turns_steadily(lab):
    t = np.arange(150) / 30
    model = lab.discover(keystoned(lab, t, 200 * np.cos(3.5 * t), 180 * np.sin(3.5 * t), (0, 4e-4)))
    assert lab.terms(model) == {}
    assert abs(lab.figure(model, "angular speed").value) == approx(3.5, rel=1e-3)


def test_a_simulated_ball_bounces_off_the_floor_that_was_found(lab):
    t, speeds = np.arange(400) / 60, 2000 * 0.85 ** np.arange(12)
    launches = np.cumsum([0, *(2 * speeds / 3000)])
    flight = np.searchsorted(launches, t, side="right") - 1
    y = 700 - 1500 * (t - launches[flight]) * (launches[flight + 1] - t)
    model = lab.discover(lab.table(t[:280], x=100 * t[:280], y=y[:280]))
    assert lab.figure(model, "restitution").value == approx(0.85, abs=0.005)
    later = t >= model.runs[0].start
    assert np.abs(model.simulate(times=t[later])["y"] - y[later]).max() < 15


def test_an_orbit_gets_the_inverse_square(lab):
    t, (x, y) = lab.solve(lambda q, v: -1.2e8 * q / np.hypot(*q) ** 3, [300, 0, 0, 500], 7, fps=30)
    model = lab.discover(lab.table(t, x=600 + x, y=400 + y))
    assert lab.terms(model, 1) == approx({"r**-2": -1.2e8, "r*theta_dot**2": 1}, rel=0.01)
    assert abs(lab.figure(model, "angular momentum").value) == approx(300 * 500, rel=0.005)


def test_perspective_on_an_orbit_is_not_taken_for_gravity(lab):
    t, q = lab.solve(lambda q, v: -1.2e8 * q / np.hypot(*q) ** 3, [300, 0, 0, 520], 6, fps=120)
    x, y = q / (1 + 5e-5 * q[1])
    model = lab.discover(lab.table(t, 0.2, x=600 + x, y=400 + y))
    assert model.status == "ok"
    assert lab.terms(model, 1) == approx({"r**-2": -1.2e8, "r*theta_dot**2": 1}, rel=0.03)


def test_an_uneven_pace_along_a_line_is_no_rolling_wheel(lab):
    t, (s,) = lab.solve(lambda q, v: -25 * q - 5.9 * v, [300, 0], 0.85, fps=120)
    path = lab.table(t, x=500 + 0.03 * s, y=400 + s)[["x", "y"]].to_numpy()
    series = TimeSeries(t=t, values=path, names=("x", "y"), run=np.zeros(len(t), int))
    assert offers._wheel(series, ("x", "y")) is None


def test_a_bead_in_a_parabola_gets_gravity_along_it(lab):
    def acceleration(u, v):
        return -(3000 * u / 200 + u * v**2 / 200**2) / (1 + (u / 200) ** 2)

    t, (u,) = lab.solve(acceleration, [280, 0], 10, fps=30)
    model = lab.discover(lab.table(t, x=600 + u, y=500 - u**2 / 400))
    assert model.status == "ok"
    assert float(parse(model.dynamics[0].rhs).subs({"u": 150, "u_dot": 400})) == approx(
        acceleration(150, 400), rel=0.01
    )


def test_a_mark_on_a_rolling_wheel_gives_the_axles_motion(lab):
    t = np.arange(150) / 60
    s = 130 * t**2
    model = lab.discover(lab.table(t, x=s - 35 * np.sin(s / 50), y=35 * np.cos(s / 50)))
    assert lab.terms(model) == {"1": approx(260, rel=0.01)}
    assert lab.figure(model, "wheel radius").value == approx(50, rel=0.01)


@pytest.mark.parametrize("is_measured", [False, True])
def test_a_driven_spring_gives_its_own_frequency(lab, is_measured):
    t = np.arange(600) / 30
    x = solve_ivp(
        lambda t, z: [z[1], -30 * z[0] - 0.2 * z[1] + 900 * np.cos(4 * t)],
        (0, 20),
        [0, 0],
        t_eval=t,
        rtol=1e-9,
    ).y[0]
    table = lab.table(t, x=x)
    model = (
        lab.discover(table.assign(push=np.cos(4 * t)), inputs="push") if is_measured else lab.discover(table)
    )
    assert lab.terms(model)["dx"] == approx(-30, rel=0.002)
    assert (
        lab.terms(model)["push"] == approx(900, rel=0.01)
        if is_measured
        else lab.figure(model, "drive frequency").value == approx(4, rel=1e-3)
    )


def test_a_term_that_is_a_sum_is_written_in_brackets(lab):
    table, _ = lab.chain([1, 1], [1, 1], [1.5, 0.5], 4, order=[0, 1])
    inertia = "(theta2_ddot*cos(theta1 - theta2) + theta2_dot**2*sin(theta1 - theta2))"
    assert lab.terms(lab.discover(table))[inertia] == approx(-0.5, rel=0.01)


@pytest.mark.parametrize("rise", [0, 300], ids=["cart", "throw"])
def test_two_marks_on_a_body_that_does_not_turn_share_its_coordinates(lab, rise):
    t = np.arange(90) / 60
    x, y = 150 * t**2 + rise * t, 30 * t**2 - rise * t
    model = lab.discover(lab.table(t, 0.3, x1=x, y1=y, x2=x + 120, y2=y + 24))
    assert (model.status, len(model.dynamics)) == ("ok", 2 if rise else 1)
    assert lab.figure(model, "acceleration").value == approx(np.hypot(300, 60), rel=0.01)
    assert model.simulate()["x2"].to_numpy() == approx(x + 120, abs=0.5)
    assert model.evidence.simulated["y2"] == approx(y + 24, abs=0.5)


def test_a_pendulum_read_in_counts_has_a_sine_and_a_softening_spring_a_cubic(lab):
    t, angle = lab.swing(2.2, 10)
    pendulum = lab.discover(lab.table(t, 1, position=163 * angle))
    assert next(iter(lab.terms(pendulum))).startswith("sin(0.0061")
    assert lab.figure(pendulum, "period").value == approx(2 * np.pi / np.sqrt(14), rel=1e-3)
    t, (x,) = lab.solve(lambda q, v: -14 * q + 3 * q**3 - 0.2 * v, [1.8, 0], 10)
    spring = lab.terms(lab.discover(lab.table(t, 0.005, x=x)))
    assert spring == approx({"dx": -14, "dx**3": 3, "dx_dot": -0.2}, rel=0.01)


@pytest.mark.parametrize("start", [0, 2])
def test_a_disc_under_a_steady_torque_gives_its_angular_acceleration(lab, start):
    t = np.arange(300) / 60
    angle = start * t + 1.5 * t**2
    model = lab.discover(lab.table(t, x=400 + 100 * np.cos(angle), y=300 + 100 * np.sin(angle)))
    assert list(lab.terms(model)) == ["1"]
    assert lab.figure(model, "angular acceleration").value == approx(3, rel=1e-3)


def test_a_hook_under_the_bob_of_a_shallow_swing_adds_no_coordinate(lab):
    t, angle = lab.swing(release=0.06, seconds=4)
    marks = {"1": 230, "2": 200}
    columns = {
        f"{a}{k}": 300 + r * f(angle) for k, r in marks.items() for a, f in (("x", np.sin), ("y", np.cos))
    }
    model = lab.discover(lab.table(t, 0.15, **columns))
    assert (model.status, len(model.dynamics)) == ("ok", 1)
    assert lab.figure(model, "period").value == approx(2 * np.pi / np.sqrt(14), rel=3e-3)
