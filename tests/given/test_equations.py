"""The ways to write a law, and the mistakes that can be made in it."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import vid2dae
from vid2dae import InputError, Model
from vid2dae.cli import main
from vid2dae.model.parts import Coefficient, Equation
from vid2dae.systems.given.roles import Names, posed
from vid2dae.systems.given.text import statements

LAW = "S' = -Vmax*S/(Km + S)"


def constants(model):
    return [parameter.value for parameter in model.parameters]


@pytest.mark.parametrize(
    "law",
    [
        "S′ = −Vmax·S/(Km + S)",
        "d[S]/dt = -Vmax*[S]*(Km + [S])^-1",
        "S' = -v  # the substrate\nv = Vmax*S /\n  (Km + S)",
        "S' = -Vmax*S/(Km + S)/log10(10*log2(2))*cot(pi/4)",
        "Vmax*S + (Km + S)*S' = 0",
        "S' = -kcat*E0*S/(Km + S); E0 = 1",
    ],
)
def test_a_law_may_be_written_in_many_ways(assay, law):
    assert sorted(constants(vid2dae.fit(assay, law))) == approx(
        sorted(constants(vid2dae.fit(assay, LAW))), rel=2e-3
    )


def test_a_column_is_named_as_the_table_spells_it_or_is_renamed(assay):
    table = {"t": assay.t, "Substrate left (mM)": assay.S}
    spelt = vid2dae.fit(table, "Substrate left' = -Vmax*Substrate left/(Km + Substrate left)")
    renamed = vid2dae.fit(table, LAW, rename={"Substrate left": "S"})
    assert constants(spelt) == constants(renamed) == approx([2, 1], rel=0.06)


def test_a_column_that_the_reader_sets_aside_is_used_when_it_is_named(measured):
    table = measured(lambda _, y: [y[1], -4 * y[0]], [1, 0], np.linspace(0, 9, 90), "x,vx")
    assert "vx" not in vid2dae.read(table)
    model = vid2dae.fit(table, "x' = vx; vx' = -k*x")
    assert model.variables == ("x", "vx") and constants(model) == approx([4], rel=0.002)


def test_a_file_of_equations_and_a_saved_fit_give_the_same_law(assay, tmp_path):
    (path := tmp_path / "law.txt").write_text(f"# an enzyme\n{LAW}\n", encoding="utf-16")
    (first := vid2dae.fit(assay, path)).save(tmp_path / "model.json")
    again = vid2dae.fit(assay.assign(t=assay.t * 2), str(tmp_path / "model.json"))
    assert again.given == first.given == (LAW,)
    assert constants(again) == approx(np.array(constants(first)) / [2, 1], rel=0.01)


def test_a_discovered_model_gets_a_parameter_for_each_number_and_keeps_its_ties(assay):
    laws = [
        Equation(name, 1, f"{rate}*S/(0.4 + S)", (Coefficient("S/(0.4 + S)", rate, 0.1),))
        for name, rate in (("S", -7.7), ("product", 7.7))
    ]
    model = vid2dae.fit(assay, Model(status="ok", variables=("S", "product"), dynamics=tuple(laws)))
    assert constants(model) == approx([2, 1], rel=0.05)


def test_a_networks_unmeasured_species_start_as_its_file_says(measured):
    def rates(_, y):
        return np.array([[-1, 1, 0], [-1, 1, 1], [1, -1, -1], [0, 0, 1]]) @ [y[0] * y[1], y[2] / 2, 5 * y[2]]

    table = measured(rates, [10, 2, 0, 0], np.linspace(0, 4, 80), "A,_,_,B", 0.001)
    model = vid2dae.fit(table, "A + E <-> AE -> B + E; kon = 30, koff = 30, kcat = 30\nE = 2")
    assert constants(model) == approx([1, 0.5, 5], rel=0.1)
    assert model.runs[0].initial["E"] == approx(2, rel=1e-3)


@pytest.mark.parametrize(
    ("law", "cause", "marked"),
    [
        ("S' = -Vmax S/(Km + S)", r"a \* is missing", "S"),
        ("S' = -2S", r"a \* is missing", "S"),
        ("S' = -V*S/(Km + S", "never closed", "("),
        ("S' = -k*S)", "never opened", ")"),
        ("S' = -k*/S", "a name or a number is missing", "/"),
        ("S' = -sinn(S)", "did you mean sin", "sinn"),
        ("S' = -k(1 - S)", r"a product needs its \*", "k"),
        ("S' = -0,5*S", "decimals with a point", ","),
        ("S' = -k*S product' = k*S", "put ; or a new line", "="),
        ("S''' = S", "at most two primes", "S'''"),
        ("S' = -e^(k*t)", r"write exp\(x\)", "e"),
        ("S' = -k*time", "the time is written t", "time"),
        ("S' = open('x').read()", "open is not one of the functions", "open"),
        ("S' = -k*S*prodcut", "did you mean product", "prodcut"),
        ("S' = -k*S*Product", "did you mean product", "Product"),
        ("S' = -k*S; prodct' = k*S", "did you mean product", "prodct'"),
        ("s' = -k*s", "did you mean S", "s"),
        ("S' = -k*S*enzym; enzyme' = -d*enzyme", "did you mean enzyme", "enzym"),
        ("S' = -k*S; S' = 2", "already has an equation", "S'"),
        ("S' = -k*P'", "P' has no equation", "P'"),
        ("S'^2 = k", "must be linear in S'", "S'"),
        ("S' = -v; v = 2*w; w = v", "defined in terms of itself", "v"),
        ("S' = -k*S; N = 3", "no equation has it", "N"),
        ("S' = -k*S; k(0) = 3", "k is not a state", "k"),
        ("S' = -k*S; S(1) = 3", "starts at t = 0, before this time", ""),
        ("S' = -k*C; S*E = Km*C", "name them with --algebraic", ""),
        ("S = k*t", "no equation has a derivative", ""),
    ],
)
def test_a_mistake_is_pointed_at(assay, law, cause, marked):
    with pytest.raises(InputError, match=cause) as caught:
        vid2dae.fit(assay, law)
    _, shown, *marks = str(caught.value).splitlines()
    assert shown.strip() in law
    assert (
        "".join(letter for letter, mark in zip(shown, "".join(marks), strict=False) if mark == "^") == marked
    )


def test_a_name_like_a_columns_is_a_parameter_once_it_has_a_guess_and_a_letter_is_remarked_on(assay):
    assert vid2dae.fit(assay, "S' = -products*S", guess={"products": 1}).parameters[0].name == "products"
    assert "s is taken as a parameter, and not as the column S." in vid2dae.fit(assay, "S' = -s*S").notes


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"guess": {"K": 1}}, "not a parameter of the equations; those are Vmax, Km"),
        ({"guess": {"S": 1}}, "--initial gives a state's start"),
        ({"guess": {"Km": "small"}}, "finite number"),
        ({"initial": {"x": 1}}, "x is not a state"),
        ({"inputs": "S"}, "S is an input"),
        ({"algebraic": "Z"}, "no equation has this name"),
        ({"inputs": "product"}, "--inputs product: no equation has this name"),
        ({"degree": 2}, "leave it out"),
        ({"model": "law.txt"}, "law.txt: no such file"),
        ({"model": 3}, "must be equations"),
        ({"model": "x' = -k*x"}, "no equation is about a measured column. Its columns are S, product"),
    ],
)
def test_bad_options_are_explained(assay, options, cause):
    with pytest.raises(InputError, match=cause):
        vid2dae.fit(assay, **{"model": LAW, **options})


def test_too_few_values_are_refused(assay):
    with pytest.raises(InputError, match="3 usable values, too few"):
        vid2dae.fit(assay[:3], LAW)


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(st.lists(st.sampled_from([*"xyzk2'=;()+-*/^,", "x' = ", "y''", "sin", "(0)", "\n"]), max_size=12))
def test_any_text_gives_a_system_or_our_own_error(pieces):
    try:
        found = statements("x' = k" + "".join(pieces), {})
        timed = [each for each in found if each.time is not None]
        system = posed([each for each in found if each.time is None], timed, Names(("x", "y")))
        assert "x" in system.states and set(system.free) <= set(system.parameters)
    except InputError as error:
        assert str(error)


def test_the_command_writes_the_outputs_of_discover_and_a_summary_of_each(assay, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assay.to_csv("a.csv", index=False)
    assay.assign(t=assay.t / 2).to_csv("b.csv", index=False)

    def run(*words):
        return CliRunner().invoke(main, ["fit", *words])

    done = run("a.csv", "--model", LAW, "--guess", "Km=3", "--initial", "S=5", "--json", "a.json")
    assert done.exit_code == 0 and "Parameter    Vmax = 2.0" in done.stdout
    assert [each["name"] for each in json.loads((tmp_path / "a.json").read_text())["parameters"]] == [
        "Vmax",
        "Km",
    ]
    assert run("a.csv", "--model", "a.json", "--json", "a.json").exit_code == 2  # an input is never replaced
    assert run("a.csv", "--model", "S' = -k*S").exit_code == 1
    assert run("a.csv", "b.csv", "--model", "a.json", "--each").exit_code == 0
    assert list(pd.read_csv("summary.csv").Vmax) == approx([2, 4], rel=0.03)
