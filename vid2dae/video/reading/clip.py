"""Opening a clip, and decoding its frames with their times in a thread of their own."""

from __future__ import annotations

import math
import os
import queue
import sys
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import cv2

from vid2dae.errors import InputError
from vid2dae.video.geometry import Image
from vid2dae.video.reading.containers import is_cut_short

# 8K video fits; a decoder needs several frames of this size at once.
MOST_PIXELS = 36_000_000
# Frames decoded ahead: enough to ride out one slow frame, at little memory.
_AHEAD = 3
# A damaged packet fails one read; the end of the file fails them all.
_RETRIES = 30
# For a file that states no sensible rate.
_USUAL_RATE = 30.0


@dataclass(frozen=True)
class Frame:
    """A decoded picture. Its memory is reused for a later frame, so copy what must be kept.

    A `shrunk` frame is such a copy, of the working picture only.
    """

    index: int
    time: float
    image: Image
    shrunk: bool = False


class Clip:
    """A video file that OpenCV can open.

    Attributes:
        width, height: of the upright picture.
        rate, claimed_frames: what the container says, which is only a hint.
        pixel_aspect: a pixel's width over its height, as stored.
        mended_times: how many frames of the last reading had no usable timestamp.
        damaged: whether the last reading skipped data that would not decode.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.cut_short = _check_file(path)
        capture = self._open()
        self.width = int(capture.get(cv2.CAP_PROP_FRAME_WIDTH))
        self.height = int(capture.get(cv2.CAP_PROP_FRAME_HEIGHT))
        self._check_size(capture)
        rate = capture.get(cv2.CAP_PROP_FPS)
        self.rate = rate if 0 < rate < 1e6 else _USUAL_RATE
        self.claimed_frames = max(0, int(capture.get(cv2.CAP_PROP_FRAME_COUNT)))
        across, down = capture.get(cv2.CAP_PROP_SAR_NUM), capture.get(cv2.CAP_PROP_SAR_DEN)
        self.pixel_aspect = across / down if min(across, down) > 0 else 1.0
        self._idle: cv2.VideoCapture | None = capture  # closed when the clip is dropped
        self._origin: float | None = None
        self.mended_times = 0
        self.damaged = False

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

    def picture(self, index: int) -> Image:
        """One frame, reached by decoding from the start, since seeking is inexact."""
        with self._at_first_frame() as capture:
            for reached, _ in enumerate(self._times(capture)):
                if reached == index:
                    return capture.retrieve()[1]
        raise InputError(f"{self.path} has no frame {index}; has it changed since it was tracked?")

    def _decoded(
        self, start: float, end: float, spacing: float, spare: list[Image], stopped: Callable[[], bool]
    ) -> Generator[Frame]:
        slack = 0.01 / self.rate  # so that a time printed to a few digits still names its frame
        due = start - slack
        with self._at_first_frame() as capture:
            for index, time in enumerate(self._times(capture)):
                if time > end + slack or stopped():
                    return
                if time < due:
                    continue
                image = capture.retrieve(spare.pop() if spare else None)[1]
                if image is None or image.shape[:2] != (self.height, self.width):
                    raise InputError(f"{self.path}: the picture changes size at {time:.2f} s; use --end")
                due = time + spacing
                yield Frame(index, time, image)

    def _times(self, capture: cv2.VideoCapture) -> Iterator[float]:
        """Step through the frames, giving each one's seconds since the first, strictly increasing."""
        self.mended_times, self.damaged = 0, False
        origin, time = capture.get(cv2.CAP_PROP_POS_MSEC), 0.0
        for steps in count():
            yield time
            if not capture.grab():
                if not _grab_past_damage(capture):
                    return
                self.damaged = True
            milliseconds = capture.get(cv2.CAP_PROP_POS_MSEC)
            if steps == 0 and 0 < milliseconds <= origin:
                origin = 0.0  # OpenCV 4 takes a timestamp of zero for none, and reports a later packet's
            stamp = (milliseconds - origin) / 1000
            if stamp > time + 0.01 / self.rate:
                time = stamp
            else:
                time += time / steps if steps else 1 / self.rate
                self.mended_times += 1

    @contextmanager
    def _at_first_frame(self) -> Iterator[cv2.VideoCapture]:
        """A capture that has grabbed the first frame.

        The last one is used again if it provably rewinds, since a new one takes seconds to set up for HDR.
        """
        capture, self._idle = self._idle, None
        if capture is None or self._origin is None or not self._rewinds(capture):
            capture = capture if capture and self._origin is None else self._open()
            if not _grab_past_damage(capture):
                raise self._undecodable(capture)
            self._origin = capture.get(cv2.CAP_PROP_POS_MSEC)
        yield capture
        self._idle = capture

    def _rewinds(self, capture: cv2.VideoCapture) -> bool:
        if self.mended_times or self.damaged or self.cut_short:
            return False
        rewound = capture.set(cv2.CAP_PROP_POS_FRAMES, 0) and capture.grab()
        return rewound and capture.get(cv2.CAP_PROP_POS_MSEC) == self._origin

    def _open(self) -> cv2.VideoCapture:
        # Decoder threads wait on each other, so one more than the cores keeps those busy. Each holds frames.
        threads = min(cv2.getNumberOfCPUs() + 1, 8)
        with quiet_opencv():
            # An absolute path cannot be mistaken for a network address.
            capture = cv2.VideoCapture(
                str(self.path.absolute()), cv2.CAP_FFMPEG, [cv2.CAP_PROP_N_THREADS, threads]
            )
        if not capture.isOpened():
            raise self._unopenable()
        capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, 1)
        return capture

    def _check_size(self, capture: cv2.VideoCapture) -> None:
        if min(self.width, self.height) <= 0:
            raise self._undecodable(capture)
        if self.width * self.height > MOST_PIXELS:
            raise InputError(
                f"{self.path}: frames of {self.width} × {self.height} are over the limit of "
                f"{MOST_PIXELS // 10**6} megapixels; export the clip at a smaller size"
            )

    def _unopenable(self) -> InputError:
        if self.cut_short:
            return InputError(f"{self.path} is cut short and no frame can be read; copy or download it again")
        return InputError(
            f"{self.path} is not a video, or not one that OpenCV can open. If it plays elsewhere, {_CONVERT}"
        )

    def _undecodable(self, capture: cv2.VideoCapture) -> InputError:
        if self.cut_short:
            return self._unopenable()
        tag = (int(capture.get(cv2.CAP_PROP_FOURCC)) & 0xFFFFFFFF).to_bytes(4, "little")
        codec = f" ({tag.decode()})" if tag.isalnum() else ""
        return InputError(
            f"{self.path}: no frame could be decoded; this OpenCV may lack its codec{codec}. "
            f"Upgrade OpenCV, or {_CONVERT}"
        )


_CONVERT = "convert it to H.264: ffmpeg -i CLIP -c:v libx264 -crf 16 -fps_mode passthrough converted.mp4"


@contextmanager
def quiet_opencv() -> Iterator[None]:
    """Keep OpenCV and FFmpeg from printing their own account of what our messages explain."""
    os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")  # AV_LOG_QUIET
    logging: Any = getattr(cv2.utils, "logging", cv2)  # where it lives depends on the version
    level = logging.setLogLevel(0)
    try:
        yield
    finally:
        logging.setLogLevel(level)


def _grab_past_damage(capture: cv2.VideoCapture) -> bool:
    return any(capture.grab() for _ in range(_RETRIES))


def _check_file(path: Path) -> bool:
    """Refuse what is not a readable file, and say whether it is cut short."""
    try:
        if not path.is_file():
            raise InputError(f"{path}: {'it is not a video file' if path.exists() else 'no such file'}")
        if path.stat().st_size == 0:
            raise InputError(f"{path} is empty")
        return is_cut_short(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def counted(frames: Generator[Frame], label: str, expected: int) -> Generator[Frame]:
    """The same frames, with a bar on standard error that is cleared at the end."""
    from tqdm import tqdm

    # A log file would fill with redrawn bars; a notebook is no terminal, but does redraw.
    hidden = not sys.stderr.isatty() and "ipykernel" not in sys.modules
    with (
        closing(frames),
        tqdm(desc=label, total=expected or None, unit=" frames", leave=False, disable=hidden) as bar,
    ):
        first = None
        for frame in frames:
            first = frame.index if first is None else first
            bar.update(frame.index - first + 1 - bar.n)
            yield frame
