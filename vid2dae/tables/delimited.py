"""Text tables: their separator, their comments and their rows."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, repeat
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vid2dae.errors import InputError
from vid2dae.series import Indices, Mask
from vid2dae.tables import layout, limits, numerals, sheets
from vid2dae.tables.encoding import to_utf8
from vid2dae.tables.hints import Hints
from vid2dae.tables.layout import PROBED_COLUMNS, TOP_ROWS, Header, Row, filled_width
from vid2dae.tables.table import Table, counted, quoted, split_unit
from vid2dae.tables.vocabulary import names_time

BLANKS = "blanks"  # any run of spaces and tabs, as in aligned columns
SEPARATORS = ("\t", ";", "|", ",", BLANKS)  # the earlier wins a tie
SNIFFED_ROWS = 30  # of the top rows, the last ones: furthest from any title
SNIFFED_CHARACTERS = 2000  # of each row; more than PROBED_COLUMNS numbers take
QUOTED_LINES = 20  # a quote that stays open for longer is a slip, not a cell of several lines

_COMMENT = re.compile(rb" *(?:#(?!N/A|[A-Z/0]+[!?])|%|//|```|sep=.$)")
_CLOSED_QUOTES = re.compile(rb'(?:^|(?<=[,;\t| ]))"(?:[^"]|"")*+"')
_OPEN_QUOTE = re.compile(rb'(?:^|[,;\t| ])"')
_TRAILING_COMMENT = re.compile(rb"[ \t]#\s.*")
_PRINTED_LIST = re.compile(rb"[ \[(]++[-+.\d][-+.,\deEnaNo \[\]()]*[\])],?")
_ALL_NAN = re.compile(rb'(?:[\s,;|"]*+-?nan)+[\s,;|"]*', re.IGNORECASE)
_WORD = re.compile(r'"[^"]*"|\S+')
_WORD_AND_UNIT = re.compile(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^()\[\]]*[)\]])?')
_NOT_AVAILABLE = ["", "nan", "NaN", "NAN", "-nan", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None"]


@dataclass(frozen=True)
class _Lines:
    """The lines that hold cells, with their numbers, and the comments that may hold a header."""

    rows: list[bytes]
    numbers: Indices
    comments: list[tuple[int, str]]


def read_text(data: bytes, hints: Hints) -> list[Table]:
    notes: list[str] = []
    data = to_utf8(data, hints.encoding, notes)
    ends_line, has_quotes = data.endswith((b"\n", b"\r")), b'"' in data
    lines = _lines(data)
    del data
    if not lines.rows:
        raise InputError("has no rows of numbers" if lines.comments else "is empty")
    top = [row[:SNIFFED_CHARACTERS].decode(errors="ignore") for row in lines.rows[:TOP_ROWS]]
    separator = _separator(top[len(top) // 2 :][-SNIFFED_ROWS:], hints.decimal)
    split = [_split(line, separator) for line in top]
    if separator != BLANKS and sheets.is_sideways(split):
        return _noted(sheets.tables_in(_as_sheet(lines, separator), hints), notes)
    start = layout.data_start(split)
    body, sample = lines.rows[start:], split[start:]
    if not body:
        raise InputError("has no rows of numbers")
    aligned = separator == BLANKS and not _single_spaced(body[:TOP_ROWS])
    if separator == BLANKS:
        body = [b" ".join(row.split()) for row in body] if aligned else body
    delimiter = " " if separator == BLANKS else separator
    widths = _widths(body, delimiter, has_quotes)
    limits.check_shape(len(body), int(widths.max()))

    usual = numerals.evident_mark(cell for row in sample[-SNIFFED_ROWS:] for cell in row[:PROBED_COLUMNS])
    cells = _cells(body, delimiter, int(widths.max()), hints.decimal or usual)
    if separator != BLANKS and _heads_again(body, cells, separator):
        rows = _as_sheet(lines, separator)
        if stacked := sheets.stacked_tables(rows, lines.numbers, "line", hints):
            return _noted(stacked, notes)
    width = _usual_width(body[:: 1 + len(body) // TOP_ROWS], delimiter, has_quotes)
    header, unused = _header(lines, start, separator, width)
    if hints.columns is None:
        _check_commas(header, width, separator, sample)
    table = Table(layout.headed_columns(cells, header), lines.numbers[start:], warnings=notes)
    table.breaks = _breaks(body, cells)
    if separator == ";" and not (hints.decimal or usual):
        notes += _doubt_about_points(sample)
    if unused and hints.columns is None:
        notes.append(unused)
    _drop_misshapen(table, widths, len(header.names), aligned, ends_line)
    numerals.convert(table, hints.decimal, usual)
    return [table]


def _as_sheet(lines: _Lines, separator: str) -> list[sheets.Cells]:
    widths = _widths(lines.rows, separator, has_quotes=False)
    limits.check_shape(len(widths), int(widths.max()))
    return [[cell or None for cell in _split(row.decode(errors="ignore"), separator)] for row in lines.rows]


def _noted(tables: list[Table], notes: list[str]) -> list[Table]:
    tables[0].warnings += notes
    return tables


def _heads_again(body: Sequence[bytes], cells: Sequence[NDArray[Any]], separator: str) -> bool:
    """Whether a header stands among the data. Only lines without any number need a closer look."""
    if all(column.dtype != object for column in cells):
        return False
    mark = re.escape(separator).encode()
    number = re.compile(rb'(?:^|%b) *"?[-+]?\.?\d[-+\d.,:eE]*"? *(?:%b|$)' % (mark, mark))
    wordy = (row.decode(errors="ignore") for row in body if not number.search(row))
    return any(sheets.heads_time(_split(row[:SNIFFED_CHARACTERS], separator)) for row in wordy)


def _lines(data: bytes) -> _Lines:
    rows = data.splitlines()
    limits.check_shape(len(rows) - TOP_ROWS, 1)
    if b'"' in data:
        _join_quoted(rows)
    comments = []
    if any(mark in data for mark in (b"#", b"%", b"//", b"`")) or data.startswith(b"sep="):
        for at, row in enumerate(rows):
            if mark := _COMMENT.match(row):
                comments.append((at + 1, row[mark.end() :].lstrip(b"#%").decode(errors="ignore")))
                rows[at] = b""
            elif b"#" in row and b'"' not in row and row.lstrip()[:1] in b"0123456789+-.":
                rows[at] = _TRAILING_COMMENT.sub(b"", row)
    if rows and _PRINTED_LIST.fullmatch(rows[len(rows) // 2]):
        rows = [row.translate(None, b"[]()") if _PRINTED_LIST.fullmatch(row) else row for row in rows]
    filled = np.fromiter(map(len, map(bytes.strip, rows, repeat(b" \f"))), np.intp, len(rows)) > 0
    kept = np.flatnonzero(filled)
    return _Lines(rows if filled.all() else [rows[at] for at in kept], kept + 1, comments)


def _join_quoted(rows: list[bytes]) -> None:
    """Put each cell of several lines on its first, and remove quotes that nothing closes."""
    for at, row in enumerate(rows):
        if row.count(b'"') % 2 == 0:
            continue
        later = range(at + 1, min(len(rows), at + QUOTED_LINES))
        end = next((other for other in later if rows[other].count(b'"') % 2), None)
        if end and _OPEN_QUOTE.search(_CLOSED_QUOTES.sub(b"", row)) and not _COMMENT.match(row):
            rows[at : end + 1] = [b" ".join(rows[at : end + 1]), *[b""] * (end - at)]
        else:
            rows[at] = row.replace(b'"', b"")


def _split(line: str, separator: str) -> list[str]:
    if separator == BLANKS:
        return [word.strip('"') for word in _WORD.findall(line)]
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        raise InputError("has a cell too long to be part of a table") from None


def _separator(lines: Sequence[str], decimal: str | None) -> str:
    """The separator that leaves the most digits inside whole numbers and stamps."""

    def score(separator: str) -> int:
        rows = [row for line in lines if len(row := _split(line, separator)) > 1]
        return sum(sum(map(str.isdigit, cell)) for row in rows for cell in row if layout.is_value(cell))

    present = [s for s in SEPARATORS if s == BLANKS or any(s in line for line in lines)]
    if decimal == "," and all(line.count(",") <= 1 and "." not in line for line in lines):
        present = [s for s in present if s != ","]  # a single column
    return max(present, key=score)


def _single_spaced(rows: Sequence[bytes]) -> bool:
    """Whether one space parts the cells, so that two in a row mean an empty cell, as in Tracker's export."""
    if any(b"\t" in row or row.startswith(b" ") for row in rows):
        return False
    most = max(len(row.split()) for row in rows)
    return all(b"  " not in row.rstrip() for row in rows if len(row.split()) == most) and any(
        b"  " in row.rstrip() for row in rows
    )


def _widths(rows: Sequence[bytes], delimiter: str, has_quotes: bool) -> Indices:
    unquoted = map(_CLOSED_QUOTES.sub, repeat(b""), rows) if has_quotes else rows
    return 1 + np.fromiter(map(bytes.count, unquoted, repeat(delimiter.encode())), np.intp, len(rows))


def _usual_width(rows: Sequence[bytes], delimiter: str, has_quotes: bool) -> int:
    """The width up to the last cell that is filled in more than a few rows."""
    widths = np.sort(_widths([row.rstrip(delimiter.encode() + b" ") for row in rows], delimiter, has_quotes))
    return int(widths[-1 - len(widths) // 10])


def _cells(rows: list[bytes], delimiter: str, width: int, decimal: str | None) -> list[NDArray[Any]]:
    """Parse the columns. Any that pandas does not find to be plain numbers comes back as text."""
    # A full first row keeps pandas from taking the table to be as narrow as its first line.
    text = b"\n".join(chain([delimiter.encode().join([b'""'] * width)], rows, [b""]))
    undecided = decimal is None and (b'"' if delimiter == "," else b",") in text[3 * width :]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                io.BytesIO(text),
                sep=delimiter,
                header=None,
                decimal=decimal or ".",
                dtype=object if undecided else None,
                skipinitialspace=delimiter != " ",
                skip_blank_lines=False,
                na_values=_NOT_AVAILABLE,
                keep_default_na=False,
                encoding_errors="replace",
            )
    except (ValueError, OverflowError):
        frame = None
    if frame is None or len(frame) != len(rows) + 1:
        raise InputError("has quotation marks that do not pair up; save it again as CSV")
    return [_column(cells)[1:] for _, cells in frame.items()]


def _column(cells: pd.Series) -> NDArray[Any]:
    if cells.dtype.kind in "fiu":
        return cells.to_numpy(float)
    return np.array([cell if isinstance(cell, str | float) else str(cell) for cell in cells.tolist()], object)


def _header(lines: _Lines, start: int, separator: str, width: int) -> tuple[Header, str | None]:
    """The header above the data or, failing that, in a comment; and a warning if it had to be passed over."""
    plain = [row.decode(errors="ignore") for row in lines.rows[:start]]
    remarks = [text for number, text in lines.comments if number < lines.numbers[start] and text.strip()]
    header = layout.read_header([_names(line, separator, width) for line in plain], width)
    if filled_width(header.names) < width and remarks:
        rows = [_names(line, separator, width) for line in remarks[-TOP_ROWS:]]
        fitting = [at for at, row in enumerate(rows) if filled_width(row) == width]
        timed = [at for at in fitting if any(names_time(split_unit(name.strip())[0]) for name in rows[at])]
        if fitting:
            at = (timed or fitting)[-1]
            with_units = layout.read_header(rows[at : at + 2], width)
            header = with_units if with_units.units else layout.read_header([rows[at]], width)
        elif not plain:
            header = layout.read_header(rows[-1:], width)
    if separator == BLANKS and filled_width(header.names) > width:
        return Header(), f"{quoted(' '.join(header.names))} has more words than there are columns"
    return header, None


def _names(line: str, separator: str, width: int) -> Row:
    """Split a line above the data. Scripts often write it with another separator than the data's."""

    def splittings() -> Iterator[list[str]]:
        yield (own := _split(line, separator))
        if own and not own[0].strip():
            yield own[1:] if len(own) > width + 1 or filled_width(own) == width + 1 else own
        if separator == BLANKS or len(own) == 1:
            yield from (_split(line.strip(), other) for other in SEPARATORS)
            yield re.split(r"\s{2,}", line.strip())
            yield [word.strip('"') for word in _WORD_AND_UNIT.findall(line)]

    ways = list(splittings())
    fitting = [way for way in ways if filled_width(way) == width]
    if separator == BLANKS:  # "t, x, y" has three words too
        fitting.sort(key=lambda way: any(name.endswith((",", ";")) for name in way))
    return (fitting or ways)[0]


def _check_commas(header: Header, width: int, separator: str, sample: Sequence[Row]) -> None:
    """Refuse 0,5,1,25 under two names: a decimal comma that also parts the cells cannot be undone."""
    cells = [cell.strip().lstrip("-") for row in sample for cell in row if cell.strip()]
    named = len(header.names)
    if separator != "," or not named < width <= 2 * named or not all(map(str.isdigit, cells)):
        return
    has_time = any(names_time(split_unit(name)[0]) for name in header.names)
    if (has_time and width == 2 * named) or any(len(cell) > 1 and cell.startswith("0") for cell in cells):
        advice = "save it with semicolons or tabs" if named > 1 else "give --decimal , or --columns"
        raise InputError(f"seems to have commas both inside and between its numbers; {advice}")


def _doubt_about_points(sample: Sequence[Row]) -> list[str]:
    """Semicolons suggest a country in which 1.234 is over a thousand."""
    cells = (
        cell for row in sample for cell in row[:PROBED_COLUMNS] if "." in cell and numerals.is_number(cell)
    )
    example = next(cells, None)
    if example is None or any("," in cell for row in sample for cell in row):
        return []
    return [f"the point in {quoted(example)} was read as decimal; if it marks thousands, give --decimal ,"]


def _breaks(rows: Sequence[bytes], cells: Sequence[NDArray[Any]]) -> Mask:
    """The rows that spell out NaN in every cell, as COPASI writes between runs."""
    breaks = np.zeros(len(rows), bool)
    for row in np.flatnonzero(pd.isna(cells[0])).tolist():
        breaks[row] = bool(_ALL_NAN.fullmatch(rows[row]))
    return breaks


def _drop_misshapen(table: Table, widths: Indices, named: int, aligned: bool, ends_line: bool) -> None:
    """Empty the rows whose cells may stand under the wrong headings, and a last row that was cut off."""
    usual = Counter(widths.tolist()).most_common(1)[0][0]
    doubtful = np.zeros(len(table), bool)
    for column in table.columns[max(usual, named) :]:
        if named or (widths >= column.number).mean() < 0.1:
            filled = np.flatnonzero(pd.notna(column.cells))
            doubtful[filled] |= np.array([numerals.is_number(str(c)) for c in column.cells[filled]], bool)
    if aligned:
        numeric = max((column.number for column in table.columns[:usual] if column.is_numeric), default=usual)
        doubtful |= (widths > 1) & (widths < max(numeric, min(named, int(widths.max()))))
    doubtful[-1] |= widths[-1] < usual and not ends_line
    if doubtful.any():
        table.warnings.append(
            f"left out {counted(doubtful.sum(), 'row')} with too many or too few cells, "
            f"first at {table.where(doubtful.argmax())}"
        )
        table.columns = [column.holding(np.where(doubtful, np.nan, column.cells)) for column in table.columns]
