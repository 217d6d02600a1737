"""The largest tables that are read. Each limit is several times what real use needs."""

from vid2dae.errors import InputError

MAX_TEXT_BYTES = 1_000_000_000  # a 500-node grid with 100 kicks takes 600 MB
MAX_WORKBOOK_BYTES = 500_000_000  # unpacked; a full sheet of ten columns takes about 400 MB
MAX_XML_BYTES = 100_000_000  # Tracker spends 400 bytes on a point
MAX_LINE_BYTES = 1_000_000  # 50 characters for each of the most columns allowed
MAX_ROWS = 10_000_000  # a day at 100 Hz
MAX_COLUMNS = 20_000  # four measurements at each of 5,000 nodes
MAX_CELLS = 100_000_000  # 800 MB as numbers


def check_shape(rows: int, columns: int, cells: int = 0) -> None:
    """`cells` counts those of other sheets too."""
    for count, limit, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (max(rows * columns, cells), MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(f"has more than {limit:,} {what}, which is the limit; export a part of it")


def check_size(size: int, limit: int, *, unpacked: bool = False) -> None:
    if size > limit:
        verb = "unpacks to" if unpacked else "holds"
        raise InputError(f"{verb} more than {limit / 1e6:,.0f} MB, which is the limit; export a part of it")
