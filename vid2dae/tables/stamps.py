"""Clock readings and date-times, as seconds."""

import re
from datetime import date

import numpy as np
import pandas as pd

from vid2dae.errors import InputError
from vid2dae.series import Array
from vid2dae.tables.hints import Hints
from vid2dae.tables.numerals import MAX_LENGTH, probe
from vid2dae.tables.table import Column, quoted
from vid2dae.tables.vocabulary import SECONDS_PER, time_unit_named

HOUR, DAY = SECONDS_PER["h"], SECONDS_PER["d"]
WRAP_SHARE = 0.05  # a clock has wrapped if it falls from this near its top to this near zero

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = f"(?:{'|'.join(_MONTHS)})[a-z]*"
_DATE = (
    r"\d{4}[-/.年]\d\d?[-/.月]\d\d?日?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    rf"|\d\d?[- .]+{_MONTH}[- .,]+(?:\d{{4}}|\d\d)|{_MONTH}[ .]+\d\d?,? \d{{4}}"
)
_STAMP = re.compile(
    rf"(?P<date>{_DATE})?(?:(?(date)[T_ ,]+)(?P<first>\d+):(?P<second>\d\d?)(?::(?P<third>\d\d?))?"
    r"(?P<fraction>[.,]\d+|:\d{3})? ?(?P<half>[ap]m)? ?(?:Z|UTC|GMT)?(?P<zone>[+-]\d\d:?\d\d)?)?",
    re.IGNORECASE | re.ASCII,
)


_ISO = re.compile(r"20\d\d-\d\d-\d\d[T ]")


def _match(cell: object) -> re.Match[str] | None:
    if isinstance(cell, str) and 0 < len(text := " ".join(cell.split())) <= MAX_LENGTH:
        return _STAMP.fullmatch(text)
    return None


def is_stamp(cell: object) -> bool:
    return _match(cell) is not None


def holds_stamps(column: Column) -> bool:
    cells = [] if column.is_numeric else probe(column)
    return 2 * sum(map(is_stamp, cells)) > len(cells)


def holds_dates_only(column: Column) -> bool:
    return holds_stamps(column) and not any(match["first"] for match in map(_match, probe(column)) if match)


def seconds(column: Column, hints: Hints, warnings: list[str]) -> Array:
    """Date-times as seconds from the earliest, or clock readings as they stand; NaN for other cells."""
    first = next(match for match in map(_match, probe(column)) if match)
    if _ISO.match(first[0]):  # the usual form, which pandas reads far faster
        instants = pd.to_datetime(pd.Series(column.cells), format="ISO8601", utc=True, errors="coerce")
        if instants.count() == pd.notna(column.cells).sum():
            return np.array((instants - instants.min()).dt.total_seconds(), float)
    matches = map(_match, column.cells)
    coarse = _is_hours_and_minutes(first, column, hints, warnings)
    pairs = [(match["date"], _clock(match, coarse)) if match else (None, np.nan) for match in matches]
    clock = np.array([reading for _, reading in pairs])
    codes, dates = pd.factorize(np.array([day for day, _ in pairs], dtype=object))
    if not len(dates):
        return _unwrapped(clock, DAY if first["third"] or coarse else HOUR)
    orders = [hints.date_order] if hints.date_order else ["dmy", "mdy"]
    readings = [np.array([*(_day(text, order) for text in dates), np.nan])[codes] for order in orders]
    return _likeliest([_elapsed(days, clock) for days in readings], dates[-1])


def _is_hours_and_minutes(first: re.Match[str], column: Column, hints: Hints, warnings: list[str]) -> bool:
    """Whether 12:30 is half past twelve, and not 750 seconds."""
    if first["date"] or first["half"]:
        return True
    if first["third"] or any(match["fraction"] for match in map(_match, probe(column)) if match):
        return False
    unit = hints.time_unit or column.unit
    if not unit:
        warnings.append(
            f"{quoted(first[0])} was read as minutes:seconds; for hours:minutes give --time-unit h"
        )
    return unit.lower() in ("hh:mm", "h:mm") or time_unit_named(unit) == "h"


def _clock(match: re.Match[str], coarse: bool) -> float:
    _, first, second, third, fraction, half, zone = match.groups()
    if not first:
        return 0.0
    lead = int(first) % 12 + 12 * (half.lower() == "pm") if half else int(first)
    whole = lead * 60 + int(second)
    if third or coarse:
        whole = whole * 60 + int(third or 0)
    if zone:
        whole -= int(f"{zone[0]}1") * (int(zone[1:3]) * 3600 + int(zone[-2:]) * 60)
    return whole + (float(f".{fraction[1:]}") if fraction else 0.0)


def _day(text: str, order: str) -> float:
    """The day's number in the calendar, or NaN if there is no such day."""
    fields = [int(digits) for digits in re.findall(r"\d+", text)]
    if name := re.search(_MONTH, text.lower()):
        (day, year), month = fields, _MONTHS.index(name[0][:3]) + 1
    elif text[:4].isdigit():
        year, month, day = fields
    elif order == "dmy":
        day, month, year = fields
    else:
        month, day, year = fields
    try:
        return date(year + 2000 * (year < 100), month, day).toordinal()
    except ValueError:
        return np.nan


def _elapsed(days: Array, clock: Array) -> Array:
    if np.isnan(days).all():
        return days
    t = (days - np.nanmin(days)) * DAY + clock
    return np.round(t - np.nanmin(t), 9)


def _likeliest(readings: list[Array], example: str) -> Array:
    """Of day-first and month-first, the one that makes real dates, or that merely crosses a midnight."""
    most = max(np.isfinite(t).sum() for t in readings)
    valid = [t for t in readings if np.isfinite(t).sum() == most]
    if len(valid) == 1 or np.array_equal(valid[0], valid[1], equal_nan=True):
        return valid[0]
    unbroken = [t for t in valid if np.diff(np.sort(t[np.isfinite(t)])).max(initial=0) < HOUR]
    if len(unbroken) == 1:
        return unbroken[0]
    raise InputError(f"{quoted(example)} could have the day or the month first; give --date-order dmy or mdy")


def _unwrapped(clock: Array, period: float) -> Array:
    known = np.flatnonzero(np.isfinite(clock))
    before, after = clock[known[:-1]], clock[known[1:]]
    wraps = ((1 - WRAP_SHARE) * period < before) & (before < period) & (after < WRAP_SHARE * period)
    clock[known[1:]] += period * np.cumsum(wraps)
    return clock
