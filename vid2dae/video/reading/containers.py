"""What a video file's wrapper says about it, read without decoding anything."""

import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

SUFFIXES = frozenset(
    {".3gp", ".avi", ".flv", ".gif", ".m2ts", ".m4v", ".mkv", ".mov", ".mp4", ".mpeg", ".mpg", ".mts"}
    | {".ogv", ".ts", ".webm", ".wmv"}
)
IMAGE_SUFFIXES = frozenset({".bmp", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"})
_MP4_BOXES = (b"ftyp", b"moov", b"mdat", b"wide", b"free")
_MATROSKA = b"\x1a\x45\xdf\xa3"
# Enough for hours of fragmented MP4, and it bounds the time spent on a file of nonsense.
_MOST_BOXES = 100_000


class Mirroring(NamedTuple):
    """How to show a stored picture: swap its axes or not, then reverse it across and down or not."""

    transposed: bool
    across: bool
    down: bool


def is_video(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is named like a video, or starts like one, or is a folder of images."""
    path = Path(path)
    if path.suffix.lower() in SUFFIXES:
        return True
    try:
        if path.is_dir():
            return len(images_in(path)) > 1
        if not path.is_file():  # peeking into a pipe would eat its first bytes
            return False
        with path.open("rb") as file:
            head = file.read(12)
    except OSError:
        return False
    return _is_avi(head) or head.startswith(_MATROSKA) or (head[:1] == b"\0" and head[4:8] in _MP4_BOXES)


def images_in(folder: Path) -> list[Path]:
    """Without hidden files, such as the `._` twins that macOS leaves."""
    try:
        return [f for f in folder.iterdir() if f.suffix.lower() in IMAGE_SUFFIXES and f.name[0] != "."]
    except OSError:
        return []


def mirroring(path: Path) -> Mirroring | None:
    """What an MP4 or MOV file's display matrices (ISO 14496-12) ask for, if it is no mere rotation."""
    with path.open("rb") as file:
        if file.read(8)[4:] not in _MP4_BOXES:
            return None
        for movie in _boxes(file, (0, path.stat().st_size), b"moov"):
            for track in _boxes(file, movie, b"trak"):
                if _is_picture_track(file, track):
                    a, b, c, d = _matrix(file, track, b"tkhd", 40)
                    e, f, g, h = _matrix(file, movie, b"mvhd", 36)
                    a, b, c, d = a * e + b * g, a * f + b * h, c * e + d * g, c * f + d * h
                    if a * d >= b * c:
                        return None
                    # A stored (x, y) is shown at (a x + c y, b x + d y).
                    return (
                        Mirroring(True, c < 0, b < 0) if abs(b) > abs(a) else Mirroring(False, a < 0, d < 0)
                    )
    return None


def is_cut_short(path: Path) -> bool:
    """Whether the file ends before the length it declares.

    Frame counts cannot tell: with an edit list, a sound file holds fewer frames than it claims.
    """
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(12)
        if head[4:8] in _MP4_BOXES:
            return _mp4_length(file, size) > size
        if head.startswith(_MATROSKA):
            return _matroska_length(file) > size
    declared = int.from_bytes(head[4:8], "little")
    return _is_avi(head) and declared != 0xFFFFFFFF and declared + 8 > size


def _is_avi(head: bytes) -> bool:
    return head[:4] == b"RIFF" and head[8:12] == b"AVI "


def _boxes(file: BinaryIO, span: tuple[int, int], kind: bytes) -> Iterator[tuple[int, int]]:
    """Where the content of each box of this kind starts and ends, among those that fill `span`."""
    start, end = span
    for _ in range(_MOST_BOXES):
        file.seek(start)
        header = file.read(16)
        length, skip = int.from_bytes(header[:4]) or end - start, 8
        if length == 1:
            length, skip = int.from_bytes(header[8:]), 16
        if length < skip or start + length > end:
            return
        if header[4:8] == kind:
            yield start + skip, start + length
        start += length


def _is_picture_track(file: BinaryIO, track: tuple[int, int]) -> bool:
    for media in _boxes(file, track, b"mdia"):
        for start, _ in _boxes(file, media, b"hdlr"):
            file.seek(start + 8)
            return file.read(4) == b"vide"
    return False


def _matrix(file: BinaryIO, span: tuple[int, int], kind: bytes, offset: int) -> tuple[int, ...]:
    """The linear part of a header's matrix, which lies 12 bytes later if its times have 64 bits."""
    for start, _ in _boxes(file, span, kind):
        file.seek(start)
        header = file.read(offset + 32).ljust(offset + 32, b"\0")
        a, b, _, c, d = struct.unpack_from(">5i", header, offset + 12 * (header[0] == 1))
        return a, b, c, d
    return 1, 0, 0, 1


def _mp4_length(file: BinaryIO, size: int) -> int:
    """Where the last top-level box ends (ISO 14496-12). Trailers that phones append are not boxes."""
    end = 0
    for _ in range(_MOST_BOXES):
        file.seek(end)
        header = file.read(16)
        length = int.from_bytes(header[:4])
        if length == 1:
            length = int.from_bytes(header[8:16])
        if length < 8 or not header[4:8].isalnum():
            break
        if end + length >= size:
            return end + length if header[4:8] in (b"mdat", b"moov", b"moof") else size
        end += length
    return end


def _matroska_length(file: BinaryIO) -> int:
    """Where the segment that follows the EBML header ends, or 0 for a live recording, which does not say."""
    end = 0
    for _ in range(2):
        file.seek(end + 4)  # past the element's identifier
        field = file.read(8).ljust(8, b"\0")
        width = 9 - field[0].bit_length()
        unknown = (1 << 7 * width) - 1
        length = int.from_bytes(field[:width]) & unknown
        if width > 8 or length == unknown:
            return 0
        end += 4 + width + length
    return end
