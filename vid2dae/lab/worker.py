"""A process that runs one analysis at a time. Ending it is the only sure way to stop a long computation."""

from __future__ import annotations

import multiprocessing
import os
import signal
import tempfile
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

from vid2dae._version import __version__
from vid2dae.errors import InputError

Tell = Callable[[str, Any], None]

_DIED = "the analysis stopped without a result, perhaps for lack of memory; try a shorter part of the data"


class Job(Protocol):
    def run(self, tell: Tell) -> None:
        """Do the work, and `tell` each piece of news by its kind and content."""


class Worker:
    """It starts loading the numerics at once, and keeps them from one job to the next."""

    def __init__(self, scratch: Path) -> None:
        context = multiprocessing.get_context("spawn")  # a fork would copy the server's threads' locks
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_work, args=(theirs, scratch), daemon=True)
        self._process.start()
        theirs.close()
        self._is_killed = False

    def news(self, job: Job) -> Iterator[tuple[str, Any]]:
        """Start the job, and yield what it tells. The last kind is "done" or "failed"."""
        kind = None
        try:
            self._pipe.send(job)
            while kind not in ("done", "failed"):
                kind, content = self._pipe.recv()
                yield kind, content
        except (EOFError, OSError):
            self.kill()
            yield "failed", _DIED

    @property
    def is_alive(self) -> bool:
        return not self._is_killed and self._process.is_alive()

    def kill(self) -> None:
        self._is_killed = True
        self._process.kill()
        self._process.join()


def _work(pipe: Any, scratch: Path) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches both processes, and the server ends this
    threading.Thread(target=_end_with_the_server, daemon=True).start()
    tempfile.tempdir = str(scratch)  # which the server clears, even if this process is killed

    import vid2dae.discovery.search  # noqa: F401 (while the student is still choosing a file)

    with suppress(EOFError, ConnectionError):
        while True:
            job = pipe.recv()
            try:
                job.run(lambda kind, content: pipe.send((kind, content)))
            except Exception as error:
                pipe.send(("failed", _reason(error)))
            else:
                pipe.send(("done", None))


def _reason(error: Exception) -> str:
    if isinstance(error, InputError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return _DIED
    traceback.print_exception(error)
    return (
        f"{type(error).__name__}: {error}\nThis is a fault in vid2dae {__version__}, not in your data. "
        "The terminal shows the details."
    )


def _end_with_the_server() -> None:
    if server := multiprocessing.parent_process():
        server.join()
        os._exit(1)
