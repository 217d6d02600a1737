import numpy as np
import pandas as pd
import pytest

import vid2dae
from vid2dae.errors import InputError
from vid2dae.series import TimeSeries
from vid2dae.systems import generic, reactions
from vid2dae.systems.options import Options


def discover(table, domain=reactions, **options):
    return domain.discover(TimeSeries.from_frame(table), Options(**options))


def rates(model):
    return {e.variable: {term.term: term.value for term in e.terms} for e in model.dynamics}


def near(equations, rel):
    return {name: pytest.approx(terms, rel=rel) for name, terms in equations.items()}


def figures(model):
    return {quantity.name: quantity for quantity in model.quantities}


MICHAELIS_MENTEN = {"A": {"AE": -5}, "B": {"AE": 5}}


@pytest.mark.parametrize(("method", "noise"), [("auto", 0.1), ("paper", 0.0)])
def test_an_enzyme_gives_michaelis_menten(enzyme, method, noise):
    model = discover(enzyme(noise=noise), method=method)
    assert (model.status, model.warnings) == ("ok", ())
    assert rates(model) == near(MICHAELIS_MENTEN, 0.02)
    assert {rule.solves_for for rule in model.constraints} == {"E", "AE"}
    assert [invariant.expr for invariant in model.invariants] == ["A + B"]
    for name, true in {"Vmax": 10, "Km": 5.5}.items():
        assert figures(model)[name].value == pytest.approx(true, abs=4 * figures(model)[name].stderr + 1e-4)


def test_the_model_simulates_the_closed_form(enzyme):
    simulated = vid2dae.discover(enzyme(noise=0.05)).simulate()
    assert simulated[["A", "B", "E", "AE"]].to_numpy() == pytest.approx(enzyme().to_numpy()[:, 2:], abs=0.15)


@pytest.mark.parametrize("domain", [reactions, generic])
def test_roles_come_from_the_data_and_not_from_names_or_order(enzyme, domain):
    table = enzyme(noise=0.03).rename(columns={"A": "E", "B": "ES", "E": "S", "AE": "P"})
    model = discover(table[["run", "t", "P", "S", "ES", "E"]], domain)
    assert rates(model) == near({"E": {"P": -5}, "ES": {"P": 5}}, 0.02)


def test_the_user_can_overrule_the_algebraic_variables(enzyme):
    model = discover(enzyme(noise=0.02), algebraic=("A", "AE"))
    # From E = 11 / (A + 5.5) and A' = -5 AE.
    assert rates(model)["E"] == pytest.approx({"AE*E**2": 5 / 11}, rel=0.02)


def test_known_relations_keep_their_weights(enzyme):
    model = discover(enzyme(noise=0.1), known=("E + AE - 2",))
    assert model.constraints[0].expr == "AE + E - 2.0"
    with pytest.raises(InputError, match="polynomial"):
        discover(enzyme(), known=("sin(E) - 1",))


def test_enzyme_totals_may_differ_between_runs(enzyme):
    model = discover(enzyme(noise=0.02, starts=(10, 15, 20, 25), totals=(1, 2, 3, 2)))
    assert rates(model) == near(MICHAELIS_MENTEN, 0.02)
    assert model.invariants[0].values == pytest.approx([1, 2, 3, 2], rel=0.01)


def test_outliers_and_noise_in_proportion_to_the_level(enzyme):
    table, rng = enzyme(100), np.random.default_rng(0)
    table.iloc[:, 2:] *= 1 + 0.03 * rng.normal(size=(len(table), 4))
    table.loc[[30, 170, 333], "E"] = 9.0
    model = discover(table)
    assert rates(model) == near(MICHAELIS_MENTEN, 0.02)
    assert any("outlying" in note for note in model.notes)


def test_mass_action_keeps_the_relations_after_its_transient(flow):
    def mass_action(a, b, e, ae):
        binding = a * e - 0.5 * ae
        return [-binding, 5 * ae, 5 * ae - binding, binding - 5 * ae]

    model = discover(
        flow(mass_action, ["A", "B", "E", "AE"], [[a, 0, 0.5, 0] for a in (10, 15, 20)], 16, 200, 0.01)
    )
    assert (model.status, list(rates(model))) == ("ok", ["A", "B"])
    assert figures(model)["Vmax"].value == pytest.approx(2.5, rel=0.02)
    assert figures(model)["Km"].value == pytest.approx(5.5, rel=0.05)
    assert any("transient" in note for note in model.notes)


def test_an_accident_of_the_runs_is_not_a_constraint():
    model = discover(reactions.example("crn2", points=100, noise=0.05))
    assert len(model.constraints) == 4
    assert rates(model) == near({"A": {"AE1": -5, "AE2": -3}, "B": {"AE1": 5}, "C": {"AE2": 3}}, 0.02)


def test_all_nine_relations_of_the_third_network():
    finder = vid2dae.AlgebraicFinder().fit(reactions.example("crn3", points=300))
    constants = sorted(-relation.coefficients[-1] for relation in finder.relations_)
    assert constants == pytest.approx([0.1, 0.462, 0.5, 0.52, 0.694, 15, 15, 20, 95], rel=1e-4)


def test_substrate_and_product_alone_give_the_reduced_law_and_no_polynomial(enzyme):
    model = discover(enzyme(40, 0.02)[["run", "t", "A", "B"]])
    assert (model.status, [len(equation.terms) for equation in model.dynamics]) == ("ok", [1, 1])
    assert {name: q.value for name, q in figures(model).items()} == pytest.approx(
        {"Vmax": 10, "Km": 5.5}, rel=0.02
    )


def test_lorenz_has_its_equations_and_no_constraint(flow):
    def lorenz(u, v, w):
        return [10 * (v - u), u * (28 - w) - v, u * v - 8 / 3 * w]

    model = discover(flow(lorenz, "uvw", [[-8, 7, 27]], 12, 1200, 0.02), generic)
    assert (model.status, model.constraints) == ("ok", ())
    true = {"u": {"u": -10, "v": 10}, "v": {"u": 28, "v": -1, "u*w": -1}, "w": {"w": -8 / 3, "u*v": 1}}
    assert rates(model) == near(true, 0.03)


def test_an_oscillators_energy_fixes_neither_variable(flow):
    model = discover(flow(lambda u, w: [w, -4 * u], "uw", [[1, 0]], 12, 300, 0.02), generic)
    (energy,) = model.invariants
    assert model.constraints == ()
    assert (energy.expr.count("**2"), energy.values) == (2, pytest.approx([4], rel=0.01))
    assert rates(model) == near({"u": {"w": 1}, "w": {"u": -4}}, 0.01)


def test_an_epidemic_that_starts_below_the_noise(flow):
    table = flow(
        lambda s, i, r: [-0.5 * s * i, 0.5 * s * i - 0.1 * i, 0.1 * i], "SIR", [[0.99, 0.01, 0]], 80, 80, 0.02
    )
    model = discover(table)
    assert rates(model) == near({"S": {"I*S": -0.5}, "I": {"I*S": 0.5, "I": -0.1}, "R": {"I": 0.1}}, 0.03)
    assert [invariant.expr for invariant in model.invariants] == ["S + I + R"]


@pytest.mark.parametrize("walks", [False, True])
def test_noise_gives_no_model(walks):
    steps = np.random.default_rng(0).normal(size=(2, 400))
    u, w = steps.cumsum(axis=1) if walks else steps
    model = discover(pd.DataFrame({"t": np.arange(400), "u": u, "w": w}), generic)
    assert (model.status, model.dynamics) == ("none", ())
    assert model.warnings


def test_concentrations_are_recognised(enzyme):
    table = enzyme(noise=0.1)
    assert reactions.recognises(TimeSeries.from_frame(table), Options())
    assert not reactions.recognises(TimeSeries.from_frame(table.assign(A=table.A - 10)), Options())


def test_a_run_of_one_row_is_left_out(enzyme):
    table = enzyme(noise=0.03)
    model = discover(table[(table.run != 2) | (table.t == 0)])
    assert model.simulate().run.nunique() == 4


def test_columns_measured_in_turn_need_no_complete_row(enzyme):
    table = enzyme(noise=0.03)
    model = discover(table.assign(A=table.A[::2], B=table.B[1::2]))
    assert (model.status, len(model.constraints)) == ("ok", 2)
    assert rates(model) == near(MICHAELIS_MENTEN, 0.02)
