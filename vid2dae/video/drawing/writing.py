"""Writing pictures as a video, with no more than OpenCV's own encoders if need be."""

from __future__ import annotations

import subprocess
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import cv2

from vid2dae.errors import InputError
from vid2dae.outputs import atomic
from vid2dae.video.geometry import Image
from vid2dae.video.reading.video_file import name_for_opencv, quiet_opencv

# H.264 is missing from the Linux wheels, so MP4 and MOV get MPEG-4 part 2. MKV is lossless.
CODECS = {".mp4": "mp4v", ".mov": "mp4v", ".avi": "MJPG", ".mkv": "FFV1", ".webm": "VP80"}
# What browsers play in MP4. Every wheel has VP9, but it encodes thirty times more slowly.
_BROWSER_CODECS = ("avc1", "vp09")
# MPEG-4 keeps its time base in 16 bits, which rates of two decimals up to this fit.
_FASTEST = 600.0


def check_video_name(path: Path) -> None:
    if path.suffix.lower() not in CODECS:
        raise InputError(f"cannot write a video as {path}: its name must end in {', '.join(CODECS)}")


def write_video(path: Path, pictures: Iterable[Image], fps: float, for_browsers: bool = False) -> None:
    """Encode pictures of one size. An odd last row or column is dropped, as the codecs demand.

    An MP4 `for_browsers` is H.264 from the FFmpeg on the PATH, or else the best that OpenCV has.
    """
    check_video_name(path)
    for_browsers &= path.suffix.lower() == ".mp4"
    rate = round(min(max(fps, 1.0), _FASTEST), 2)
    written = 0
    with atomic(path) as draft, name_for_opencv(draft) as name:
        with ExitStack() as stack:
            for written, picture in enumerate(pictures, 1):
                height, width = (side // 2 * 2 for side in picture.shape[:2])
                if written == 1 and for_browsers and _has_x264():
                    write = stack.enter_context(_ffmpeg_encoder(name, rate, (width, height)))
                elif written == 1:
                    codecs = _BROWSER_CODECS if for_browsers else [CODECS[path.suffix.lower()]]
                    write = stack.enter_context(_opencv_encoder(path, name, codecs, rate, (width, height)))
                write(picture[:height, :width])
        if _frames_in(name) < written:  # OpenCV reports no failed write
            raise InputError(f"cannot write {path}: it came out incomplete; is the disk full?")


@contextmanager
def _opencv_encoder(
    path: Path, name: str, codecs: Sequence[str], rate: float, size: tuple[int, int]
) -> Iterator[Callable[[Image], object]]:
    writer = cv2.VideoWriter()
    with quiet_opencv():
        if not any(writer.open(name, cv2.CAP_FFMPEG, writer.fourcc(*codec), rate, size) for codec in codecs):
            raise InputError(f"cannot write {path}: OpenCV could not start it; try another folder, or .avi")
    try:
        yield writer.write
    finally:
        writer.release()


@contextmanager
def _ffmpeg_encoder(name: str, rate: float, size: tuple[int, int]) -> Iterator[Callable[[Image], object]]:
    source = f"-f rawvideo -pix_fmt bgr24 -s {size[0]}x{size[1]} -r {rate} -i -"
    codec = "-c:v libx264 -preset veryfast -pix_fmt yuv420p -movflags +faststart"
    command = ["ffmpeg", "-v", "quiet", "-y", *source.split(), *codec.split(), name]
    # If it stops early, the count of frames says so.
    with suppress(BrokenPipeError), subprocess.Popen(command, stdin=subprocess.PIPE) as ffmpeg:
        pipe = ffmpeg.stdin
        assert pipe is not None
        yield lambda picture: pipe.write(picture.tobytes())


def _has_x264() -> bool:
    try:
        listing = subprocess.run(["ffmpeg", "-encoders"], stdin=subprocess.DEVNULL, capture_output=True)
    except OSError:
        return False
    return b" libx264 " in listing.stdout


def _frames_in(name: str) -> int:
    """How many frames the file holds, counted without decoding them."""
    with quiet_opencv():
        capture = cv2.VideoCapture(name, cv2.CAP_FFMPEG, [cv2.CAP_PROP_FORMAT, -1])
        count = sum(1 for _ in iter(capture.grab, False))
        capture.release()
    return count
