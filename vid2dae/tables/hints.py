"""What the user may tell the reader. Every field is optional."""

import csv
import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

from vid2dae.errors import InputError
from vid2dae.tables.vocabulary import time_unit_named


@dataclass(frozen=True)
class Hints:
    """The options of `read`, which documents them."""

    fps: float | None = None
    columns: tuple[str, ...] | None = None
    states: tuple[str, ...] | None = None
    time: str | None = None
    time_unit: str | None = None
    runs: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    date_order: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.fps is not None and not (isinstance(self.fps, Real) and 0 < self.fps < math.inf):
            raise InputError(f"--fps must be a positive number, not {self.fps!r}")
        if self.time_unit is not None and not time_unit_named(self.time_unit):
            raise InputError(f"--time-unit must be ns, us, ms, s, min, h, d or frame, not {self.time_unit!r}")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {self.decimal!r}")
        if self.date_order not in (None, "dmy", "mdy"):
            raise InputError(f"--date-order must be dmy or mdy, not {self.date_order!r}")
        if self.states is not None and not any(self.states):
            raise InputError("--states needs at least one column")
        if self.encoding is not None:
            try:
                b"0".decode(self.encoding, "replace")
            except (LookupError, ValueError):
                raise InputError(f"--encoding {self.encoding} is not known; try utf-8 or cp1252") from None


def listed(names: str | Sequence[str] | None) -> tuple[str, ...] | None:
    """Names from a list, or from one text with commas between them and quotes round any that holds one."""
    if names is None:
        return None
    if isinstance(names, str):
        names = next(csv.reader([" ".join(names.splitlines())], skipinitialspace=True))
    return tuple(str(name).strip() for name in names)
