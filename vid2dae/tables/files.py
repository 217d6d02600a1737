"""Recognising a file by what it holds, whatever its name."""

import codecs
import gzip
import zipfile
import zlib
from pathlib import Path
from xml.etree.ElementTree import ParseError

from defusedxml import DefusedXmlException, ElementTree

from vid2dae.errors import InputError
from vid2dae.tables import limits
from vid2dae.tables.delimited import read_text
from vid2dae.tables.encoding import PROBE_BYTES, check_is_text, to_utf8, wide_encoding
from vid2dae.tables.hints import Hints, matching
from vid2dae.tables.table import Table, listing, quoted
from vid2dae.tables.tracker import read_project
from vid2dae.tables.workbook import SPREADSHEET_XML, read_spreadsheet_xml, read_workbook

_ZIP, _GZIP, _OLD_OFFICE = b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0"


def read_file(path: Path, hints: Hints) -> list[Table]:
    try:
        if not path.is_file():
            raise InputError("is not a file" if path.exists() else "no such file")
        return _read(path, hints)
    except (gzip.BadGzipFile, zlib.error, EOFError):
        raise InputError("is a damaged gzip file") from None
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror})") from None


def _read(path: Path, hints: Hints) -> list[Table]:
    with path.open("rb") as stream:
        head = stream.read(PROBE_BYTES)
    size = path.stat().st_size
    if head.startswith(_ZIP) and (project := _packed_project(path, hints)):
        return _read_xml(project, hints)
    if head.startswith((_ZIP, _OLD_OFFICE)):
        limits.check_size(size, limits.MAX_WORKBOOK_BYTES)
        return read_workbook(path, hints)
    start = head.removeprefix(codecs.BOM_UTF8).decode(wide_encoding(head) or "latin-1", "ignore").lstrip()
    if start.startswith(("<?xml", "<object", "<!DOCTYPE", "<Workbook")):
        limits.check_size(size, limits.MAX_XML_BYTES)
        return _read_xml(path.read_bytes(), hints)
    if start.startswith(('{"', "{\n", "{\r", "[{")):
        raise InputError("is JSON, not a table; save the data as CSV")
    limits.check_size(size, limits.MAX_TEXT_BYTES)
    return read_text(_text_within_limits(path, head.startswith(_GZIP)), hints)


def _packed_project(path: Path, hints: Hints) -> bytes | None:
    """The project in a Tracker .trz, a zip that also holds the video. Each of its tabs is a project."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = [m for m in archive.infolist() if m.filename.lower().endswith(".trk")]
            tabs = {m.filename[:-4]: m for m in members if not m.filename.startswith("__MACOSX/")}
            if not tabs:
                return None
            names = list(tabs) if hints.sheet is None else matching(hints.sheet, list(tabs), "project")
            if len(names) > 1:
                raise InputError(f"holds the projects {listing(map(quoted, names))}; choose one with --sheet")
            limits.check_size(tabs[names[0]].file_size, limits.MAX_XML_BYTES, unpacked=True)
            return archive.read(tabs[names[0]])
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError):
        raise InputError("is a damaged or encrypted archive; save it again, or export CSV") from None


def _read_xml(data: bytes, hints: Hints) -> list[Table]:
    warnings: list[str] = []
    try:
        text = to_utf8(data, hints.encoding, warnings).decode().lstrip()
        root = ElementTree.fromstring(text, forbid_dtd=True)
    except InputError:
        raise
    except DefusedXmlException:
        raise InputError("declares a DOCTYPE or XML entities, which are never read; export CSV") from None
    except (ParseError, LookupError, ValueError) as error:
        raise InputError(f"is damaged XML ({error}); save it again") from None
    if root.tag == f"{SPREADSHEET_XML}Workbook":
        tables = read_spreadsheet_xml(root, hints)
    elif root.get("class", "").endswith("TrackerPanel"):
        tables = [read_project(root)]
    else:
        raise InputError("is XML, but neither a Tracker project nor a spreadsheet; export the data as CSV")
    tables[0].warnings += warnings
    return tables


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
