"""One discovery or fit as the command line runs it: read, search, and write the files that were asked for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vid2dae.cli.shared import checked_output, checked_overlay, named_output, overlay_name
from vid2dae.cli.track_options import save_candidates
from vid2dae.discovery.request import Request
from vid2dae.errors import InputError
from vid2dae.outputs import atomic, is_stream
from vid2dae.systems.progress import showing

if TYPE_CHECKING:
    from vid2dae.discovery.columns import Measured
    from vid2dae.model import Model


@dataclass(frozen=True)
class Outputs:
    """The files of one discovery, or folders for them."""

    json: Path | None = None
    report: Path | None = None
    overlay: Path | None = None
    sbml: Path | None = None

    def paths(self) -> list[Path]:
        return [path for path in (self.json, self.report, self.overlay, self.sbml) if path]

    def named_after(self, source: Path) -> Outputs:
        """With a file name in each folder."""
        return Outputs(
            self.json and named_output(self.json, source.with_suffix(".json")),
            self.report and named_output(self.report, source.with_suffix(".html")),
            self.overlay and named_output(self.overlay, overlay_name(source)),
            self.sbml and named_output(self.sbml, source.with_suffix(".xml")),
        )

    def check(self, source: Path, *, force: bool, inputs: Sequence[Path]) -> None:
        for given, suffix in ((self.json, ".json"), (self.report, ".html"), (self.sbml, ".xml")):
            if given:
                checked_output(given, source.with_suffix(suffix), force=force, inputs=inputs)
        if self.overlay:
            from vid2dae.video import is_video

            if not is_video(source):
                raise InputError(f"--overlay draws on a video, and {source} is not one")
            checked_overlay(self.overlay, source, force=force, inputs=inputs)
        paths = self.named_after(source).paths()
        if len({path.resolve() for path in paths}) < len(paths):
            raise InputError("--json, --report, --sbml and --overlay must each name a different file")


@dataclass(frozen=True)
class Analysis:
    sources: tuple[Path, ...]
    request: Request
    options: dict[str, Any]  # of the tracker and the table reader
    outputs: Outputs
    command: str  # as typed, for the model to record
    progress: bool = True
    folder: Path = Path()  # where the command was given; a cluster's workers are elsewhere

    @property
    def files_read(self) -> list[Path]:
        return [
            *self.sources,
            *self.request.files(),
            *(v for v in self.options.values() if isinstance(v, Path)),
        ]

    def read(self) -> Measured:
        from vid2dae.discovery.search import read

        return read(self.sources, self.request, self.options, progress=self.progress)

    def search(self, inputs: Measured) -> Model:
        from vid2dae.discovery.search import search

        with showing(self.progress):
            model = search(inputs, self.request, self.options)
        return replace(model, provenance={**model.provenance, "command": self.command})

    def save_pictures(self, inputs: Measured) -> list[str]:
        """Save the candidates of each doubtful track beside the other outputs, and say where."""
        folder = next((path.parent for path in self.outputs.paths() if not is_stream(path)), self.folder)
        return [line for track in inputs.tracks if (line := save_candidates(track, folder))]

    def write(self, model: Model, inputs: Measured) -> None:
        if self.outputs.json:
            model.save(self.outputs.json)
        if self.outputs.report:
            from vid2dae.report import write_report

            write_report(model, self.outputs.report)
        if self.outputs.sbml and model.dynamics:
            with atomic(self.outputs.sbml) as draft:
                draft.write_text(model.to_sbml(), encoding="utf-8")
        if self.outputs.overlay:
            from vid2dae.discovery.footage import as_analysed, simulated_positions
            from vid2dae.video import write_overlay

            track = as_analysed(inputs.tracks[0], model)
            write_overlay(
                track, self.outputs.overlay, simulated_positions(model, track), progress=self.progress
            )
