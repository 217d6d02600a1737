"""Power grids: lines and swing equations from phasor measurements, and grids to simulate."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from vid2dae.systems.grid.columns import looks_like_grid

if TYPE_CHECKING:
    from vid2dae.model import Model
    from vid2dae.series import TimeSeries
    from vid2dae.systems.grid.examples import ieee, random_grid
    from vid2dae.systems.grid.matpower import read_matpower
    from vid2dae.systems.grid.network import Grid
    from vid2dae.systems.options import Options

__all__ = ["Grid", "ieee", "random_grid", "read_matpower"]

# Every table is offered to this package first, so the solvers are imported only when they are used.
_HOMES = {"Grid": "network", "ieee": "examples", "random_grid": "examples", "read_matpower": "matpower"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def recognises(series: TimeSeries, options: Options) -> bool:
    """Whether the columns are named like measurements at several buses."""
    return bool(options.rename) or looks_like_grid(series)


def discover(series: TimeSeries, options: Options) -> Model:
    """The grid's power balances, lines and swing equations."""
    from vid2dae.systems.grid import discovery

    return discovery.discover(series, options)
