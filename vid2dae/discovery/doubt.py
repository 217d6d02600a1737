"""Letting the physics settle which of the things that move in a video is the marker."""

import shlex
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from vid2dae.discovery.footage import Clues
from vid2dae.errors import InputError
from vid2dae.model import Model
from vid2dae.series import TimeSeries
from vid2dae.systems.status import concluded

# Each costs a whole search, and the tracker lists the likeliest first.
_MOST_TRIED = 2
# Radians. A path that turns less may be that of a car that brakes, or of someone who walks by.
_BEND = 0.5


def with_marker_weighed(model: Model, clues: Clues, discover: Callable[[TimeSeries], Model]) -> Model:
    """The model of the marker, or of another thing that swings or flies if the marker obeys no law.

    Where the marker is in doubt, a swing or a flight that no other candidate has settles it. A steady drift
    does not, since anything that passes by has one.
    """
    if model.status == "ok" and not clues.doubt:
        return model
    lawful: dict[str, Model] = {}
    for options, series in list(clues.runners_up.items())[:_MOST_TRIED]:
        with suppress(InputError):
            if (other := discover(series)).status == "ok" and not _swing_alike(model, other):
                lawful[options] = other
    clip = shlex.quote(clues.path)
    commands = " or ".join(f"vid2dae discover {clip} {options}" for options in lawful)
    if model.status == "ok":
        if _is_telling(model) and not lawful:
            return model
        advice = (
            f"To follow the other: {commands}" if lawful else f"To choose it: vid2dae discover {clip} --pick"
        )
        return concluded(model, [f"The marker is in doubt: {clues.doubt}. {advice}"])
    if not model.dynamics and len(lawful) == 1 and _is_telling(other := next(iter(lawful.values()))):
        (options,) = lawful
        return _warning(
            replace(other, provenance={**other.provenance, "marker": options}),
            "The likeliest marker obeys no law, so these equations are of another thing: "
            f"the one at {options}. To check it: vid2dae discover {clip} --overlay",
        )
    if lawful:
        return _warning(model, f"Something else in the picture does obey a law. To follow it: {commands}")
    if model.dynamics:
        return model
    return _warning(
        model,
        f"To see what was followed: vid2dae track {clip} --overlay. "
        f"To click on the right thing: vid2dae discover {clip} --pick",
    )


def _swing_alike(model: Model, other: Model) -> bool:
    """Whether both have the same periods to 1%, as two parts of one thing do. Either then serves."""
    own, others = (
        [q.value for q in each.quantities if q.name.startswith("period")] for each in (model, other)
    )
    return model.status == "ok" and 0 < len(own) == len(others) and np.allclose(own, others, rtol=0.01)


def _is_telling(model: Model) -> bool:
    """Whether it is a swing, or a throw whose path bends, which nothing has by merely passing by."""
    names = {quantity.name.partition(" ")[0] for quantity in model.quantities}
    path = model.evidence.simulated if model.evidence else None
    if "acceleration" not in names or len(model.dynamics) != 2 or path is None:
        return "period" in names
    places = (path.values[(run.start <= path.t) & (path.t <= run.end), :2] @ [1, 1j] for run in model.runs)
    steps = (np.diff(z[np.isfinite(z)]) for z in places)
    return any(len(step) and abs(np.angle(step[-1] * step[0].conj())) > _BEND for step in steps)


def _warning(model: Model, text: str) -> Model:
    return replace(model, warnings=(*model.warnings, text))
