"""Runs whose constants differ somewhat, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.special import lambertw

import vid2dae

pytestmark = pytest.mark.filterwarnings("ignore::vid2dae.errors.Vid2daeWarning")

# Their logarithms have a mean of zero and a standard deviation of 0.15.
FACTORS = np.exp(0.15 * np.array([1.2, -0.9, 0.3, -1.3, 1.0, -0.3]) / np.sqrt(1.024))


def measured(t, curves):
    rng = np.random.default_rng(0)
    runs = (
        pd.DataFrame({"run": run, "t": t, "x": x + 0.01 * x.std() * rng.normal(size=len(t))})
        for run, x in enumerate(curves)
    )
    return pd.concat(runs, ignore_index=True)


def progress(start, vmax, t):
    """Michaelis-Menten kinetics with Km = 3, by Schnell and Mendoza's closed form."""
    return 3 * lambertw(start / 3 * np.exp((start - vmax * t) / 3)).real


def test_wells_with_unequal_enzyme_give_the_typical_law_and_their_spread(tmp_path):
    t, starts = np.linspace(0, 14, 20), (20, 12, 8, 4, 2, 1)
    model = vid2dae.discover(
        measured(t, (progress(s, 2 * f, t) for s, f in zip(starts, FACTORS, strict=True)))
    )
    figures = {quantity.name: quantity for quantity in model.quantities}
    assert (model.status, model.inputs, len(model.dynamics[0].terms)) == ("ok", (), 1)
    assert {name: q.value for name, q in figures.items()} == approx(
        {"Vmax": 2, "Km": 3, "spread between runs": 15}, rel=0.08
    )
    assert model.alternatives[0].score < 20  # such as Hill's law with a number near 1
    # Six wells fix their mean to 15% over the root of six, however clean each is.
    assert figures["Vmax"].stderr == approx(2 * 0.15 / np.sqrt(6), rel=0.3)
    model.save(tmp_path / "model.json")
    typical = vid2dae.Model.load(tmp_path / "model.json").simulate(times=t, run=0)["x"].to_numpy()
    assert typical == approx(progress(20, 2, t), abs=0.3)
    assert model.evidence.simulated["x"][: len(t)] == approx(typical, abs=0.01)


def test_only_the_rate_that_differs_gets_factors():
    t = np.linspace(0, 10, 20)
    model = vid2dae.discover(measured(t, (1 / (f / 10 + (4 - f / 10) * np.exp(-t)) for f in FACTORS)))
    assert {term.term: term.value for term in model.dynamics[0].terms} == approx(
        {"x": 1, "x**2": -0.1}, rel=0.02
    )
    assert [q.remark for q in model.quantities] == ["of the rate in x²"]


def test_inhibition_in_the_fullest_wells_is_not_taken_for_their_own_pace(flow):
    model = vid2dae.discover(
        flow(lambda s: [-s / (1 + s + s**2 / 8)], "S", [[16], [8], [4], [2]], 30, 15, 0.01)
    )
    assert [quantity.name for quantity in model.quantities] == ["Vmax", "Km", "Ki"]


def test_runs_that_wander_get_no_law_however_they_may_differ():
    rng, t = np.random.default_rng(0), np.linspace(0, 10, 30)
    curves = (np.exp(0.5 * np.sin(pace * t + rng.uniform(0, 6))) for pace in (0.9, 1.3, 1.9))
    model = vid2dae.discover(measured(t, curves), system="generic")
    assert (model.status, model.quantities) == ("none", ())


def test_tanks_that_drain_unequally_under_one_measured_feed():
    t = np.linspace(0, 20, 50)
    # The steady response of x' = 1 + sin(t) - k x.
    table = measured(t, (1 / k + (k * np.sin(t) - np.cos(t)) / (1 + k**2) for k in FACTORS / 2))
    model = vid2dae.discover(table.assign(feed=1 + np.sin(table.t)), inputs="feed", system="generic")
    found = {term.term: term.value for term in model.dynamics[0].terms}
    assert (model.status, found) == ("ok", approx({"feed": 1, "x": -0.5}, rel=0.02))
