"""Writing a table as CSV so that no text in it can become a spreadsheet formula."""

from pathlib import Path
from typing import IO

import pandas as pd

from vid2dae.outputs import atomic

# What starts a formula in Excel, LibreOffice or Google Sheets; East Asian Excel also takes the wide forms.
FORMULA_STARTS = tuple("=+-@＝＋－＠")


def write_csv(table: pd.DataFrame, out: Path | IO[str]) -> None:
    """Write `table` without its index, to a path (atomically, as UTF-8) or to an open text stream."""
    safe = table.copy(deep=False)
    for position, kind in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(kind):
            safe.isetitem(position, table.iloc[:, position].astype(object).map(_as_text).to_numpy())
    header = [str(_as_text(name)) for name in table.columns]
    if isinstance(out, Path):
        with atomic(out) as draft:
            safe.to_csv(draft, index=False, header=header, encoding="utf-8", lineterminator="\n")
    else:
        safe.to_csv(out, index=False, header=header, lineterminator="\n")


def _as_text(cell: object) -> object:
    """A leading apostrophe is how spreadsheets mark a cell as text."""
    text = str(cell) if isinstance(cell, Path) else cell
    if not isinstance(text, str):
        return cell
    text = text.replace("\r", " ")  # the CSV writer would leave it unquoted, starting a new row
    return f"'{text}" if text.lstrip().startswith(FORMULA_STARTS) else text
