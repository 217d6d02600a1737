import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from sklearn.base import clone

from vid2dae import DynamicsFinder, InputError
from vid2dae.expr.terms import ONE, cos, sin, variable
from vid2dae.sodas import weak


def predator_and_prey(t, noise):
    def rate(_, z):
        return [z[0] * (1.5 - z[1]), z[1] * (0.01 * z[0] - 3)]

    clean = solve_ivp(rate, (t[0], t[-1]), [600, 1], t_eval=t, rtol=1e-10, atol=1e-12).y.T
    values = clean + noise * clean.std(axis=0) * np.random.default_rng(0).normal(size=clean.shape)
    return pd.DataFrame({"t": t, "u": values[:, 0], "v": values[:, 1]})


def found(finder, name):
    equation = finder.equations_[name]
    return dict(zip(map(str, equation.terms), equation.coefficients, strict=True))


@pytest.mark.parametrize(("method", "noise"), [("auto", 0.0), ("auto", 0.08), ("paper", 0.001)])
def test_recovers_coefficients_of_very_different_sizes(method, noise):
    finder = clone(DynamicsFinder(method=method)).fit(predator_and_prey(np.linspace(0, 15, 600), noise))
    assert found(finder, "u") == approx({"u": 1.5, "u*v": -1}, rel=0.03)
    assert found(finder, "v") == approx({"v": -3, "u*v": 0.01}, rel=0.03)


def test_uneven_steps_gaps_and_milliseconds_change_nothing():
    table = predator_and_prey(np.sort(np.random.default_rng(1).uniform(0, 15, 700)), 0.02)
    table.loc[300:340, "u"] = np.nan
    finder = DynamicsFinder().fit(table.assign(t=1000 * table["t"]))
    assert found(finder, "u") == approx({"u": 1.5e-3, "u*v": -1e-3}, rel=0.02)
    assert finder.equations_["u"].misfit == approx(1, abs=0.3)


def test_second_order_needs_no_velocity_column():
    t = np.arange(500) / 50
    x = np.exp(-0.25 * t) * np.cos(3 * t) + 0.005 * np.random.default_rng(0).normal(size=len(t))
    finder = DynamicsFinder(order=2).fit(pd.DataFrame({"t": t, "x": x}))
    assert found(finder, "x") == approx({"x": -(9 + 0.25**2), "x_dot": -0.5}, rel=0.02)


def test_a_library_without_the_true_term_says_how_much_it_misses():
    table = predator_and_prey(np.linspace(0, 15, 600), 0.01)
    equation = DynamicsFinder({"u": [ONE, variable("u"), variable("v")]}).fit(table).equations_["u"]
    assert equation.misfit > 3
    assert equation.unexplained > 0.1


def test_an_unknown_column_is_named():
    with pytest.raises(InputError, match="no column w"):
        DynamicsFinder([variable("w")]).fit(predator_and_prey(np.linspace(0, 5, 100), 0))


@pytest.mark.parametrize("order", [1, 2])
def test_windows_differentiate_polynomials_exactly_on_uneven_steps(order):
    t = np.cumsum(np.random.default_rng(0).uniform(0.01, 0.03, 120))
    curve = np.polynomial.Polynomial([1, -2, 0.5, 3, -1, 0.2, 0.1])
    windows = weak.windows(t, np.zeros(len(t), int), curve(t), order, width=21)
    assert windows.derivative @ curve(t) == approx(windows.average @ curve.deriv(order)(t), rel=1e-8)


def test_terms_differentiate_divide_and_print():
    term = variable("v") ** 2 * sin("a", "b")
    assert str(term) == "v**2*sin(a - b)"
    assert term.derivative("b") == [(-1, variable("v") ** 2 * cos("a", "b"))]
    assert term.derivative("v") == [(2, term / variable("v"))]
    assert not (variable("v") ** 3).divides(term)
