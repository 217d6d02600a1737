"""The network between generators alone, which is what Kron's reduction leaves of a grid with its loads.

Every pair is joined, and a line's conductance may be negative. A load that steps changes mostly the shunts,
so each stretch between disturbances has shunts of its own, and the lines come from the swings within them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import ndimage
from scipy.special import chdtri

from vid2dae.engine.fit import inverse
from vid2dae.engine.regression import widened
from vid2dae.series import Array, Indices, Mask, TimeSeries
from vid2dae.systems.grid.ac.snapshots import window_starts
from vid2dae.systems.grid.events import SHORTEST_RUN
from vid2dae.systems.grid.joint import Flow
from vid2dae.systems.grid.loads import Load
from vid2dae.systems.grid.odds import NEARLY, SLACK, by_chance, price
from vid2dae.systems.grid.wiring import Rival, Wiring, ranked, sharp_lines


@dataclass(frozen=True)
class _Balance:
    """One power over V², the variance of its own noise, and the flows that it holds."""

    name: str
    places: Indices
    design: Array
    power: Array
    variance: Array

    def left(self, values: Array) -> Array:
        return self.power - self.design @ values[self.places]


def reduce(
    series: TimeSeries, noise: Array, nodes: Sequence[int], detailed: bool, rows: Mask | None = None
) -> tuple[Wiring, dict[str, Load]]:
    """The lines, and for each power the rest of it, as a load. V and Q may be absent.

    Only the given `rows` are fitted, but the loads are inputs, which are read from all.
    The rotor of a `detailed` machine is not at the angle of its voltage, and no line to it is believed.
    """
    measured = [j for j, name in enumerate(series.names) if not name.startswith("omega")]
    complete = np.flatnonzero(np.isfinite(series.values[:, measured]).all(axis=1))
    series, noise = series.rows(complete), noise[complete]
    flows = [Flow(i, j, loss) for i, j in combinations(range(len(nodes)), 2) for loss in (False, True)]
    balances, cut = list(_balances(series, noise, nodes, flows)), series
    for _ in range(2):
        fit = _Fit(cut, balances, len(flows), np.ones(len(series), bool))
        cut = _with_steps(series, np.column_stack([balance.left(fit.values) for balance in balances]))
    used = np.ones(len(series), bool) if rows is None else rows[complete]
    fit = _Fit(cut, balances, len(flows), used)

    unexplained = frozenset(np.compress(fit.missed.reshape(len(nodes), -1).any(axis=1), nodes).tolist())
    if detailed:
        unexplained = frozenset(nodes)
    variances = np.diag(fit.covariance).reshape(-1, 2).sum(axis=1)  # of each line's two parts
    behind = fit.values[::2].clip(0) ** 2 / variances - price(len(nodes), len(series) * len(balances))
    rivals = [Rival(cost, frozenset([line])) for line, cost in zip(flows[::2], behind.tolist(), strict=True)]
    sure = sharp_lines(flows, fit.values, fit.covariance).difference(
        *(rival.without for rival in rivals if unexplained or rival.is_close(len(nodes)))
    )
    open_ = frozenset(nodes[end] for flow in flows if flow.is_line and flow not in sure for end in flow[:2])
    starts, sizes, loads = (
        np.flatnonzero(np.diff(cut.run, prepend=-1)),
        np.bincount(cut.run),
        {},
    )
    for balance in balances:
        levels = -np.add.reduceat(balance.left(fit.values), starts) / sizes
        loads[balance.name] = Load(
            2, complete[starts] * (starts > 0), levels, np.sqrt(balance.variance[starts] / sizes)
        )
    wiring = Wiring(tuple(nodes), flows, fit.values, fit.covariance, sure, unexplained, open_=open_)
    return replace(wiring, rivals=[] if unexplained else ranked(rivals)), loads


def _balances(
    series: TimeSeries, noise: Array, nodes: Sequence[int], flows: list[Flow]
) -> Iterator[_Balance]:
    size = np.column_stack([series.columns.get(f"V_{node}", np.ones(len(series))) for node in nodes])
    voltage = size * np.exp(1j * series.select([f"phi_{node}" for node in nodes]).values)
    for i, node in enumerate(nodes):
        across = 1 - (np.delete(voltage, i, axis=1) / voltage[:, [i]]).conj()
        design = np.stack([1j * across, across], axis=2).reshape(len(series), -1)  # of (P + jQ) / V²
        places = np.array([k for k, flow in enumerate(flows) if i in flow[:2]])
        for name, part in ((f"P_{node}", design.real), (f"Q_{node}", design.imag)):
            if name in series.names:
                yield _Balance(
                    name,
                    places,
                    part,
                    series[name] / size[:, i] ** 2,
                    noise[:, series.names.index(name)] ** 2,
                )


class _Fit:
    """Weighted instrumental variables: the samples on either side have a noise independent of each one's.

    Attributes:
        covariance: widened to a jackknife's over the stretches, between which the lines differ a little.
        missed: whether each balance leaves a fair part of its power's variation.
    """

    def __init__(self, series: TimeSeries, balances: Sequence[_Balance], unknowns: int, used: Mask) -> None:
        runs = [run.start + np.flatnonzero(used[run]) for run in series.runs()]
        runs = [run for run in runs if len(run) > 2 * SHORTEST_RUN]
        left, white, motion = np.ones((3, len(runs), len(balances)))
        for _ in range(3):  # each weights the stretches by the residuals of the one before
            grams, pulls = np.zeros((len(runs), unknowns, unknowns)), np.zeros((len(runs), unknowns))
            for (k, j), variance in np.ndenumerate(np.maximum(left, white)):
                design, places = balances[j].design[runs[k]], balances[j].places
                instrument = design[2:] + design[:-2]
                instrument = (instrument - instrument.mean(axis=0)) / (2 * variance)
                grams[k][np.ix_(places, places)] += instrument.T @ design[1:-1]
                pulls[k, places] += instrument.T @ balances[j].power[runs[k]][1:-1]
            bread = inverse(gram := grams.sum(axis=0))
            self.values = bread @ pulls.sum(axis=0)
            for j, balance in enumerate(balances):
                residual = balance.left(self.values)
                for k, run in enumerate(runs):
                    white[k, j] = max(
                        np.mean(np.diff(residual[run], 2) ** 2) / 6, balance.variance[run].mean()
                    )
                    left[k, j], motion[k, j] = np.var(residual[run]), np.var(balance.power[run])
        moved = [
            inverse(gram - own) @ (own @ self.values - pull) for own, pull in zip(grams, pulls, strict=True)
        ]
        self.covariance = widened((bread + bread.T) / 2, np.reshape(moved, (-1, unknowns)))
        # Where noise outweighs the swings, the instrument can leave a direction with no information at all.
        blind = np.flatnonzero(~(np.diag(bread) > 0))
        self.covariance[blind, blind] = 1e300
        sizes = np.array([len(run) for run in runs])
        self.missed = sizes @ (left - SLACK * white) > NEARLY**2 * (sizes @ motion)


def _with_steps(series: TimeSeries, residual: Array) -> TimeSeries:
    """With a run also starting at each step of the residual: a far load hardly shakes the generators."""
    width, starts = 2 * len(series) // len(window_starts(series)), np.diff(series.run, prepend=-1) != 0
    for run in (run for run in series.runs() if run.stop - run.start > 4 * width):
        sums = np.cumsum(residual[run], axis=0)
        jumps = np.pad(
            sums[2 * width :] - 2 * sums[width:-width] + sums[: -2 * width], ((width + 1, width - 1), (0, 0))
        )
        # Against the usual jump, so that a residual which is wrong throughout has no steps.
        scores = np.mean(jumps**2 / np.median(jumps**2, axis=0).clip(1e-300), axis=1) * chdtri(1, 0.5)
        peaks = scores == ndimage.maximum_filter1d(scores, 4 * width + 1)
        starts[run] |= peaks & (scores > by_chance(len(residual.T), len(series)))
    return replace(series, run=np.cumsum(starts) - 1)
