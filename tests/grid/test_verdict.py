"""What grids share with the engine: its fitter, correlated errors, runners-up and the held-out test."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from vid2dae import discover
from vid2dae.engine.regression import long_run_factor, widened
from vid2dae.series import TimeSeries
from vid2dae.systems.grid import ieee
from vid2dae.systems.grid.swing import Swing

pytestmark = pytest.mark.filterwarnings("ignore::vid2dae.errors.Vid2daeWarning")


def filtered(shape, memory, seed=0):
    """Noise of unit size, of which each sample keeps this share of the one before."""
    return lfilter(
        [np.sqrt(1 - memory**2)], [1, -memory], np.random.default_rng(seed).normal(size=shape), axis=0
    )


def test_a_machine_that_changes_between_runs_fails_the_held_out_test(four_bus):
    heavier = replace(four_bus, inertia=four_bus.inertia * [1.25, 1, 1, 1, 1, 1])
    halves = [
        grid.simulate(kicks=2, size=0.2, snr=40, interval=1, seed=k)
        for k, grid in enumerate((four_bus, heavier))
    ]
    model = discover(pd.concat([halves[0], halves[1].assign(run=halves[1].run + 2)]))
    assert (model.status, len(model.lines)) == ("partial", 6)
    assert "miss data that they were not fitted to" in model.warnings[0]
    assert {quantity.remark for quantity in model.quantities} == {"doubtful"}


def test_noise_in_the_power_does_not_inflate_the_inertia():
    t = np.arange(6000) / 50
    power = 1 + 0.1 * np.sin(6 * t)  # so that φ'' = 30 (1 - P)
    clean = np.column_stack([3 / 36 * np.sin(6 * t), 0.5 * np.cos(6 * t), power])
    noise = np.tile([1e-4, 1e-3, 0.04], (len(t), 1))
    values = clean + noise * np.random.default_rng(0).normal(size=clean.shape)
    series = TimeSeries(t, values, ("phi_1", "omega_1", "P_1"), np.zeros(len(t), int))
    swing = Swing(1, 2, "omega_1", np.array([20.0, -20.0, 0.0]), np.zeros(0)).refitted(series, noise)
    assert abs(swing.weights[1] + 30) < 3 * np.sqrt(swing.covariance[1, 1]) < 2


@pytest.mark.parametrize(("memory", "expected"), [(0, 1), (0.5, np.sqrt(3))])
def test_the_noise_of_a_mean_is_found_beside_a_far_larger_signal(memory, expected):
    signal = np.outer(100 * np.sin(np.arange(4000) / 5), np.arange(12))
    assert long_run_factor(signal + filtered(signal.shape, memory)) == pytest.approx(expected, rel=0.15)


def test_a_drift_is_not_taken_for_noise():
    assert long_run_factor(np.cumsum(filtered((4000, 12), 0), axis=0)) == 1


def test_errors_cover_the_scatter_between_stretches():
    means = np.random.default_rng(0).normal(size=(12, 1))
    covariance = widened(np.array([[1e-4]]), (means - means.mean()) / 12)
    assert covariance[0, 0] == pytest.approx(means.var(ddof=1) / 12)


def test_filtered_noise_gives_the_same_ac_network():
    grid, experiment = ieee(4, ac=True), {"kicks": 4, "size": 0.2, "interval": 1, "rate": 50}
    table = grid.simulate(**experiment)
    table += (grid.simulate(**experiment, snr=70) - table).std().to_numpy() * filtered(table.shape, 0.4)
    model = discover(table)
    assert model.status == "ok"
    assert {line.nodes for line in model.lines} == {tuple(sorted(np.take(grid.nodes, e))) for e in grid.ends}
