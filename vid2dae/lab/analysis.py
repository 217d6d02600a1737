"""One analysis for the page: the command line's steps, with news of each."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable
from contextlib import chdir
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from vid2dae.lab.settings import Settings
from vid2dae.lab.worker import Tell

if TYPE_CHECKING:
    from vid2dae.discovery.columns import Measured
    from vid2dae.model import Model

# Seconds between reports of the frames done: more often than the page asks.
_PACE = 0.05


@dataclass(frozen=True)
class Analysis:
    """A job for the worker.

    Attributes:
        source: the file, as the student would name it in `folder`. Messages and the model name it so too.
        inputs: the data, if they have been read with these settings before.

    It tells:
        "progress": a step's name, with the frames done and expected if it counts any.
        "inputs": the data, to be given back with a later job.
        "result": what the page shows, and the downloads that go with it.
        "report": one more download, which is slow to make.
    """

    source: Path
    folder: Path
    settings: Settings
    inputs: Measured | None

    def run(self, tell: Tell) -> None:
        from vid2dae.discovery.search import read, search
        from vid2dae.report.page import render
        from vid2dae.systems.progress import step, step_listener
        from vid2dae.video.reading.clip import frame_listener

        step_listener.set(lambda text: tell("progress", (text, 0, 0)))
        frame_listener.set(_paced(tell))
        request, options = self.settings.request(), self.settings.reading
        with chdir(self.folder):
            if (inputs := self.inputs) is None:
                step(f"Reading {self.source.name}")
                inputs = read(self.source, request, options, progress=True)
                tell("inputs", inputs)
                self._show(tell, inputs, None)
            step("Fitting your equations" if "model" in self.settings.given else "Searching for equations")
            model = search(inputs, request, options)
            command = self.settings.command(self.source)
            model = replace(model, provenance={**model.provenance, "command": command})
            self._show(tell, inputs, model)
            step("Drawing the report")
            tell("report", (self._named("report.html"), render(model).encode(errors="replace")))

    def _show(self, tell: Tell, inputs: Measured, model: Model | None) -> None:
        from vid2dae.discovery.footage import as_analysed
        from vid2dae.lab.display import display

        track = inputs.tracks[0] if inputs.tracks else None
        if track and model:
            track = as_analysed(track, model)
        if track:
            downloads = {"track": (self._named("track.csv"), _saved(track.save))}
        else:
            table = inputs.series.to_frame().to_csv(index=False)
            downloads = {"track": (self._named("data.csv"), table.encode())}
        if model:
            downloads["model"] = self._named("model.json"), _saved(model.save)
        tell("result", ({**display(inputs, track, model), "settings": self.settings.given}, downloads))

    def _named(self, ending: str) -> str:
        return f"{self.source.stem}-{ending}".encode(errors="replace").decode()


def _saved(save: Callable[[Path], None]) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        save(path := Path(folder, "download"))
        return path.read_bytes()


def _paced(tell: Tell) -> Callable[[str, int, int], None]:
    due = 0.0

    def count(label: str, done: int, expected: int) -> None:
        nonlocal due
        if time.monotonic() >= due or done == expected:
            due = time.monotonic() + _PACE
            tell("progress", (label, done, expected))

    return count
