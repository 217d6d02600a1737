"""Videos and tables, each sent to its reader and joined as the runs of one time series."""

from __future__ import annotations

import inspect
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vid2dae import tables, video
from vid2dae.errors import InputError
from vid2dae.series import TimeSeries
from vid2dae.tables.hints import Hints

if TYPE_CHECKING:
    from vid2dae.video import Track


@dataclass(frozen=True)
class Inputs:
    """The data, how they were understood, and the track of each video among them."""

    series: TimeSeries
    names: tuple[str, ...]  # each source's path, or its type if it is not a file
    summary: tuple[str, ...]
    warnings: tuple[str, ...]
    tracks: tuple[Track, ...]

    @property
    def lone_track(self) -> Track | None:
        """The track, if the data are one video and nothing else."""
        return self.tracks[0] if len(self.tracks) == len(self.names) == 1 else None


def gather(data: Any, options: Mapping[str, Any], *, progress: bool = False) -> Inputs:
    """Track the videos and read the tables in `data`, with the options of `track` and `read`."""
    sources = _sources(data)
    is_video = [isinstance(source, Path) and video.is_video(source) for source in sources]
    for_videos, for_tables = _shared_out(options, any(is_video), not all(is_video))
    if any(is_video) and not all(is_video):  # a bad table should not wait for the tracking
        tables.load(
            [source for source, film in zip(sources, is_video, strict=True) if not film], **for_tables
        )
    tracks = {
        place: video.follow(sources[place], progress=progress, **for_videos)
        for place in range(len(sources))
        if is_video[place]
    }
    reading = tables.load(
        [tracks[place].to_series() if place in tracks else source for place, source in enumerate(sources)],
        **for_tables,
    )
    several = len(sources) > 1
    summary = [
        f"{sources[place].name}: {line}" if several else line
        for place, track in tracks.items()
        for line in track.summary
    ]
    if several or not tracks:
        summary.append(f"Read {reading.summary}")
    return Inputs(
        series=reading.series,
        names=tuple(
            dict.fromkeys(str(s) if isinstance(s, Path) else f"<{type(s).__name__}>" for s in sources)
        ),
        summary=tuple(summary),
        warnings=(*(text for track in tracks.values() for text in track.warnings), *reading.warnings),
        tracks=tuple(tracks.values()),
    )


def _sources(data: Any) -> list[Any]:
    listed = data if isinstance(data, Sequence) and not isinstance(data, str | bytes) else [data]
    if not listed:
        raise InputError("no input was given: the list is empty")
    sources = [Path(each).expanduser() if isinstance(each, str | os.PathLike) else each for each in listed]
    for source in sources:
        if isinstance(source, Path) and not os.path.exists(source):  # noqa: PTH110 (it never raises)
            raise InputError(f"{source}: no such file")
    return sources


def _shared_out(
    options: Mapping[str, Any], has_videos: bool, has_tables: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options for the tracker and those for the table reader. One that nothing would use is refused."""
    tracking = set(inspect.signature(video.follow).parameters) - {"path", "progress"}
    reading = {hint.name for hint in fields(Hints)}
    if unknown := sorted(options.keys() - tracking - reading):
        raise TypeError(f"discover() got an unexpected keyword argument {unknown[0]!r}")
    given = {name: value for name, value in options.items() if value is not None}
    for_videos = {name: given[name] for name in given.keys() & tracking} if has_videos else {}
    for_tables = {name: given[name] for name in given.keys() & reading} if has_tables else {}
    if unused := sorted(given.keys() - for_videos.keys() - for_tables.keys()):
        kind = "table" if has_videos else "video"
        raise InputError(f"{unused[0]} is an option for {kind}s, and no input is a {kind}; leave it out")
    return for_videos, for_tables
