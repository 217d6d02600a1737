"""What the user may tell the reader. Every field is optional."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Hints:
    """The options of `read`, which documents them."""

    fps: float | None = None
    columns: Sequence[str] | None = None
    states: Sequence[str] | None = None
    time: str | None = None
    time_unit: str | None = None
    runs: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    date_order: str | None = None
    sheet: str | None = None
