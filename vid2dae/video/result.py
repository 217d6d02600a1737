"""A finished track, and the track file."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from vid2dae.outputs import atomic
from vid2dae.series import Array, TimeSeries
from vid2dae.video.geometry import mapped

if TYPE_CHECKING:
    from vid2dae.video.calibration import Calibration


@dataclass(frozen=True, eq=False)
class RunnerUp:
    """Another thing that was followed, and could be the marker.

    Attributes:
        pixels: (frames, 2) its positions in the first frame's view, NaN where it was not seen.
        looks: how to know it, such as "red, 18 px across".
        options: what selects it on the command line, such as "--start 0.4000 --point 310,96".
    """

    pixels: Array
    looks: str
    options: str


@dataclass(frozen=True, eq=False)
class Pivot:
    """The point at which a marker's string is seen to aim, whatever the marker's path suggests.

    Attributes:
        pixel: (2,) in the first frame's view. It may lie outside the picture.
        covariance: (2, 2) in pixels², usually far larger along the string than across it.
    """

    pixel: Array
    covariance: Array


@dataclass(frozen=True, eq=False)
class Track:
    """Where each marker is in each decoded frame.

    Attributes:
        source: the video.
        t: (frames,) seconds.
        xy: (frames, markers, 2) positions in `unit`, NaN where a marker was not seen.
            If the camera moved, they are positions in the first frame's view.
        radii: each marker's radius in pixels.
        summary: what was found, as lines for the user.
        warnings: what the user should check.
        first_frame: the number in the video of row 0.
        playback_rate: frames a second as a player shows them, on average.
        camera_motion: (frames, 3, 3) maps from the first frame's pixels to each frame's; None on a tripod.
        calibration: the map from pixels to `unit`, if one was given.
        candidates: a PNG of the things that could be markers, if the choice or the tracking is in doubt.
        doubt: why the markers may be the wrong things, as a clause for the user; None if they are clear.
        runners_up: the other things followed in the same pass, the likeliest first.
        pivots: by the marker's place in `xy`, for those whose string can be seen.
    """

    source: Path
    t: Array
    xy: Array
    radii: tuple[float, ...]
    summary: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    first_frame: int = 0
    playback_rate: float = 30.0
    camera_motion: Array | None = None
    calibration: Calibration | None = None
    candidates: bytes | None = None
    doubt: str | None = None
    runners_up: tuple[RunnerUp, ...] = ()
    pivots: Mapping[int, Pivot] = field(default_factory=dict)

    @property
    def unit(self) -> str:
        """ "px" or "m"."""
        return self.calibration.unit if self.calibration else "px"

    @property
    def names(self) -> tuple[str, ...]:
        """`x, y` for one marker, and `x1, y1, x2, y2, ...` for several."""
        count = self.xy.shape[1]
        return tuple(f"{axis}{marker + 1 if count > 1 else ''}" for marker in range(count) for axis in "xy")

    def to_series(self) -> TimeSeries:
        return TimeSeries(
            self.t,
            self.xy.reshape(len(self.t), -1),
            self.names,
            np.zeros(len(self.t), np.intp),
            units=dict.fromkeys(self.names, self.unit),
            time_unit="s",
            source=self.source.name,
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the track file."""
        in_pixels = self.unit == "px"
        header = ["t", *self.names] if in_pixels else ["t (s)", *(f"{name} (m)" for name in self.names)]
        # A thousandth of a pixel, or as many digits across the track whatever its size in metres.
        style = ".3f" if in_pixels else ".7g"
        with atomic(Path(path)) as draft, draft.open("w", encoding="utf-8", newline="") as file:
            file.write(",".join(header) + "\n")
            for time, row in zip(self.t, self.xy.reshape(len(self.t), -1), strict=True):
                cells = ("" if np.isnan(value) else format(value, style) for value in row)
                file.write(f"{time:.7f},{','.join(cells)}\n")

    def frame(self, row: int = 0) -> NDArray[np.uint8]:
        """The upright RGB picture of this row, decoded afresh."""
        from vid2dae.video.reading.opening import open_clip

        clip = open_clip(self.source, self.playback_rate)
        return clip.picture(self.first_frame + range(len(self.t))[row])[..., ::-1].copy()

    def from_pixels(self, pixels: Array) -> Array:
        """Pixels (..., 2) of the first frame's view in the track's coordinates."""
        return self.calibration.from_pixels(pixels) if self.calibration else pixels

    def to_pixels(self, xy: ArrayLike, row: int = 0) -> Array:
        """Where positions (..., 2) in the track's coordinates lie in `frame(row)`."""
        points = np.array(xy, dtype=float)
        if self.calibration:
            points = self.calibration.to_pixels(points)
        return points if self.camera_motion is None else mapped(self.camera_motion[row], points)
