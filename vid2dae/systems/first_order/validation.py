"""Refining a DAE over the longest stretches that can be simulated, and judging how well it follows them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from vid2dae.prepare.gaps import is_complete
from vid2dae.series import Array, Indices, TimeSeries
from vid2dae.systems.first_order.system import System
from vid2dae.systems.first_order.trajectories import Fit, Pieces

# No model is expected to follow the data more closely than this share of their spread.
FLOOR = 1e-4
# The fit uses about this many rows and pieces at most; more add time and little precision.
MOST_ROWS, MOST_PIECES = 4000, 60
# Runs are cut into this many times more pieces at each step, down to pieces of this many rows.
CUT, SHORTEST = 4, 5
# A first guess can be refined if it is within this share of the spread at most rows,
# or at some of them where the pieces can be no shorter.
CLOSE, MOSTLY, PARTLY = 0.5, 0.9, 0.6
# In chaos, a fit to longer pieces has lost the data if it misses by this share of a spread more.
WORSE = 0.005
# A fit that misses short pieces by this share of a spread will not follow longer ones.
LOST = 0.06
# Once a change of the start grows this much along a piece, the motion is chaotic at that length.
MOST_GROWTH = 300.0
# Chance and the noise estimate's own error may raise a mean square by this factor.
CHANCE = 1.1
# Errors are averaged over this many stretches. A pattern must be this unlikely, and more than slight.
STRETCHES, BY_CHANCE, SLIGHT = 40, 1e-6, 2e-3


@dataclass(frozen=True, eq=False)
class Outcome:
    """A fit to some `rows` of the data. Errors are RMS shares of each variable's spread."""

    fit: Fit
    pieces: Pieces
    rows: Indices
    restarted: bool
    chaotic: bool = False  # whether longer pieces were seen to be too sensitive to fit

    @property
    def horizon(self) -> float:
        return float(np.median([self.pieces.elapsed[rows][-1] for rows in self.pieces.rows]))

    @property
    def error(self) -> float:
        return float(np.sqrt(np.mean(self._mean_square(self._residual))))

    @property
    def excess(self) -> dict[str, float]:
        """Each variable's error beyond its noise, which is the residual's own rough part."""
        residual, same = self._residual, np.diff(self.pieces.series.run) == 0
        with np.errstate(invalid="ignore"):
            rough = self._mean_square(np.diff(residual, axis=0)[same]) / 2
        noise = np.minimum(self._mean_square(self.pieces.noise) * CHANCE**4, rough)
        allowed = noise * (CHANCE + 3 / np.sqrt(len(residual)))
        beyond = np.sqrt(np.nan_to_num(self._mean_square(residual) - allowed, nan=np.inf).clip(0))
        return dict(zip(self.pieces.series.names, beyond.tolist(), strict=True))

    @cached_property
    def pattern(self) -> dict[str, float]:
        """Each variable's error averaged over stretches of time, where that is clearly more than noise."""
        scaled = np.nan_to_num(self._residual * self.pieces.weight).clip(-1e6, 1e6)
        count = min(STRETCHES, len(scaled) // 3 or 1)
        sums = np.array([part.sum(axis=0) / np.sqrt(len(part)) for part in np.array_split(scaled, count)])
        rough = np.mean(np.diff(scaled, axis=0) ** 2, axis=0) / 2
        clear = np.sum(sums**2, axis=0) > CHANCE * rough * chdtri(count, BY_CHANCE)
        means = np.array([part.mean(axis=0) for part in np.array_split(np.nan_to_num(self._residual), count)])
        sizes = np.sqrt(self._mean_square(means))
        return dict(zip(self.pieces.series.names, (sizes * (clear & (sizes > SLIGHT))).tolist(), strict=True))

    @property
    def growth(self) -> float:
        """How much a change of the start has grown by the end of a typical piece."""
        system, names = self.fit.system, self.pieces.series.names
        sizes = self.pieces.state_sizes(system)[: len(system.rates)]
        ends = self.fit.slopes[[rows.stop - 1 for rows in self.pieces.rows]]
        ends = ends[:, [names.index(name) for name in system.differential], : len(sizes)]
        return float(np.median(np.linalg.norm(np.nan_to_num(ends * sizes / sizes[:, None]), axis=(1, 2))))

    @property
    def _residual(self) -> Array:
        simulated = np.where(np.isfinite(self.fit.simulated), self.fit.simulated, np.inf)
        return (self.pieces.series.values - simulated).clip(-1e100, 1e100)

    def _mean_square(self, table: Array) -> Array:
        spread = np.array(list(self.pieces.spread.values()))
        return np.nansum((table / spread) ** 2, axis=0) / np.maximum(np.sum(~np.isnan(table), axis=0), 1)


def refine(system: System, series: TimeSeries, noise: Array, smoothed: TimeSeries, *, fit: bool) -> Outcome:
    """Fit pieces short enough for the first guess to follow, then longer ones until chaos stops that.

    Without `fit`, whole runs are only simulated.
    """
    noise = np.hypot(noise, FLOOR * np.nanstd(series.values, axis=0))
    longest = max(rows.stop - rows.start for rows in series.runs())
    counts = [CUT**k for k in range(12) if k == 0 or longest / CUT**k >= SHORTEST]

    def attempt(system: System, count: int, before: Outcome | None) -> Outcome:
        rows, pieces = _cut(series, noise, smoothed, -(-longest // count))
        guide = smoothed.values.copy()
        if before is not None:
            guide[before.rows] = np.where(
                np.isfinite(before.fit.simulated), before.fit.simulated, guide[before.rows]
            )
        first = guide[rows[[piece.start for piece in pieces.rows]]]
        starts = system.state(dict(zip(series.names, first.T, strict=True)))
        return Outcome(pieces.simulate(system, starts), pieces, rows, restarted=count > 1)

    guesses = ((k, attempt(system, count, None)) for k, count in enumerate(counts if fit else []))
    level = next(
        (k for k, guess in guesses if _closeness(guess) > (MOSTLY if k + 1 < len(counts) else PARTLY)), None
    )
    if level is None:
        return attempt(system, 1, None)
    outcome = _refined(attempt(system, counts[level], None))
    if outcome.growth**CUT > MOST_GROWTH and max(outcome.excess.values()) > WORSE and level + 1 < len(counts):
        # One piece that takes a wrong turn spoils a chaotic fit. Shorter ones give better starts.
        level += 1
        outcome = _refined(attempt(system, counts[level], None))
    for count in counts[:level][::-1]:
        if max(outcome.excess.values()) > LOST:
            break
        guess = attempt(outcome.fit.system, count, outcome)
        may_be_chaos = outcome.growth**CUT > MOST_GROWTH
        if may_be_chaos and _closeness(guess) < MOSTLY and outcome.growth > MOST_GROWTH / 10:
            break
        longer = _refined(guess)
        worse = max(longer.excess.values()) - max(outcome.excess.values())
        is_sensitive = longer.growth**CUT > MOST_GROWTH
        if (may_be_chaos or is_sensitive) and not (worse < WORSE and longer.growth < MOST_GROWTH):
            return replace(outcome, chaotic=is_sensitive and max(outcome.excess.values()) < WORSE)
        outcome = longer
    return outcome


def _refined(guess: Outcome) -> Outcome:
    return replace(guess, fit=guess.pieces.refine(guess.fit.system, guess.fit.starts))


def _closeness(outcome: Outcome) -> float:
    """The share of rows that the simulation is close to."""
    pieces = outcome.pieces
    allowed = CLOSE * np.array(list(pieces.spread.values())) + 3 * pieces.noise
    near = np.abs(pieces.series.values - outcome.fit.simulated) < allowed
    return float(np.mean(np.all(near | np.isnan(pieces.series.values), axis=1)))


def _cut(series: TimeSeries, noise: Array, smoothed: TimeSeries, length: int) -> tuple[Indices, Pieces]:
    """Pieces of at most `length` rows, each starting where every variable has a first guess."""
    startable = is_complete(smoothed.values)
    parts = [
        part[np.argmax(startable[part]) :]
        for run in series.runs()
        for part in np.array_split(np.arange(run.start, run.stop), -(-(run.stop - run.start) // length))
        if startable[part].any()
    ]
    parts = parts[:: -(-len(parts) // MOST_PIECES)]
    stride = -(-sum(map(len, parts)) // MOST_ROWS)
    parts = [part[::stride] for part in parts]
    rows = np.concatenate(parts)
    piece = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    return rows, Pieces(replace(series.rows(rows), run=piece), noise[rows])
