"""Tables with a column for each run: each well of a plate, each replicate or each starting amount."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

import numpy as np

from vid2dae.errors import InputError
from vid2dae.tables.clock import is_counter
from vid2dae.tables.hints import Hints
from vid2dae.tables.layout import is_empty
from vid2dae.tables.markers import find_markers
from vid2dae.tables.ordering import Ordered
from vid2dae.tables.reshape import in_turn
from vid2dae.tables.states import plain_reason
from vid2dae.tables.table import Column, called, listing, split_unit
from vid2dae.tables.vocabulary import RUN, TOTALS, UNCERTAINTY, VESSEL, WELL, names_temperature

UNNAMED = "value"  # the state, where the headings name only the runs
SURELY_WELLS = 12  # a plate's row; no one numbers so many species across several letters
MANY_WELLS = 6
ALIKE = 0.5  # correlation in time of two runs of one state; a substrate and its product have -1

_SEPARATORS = " _-.:,;/"
_NUMBER = r"(?P<number>\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)"
_UNIT = (
    r"(?P<unit>[UNM]M|[pnuµμm]?(?:M|mol(?:/[mdµu]?[lL])?|g/[mdµu]?[lL]|U(?:/m?[lL])?)|%|ppm|equiv|eq)"
    r"(?![^\W\d_])"
)
_AMOUNT = re.compile(rf"(?P<name>.*?)(?:(?<![\w.,])|(?<=_)){_NUMBER}[ _]?{_UNIT}(?P<rest>.*)")
_SETTING = re.compile(rf"(?P<name>[^=]+)= *{_NUMBER} *(?P<unit>[^\s,;\d]*)(?P<rest>.*)")
_BARE = re.compile(rf"(?P<name>){_NUMBER}(?P<unit>)(?P<rest>)")
_WELL = re.compile(rf"(?P<before>.*[{re.escape(_SEPARATORS)}(])?(?P<run>{WELL.pattern})(?P<after>[ _:)].*)?")
_RUN_WORD = "|".join(sorted((RUN | VESSEL | {"repl", "exp", "subject", "patient"}) - {"set", "latest"}))
_REPLICATE = re.compile(
    rf"(?P<before>.*?)(?<![^\W\d_])(?P<run>(?:{_RUN_WORD})[ _#.-]{{0,3}}\d+)(?P<after>\D.*)?", re.IGNORECASE
)
_CONTROL = re.compile(r"(?:blank|control|ctrl|buffer|background|neg|pos|no[ _-]\w+|ntc)(?![^\W\d_]).*", re.I)
_PREFIXES = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "": 1.0}


@dataclass(frozen=True)
class _Slot:
    """What a heading says of its column."""

    run: str
    state: str = ""  # a heading, with its unit
    amount: float = np.nan


@dataclass(frozen=True)
class _Layout:
    slots: dict[Column, _Slot]
    kind: str  # what the columns are, for messages
    is_likely: bool = True
    amount: tuple[str, str] = ("", "")  # the condition's label and unit


@dataclass(frozen=True)
class Spread:
    """A table with its columns under each other."""

    rows: Ordered
    ignored: dict[Column, str]
    is_chosen: bool  # whether --states picked the columns, and so says nothing of the new states


def columns_as_runs(rows: Ordered, hints: Hints, warnings: list[str]) -> Spread | None:
    """None if the columns are states."""
    if hints.take_as == "states" or not len(rows.t):
        return None
    ignored = {c: why for c in rows.columns if (why := _no_run(c))}
    measured = _under_merged_headings([column for column in rows.columns if column not in ignored])
    has_reader = any(why == "temperature" for why in ignored.values()) and any(map(is_counter, ignored))
    layout = _replicates(measured) or _amounts(measured) or _wells(measured, has_reader)
    if layout and len(layout.slots) < len(measured):
        ignored |= {column: "not a well" for column in measured if column not in layout.slots}
        measured = list(layout.slots)
    named = [column for column in measured if _is_asked_for(column, hints.states or ())]
    if hints.take_as == "runs" and len(measured) > 1:
        layout = layout or _Layout({column: _Slot(column.title) for column in measured}, "runs")
    if not layout or (named and not hints.take_as):
        return None
    if named:
        for text in hints.states or ():
            if not any(_is_asked_for(column, [text]) for column in named):
                raise InputError(f"--states {text} is none of its runs: {listing(c.title for c in measured)}")
        layout = replace(layout, slots={column: layout.slots[column] for column in named})
        ignored |= {column: "not chosen" for column in measured if column not in layout.slots}
    if not hints.take_as:
        titles, count = listing(c.title for c in layout.slots), len(layout.slots)
        if not layout.is_likely:
            warnings.append(f"{titles} were taken as states; if they are {layout.kind}, give --take-as runs")
            return None
        if count > 1:
            warnings.append(
                f"{titles} were taken as {layout.kind}, and so as runs; if not, give --take-as states"
            )
    if empty := [column.title for column, why in ignored.items() if why == "empty" and column.label]:
        warnings.append(f"there are no values in {listing(empty)}")
    return Spread(_stacked(rows, layout), ignored, bool(named))


def _no_run(column: Column) -> str | None:
    said = set(column.words)
    if column.is_numeric and not is_empty(column) and _REPLICATE.fullmatch(column.header):
        return None
    if why := plain_reason(column, set()):
        return why
    if said and said <= (TOTALS | UNCERTAINTY):
        return "derived"
    return "temperature" if names_temperature(column.header) and not _SETTING.match(column.header) else None


def _under_merged_headings(columns: list[Column]) -> list[Column]:
    """A heading that spans its replicates stands over the first of them only."""
    heads = [at for at, column in enumerate(columns) if column.header]
    span = len(columns) // len(heads) if heads else 1
    if span == 1 or len(heads) < 2 or heads != list(range(0, len(columns), span)):
        return columns
    return [replace(columns[at - at % span], cells=c.cells, number=c.number) for at, c in enumerate(columns)]


def _is_asked_for(column: Column, wanted: Sequence[str]) -> bool:
    return any(
        called(text, [column]) or fnmatchcase(column.title, text.replace("[", "[[]")) for text in wanted
    )


def _rest(match: re.Match[str]) -> str:
    parts = [(match["before"] or "").removesuffix("("), (match["after"] or "").removeprefix(")")]
    return " ".join(part.strip(_SEPARATORS) for part in parts).strip()


def _is_complete(slots: dict[Column, _Slot]) -> bool:
    """Whether there are several runs, and each has one column for each state."""
    runs, states = {slot.run for slot in slots.values()}, {slot.state for slot in slots.values()}
    return len(runs) > 1 and len(set(slots.values())) == len(slots) == len(runs) * len(states)


def _replicates(columns: Sequence[Column]) -> _Layout | None:
    """`rep1`, `Trial 2`, `S_rep1` beside `P_rep1`, or one heading again and again."""
    if len(columns) > 2 and columns[0].header and len({(c.group, c.header) for c in columns}) == 1:
        return _Layout({c: _Slot(str(at), c.header) for at, c in enumerate(columns, 1)}, "replicates")
    matches = {column: _REPLICATE.fullmatch(column.header) for column in columns}
    slots = {column: _Slot(match["run"], _rest(match)) for column, match in matches.items() if match}
    is_amounts = all(_AMOUNT.fullmatch(slot.state) for slot in slots.values())
    return (
        _Layout(slots, "replicates")
        if len(slots) == len(columns) and _is_complete(slots) and not is_amounts
        else None
    )


def _amounts(columns: Sequence[Column]) -> _Layout | None:
    """`2.5 uM`, `[S] = 10 mM` or a bare number, beside any blanks and controls."""
    dosed = [column for column in columns if not _CONTROL.fullmatch(column.header)]
    for pattern in (_SETTING, _AMOUNT, _BARE):
        matches = {column: match for column in dosed if (match := pattern.fullmatch(column.header))}
        if len(matches) == len(dosed) > 1:
            break
    else:
        return None
    names = {match["name"].strip(_SEPARATORS + "=(") for match in matches.values()}
    # What follows may number a replicate, but a word that differs names another substance.
    rests = {re.sub(r"[\W\d_]|(?<![^\W_])[a-h]$", "", match["rest"]) for match in matches.values()}
    first = next(iter(matches.values()))["unit"]
    amounts = [float(m["number"].replace(",", ".")) * _factor(m["unit"], first) for m in matches.values()]
    if len(names) > 1 or len(rests) > 1:
        return None
    is_likely = True
    if pattern is _BARE:
        steps = np.diff(amounts)
        if np.all(steps == steps[0]) and (steps[0] == 1 or min(amounts) >= 190):  # numbering, or wavelengths
            return None
        is_likely = _are_alike(dosed)
    known = dict(zip(matches, amounts, strict=True))
    name, is_named = names.pop(), pattern is _SETTING
    slots = {c: _Slot(c.header, "" if is_named else name, known.get(c, np.nan)) for c in columns}
    label = name if is_named else "concentration" if first else "amount"
    return _Layout(slots, "starting amounts", is_likely, (label, first))


def _factor(unit: str, into: str) -> float:
    """From mM to µM, say; NaN for units of different kinds."""
    if unit == into:
        return 1.0
    unit, into = (text[0].lower() + "M" if text in ("UM", "NM", "MM") else text for text in (unit, into))
    ways = ((one, other) for one in _PREFIXES for other in _PREFIXES)
    for one, other in ways:
        if unit.startswith(one) and into.startswith(other) and unit[len(one) :] == into[len(other) :]:
            return float(f"{_PREFIXES[one] / _PREFIXES[other]:.0e}")
    return np.nan


def _wells(columns: Sequence[Column], has_reader: bool) -> _Layout | None:
    """`A1` to `P24`. Species are named so too, so a few such columns must look like runs of one state."""
    matches = {column: _WELL.fullmatch(column.header) for column in columns}
    if has_reader and not any(matches.values()):
        matches = {column: _WELL.fullmatch(column.header.upper()) for column in columns}
    slots = {column: _Slot(match["run"], _rest(match)) for column, match in matches.items() if match}
    others = [column for column in columns if column not in slots]
    # A plate may come with a blank, or the reading of a gas.
    if not slots or len(others) > len(slots) // SURELY_WELLS or find_markers(columns):
        return None
    if len({slot.state for slot in slots.values()}) == len(slots) > 1:  # "A1 wild type", "A2 mutant"
        slots = {column: _Slot(column.header) for column in slots}
    wells = [match["run"] for match in matches.values() if match]
    letters = {well[0] for well in wells}
    if has_reader and len(slots) == 1:
        return _Layout(slots, "wells")
    # Past H, a plate has the earlier rows too, and a grid's P, Q and V do not.
    if not _is_complete(slots) or (min(letters) > "H" and not has_reader):
        return None
    is_block = len(letters) > 1 and ord(max(letters)) - ord(min(letters)) < 2 * len(letters)
    is_sure = has_reader or any(well[1] == "0" for well in wells) or (len(wells) >= SURELY_WELLS and is_block)
    if not is_sure and (len(wells) < 3 or max(letters) > "P"):
        return None
    is_placed = len(wells) >= MANY_WELLS or letters <= {"A", "B"}
    state = next(iter(slots.values())).state
    if len({slot.state for slot in slots.values()}) == 1:
        slots |= {
            column: _Slot(column.header, state) for column in others if _CONTROL.fullmatch(column.header)
        }
    return _Layout(slots, "wells", is_sure or (is_placed and _are_alike(columns)))


def _are_alike(columns: Sequence[Column]) -> bool:
    """Whether all columns that change much rise and fall with the one that changes most."""
    spreads = [np.nanstd(column.cells) for column in columns]
    leader = columns[int(np.argmax(spreads))].cells
    for column, spread in zip(columns, spreads, strict=True):
        both = np.isfinite(leader + column.cells)
        changes = spread > 0.1 * max(spreads) and both.sum() > 2
        if changes and not np.corrcoef(leader[both], column.cells[both])[0, 1] > ALIKE:
            return False
    return True


def _stacked(rows: Ordered, layout: _Layout) -> Ordered:
    by_run: dict[object, list[tuple[Column, _Slot]]] = {}
    is_one_state = len({slot.state for slot in layout.slots.values()}) == 1
    for column, slot in layout.slots.items():
        by_run.setdefault(column if is_one_state else slot.run, []).append((column, slot))
    parts, titles = [], []
    for members in by_run.values():
        kept = np.isfinite([column.cells for column, _ in members]).any(axis=0)
        present, run = np.unique(rows.run[kept], return_inverse=True)
        columns = []
        for column, slot in members:
            label, unit = split_unit(slot.state)
            if label.startswith(("(", "[")) and label[1:-1] == column.unit:  # only a unit was left
                label, unit = "", column.unit
            own = "" if layout.amount[0] else column.unit
            columns.append(
                Column(column.cells[kept], column.number, slot.state, label or UNNAMED, unit or own)
            )
        if layout.amount[0]:
            cells = np.full(kept.sum(), members[0][1].amount)
            columns.append(Column(cells, 0, layout.amount[0], *layout.amount, is_condition=True))
        names = tuple(rows.names[number] for number in present) if rows.names else ()
        parts.append(Ordered(rows.t[kept], run, columns, rows.restarts, names))
        titles.append(members[0][1].run)
    stacked = in_turn(parts, titles)
    if stacked is None:
        raise InputError(f"{listing(titles)} cannot be runs, as their units differ; give --take-as states")
    return stacked
