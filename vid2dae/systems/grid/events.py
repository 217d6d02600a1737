"""Noise, kicks, glitches and dropouts in a grid's measurements."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from vid2dae.engine.regression import long_run_factor
from vid2dae.engine.samples import FINEST
from vid2dae.errors import InputError
from vid2dae.prepare.gaps import LONGEST_BRIDGE
from vid2dae.prepare.noise import estimate_noise
from vid2dae.series import Array, Mask, TimeSeries
from vid2dae.sodas.windows import SIGNIFICANCE
from vid2dae.systems.grid.odds import HIDDEN

# Errors that grow with the reading do not show in the noise of the quiet stretches. This share of a column's
# own spread allows for them. However clean the data, nothing below twice this is an event.
_ACCURACY = 1e-3
# Standard deviations that noise exceeds once in ten billion samples, with room for a misjudged level.
_JUMP = 7.0
# A kick is this many times rougher than the `_QUIET` rows before it. A transient only gets smoother.
_SUDDEN, _QUIET = 2.5, 3
SHORTEST_RUN = 5  # samples; fewer say nothing of a simulation


@dataclass(frozen=True)
class Events:
    series: TimeSeries  # a run starts at each kick and after each pause; glitches are NaN
    kicks: int  # those that the table did not mark
    glitches: int

    def notes(self, *, restarted: bool) -> Iterator[str]:
        if self.kicks and restarted:
            yield f"Found {self.kicks} unmarked kick{'s' * (self.kicks > 1)}, and started a run at each."
        elif self.kicks:
            yield f"Found {self.kicks} sudden change{'s' * (self.kicks > 1)}: steps, or the ends of faults."
        if self.glitches:
            yield f"Set aside {self.glitches} spike{'s' * (self.glitches > 1)} seen at one node only."


def noise_of(series: TimeSeries) -> Array:
    """Each sample's noise as it counts in a mean of many, but no less than its kind of column resolves."""
    kinds = np.array([name.partition("_")[0] for name in series.names])
    floor, single = (
        np.empty(len(kinds)),
        float(np.finfo(np.float32).eps),
    )  # phasors are sent in single precision
    for kind in set(kinds):
        values = series.values[:, kinds == kind]
        size = np.nanmax(np.abs(values)) if kind in ("P", "Q") else 1.0  # radians have a size of their own
        floor[kinds == kind] = max(FINEST * np.nanstd(values, axis=0).max(), single * (size or 1.0))
    floor = np.maximum(floor, _ACCURACY * np.nanstd(series.values, axis=0) * (kinds != "phi"))
    noise = np.fmax(estimate_noise(series), floor)
    # A bus's frequency is worked out from its phase, so it says nothing more of the meter.
    own = kinds != "omega"
    return noise * long_run_factor(series.values[:, own] / np.median(noise[:, own], axis=0))


def moves(samples: Array, noise: Array) -> bool:
    """Whether a column varies by more than its noise."""
    squares = ((samples - np.nanmean(samples)) / noise)[np.isfinite(samples)] ** 2
    return bool(squares.mean() > 1 + SIGNIFICANCE * np.sqrt(2 / len(squares)))


def only(series: TimeSeries, noise: Array, names: Sequence[str]) -> tuple[TimeSeries, Array]:
    """These columns, and their noise."""
    return series.select(names), noise[:, [series.names.index(name) for name in names]]


def find_events(series: TimeSeries, noise: Array) -> Events:
    """Split runs where the measurements jump, and set aside spikes at a single node."""
    level = np.fmax(noise, 2 * _ACCURACY * np.nanstd(series.values, axis=0))
    glitches = _glitches(series, level)
    series = replace(series, values=np.where(glitches, np.nan, series.values))
    starts, kicks = np.zeros(len(series), bool), 0
    for run in series.runs():
        steps = np.diff(series.t[run])
        usual = ndimage.median_filter(steps, 9, mode="mirror") if len(steps) else steps
        pauses = np.flatnonzero(steps > (LONGEST_BRIDGE + 0.5) * usual) + 1  # a kick could hide in these
        for rows in np.split(np.arange(run.start, run.stop), pauses):
            sudden = _kicks(series.t[rows], series.values[rows], level[rows])
            starts[[rows[0], *rows[sudden]]] = True
            kicks += int(sudden.sum())
    return Events(replace(series, run=np.cumsum(starts) - 1), kicks, int(glitches.any(axis=1).sum()))


def complete_columns(
    series: TimeSeries, noise: Array, kinds: Sequence[str], nodes: Sequence[int]
) -> tuple[TimeSeries, Array]:
    """These columns and their noise, in the rows that have all. Dropouts are bridged where a line will do."""
    series, noise = only(series, noise, [f"{kind}_{node}" for kind in kinds for node in nodes])
    values = series.values.copy()
    for run in series.runs():
        for j in np.flatnonzero(np.isnan(values[run]).any(axis=0)):
            values[run, j] = _bridged(series.t[run], values[run, j], noise[run, j])
    complete = np.flatnonzero(np.isfinite(values).all(axis=1))
    if len(complete) < 2 * _QUIET:
        worst = series.names[int(np.argmax(np.isnan(values).sum(axis=0)))]
        raise InputError(f"{series.source} has too few times with every node measured; {worst} misses most")
    return replace(series, values=values).rows(complete), noise[complete]


def _glitches(series: TimeSeries, level: Array) -> Mask:
    """Samples far from their calm neighbours. A real kick also moves the power at another node."""
    steps = np.diff(series.values, axis=0, prepend=np.nan, append=np.nan)
    steps[1:-1][np.diff(series.run) != 0] = np.nan
    rise, fall = steps[:-1], steps[1:]
    calm = np.fmax(np.abs(np.roll(rise, 1, axis=0)), np.sqrt(2) * level * _JUMP / 2 / _SUDDEN)
    height = np.minimum(np.abs(rise), np.abs(fall))
    spikes = height > np.maximum(_JUMP * np.sqrt(2) * level, 2 * np.abs(rise + fall))
    spikes &= height > _SUDDEN * np.fmax(calm, np.abs(np.roll(fall, -1, axis=0)))
    nodes = np.array([name.partition("_")[2] for name in series.names])
    for row in np.flatnonzero(spikes.any(axis=1)):
        spikes[row] &= len(set(nodes[np.abs(rise[row]) > _SUDDEN * calm[row]])) == 1
    return spikes


def _kicks(t: Array, values: Array, level: Array) -> Mask:
    """The rows that miss the line through the two before them, by far more than earlier rows did."""
    found = np.zeros(len(t), bool)
    if len(t) <= _QUIET + 2:
        return found
    reach = (np.diff(t)[1:] / np.diff(t)[:-1])[:, None]
    steps = np.diff(values, axis=0)
    misses = np.abs(steps[1:] - reach * steps[:-1]) / (level[2:] * np.sqrt(1 + (1 + reach) ** 2 + reach**2))
    rough = np.fmax.reduce(misses, axis=1, initial=0.0)
    earlier = np.lib.stride_tricks.sliding_window_view(rough[:-1], _QUIET).max(axis=1)
    found[_QUIET + 2 :] = rough[_QUIET:] > np.maximum(_JUMP, _SUDDEN * earlier)
    found[1:] &= ~found[:-1].copy()
    return found


def _bridged(t: Array, column: Array, noise: Array) -> Array:
    """The column with straight lines across its short gaps, where they leave no corner at either end."""
    seen = np.isfinite(column)
    if not seen.any():
        return column
    filled = np.interp(t, t[seen], column[seen], left=np.nan, right=np.nan)
    corners = np.pad(np.abs(np.diff(filled, 2)) / (np.sqrt(6) * noise[1:-1]), 1, constant_values=np.inf)
    for start, stop in np.flatnonzero(np.diff(np.r_[True, seen, True])).reshape(-1, 2):
        inside = start > 0 and stop < len(t) and stop - start <= LONGEST_BRIDGE
        if not (inside and corners[[start - 1, stop]].max() < HIDDEN):
            filled[start:stop] = np.nan
    return filled
