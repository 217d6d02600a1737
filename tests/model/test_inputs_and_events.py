"""Simulating with measured inputs and through events, against closed forms."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from vid2dae import InputError, Model, Vid2daeWarning
from vid2dae.model.parts import Alternative, Constraint, Equation, Event, Parameter, Run
from vid2dae.report import describe
from vid2dae.report.page import render

T = np.linspace(0, 6, 121)


def ball(restitution=0.8, size=1.0, fall="-9.8", floor="y"):
    return Model(
        status="ok",
        variables=("x", "y"),
        dynamics=(Equation("x", 2, "0"), Equation("y", 2, f"{size}*({fall})")),
        events=(Event(floor, {"y_dot": f"-{restitution}*y_dot"}),),
        runs=(Run(0.0, 1.0, {"x": 0.0, "x_dot": 1.0, "y": 4.9 * size, "y_dot": 0.0}, 21),),
    )


@pytest.fixture
def tank():
    """h' = u - h, from a start that is the condition `fill`."""
    return Model(
        status="ok",
        variables=("h", "u"),
        labels={"u": "Inflow"},
        inputs=("u", "fill"),
        dynamics=(Equation("h", 1, "u - h"),),
        initial={"h": "fill"},
        runs=(
            Run(0.0, 6.0, {"h": 0.0}, 121, {"u": tuple(np.sin(T).tolist()), "fill": 0.0}, tuple(T.tolist())),
            Run(0.0, 6.0, {"h": 1.0}, 121, {"u": 3.0, "fill": 1.0}),
        ),
    )


@pytest.mark.parametrize("size", [1, 1e-6, 1e4])
@pytest.mark.parametrize("e", [0, 0.5, 0.9])
def test_a_ball_bounces_to_newtons_heights_and_then_rolls_on_the_floor(e, size):
    """It lands at t = 1, flight n lasts 2 eⁿ, and all are over at (1 + e) / (1 - e)."""
    flights = 2 * e ** np.arange(1, 5) + 1e-12
    tops, end = 1 + np.cumsum(flights) - flights / 2, (1 + e) / (1 - e)
    table = ball(e, size).simulate(times=[0, *tops, end + 0.1, 1000])
    assert_allclose(table.y / size, [4.9, *(4.9 * e ** (2 * np.arange(1, 5))), 0, 0], atol=1e-5)
    assert_allclose(table.x, table.t, atol=1e-6)
    assert abs(table.y_dot.iloc[-1]) < 1e-6 * size


def test_a_body_at_rest_on_the_floor_leaves_when_it_is_pulled_up_and_bounces_again():
    """The pull 2 - |t - 3| is upward from t = 1, so y = (t - 1)³ / 6 until t = 3."""
    table = ball(fall="2 - Abs(t - 3)").simulate(times=np.arange(0, 12, 0.05), initial={"y": 0})
    assert_allclose(table.y[:61], (table.t[:61] - 1).clip(0) ** 3 / 6, atol=1e-4)
    assert table.y.min() > -1e-5 and table.y_dot[170:].max() > 5


def test_a_ball_that_starts_just_under_the_floor_does_not_fall_through():
    assert ball().simulate(duration=5, initial={"y": -0.01, "y_dot": 0.1}).y.min() > -0.011


def test_a_reset_that_is_no_wall_happens_once_at_each_crossing():
    events = (Event("1 - v", {"v": "0"}), Event("2.25 - t", {"dose": "dose + 1"}))
    laws = (Equation("v", 1, "2 - v"), Equation("dose", 1, "0"))
    model = Model(status="ok", variables=("v", "dose"), dynamics=laws, events=events)
    table = model.simulate(times=T, initial={"v": 0, "dose": 0})
    assert_allclose(table.v, 2 - 2 * np.exp(-(T % np.log(2))), atol=1e-6)
    assert_allclose(table.dose, T > 2.25 + 1e-9, atol=1e-9)


def test_each_run_is_driven_by_its_own_recorded_inputs(tank):
    first, second = (run for _, run in tank.simulate().groupby("run"))
    assert_allclose(first.h, (np.sin(T) - np.cos(T) + np.exp(-T)) / 2, atol=1e-5)
    assert_allclose(first.u, np.sin(T), atol=1e-12)
    assert_allclose(second.h, 3 - 2 * np.exp(-T), atol=1e-7)
    with pytest.warns(Vid2daeWarning, match="known from t = 0 to 6"):
        tank.simulate(duration=9, run=0)


def test_other_inputs_are_constants_or_a_table_in_the_users_spelling(tank):
    assert_allclose(tank.simulate(inputs={"Inflow": 2, "fill": 5}).h, 2 + 3 * np.exp(-T), atol=1e-7)
    t = np.linspace(10, 30, 2001)
    pulse = np.where(abs(t - 25) < 0.015, 100.0, 0.0)  # three samples, of area 3
    table = tank.simulate(inputs=pd.DataFrame({"time": t, "Inflow": pulse}))
    assert_allclose(table.t, t)
    assert table.h[1600] == pytest.approx(3 / np.e, rel=1e-3)


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        ({"v": 1}, "v is not one of the model's inputs: u, fill"),
        ({"u": np.nan}, "finite"),
        ({"t": T, "fill": T**2}, "no column for the input u"),
        ({"t": T, "w": T**2}, "no column for the input u, only w"),
    ],
)
def test_bad_inputs_are_explained(tank, inputs, cause):
    with pytest.raises(InputError, match=cause):
        tank.simulate(inputs=inputs)


def test_a_tank_that_runs_dry_stays_dry():
    model = Model(status="ok", variables=("h",), dynamics=(Equation("h", 1, "-sqrt(h)"),))
    assert_allclose(model.simulate(times=T, initial={"h": 4}).h, (2 - T / 2).clip(0) ** 2, atol=1e-6)


def test_unmeasured_variables_are_simulated_and_read_through_positions():
    model = Model(
        status="ok",
        variables=("signal",),
        positions={"signal": "3*z + 1"},
        constraints=(Constraint("2*z - q", solves_for="z"),),
        dynamics=(Equation("q", 1, "-2*z"),),
    )
    table = model.simulate(times=T, initial={"q": 2})
    assert list(table) == ["t", "signal", "q", "z"]
    assert_allclose(table.signal, 3 * np.exp(-T) + 1, atol=1e-7)
    assert "signal = 3 z + 1" in describe(model)


def test_only_what_the_first_format_cannot_simulate_needs_the_second(tmp_path, tank, pendulum):
    named = replace(pendulum, parameters=(Parameter("k", 12.0, 0.002),))
    for model, version in ((named, 1), (tank, 2), (ball(), 2)):
        model.save(path := tmp_path / "model.json")
        assert json.loads(path.read_text(encoding="utf-8"))["version"] == version
        assert Model.load(path) == model


def test_a_file_of_format_2_keeps_its_meaning():
    """Pushed up by 2 against a fall of 11.8, the ball lands at t = 1 and tops out at t = 1.5."""
    model = Model.load(Path(__file__).with_name("format2.json"))
    assert model.parameters == (Parameter("g", 11.8, 0.02),)
    assert_allclose(model.simulate().y, [4.9, 3.675, 0, 1.225], atol=1e-5)


def test_every_view_shows_parameters_inputs_events_and_runners_up(tank):
    model = replace(
        tank,
        events=(Event("2 - h", {"h": "0.5*h"}),),
        parameters=(Parameter("leak", 1.002, 0.003),),
        alternatives=(Alternative((Equation("h", 1, "u - h**2"),), "Fill it higher.", 4.2),),
    )
    for view in (describe(model), str(model), model._repr_latex_(), render(model)):
        for words in ("1.002(3)", "fill", "falls to 0", "4.2 behind (odds of 8 to 1 against)", "higher"):
            assert words in view
