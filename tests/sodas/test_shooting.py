import numpy as np
from pytest import approx
from scipy.optimize import curve_fit

from vid2dae.sodas.shooting import Flow, Samples, shoot
from vid2dae.sodas.stepwise import stepwise


def test_a_long_memory_is_least_squares_on_the_closed_form_solution():
    t = np.linspace(0, 4, 300)
    y = 3 * np.exp(-0.7 * t) + 0.02 * np.random.default_rng(0).normal(size=len(t))
    (_, rate), covariance = curve_fit(lambda t, a, k: a * np.exp(-k * t), t, y)
    flow = Flow(lambda state, p: -p[0] * state, lambda state, p: state, np.ones(1))
    samples = Samples(t, np.zeros(len(t), int), y[:, None], np.array([0.02]), np.array([0.02]))
    fit = shoot(flow, samples, np.array([2.0]), y[None], memory=200)
    assert fit.converged
    assert fit.parameters[0] == approx(rate, rel=1e-4)
    assert 0.99 < fit.stderr[0] / np.sqrt(covariance[1, 1]) < 1.6


def test_stepwise_swaps_its_way_out_of_a_misleading_first_choice():
    costs = {(): 10, (0,): 5, (0, 1): 4, (1, 2): 1}
    tried = stepwise(lambda supports: np.array([costs.get(s, 20.0) for s in supports]), size=3)
    assert min(tried, key=tried.get) == (1, 2)
