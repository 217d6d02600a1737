import pickle

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from vid2dae import AlgebraicFinder, DynamicsFinder

T = np.linspace(0, 20, 400)
NOISE = 0.003 * np.random.default_rng(0).normal(size=(2, 400))


def test_a_grid_search_finds_the_degree_of_a_relation():
    table = pd.DataFrame({"t": T, "x": np.cos(T) + NOISE[0], "y": np.sin(T) + NOISE[1]})
    search = GridSearchCV(AlgebraicFinder(), {"degree": [1, 2]}, cv=2).fit(table)
    assert search.best_params_ == {"degree": 2}
    assert search.best_score_ > 0.99


def test_a_grid_search_finds_the_degree_of_a_rate():
    table = pd.DataFrame({"t": T, "x": 2 + np.cos(T) + NOISE[0], "y": np.sin(T) + NOISE[1]})
    search = GridSearchCV(DynamicsFinder(), {"degree": [0, 1]}, cv=2).fit(table)
    assert search.best_params_ == {"degree": 1}
    assert search.best_score_ > 0.99


def test_score_is_still_the_papers_criterion():
    finder = pickle.loads(pickle.dumps(clone(AlgebraicFinder(score="aic"))))
    assert finder.score == finder.get_params()["score"] == "aic"
    assert finder.set_params(score="bic").score == "bic"
