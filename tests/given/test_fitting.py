"""`vid2dae.fit` on data from SciPy's solver, with no first guess."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from pytest import approx

import vid2dae
from vid2dae import Model
from vid2dae.report import describe, plot_fit

DOSING = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])


def values(model):
    return {parameter.name: parameter.value for parameter in model.parameters}


def right(model, rel=0.03, **true):
    """Whether the model is ok, with these values to within both this share and five of its own errors."""
    assert model.status == "ok", model.warnings
    assert values(model) == approx(true, rel=rel)
    return all(abs(each.value - true[each.name]) < 5 * each.stderr for each in model.parameters)


@pytest.mark.parametrize(("second", "molar"), [(1, 1), (1e4, 1e-7), (1e-3, 1e5)])
def test_no_guess_is_needed_in_any_units(assay, second, molar):
    model = vid2dae.fit({"t": assay.t * second, "S": assay.S * molar}, "S' = -Vmax*S/(Km + S)")
    assert right(model, 0.06, Vmax=2 * molar / second, Km=molar)


def test_a_constant_may_be_negative_and_a_guess_may_be_absurd(measured):
    table = measured(lambda _, y: -(y + 15) / 500, [90], np.linspace(0, 2000, 50), "T")
    model = vid2dae.fit(table, "dT/dt = (Tenv - T)/tau", guess={"tau": 1e-6, "Tenv": 1e9})
    assert right(model, Tenv=-15, tau=500)


def test_an_exponent_is_fitted_with_its_factor(measured):
    table = measured(lambda _, y: -3e3 * abs(y) ** 1.7, [1e-5], np.linspace(0, 10, 50), "c", 0.002)
    assert right(vid2dae.fit(table, "c' = -k*c^n"), 0.05, k=3e3, n=1.7)


def test_the_period_and_phase_of_a_drive_are_found(measured):
    table = measured(
        lambda t, y: 2 * np.sin(2 * np.pi * t / 3.3 + 2.5) - y / 2, [5], np.linspace(0, 50, 300), "x"
    )
    model = vid2dae.fit(table, "x' = -k*x + A*sin(2*pi*t/T + phi)")
    assert right(model, k=0.5, A=2, T=3.3, phi=2.5)


def test_an_oscillation_is_found_in_four_uneven_samples_a_period(measured):
    t = np.sort(np.random.default_rng(1).uniform(0, 20, 40))
    table = measured(lambda _, y: [y[1], -9 * y[0] - 0.1 * y[1]], [1, 0], t, "x,_")
    assert right(vid2dae.fit(table, "x'' = -k*x - c*x'"), k=9, c=0.1)


def test_chaos_is_fitted_from_one_of_its_three_states(measured):
    def lorenz(_, y):
        return [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 2.5 * y[2]]

    table = measured(lorenz, [-8, 7, 27], np.arange(500) / 40, "x,_,_")
    model = vid2dae.fit(table, "x' = s*(y - x); y' = x*(r - z) - y; z' = x*y - b*z")
    assert right(model, 0.02, s=10, r=28, b=2.5)
    assert model.variables == ("x",) and set(model.runs[0].initial) == {"x", "y", "z"}


def test_a_long_record_keeps_the_precision_of_all_its_rows(measured):
    table = measured(lambda _, y: -y / 2, [5], np.linspace(0, 6, 20_000), "S", 0.1)
    model = vid2dae.fit(table, "S' = -k*S")
    assert right(model, 0.004, k=0.5) and model.runs[0].samples == 20_000


def test_an_unmeasured_complex_takes_the_physical_root_of_its_constraint(measured):
    def rate(_, a):
        return -5 * (a + 3 - np.sqrt((a + 3) ** 2 - 8 * a)) / 2

    table = measured(rate, [6], np.linspace(0, 2, 50), "A", 0.002)
    model = vid2dae.fit(table, "A' = -kcat*C; (A - C)*(2 - C) = Kd*C", algebraic="C")
    assert right(model, kcat=5, Kd=1)
    assert model.simulate().A.to_numpy() == approx(table.A, abs=0.02)


def test_a_dae_in_measured_columns_reduces_to_michaelis_and_menten(assay):
    bound = 2 * assay.S / (1 + assay.S)
    table = assay.assign(**{"[ES]": bound + 0.01 * np.cos(np.arange(30) ** 2), "[E]": 2 - bound})
    table["[E]"] += 0.01 * np.sin(np.arange(30) ** 2)
    model = vid2dae.fit(table, "S' = -kcat*[ES]; S*[E] = Km*[ES]; [E] + [ES] = total")
    assert right(model, 0.05, kcat=1, Km=1, total=2)
    assert {rule.solves_for for rule in model.constraints} == {"E", "ES"} and model.reduced()


def test_a_column_may_show_a_state_through_an_offset(spring):
    model = vid2dae.fit({"t": spring.t, "volt": spring.x + 5}, "q'' = -k*q - c*q'; volt = q + offset")
    assert right(model, k=9, c=0.3, offset=5)
    assert model.simulate().volt.to_numpy() == approx(spring.x + 5, abs=0.02)


def test_a_column_with_no_equation_is_an_input_and_the_saved_model_replays_it(measured, tmp_path):
    t = np.linspace(0, 12, 80)
    table = measured(lambda t, y: 3 * np.sin(t) ** 2 - y / 2, [1], t, "h", feed=np.sin(t) ** 2)
    vid2dae.fit(table, "h' = a*feed - b*h").save(tmp_path / "model.json")
    model = Model.load(tmp_path / "model.json")
    assert right(model, a=3, b=0.5) and model.inputs == ("feed",)
    assert model.simulate().h.to_numpy() == approx(table.h, abs=0.04)


def test_each_run_starts_from_its_own_dose_at_time_zero(measured):
    def subject(number, dose):
        table = measured(
            lambda _, y: [-1.5 * y[0], 1.5 * y[0] - 0.1 * y[1]], [dose, 0], DOSING, "_,c", seed=number
        )
        return table[1:].assign(run=number, Dose=dose)

    law = "gut' = -ka*gut; c' = ka*gut - ke*c; gut(0) = Dose; c(0) = 0"
    model = vid2dae.fit(pd.concat([subject(1, 2.0), subject(2, 5.0)]), law)
    assert right(model, ka=1.5, ke=0.1)
    assert [(run.start, run.inputs) for run in model.runs] == [(0, {"Dose": 2}), (0, {"Dose": 5})]
    peak = model.simulate(times=[0, np.log(15) / 1.4], inputs={"Dose": 50}).c[1]
    assert peak == approx(50 * 15 ** (-0.1 / 1.4), rel=0.01)
    assert np.nanmax(plot_fit(model, "gut", run=1, ax=Figure().gca()).lines[-1].get_ydata()) == approx(
        5, 1e-3
    )


def test_a_constant_with_no_rate_is_fitted_for_each_run(measured):
    runs = [
        measured(lambda _, y, e=e: -e * y / (1 + y), [5], np.linspace(0, 6, 30), "S", seed=e) for e in (1, 3)
    ]
    model = vid2dae.fit(runs, "S' = -E0*S/(Km + S); E0' = 0")
    assert right(model, 0.06, Km=1)
    assert [figure.value for figure in model.quantities] == approx([1, 3], rel=0.03)


def test_columns_sampled_in_turn_with_a_wild_value(measured):
    table = measured(lambda _, y: [-y[0], y[0] - 0.3 * y[1]], [5, 0.1], np.linspace(0, 12, 60), "A,B")
    table.loc[::2, "A"], table.loc[1::2, "B"], table.loc[20, "B"] = np.nan, np.nan, 50
    model = vid2dae.fit(table, "A' = -k1*A; B' = k1*A - k2*B")
    assert right(model, k1=1, k2=0.3) and "1 outlying value was set aside." in model.notes


def test_the_time_of_a_step_is_fitted(measured):
    table = measured(lambda t, y: 2 * (t > 5) - y, [1], np.linspace(0, 12, 120), "x")
    assert right(vid2dae.fit(table, "x' = g*(1 + sign(t - t0))/2 - k*x"), g=2, t0=5, k=1)


def test_a_start_of_exactly_zero_is_kept_unless_growth_needs_a_seed(measured):
    rising = measured(lambda _, y: 3 - y, [1e-9], np.linspace(0, 4, 20), "y")
    rising.loc[0, "y"] = 0
    assert vid2dae.fit(rising, "y' = a - b*y").runs[0].initial["y"] == approx(0, abs=1e-5)
    counts = measured(lambda _, y: y * (1 - y / 500), [0.3], np.arange(15.0), "y", 0).round()
    assert right(vid2dae.fit(counts, "y' = r*y*(1 - y/K)"), r=1, K=500)


@pytest.mark.parametrize(
    ("law", "words", "fixed"),
    [
        ("m*x'' + c*x' + k*x = 0", "cannot tell m, c and k apart", {"c/m": 0.3, "k/m": 9}),
        ("x'' = -a*b*x - (c + d)*x'", "cannot tell a and b apart", {"a*b": 9, "c + d": 0.3}),
        ("q'' = -k*q - c*q'; x = gain*q", "cannot fix gain; give the start of q with --initial", {}),
        ("x'' = -k*x - c*x'; heat' = h*x'^2", "cannot fix h", {}),
    ],
)
def test_parameters_that_no_data_could_fix_are_named(spring, law, words, fixed):
    model = vid2dae.fit(spring, law)
    assert model.status == "partial" and any(words in warning for warning in model.warnings)
    assert {figure.name: figure.value for figure in model.quantities} == approx(fixed, rel=0.02)
    assert all((each.stderr == np.inf) == bool(each.remark) for each in model.parameters)
    assert model.validation.error < 1.2


def test_a_known_start_fixes_the_gain(spring):
    model = vid2dae.fit(spring, "q'' = -k*q - c*q'; x = gain*q", initial={"q": 0.01})
    assert right(model, k=9, c=0.3, gain=100)


def test_far_below_saturation_only_vmax_over_km_is_fixed(measured):
    model = vid2dae.fit(
        measured(lambda _, y: -y / 2, [1], np.linspace(0, 6, 30), "S"), "S' = -Vmax*S/(Km + S)"
    )
    assert model.status == "partial" and "Vmax/Km = 0.50" in describe(model)


def test_a_term_that_is_known_to_be_small_counts_as_fixed(spring):
    model = vid2dae.fit(spring, "x'' = -k*x - c*x' - b*x^3")
    assert model.status == "ok" and abs(values(model)["b"]) < 0.1


@pytest.mark.parametrize("t", [DOSING, np.linspace(0, 24, 60)], ids=["sparse", "even"])
def test_absorption_and_elimination_can_change_places(measured, t):
    """The flip-flop of pharmacokinetics: both sets give the same curve, and the guess says which leads."""
    table = measured(lambda _, y: [-1.5 * y[0], 3 * y[0] - 0.08 * y[1]], [4, 0], t, "_,c")
    law = "gut' = -ka*gut; c' = ka*gut/V - ke*c"
    model = vid2dae.fit(table, law, initial={"gut": 4}, guess={"ka": 1})
    assert model.status == "partial" and values(model) == approx({"ka": 1.5, "V": 0.5, "ke": 0.08}, rel=0.03)
    (twin,) = model.alternatives
    assert twin.score < 1 and twin.dynamics[0].terms[0].value == approx(-0.08, rel=0.03)


def test_michaelis_menten_on_an_inhibited_enzyme_ends_near_its_limit_of_zero_order(measured):
    """Least squares on the closed form gives Vmax = 0.73 as Km goes to zero. No run may pass for outliers."""
    t = np.linspace(0, 36, 25)
    runs = [measured(lambda _, s: -2 * s / (3 + s + s**2 / 12), [2**i], t, "S", 0) for i in range(6)]
    runs = [
        run.assign(S=run.S + e)
        for run, e in zip(runs, np.random.default_rng(0).normal(0, 0.05, (6, 25)), strict=True)
    ]
    model = vid2dae.fit(runs, "S' = -Vmax*S/(Km + S)")
    assert model.status == "partial" and values(model)["Vmax"] == approx(0.73, rel=0.05)
    assert 0 <= values(model)["Km"] < 0.5


def test_a_wrong_law_is_shown_but_is_not_ok(assay, spring):
    model = vid2dae.fit(assay, "S' = -k*S")
    assert model.status == "partial" and "not fitted to" in " ".join(model.warnings) and model.dynamics
    noise = spring.assign(x=np.random.default_rng(0).normal(size=len(spring)))
    assert vid2dae.fit(noise, "x'' = -k*x - c*x'").status == "none"
    assert vid2dae.fit(assay, "S' = k/(S - S)").status == "none"
