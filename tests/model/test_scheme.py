"""Equations read as reactions, drawn, and written as SBML."""

import pytest
from matplotlib.figure import Figure
from pytest import approx

import vid2dae
from vid2dae import InputError, Model
from vid2dae.expr.notation import Notation
from vid2dae.model.parts import Coefficient, Constraint, Equation, Run
from vid2dae.model.reactions import scheme


def model_of(rates, start=None, system="reactions", **more):
    dynamics = tuple(
        Equation(
            name,
            1,
            " + ".join(f"{k}*{term}" for term, k in terms.items()),
            tuple(Coefficient(*each) for each in terms.items()),
        )
        for name, terms in rates.items()
    )
    start = start or dict.fromkeys(rates, 1.0)
    return Model(
        status="ok",
        system=system,
        variables=tuple(start),
        dynamics=dynamics,
        runs=(Run(0, 2, start, 5),),
        **more,
    )


BRANCHES = {"A": {"A": -4.0}, "B": {"A": 1.0, "B/(B + 2)": -3.0}, "C": {"A": 2.0, "B/(B + 2)": 1.5}}


@pytest.mark.parametrize(
    ("rates", "reactions"),
    [
        ({"A": {"A*B": -2}, "B": {"A*B": -2}, "C": {"A*B": 2}}, {"A + B → C": 2}),
        ({"A": {"A**2": -2}, "B": {"A**2": 1}}, {"2 A → B": 1}),
        ({"A": {"A": -2}, "B": {"A": 2}, "C": {"A": 2}}, {"A → B + C": 2}),
        ({"A": {"A": -3}, "B": {"A": 1}, "C": {"A": 2}}, {"A → B": 1, "A → C": 2}),
        (BRANCHES, {"A → B": 1, "A → C": 2, "A → ∅": 1, "2 B → C": 1.5}),
        ({"H": {"H": 1, "H*L": -2}, "L": {"H*L": 2, "L": -3}}, {"H → 2 H": 1, "H + L → 2 L": 2, "L → ∅": 3}),
        ({"u": {"v": 1}, "v": {"u": -1}}, {}),
    ],
)
def test_shared_terms_are_one_reaction(rates, reactions):
    assert {r.arrow(Notation()): r.rate.value for r in scheme(model_of(rates))} == approx(reactions)


def test_the_scheme_is_printed_and_drawn():
    model = model_of(BRANCHES)
    assert "2 B -> C" in vid2dae.report.describe(model, encoding="ascii")
    ax = vid2dae.report.plot_scheme(model, ax=Figure().add_subplot())
    assert {text.get_text() for text in ax.texts} == {"", "A", "B", "C", "1", "2", "3", "4"}


ENZYME = {
    "constraints": (Constraint("E + C - 2", solves_for="E"), Constraint("A*E - 5*C", solves_for="C")),
    "start": {"A": 5.0, "B": 0.0, "E": 1.0, "C": 1.0},
}


@pytest.mark.parametrize(
    "model",
    [
        model_of(BRANCHES),
        model_of({"u": {"v": 1.0}, "v": {"sin(u)": -1.0, "Abs(v)": -0.1}}, system="generic"),
        model_of({"A": {"C": -3.0}, "B": {"C": 3.0}}, **ENZYME),
    ],
    ids=["reactions", "rate rules", "algebraic"],
)
def test_sbml_is_valid_and_simulates_alike(model, tmp_path):
    libsbml = pytest.importorskip("libsbml")
    from vid2dae.systems.reactions import read_network

    document = libsbml.readSBMLFromString(model.to_sbml())
    document.checkConsistency()
    assert document.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0
    (path := tmp_path / "model.xml").write_text(model.to_sbml(), encoding="utf-8")
    ours = model.simulate()
    theirs = read_network(path).simulate(duration=2, points=5)
    for equation in model.dynamics:
        assert theirs[equation.variable].to_numpy() == approx(ours[equation.variable], abs=1e-4)


def test_second_order_equations_are_refused():
    with pytest.raises(InputError, match="first-order"):
        Model(status="ok", variables=("x",), dynamics=(Equation("x", 2, "-x"),)).to_sbml()
