import numpy as np
import pytest
from sklearn.linear_model import ElasticNet

from vid2dae.sodas import AlgebraicFinder
from vid2dae.sodas.regression import sparse_fit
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


def test_the_sweep_does_not_pad_a_relation_to_fit_heavy_noise():
    table = example("crn1", points=400, noise=0.1, seed=0)
    relations = AlgebraicFinder(method="paper", n_constraints=2).fit(table).relations_
    assert [len(relation.terms) for relation in relations] == [3, 3]
    assert relations[1].variables <= {"A", "E1", "AE1"}
