"""The example motions against closed forms."""

import numpy as np
from pytest import approx

from vid2dae.systems.mechanics import example_motions


def test_a_driven_spring_settles_at_the_textbook_amplitude():
    late = example_motions.driven(30, 2, 100, 8, 14)(np.linspace(12, 14, 2000))
    assert late.max() == approx(100 / np.hypot(30 - 64, 2 * 8), rel=1e-3)


def test_a_ball_rebounds_to_the_square_of_its_restitution():
    t = np.linspace(0, 2.4, 4000)
    height = example_motions.bouncing(200, 100, 0.7)(t)[:, 0]
    assert (height[0], height[t > 1].max()) == approx((100, 49), rel=1e-3)
