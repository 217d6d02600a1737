"""`vid2dae.discover`."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy.integrate import solve_ivp

import vid2dae
from vid2dae import InputError, Model, Vid2daeWarning
from vid2dae.model.expressions import parse

pytestmark = pytest.mark.filterwarnings("ignore::vid2dae.Vid2daeWarning")


def stiffness(model):
    (motion,) = model.dynamics
    return -next(term.value for term in motion.terms if "sin" in term.term)


@pytest.fixture
def enzyme():
    t = np.linspace(0, 3, 40)
    states = {"[S] (mM)": 1 + np.exp(-t), "[E]": 2 + np.sin(t), "E-S, bound": t**2, "[ES]": 2 + np.cos(t)}
    return pd.DataFrame({"t": t, **states})


def test_tables_and_files_are_runs_of_one_pendulum(swing, tmp_path):
    swing(start=1.0).to_csv(path := tmp_path / "wide.csv", index=False)
    model = vid2dae.discover([swing(), path], degree=np.int64(2))
    assert (model.status, model.system, len(model.runs)) == ("ok", "mechanics", 2)
    assert stiffness(model) == pytest.approx(9.81, rel=1e-3)
    assert model.provenance["version"] == vid2dae.__version__
    assert model.provenance["inputs"] == ["<DataFrame>", str(path)]
    assert model.provenance["options"] == {"degree": 2}
    model.save(tmp_path / "model.json")
    assert Model.load(tmp_path / "model.json") == model


def test_a_video_gives_a_model_that_can_show_its_frames(clip, swing):
    model = pickle.loads(pickle.dumps(vid2dae.discover(str(clip), markers=1)))
    assert stiffness(model) == pytest.approx(9.81, rel=5e-3)
    still = model.evidence.still(1.0)
    x, y = np.rint(still.to_pixels(swing()[["x", "y"]].to_numpy()[[40]] / 4)[0]).astype(int)
    red, _, blue = still.image[y, x].astype(int)
    assert still.t == pytest.approx(1.0) and red > blue + 100


def test_an_array_takes_the_options_of_read(swing, offered):
    vid2dae.discover(swing().to_numpy()[:, 1:], columns="x,y", fps=40)
    system, series, _ = offered[0]
    assert (system, series.names) == ("mechanics", ("x", "y"))
    assert series.t[40] == pytest.approx(1)


def test_x_and_y_may_be_prey_and_predator():
    t = np.linspace(0, 15, 300)
    rates = lambda _, s: [s[0] * (1 - 0.5 * s[1]), s[1] * (0.3 * s[0] - 1.2)]  # noqa: E731
    x, y = solve_ivp(rates, (0, 15), [10, 1], t_eval=t, rtol=1e-9).y + np.random.default_rng(0).normal(
        0, 0.02, (2, 300)
    )
    model = vid2dae.discover({"t": t, "x": x, "y": y})
    assert (model.status, model.system) == ("ok", "generic")
    assert sorted(term.value for term in model.dynamics[0].terms) == pytest.approx([-0.5, 1], rel=0.02)


def test_warnings_are_issued_at_the_callers_line(swing, offered):
    with pytest.warns(Vid2daeWarning, match="nothing fits") as caught:
        vid2dae.discover(swing())
    assert caught[-1].filename == __file__


def test_columns_are_named_as_the_table_spells_them(enzyme, offered):
    known = ["[E] + [ES] = 2.5e-1", "[S] (mM)*e - 2*E-S, bound"]
    vid2dae.discover(enzyme, system="reactions", known=known, algebraic=["[E],[es]", "E-S, bound"])
    ((_, series, options),) = offered
    s, e, bound, es = sympy.symbols(series.names)
    assert [parse(text) for text in options.known] == [e + es - 0.25, s * e - 2 * bound]
    assert options.algebraic == (e.name, es.name, bound.name)


@pytest.mark.parametrize(
    ("options", "states"),
    [
        ({"inputs": "feed"}, {"level", "other"}),
        ({"inputs": 3, "states": "2"}, {"level"}),
        ({"inputs": ["Feed (l/s)"], "states": "level,feed"}, {"level"}),
        ({"inputs": "f*"}, {"level", "other"}),
        ({"inputs": "feed,level std"}, {"level", "other"}),
    ],
)
def test_inputs_are_named_as_states_are_and_stay_in_the_series(offered, options, states):
    t = np.linspace(0, 3, 40)
    table = {"t": t, "level": t**2, "feed (l/s)": np.sin(t), "other": np.cos(t), "level std": np.sqrt(t)}
    vid2dae.discover(table, **options)
    ((_, series, given),) = offered
    assert (given.inputs[0], set(series.names) - set(given.inputs)) == ("feed", states)
    assert series["feed"] == pytest.approx(np.sin(t))
    assert ("level_std" in given.inputs) == ("std" in str(options))


@pytest.mark.parametrize(("option", "system"), [({"length": 1}, "mechanics"), ({"frequency": 50}, "grid")])
def test_an_option_of_one_domain_chooses_it(enzyme, offered, option, system):
    assert vid2dae.discover(enzyme, **option).system == system


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"system": "chemistry"}, "one of"),
        ({"method": None, "degree": 0}, "degree"),
        ({"degree": 2.5}, "whole number"),
        ({"constraints": True}, "whole number"),
        ({"length": float("nan")}, "positive"),
        ({"length": 1, "frequency": 50}, "cannot be used with"),
        ({"system": "reactions", "length": 1}, "cannot be used with"),
        ({"rename": ["a"]}, "map"),
        ({"case": "nowhere.m"}, "nowhere.m"),
        ({"known": [3]}, "text"),
        ({"known": "1 = 1"}, "names no state"),
        ({"known": "[E] + X"}, "X is not one of its states"),
        ({"known": "open('x')"}, "cannot read the expression"),
        ({"algebraic": "Y"}, "Y is not one of its states"),
        ({"inputs": "Y"}, "--inputs Y is none of its columns"),
        ({"inputs": "t"}, "cannot be an input"),
        ({"inputs": "*"}, "none is left"),
        ({"inputs": "E", "algebraic": "E"}, "both an input and"),
        ({"markers": 2}, "option for videos"),
    ],
)
def test_bad_options_are_refused_before_the_search(enzyme, offered, options, cause):
    with pytest.raises(InputError, match=cause):
        vid2dae.discover(enzyme, **options)
    assert not offered


def test_a_misspelt_keyword_is_a_type_error(enzyme):
    with pytest.raises(TypeError, match="degre"):
        vid2dae.discover(enzyme, degre=2)


@pytest.mark.parametrize("data", [[], None, 3, "nowhere.csv", ["nowhere.mp4"], b"t,x"])
def test_what_is_not_data_is_refused(data):
    with pytest.raises(InputError):
        vid2dae.discover(data)


def test_a_voltage_that_rings_is_an_oscillator_whatever_its_name():
    t = np.linspace(0, 8, 400)
    ringing = 2 * np.exp(-0.3 * t) * np.cos(np.sqrt(40 - 0.09) * t)
    model = vid2dae.discover(
        {"t": t, "voltage": 2.5 + ringing + np.random.default_rng(0).normal(0, 0.01, 400)}
    )
    assert (model.status, model.dynamics[0].order) == ("ok", 2)
    assert [term.value for term in model.dynamics[0].terms] == pytest.approx([-40, -0.6], rel=0.01)
