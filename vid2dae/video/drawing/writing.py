"""Writing pictures as a video, with the encoders that every OpenCV wheel has."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import cv2

from vid2dae.errors import InputError
from vid2dae.outputs import atomic
from vid2dae.video.geometry import Image
from vid2dae.video.reading.clip import quiet_opencv

# H.264 is missing from the Linux wheels, so MP4 and MOV get MPEG-4 part 2. MKV is lossless.
CODECS = {".mp4": "mp4v", ".mov": "mp4v", ".avi": "MJPG", ".mkv": "FFV1", ".webm": "VP80"}
# MPEG-4 keeps its time base in 16 bits, which rates of two decimals up to this fit.
_FASTEST = 600.0


def check_video_name(path: Path) -> None:
    if path.suffix.lower() not in CODECS:
        raise InputError(f"cannot write a video as {path}: its name must end in {', '.join(CODECS)}")


def write_video(path: Path, pictures: Iterable[Image], fps: float) -> None:
    """Encode pictures of one size. An odd last row or column is dropped, as the codecs demand."""
    check_video_name(path)
    codec = cv2.VideoWriter.fourcc(*CODECS[path.suffix.lower()])
    writer = cv2.VideoWriter()
    with atomic(path) as draft:
        written = 0
        try:
            for written, picture in enumerate(pictures, 1):
                height, width = (side // 2 * 2 for side in picture.shape[:2])
                if written == 1:
                    with quiet_opencv():
                        rate = round(min(max(fps, 1.0), _FASTEST), 2)
                        writer.open(str(draft.absolute()), cv2.CAP_FFMPEG, codec, rate, (width, height))
                if not writer.isOpened():
                    raise InputError(
                        f"cannot write {path}: OpenCV could not start it; try another folder, or .avi"
                    )
                writer.write(picture[:height, :width])
        finally:
            writer.release()
        if _frames_in(draft) < written:  # OpenCV reports no failed write
            raise InputError(f"cannot write {path}: it came out incomplete; is the disk full?")


def _frames_in(path: Path) -> int:
    """How many frames the file holds, counted without decoding them."""
    with quiet_opencv():
        capture = cv2.VideoCapture(str(path.absolute()), cv2.CAP_FFMPEG, [cv2.CAP_PROP_FORMAT, -1])
        count = sum(1 for _ in iter(capture.grab, False))
        capture.release()
    return count
