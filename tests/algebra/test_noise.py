import numpy as np
import pandas as pd
import pytest

from vid2dae.errors import InputError
from vid2dae.prepare.noise import estimate_noise, is_random_walk, resolve_noise
from vid2dae.series import TimeSeries
from vid2dae.sodas.smoothing import smooth

T = np.linspace(0, 20, 2000)
WHITE = np.random.default_rng(0).normal(size=len(T))


def series(x, t=T, **more):
    return TimeSeries.from_frame(pd.DataFrame({"t": t, "x": x, **more}))


@pytest.mark.parametrize("samples_per_period", [500, 15])
def test_noise_is_found_under_slow_and_fast_signals(samples_per_period):
    signal = 100 * np.sin(2 * np.pi * np.arange(len(T)) / samples_per_period)
    assert estimate_noise(series(signal + 0.5 * WHITE))[0, 0] == pytest.approx(0.5, rel=0.1)


def test_noise_is_unmoved_by_outliers_gaps_and_uneven_steps():
    t = np.sort(np.random.default_rng(1).uniform(0, 20, len(T)))
    x = 10 * np.sin(t) + 0.2 * WHITE
    x[::97], x[500:600] = 80, np.nan
    assert estimate_noise(series(x, t))[0, 0] == pytest.approx(0.2, rel=0.1)


def test_each_run_has_its_own_noise():
    run = np.repeat([0, 1], len(T) // 2)
    noise = estimate_noise(series(np.sin(T) + np.where(run, 0.1, 0.01) * WHITE, run=run))
    assert noise[[0, -1], 0] == pytest.approx([0.01, 0.1], rel=0.1)


def test_rounding_counts_as_noise():
    assert estimate_noise(series(np.round(4 * np.sin(T))))[0, 0] == pytest.approx(1 / np.sqrt(12))


@pytest.mark.parametrize("noise", [{"y": 1.0}, -1.0, np.ones(3)])
def test_unusable_noise_is_refused(noise):
    with pytest.raises(InputError, match="noise"):
        resolve_noise(series(WHITE), noise)


@pytest.mark.parametrize("kind", ["savgol", "spline"])
def test_smoothing_gives_a_sine_and_its_cosine(kind):
    data = series(np.sin(T) + 0.05 * WHITE)
    assert np.std(smooth(data, kind=kind)["x"] - np.sin(T)) < 0.02
    assert np.std(smooth(data, kind=kind, derivative=1)["x"] - np.cos(T)) < 0.07


def test_clean_samples_are_not_smoothed():
    assert smooth(series(np.sin(5 * T)))["x"] == pytest.approx(np.sin(5 * T), abs=1e-9)


def test_only_a_random_walk_is_taken_for_one():
    rng, t = np.random.default_rng(0), np.arange(600.0)

    def is_walk(values):
        return is_random_walk(TimeSeries(t, values[:, None], ("x",), np.zeros(600, np.intp)))

    assert is_walk(rng.normal(size=600).cumsum())
    waves = [
        np.sin(t / width) + level * rng.normal(size=600)
        for width in (1, 4, 20, 80)
        for level in (0, 0.03, 0.1, 0.3)
    ]
    assert not any(map(is_walk, waves))
