"""Taking a track's scale from the known length of the pendulum in it."""

from dataclasses import replace

import numpy as np

from vid2dae.systems.mechanics.discovery import arm_length
from vid2dae.video import Track
from vid2dae.video.calibration import Calibration


def in_metres(track: Track, length: float) -> Track:
    """A track in pixels, scaled so that its first arm is `length` metres long."""
    pixels = arm_length(track.to_series())
    scale = length / pixels
    return replace(
        track,
        xy=track.xy * scale,
        calibration=replace(
            track.calibration or Calibration(None, None), to_metres=np.diag([scale, scale, 1.0])
        ),
        summary=(*track.summary, f"Scaled to metres: the arm of {length:g} m is {pixels:.1f} px long"),
    )
