"""From video or time series to constraints and equations of motion."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from vid2dae._version import __version__
from vid2dae.errors import InputError, Vid2daeWarning

__all__ = [
    "AlgebraicFinder",
    "DynamicsFinder",
    "InputError",
    "Model",
    "Vid2daeWarning",
    "__version__",
    "discover",
    "fit",
    "read",
    "track",
]

if TYPE_CHECKING:
    from vid2dae import report as report
    from vid2dae.discovery.api import discover, fit
    from vid2dae.model import Model
    from vid2dae.sodas.estimators import AlgebraicFinder, DynamicsFinder
    from vid2dae.tables import read
    from vid2dae.video import track
else:
    # Imported on first use, so that `vid2dae track` does not wait for SciPy and pandas.
    _HOMES = {
        "AlgebraicFinder": "sodas.estimators",
        "DynamicsFinder": "sodas.estimators",
        "Model": "model",
        "discover": "discovery.api",
        "fit": "discovery.api",
        "read": "tables",
        "track": "video",
    }

    def __getattr__(name: str) -> object:
        if name == "report":
            return _import_module(f"{__name__}.report")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
