"""Joining tracklets into one path for each marker, and leaving out those that are something else."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right, insort
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vid2dae.series import Array, Mask
from vid2dae.video.following.tracklets import Tracklet

# A tracklet shorter than this, or one that stays put, is believed only where it continues another.
_CONVINCING = 4
# So is one with more than this mismatch, if the best one has less than half of its.
_ODD = 0.55
# A tracklet that is in view together with the markers for more of its length than this is something else.
_OVERLAP = 0.3
# Straight-line motion says nothing after this many seconds.
_FORESIGHT = 0.25
# Across a gap, a marker is taken to be at most this many times faster than it was ever seen to be.
_SPEED_MARGIN = 2.0
# A change of speed by this factor within a few frames is no turning point.
_JOLT = 8.0


class _Piece:
    """A finished tracklet."""

    def __init__(self, table: Array, radius: float) -> None:
        self.table = table
        self.rows, self.t, self.xy = table[:, 0].astype(np.intp), table[:, 1], table[:, 2:4]
        self.moves = float(np.hypot(*np.ptp(self.xy, axis=0))) > max(radius / 4, 1.5)
        steps = np.hypot(*np.diff(self.xy, axis=0).T)
        self.mismatch = float(table[:, -1].mean())
        self.speed = float(np.max(steps / np.diff(self.t), initial=0))
        # Going somewhere counts, so that a look-alike at rest loses to a marker that is seen more briefly.
        self.merit = float(np.sum((1 - table[1:, -1]) * (0.05 + np.minimum(steps / radius * 5, 1))))

    def at(self, time: float) -> Array:
        """Its position carried straight on to a time before its start or after its end."""
        inward = min(2, len(self.t) - 1)
        end, inner = (0, inward) if time < self.t[0] else (-1, -1 - inward)
        if not inward:
            return self.xy[end]
        velocity = (self.xy[end] - self.xy[inner]) / (self.t[end] - self.t[inner])
        return self.xy[end] + velocity * np.clip(time - self.t[end], -_FORESIGHT, _FORESIGHT)


def link(
    tracklets: Sequence[Tracklet],
    rows: int,
    count: int,
    radius: float,
    starts: Sequence[Array],
    vague: bool = False,
) -> Array:
    """(rows, count, 4): each marker's x, y, size and bulk. Markers are known to begin at `starts`.

    A `vague` marker cannot be told by its looks, so its pieces must also continue or retrace one another.
    """
    tables = (_without_false_start(tracklet.table(), radius) for tracklet in tracklets)
    pieces = [_Piece(part, radius) for table in tables for part in _split_at_stops(table, radius)]
    paths = np.full((rows, count, 4), np.nan)
    chains: list[list[_Piece]] = [[] for _ in range(count)]
    believed = _believed(pieces, rows, count, radius, starts)
    for piece in sorted(_connected(believed, count, radius) if vague else believed, key=_start):
        costs = [_joining_cost(chain, piece) for chain in chains]
        marker = int(np.argmin(costs))
        if costs[marker] < math.inf:
            chains[marker].append(piece)
            paths[piece.rows, marker] = piece.table[:, 2:6]
    return paths


def _believed(
    pieces: list[_Piece], rows: int, count: int, radius: float, starts: Sequence[Array]
) -> list[_Piece]:
    """The best pieces, never more than `count` at a time, and each within reach of its neighbours in time."""

    def named(piece: _Piece) -> bool:
        return piece.rows[0] == 0 and any(math.dist(piece.xy[0], start) < 1.5 * radius for start in starts)

    kept: list[_Piece] = []
    by_end: list[_Piece] = []
    by_start: list[_Piece] = []
    in_view = np.zeros(rows, int)
    speed = 0.0
    for piece in sorted(pieces, key=lambda piece: (not named(piece), -piece.merit)):
        room = in_view[piece.rows] < count
        if room.mean() < 1 - _OVERLAP:
            continue
        if not room.all():
            piece = _Piece(piece.table[_longest_run(room)], radius)
        ended, started = (
            bisect_left(by_end, piece.t[0], key=_end),
            bisect_right(by_start, piece.t[-1], key=_start),
        )
        sides = (
            [(each, piece) for each in by_end[max(0, ended - count) : ended]],
            [(piece, each) for each in by_start[started : started + count]],
        )
        if not kept:
            fits = piece.moves
        elif (
            len(piece.t) < _CONVINCING or not piece.moves or piece.mismatch > max(_ODD, 2 * kept[0].mismatch)
        ):
            fits = any(_continues(*pair, radius) for side in sides for pair in side)
        else:
            fastest = _SPEED_MARGIN * max(speed, piece.speed)
            fits = all(
                len(side) < count or any(_reaches(*pair, radius, fastest) for pair in side) for side in sides
            )
        if fits or named(piece):
            kept.append(piece)
            insort(by_end, piece, key=_end)
            insort(by_start, piece, key=_start)
            in_view[piece.rows[0] : piece.rows[-1] + 1] += 1
            speed = max(speed, piece.speed)
    return kept


def _connected(pieces: list[_Piece], count: int, radius: float) -> list[_Piece]:
    """The first `count` pieces, and all that are tied to them by continuing one or by going the same way."""
    kept, left = pieces[:count], pieces[count:]
    for piece in kept:  # which grows
        haunt = piece.xy[:: len(piece.xy) // 200 + 1]

        def is_tied(other: _Piece, piece: _Piece = piece, haunt: Array = haunt) -> bool:
            first, second = sorted((piece, other), key=_start)
            if 0 < second.t[0] - first.t[-1] <= _FORESIGHT and _continues(first, second, radius):
                return True
            some = other.xy[:: len(other.xy) // 10 + 1]
            return bool(
                (np.linalg.norm(some[:, None] - haunt, axis=2).min(axis=1) < 1.5 * radius).mean() > 0.6
            )

        tied = [other for other in left if is_tied(other)]
        left = [other for other in left if other not in tied]
        kept += tied
    return kept


def _start(piece: _Piece) -> float:
    return piece.t[0]


def _end(piece: _Piece) -> float:
    return piece.t[-1]


def _continues(first: _Piece, second: _Piece, radius: float) -> bool:
    if second.t[0] - first.t[-1] > _FORESIGHT:
        return math.dist(first.xy[-1], second.xy[0]) < radius
    if len(first.t) >= len(second.t):  # the longer one knows its speed better
        end, ahead, start = first.xy[-1], first.at(second.t[0]), second.xy[0]
    else:
        end, ahead, start = second.xy[0], second.at(first.t[-1]), first.xy[-1]
    return math.dist(ahead, start) < 2 * radius + math.dist(ahead, end) / 2


def _reaches(first: _Piece, second: _Piece, radius: float, speed: float) -> bool:
    return math.dist(first.xy[-1], second.xy[0]) < 2 * radius + speed * (second.t[0] - first.t[-1])


def _miss(first: _Piece, second: _Piece) -> float:
    """How far apart two pieces are when each is carried to the middle of the gap between them."""
    middle = (first.t[-1] + second.t[0]) / 2
    return math.dist(first.at(middle), second.at(middle))


def _joining_cost(chain: list[_Piece], piece: _Piece) -> float:
    """How badly a piece goes on from a marker's earlier ones; a marker not yet seen is the last resort."""
    if not chain:
        return 1e9
    if chain[-1].t[-1] >= piece.t[0]:
        return math.inf
    haunts = np.concatenate([each.xy for each in chain[-10:]])
    return _miss(chain[-1], piece) + float(np.hypot(*(haunts - piece.xy[0]).T).min())


def _without_false_start(table: Array, radius: float) -> Array:
    """A tracklet's first step is taken before its speed is known, and may have come from something else."""
    if len(table) < 3 or table[0, 0] == 0:
        return table
    back = _Piece(table[1:], radius).at(table[0, 1])
    astray = math.dist(back, table[0, 2:4]) > 2 * radius + math.dist(back, table[1, 2:4])
    return table[1:] if astray else table


def _split_at_stops(table: Array, radius: float) -> list[Array]:
    """Where a tracklet stops dead or leaps from rest, it may have passed to something else."""
    if len(table) < 3 * _CONVINCING:
        return [table]
    steps = np.hypot(*np.diff(table[:, 2:4], axis=0).T)
    usual = sliding_window_view(steps, _CONVINCING + 1).max(axis=1)  # which repeated frames do not lower
    before, after = usual[: -_CONVINCING - 1], usual[_CONVINCING + 1 :]
    jolts = np.maximum(before, after) > radius / 2 + _JOLT * np.minimum(before, after)
    cuts = []
    for first in np.flatnonzero(jolts & ~np.r_[False, jolts[:-1]]):
        stretch = steps[first : first + 2 * _CONVINCING + 2]
        fast = np.flatnonzero(stretch > stretch.max() / 3)
        cuts.append(first + 1 + (fast[-1] if before[first] > after[first] else fast[0]))
    return [part for part in np.split(table, sorted(cuts)) if len(part)]


def _longest_run(mask: Mask) -> slice:
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    return slice(*edges[np.argmax(edges[:, 1] - edges[:, 0])])
