"""What each kind of system brings to the shared search: a library, priors and coordinates.

Each domain is a module with `discover(series, options) -> Model`. All but the last also have
`recognises(series, options) -> bool`.
"""

from __future__ import annotations

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from vid2dae.series import TimeSeries
    from vid2dae.systems.options import Options

# In the order in which they are offered the data; the last takes anything.
SYSTEMS = ("grid", "mechanics", "reactions", "generic")


def domain(system: str) -> ModuleType:
    """The module for one of `SYSTEMS`, imported only now."""
    return import_module(f"{__name__}.{system}")


def recognise(series: TimeSeries, options: Options) -> str:
    """The first of `SYSTEMS` that these data look like."""
    *particular, fallback = SYSTEMS
    return next((system for system in particular if domain(system).recognises(series, options)), fallback)
