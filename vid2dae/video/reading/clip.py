"""A source of frames with their times, decoded in a thread of their own."""

from __future__ import annotations

import math
import queue
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

from vid2dae.errors import InputError
from vid2dae.video.geometry import Image

# 8K video fits; a decoder needs several frames of this size at once.
MOST_PIXELS = 36_000_000
# Frames decoded ahead: enough to ride out one slow frame, at little memory.
_AHEAD = 3

# Takes the place of the progress bar: it is told the label, the frames done and the frames expected.
frame_listener: ContextVar[Callable[[str, int, int], None] | None] = ContextVar(
    "frame_listener", default=None
)


@dataclass(frozen=True)
class Frame:
    """A decoded picture. Its memory is reused for a later frame, so copy what must be kept.

    A `shrunk` frame is such a copy, of the working picture only.
    """

    index: int
    time: float
    image: Image
    shrunk: bool = False


class Clip(ABC):
    """A video file or a sequence of images.

    Attributes:
        width, height: of the upright picture.
        rate, claimed_frames: what the container says, which is only a hint.
        pixel_aspect: a pixel's width over its height, in the upright picture.
        cut_short: whether the file ends before the length it declares.
        mended_times: how many frames of the last reading had no usable timestamp.
        damaged: whether the last reading skipped data that would not decode.
    """

    path: Path
    width: int
    height: int
    rate: float
    claimed_frames: int
    pixel_aspect = 1.0
    cut_short = False
    mended_times = 0
    damaged = False

    def frames(self, start: float = 0.0, end: float = math.inf, spacing: float = 0.0) -> Generator[Frame]:
        """The frames from `start` to `end` seconds, at least `spacing` apart, decoded ahead of their use."""
        ready: queue.Queue[Frame | BaseException | None] = queue.Queue(_AHEAD)
        stop = threading.Event()
        spare: list[Image] = []  # the picture given back last is used first, while it is still in the cache

        def decode() -> None:
            try:
                with closing(self._decoded(start, end, spacing, spare, stop.is_set)) as decoded:
                    for frame in decoded:
                        ready.put(frame)
                ready.put(None)
            except BaseException as error:  # raised again in the caller's thread
                ready.put(error)

        thread = threading.Thread(target=decode, name="vid2dae decoder", daemon=True)
        thread.start()
        try:
            while (item := ready.get()) is not None:
                if isinstance(item, BaseException):
                    raise item
                yield item
                spare.append(item.image)
        finally:
            stop.set()
            while not ready.empty():  # makes room for the decoder's last words
                ready.get()
            thread.join()

    @abstractmethod
    def picture(self, index: int) -> Image:
        """One frame."""

    @abstractmethod
    def _decoded(
        self, start: float, end: float, spacing: float, spare: list[Image], stopped: Callable[[], bool]
    ) -> Generator[Frame]:
        """As `frames`, in this thread. The `spare` pictures may be decoded into."""

    def _check_size(self) -> None:
        if self.width * self.height > MOST_PIXELS:
            raise InputError(
                f"{self.path}: frames of {self.width} × {self.height} are over the limit of "
                f"{MOST_PIXELS // 10**6} megapixels; export the clip at a smaller size"
            )


def counted(frames: Generator[Frame], label: str, expected: int) -> Generator[Frame]:
    """The same frames, with a bar on standard error that is cleared at the end."""
    with closing(frames), _counter(label, expected) as count:
        first = None
        for frame in frames:
            first = frame.index if first is None else first
            count(frame.index - first + 1)
            yield frame


@contextmanager
def _counter(label: str, expected: int) -> Iterator[Callable[[int], object]]:
    if listener := frame_listener.get():
        yield lambda done: listener(label, done, expected)
        return
    from tqdm import tqdm

    # A log file would fill with redrawn bars; a notebook is no terminal, but does redraw.
    hidden = not sys.stderr.isatty() and "ipykernel" not in sys.modules
    with tqdm(desc=label, total=expected or None, unit=" frames", leave=False, disable=hidden) as bar:
        yield lambda done: bar.update(done - bar.n)
