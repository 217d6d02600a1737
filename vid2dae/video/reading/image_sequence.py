"""A folder of numbered images as a clip."""

from __future__ import annotations

import re
from collections.abc import Callable, Generator
from itertools import pairwise
from pathlib import Path

import cv2
import numpy as np

from vid2dae.errors import InputError
from vid2dae.video.geometry import Image
from vid2dae.video.reading.clip import Clip, Frame
from vid2dae.video.reading.containers import images_in
from vid2dae.video.reading.video_file import quiet_opencv

_LAST_NUMBER = re.compile(r"(.*?)([0-9]+)([^0-9]*)", re.DOTALL)


class ImageSequence(Clip):
    """Images whose names differ only in their last number, which gives their order and their gaps.

    The usual step of that number lasts 1 / `rate` seconds.
    """

    def __init__(self, path: Path, rate: float) -> None:
        self.path, self.rate = path, rate
        numbers, self._files = zip(*_numbered(path), strict=True)
        step = np.quantile(np.diff(numbers), 0.5, method="lower") if len(numbers) > 1 else 1
        self._times = [(number - numbers[0]) / float(step * rate) for number in numbers]
        self.claimed_frames = len(self._files)
        first = _decode(self._files[0])
        self.height, self.width = first.shape[:2]
        self._check_size()
        # A camera of 10 or 12 bits fills only the low end of a 16-bit file.
        bits = max(8, int(first.max()).bit_length()) if first.dtype.kind in "ui" else 0
        self._to_bytes = 255 / (2**bits - 1) if bits else 255 / max(float(first.max()), 1.0)

    def picture(self, index: int) -> Image:
        if index >= len(self._files):
            raise InputError(f"{self.path} has no frame {index}; has it changed since it was tracked?")
        image = _decode(self._files[index])
        if image.shape[:2] != (self.height, self.width):
            raise InputError(f"{self._files[index]} is not the size of {self._files[0].name}; move it away")
        return image if image.dtype == np.uint8 else cv2.convertScaleAbs(image, alpha=self._to_bytes)

    def _decoded(
        self, start: float, end: float, spacing: float, spare: list[Image], stopped: Callable[[], bool]
    ) -> Generator[Frame]:
        slack = 0.01 / self.rate
        due = start - slack
        for index, time in enumerate(self._times):
            spare.clear()
            if time > end + slack or stopped():
                return
            if time >= due:
                due = time + spacing
                yield Frame(index, time, self.picture(index))


def _numbered(folder: Path) -> list[tuple[int, Path]]:
    """The folder's one series of images, in order. A stray, such as a picture of the ruler, is left out."""
    series: dict[tuple[str, ...], list[tuple[int, Path]]] = {}
    for file in images_in(folder):
        if parts := _LAST_NUMBER.fullmatch(file.stem):
            series.setdefault((parts[1], parts[3], file.suffix.lower()), []).append((int(parts[2]), file))
    if not series:
        raise InputError(f"{folder} holds no numbered images, such as frame001.png")
    longest, *others = sorted(map(sorted, series.values()), key=len, reverse=True)
    rivals = [other[0][1] for other in others if len(other) > 1 or len(longest) == 1]
    rivals += [file for (before, _), (number, file) in pairwise(longest) if number == before]
    if rivals:
        raise InputError(
            f"{folder} holds more than one series of images, such as {longest[0][1].name} and "
            f"{rivals[0].name}; give each a folder, and names that differ only in their last number"
        )
    return longest


def _decode(file: Path) -> Image:
    try:
        with quiet_opencv():
            image = cv2.imdecode(np.fromfile(file, np.uint8), cv2.IMREAD_COLOR | cv2.IMREAD_ANYDEPTH)
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from None
    except cv2.error:
        image = None
    if image is None:
        raise InputError(f"{file} is damaged, or not an image; move it away, and its frame will be a gap")
    return image
