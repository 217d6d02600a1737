"""From data that have been read to a model that records where it came from."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from vid2dae import systems
from vid2dae._version import __version__
from vid2dae.discovery.columns import Measured, measure
from vid2dae.discovery.doubt import with_marker_weighed
from vid2dae.discovery.footage import clues, with_stills
from vid2dae.discovery.request import FitRequest, Request
from vid2dae.discovery.spelling import search_options
from vid2dae.errors import InputError
from vid2dae.model import Model
from vid2dae.prepare.noise import is_random_walk
from vid2dae.series import TimeSeries
from vid2dae.systems import mechanics
from vid2dae.systems.options import Options
from vid2dae.video import is_video


def read(data: Any, request: Request, reading_options: Mapping[str, Any], *, progress: bool) -> Measured:
    """Track the videos and read the tables. A slip in a user's equations does not wait for the tracking."""
    if (
        isinstance(request, FitRequest)
        and isinstance(source := _first(data), Path)
        and source.is_file()
        and is_video(source)
    ):
        from vid2dae.discovery.fitting import check_syntax

        check_syntax(request)
    return measure(data, reading_options, request.inputs, progress=progress)


def search(inputs: Measured, request: Request, reading_options: Mapping[str, Any]) -> Model:
    """Fit the user's equations, or hand the data to the domain that they belong to."""
    import scipy.linalg  # noqa: F401 (SciPy has its own BLAS, which must be loaded to be limited)

    # The finders and the fitter solve many small problems, on which BLAS threads only wait for each other.
    with threadpool_limits(1, user_api="blas"):
        if isinstance(request, FitRequest):
            from vid2dae.discovery.fitting import fitted

            model = fitted(inputs, request, reading_options)
        else:
            model = _discovered(inputs, request)
    if inputs.lone_track:
        model = with_stills(model, inputs.lone_track)
    provenance = {
        "version": __version__,
        "inputs": list(inputs.names),
        "options": _plain({**request.given(), **reading_options}),
        "read": list(inputs.summary),
    }
    return replace(
        model,
        warnings=tuple(dict.fromkeys((*inputs.warnings, *model.warnings))),
        provenance={**model.provenance, **provenance},
    )


def _discovered(inputs: Measured, request: Request) -> Model:
    options = search_options(request, inputs.series, inputs.driving)
    seen = clues(inputs.lone_track) if inputs.lone_track else None
    stated = request.stated_system()
    system = stated or systems.recognise(inputs.series, options)
    model = _discover(system, inputs.series, replace(options, pivots=seen.pivots) if seen else options)
    if not stated and (second := _second_opinion(model, inputs, options)):
        with suppress(InputError):
            other = _discover(second, inputs.series, replace(options, sensors=True))
            model = other if other.status == "ok" else model
    if system == "mechanics" and seen and not options.inputs:
        model = with_marker_weighed(model, seen, lambda series: _discover(system, series, options))
    return model


def _second_opinion(model: Model, inputs: Measured, options: Options) -> str | None:
    """The system to try next where the names of a table's columns may have misled.

    Its x and y may be predator and prey, and its voltage an oscillator whose rate was not measured.
    """
    if model.status == "ok" or inputs.tracks:
        return None
    if model.system == "generic":
        return "mechanics" if not model.dynamics and mechanics.oscillates(inputs.series, options) else None
    if model.system != "mechanics":
        return None
    # One stroke under a steady pull always obeys some first-order law too, which says nothing of the next.
    is_stroke = any(quantity.name == "acceleration" for quantity in model.quantities)
    return None if is_stroke or is_random_walk(inputs.series) else "generic"


def _discover(system: str, series: TimeSeries, options: Options) -> Model:
    model: Model = systems.domain(system).discover(series, options)
    return model


def _first(data: Any) -> Any:
    source = data[0] if isinstance(data, list | tuple) and data else data
    return Path(source).expanduser() if isinstance(source, str) else source


def _plain(value: object) -> object:
    """The value as JSON can hold it."""
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if isinstance(value, str | int | float | None) else str(value)
