import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from vid2dae.errors import InputError
from vid2dae.sodas import (
    ONE,
    AlgebraicFinder,
    cos,
    couplings,
    custom,
    polynomials,
    products,
    sin,
    trigonometric,
    variable,
)
from vid2dae.systems.reactions import example

A, B, E, AE, X, Y = map(variable, ["A", "B", "E", "AE", "x", "y"])
CONSERVATION, BINDING = frozenset([E, AE, ONE]), frozenset([A * E, AE])


def supports(finder):
    return {frozenset(relation.terms) for relation in finder.relations_}


def weight(relation, term):
    return relation.coefficients[relation.terms.index(term)]


def swing(noise=0.5, seed=0):
    t = np.arange(900) / 60
    angle = np.exp(-0.05 * t) * np.cos(3 * t)
    dx, dy = noise * np.random.default_rng(seed).normal(size=(2, len(t)))
    return pd.DataFrame({"t": t, "x": 640 + 400 * np.sin(angle) + dx, "y": 300 + 400 * np.cos(angle) + dy})


def test_libraries_have_the_terms_that_they_name():
    assert polynomials(["x", "y"], 2) == [ONE, X, Y, X**2, X * Y, Y**2]
    assert couplings(["a", "b", "c"], around="b") == [sin("b", "a"), sin("b", "c")]
    assert len(couplings(["a", "b", "c"], cosines=True)) == 6
    assert products([ONE, X], trigonometric(["y"])) == [sin("y"), cos("y"), X * sin("y"), X * cos("y")]


@pytest.mark.parametrize(("points", "noise"), [(30, 0.0), (40, 0.15), (200, 0.3)])
def test_an_enzyme_has_two_relations_and_one_invariant(enzyme, points, noise):
    finder = AlgebraicFinder().fit(enzyme(points, noise))
    assert supports(finder) == {CONSERVATION, BINDING}
    assert weight(finder.relations_[1], AE) == pytest.approx(-5.5, rel=noise / 3 + 1e-6)
    (total,) = finder.invariants_
    assert set(total.terms) == {A, B}
    assert total.values == pytest.approx([10, 12.5, 15, 17.5, 20], rel=noise / 2 + 1e-6)


def test_a_larger_library_finds_no_consequences_of_the_same_relations(enzyme):
    assert supports(AlgebraicFinder(degree=4).fit(enzyme(200, 0.1))) == {CONSERVATION, BINDING}


def test_standard_errors_match_the_scatter(enzyme):
    fits = [AlgebraicFinder(targets={}).fit(enzyme(40, 0.1, seed)).refit([A * E, AE]) for seed in range(40)]
    scores = [(fit.coefficients[1] + 5.5) / fit.stderr[1] for fit in fits]
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_results_do_not_depend_on_units(enzyme):
    table = enzyme(50, 0.1)
    plain = AlgebraicFinder().fit(table).relations_
    scaled = (
        AlgebraicFinder().fit(table.assign(t=table.t * 1e3, A=table.A * 1e-6, AE=table.AE * 1e4)).relations_
    )
    assert [r.terms for r in scaled] == [r.terms for r in plain]
    assert scaled[1].coefficients[1] == pytest.approx(plain[1].coefficients[1] * 1e-10, rel=1e-6)


def test_the_spectrum_loses_its_null_space_as_the_library_is_refined(enzyme):
    finder = AlgebraicFinder().fit(enzyme())
    # The conservation law times 1 and each of four variables; then the binding relation.
    assert [step.nullity for step in finder.refinements_] == [6, 1, 0]
    assert [len(step.singular_values) for step in finder.refinements_] == [15, 10, 9]
    assert finder.refinements_[-1].condition < 1e-6 * finder.refinements_[0].condition


def test_a_count_gives_the_most_certain(enzyme):
    assert supports(AlgebraicFinder(n_constraints=1).fit(enzyme(noise=0.1))) == {CONSERVATION}


@pytest.mark.parametrize(("first", "kept"), [(E, AE), (AE, E)])
def test_the_preferred_variable_leaves_the_library(enzyme, first, kept):
    library = AlgebraicFinder(algebraic=[str(first)]).fit(enzyme()).library_
    assert kept in library
    assert not any(first.divides(term) for term in library)


def test_known_relations_are_kept_as_given_and_checked(enzyme):
    true, false = {E: 1, AE: 1, ONE: -2}, {A: 1, B: 1, ONE: -15}
    kept, found, refuted = AlgebraicFinder(known=[true, false]).fit(enzyme(noise=0.05)).relations_
    assert kept.coefficients == pytest.approx([1, 1, -2])
    assert set(found.terms) == BINDING
    assert refuted.doubtful
    assert not refuted.holds


def test_scattered_gaps_and_runs_of_unequal_length(enzyme):
    table, rng = enzyme(150, 0.05), np.random.default_rng(0)
    table.iloc[:, 2:] = table.iloc[:, 2:].mask(rng.random((len(table), 4)) < 0.25)
    table = table[(rng.random(len(table)) < 0.7) & (table.t < 4 - table.run / 2)]
    assert supports(AlgebraicFinder().fit(table)) == {CONSERVATION, BINDING}


def test_constant_and_duplicated_columns(enzyme):
    finder = AlgebraicFinder().fit(enzyme(noise=0.05).assign(T=25.0, copy=lambda table: table.B))
    assert finder.constants_ == {"T": pytest.approx(25)}
    assert supports(finder) == {CONSERVATION, BINDING, frozenset([B, variable("copy")])}


def test_two_totals_are_an_invariant_and_not_a_product_of_two_planes(enzyme):
    finder = AlgebraicFinder().fit(enzyme(100, 0.02, starts=(10, 20)))
    assert supports(finder) == {CONSERVATION, BINDING}


def test_a_circle_is_found_in_raw_pixels():
    (circle,) = AlgebraicFinder().fit(swing()).relations_
    assert set(circle.terms) == {X**2, Y**2, X, Y, ONE}
    assert -weight(circle, X) / weight(circle, X**2) / 2 == pytest.approx(640, abs=1)
    assert circle.distance == pytest.approx(0.5, rel=0.1)


def test_tolerance_allows_for_a_systematic_error():
    table = swing(noise=0.05)
    table["y"] += np.sin(table.t)
    assert AlgebraicFinder().fit(table).relations_ == []
    assert len(AlgebraicFinder(tolerance=1.0).fit(table).relations_) == 1


@pytest.mark.parametrize("walks", [False, True])
def test_noise_has_no_relations(walks):
    steps = np.random.default_rng(3).normal(size=(3, 600))
    x, y, z = steps.cumsum(axis=1) if walks else steps
    assert AlgebraicFinder().fit(pd.DataFrame({"t": np.arange(600), "x": x, "y": y, "z": z})).relations_ == []


def test_a_species_that_is_spent_before_another_forms_is_no_relation(flow):
    table = flow(
        lambda a, b, c: [-40 * a, 40 * a - b / 4, b / 4],
        "abc",
        [[1, 0, 0], [2, 0, 0], [3, 0, 0]],
        10,
        400,
        0.05,
    )
    assert not [relation for relation in AlgebraicFinder().fit(table).relations_ if not relation.doubtful]


def test_a_term_of_ones_own():
    t = np.linspace(0, 3, 300)
    decay = custom("exp(-x)", lambda x: np.exp(-x), ["x"])
    x, y = np.array([t, 2 * np.exp(-t)]) + 0.01 * np.random.default_rng(0).normal(size=(2, len(t)))
    (relation,) = (
        AlgebraicFinder([*polynomials("xy", 2), decay]).fit(pd.DataFrame({"t": t, "x": x, "y": y})).relations_
    )
    assert weight(relation, decay) / weight(relation, Y) == pytest.approx(-2, rel=0.01)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_each_target_is_explained_within_its_own_library(method):
    t, rng = np.linspace(0, 30, 1500), np.random.default_rng(0)
    angles = {
        name: 0.5 * np.sin(rate * t + rate) for name, rate in zip("abcd", [1, 1.7, 2.3, 3.1], strict=True)
    }
    power = 4 * np.sin(angles["a"] - angles["b"]) + 2 * np.sin(angles["a"] - angles["d"])
    table = pd.DataFrame({**angles, "P": power})
    table = (table + 0.1 * table.std().to_numpy() * rng.normal(size=table.shape)).assign(t=t)
    targets = {variable("P"): [*couplings("abcd", around="a"), ONE]}
    (balance,) = AlgebraicFinder(targets=targets, method=method).fit(table).relations_
    assert balance.terms == (variable("P"), sin("a", "b"), sin("a", "d"))
    assert balance.coefficients == pytest.approx([1, -4, -2], rel=0.02)


def test_it_is_a_scikit_learn_estimator():
    assert clone(AlgebraicFinder(degree=3).set_params(n_constraints=2)).get_params()["n_constraints"] == 2


@pytest.mark.parametrize(
    ("options", "rows", "message"),
    [
        ({"degree": 40}, 100, "135,751 terms.*--degree"),
        ({"degree": 4}, 50, "50 complete rows, fewer than the library's 70 terms"),
        ({}, 4, "at least 6"),
        ({"library": [X]}, 100, "no column x"),
        ({"method": "best"}, 100, "method"),
        ({"solver": "ridge"}, 100, "solver"),
        ({"tolerance": -1}, 100, "tolerance"),
    ],
)
def test_refusals_name_the_cause(enzyme, options, rows, message):
    with pytest.raises(InputError, match=message):
        AlgebraicFinder(**options).fit(enzyme()[:rows])


def test_runs_too_short_to_show_their_noise_give_only_doubtful_relations(enzyme):
    assert {relation.doubtful for relation in AlgebraicFinder().fit(enzyme(4, 0.02)).relations_} == {True}


def test_a_balance_of_two_products_does_not_displace_a_law_that_is_in_doubt():
    finder = AlgebraicFinder(n_constraints=9).fit(example("crn3", points=400, noise=0.05, seed=0))
    assert finder.relations_[-1].variables == {"E2", "BE2", "CE2"}
