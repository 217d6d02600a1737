"""Rows among the data that are not samples: a header that comes again, and totals."""

from collections.abc import Sequence

import numpy as np

from vid2dae.errors import InputError
from vid2dae.series import Mask
from vid2dae.tables.table import MAX_LABEL, Column, Table, listing, printable, quoted, split_unit
from vid2dae.tables.vocabulary import TOTALS, names_frames, names_time, words

FOOTER_ROWS = 5  # where a spreadsheet's totals and means stand
COMPARED_ROWS = 200  # above the footer; a word that also stands there is an ordinary entry


def drop_text_rows(table: Table) -> None:
    texts = [column for column in table.columns if not column.is_numeric]
    headers = _headers(table, texts)
    table.joins = table.lines[headers]
    totals = np.zeros(len(table), bool)
    footer = range(max(1, len(table) - FOOTER_ROWS), len(table))
    for column in texts:
        if not any(map(_says_total, column.cells[: footer.start][-COMPARED_ROWS:])):
            totals[[row for row in footer if _says_total(column.cells[row])]] = True
    if totals.any():
        table.warnings.append(f"left out the totals at {listing(map(table.where, np.flatnonzero(totals)))}")
    table.drop_rows(headers | totals)


def _headers(table: Table, texts: Sequence[Column]) -> Mask:
    """The rows that repeat the header, where files were joined. Another header is another table."""
    headers = np.zeros(len(table), bool)
    # A header puts a word into every column that has numbers.
    if len(texts) < 2 or any(
        c.is_numeric and c.header and not np.isnan(c.cells).all() for c in table.columns
    ):
        return headers
    for row in range(len(table)):
        cells = [column.cells[row] for column in texts[:2]]
        if not all(isinstance(cell, str) and not cell.lstrip(" +-")[:1].isdigit() for cell in cells):
            continue
        names = [printable(str(column.cells[row])) for column in texts]
        headers[row] = names == [column.header or name for column, name in zip(texts, names, strict=True)]
        headers[row] &= any(column.header for column in texts)
        clocks = [name for name in names if names_time(split_unit(name)[0]) or names_frames(name)]
        if clocks and not headers[row] and not any(name[:1].isdigit() for name in names):
            raise InputError(
                f"has a second table, headed {listing(map(quoted, names))}, at {table.where(row)}; "
                "save each table in a file of its own"
            )
    return headers


def _says_total(cell: object) -> bool:
    said = words(cell) if isinstance(cell, str) and len(cell) <= MAX_LABEL else ()
    return len(said) <= 2 and not TOTALS.isdisjoint(said)
