"""Which columns are states, and why the others are not."""

import re
from collections.abc import Sequence
from heapq import nsmallest

import numpy as np

from vid2dae.series import Array
from vid2dae.tables import instruments, vocabulary
from vid2dae.tables.clock import advances, is_counter
from vid2dae.tables.layout import is_empty
from vid2dae.tables.markers import axis_of, find_markers
from vid2dae.tables.stamps import holds_stamps
from vid2dae.tables.table import Column
from vid2dae.tables.vocabulary import (
    ENTITY,
    LENGTH_UNITS,
    NUMBERING,
    fold,
    names_runs,
    names_time,
    time_unit_named,
)

FOLLOWS = 0.8  # correlation with a slope; exporters smooth their derivatives, so it is never exact
SAME_QUANTITY = 0.99  # correlation of two columns that differ by a unit and by rounding
MAX_CODES = 64  # distinct values of a status word
LAGS = (1, 4, 16)  # rows over which to take a slope; the longer ones see through noise
MAX_LAG_SHARE = 0.03  # of the rows; a longer lag leaves so few swings that chance can match them
COMPARED_ROWS = 4000  # enough for a correlation, whatever the table's length
COMPARED_COLUMNS = 8  # a velocity ends in the same word or number as its position, or stands near it

# vx, v_x, v_{x}, ay2, px; or v1 and a1, which go with x1.
_RATE_OF_AXIS = re.compile(r"([vap])(?:([xyz]\d*)|(\d+))")
_DIFFERENTIAL = re.compile(r"d[2²]?\S+?[/_ ]?dt[2²]?|\S+['′]+")
_OTHER_SCALES = frozenset(["pixel", "pixels", "px", "pix", "raw", "norm", "normalized", "smooth", "filtered"])


def reasons_to_ignore(columns: Sequence[Column], is_video: bool) -> dict[Column, str]:
    """Why each column that is not a state is none. `is_video` says that the table counted frames."""
    labels = {frozenset(column.words) for column in columns}
    reasons = {column: reason for column in columns if (reason := plain_reason(column, labels))}
    reasons |= instruments.by_products([column for column in columns if column not in reasons])
    rest = [column for column in columns if column not in reasons]
    rates = {column: order for column in rest if (order := _rate_order(column))}
    markers = find_markers([column for column in rest if column not in rates])
    if markers:
        reasons |= _beside_markers(rest, markers, list(rates), is_video or "counter" in reasons.values())
    positions = [column for column in rest if column not in rates and column not in reasons]
    for column, order in rates.items():
        if column not in reasons and _is_derived(column, order, positions):
            reasons[column] = "derived"
    kept = [column for column in rest if column not in reasons]
    reasons |= instruments.redundant(kept, {column for column in kept if column in rates}, markers)
    if any(column.label for column in rest):
        reasons |= {column: "no heading" for column in rest if not column.label}
    return reasons


def unusable(column: Column) -> str | None:
    if not column.is_numeric:
        return "another time" if holds_stamps(column) else "text"
    return "empty" if is_empty(column) else None


def is_entity(column: Column) -> bool:
    """Whether a column says which particle, species or bus each row of a long table is about."""
    said = set(column.words)
    if not (said & ENTITY and said <= ENTITY | NUMBERING):
        return False
    return not column.is_numeric or not (said & {"signal", "channel"} or np.any(column.cells % 1 > 0))


def plain_reason(column: Column, labels: set[frozenset[str]]) -> str | None:
    said = frozenset(column.words)
    if reason := unusable(column):
        return reason
    if is_counter(column) or _compact(column) in vocabulary.ROW_NAMES:
        return "counter"
    timed = not vocabulary.TIME.isdisjoint(said) or time_unit_named(column.unit)
    is_stopped = names_time(column.label) and np.nanmin(column.cells) == np.nanmax(column.cells)
    if is_stopped or ((timed or names_time(column.label)) and advances(column.cells)):
        return "another time"
    if (
        column.label in ("dt", "Δt")
        or said in ({"id"}, {"kick"}, {"subject"})
        or (column.label.endswith("#") and not said - vocabulary.SUBJECT)
        or names_runs(column.label)
        or is_entity(column)
    ):
        return "bookkeeping"
    if said & vocabulary.LIKELIHOOD or said == {"quality"} or (said & vocabulary.FLAGS and _is_code(column)):
        return "quality"
    if said & vocabulary.UNCERTAINTY and said - vocabulary.UNCERTAINTY in labels - {frozenset()}:
        return "uncertainty"
    return None


def _is_code(column: Column) -> bool:
    """Whether a column holds a few whole numbers, as a status does and the protein STAT does not."""
    return not np.any(column.cells % 1 > 0) and len(np.unique(column.cells)) <= MAX_CODES


def _compact(column: Column) -> str:
    return "".join(column.words)


def _rate_order(column: Column) -> int:
    """1 for a heading that could be a velocity's, 2 for an acceleration's, else 0."""
    said, label = set(column.words), fold(column.label)
    short = None if label.startswith("[") else _RATE_OF_AXIS.fullmatch(_compact(column))
    if said & vocabulary.ACCELERATION or (short and short[1] == "a"):
        return 2
    if _DIFFERENTIAL.fullmatch(label):
        return 2 if label.endswith(("2", "²", "''")) else 1
    is_momentum = short and short[1] == "p"
    return int(bool(said & vocabulary.VELOCITY or (short and not (is_momentum and short[3]))))


def _beside_markers(
    columns: Sequence[Column], markers: list[dict[str, Column]], rates: Sequence[Column], is_video: bool
) -> dict[Column, str]:
    """What a tracker writes beside positions: their rates, the blob's measures, the same in other units."""
    # v1 may be a voltage, and AX a complex; such columns have to show that they follow a slope.
    plain = [c for c in rates if not (_compact(c)[1:].isdigit() or (c.label.isupper() and len(c.label) < 4))]
    reasons = dict.fromkeys(plain, "derived")
    first: dict[object, dict[str, Column]] = {}
    for marker in markers:
        said = (axis_of(marker["x"]) or ("", ()))[1]
        key = (marker["x"].group, tuple(word for word in said if word not in _OTHER_SCALES))
        rival = first.setdefault(key, marker)
        if rival is not marker and (marker["x"].words, marker["x"].unit) != (
            rival["x"].words,
            rival["x"].unit,
        ):
            copy = rival if _OTHER_SCALES.intersection(rival["x"].words) else marker
            reasons |= dict.fromkeys(copy.values(), "derived")
    positions = {column for marker in markers for column in marker.values()}
    others = [column for column in columns if column not in positions and column not in reasons]
    reasons |= {c: "not a position" for c in others if not vocabulary.MEASURES.isdisjoint(c.words)}
    # x, y and v may be any three states; it takes another sign to know that they come from a tracker.
    is_video = is_video or bool(reasons) or any(c.group or fold(c.unit) in LENGTH_UNITS for c in positions)
    for column in others:
        letters = _compact(column).rstrip("0123456789")
        is_letter = letters in vocabulary.TRACK_LETTERS and not column.label.startswith("[")
        if is_letter and (is_video or (column.label.islower() and _is_polar(column, markers[0]))):
            reasons.setdefault(column, "derived")
    return reasons


def _is_polar(column: Column, marker: dict[str, Column]) -> bool:
    """Whether a column is the marker's distance, direction or speed, as Tracker offers them."""
    x, y = marker["x"].cells, marker["y"].cells
    letter = column.words[0]
    if letter == "v":
        return _correlation(column.cells, np.hypot(_slope(x, 1), _slope(y, 1))) > SAME_QUANTITY
    if letter in ("θ", "θr", "theta", "angle"):  # from whichever axis it is measured
        return any(
            abs(_correlation(column.cells, np.arctan2(*p))) > SAME_QUANTITY
            for p in ((y, x), (x, y), (x, -y), (y, -x))
        )
    return letter == "r"


def _is_derived(column: Column, order: int, positions: Sequence[Column]) -> bool:
    if short := _RATE_OF_AXIS.fullmatch(_compact(column)):
        positions = [other for other in positions if _compact(other) == (short[2] or f"x{short[3]}")]
    ending = column.words[-1:]
    nearby = nsmallest(
        COMPARED_COLUMNS, positions, lambda c: (c.words[-1:] != ending, abs(c.number - column.number))
    )
    for position in nearby:
        for lag in (lag for lag in LAGS if lag == 1 or lag <= len(column.cells) * MAX_LAG_SHARE):
            slope = _slope(position.cells, lag)
            if _correlation(column.cells, slope if order == 1 else _slope(slope, lag)) > FOLLOWS:
                return True
    return False


def _slope(cells: Array, lag: int) -> Array:
    cells = cells[:COMPARED_ROWS]
    slope = np.full(len(cells), np.nan)
    slope[lag:-lag] = cells[2 * lag :] - cells[: -2 * lag]
    return slope


def _correlation(one: Array, other: Array) -> float:
    """Pearson's, with the extremes clipped: restarts, wraps and outliers make wild slopes."""
    pair = np.array([one[:COMPARED_ROWS], other[:COMPARED_ROWS]])
    pair = pair[:, np.isfinite(pair).all(axis=0)]
    if pair.shape[1] < 5:
        return 0.0
    low, high = np.quantile(pair, [0.1, 0.9], axis=1, keepdims=True)
    return float(np.corrcoef(pair.clip(low, high))[0, 1]) if (high > low).all() else 0.0
