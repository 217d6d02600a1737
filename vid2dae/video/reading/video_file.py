"""Decoding a video file as a player shows it."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

import cv2

from vid2dae.errors import InputError
from vid2dae.video.geometry import Image
from vid2dae.video.reading.clip import Clip, Frame
from vid2dae.video.reading.containers import is_cut_short, mirroring

# A damaged packet fails one read; the end of the file fails them all.
_RETRIES = 30
# For a file that states no sensible rate.
_USUAL_RATE = 30.0


class VideoFile(Clip):
    """A file that OpenCV's FFmpeg can open."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.cut_short = _check_file(path)
        self._mirroring = mirroring(path)
        capture = self._open()
        self.width = int(capture.get(cv2.CAP_PROP_FRAME_WIDTH))
        self.height = int(capture.get(cv2.CAP_PROP_FRAME_HEIGHT))
        if min(self.width, self.height) <= 0:
            raise self._undecodable(capture)
        self._check_size()
        rate = capture.get(cv2.CAP_PROP_FPS)
        self.rate = rate if 0 < rate < 1e6 else _USUAL_RATE
        self.claimed_frames = max(0, int(capture.get(cv2.CAP_PROP_FRAME_COUNT)))
        across, down = capture.get(cv2.CAP_PROP_SAR_NUM), capture.get(cv2.CAP_PROP_SAR_DEN)
        turned = capture.get(cv2.CAP_PROP_ORIENTATION_META) % 180 == 90
        if min(across, down) > 0:
            self.pixel_aspect = down / across if turned else across / down
        if self._mirroring and self._mirroring.transposed:
            self.width, self.height = self.height, self.width
        self._idle: cv2.VideoCapture | None = capture  # closed when the clip is dropped
        self._origin: float | None = None

    def picture(self, index: int) -> Image:
        """One frame, reached by decoding from the start, since seeking is inexact."""
        with self._at_first_frame() as capture:
            for reached, _ in enumerate(self._times(capture)):
                if reached == index and (image := self._retrieved(capture)) is not None:
                    return image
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
                image = self._retrieved(capture, spare.pop() if spare else None)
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
        with quiet_opencv(), name_for_opencv(self.path) as name:
            capture = cv2.VideoCapture(name, cv2.CAP_FFMPEG, [cv2.CAP_PROP_N_THREADS, threads])
        if not capture.isOpened():
            raise self._unopenable()
        # OpenCV takes a mirror tag for a half turn.
        capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, int(self._mirroring is None))
        return capture

    def _retrieved(self, capture: cv2.VideoCapture, spare: Image | None = None) -> Image | None:
        image: Image | None = capture.retrieve(spare)[1]
        if image is None or self._mirroring is None:
            return image
        transposed, across, down = self._mirroring
        image = cv2.transpose(image) if transposed else image
        return cv2.flip(image, -1 if across and down else int(across)) if across or down else image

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


@contextmanager
def name_for_opencv(path: Path) -> Iterator[str]:
    """An absolute name, which cannot be mistaken for a network address, in UTF-8, lest it crash."""

    def is_text(name: str) -> bool:
        return name == name.encode(errors="replace").decode()

    path = path.absolute()
    if is_text(str(path)):
        yield str(path)
        return
    with tempfile.TemporaryDirectory() as folder:
        link = Path(folder, "clip" + path.suffix * is_text(path.suffix))
        try:
            link.symlink_to(path)
        except OSError:
            raise InputError(f"{path}: OpenCV cannot open a name that is not UTF-8; rename it") from None
        yield str(link)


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
