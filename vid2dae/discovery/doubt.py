"""Letting the physics settle which of the things that move in a video is the marker."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from vid2dae.discovery.footage import Clues
from vid2dae.errors import InputError
from vid2dae.model import Model
from vid2dae.series import TimeSeries

# Each costs a whole search, and the tracker lists the likeliest first.
_MOST_TRIED = 2


def with_marker_weighed(model: Model, clues: Clues, discover: Callable[[TimeSeries], Model]) -> Model:
    """The model, with what the tracker's other candidates mean for its verdict.

    Where the marker is in doubt, a swing that no other candidate has settles it. A steady drift does not,
    since anything that passes by has one.
    """
    if model.status == "ok" and not clues.doubt:
        return model
    lawful = None
    for options, series in list(clues.runners_up.items())[:_MOST_TRIED]:
        with suppress(InputError):
            if not lawful and discover(series).status == "ok":
                lawful = options
    if model.status != "ok":
        advice = f"Something else in the picture does obey a law. To follow it, add {lawful}."
        return replace(model, warnings=(*model.warnings, advice)) if lawful else model
    swings = any(quantity.name.startswith("period") for quantity in model.quantities)
    if swings and not lawful:
        return model
    advice = f"Add {lawful} to follow the other" if lawful else "Add --point X,Y to choose"
    return replace(
        model,
        status="partial",
        warnings=(*model.warnings, f"The marker is in doubt: {clues.doubt}. {advice}."),
    )
