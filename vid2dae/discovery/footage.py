"""Putting a model back into the picture of the video that it came from."""

from dataclasses import replace
from functools import partial

import numpy as np

from vid2dae.model import Model
from vid2dae.model.parts import Still
from vid2dae.series import Array, Indices
from vid2dae.video import Track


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
