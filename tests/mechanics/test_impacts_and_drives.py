from types import SimpleNamespace as Stub

import numpy as np
import pytest
from pytest import approx

import vid2dae
from vid2dae.systems.mechanics.accounts import _better


def bounced(acceleration, start, walls, restitution, seconds):
    """Times at 60 a second, and positions by small steps. Each wall is an axis, a level and its free side."""
    (position, velocity), step, path = np.array(start, float).reshape(2, -1), 1 / 2400, []
    for _ in range(round(seconds / step)):
        path.append(position)
        position = position + step / 2 * velocity
        velocity = velocity + step * acceleration(position)
        position = position + step / 2 * velocity
        for axis, level, side in walls:
            if side * (position[axis] - level) < 0 > side * velocity[axis]:
                velocity[axis] *= -restitution
    return np.arange(len(path))[::40] * step, np.array(path)[::40].T


def forecast(model, t, column):
    later = t >= model.runs[0].start
    return model.simulate(times=t[later])[column].to_numpy(), later


def test_a_puck_between_four_walls_is_simulated_on_through_them(lab):
    walls = [(0, 0, 1), (0, 800, -1), (1, 0, 1), (1, 500, -1)]
    t, (x, y) = bounced(lambda q: 0 * q, [100, 130, 620, 410], walls, 0.9, 8)
    model = lab.discover(lab.table(t[:360], x=x[:360], y=y[:360]))
    assert (lab.terms(model, 0), lab.terms(model, 1), len(model.events)) == ({}, {}, 4)
    assert [q.value for q in model.quantities if q.name == "restitution"] == approx([0.9] * 4, abs=0.01)
    simulated, later = forecast(model, t, "x")
    assert simulated == approx(x[later], abs=15)


def test_a_pendulum_that_strikes_a_wall_keeps_its_own_stiffness(lab):
    t, (angle,) = bounced(lambda q: -14 * np.sin(q), [0.9, 0], [(0, -0.15, 1)], 0.92, 9)
    model = lab.discover(lab.film(angle[:420]))
    assert lab.terms(model) == {"sin(theta)": approx(-14, rel=0.01)}
    assert lab.figure(model, "restitution").value == approx(0.92, abs=0.01)
    simulated, later = forecast(model, t, "x")
    assert simulated == approx(640 + 400 * np.sin(angle[later]), abs=20)


def test_a_swing_over_two_wells_is_not_uniform_motion_between_walls(lab):
    t, (s,) = lab.solve(lambda q, v: 15 * q - 0.001 * q**3 - 0.06 * v, [260, 0], 10, fps=30)
    terms = lab.terms(lab.discover(lab.table(t, x=s)))
    assert terms == approx({"dx": 15, "dx**3": -0.001, "dx_dot": -0.06}, rel=0.03)


def test_a_pendulum_on_a_free_cart_hangs_from_the_cart(lab):
    def acceleration(q, v):
        sin, cos = np.sin(q[1]), np.cos(q[1])
        return np.linalg.solve([[1.2, 60 * cos], [cos, 300]], [60 * sin * v[1] ** 2, -5000 * sin])

    t, (s, angle) = lab.solve(acceleration, [0, 0.7, 0, 0], 6)
    table = lab.table(t, 0.8, x1=s, y1=0 * t, x2=s + 300 * np.sin(angle), y2=300 * np.cos(angle))
    model = lab.discover(table)
    assert lab.terms(model, 1)["sin(theta)"] == approx(-5000 / 300, rel=0.02)
    assert model.constraints[1].link.length == approx(300, abs=1)


@pytest.mark.parametrize("options", [{}, {"inputs": "x1"}], ids=["marked support", "input"])
def test_a_measured_drive_gives_the_natural_frequency_q_and_the_lag(lab, options):
    def acceleration(q, v):
        return [-49 * q[0], -30 * (q[1] - q[0]) - 0.5 * v[1]]

    t, (support, mass) = lab.solve(acceleration, [40, 0, 0, 0], 14, fps=30)
    model = lab.discover(lab.table(t, 0.1, x1=support, x2=mass), **options)
    assert model.status == "ok"
    figures = {name: lab.figure(model, name).value for name in ("natural frequency", "Q", "phase lag")}
    lag = np.degrees(np.arctan2(0.5 * 7, 30 - 49))
    assert figures == approx({"natural frequency": 30**0.5, "Q": 30**0.5 / 0.5, "phase lag": lag}, rel=0.01)


def test_a_bob_on_a_spring_reports_its_energy(lab):
    t, (x, y) = lab.solve(lambda q, v: [0, 5000] - 100 * (1 - 300 / np.hypot(*q)) * q, [150, 360, 0, 0], 6)
    energy = 50 * 390**2 - 100 * 300 * 390 - 5000 * 360
    assert lab.figure(lab.discover(lab.table(t, x=x, y=y)), "energy").value == approx(energy, rel=0.02)


def test_a_bounce_in_the_last_frames_is_found_with_the_others(lab):
    t, (x, y) = bounced(lambda q: np.array([0, 3000]), [0, -500, 150, 0], [(1, 0, -1)], 0.88, 2.6)
    model = lab.discover(lab.table(t[::2], 0.3, x=x[::2], y=y[::2]))
    assert lab.figure(model, "restitution").value == approx(0.88, abs=0.01)


@pytest.mark.parametrize(("figure", "kept"), [((3190, 17), 5), ((3000, 4), 5), ((3000, 60), 1)])
def test_later_flights_are_left_out_only_if_they_shift_and_blur_the_acceleration(figure, kept):
    def flights(count, figure):
        verdict = Stub(fit=Stub(samples=Stub(series=Stub(run_count=count))))
        rig = Stub(swings=False)
        return Stub(predicts=True, verdict=verdict, rig=rig, share=count / 5, miss=0.0, figure=figure)

    assert _better(flights(5, figure), flights(1, (3200, 3))).share == kept / 5


@pytest.mark.filterwarnings("ignore::vid2dae.Vid2daeWarning")
def test_a_throw_that_is_not_established_is_not_passed_off_as_a_first_order_law(lab, monkeypatch):
    monkeypatch.setattr("vid2dae.engine.verdict._ROUGHEST", 0.0)
    t = np.arange(40) / 30
    model = vid2dae.discover(lab.table(t, x=300 * t, y=900 * t**2))
    assert (model.system, model.status) == ("mechanics", "partial")
    assert lab.figure(model, "acceleration").value == approx(1800, rel=0.01)
