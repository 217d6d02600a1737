"""What the user may tell the reader. Every field is optional."""

import csv
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from numbers import Real

from vid2dae.errors import InputError
from vid2dae.tables.table import listing, quoted
from vid2dae.tables.vocabulary import fold, time_unit_named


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
    take_as: str | None = None
    only: str | Sequence[str] | None = None
    keep_clipped: bool = False

    def __post_init__(self) -> None:
        if self.fps is not None and not (isinstance(self.fps, Real) and 0 < self.fps < math.inf):
            raise InputError(f"--fps must be a positive number, not {self.fps!r}")
        if self.time_unit is not None and not time_unit_named(self.time_unit):
            raise InputError(f"--time-unit must be ns, us, ms, s, min, h, d or frame, not {self.time_unit!r}")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {self.decimal!r}")
        if self.date_order not in (None, "dmy", "mdy"):
            raise InputError(f"--date-order must be dmy or mdy, not {self.date_order!r}")
        if self.take_as not in (None, "runs", "states"):
            raise InputError(f"--take-as must be runs or states, not {self.take_as!r}")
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


def matching(wanted: str | Sequence[str], names: Sequence[str], kind: str) -> list[str]:
    """The `names` that are meant by one name, or by a list of names and patterns, in any letter case."""
    folded = {name: fold(name) for name in names}
    is_one = isinstance(wanted, str) and fold(wanted) in folded.values()
    texts = [str(wanted)] if is_one or isinstance(wanted, Real) else listed(wanted)
    found: set[str] = set()
    for text in texts or [""]:
        plain = fold(text)
        own = [text] if text in folded else [name for name in names if folded[name] == plain]
        own = own or [name for name in names if fnmatchcase(folded[name], plain.replace("[", "[[]"))]
        if not own:
            raise InputError(f"has no {kind} {quoted(text)}; it has {listing(map(quoted, names))}")
        found.update(own)
    return [name for name in names if name in found]
