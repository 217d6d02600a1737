"""What a bus draws: nothing, or a power of its voltage times a level that steps from time to time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vid2dae.engine.errors import CLUSTERS
from vid2dae.engine.score import CLOSE
from vid2dae.series import Array, Indices, TimeSeries
from vid2dae.sodas.windows import SIGNIFICANCE
from vid2dae.systems.grid.events import SHORTEST_RUN
from vid2dae.systems.grid.odds import by_chance

# The exponent of V in a load of constant impedance, current and power. The first is the usual one.
EXPONENTS = (2, 1, 0)


@dataclass(frozen=True)
class Load:
    """One of a bus's two powers is `-level * V ** exponent`. The `levels` hold from each of the `starts`."""

    exponent: int
    starts: Indices
    levels: Array
    stderr: Array

    def at(self, rows: Indices) -> Array:
        return self.levels[np.searchsorted(self.starts, rows, side="right") - 1]


def find_loads(series: TimeSeries, noise: Array, node: int) -> tuple[Load, Load] | None:
    """The laws of P and of Q, which step together; None if no law holds between a few steps.

    The series has a run for each stretch between the disturbances that the whole grid shows.
    """
    columns = [series.names.index(f"{kind}_{node}") for kind in "PQV"]
    power, voltage = series.values[:, columns[:2]], series.values[:, columns[2:]]
    power_noise, voltage_noise = noise[:, columns[:2]], noise[:, columns[2:]]
    known, price = np.isfinite(power + voltage), 2 * np.log(len(series)) + SIGNIFICANCE**2

    def levels(exponents: Array) -> tuple[Array, Array]:
        """Each sample's level, and its weight."""
        spread = np.hypot(power_noise, exponents * power * voltage_noise / voltage) / voltage**exponents
        return np.where(known, -power / voltage**exponents, 0), np.where(known, 1 / spread**2, 0)

    stretches = np.array([run.start for run in series.runs()])
    # The noise of a stretch as short as a fault is hardly known, so it is no evidence against a law.
    judged = np.bincount(series.run)[series.run] > 2 * SHORTEST_RUN
    costs = []
    for exponent in EXPONENTS:
        level, weight = levels(np.full(2, exponent))
        starts = _merged(level, weight, _split(level, weight * judged[:, None], stretches, price), price)
        costs.append(_squares(level, weight, starts)[judged].sum(axis=0) + price * len(starts))
    exponents = np.take(
        EXPONENTS, np.argmin(np.array(costs) + CLOSE * (np.array(EXPONENTS) != 2)[:, None], axis=0)
    )
    level, weight = levels(exponents)
    starts = _split(level, weight * judged[:, None], stretches, price)
    count = max(int(known[judged].sum()), 1)
    if len(starts) > len(stretches) + CLUSTERS or _squares(level, weight, starts)[
        judged
    ].sum() > count * by_chance(count):
        return None
    starts = _merged(level, weight, starts, price)
    active, reactive = (_load(int(exponents[k]), level[:, k], weight[:, k], starts, price) for k in range(2))
    return active, reactive


def _means(level: Array, weight: Array, starts: Indices) -> tuple[Array, Array]:
    total = np.add.reduceat(weight, starts).clip(1e-300)
    return np.add.reduceat(weight * level, starts) / total, total


def _squares(level: Array, weight: Array, starts: Indices) -> Array:
    sizes = np.diff(starts, append=len(level))
    return weight * (level - np.repeat(_means(level, weight, starts)[0], sizes, axis=0)) ** 2


def _split(level: Array, weight: Array, stretches: Indices, price: float) -> Indices:
    """Binary segmentation, for steps too small to shake the grid. It gives up after a dozen of them."""
    starts, pending = list(stretches), list(zip(stretches, [*stretches[1:], len(level)], strict=True))
    while pending and len(starts) <= len(stretches) + CLUSTERS:
        start, stop = pending.pop()
        total = np.cumsum(weight[start:stop], axis=0)
        sums = np.cumsum(weight[start:stop] * (level[start:stop] - level[start]), axis=0)
        share = total / total[-1].clip(1e-300)
        spread = total * (1 - share)
        gains = np.sum((sums - share * sums[-1]) ** 2 / np.where(spread > 0, spread, np.inf), axis=1)
        if gains.max() > price:
            starts.append(middle := start + int(gains.argmax()) + 1)
            pending += [(start, middle), (middle, stop)]
    return np.sort(starts)


def _merged(level: Array, weight: Array, starts: Indices, price: float) -> Indices:
    """Without the steps that are not worth their price."""
    while len(starts) > 1:
        means, totals = _means(level, weight, starts)
        gains = np.sum(np.diff(means, axis=0) ** 2 / (1 / totals[1:] + 1 / totals[:-1]), axis=1)
        cheap = np.flatnonzero(
            (gains < price)
            & (gains <= np.append(gains[1:], np.inf))
            & (gains < np.append(np.inf, gains[:-1]))
        )
        if not len(cheap):
            break
        starts = np.delete(starts, cheap + 1)
    return starts


def _load(exponent: int, level: Array, weight: Array, starts: Indices, price: float) -> Load:
    starts = _merged(level[:, None], weight[:, None], starts, price)
    means, totals = _means(level, weight, starts)
    return Load(
        exponent, starts, np.where(means**2 * totals > SIGNIFICANCE**2, means, 0), 1 / np.sqrt(totals)
    )
