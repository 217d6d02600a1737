"""Any table of states: polynomial relations and first-order equations, with no prior knowledge."""

from vid2dae.model import Model
from vid2dae.series import TimeSeries
from vid2dae.systems.first_order import discovery
from vid2dae.systems.first_order.priors import Priors
from vid2dae.systems.options import Options


def discover(series: TimeSeries, options: Options) -> Model:
    return discovery.discover(series, options, Priors())
