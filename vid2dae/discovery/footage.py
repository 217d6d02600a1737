"""What a video knows beside its track, and putting a model back into its picture."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from vid2dae.model import Model
from vid2dae.model.parts import Still
from vid2dae.series import Array, Indices, TimeSeries
from vid2dae.video import Track


@dataclass(frozen=True)
class Clues:
    """What the picture says that the track's columns do not, in the track's own coordinates and unit.

    Attributes:
        path: the video, as the user named it.
        doubt: why the marker may be the wrong thing, as a clause for the user; None if it is clear. The
            tracker has already warned of it.
        runners_up: the track (`x`, `y`) of each other thing that could be the marker, the likeliest first,
            under the options that select it, such as "--point 310,96". Shadows and parts of the chosen
            markers are not among them.
        pivots: the point (2,) at which a marker's string aims and its covariance (2, 2), under the marker's
            columns, such as ("x", "y"). It is measured from the string's direction alone, so it owes
            nothing to the path's curvature, and perspective does not move it off the pivot's image.
    """

    path: str
    doubt: str | None
    runners_up: dict[str, TimeSeries]
    pivots: dict[tuple[str, ...], tuple[Array, Array]]


def clues(track: Track) -> Clues:
    runners_up = {
        other.options: replace(track, xy=track.from_pixels(other.pixels)[:, None]).to_series()
        for other in track.runners_up
    }
    pivots = {}
    for marker, pivot in track.pivots.items():
        here, *beside = track.from_pixels(pivot.pixel + np.array([[0, 0], [1, 0], [0, 1]]))
        jacobian = (np.array(beside) - here).T
        pivots[track.names[2 * marker : 2 * marker + 2]] = here, jacobian @ pivot.covariance @ jacobian.T
    return Clues(str(track.source), track.doubt, runners_up, pivots)


def as_analysed(track: Track, model: Model) -> Track:
    """The track of what the model describes, which may be one of the runners-up."""
    other = next((each for each in track.runners_up if each.options == model.provenance.get("marker")), None)
    return (
        replace(track, xy=track.from_pixels(other.pixels)[:, None], radii=track.radii[:1]) if other else track
    )


def with_stills(model: Model, track: Track) -> Model:
    """The model, able to show its geometry on a frame."""
    if model.evidence is None:
        return model
    return replace(model, evidence=replace(model.evidence, still=partial(_still, track)))


def simulated_positions(model: Model, track: Track) -> Array | None:
    """Where the model puts each marker in each frame, NaN where it has none; None if it has none at all."""
    simulated = model.evidence.simulated if model.evidence else None
    if simulated is None:
        return None
    rows = _nearest_rows(track, simulated.t)
    positions = np.full((len(track.t), len(track.names)), np.nan)
    for column, name in enumerate(track.names):
        if name in simulated.names:
            positions[rows, column] = simulated[name]
    return positions.reshape(track.xy.shape) if np.isfinite(positions).any() else None


def _still(track: Track, t: float) -> Still:
    row = int(_nearest_rows(track, np.array([t]))[0])
    return Still(track.frame(row), float(track.t[row]), partial(track.to_pixels, row=row))


def _nearest_rows(track: Track, t: Array) -> Indices:
    return np.searchsorted((track.t[:-1] + track.t[1:]) / 2, t)
