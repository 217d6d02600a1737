import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import ElasticNet, Lasso

from vid2dae.sodas import ONE, AlgebraicFinder, variable
from vid2dae.sodas.paper import Design, sparse_fit
from vid2dae.systems.reactions import example

SOLVERS = ["lasso", "stols", ElasticNet(alpha=1e-3)]


@pytest.mark.parametrize("solver", SOLVERS)
def test_sparse_weights_are_found_in_any_units(solver):
    rng = np.random.default_rng(0)
    units = np.array([1, 1e-6, 1e5, 1, 1e3, 1])
    design = np.c_[np.ones(300), rng.normal(size=(300, 5))] * units
    true = np.array([3, 2, 0, 0, -1, 0]) / units
    found = sparse_fit(design, design @ true + 0.05 * rng.normal(size=300), solver=solver)
    assert found == pytest.approx(true, rel=0.02, abs=0)


def test_a_given_threshold_drops_the_smaller_term():
    design = np.random.default_rng(0).normal(size=(300, 3))
    assert np.flatnonzero(sparse_fit(design, design @ [1, 0.1, 0], threshold=0.3)).tolist() == [0]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": "stols"},
        {"solver": SOLVERS[2]},
        {"score": "aic"},
        {"score": "bic"},
        {"smoothing": None},
    ],
)
def test_the_condition_number_stops_it_at_two_relations_on_clean_data(enzyme, options):
    finder = AlgebraicFinder(method="paper", **options).fit(enzyme(30))
    unseen = enzyme(20, starts=(3, 40))
    assert len(finder.relations_) == 2
    for relation in finder.relations_:
        assert relation.evaluate({name: unseen[name].to_numpy() for name in unseen}) == pytest.approx(
            0, abs=1e-6
        )


@pytest.mark.parametrize(("smoothing", "count"), [("savgol", None), ("spline", 2)])
def test_both_relations_in_noise(enzyme, smoothing, count):
    finder = AlgebraicFinder(method="paper", n_constraints=count, smoothing=smoothing, algebraic=["AE"])
    conservation, binding = finder.fit(enzyme(300, 0.03)).relations_
    assert conservation.coefficients == pytest.approx([1, 1, -2], rel=0.02)
    assert binding.coefficients == pytest.approx([1, 5.5, -11], rel=0.02)
    assert [str(step.removed) for step in finder.refinements_] == ["None", "AE", "A*E"]


def test_a_relation_is_not_padded_to_fit_heavy_noise():
    table = example("crn1", points=400, noise=0.1, seed=0)
    relations = AlgebraicFinder(method="paper", n_constraints=2).fit(table).relations_
    assert [len(relation.terms) for relation in relations] == [3, 3]
    assert relations[1].variables <= {"A", "E1", "AE1"}


@pytest.mark.parametrize("intercept", [False, True])
def test_the_score_is_that_of_lassos_shrunken_fit_on_scaled_columns(intercept):
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 3, (200, 3))
    matrix = np.c_[x @ [2, 1, 0] + 0.1 * rng.normal(size=200), x]
    scaled = matrix / matrix.std(axis=0)
    lasso = Lasso(0.2, fit_intercept=intercept, tol=1e-10, max_iter=10**5).fit(scaled[:, 1:], scaled[:, 0])
    design = Design(np.c_[matrix, np.ones(200)] if intercept else matrix)
    unexplained = -design.scored(0, "lasso", 0.2, 0.05, "r2")[0]
    assert 1 - unexplained == pytest.approx(lasso.score(scaled[:, 1:], scaled[:, 0]), abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_the_authors_three_relations_of_the_second_network_in_noise(seed):
    table = example("crn2", points=120, noise=0.05, seed=seed)
    finder = AlgebraicFinder(method="paper", n_constraints=3, algebraic=["E1", "E2"]).fit(table)
    *laws, third = finder.relations_
    e1, ae1, e2, ae2 = map(variable, ["E1", "AE1", "E2", "AE2"])
    assert {frozenset(law.terms) for law in laws} == {frozenset([e1, ae1, ONE]), frozenset([e2, ae2, ONE])}
    # Eliminating A between the bindings: (5.5 - 1.625) AE1 AE2 = 5.5 * 4 AE1 - 1.625 * 2 AE2.
    weights = {ae1 * ae2: 1, ae1: -22 / 3.875, ae2: 3.25 / 3.875}
    assert {term: weight for weight, term in third.combination} == pytest.approx(weights, rel=0.05)


def test_a_count_that_the_data_do_not_bear_out_gives_a_doubtful_winner():
    t = np.linspace(0, 20, 200)
    x, y = np.array([np.sin(t), np.sin(t) + 0.3 * np.sin(2.7 * t)])
    table = pd.DataFrame({"t": t, "x": x, "y": y})
    assert AlgebraicFinder(method="paper").fit(table).relations_ == []
    (winner,) = AlgebraicFinder(method="paper", n_constraints=1).fit(table).relations_
    assert winner.doubtful
    assert not winner.holds
