"""Fitting a DAE's coefficients and starting states so that its simulation follows the samples.

Kinetics are stiff, so unlike `sodas.shooting` this integrates with LSODA. Every piece of the data and
every nudged parameter goes through one call, whose shared steps keep the finite differences smooth.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.integrate import LSODA

from vid2dae.series import Array, TimeSeries
from vid2dae.systems.first_order.system import System

TOLERANCE, NUDGE = 1e-7, 1e-6
# A simulation that needs more steps is taken to have failed.
MOST_STEPS = 6000
# A state this many spreads from its start has run away, and is held there so that other pieces go on.
RUNAWAY = 1e3
# A fit stops after this many iterations, or evaluations of the rates: a good one needs a third of either.
MOST_ITERATIONS, MOST_WORK = 15, 20_000
# An evaluation counts once more for each this many numbers in the state.
OVERHEAD = 1000
# A step that lowers χ² by less than this, per unit of reduced χ², is a fraction of a standard error.
SETTLED = 0.5
# Levenberg-Marquardt damping: the first value, and the one at which it gives up.
FIRST_DAMPING, MOST_DAMPING = 1e-5, 1e2
# Stretches of the data that the sandwich estimate of the covariance treats as independent.
BLOCKS = 20


@dataclass(frozen=True, eq=False)
class Fit:
    """A system, each piece's (states, pieces) start, and what follows from them at the (n, d) samples."""

    system: System
    starts: Array
    simulated: Array
    chi_square: float
    slopes: Array  # (n, d, states + free directions) derivatives of `simulated`


class Pieces:
    """Samples whose runs are simulated separately, each from a start of its own."""

    def __init__(self, series: TimeSeries, noise: Array) -> None:
        self.series, self.noise, self.rows = series, noise, list(series.runs())
        self.elapsed = series.t - series.t[[rows.start for rows in self.rows]][series.run]
        self.spread = dict(zip(series.names, np.nanstd(series.values, axis=0), strict=True))
        self._work = 0.0
        self.weight = np.where(np.isfinite(series.values), 1 / noise, 0.0)

    def simulate(self, system: System, starts: Array, *, slopes: bool = False) -> Fit:
        count, directions = len(starts), system.directions
        sizes = np.r_[self.state_sizes(system), np.ones(directions.shape[1])]
        nudges = np.c_[np.zeros(len(sizes)), NUDGE * np.diag(sizes)][:, : None if slopes else 1]
        varied = system.with_parameters((system.parameters[:, None] + directions @ nudges[count:])[:, None])
        with np.errstate(all="ignore"):
            states = self._integrate(varied, starts[..., None] + nudges[:count, None], sizes[:count])
            values = varied.values(states)
            table = np.stack([values[name] for name in self.series.names], axis=1)
            change = (table[..., 1:] - table[..., :1]) / (NUDGE * sizes[: table.shape[2] - 1])
            chi_square = np.sum((self.weight * (table[..., 0] - np.nan_to_num(self.series.values))) ** 2)
        return Fit(
            system, starts, table[..., 0], float(np.nan_to_num(chi_square, nan=np.inf, posinf=np.inf)), change
        )

    def refine(self, system: System, starts: Array) -> Fit:
        """The least-squares fit nearest these first guesses."""
        self._work = 0.0
        fit, damping = self.simulate(system, starts, slopes=True), FIRST_DAMPING
        budget = max(MOST_WORK, 2.5 * self._work)
        for _ in range(MOST_ITERATIONS):
            if not np.isfinite(fit.chi_square + fit.slopes.sum()) or damping > MOST_DAMPING:
                break
            if self._work > budget:
                break
            moves, step, gain = self._step(fit, damping)
            if gain < SETTLED * max(1.0, fit.chi_square / np.count_nonzero(self.weight)):
                break
            moved = fit.system.with_parameters(fit.system.parameters + fit.system.directions @ step)
            trial = self.simulate(moved, fit.starts + moves, slopes=True)
            fit, damping = (
                (trial, damping / 10) if trial.chi_square < fit.chi_square else (fit, damping * 100)
            )
        return fit

    def reduced(self, fit: Fit) -> tuple[Array, Array]:
        """The weighted (n, d, directions) slopes and (n, d) residual, less what the starts can absorb."""
        design, residual = self._weighted(fit)
        count = len(fit.starts)
        table = np.concatenate([design[..., count:], residual[..., None]], axis=2)
        for rows in self.rows:
            own, shared = design[rows, :, :count].reshape(-1, count), table[rows].reshape(-1, table.shape[2])
            table[rows] -= (own @ (_inverse(own.T @ own) @ (own.T @ shared))).reshape(table[rows].shape)
        return table[..., :-1], table[..., -1]

    def covariance(self, fit: Fit) -> Array:
        """Of the parameters: the white-noise value, widened where stretches of the data disagree more."""
        reduced, residual = self.reduced(fit)
        inverse = _inverse(np.einsum("nvp,nvq->pq", reduced, reduced, optimize=True))
        freedom = max(int(np.count_nonzero(self.weight)) - fit.starts.size - len(inverse), 1)
        white = inverse * fit.chi_square / freedom
        scores = np.einsum("nvp,nv->np", reduced, residual)
        moves = np.array([block.sum(axis=0) for block in np.array_split(scores, BLOCKS)]) @ inverse
        widening = np.sqrt(
            np.maximum(np.sum(moves**2, axis=0) / np.diag(white).clip(np.finfo(float).tiny), 1)
        )
        return fit.system.directions @ (white * np.outer(widening, widening)) @ fit.system.directions.T

    def state_sizes(self, system: System) -> Array:
        """A typical change of each state."""
        return np.array(
            [self.spread[rule.variable] for rule in system.rates]
            + [np.nanmax(np.abs(total)) for total in system.state(self.series.columns)[len(system.rates) :]]
        )

    def _weighted(self, fit: Fit) -> tuple[Array, Array]:
        return fit.slopes * self.weight[..., None], self.weight * np.nan_to_num(
            self.series.values - fit.simulated
        )

    def _step(self, fit: Fit, damping: float) -> tuple[Array, Array, float]:
        """The damped Gauss-Newton move of the starts and parameters, and the fall in χ² it promises."""
        design, residual = self._weighted(fit)
        count, pieces = fit.starts.shape
        size = count * pieces + design.shape[2] - count
        gram, pull = np.zeros((size, size)), np.zeros(size)
        for k, rows in enumerate(self.rows):
            place = np.r_[k * count : (k + 1) * count, count * pieces : size]
            block = design[rows].reshape(-1, design.shape[2])
            gram[np.ix_(place, place)] += block.T @ block
            pull[place] += block.T @ residual[rows].ravel()
        step = _inverse(gram + damping * np.diag(np.diag(gram))) @ pull
        return step[: count * pieces].reshape(pieces, count).T, step[count * pieces :], float(step @ pull)

    def _integrate(self, system: System, starts: Array, sizes: Array) -> Array:
        """(states, pieces, nudges) starts -> (states, rows, nudges), NaN from where the solver failed."""
        shape, run = starts.T.shape, self.series.run
        lengths = np.array([self.elapsed[rows][-1] for rows in self.rows])
        # Each piece runs on its own clock from 0 to 1, so that none is carried past its data.
        clock = self.elapsed / np.where(lengths > 0, lengths, 1.0)[run]
        order = np.argsort(clock, kind="stable")
        times = clock[order]

        def rates(_: float, flat: Array) -> Array:
            self._work += 1 + flat.size / OVERHEAD
            state = flat.reshape(shape).T
            brake = 1 + np.sum(((state - starts) / (RUNAWAY * sizes[:, None, None])) ** 4, axis=0) ** 2
            return (system.rate(state) * lengths[:, None] / brake).T.ravel()

        band = len(starts) - 1
        atol = np.broadcast_to(TOLERANCE * sizes, shape).ravel()
        solver = LSODA(rates, 0.0, starts.T.ravel(), 1.0, rtol=TOLERANCE, atol=atol, lband=band, uband=band)
        result, done = np.full((len(starts), len(run), shape[0]), np.nan), 0
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the solver's status says the same
            for _ in range(MOST_STEPS):
                if solver.status != "running" or solver.step() or not np.isfinite(solver.y).all():
                    break
                reached = int(np.searchsorted(times, solver.t, side="right"))
                if reached > done:
                    rows, done = order[done:reached], reached
                    moments, which = np.unique(clock[rows], return_inverse=True)
                    result[:, rows] = (
                        solver.dense_output()(moments)
                        .reshape(*shape, -1)
                        .T[which, :, run[rows]]
                        .swapaxes(0, 1)
                    )
        return result


def _inverse(gram: Array) -> Array:
    scale = np.sqrt(np.diag(gram))
    outer = np.outer(*(np.where(scale > 0, scale, 1.0),) * 2)
    return np.linalg.inv(gram / outer + 1e-12 * np.eye(len(gram))) / outer
