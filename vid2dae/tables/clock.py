"""Which column is the time, and what it is in seconds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vid2dae.errors import InputError
from vid2dae.series import Array
from vid2dae.tables import stamps
from vid2dae.tables.hints import Hints
from vid2dae.tables.markers import axis_of
from vid2dae.tables.table import Column, called, listing, quoted
from vid2dae.tables.vocabulary import (
    AGES,
    COUNTER,
    DATE,
    SECONDS_PER,
    TIME,
    names_frames,
    names_time,
    time_unit_named,
)

ADVANCING = 0.8  # share of a clock's steps that go one way; the rest are restarts and slips
UNNAMED_JITTER = 0.25  # of the usual step; a webcam's clock stays below it, a moving marker rarely does
NAMED_JITTER = 0.05  # a column with a name we do not know is more likely a state, so ask for more
SAME_RATE = 0.01  # 29.97 frames a second are commonly called 30
UNIX_YEARS = (0.9e9, 4e9)  # seconds since 1970, for 1998 to 2096
SERIAL_YEARS = (36_000, 73_000)  # a spreadsheet's days since 1900, for the same years
SERIAL_STEP = 1e-3  # steps below it are 86 s as days, but too fine to go with such a large count of seconds


@dataclass(frozen=True)
class Clock:
    t: Array
    unit: str  # as TimeSeries.time_unit
    description: str
    used: tuple[Column, ...] = ()


def find_clock(columns: Sequence[Column], rows: int, hints: Hints, warnings: list[str]) -> Clock:
    if split := _split_seconds(columns, hints, warnings):
        return _at_rate(split, hints, warnings)
    frames = next((c for c in columns if c.is_numeric and names_frames(c.label) and _varies(c)), None)
    column = _chosen(columns, hints.time) if hints.time else _named(columns)
    if hints.fps and frames and not hints.time:
        return _counted(frames.cells, hints, warnings, frames.title, (frames,))
    column = column or frames or _guessed(columns, hints, warnings)
    if column is None:
        return _counted(np.arange(rows, dtype=float), hints, warnings, "row number", ())
    if not column.is_numeric:
        return _at_rate(_stamped(column, columns, hints, warnings), hints, warnings)
    unit = _unit(column, columns, hints, warnings)
    if unit == "frame":
        return _counted(column.cells, hints, warnings, column.title, (column,))
    t = column.cells - np.nanmin(column.cells) if _epoch_unit(column) == unit else column.cells
    # Dividing by 1000 gives the nearest float to the seconds; multiplying by 0.001 does not.
    scale = SECONDS_PER.get(unit, 1.0)
    t = t * scale if scale >= 1 else t / round(1 / scale)
    clock = Clock(t, "s" if unit else "", f"{column.title} ({unit})" if unit else column.title, (column,))
    return _at_rate(clock, hints, warnings)


def is_clock(column: Column) -> bool:
    """Whether a column is time by its name or by its cells, whether or not it is the one in use."""
    return names_time(column.label) and _varies(column) if column.is_numeric else stamps.holds_stamps(column)


def is_counter(column: Column) -> bool:
    """Whether a column counts frames or rows."""
    if not column.is_numeric or names_frames(column.label):
        return column.is_numeric
    if not set(column.words) <= COUNTER | {"0"} or column.label in ("N", "I", "NO"):  # those are species
        return False
    steps = _steps(column.cells)
    return len(steps) > 0 and np.mean(steps == 1) >= ADVANCING and _is_whole(column.cells)


def advances(cells: Array) -> bool:
    signs = np.sign(_steps(cells))
    return bool(signs.any() and max(np.sum(signs > 0), np.sum(signs < 0)) >= ADVANCING * np.sum(signs != 0))


def _steps(cells: Array) -> Array:
    return np.diff(cells[np.isfinite(cells)])


def _varies(column: Column) -> bool:
    return bool(_steps(column.cells).any())


def _is_whole(cells: Array) -> bool:
    return not np.any(cells % 1 > 0)


def _usual_step(t: Array) -> float:
    """The mean of the steps near the median, which gaps and rounding do not shift; 0 unless most rise."""
    steps = _steps(t)
    middle = np.quantile(steps, 0.5, method="lower") if len(steps) else 0.0
    return float(steps[abs(steps - middle) <= 0.6 * middle].mean()) if 0 < middle < np.inf else 0.0


def jitter(cells: Array) -> float:
    """How unevenly a column rises, as a share of its usual step."""
    step = _usual_step(cells)
    return float(np.quantile(abs(_steps(cells) / step - 1), ADVANCING)) if step else np.inf


def _chosen(columns: Sequence[Column], text: str) -> Column:
    found = called(text, columns)
    if not found:
        raise InputError(f"--time {text} is none of its columns: {listing(c.title for c in columns)}")
    if not (np.isfinite(found[0].cells).any() if found[0].is_numeric else stamps.holds_stamps(found[0])):
        raise InputError(f"--time {text} holds neither numbers nor date-times")
    return found[0]


def _named(columns: Sequence[Column]) -> Column | None:
    """The time by its heading or its stamps; of several, the first that has most merit."""
    clocks = [column for column in columns if is_clock(column)]
    if clocks:
        return max(clocks, key=_merit)
    for column in columns:
        if names_time(column.label) and not column.is_numeric:
            example = next(cell for cell in column.cells if isinstance(cell, str))
            raise InputError(
                f"{column.title} holds {quoted(example)}, which is not a time we can read; write seconds, "
                "mm:ss.f or 2024-01-31 12:00:00, or choose another column with --time"
            )
        if column.is_numeric and _varies(column):
            timed = not TIME.isdisjoint(column.words) or time_unit_named(column.unit) not in (None, "frame")
            if (timed and advances(column.cells)) or (column.label == "T" and _is_capital_t(column, columns)):
                return column
    if any(names_frames(column.label) for column in columns):
        return None
    ages = (c for c in columns if c.is_numeric and len(c.words) == 1 and c.words[0] in AGES and _varies(c))
    return next((c for c in ages if np.mean(_steps(c.cells) > 0) >= ADVANCING), None)


def _merit(column: Column) -> tuple[bool, ...]:
    """Being called t, then rising, then telling rows apart, then being no mere time of day."""
    is_fine = (
        bool(np.mean(column.cells[1:] != column.cells[:-1]) >= ADVANCING) if len(column.cells) > 1 else False
    )
    return column.label == "t", not column.is_numeric or advances(column.cells), is_fine, column.is_numeric


def _is_capital_t(column: Column, columns: Sequence[Column]) -> bool:
    """Whether T is the time in a header of capitals, and not a temperature."""
    if jitter(column.cells) < UNNAMED_JITTER:
        return True
    leads = column is columns[0] and not any(names_frames(other.label) for other in columns)
    return leads and (_rises(column) or jitter(np.unique(column.cells)) < NAMED_JITTER)


def _rises(column: Column) -> bool:
    steps = _steps(column.cells)
    return bool(len(steps) > 1 and np.mean(steps > 0) >= (1 + ADVANCING) / 2)


def _guessed(columns: Sequence[Column], hints: Hints, warnings: list[str]) -> Column | None:
    """The column that rises most evenly, where no heading says time."""
    numeric = [c for c in columns if c.is_numeric and not axis_of(c) and not c.label.startswith("[")]
    counters = [column for column in numeric if is_counter(column) and _varies(column)]
    uneven = {c: jitter(c.cells) for c in numeric if c not in counters}
    even = [c for c in uneven if uneven[c] < (NAMED_JITTER if c.label else UNNAMED_JITTER)]
    if hints.fps:  # then a marker that glides is likelier than a clock with another rate
        even = [
            c for c in even if uneven[c] < 1e-6 or abs(_usual_step(c.cells) * hints.fps - 1) < NAMED_JITTER
        ]
    elif counters:
        even = [c for c in even if _usual_step(c.cells) < 1 or uneven[c] < NAMED_JITTER]
    elif not even and numeric and not any(c.label for c in columns) and _rises(numeric[0]):
        even = numeric[:1]
    if not even:
        return counters[0] if counters else None
    # Rounded times are a little uneven, so the columns at the edges win all but clear contests.
    column = min(
        even, key=lambda c: uneven[c] + NAMED_JITTER * (c is not numeric[0]) * (1 + (c is not numeric[-1]))
    )
    warnings.append(f"no heading says time, so {column.title} was taken, as it rises; --time chooses another")
    return column


def _unit(column: Column, columns: Sequence[Column], hints: Hints, warnings: list[str]) -> str:
    """The unit of a numeric time column, or "" if nothing tells."""
    in_label = (unit for word in reversed(column.words) if (unit := time_unit_named(word)))
    stated = time_unit_named(hints.time_unit or column.unit) or (not column.unit and next(in_label, None))
    if stated or is_counter(column):
        return stated or "frame"
    if column.unit:
        warnings.append(
            f"the time's unit {quoted(column.unit)} is not known; --time-unit converts it to seconds"
        )
        return ""
    if epoch := _epoch_unit(column):
        kind = "a spreadsheet's dates, in days" if epoch == "d" else f"Unix time, in {epoch}"
        warnings.append(f"{column.title} was read as {kind}; if it is not, give --time-unit")
        return epoch
    step = _usual_step(column.cells)
    if _in_serial_years(column) and not hints.fps:
        warnings.append(
            f"{column.title} has no unit and could be a spreadsheet's dates; if so, give --time-unit d"
        )
    elif step >= 1 and not hints.fps and (any(map(axis_of, columns)) or not column.label):
        if any(c.label.upper().endswith("/X") for c in columns):  # Kinovea, whose times come from a video
            unit = "frame" if step == 1 else "ms" if step < 1000 else "us"
            warnings.append(
                f"{column.title} has no unit and was read as {unit}; if it is not, give --time-unit"
            )
            return unit
        warnings.append(
            f"{column.title} has no unit and steps by {step:.3g}; if not seconds, give --time-unit"
        )
    return "frame" if step == 1 and hints.fps and _is_whole(column.cells) else ""


def _epoch_unit(column: Column) -> str | None:
    """The unit in which these numbers would be dates of our own era."""
    low, high = np.nanmin(column.cells), np.nanmax(column.cells)
    for unit in ("s", "ms", "us", "ns"):
        if UNIX_YEARS[0] < low * SECONDS_PER[unit] and high * SECONDS_PER[unit] < UNIX_YEARS[1]:
            return unit
    step = _usual_step(column.cells)
    minutes = step * 24 * 60  # a logger's step is round in minutes, and then seldom in decimals of a day
    is_clocked = 0 < step < 1 and abs(minutes - round(minutes)) < 1e-3 * minutes and round(minutes) % 9 != 0
    dated = not DATE.isdisjoint(column.words) or 0 < step < SERIAL_STEP or (is_clocked and minutes < 61)
    return "d" if dated and _in_serial_years(column) else None


def _in_serial_years(column: Column) -> bool:
    return bool(SERIAL_YEARS[0] < np.nanmin(column.cells) and np.nanmax(column.cells) < SERIAL_YEARS[1])


def _stamped(column: Column, columns: Sequence[Column], hints: Hints, warnings: list[str]) -> Clock:
    """Read stamps, whose date and time of day may stand in two columns."""
    stamped = [other for other in columns if stamps.holds_stamps(other)]
    dates = [other for other in stamped if stamps.holds_dates_only(other)]
    used = (column,)
    if len(stamped) == 2 and len(dates) == 1:
        day, hour = dates[0], next(other for other in stamped if other not in dates)
        joined = [f"{one} {other}" for one, other in zip(day.cells, hour.cells, strict=True)]
        if stamps.holds_stamps(whole := hour.holding(np.array(joined, object))):
            return Clock(
                stamps.seconds(whole, hints, warnings),
                "s",
                f"{day.title} and {hour.title} (as s)",
                (day, hour),
            )
    return Clock(stamps.seconds(column, hints, warnings), "s", f"{column.title} (as s)", used)


def _split_seconds(columns: Sequence[Column], hints: Hints, warnings: list[str]) -> Clock | None:
    """Whole seconds in one column and their fraction in another, as phasor units and loggers write them."""
    if not hints.time and (counted := _phasor_clock(columns, hints)):
        return counted
    for fraction in columns:
        unit = "s" if "".join(fraction.words) == "fracsec" else time_unit_named(fraction.label)
        if (
            hints.time
            or unit not in ("s", "ms", "us")
            or not fraction.is_numeric
            or (fraction.label.isupper() and unit != "s")
        ):
            continue
        rest = [column for column in columns if column is not fraction]
        whole = next(
            (c for c in rest if is_clock(c) or (c.words == ("soc",) and c.is_numeric and _varies(c))), None
        )
        if (
            whole is None
            or not np.any(_steps(fraction.cells) < 0)
            or np.any(fraction.cells * SECONDS_PER[unit] >= 1)
        ):
            continue
        base = (
            Clock(whole.cells, "s", whole.title, (whole,))
            if whole.is_numeric
            else _stamped(whole, rest, hints, warnings)
        )
        if _is_whole(base.t):
            used = (*base.used, fraction)
            t = base.t - np.nanmin(base.t) + fraction.cells * SECONDS_PER[unit]
            return Clock(t, "s", f"{listing(c.title for c in used)} (as s)", used)
    return None


def _phasor_clock(columns: Sequence[Column], hints: Hints) -> Clock | None:
    """IEEE C37.118's time, SOC + FRACSEC / TIME_BASE. FRACSEC's bits above the 24th are quality flags."""
    named = {"".join(column.words): column for column in columns if column.is_numeric}
    whole, fraction = named.get("soc"), named.get("fracsec")
    if whole is None or fraction is None or not (_is_whole(fraction.cells) and _varies(fraction)):
        return None
    seconds, counts = whole.cells - np.nanmin(whole.cells), fraction.cells % 2**24
    steps = np.diff(counts)
    inside, across = steps[(np.diff(seconds) == 0) & (steps > 0)], steps[np.diff(seconds) == 1]
    step = _usual_step(np.cumsum(np.append(0, inside)))
    if "timebase" in named:
        base = np.nanmax(named["timebase"].cells) % 2**24 or 2**24
    elif np.any(across < 0):  # the count starts again each second; lost frames only make it seem sooner
        base = round(step - np.nanmin(across))
    elif hints.fps:
        base = step * hints.fps
    else:
        base = 0
    if not base > np.nanmax(counts):
        raise InputError(
            f"{fraction.title} counts parts of a second, and the table does not show how many make one; "
            "add a column TIME_BASE, or give the rate with --fps"
        )
    used = (whole, fraction, *([named["timebase"]] if "timebase" in named else []))
    return Clock(
        seconds + counts / base, "s", f"{whole.title} and {fraction.title} / {base:.0f} (as s)", used
    )


def _counted(frames: Array, hints: Hints, warnings: list[str], title: str, used: tuple[Column, ...]) -> Clock:
    if hints.fps:
        return Clock(frames / hints.fps, "s", f"{title} at {hints.fps:g} fps", used)
    warnings.append(
        f"has {'frame numbers but ' if used else ''}no time, so rates are per {'frame' if used else 'row'}; "
        f"give --fps for seconds{'' if used else ', or --time if a column holds the time'}"
    )
    return Clock(frames, "frame", f"{title} (no rate given)", used)


def _at_rate(clock: Clock, hints: Hints, warnings: list[str]) -> Clock:
    """Let --fps overrule a table's own times, which are wrong for slow motion."""
    if not hints.fps:
        return clock
    step = _usual_step(clock.t)
    if abs(step * hints.fps - 1) <= SAME_RATE:
        return Clock(clock.t, "s", clock.description, clock.used)
    if step:
        t, found = clock.t / (step * hints.fps), f"{step:.4g} apart"
    else:
        t, found = np.arange(len(clock.t)) / hints.fps, "too coarse to tell its rows apart"
    warnings.append(f"its times are {found}; as --fps says, rows were taken to be 1/{hints.fps:g} s apart")
    return Clock(t, "s", f"{clock.description} at {hints.fps:g} fps", clock.used)
