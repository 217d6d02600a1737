from dataclasses import replace

import numpy as np
import pytest

import vid2dae
from vid2dae.series import TimeSeries


@pytest.fixture
def doses():
    t = np.tile(np.arange(4.0), 3)
    run = np.repeat(np.arange(3), 4)
    conditions = {"dose": np.array([1.0, 2.0, 5.0])}
    return TimeSeries(t, (t + run)[:, None], ("c",), run, conditions=conditions, run_names=("a", "b", "c"))


def test_conditions_follow_their_runs(doses):
    later = doses.rows(doses.run > 0)
    assert (later.conditions["dose"].tolist(), later.run_names) == ([2, 5], ("b", "c"))
    halves = doses.with_runs(np.arange(12) // 2)
    assert halves.conditions["dose"].tolist() == [1, 1, 2, 2, 5, 5]
    assert not replace(doses, run=np.arange(12) // 2).conditions


def test_conditions_survive_a_trimmed_table(doses):
    table = doses.to_frame()
    assert list(table) == ["run", "t", "c"]
    back = TimeSeries.from_frame(table[table.run != 1])
    assert (back.conditions["dose"].tolist(), back.run_names) == ([1, 5], ("a", "c"))
    assert not TimeSeries.from_frame(table[table.run == 1].drop(columns="run")).conditions


def test_a_finder_takes_an_array():
    t = np.linspace(0, 3, 60)
    finder = vid2dae.AlgebraicFinder(degree=1).fit(np.c_[np.exp(-t), 2 - np.exp(-t), np.sin(5 * t)])
    (relation,) = map(str, finder.relations_)
    assert "x0" in relation and "x1" in relation and "x2" not in relation
    with pytest.raises(vid2dae.InputError, match="a row for each sample"):
        vid2dae.AlgebraicFinder().fit(t)
