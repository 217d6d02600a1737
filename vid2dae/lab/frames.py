"""A clip's frames as JPEG pictures, which any browser shows, numbered exactly as the tracker numbers them."""

import math
import os
import tempfile
import threading
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import cv2

from vid2dae.errors import InputError
from vid2dae.video.geometry import Image
from vid2dae.video.reading.opening import open_clip

# Pixels along a picture's longer side. A long clip gets smaller pictures, so that they take the same room.
_LONGEST_SIDE, _SHORTEST_SIDE = 1280, 640
_FRAMES_AT_FULL_SIZE = 4000
_QUALITY = 85
# Bytes of pictures kept on disk. Frames past that are decoded when they are asked for, which is slow.
MOST_KEPT = 1_000_000_000
# Frames decoded beyond the one asked for, after the work was cancelled.
_AHEAD = 30


class Frames:
    """Seeking is inexact and slow, so the clip is decoded once, in order, in the background.

    Attributes:
        times: of the frames decoded so far, in seconds as a player shows them.
    """

    def __init__(self, path: Path, scratch: Path) -> None:
        self._clip = clip = open_clip(path)
        side = _LONGEST_SIDE * math.sqrt(
            _FRAMES_AT_FULL_SIZE / max(clip.claimed_frames, _FRAMES_AT_FULL_SIZE)
        )
        zoom = min(1, max(side, _SHORTEST_SIDE) / max(clip.width, clip.height))
        self._size = max(1, round(clip.width * zoom)), max(1, round(clip.height * zoom))
        self.times: list[float] = []
        self._store = tempfile.TemporaryFile(dir=scratch)  # noqa: SIM115 (closed by `close`)
        self._ends = [0]  # of each picture in the store
        self._asked = 0  # the furthest frame that the page has wanted
        self._is_paused = self._is_whole = self._is_closed = False
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._decode, name="vid2dae frames", daemon=True)
        self._thread.start()

    def state(self) -> dict[str, Any]:
        """The `count` is the file's own claim until every frame has been seen."""
        clip = self._clip
        with self._changed:
            seen = len(self.times)
            return {
                "width": clip.width,
                "height": clip.height,
                "aspect": clip.pixel_aspect,
                "rate": clip.rate,
                "decoded": seen,
                "count": seen if self._is_whole else max(seen + 1, clip.claimed_frames),
            }

    def picture(self, index: int) -> bytes | None:
        """A frame, as soon as it is decoded; None if the clip ends before it."""
        with self._changed:
            self._asked = max(self._asked, index)
            self._changed.notify_all()
            self._changed.wait_for(lambda: index < len(self.times) or self._is_whole)
            if index >= len(self.times) or self._is_closed:
                return None
            if index + 1 < len(self._ends):
                self._store.seek(self._ends[index])
                return self._store.read(self._ends[index + 1] - self._ends[index])
        return self._encoded(open_clip(self._clip.path).picture(index))

    def resume(self) -> None:
        with self._changed:
            self._is_paused = False
            self._changed.notify_all()

    def pause(self) -> None:
        """Decode no further than is asked for."""
        self._is_paused = True

    def close(self) -> None:
        self._is_closed = True
        self.resume()
        self._thread.join()
        with self._changed, suppress(OSError):
            self._store.close()

    def _is_wanted(self) -> bool:
        return not self._is_paused or len(self.times) <= self._asked + _AHEAD

    def _decode(self) -> None:
        is_keeping = True
        try:
            # The tracker meets the same damage, and explains it.
            with suppress(InputError), closing(self._clip.frames()) as frames:
                for frame in frames:
                    is_keeping = is_keeping and self._keep(self._encoded(frame.image))
                    with self._changed:
                        self.times.append(frame.time)
                        self._changed.notify_all()
                        self._changed.wait_for(self._is_wanted)
                    if self._is_closed:
                        return
        finally:
            with self._changed:
                self._is_whole = True
                self._changed.notify_all()

    def _keep(self, picture: bytes) -> bool:
        """Whether there was room for it."""
        with self._changed, suppress(OSError):
            if self._ends[-1] + len(picture) <= MOST_KEPT:
                self._store.seek(0, os.SEEK_END)
                self._store.write(picture)
                self._store.flush()
                self._ends.append(self._ends[-1] + len(picture))
                return True
        return False

    def _encoded(self, image: Image) -> bytes:
        small = cv2.resize(image, self._size, interpolation=cv2.INTER_LINEAR)
        return cv2.imencode(".jpg", small, [cv2.IMWRITE_JPEG_QUALITY, _QUALITY])[1].tobytes()
