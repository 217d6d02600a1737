"""The table that `discover --each` writes: one row for each input, or for each run."""

import time
from collections import Counter
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from vid2dae.model import Model
from vid2dae.tables import write_csv

Row: TypeAlias = dict[str, Any]

# The models' parameters and quantities stand between these.
FIRST_COLUMNS = ("input", "status", "system")
LAST_COLUMNS = ("equations", "message", "fingerprint")
STDERR = " stderr"

# A killed batch loses at most this much work, and a long one does not spend its time rewriting the table.
SAVE_EVERY_SECONDS = 5
# A large grid's equations would overflow a spreadsheet's cell, which holds 32,767 characters.
LONGEST_CELL = 2000
# The terminal shows this many quantities; the file has them all.
MOST_SHOWN = 6


def model_row(model: Model) -> Row:
    row: Row = {"status": model.status, "system": model.system}
    for parameter in model.parameters:
        heading = (
            f"{parameter.name} (parameter)"
            if parameter.name in FIRST_COLUMNS + LAST_COLUMNS
            else parameter.name
        )
        row[heading] = _rounded(parameter.value)
        if parameter.stderr is not None:
            row[heading + STDERR] = _rounded(parameter.stderr)
    for quantity in model.quantities:
        name = f"{quantity.name} of {quantity.of}" if quantity.of else quantity.name
        heading = f"{name} ({quantity.unit})" if quantity.unit else name
        row[heading] = _rounded(quantity.value)
        if quantity.stderr is not None:
            row[heading + STDERR] = _rounded(quantity.stderr)
    equations = "; ".join(f"{each.variable}{chr(39) * each.order} = {each.rhs}" for each in model.dynamics)
    return {**row, "equations": _fitted(equations), "message": _fitted(" | ".join(model.warnings))}


def failed_row(message: str) -> Row:
    return {"status": "error", "message": _fitted(message)}


def _rounded(value: float) -> float:
    """To more digits than any measurement has, and few enough to be read back unchanged."""
    return float(f"{value:.10g}")


def _fitted(text: str) -> str:
    return text if len(text) <= LONGEST_CELL else text[:LONGEST_CELL] + " ..."


def earlier_rows(path: Path) -> dict[str, Row] | None:
    """The finished rows of a summary, by fingerprint; None if there is no summary at `path`."""
    try:
        if not path.is_file():
            return None
        if not {*FIRST_COLUMNS, *LAST_COLUMNS} <= set(pd.read_csv(path, nrows=0).columns):
            return None
        texts = dict.fromkeys([*FIRST_COLUMNS, *LAST_COLUMNS], str)
        table = pd.read_csv(path, dtype=texts)
    except (OSError, ValueError):
        return None
    finished = table.dropna(subset=["status", "fingerprint"])
    return {row["fingerprint"]: dict(row.dropna()) for _, row in finished.iterrows()}


class Summary:
    """Rows in the order of the inputs, whatever the order in which they finish."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._rows: dict[Path, Row] = {}
        self._facts: dict[Path, Row] = {}
        self._saved = -float("inf")

    @property
    def sources(self) -> list[Path]:
        return list(self._rows)

    def expect(self, source: Path, facts: Row) -> None:
        """Keep a place for a row, which starts with `facts`: its input, and any run's conditions."""
        self._rows[source], self._facts[source] = {}, facts

    def title(self, source: Path) -> str:
        facts = self._facts[source]
        return f"{facts['input']}, run {facts['run']}" if "run" in facts else facts["input"]

    def add(self, source: Path, row: Row) -> None:
        self._rows[source] = self._facts[source] | row | self._facts[source]

    def save(self) -> None:
        """Write the rows so far. With none, an earlier summary is left alone."""
        if any(self._rows.values()):
            write_csv(self._frame().map(_encodable), self._path)
        self._saved = time.monotonic()

    def save_now_and_then(self) -> None:
        if time.monotonic() - self._saved > SAVE_EVERY_SECONDS:
            self.save()

    def all_ok(self) -> bool:
        return all(row.get("status") == "ok" for row in self._rows.values())

    def tally(self) -> str:
        counts = Counter(row["status"] for row in self._rows.values() if row)
        return ", ".join(f"{count} {status}" for status, count in counts.most_common())

    def overview(self) -> str:
        """The table's first columns, for a terminal."""
        frame = self._frame()
        figures = frame.select_dtypes("number").dropna(axis=1, how="all").columns
        shown = [name for name in figures if not str(name).endswith(STDERR)][:MOST_SHOWN]
        columns = [[name, *frame[name].fillna("")] for name in ("input", "run", "status") if name in frame]
        columns += [
            [name, *("" if pd.isna(value) else f"{value:.5g}" for value in frame[name])] for name in shown
        ]
        padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
        return "\n".join("  ".join(cells).rstrip() for cells in zip(*padded, strict=True))

    def _frame(self) -> pd.DataFrame:
        rows = [row for row in self._rows.values() if row]
        middle = dict.fromkeys(k for row in rows for k in row if k not in FIRST_COLUMNS + LAST_COLUMNS)
        first = [FIRST_COLUMNS[0], *(["run"] if "run" in middle else []), *FIRST_COLUMNS[1:]]
        return pd.DataFrame(rows, columns=list(dict.fromkeys([*first, *middle, *LAST_COLUMNS])))


def _encodable(cell: Any) -> Any:
    """A file name from an old disk may hold bytes that are not text."""
    return cell.encode("utf-8", "backslashreplace").decode() if isinstance(cell, str) else cell
