"""Pendulums, chains, springs, flights and other rigs, from the positions of their markers."""

from vid2dae.model import Model
from vid2dae.series import TimeSeries
from vid2dae.systems.mechanics.markers import is_position, named_markers
from vid2dae.systems.options import Options


def recognises(series: TimeSeries, options: Options) -> bool:
    """Whether every column is named like a marker's coordinate, a position or an angle."""
    paired = {name for marker in named_markers(series.names) for name in marker}
    if options.known or options.algebraic:
        return False
    own = [name for name in series.names if name not in options.inputs]
    paired |= {name for name in own if len(name) == 1 and series.units.get(name) in ("m", "cm", "px")}
    return all(n in paired or is_position(n) or series.angle_unit(n) is not None for n in own)


def oscillates(series: TimeSeries, options: Options) -> bool:
    """Whether a few columns, whatever their names, each swing to and fro twice in some run."""
    from vid2dae.systems.mechanics.curves import turns

    own = [name for name in series.names if name not in options.inputs]
    return len(own) <= 3 and all(max(turns(series[name][run]) for run in series.runs()) >= 4 for name in own)


def discover(series: TimeSeries, options: Options) -> Model:
    from vid2dae.systems.mechanics import discovery

    return discovery.discover(series, options)
