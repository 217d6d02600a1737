import numpy as np
import pandas as pd
import pytest

from vid2dae.sodas import ONE, Relation, variable
from vid2dae.systems.reactions import example
from vid2dae.systems.reactions.bindings import restate
from vid2dae.systems.reactions.enzyme_laws import EnzymeFinder


def laws(**complexes):
    """The terms of each conservation law and binding, from `enzyme=substrates`."""
    found = set()
    for enzyme, substrates in complexes.items():
        found.add(frozenset([ONE, variable(enzyme), *(variable(s + enzyme) for s in substrates)]))
        found |= {frozenset([variable(s) * variable(enzyme), variable(s + enzyme)]) for s in substrates}
    return found


def certain(table, **options):
    relations, _ = restate(EnzymeFinder(**options).fit(table))
    return {frozenset(relation.terms) for relation in relations if not relation.doubtful}


def two_enzymes(totals, kms, noise=0.04):
    """Two enzymes in equilibrium with one decaying substrate."""
    t = np.linspace(0, 4, 50)
    table = pd.concat(pd.DataFrame({"run": k, "t": t, "A": (8 + 4 * k) * np.exp(-t)}) for k in range(4))
    for name, total, km in zip(["E1", "E2"], totals, kms, strict=True):
        table[name] = total / (1 + table.A / km)
        table[f"A{name}"] = total - table[name]
    states = table.iloc[:, 2:]
    errors = noise * states.std().to_numpy() * np.random.default_rng(0).normal(size=states.shape)
    return table.assign(**(states + errors)).reset_index(drop=True)


CRN3 = laws(E1="A", E2="BC", E3="B", E4="D")


@pytest.mark.parametrize("noise", [0.05, 0.1])
def test_all_nine_relations_of_the_third_network_from_thin_noisy_runs(noise):
    assert certain(example("crn3", points=45, noise=noise, seed=1)) == CRN3


def test_a_count_takes_the_surest_of_them():
    found = certain(example("crn3", points=45, noise=0.15, seed=0), n_constraints=5)
    assert len(found) == 5
    assert found <= CRN3


def test_complexes_with_similar_km_are_not_taken_to_be_in_proportion():
    assert certain(two_enzymes(totals=(1, 2.5), kms=(5, 5.1))) == laws(E1="A", E2="A")


def test_twin_enzymes_cannot_be_told_apart():
    assert certain(two_enzymes(totals=(2, 2), kms=(5, 5))) == set()


def test_a_known_law_is_not_found_again():
    known = {variable("E1"): 1, variable("AE1"): 1, ONE: -1}
    finder = EnzymeFinder(known=[known]).fit(two_enzymes(totals=(1, 2.5), kms=(2, 9)))
    assert len(finder.relations_) == 4
    assert {frozenset(relation.terms) for relation in finder.relations_} == laws(E1="A", E2="A")


def test_the_total_enzyme_is_fitted_with_unit_weights(enzyme):
    total, _ = EnzymeFinder().fit(enzyme(40, 0.1)).relations_
    assert total.coefficients[:2].tolist() == [1, 1]
    assert total.coefficients[2] == pytest.approx(-2, abs=3 * total.stderr[2])
    assert 0 < total.stderr[2] < 0.02


def test_a_total_that_differs_between_runs_is_an_invariant(enzyme):
    finder = EnzymeFinder().fit(enzyme(60, 0.03, totals=[1, 1.5, 2, 2.5, 3]))
    relations, invariants = restate(finder)
    assert [relation.variables for relation in relations] == [{"A", "E", "AE"}]
    assert {"E", "AE"} in [invariant.variables for invariant in invariants]


def test_a_binding_that_no_conservation_law_supports_is_doubtful():
    # In this draw B*F is in proportion to D within the noise.
    assert certain(example("crn3", points=45, noise=0.15, seed=107)) < CRN3


@pytest.mark.parametrize(
    ("weights", "is_believed"), [({"AE": 1, "A": 1, "B": 1}, True), ({"AE": 1, "A": 0.3}, False)]
)
def test_a_total_that_shares_a_complex_casts_no_doubt_on_the_enzymes_laws(enzyme, weights, is_believed):
    finder = EnzymeFinder().fit(enzyme(40, 0.05))
    terms, covariance = tuple(map(variable, weights)), 1e-4 * np.eye(len(weights))
    finder.invariants_ = [Relation(terms, np.array([*weights.values()], float), covariance, values=(1, 2))]
    relations, (total,) = restate(finder)
    assert [relation.doubtful for relation in relations] == [False, False]
    assert total.doubtful != is_believed
