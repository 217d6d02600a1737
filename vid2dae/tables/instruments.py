"""What instruments add to a measurement: spectra, idle channels, copies in other units and clipping."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np

from vid2dae.series import Array, Indices, Mask
from vid2dae.tables.clock import NAMED_JITTER, jitter
from vid2dae.tables.markers import find_markers
from vid2dae.tables.table import Column, counted, listing
from vid2dae.tables.vocabulary import CHANNEL, FREQUENCY, SPECTRUM, fold, is_unit, names_temperature

BRIEF_TRACK = 0.1  # of the longest; a linker leaves many short tracks of specks, and a slip of the mouse one
IDLE_LEVELS = 3  # a sensor at rest flickers by one count
IDLE_SHARE = 0.02  # of the range of a live channel with the same unit
SAME_QUANTITY = 0.9995  # correlation of two columns that differ by a unit and by rounding
PLATEAU = 4  # samples in a row at the end of the range; three can be the top of a rounded peak
STEEP = 30  # slope times length of a plateau, in its thickness; a sampled, rounded peak stays under 20
NOISY_BAND = 0.02  # of the range: how far a sensor's readings scatter when it is past its limit
NOISY_PLATEAUS = 3  # a limit that is only known roughly must show several times

_CASSY_INPUT = re.compile(r"_([A-D]\d)$")


def by_products(columns: Sequence[Column]) -> dict[Column, str]:
    """Columns that are no time course of the system, and why."""
    reasons = {column: "spectrum" for column in columns if not SPECTRUM.isdisjoint(column.words)}
    if reasons:
        axes = (c for c in columns if not FREQUENCY.isdisjoint(c.words) and jitter(c.cells) < NAMED_JITTER)
        reasons |= dict.fromkeys(axes, "spectrum")
    markers = find_markers(columns)
    lengths = [np.isfinite(marker["x"].cells).sum() for marker in markers]
    for marker, length in zip(markers, lengths, strict=True):
        if length < BRIEF_TRACK * max(lengths):
            reasons |= dict.fromkeys(marker.values(), "short track")
    return reasons


def redundant(
    columns: Sequence[Column], rates: Collection[Column], markers: list[dict[str, Column]]
) -> dict[Column, str]:
    """The columns of a logger that say nothing new. `rates` are those headed as velocities."""
    positions = {column for marker in markers for column in marker.values()}
    others = [column for column in columns if column not in positions]
    reasons = dict.fromkeys(_copies(others), "another unit")
    channels = defaultdict(list)
    for column in others:
        channels[_channel(column)].append(column)
    channels.pop("", None)
    for members in channels.values():  # a logger works out the rates of what a channel measures
        units = {column.unit for column in members if column.unit and column not in rates}
        reasons |= {c: "derived" for c in members if c in rates and c.unit.partition("/")[0] in units}
    widest: defaultdict[str, float] = defaultdict(float)
    for column in others if channels else ():
        widest[column.unit] = max(widest[column.unit], _range(column.cells))
    idle = [c for members in channels.values() for c in members if _is_idle(c, widest[c.unit] * bool(c.unit))]
    if len({*idle, *reasons}) < len(columns):
        reasons |= dict.fromkeys(idle, "idle")
    return reasons


def _channel(column: Column) -> str:
    """`ch 1 2` for `Angle, Ch 1+2`; empty if the heading names no channel."""
    if match := _CASSY_INPUT.search(column.label):
        return match[1] if column.unit else ""
    at = next((at for at, word in enumerate(column.words) if word in CHANNEL), None)
    if at is None or (column.label[:2] == "CH" and not column.unit.endswith(("V", "A"))):  # CH4 is methane
        return ""
    return " ".join([column.words[at], *(word for word in column.words[at + 1 :] if word.isdigit())])


def _range(cells: Array) -> float:
    return float(np.nanmax(cells) - np.nanmin(cells))


def _is_idle(column: Column, widest: float) -> bool:
    x = column.cells[np.isfinite(column.cells)]
    is_small = np.ptp(x) <= IDLE_SHARE * widest
    if len(np.unique(x)) <= IDLE_LEVELS:  # unless it is a switch, whose levels are far apart
        return bool(is_small or np.ptp(x) <= 0.0021 * min(1, 100 * abs(x).max()))
    return bool(is_small and np.std(np.diff(x)) > np.std(x))  # nothing but noise


def _copies(columns: Sequence[Column]) -> list[Column]:
    """Columns of the same quantity or channel as an earlier one, in another unit and in step with it."""
    firsts: dict[object, list[Column]] = defaultdict(list)
    copies = []
    for column in sorted(columns, key=lambda column: column.unit != "rad"):  # an encoder measures an angle
        said, unit = column.words, column.unit
        if not unit and len(said) > 1 and len(said[-1]) > 1 and not said[-1].isdigit():  # theta_deg
            said, unit = said[:-1], said[-1]
        if not (unit and (is_unit(unit) or names_temperature(column.header))):
            continue
        rivals = firsts[column.group, _channel(column) or said]
        if any(
            fold(first.unit or first.words[-1]) != fold(unit) and _in_step(first, column) for first in rivals
        ):
            copies.append(column)
        elif len(rivals) < 8:
            rivals.append(column)
    return copies


def _in_step(one: Column, other: Column) -> bool:
    both = np.isfinite(one.cells + other.cells)
    return bool(both.sum() > 4 and np.corrcoef(one.cells[both], other.cells[both])[0, 1] > SAME_QUANTITY)


def without_clipped(columns: Sequence[Column], run: Indices, warnings: list[str]) -> list[Array]:
    """Each column's cells, with NaN where the sensor stood at an end of its range."""
    positions = {column for marker in find_markers(columns) for column in marker.values()}
    kept, found, count = [], [], 0
    for column in columns:
        cells = column.cells
        for sign in (1, -1):
            if (clipped := _clipped(sign * column.cells, run, roughly=column not in positions)) is not None:
                found.append(f"{column.title} at {np.median(column.cells[clipped]):.3g}")
                cells, count = np.where(clipped, np.nan, cells), count + int(clipped.sum())
        kept.append(cells)
    if found:
        warnings.append(
            f"{counted(count, 'clipped sample')} taken as missing: {listing(found)}; "
            "--keep-clipped keeps them"
        )
    return kept


def _clipped(x: Array, run: Indices, roughly: bool) -> Mask | None:
    """The samples on a flat ceiling that the curve runs into at full speed, where a true peak slows first."""
    top, span = np.nanmax(x), _range(x)
    if not NOISY_BAND * span < abs(top) < np.inf or not 0 < span < np.inf:  # many quantities stop at zero
        return None
    depth = top - x
    starts, stops = _stretches(depth == 0, run)
    if len(starts):
        steps = abs(np.diff(x))[(depth[1:] > 0) & (depth[:-1] > 0)]
        band = depth[depth > 0].min()
        into, out = _corners(depth, run, starts, stops, band)
        # One plateau is enough if values never repeat elsewhere, as they would in a coarse record.
        is_fine = np.count_nonzero(steps == 0) <= 0.02 * len(steps)
        if (into & out).sum() >= max(2, len(starts) / 2) or (is_fine and into.sum() > len(starts) / 2):
            return depth == 0
    band = NOISY_BAND * span
    starts, stops = _stretches(depth <= band, run)
    if not roughly or len(starts) < NOISY_PLATEAUS:
        return None
    into, out = _corners(depth, run, starts, stops, band)
    inner = (depth[:-2] <= band) & (depth[1:-1] <= band) & (depth[2:] <= band)
    is_noise = np.std(depth[1:-1][inner]) < np.std(np.diff(depth)[1:][inner])
    return depth <= band if is_noise and (into & out).sum() >= max(NOISY_PLATEAUS, len(starts) / 2) else None


def _stretches(inside: Mask, run: Indices) -> tuple[Indices, Indices]:
    """Where each long stretch of one run starts and stops."""
    if np.count_nonzero(inside) < PLATEAU:
        return np.empty(0, np.intp), np.empty(0, np.intp)
    goes_on = inside[1:] & inside[:-1] & (run[1:] == run[:-1])
    starts = np.flatnonzero(inside & ~np.r_[False, goes_on])
    stops = np.flatnonzero(inside & ~np.r_[goes_on, False]) + 1
    return starts[stops - starts >= PLATEAU], stops[stops - starts >= PLATEAU]


def _corners(depth: Array, run: Indices, starts: Indices, stops: Indices, band: float) -> tuple[Mask, Mask]:
    """Whether the curve meets each stretch, and leaves it, along a straight and steep slope."""

    def is_corner(edge: Indices, outward: int) -> Mask:
        found = np.zeros(len(edge), bool)
        for lag in (1, 4, 16):  # the longer ones see a slow approach through its noise
            rows = edge + outward * (1 + lag * np.arange(3)[:, None])
            known = rows.clip(0, len(depth) - 1)
            first, second, third = np.where((rows == known) & (run[known] == run[edge]), depth[known], np.nan)
            near, far = second - first, third - second
            is_straight = (0.3 * near < far) & (far < 1.5 * near)
            is_no_jump = first < 2.5 * near / lag + 2 * band
            is_steep = (near > 3 * band) & (near / lag * (stops - starts) > STEEP * band)
            found |= is_steep & is_straight & is_no_jump & (3 * lag <= stops - starts)
        return found

    return is_corner(starts, -1), is_corner(stops - 1, 1)
