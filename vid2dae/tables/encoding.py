"""From a text file's bytes to UTF-8."""

import codecs
import re

from vid2dae.errors import InputError
from vid2dae.tables.vocabulary import FRAME, TIME, words

PROBE_BYTES = 65536  # enough to tell text from binary, and to hold any header in a legacy code page
MAX_CONTROL_SHARE = 0.02  # random bytes have a tenth, text next to none

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1251", "gb18030", "cp932", "cp949", "cp950", "cp1253", "cp1250", "cp1255", "cp1256")
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]")
# Western text has an accent or a sign here and there; other scripts have whole words outside ASCII.
_FOREIGN_WORD = re.compile(rb"[\x80-\xff]{3}|(?<![A-Za-z])[\x80-\xff]{2}(?![A-Za-z])")
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
_VALID_NON_ASCII = re.compile("[\u0080-\ud7ff]")


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, known by a mark or by the zero in every other byte."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:PROBE_BYTES:2], head[1:PROBE_BYTES:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 10:
            return encoding
    return None


def check_is_text(head: bytes) -> None:
    head = head[:PROBE_BYTES]
    if not wide_encoding(head) and len(_CONTROL.findall(head)) > 1 + MAX_CONTROL_SHARE * len(head):
        raise InputError("is not a table; give text such as CSV, a workbook or a Tracker project")


def to_utf8(data: bytes, encoding: str | None, warnings: list[str]) -> bytes:
    if encoding:
        try:
            data = data.decode(encoding).encode()
        except UnicodeError:
            raise InputError(f"is not {encoding} text; give another --encoding, or leave it out") from None
    elif wide := wide_encoding(data):
        data = data.decode(wide, "replace").encode()
    elif not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError:
            data = _from_legacy(data.removeprefix(codecs.BOM_UTF8), warnings).encode()
    # Marks recur inside files that were joined, and old programs end a file with Ctrl-Z.
    return data if data.isascii() and not _has_filler(data) else _without_filler(data)


def _has_filler(data: bytes) -> bool:
    return b"\0" in data or b"\x1a" in data


def _without_filler(data: bytes) -> bytes:
    return data.replace(codecs.BOM_UTF8, b"").translate(None, b"\0\x1a")


def _from_legacy(data: bytes, warnings: list[str]) -> str:
    text = data.decode(errors="surrogateescape")
    if len(_VALID_NON_ASCII.findall(text)) > 2 * len(_ESCAPED_BYTE.findall(text)):
        warnings.append("is UTF-8 with a few stray bytes, which were read as cp1252")
        return _ESCAPED_BYTE.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), text)
    encoding = _code_page(b"\n".join(line for line in data[:PROBE_BYTES].splitlines() if not line.isascii()))
    warnings.append(f"is not UTF-8 and was read as {encoding}; if names look wrong, give --encoding")
    return data.decode(encoding, "replace")


def _code_page(sample: bytes) -> str:
    """A header is too short for statistics alone, so first look for a page in which it says "time"."""
    if not _FOREIGN_WORD.search(sample):
        return "cp1252"
    for encoding in _CODE_PAGES:
        said = words(sample[:1000].decode(encoding, "replace"))
        if any(not word.isascii() and (word in TIME or word in FRAME) for word in said):
            return encoding
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=[*_CODE_PAGES, "cp1252"]).best()
    return best.encoding if best else "cp1252"
