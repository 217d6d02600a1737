"""Workbooks (.xlsx), read for their values only: no formula is ever computed."""

import datetime
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from vid2dae.errors import InputError
from vid2dae.tables import layout, limits, numerals
from vid2dae.tables.hints import Hints
from vid2dae.tables.memory import as_cell, as_cells
from vid2dae.tables.table import Table, listing, quoted
from vid2dae.tables.vocabulary import fold

DATA_ROWS = 5  # a sheet with fewer rows of numbers holds notes or settings


def read_workbook(path: Path, hints: Hints) -> Table:
    with _opened(path) as book:
        rows = list(_rows(_sheet(book.worksheets, hints.sheet)))
    top = _texts(rows[: layout.TOP_ROWS])
    start = layout.data_start(top)
    cells = [as_cells(column) for column in zip_longest(*rows[start:])]
    width = sum(any(map(layout.is_value, column)) for column in zip_longest(*top[start:], fillvalue=""))
    columns = layout.headed_columns(cells, layout.read_header(top[:start], width))
    table = Table(columns, np.arange(start, len(rows)) + 1, place="row")
    numerals.convert(table, hints.decimal)
    return table


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """The workbook. openpyxl parses XML through defusedxml, which refuses entities."""
    import openpyxl

    try:
        with path.open("rb") as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            with zipfile.ZipFile(stream) as archive:
                unpacked = sum(member.file_size for member in archive.infolist())
            limits.check_size(unpacked, limits.MAX_WORKBOOK_BYTES, unpacked=True)
            yield openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged workbook fails in every way that zip, XML and openpyxl can
        raise InputError(
            "is damaged, or an archive that is not a workbook; save it as .xlsx or CSV"
        ) from error


def _sheet(sheets: list[Any], name: str | None) -> Any:
    if name is not None:
        chosen = [sheet for sheet in sheets if fold(sheet.title) == fold(name)]
        if not chosen:
            raise InputError(
                f"has no sheet {quoted(name)}; it has {listing(quoted(s.title) for s in sheets)}"
            )
        return chosen[0]
    counts = [_rows_of_numbers(sheet) for sheet in sheets] if len(sheets) > 1 else [DATA_ROWS]
    if sum(count >= DATA_ROWS for count in counts) > 1:
        titles = (quoted(s.title) for s, count in zip(sheets, counts, strict=True) if count >= DATA_ROWS)
        raise InputError(f"has numbers on the sheets {listing(titles)}; choose one with --sheet")
    return sheets[int(np.argmax(counts))]


def _rows_of_numbers(sheet: Any) -> int:
    top = _texts(list(islice(_rows(sheet), layout.TOP_ROWS)))
    return sum(sum(map(layout.is_value, row[: layout.PROBED_COLUMNS])) > 1 for row in top)


def _rows(sheet: Any) -> Iterator[tuple[object, ...]]:
    sheet.reset_dimensions()  # the stated size is often wrong
    widest = 0
    for count, row in enumerate(sheet.iter_rows(values_only=True), 1):
        width = len(row)
        while width and row[width - 1] is None:
            width -= 1
        widest = max(widest, width)
        limits.check_shape(count, widest)
        yield tuple(row[:width])


def _texts(rows: list[tuple[object, ...]]) -> list[list[str]]:
    def text(value: object) -> str:
        return (
            "" if value is None else str(as_cell(value) if isinstance(value, datetime.timedelta) else value)
        )

    return [[text(value) for value in row] for row in rows]
