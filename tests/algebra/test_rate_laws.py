"""Laws beyond polynomials, short records, unmeasured states and inputs, against SciPy's solutions."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import vid2dae
from vid2dae.engine.score import CLOSE
from vid2dae.series import TimeSeries
from vid2dae.systems.first_order import laws, offers
from vid2dae.systems.first_order.record import Record

pytestmark = pytest.mark.filterwarnings("ignore::vid2dae.errors.Vid2daeWarning")


def rates(model):
    return {e.variable: {term.term: term.value for term in e.terms} for e in model.dynamics}


def figures(model):
    return {quantity.name: quantity.value for quantity in model.quantities}


@pytest.mark.parametrize(
    ("rate", "law", "constants"),
    [
        (lambda s: 2 * s / (3 + s), "Michaelis-Menten", {"Vmax": 2, "Km": 3}),
        (lambda s: 2 * s**3 / (4**3 + s**3), "Hill", {"Vmax": 2, "K": 4, "Hill number": 3}),
        (lambda s: 4 * s / (2 + s + s**2 / 5), "substrate inhibition", {"Vmax": 4, "Km": 2, "Ki": 5}),
    ],
)
@pytest.mark.parametrize("unit", [1, 1e-6])
def test_progress_curves_give_the_named_law_in_any_unit(flow, rate, law, constants, unit):
    table = flow(lambda s: [-rate(s)], "S", [[16], [8], [4], [2]], 14, 25, 0.005)
    model = vid2dae.discover(table.assign(S=table.S * unit))
    assert (model.status, model.quantities[0].remark) == ("ok", law)
    assert len(model.dynamics[0].terms) == 1
    for quantity in model.quantities:
        true = constants[quantity.name] * (1 if quantity.name == "Hill number" else unit)
        assert quantity.value == approx(true, abs=4 * quantity.stderr)
        assert quantity.stderr < 0.1 * true
    assert model.alternatives[0].score > 0


@pytest.mark.parametrize(
    ("rate", "constants"),
    [(lambda s: 2 * s / (3 + s), {"Km": 3}), (lambda s: 2 * s**2 / (16 + s**2), {"K": 4})],
)
def test_a_signal_with_an_offset(flow, rate, constants):
    table = flow(lambda s: [-rate(s)], "S", [[16], [8], [4], [2]], 14, 25, 0.005)
    model = vid2dae.discover(table.assign(S=table.S + 1.5))
    assert figures(model) == approx({"Vmax": 2, **constants, "baseline": 1.5}, rel=0.03)
    assert all(quantity.stderr < 0.05 * quantity.value for quantity in model.quantities)
    assert model.simulate()["S"].to_numpy() == approx(table.S + 1.5, abs=0.1)


def test_substrate_inhibition_from_the_product_alone(flow):
    table = flow(lambda s: [-2 * s / (3 + s + s**2 / 12)], "P", [[32], [16], [8], [2]], 36, 25, 0.003)
    model = vid2dae.discover(table.assign(P=np.repeat([32, 16, 8, 2], 25) - table.P))
    assert figures(model) == approx({"Vmax": 2, "Km": 3, "Ki": 12}, rel=0.15)


def test_two_substrates_saturate_one_reaction(flow):
    def rate(a, b):
        return [-2 * a * b / (1 + a) / (3 + b)] * 2

    model = vid2dae.discover(flow(rate, "AB", [[8, 3], [3, 9], [6, 6]], 12, 30, 0.005))
    assert (model.status, figures(model)) == ("ok", approx({"Vmax": 2, "Km": 1, "Kb": 3}, rel=0.06))


def test_a_total_is_closed_only_if_nothing_leaves_it(flow):
    def is_closed(recovered):
        table = flow(lambda a, b: [-a, a - (1 - recovered) * b], "AB", [[1, 0], [3, 0]], 3, 10, 0.01)
        series = TimeSeries(
            table.t.to_numpy(), table[["A", "B"]].to_numpy(), ("A", "B"), table.run.to_numpy()
        )
        return Record(series, np.full((20, 2), 0.01), series.select([]), [], []).is_closed

    assert (is_closed(1), is_closed(0.8)) == (True, False)


def test_the_product_measured_in_place_of_the_substrate(flow):
    def rate(s, _):
        return np.array([-1, 1]) * 2 * s / (3 + s)

    model = vid2dae.discover(
        flow(rate, "SP", [[16, 0], [8, 0], [4, 0], [2, 0]], 14, 25, 0.005).drop(columns="S")
    )
    assert (model.status, model.variables) == ("ok", ("P",))
    assert figures(model) == approx({"Vmax": 2, "Km": 3}, rel=0.05)


def test_a_dose_by_mouth_has_a_gut_and_says_what_cannot_be_known(flow):
    table = flow(lambda g, c: [-g, g - 0.2 * c], "gc", [[5, 0], [10, 0]], 10, 15, 0.01).drop(columns="g")
    model = vid2dae.discover(table)
    assert sorted(-own[name] for name, own in rates(model).items()) == approx([0.2, 1], rel=0.05)
    assert any("could be swapped" in note for note in model.notes)
    assert model.simulate()["c"].to_numpy() == approx(table["c"], abs=0.1)


def test_an_enzyme_that_decays(flow):
    def rate(s, e):
        return [-2 * e * s / (3 + s), -0.2 * e]

    model = vid2dae.discover(
        flow(rate, "SE", [[20, 1], [10, 1], [5, 1], [2, 1]], 8, 15, 0.005).drop(columns="E")
    )
    assert figures(model) == approx({"Vmax": 2, "Km": 3, "half-life": np.log(2) / 0.2}, rel=0.05)


def test_ten_rows_of_one_run_give_the_scheme_and_no_constraint(flow):
    model = vid2dae.discover(
        flow(lambda a, b, c: [-a, a - 0.3 * b, 0.3 * b], "ABC", [[1, 0, 0]], 7, 10, 0.01)
    )
    true = {"A": {"A": -1}, "B": {"A": 1, "B": -0.3}, "C": {"B": 0.3}}
    assert rates(model) == {name: approx(terms, rel=0.04) for name, terms in true.items()}
    assert (model.status, model.constraints, model.invariants[0].expr) == ("ok", (), "A + B + C")


def test_a_cycle_of_ten_rows_is_not_noise(flow):
    def rate(hare, lynx):
        return [0.5 * hare - 0.025 * hare * lynx, 0.02 * hare * lynx - 0.8 * lynx]

    model = vid2dae.discover(flow(rate, ["hare", "lynx"], [[30, 4]], 20, 21, 0.03))
    assert rates(model)["hare"] == approx({"hare": 0.5, "hare*lynx": -0.025}, rel=0.08)


def test_close_laws_leave_their_terms_open(flow):
    model = vid2dae.discover(flow(lambda s: [-2 * s / (12 + s)], "S", [[8]], 8, 10, 0.02))
    assert model.alternatives[0].score < CLOSE
    assert any("Terms that are open" in note for note in model.notes)


@pytest.mark.parametrize(
    ("names", "rate", "last"),
    [
        (["x1", "x2"], lambda x, y: [y, y - x - x**2 * y], {"x1": -1, "x2": 1, "x1**2*x2": -1}),
        (["theta", "omega"], lambda q, w: [w, -9.8 * np.sin(q)], {"sin(theta)": -9.8}),
    ],
)
def test_names_are_only_a_hint(flow, names, rate, last):
    model = vid2dae.discover(flow(rate, names, [[2, 0], [0.5, 1]], 8, 80, 0.005), system="generic")
    assert (model.status, rates(model)[names[1]]) == ("ok", approx(last, rel=0.02))


@pytest.fixture
def tank():
    def feed(t):
        return 1 + 0.4 * np.sin(0.7 * t) + 0.3 * np.sin(1.9 * t + 1) + 0.2 * np.sin(1.1 * t)

    t = np.linspace(0, 30, 150)
    (level,) = solve_ivp(lambda t, x: feed(t) - 0.5 * x**2, (0, 30), [0.2], t_eval=t, rtol=1e-9).y
    return pd.DataFrame(
        {"t": t, "level": level + 0.002 * np.random.default_rng(0).normal(size=150), "feed": feed(t)}
    )


def test_a_measured_input_is_used_and_gets_no_equation(tank):
    model = vid2dae.discover(tank, inputs="feed")
    assert (model.status, model.inputs) == ("ok", ("feed",))
    assert rates(model) == {"level": approx({"feed": 1, "level**2": -0.5}, rel=0.01)}


def test_a_column_that_follows_no_law_is_suggested_as_an_input(tank):
    model = vid2dae.discover(tank)
    assert (model.status, list(rates(model))) == ("partial", ["level"])
    assert "--inputs feed" in model.warnings[0]


def test_a_new_rate_law_is_one_row_of_the_table(flow, monkeypatch):
    tessier = laws.Family("Tessier", "(1 - exp(-x/K))", 2, laws.is_amount, weight="Vmax")
    monkeypatch.setattr(offers, "FAMILIES", (*laws.FAMILIES, tessier))
    model = vid2dae.discover(flow(lambda s: [2 * np.expm1(-s / 3)], "S", [[16], [8], [4]], 12, 25, 0.003))
    assert (model.quantities[0].remark, figures(model)) == ("Tessier", approx({"Vmax": 2, "K": 3}, rel=0.02))


@pytest.mark.parametrize("seed", range(2))
def test_curves_that_fall_at_a_pace_of_their_own_are_not_ok(seed):
    rng, t = np.random.default_rng(seed), np.linspace(0, 4, 30)
    paces = (np.exp(0.7 * np.sin(rng.uniform(1, 3) * t + rng.uniform(0, 6))) for _ in range(4))
    runs = [
        pd.DataFrame({"run": k, "t": t, "A": 3 * np.exp(-np.cumsum(pace) / 15)})
        for k, pace in enumerate(paces)
    ]
    table = pd.concat(runs)
    assert vid2dae.discover(table.assign(A=table.A + 0.01 * rng.normal(size=len(table)))).status != "ok"


def test_a_long_clean_record_keeps_the_rows_of_its_fast_start():
    t = np.linspace(0, 100, 60_000)
    series = TimeSeries(t, np.exp(-20 * t)[:, None], ("A",), np.zeros(len(t), np.intp))
    kept = Record(series, np.full((len(t), 1), 1e-9), series.select([]), [], []).thinned().series.t
    assert len(kept) < 7000
    assert kept[-1] == approx(100, abs=0.1)
    assert np.diff(kept[kept < 0.1]).max() == approx(t[1])


def test_a_pendulum_read_with_a_wrong_gain_keeps_its_sine(flow):
    table = flow(lambda a, b: [b, -1.3 * np.sin(0.95 * a) - 0.02 * b], "ab", [[1.3, 0]], 60, 300, 0.02)
    model = vid2dae.discover(table)
    assert model.status == "ok"
    assert figures(model) == approx({"wavenumber": 0.95}, rel=0.02)


def test_a_low_power_needs_no_other_terms_to_make_up_for_its_grid(flow):
    model = vid2dae.discover(flow(lambda k: [0.3 * k**0.35 - 0.08 * k], "k", [[0.2], [20]], 60, 150, 0.005))
    assert (model.status, len(model.dynamics[0].terms)) == ("ok", 2)
    assert figures(model)["n"] == approx(0.35, rel=0.05)


def test_a_law_that_two_equations_share_is_chosen_in_both_at_once(flow):
    def grazing(u, v):
        eaten = v * (1 - np.exp(-u))
        return [u * (1 - u / 4) - eaten, 0.8 * eaten - 0.5 * v]

    model = vid2dae.discover(flow(grazing, "uv", [[1, 1], [4, 0.3]], 40, 100, 0.01))
    assert (model.status, [len(equation.terms) for equation in model.dynamics]) == ("ok", [3, 2])
    assert (model.quantities[0].remark, figures(model)["K"]) == ("Ivlev", approx(1, rel=0.03))


def test_a_decay_in_two_phases_gets_a_second_compartment():
    t = np.linspace(0, 30, 60)
    level = 500 * np.exp(-t / 2) + 200 * np.exp(-t / 15) + np.random.default_rng(0).normal(0, 0.5, 60)
    found = rates(vid2dae.discover({"t": t, "level": level}))
    paces = sorted(-found[name][name] for name in ("level", "precursor"))
    assert paces == approx([1 / 15, 1 / 2], rel=0.02)


def test_one_pass_of_a_position_is_no_rate_law_unless_it_is_a_short_one():
    t = np.linspace(0, 2, 50)
    s = 0.3 * t + 0.4 * t**2 + np.random.default_rng(0).normal(0, 0.001, 50)
    model = vid2dae.discover({"t": t, "s": s})
    assert (model.status, "--system mechanics" in model.warnings[0]) == ("partial", True)
    assert figures(vid2dae.discover({"t": t, "s (m)": s}))["acceleration"] == approx(0.8, rel=0.01)


@pytest.mark.parametrize(
    ("rate", "terms"),
    [(lambda x: 0.5 * x * (1 - x / 50), 2), (lambda x: 0.3 * x * np.log(50 / x), 1)],
    ids=["logistic", "Gompertz"],
)
def test_growth_whose_noise_grows_with_it_is_judged_by_the_noise_of_the_hidden_rows(flow, rate, terms):
    table = flow(lambda x: [rate(x)], "V", [[1], [3], [0.5]], 20, 12)
    model = vid2dae.discover(table.assign(V=table.V * np.random.default_rng(1).normal(1, 0.04, len(table))))
    assert (model.status, len(model.dynamics[0].terms)) == ("ok", terms)
    assert model.simulate(duration=100, run=0)["V"].iloc[-1] == approx(50, rel=0.04)


def test_a_law_outside_the_library_is_not_ok_where_the_runs_leave_its_form_open(flow):
    def rate(u, v):
        return np.exp(-u * v) - 0.5 * u, np.sqrt(u * v) - 0.4 * v**2

    model = vid2dae.discover(flow(rate, "uv", [[0.1, 3], [3, 0.2]], 10, 100, noise=0.03))
    assert (model.status, "no particular form" in model.warnings[0]) == ("partial", True)


def test_a_long_equation_that_still_misses_a_sharp_law_is_not_ok(flow):
    def rate(u, v):
        return np.sin(3 * u * v) + v, -2 * u + 0.3 * np.cos(4 * u * v)

    model = vid2dae.discover(flow(rate, "uv", [[1.5, 0], [0.3, 0.8]], 10, 150, noise=0.01))
    assert (model.status, "a curve through the data" in model.warnings[0]) == ("partial", True)


def test_two_families_in_one_equation_are_ok_if_no_smooth_rate_comes_near(flow):
    def rate(u, v):
        return v, -2 * np.sin(u) - 0.15 * v * abs(v)

    model = vid2dae.discover(flow(rate, "uv", [[2.8, 0], [-1, 2]], 15, 150, noise=0.01))
    assert model.status == "ok"
    assert rates(model)["v"] == approx({"sin(u)": -2, "v*Abs(v)": -0.15}, rel=0.02)
