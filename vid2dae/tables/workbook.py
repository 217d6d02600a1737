"""Workbooks (.xlsx, .xls, .ods, spreadsheet XML), read for their values only: no formula is computed."""

import datetime
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias
from xml.etree.ElementTree import Element

from vid2dae.errors import InputError
from vid2dae.tables import layout, limits
from vid2dae.tables.clock import is_clock
from vid2dae.tables.hints import Hints, matching
from vid2dae.tables.sheets import DATA_ROWS, Cells, heads_time, rows_of_numbers, tables_in
from vid2dae.tables.table import Table, listing, printable, quoted
from vid2dae.tables.vocabulary import fold

# Each sheet's name, and a function that reads its rows.
Book: TypeAlias = dict[str, Callable[[], Iterable[Sequence[object]]]]

SPREADSHEET_XML = "{urn:schemas-microsoft-com:office:spreadsheet}"
_DAY_ZERO = datetime.datetime(1899, 12, 31)


def read_workbook(path: Path, hints: Hints) -> list[Table]:
    with _opened(path) as book:
        sheets = _chosen(book, hints.sheet)
    return _tables(sheets, hints)


def read_spreadsheet_xml(root: Element, hints: Hints) -> list[Table]:
    """The XML of Excel 2003, which Kinovea writes."""
    book: Book = {
        sheet.get(f"{SPREADSHEET_XML}Name", ""): partial(_xml_rows, sheet)
        for sheet in root.iterfind(f"{SPREADSHEET_XML}Worksheet")
    }
    try:
        sheets = _chosen(book, hints.sheet)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"is damaged spreadsheet XML ({error}); save it as .xlsx or CSV") from None
    return _tables(sheets, hints)


@contextmanager
def _opened(path: Path) -> Iterator[Book]:
    """openpyxl streams .xlsx, through defusedxml, which refuses entities. Calamine reads the others."""
    try:
        with path.open("rb") as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            members = zipfile.ZipFile(stream).infolist() if stream.read(2) == b"PK" else None
            limits.check_size(
                sum(m.file_size for m in members or ()), limits.MAX_WORKBOOK_BYTES, unpacked=True
            )
            stream.seek(0)
            if members is None or {"content.xml", "xl/workbook.bin"} & {m.filename for m in members}:
                from python_calamine import CalamineWorkbook

                other = CalamineWorkbook.from_filelike(stream)
                yield {name: partial(_calamine_rows, other, name) for name in other.sheet_names}
            else:
                import openpyxl

                book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
                yield {sheet.title: partial(_openpyxl_rows, sheet) for sheet in book.worksheets}
    except (InputError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a damaged workbook fails in every way that zip, XML and Rust can
        raise InputError(
            "is damaged, protected by a password, or not a workbook; save it as .xlsx or CSV"
        ) from error


def _openpyxl_rows(sheet: Any) -> Iterable[Sequence[object]]:
    sheet.reset_dimensions()  # the stated size is often wrong
    return sheet.iter_rows(values_only=True)


def _calamine_rows(book: Any, name: str) -> Iterable[Sequence[object]]:
    sheet = book.get_sheet_by_name(name)
    limits.check_shape(sheet.total_height, sheet.total_width)
    return sheet.to_python(skip_empty_area=False)


def _xml_rows(sheet: Element) -> Iterator[Sequence[object]]:
    """A row or a cell may state its place, and so leave a gap before it."""
    count = 0
    for row in sheet.iter(f"{SPREADSHEET_XML}Row"):
        place = int(row.get(f"{SPREADSHEET_XML}Index", count + 1))
        limits.check_shape(place, 1)
        yield from [()] * (place - 1 - count)
        count = place
        cells: list[object] = []
        for cell in row.iterfind(f"{SPREADSHEET_XML}Cell"):
            place = int(cell.get(f"{SPREADSHEET_XML}Index", len(cells) + 1))
            merged = int(cell.get(f"{SPREADSHEET_XML}MergeAcross", 0))
            limits.check_shape(1, abs(place) + abs(merged))
            cells += [*[None] * (place - 1 - len(cells)), _xml_value(cell), *[None] * merged]
        yield cells


def _xml_value(cell: Element) -> object:
    data = cell.find(f"{SPREADSHEET_XML}Data")
    text = "" if data is None else "".join(data.itertext())
    kind = data.get(f"{SPREADSHEET_XML}Type") if data is not None and text else None
    if kind == "DateTime":
        return datetime.datetime.fromisoformat(text).replace(tzinfo=None)
    return float(text) if kind == "Number" and "," not in text else text


def _chosen(book: Book, wanted: str | None) -> dict[str, list[Cells]]:
    names = list(book) if wanted is None else matching(wanted, list(book), "sheet")
    sheets: dict[str, list[Cells]] = {}
    cells = 0
    for name in names:
        rows = sheets[printable(name)] = []
        widest = 0
        for row in book[name]():
            width = len(row)
            while width and row[width - 1] in (None, ""):
                width -= 1
            widest, cells = max(widest, width), cells + width
            limits.check_shape(len(rows) + 1, widest, cells)
            rows.append(tuple(map(_plain, row[:width])))
    if not sheets:
        raise InputError("has no sheets")
    return sheets


def _plain(value: object) -> object:
    """A duration of over a day that is formatted as a time of day comes as a date in 1900."""
    if isinstance(value, datetime.datetime) and value.year <= 1900:
        return value - _DAY_ZERO
    return None if value == "" else value


def _tables(sheets: dict[str, list[Cells]], hints: Hints) -> list[Table]:
    """The tables of the sheets that were asked for or, failing that, of those that hold the measurements."""
    if len(sheets) == 1:
        return tables_in(next(iter(sheets.values())), hints)
    if hints.sheet is not None:
        return [table for name, rows in sheets.items() for table in _of_sheet(name, rows, hints)]
    counts = {name: rows_of_numbers(rows[: layout.TOP_ROWS]) for name, rows in sheets.items()}
    full = [name for name in sheets if counts[name] >= DATA_ROWS] or [max(counts, key=counts.__getitem__)]
    timed = [name for name in full if any(map(heads_time, sheets[name][: layout.TOP_ROWS]))] or full
    tables = {name: _of_sheet(name, sheets[name], hints) for name in timed}
    alike = defaultdict(list)
    for name in timed:
        alike[_headings(tables[name])].append(name)
    headings = max(alike, key=lambda key: len(alike[key]))
    if 2 * len(alike[headings]) <= len(timed):
        raise InputError(
            f"has different tables on the sheets {listing(map(quoted, timed))}; choose with --sheet"
        )
    for name in (name for name in sheets if name not in full and counts[name] > 1):
        try:  # a short experiment, or notes
            tables[name] = _of_sheet(name, sheets[name], hints)
        except InputError:
            continue
    taken = {name: tables[name] for name in sheets if name in tables and _headings(tables[name]) >= headings}
    _keep_shared([of_sheet[0] for of_sheet in taken.values() if len(of_sheet) == 1])
    found = [table for of_sheet in taken.values() for table in of_sheet]
    if others := [name for name in full if name not in taken]:
        found[0].warnings.append(
            f"left out the numbers on {listing(map(quoted, others))}; --sheet chooses among the sheets"
        )
    return found


def _of_sheet(name: str, rows: list[Cells], hints: Hints) -> list[Table]:
    try:
        return tables_in(rows, hints, sheet=name)
    except InputError as error:
        raise InputError(f"the sheet {quoted(name)} {error}; --sheet chooses among the sheets") from None


def _headings(tables: list[Table]) -> frozenset[str]:
    columns = [column for column in tables[0].columns if column.is_numeric or is_clock(column)]
    return frozenset(fold(c.label) for c in columns if c.label) or frozenset([str(len(columns))])


def _keep_shared(tables: list[Table]) -> None:
    """Leave out the remarks and side calculations that only some sheets have."""
    labels = [{fold(column.label) for column in table.columns} for table in tables]
    shared = set.intersection(*labels) if labels else set()
    for table in tables:
        extra = [column for column in table.columns if fold(column.label) not in shared]
        if numbers := [column.title for column in extra if column.is_numeric and not layout.is_empty(column)]:
            table.warnings.append(f"left out {listing(numbers)}, which not all sheets have")
        table.columns = [column for column in table.columns if fold(column.label) in shared]
