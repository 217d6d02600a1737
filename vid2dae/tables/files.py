"""Recognising a file by what it holds, whatever its name."""

import codecs
import gzip
import zlib
from pathlib import Path

from vid2dae.errors import InputError
from vid2dae.tables import limits
from vid2dae.tables.delimited import read_text
from vid2dae.tables.encoding import PROBE_BYTES, check_is_text, wide_encoding
from vid2dae.tables.hints import Hints
from vid2dae.tables.table import Table
from vid2dae.tables.tracker import read_project
from vid2dae.tables.workbook import read_workbook

_ZIP, _GZIP, _OLD_OFFICE = b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0"


def read_file(path: Path, hints: Hints) -> Table:
    try:
        if not path.is_file():
            raise InputError("is not a file" if path.exists() else "no such file")
        return _read(path, hints)
    except (gzip.BadGzipFile, zlib.error, EOFError):
        raise InputError("is a damaged gzip file") from None
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror})") from None


def _read(path: Path, hints: Hints) -> Table:
    with path.open("rb") as stream:
        head = stream.read(PROBE_BYTES)
    size = path.stat().st_size
    if head.startswith(_ZIP):
        limits.check_size(size, limits.MAX_WORKBOOK_BYTES)
        return read_workbook(path, hints)
    if head.startswith(_OLD_OFFICE):
        raise InputError("is an old or password-protected Office file; save it as .xlsx or CSV")
    start = head.removeprefix(codecs.BOM_UTF8).decode(wide_encoding(head) or "latin-1", "ignore").lstrip()
    if start.startswith(("<?xml", "<object", "<!DOCTYPE")):
        limits.check_size(size, limits.MAX_PROJECT_BYTES)
        return read_project(path.read_bytes(), hints)
    if start.startswith(('{"', "{\n", "{\r", "[{")):
        raise InputError("is JSON, not a table; save the data as CSV")
    limits.check_size(size, limits.MAX_TEXT_BYTES)
    return read_text(_text_within_limits(path, head.startswith(_GZIP)), hints)


def _text_within_limits(path: Path, packed: bool) -> bytes:
    """Measure the file piece by piece before holding any of it, so that a refusal takes little memory."""
    with gzip.open(path) if packed else path.open("rb") as stream:
        check_is_text(stream.read(PROBE_BYTES))
        stream.seek(0)
        size = rows = cells = 0
        while piece := stream.read(limits.MAX_LINE_BYTES):
            lines = piece.count(b"\n") or piece.count(b"\r")
            if not lines and len(piece) == limits.MAX_LINE_BYTES:
                raise InputError(f"has a line of more than {len(piece):,} bytes, which is the limit")
            # Decimal commas are outnumbered by neither semicolons nor tabs, so those come first.
            separators = piece.count(b"\t") or piece.count(b";") or piece.count(b",")
            size, rows, cells = size + len(piece), rows + lines, cells + separators + lines
            limits.check_size(size, limits.MAX_TEXT_BYTES, unpacked=packed)
            limits.check_shape(rows - 1, cells // (rows + 1))
        stream.seek(0)
        return stream.read()
