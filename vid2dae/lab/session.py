"""The file that is open, its analysis, and the temporary folder that holds what they need."""

from __future__ import annotations

import re
import shutil
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath
from typing import IO, Any

from vid2dae.errors import InputError
from vid2dae.lab.analysis import Analysis
from vid2dae.lab.frames import Frames
from vid2dae.lab.settings import Settings
from vid2dae.lab.worker import Worker
from vid2dae.video import is_video


@dataclass
class Opened:
    """A file, and what is known of it so far. `source` names it in `folder`, as the student would."""

    number: int
    source: Path
    folder: Path
    is_upload: bool
    frames: Frames | None
    settings: Settings = field(default_factory=Settings)
    inputs: Any = None  # the data, as the worker read them
    read_with: dict[str, Any] | None = None  # and the options it read them with
    result: dict[str, Any] | None = None
    version: int = 0  # of the result
    downloads: dict[str, tuple[str, bytes]] = field(default_factory=dict)
    phase: str = "working"  # then "done", "failed" or "cancelled"
    progress: tuple[str, int, int] = ("", 0, 0)
    started: float = 0.0
    reason: str = ""  # for a failure


class Session:
    """One file at a time. Its methods may be called from any thread."""

    def __init__(self) -> None:
        self._temporary = tempfile.TemporaryDirectory(prefix="vid2dae-lab-", ignore_cleanup_errors=True)
        self._scratch = Path(self._temporary.name).absolute()
        self._lock = threading.RLock()
        self._worker = Worker(self._scratch)
        self._opened: Opened | None = None
        self._job: Analysis | None = None  # the one that is running
        self._analyses = 0  # how many were started, so that the page can tell two failures apart
        self._is_closed = False

    def open(self, source: Path, folder: Path | None = None) -> None:
        """Take up a file, and start to analyse it. One in a `folder` is an upload, to be removed with it."""
        path = (folder or Path.cwd()) / source
        try:
            frames = Frames(path, self._scratch) if is_video(path) else None
        except InputError as error:
            raise InputError(str(error).replace(str(path), str(source))) from None
        with self._lock:
            self._drop_file()
            number = self._opened.number + 1 if self._opened else 1
            self._opened = Opened(number, source, folder or Path.cwd(), folder is not None, frames)
            self.analyse(number, Settings())

    def receive(self, name: str, content: IO[bytes]) -> None:
        """Keep an upload under its own name, and open it. If it is refused, the last file stays open."""
        source = _file_name(name)
        folder = Path(tempfile.mkdtemp(dir=self._scratch))
        try:
            try:
                with (folder / source).open("xb") as file:
                    shutil.copyfileobj(content, file)
            except OSError as error:
                raise InputError(f"cannot keep a copy of {source}: {error.strerror}") from None
            self.open(source, folder)
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise

    def analyse(self, number: int, settings: Settings) -> None:
        """Start anew with these settings. The data are read again only if that would change them."""
        with self._lock:
            opened = self.opened(number)
            self._stop_job()
            self._ready_worker()
            inputs = opened.inputs if opened.read_with == settings.reading else None
            self._job = job = Analysis(opened.source, opened.folder, settings, inputs)
            self._analyses += 1
            opened.settings, opened.phase, opened.reason = settings, "working", ""
            opened.progress, opened.started = ("Starting", 0, 0), time.monotonic()
            if opened.frames:
                opened.frames.resume()
            threading.Thread(target=self._follow, args=(self._worker, job, opened), daemon=True).start()

    def cancel(self) -> None:
        with self._lock:
            if self._opened and self._job:
                self._stop_job()
                self._opened.phase = "cancelled"
                if self._opened.frames:
                    self._opened.frames.pause()

    def opened(self, number: int) -> Opened:
        """The open file, if it is the one that the page means."""
        opened = self._opened
        if opened is None or opened.number != number or self._is_closed:
            raise InputError("that file is no longer open")
        return opened

    def frames(self, number: int) -> Frames:
        if (frames := self.opened(number).frames) is None:
            raise InputError("a table has no frames")
        return frames

    def state(self) -> dict[str, Any]:
        """What the page asks for again and again: all that is small."""
        with self._lock:
            if (opened := self._opened) is None:
                return {"file": None}
            step, done, expected = opened.progress
            return {
                "file": {"number": opened.number, "name": opened.source.name, "dropped": opened.is_upload},
                "clip": opened.frames.state() if opened.frames else None,
                "settings": opened.settings.given,
                "analyses": self._analyses,
                "phase": opened.phase,
                "progress": {"step": step, "done": done, "expected": expected},
                "seconds": round(time.monotonic() - opened.started),
                "reason": opened.reason,
                "version": opened.version,
                "downloads": list(opened.downloads),
            }

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            self._worker.kill()
            self._drop_file()
            self._temporary.cleanup()

    def _follow(self, worker: Worker, job: Analysis, opened: Opened) -> None:
        for kind, content in worker.news(job):
            with self._lock:
                if self._job is not job:
                    return
                match kind:
                    case "progress":
                        opened.progress = content
                    case "inputs":
                        opened.inputs, opened.read_with = content, job.settings.reading
                    case "result":
                        opened.version += 1
                        opened.result, opened.downloads = content[0] | {"version": opened.version}, content[1]
                    case "report":
                        opened.downloads["report"] = content
                    case _:
                        opened.phase, opened.reason, self._job = kind, content or "", None

    def _stop_job(self) -> None:
        if self._job:
            self._job = None
            self._worker.kill()

    def _ready_worker(self) -> None:
        if not self._worker.is_alive:
            self._worker = Worker(self._scratch)

    def _drop_file(self) -> None:
        self._stop_job()
        if (opened := self._opened) is None:
            return
        if opened.frames:
            opened.frames.close()
        if opened.is_upload:
            with suppress(OSError):
                shutil.rmtree(opened.folder)


def _file_name(name: str) -> Path:
    """The name alone, which can lead to no other folder. A leading ~ would mean a user's home."""
    last = re.sub(r"[\x00-\x1f\x7f]|^~", "_", PureWindowsPath(name).name)
    if not last.strip(". "):
        raise InputError(f"{name!r} is not the name of a file")
    return Path(last)
