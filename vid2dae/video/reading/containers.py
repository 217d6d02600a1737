"""What a video file's wrapper says about it, read without decoding anything."""

import os
from pathlib import Path
from typing import BinaryIO

SUFFIXES = frozenset(
    {".3gp", ".avi", ".flv", ".gif", ".m2ts", ".m4v", ".mkv", ".mov", ".mp4", ".mpeg", ".mpg", ".mts"}
    | {".ogv", ".ts", ".webm", ".wmv"}
)
_MP4_BOXES = (b"ftyp", b"moov", b"mdat", b"wide", b"free")
_MATROSKA = b"\x1a\x45\xdf\xa3"
# Enough for hours of fragmented MP4, and it bounds the time spent on a file of nonsense.
_MOST_BOXES = 100_000


def is_video(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is named like a video, or starts like one."""
    path = Path(path)
    if path.suffix.lower() in SUFFIXES:
        return True
    try:
        if not path.is_file():  # peeking into a pipe would eat its first bytes
            return False
        with path.open("rb") as file:
            head = file.read(12)
    except OSError:
        return False
    return _is_avi(head) or head.startswith(_MATROSKA) or (head[:1] == b"\0" and head[4:8] in _MP4_BOXES)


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
