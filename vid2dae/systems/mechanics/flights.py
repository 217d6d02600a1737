"""Finding the stretches of a track that share one acceleration: flights between bounces, or a roll."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from vid2dae.prepare.gaps import is_complete
from vid2dae.prepare.noise import estimate_noise
from vid2dae.series import Array, Indices, TimeSeries

SHORTEST_RUN = 7  # samples; a parabola and a check on it
# A cubic follows a flight to this share of its size, even in perspective, and no bounce or catch.
_SMOOTH = 0.004
# Flights belong together if their accelerations differ by less than this share. Friction and
# perspective do as much.
_ALIKE = 0.3


@dataclass(frozen=True)
class _Piece:
    rows: Indices
    travel: float
    acceleration: Array
    doubt: float  # the acceleration's standard error
    slight: float  # an acceleration that would hardly change its speed

    @property
    def worth(self) -> float:
        """Its travel, up to twice over if it bends or speeds up: a throw is filmed for more than its roll."""
        return self.travel * (1 + min(float(np.linalg.norm(self.acceleration)) / self.slight, 1))

    def is_like(self, seed: Self) -> bool:
        """The stricter of the two decides, or one brief hop would join a flight to a roll."""
        sizes = (max(float(np.linalg.norm(each.acceleration)), each.slight / 3) for each in (self, seed))
        allowed = _ALIKE * min(sizes)
        gap = float(np.linalg.norm(self.acceleration - seed.acceleration))
        return self.doubt < allowed and gap < allowed + self.doubt


def find_flights(series: TimeSeries) -> Indices:
    """Each row's flight, or -1. The columns are the axes of one position."""
    noise = float(np.linalg.norm(np.median(estimate_noise(series), axis=0)))
    known = is_complete(series.values)
    pieces = [
        _piece(series, rows, noise)
        for run in series.runs()
        for rows in _smooth_stretches(series, run.start + np.flatnonzero(known[run]), noise)
    ]

    def alike(seed: _Piece) -> list[_Piece]:
        return [piece for piece in pieces if piece is seed or piece.is_like(seed)]

    labels = np.full(len(series), -1, np.intp)
    best = max(map(alike, pieces), key=lambda group: sum(piece.worth for piece in group), default=[])
    before = None
    for piece in sorted(best, key=lambda piece: piece.rows[0]):
        goes_on = before is not None and _joins(series, before, piece, noise)
        labels[before.rows[-1] if before and goes_on else piece.rows[0] : piece.rows[-1] + 1] = (
            labels.max() + (not goes_on)
        )
        before = piece
    return labels


def _smooth_stretches(series: TimeSeries, rows: Indices, noise: float) -> list[Indices]:
    """Stretches that a cubic follows, taken in order of the distance that they cover."""
    if len(rows) < SHORTEST_RUN:
        return []
    found = []
    for length in np.unique(
        np.geomspace(SHORTEST_RUN, len(rows), 2 + int(8 * np.log(len(rows) / SHORTEST_RUN)))
        .round()
        .astype(int)
    ):
        starts = np.unique(
            np.linspace(0, len(rows) - length, min(16 * len(rows) // length, len(rows))).round().astype(int)
        )
        windows = rows[starts[:, None] + np.linspace(0, length - 1, min(length, 60)).round().astype(int)]
        passes, size = _followed(series, windows, noise)
        found += [(size[i] * length**0.25, starts[i], starts[i] + length) for i in np.flatnonzero(passes)]
    taken, stretches = np.zeros(len(rows), bool), []
    for _, start, stop in sorted(found, reverse=True):
        if taken[start:stop].any():
            continue
        for step in (1, -1):  # the lengths tried are coarse, so grow it to its true ends
            while 0 <= (edge := stop if step > 0 else start - 1) < len(rows) and not taken[edge]:
                if not _followed(series, rows[None, min(start, edge) : max(stop, edge + 1)], noise)[0][0]:
                    break
                start, stop = min(start, edge), max(stop, edge + 1)
        taken[start:stop] = True
        stretches.append(rows[start:stop])
    return stretches


def _followed(series: TimeSeries, windows: Indices, noise: float, slack: float = 1.0) -> tuple[Array, Array]:
    """Whether a cubic follows each of the (windows, rows), and foretells both its ends; and their sizes."""
    t, position = series.t[windows], series.values[windows]
    position = position - position.mean(axis=1, keepdims=True)
    local = 2 * (t - t[:, :1]) / (t[:, -1:] - t[:, :1]) - 1
    basis = np.linalg.qr(np.polynomial.legendre.legvander(local, 3 if windows.shape[1] > 9 else 2))[0]
    misses = np.linalg.norm(position - basis @ (basis.mT @ position), axis=2)
    size = np.sqrt(np.mean(np.sum(position**2, axis=2), axis=1))
    allowed = slack * np.hypot(1.5 * noise, _SMOOTH * size)
    ends = misses[:, [0, -1]] / np.sqrt((1 - np.sum(basis[:, [0, -1]] ** 2, axis=2)).clip(1e-3))
    return (np.sqrt(np.mean(misses**2, axis=1)) < allowed) & (ends.max(axis=1) < 2.5 * allowed) & (
        size > 8 * noise
    ), size


def _piece(series: TimeSeries, rows: Indices, noise: float) -> _Piece:
    t, position = series.t[rows] - series.t[rows].mean(), series.values[rows]
    powers = np.column_stack([np.ones(len(t)), t / np.ptp(t), (t / np.ptp(t)) ** 2 / 2])
    weights = np.linalg.pinv(powers)
    travel = float(np.linalg.norm(np.diff(powers @ weights @ position, axis=0), axis=1).sum())
    per_time = np.ptp(t) ** -2
    doubt = 2 * noise * np.linalg.norm(weights[2]) * per_time
    return _Piece(rows, travel, weights[2] @ position * per_time, float(doubt), float(travel * per_time))


def _joins(series: TimeSeries, first: _Piece, second: _Piece, noise: float) -> bool:
    """Whether two pieces are one flight that rough tracking has cut."""
    rows = np.r_[first.rows, second.rows]
    is_next = series.run[rows[0]] == series.run[rows[-1]]
    return bool(is_next and _followed(series, rows[None], noise, slack=2.5)[0][0])
