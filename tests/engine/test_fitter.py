"""The fitter against closed forms and SciPy's solvers."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit

from vid2dae.engine import errors
from vid2dae.engine.fit import Fit
from vid2dae.engine.samples import Samples
from vid2dae.engine.score import Ranked, select, settle
from vid2dae.engine.solver import solve
from vid2dae.engine.system import Option, Parameter, System
from vid2dae.engine.verdict import Fault, judge
from vid2dae.expr.parser import read
from vid2dae.expr.tape import Tape
from vid2dae.expr.tree import Name
from vid2dae.series import TimeSeries
from vid2dae.sodas.stepwise import stepwise
from vid2dae.systems.assembly import Finding, assemble


def system_of(dynamics, observed, guesses, **more):
    """`dynamics` maps names such as x'' to text."""
    return System(
        {key.rstrip("'"): (key.count("'"), read(text, any_exponent=True)) for key, text in dynamics.items()},
        {name: Name(name) for name in observed},
        {name: p if isinstance(p, Parameter) else Parameter(p) for name, p in guesses.items()},
        **more,
    )


def measured(t, noise, inputs=None, seed=0, **columns):
    values = np.column_stack(list(columns.values()))
    values = values + noise * np.random.default_rng(seed).normal(size=values.shape)
    series = TimeSeries(t, values, tuple(columns), np.zeros(len(t), np.intp))
    return Samples(series, np.broadcast_to(noise, values.shape) * 1.0, inputs or {})


def truth(rate, start, t):
    return solve_ivp(rate, (t[0], t[-1]), start, "LSODA", t, rtol=1e-10, atol=1e-12).y


def swing(seed=0, noise=0.01):
    t = np.arange(400) / 40
    samples = measured(
        t, noise, seed=seed, q=truth(lambda _, z: [z[1], -14 * np.sin(z[0]) - 0.2 * z[1]], [1, 0], t)[0]
    )
    q = samples.series["q"]
    terms = {"c": "q_dot", "a": "q_dot*Abs(q_dot)", "f": "sign(q_dot)", "b": "q**3"}
    system = system_of(
        {"q''": "-k*sin(q) - " + " - ".join(f"{name}*{term}" for name, term in terms.items())},
        ["q"],
        {"k": 10, **dict.fromkeys(terms, 0)},
        options={name: Option((name,), 6) for name in terms},
    )
    return Fit.begin(system, samples, np.c_[q, np.gradient(q, t)], memory=20)


@pytest.mark.parametrize(
    "text",
    [
        "x**3*y - x/y + y**-2",
        "sin(x*y)*cos(y) + tan(x) + exp(-x*y)",
        "asin(x) + acos(x*y) + atan(y) + atan2(x, y)",
        "sinh(x)*cosh(y)*tanh(x*y) + log(x + y)",
        "sqrt(x + y)*Abs(x - y) + x**y + y**1.7",
    ],
)
def test_derivatives_are_those_of_differences(text):
    tape = Tape()
    variables = [tape.variable(), tape.variable()]
    value = tape.record(read(text, any_exponent=True), dict(zip("xy", variables, strict=True)))
    slopes = tape.gradient(value, variables)
    routine, point = tape.routine([value, slopes[0], slopes[1]]), np.array([0.3, 0.8])
    differences = [(routine(point + h)[0] - routine(point - h)[0]) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert routine(point)[1:] == approx(differences, rel=1e-6)


@pytest.mark.parametrize("rows", [8, 300])
def test_a_long_memory_is_least_squares_on_the_closed_form_solution(rows):
    t = np.sort(np.random.default_rng(1).uniform(0, 4, rows))
    samples = measured(t, 0.02, y=3 * np.exp(-0.7 * t))
    (_, rate), covariance = curve_fit(lambda t, a, k: a * np.exp(-k * t), t, samples.series["y"])
    fit = solve(
        Fit.begin(system_of({"y'": "-k*y"}, ["y"], {"k": 5}), samples, samples.series.values, 30 * rows)
    )
    assert fit.converged
    assert fit["k"] == approx(rate, abs=0.1 * np.sqrt(covariance[1, 1]))
    assert 0.97 < np.sqrt(errors.covariance(fit)[0, 0] / covariance[1, 1]) < 1.6


def test_robertsons_stiff_kinetics():
    def rate(_, z):
        return np.array([[-1, 0, 1], [1, -1, -1], [0, 1, 0]]) @ [
            0.04 * z[0],
            3e7 * z[1] ** 2,
            1e4 * z[1] * z[2],
        ]

    t = np.geomspace(0.1, 1e3, 40)
    a, b, c = truth(rate, [1, 0, 0], np.r_[0, t])[:, 1:]
    samples = measured(t, np.array([2e-3, 1e-7, 2e-3]), a=a, b=b, c=c)
    guesses = {
        name: Parameter(value, logarithmic=True) for name, value in {"p": 0.1, "q": 1e7, "r": 1e4}.items()
    }
    system = system_of({"a'": "-p*a + r*b*c", "b'": "p*a - r*b*c - q*b**2", "c'": "q*b**2"}, "abc", guesses)
    fit = settle(Fit.begin(system, samples, samples.series.values, 3), allowed=0.1)
    assert fit.estimates == approx([0.04, 3e7, 1e4], rel=0.05)


def test_lorenzs_chaos_is_fitted_and_trusted():
    t = np.arange(1500) / 100
    x, y, z = truth(
        lambda _, s: [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 2.5 * s[2]], [-8, 7, 27], t
    )
    samples = measured(t, 0.4, x=x, y=y, z=z)
    system = system_of(
        {"x'": "s*(y - x)", "y'": "x*(r - z) - y", "z'": "x*y - b*z"}, "xyz", dict.fromkeys("srb", 1)
    )
    fit = settle(Fit.begin(system, samples, samples.series.values, 3), allowed=0)
    assert fit.estimates == approx([10, 28, 2.5], rel=0.01)
    assert judge(select(fit)).fault is None


@pytest.mark.parametrize("rule", ["z*(K + x) - x", "z**3*(K + x)**3 - x**3"], ids=["linear", "cubic"])
def test_an_algebraic_variable_follows_its_constraint(rule):
    t = np.linspace(0, 6, 30)
    (x,) = truth(lambda _, s: -2 * s / (3 + s), [9], t)
    samples = measured(t, np.array([0.02, 0.002]), {"z": x / (3 + x) + 0.1}, x=x, z=x / (3 + x))
    system = system_of({"x'": "-V*z"}, "xz", {"V": 1, "K": 2}, constraints={"z": read(rule)})
    fit = settle(Fit.begin(system, samples, samples.series.values[:, :1], 5), allowed=0.1)
    assert fit.estimates == approx([2, 3], rel=0.02)


def test_an_unmeasured_state_with_a_known_start_and_a_measured_input():
    t = np.linspace(0, 12, 80)
    y = truth(lambda t, s: [1 + np.sin(t) - 1.5 * s[0], 1.5 * s[0] - 0.3 * s[1]], [5, 0], t)[1]
    samples = measured(t, 0.01, {"u": 1 + np.sin(t)}, y=y)
    dynamics = {"g'": "u - a*g", "y'": "a*g - e*y"}
    system = system_of(dynamics, "y", {"a": 1, "e": 0.5}, inputs=("u",), initial={"g": read("5")})
    fit = settle(Fit.begin(system, samples, np.c_[5 * np.exp(-t), y], 5), allowed=0.1)
    assert fit.estimates == approx([1.5, 0.3], rel=0.01)
    model = assemble("generic", samples.series, [Finding(judge(select(fit)), np.arange(80), named=("a",))])
    assert (model.inputs, model.parameters[0].value) == (("u",), fit["a"])
    assert model.simulate()["y"].to_numpy() == approx(y, abs=0.02)


def test_the_score_picks_the_true_friction_and_the_user_gets_what_was_checked():
    verdict = judge(select(settle(swing(), allowed=0.03), rivals=2))
    assert (verdict.fit.system.chosen, verdict.fault) == ({"c"}, None)
    series = verdict.fit.samples.series
    model = assemble("generic", series, [Finding(verdict, np.arange(len(series)))])
    assert {term.term: term.value for term in model.dynamics[0].terms} == approx(
        {"sin(q)": -14, "q_dot": -0.2}, rel=0.02
    )
    assert model.simulate()["q"].to_numpy() == approx(model.evidence.simulated["q"], abs=1e-3)
    assert model.alternatives[0].score > 6


@pytest.mark.parametrize("lingers", [1, 12])
def test_error_bars_match_the_scatter_when_noise_lingers(lingers):
    scores = []
    for seed in range(20):
        fit = swing(seed, noise=0.002)
        extra = np.convolve(
            np.random.default_rng(seed + 50).normal(size=399 + lingers), np.ones(lingers), "valid"
        )
        series = replace(
            fit.samples.series, values=fit.samples.series.values + 0.01 * extra[:, None] / lingers**0.5
        )
        fit = replace(fit.choosing(frozenset("c")), samples=replace(fit.samples, series=series))
        fit = settle(fit, allowed=0.1, choose=False)
        scores.append((fit.estimates - [14, 0.2]) / np.sqrt(np.diag(errors.covariance(fit))))
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_a_law_that_misses_hidden_data_is_not_ok():
    t = np.linspace(0, 10, 60)
    samples = measured(t, 0.005, y=np.exp(-0.3 * t - 0.25 * np.sin(t)))
    fit = settle(
        Fit.begin(system_of({"y'": "-k*y"}, "y", {"k": 1}), samples, samples.series.values, 5), allowed=1
    )
    verdict = judge(select(fit))
    assert verdict.fault is Fault.MISSES
    assert "not fitted to" in verdict.reason


def test_stepwise_swaps_its_way_out_of_a_misleading_first_choice():
    costs = {(): 10, (0,): 5, (0, 1): 4, (1, 2): 1}
    tried = stepwise(lambda supports: np.array([costs.get(s, 20.0) for s in supports]), size=3)
    assert min(tried, key=tried.get) == (1, 2)


def test_a_whole_run_that_is_missed_does_not_pass_for_outliers():
    t = np.tile(np.linspace(0, 5, 30), 8)
    run = np.repeat(np.arange(8), 30)
    samples = measured(t, 0.002, y=np.exp(-np.where(run == 7, 0.25, 0.7) * t))
    samples = replace(samples, series=replace(samples.series, run=run))
    fit = settle(
        Fit.begin(system_of({"y'": "-k*y"}, "y", {"k": 1}), samples, samples.series.values, 5), allowed=1
    )
    assert judge(select(fit)).fault is Fault.MISSES


def test_a_run_that_the_law_misses_is_not_excused_as_noisy():
    t, rates, starts = np.linspace(0, 4, 25), [1, 1, 1, 1, 0.8], [1, 1, 1, 1, 10]
    y = np.concatenate([start * np.exp(-k * t) for k, start in zip(rates, starts, strict=True)])
    samples = measured(np.tile(t, 5), 0.002, y=y)
    samples = replace(samples, series=replace(samples.series, run=np.repeat(np.arange(5), 25)))
    samples = replace(samples, noise=samples.noise * np.repeat([1, 1, 1, 1, 100], 25)[:, None])
    fit = solve(Fit.begin(system_of({"y'": "-k*y"}, "y", {"k": 1}), samples, y[:, None], 250))
    assert judge(select(fit)).fault is Fault.MISSES


def test_a_law_that_costs_more_than_a_smooth_curve_is_a_curve_fit():
    t = np.linspace(0, 3, 30)
    samples = measured(t, 0.01, x=np.exp(-t))
    system = system_of({"x'": "-k*x"}, ["x"], {"k": 1})
    starts = (Fit.begin(replace(system, price=p), samples, samples.series.values, 300) for p in (10, 80))
    faults = [judge(select(solve(start))).fault for start in starts]
    assert faults == [None, Fault.CURVE_FIT]


def test_a_rival_that_only_adds_a_term_is_another_law_if_it_moves_the_figure_sought():
    t = np.linspace(0, 1, 40)
    samples = measured(t, 0.001, x=2 * t - 2 * t**2)
    system = system_of({"x''": "-g - c*x_dot"}, ["x"], {"g": 4, "c": 0}, options={"c": Option(("c",), 3)})
    plain = solve(Fit.begin(system, samples, np.c_[2 * t - 2 * t**2, 2 - 4 * t], 400))

    def fault(g):
        rival = plain.choosing(frozenset("c"), {"c": 1.0, "g": g})
        return judge([Ranked(plain, 0), Ranked(rival, 3)], sought=Name("g")).fault

    assert [fault(g) is Fault.RIVALLED for g in (4.02, 4.4)] == [False, True]
