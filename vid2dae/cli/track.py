"""`vid2dae track`."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import click

from vid2dae.cli import batch
from vid2dae.cli.sections import Sectioned, section
from vid2dae.cli.shared import (
    PATH,
    Exit,
    check_input,
    checked_output,
    checked_overlay,
    command_line,
    force_option,
    named_output,
    note,
    output_option,
    overlay_name,
    overlay_option,
    say,
    suggest,
    warn,
    with_paths,
)
from vid2dae.cli.track_options import save_candidates, take_track_options, track_options
from vid2dae.discovery.request import checked_request
from vid2dae.errors import InputError
from vid2dae.outputs import is_stream


@dataclass(frozen=True)
class Tracked:
    summary: tuple[str, ...]
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Tracking:
    """Track one clip and write what was asked for."""

    source: Path
    output: Path
    overlay: Path | None
    options: dict[str, Any]
    length: float | None
    progress: bool = True

    def run(self) -> Tracked:
        from vid2dae import video

        found = video.follow(self.source, progress=self.progress, **self.options)
        if self.length:
            from vid2dae.discovery.scaling import in_metres

            found = in_metres(found, self.length)
        found.save(self.output)
        if self.overlay:
            video.write_overlay(found, self.overlay, progress=self.progress)
        picture = save_candidates(found, Path() if is_stream(self.output) else self.output.parent)
        return Tracked(found.summary, (*found.warnings, picture) if picture else found.warnings)

    @property
    def outputs(self) -> list[Path]:
        return [path for path in (self.output, self.overlay) if path]

    def is_finished(self) -> bool:
        """Outputs are written atomically, so one that exists is whole."""
        filmed = self.source.stat().st_mtime
        return all(path.is_file() and path.stat().st_mtime >= filmed for path in self.outputs)


@click.command(cls=Sectioned, short_help="Follow the markers in a video and write their track.")
@click.argument("videos", metavar="VIDEO...", nargs=-1, required=True, type=PATH)
@section(
    "Outputs",
    output_option("The track file, or a folder for several. [default: the video's name with .csv]"),
    overlay_option("Also write the video with the marks drawn on. [default: NAME-overlay.mp4]"),
    force_option,
)
@section(
    "Tracking",
    track_options,
    click.option(
        "--length", type=float, metavar="METRES", help="The pendulum's true length, which sets the scale."
    ),
)
@section("Batches", batch.batch_options)
def track(videos: tuple[Path, ...], jobs: int | None, cluster: str | None, **values: Any) -> None:
    """Find the moving markers in each VIDEO, follow them, and write their positions as CSV."""
    options = with_paths(take_track_options(values))
    if checked_request(length=values["length"]).length and options.keys() & {"scale", "plane"}:
        raise click.UsageError("--length cannot be used with --scale or --plane: each sets the scale.")
    batch.check_batch(jobs, cluster, options)
    videos = tuple(dict.fromkeys(videos))
    if len(videos) > 1:
        batch.make_folders({"-o": values["output"], "--overlay": values["overlay"]})
    work, finished, refused = _plan(videos, options, **values)
    if finished:
        note(f"Skipping {len(finished)} of {len(videos)}: finished earlier")
    if len(videos) == 1 and not cluster:
        _track_one(work, refused)
        return
    for failure in refused:
        note(f"Error: {failure.message}")
    work = [replace(job, progress=not cluster and (jobs or 1) == 1) for job in work]
    written, failed = _track_many(work, jobs, cluster)
    failures = [*refused, *failed]
    if failures:
        note(f"{len(failures)} of {len(videos)} clips were not tracked")
    if tracks := sorted([*finished, *written]):
        note(f"Next: vid2dae discover --each {_shortened(tracks)}")
    click.get_current_context().exit(max((failure.status for failure in failures), default=Exit.OK))


def _plan(
    videos: Sequence[Path],
    options: dict[str, Any],
    *,
    output: Path | None,
    overlay: Path | None,
    length: float | None,
    force: bool,
    resume: bool,
) -> tuple[list[Tracking], list[Path], list[batch.Failure]]:
    """The clips to track, the tracks that are finished, and why the other clips are refused."""
    work, finished, refused, claims = [], [], [], batch.Claims()
    for source in videos:
        try:
            check_input(source)
            if source.suffix.lower() == ".csv":
                raise InputError(f"{source} is a table, not a video; give it to vid2dae discover")
            default = (source if source.name not in ("", "..") else source.resolve()).with_suffix(".csv")
            drawn = overlay and named_output(overlay, overlay_name(source))
            job = Tracking(source, named_output(output, default), drawn, options, length)
            claims.take(source, job.outputs)
            if resume and job.is_finished():
                finished.append(job.output)
                continue
            checked_output(output, default, force=force, inputs=videos)
            if overlay:
                checked_overlay(overlay, source, force=force, inputs=videos)
            work.append(job)
        except (InputError, OSError) as error:
            refused.append(batch.failure(source, error))
    return work, finished, refused


def _track_one(work: Sequence[Tracking], refused: Sequence[batch.Failure]) -> None:
    if refused:
        raise InputError(refused[0].message)
    for job in work:
        tracked = job.run()
        say("\n".join(tracked.summary))
        for message in tracked.warnings:
            warn(message)
        note(f"Wrote {' and '.join(map(str, job.outputs))}")
        suggest("discover", job.output)


def _track_many(
    work: Sequence[Tracking], jobs: int | None, cluster: str | None
) -> tuple[list[Path], list[batch.Failure]]:
    outputs = {job.source: job.output for job in work}
    written, failed = [], []
    with closing(batch.run_all(work, jobs=jobs, cluster=cluster)) as results:
        for source, result in results:
            if isinstance(result, batch.Failure):
                note(f"Error: {result.message}")
                failed.append(result)
                continue
            say(f"{source}: {'; '.join(result.summary)}")
            for message in result.warnings:
                warn(batch.naming(source, message))
            written.append(outputs[source])
    note(f"Wrote {len(written)} track{'s' * (len(written) != 1)}")
    return written, failed


def _shortened(paths: Sequence[Path]) -> str:
    """The paths for a shell: by a wildcard if it matches just these, else in full."""
    folder = paths[0].parent
    if command_line(folder) == str(folder) and set(folder.glob("*.csv")) == set(paths):
        return str(folder / "*.csv")
    return command_line(*paths)
