"""What a grid's lines must earn. Costs are those of the engine's score: -2 ln of a probability."""

from scipy.special import chdtri

from vid2dae.engine.regression import term_price

HIDDEN = 3.0  # standard errors within which a value could hide
SLACK = 1.25  # noise levels are estimates, so a residual's variance may be this much above its share
NEARLY = 0.1  # of a variation: what a rough law may leave, as when voltages change by a percent or two
WIDESPREAD = 0.1  # with this share of a network in doubt, the joint fit may be wrong anywhere
ALL_PAIRS = 60  # nodes up to which work and output may grow with the square of the grid
LINES_AT_A_NODE = 4  # to start a search from; few buses have more
SETTLED = 0.3  # a gain in χ² that changes no decision
_FALSE_ALARM = 1e-3  # how often any balance of a right network fails by chance


def price(count: int, size: int) -> float:
    """What a line must gain in a fit of `size` values at `count` nodes: it is picked among all pairs."""
    return term_price(count * (count - 1) / 2, size)


def by_chance(freedom: float, tests: int = 1) -> float:
    """The mean square, over the noise, that none of so many residuals of a right model exceeds."""
    return float(SLACK * chdtri(freedom, _FALSE_ALARM / tests) / freedom)
