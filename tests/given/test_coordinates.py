"""A user's equations in the coordinate that is found in a marker's track."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import vid2dae
from vid2dae import InputError

LAW = "theta'' = -k*sin(theta) - c*theta'"


@pytest.fixture(scope="module")
def track(measured):
    """A pendulum of 400 px with k = 12 and c = 0.15."""
    t = np.arange(200) / 40
    angle = measured(lambda _, y: [y[1], -12 * np.sin(y[0]) - 0.15 * y[1]], [0.9, 0], t, "angle,_", 0).angle
    noise = np.random.default_rng(0).normal(0, 0.1, (2, len(t)))
    return pd.DataFrame(
        {"t": t, "x": 500 + 400 * np.sin(angle) + noise[0], "y": 80 + 400 * np.cos(angle) + noise[1]}
    )


def test_the_angle_and_its_pivot_are_fitted_with_the_law_and_a_saved_model_fits_again(track):
    model = vid2dae.fit(track, LAW, length=9.81 / 12)
    assert (model.status, model.system, model.coordinates[0].name) == ("ok", "mechanics", "theta")
    assert [each.value for each in model.parameters] == approx([12, 0.15], rel=0.003)
    assert model.constraints[0].link.anchor == approx((500, 80), abs=0.3)
    assert next(q.value for q in model.quantities if q.name == "g") == approx(9.81, rel=1e-3)
    assert model.simulate().x.to_numpy() == approx(track.x, abs=0.5)
    slower = vid2dae.fit(track.assign(t=2 * track.t), model)
    assert [each.value for each in slower.parameters] == approx([3, 0.075], rel=0.003)


def test_a_pair_of_first_order_equations_in_other_names_fixes_only_g_over_l(track):
    model = vid2dae.fit(track, "φ' = w; w' = -g/l*sin(φ) - c*w")
    assert (model.status, model.coordinates[0].name) == ("partial", "phi")
    assert (model.quantities[0].name, model.quantities[0].value) == ("g/l", approx(12, rel=1e-3))


def test_a_law_without_the_friction_is_not_ok(track):
    assert vid2dae.fit(track, "theta'' = -k*sin(theta)").status == "partial"


@pytest.mark.parametrize(
    ("law", "cause"),
    [("theta' = -k*theta", "one of second order"), ("a'' = -k*a; b'' = -k*b", "one equation for each")],
)
def test_equations_that_do_not_suit_the_coordinates_are_refused(track, law, cause):
    with pytest.raises(InputError, match=cause):
        vid2dae.fit(track, law)
