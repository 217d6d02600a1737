"""A grid of coupled phase oscillators: the structure-preserving model of the SODAs paper's Example 2."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import splu

from vid2dae.errors import InputError
from vid2dae.series import Array, Indices
from vid2dae.systems.grid.odds import ALL_PAIRS

MOST_VALUES = 100_000_000  # in one simulated table: 800 MB
TOLERANCE = 1e-8  # of the solver, in radians: far below any measurement's noise
NEWTON_STEPS = 40  # a synchronous state that exists is reached in under ten


def kick_times(
    kicks: int, size: float, snr: float | None, interval: float, rate: float, columns: int
) -> Array:
    """The sample times from one kick to the next, if such an experiment can be run."""
    samples = interval * rate
    if not (kicks >= 1 and 0 <= size < np.inf and rate > 0 and samples >= 2 and np.isfinite(snr or 0)):
        raise InputError("a simulation needs a kick, two samples after it, and a finite size and SNR")
    if kicks * samples * columns > MOST_VALUES:
        raise InputError(f"the table would hold over {MOST_VALUES:,} values; ask for fewer kicks or nodes")
    return np.arange(round(samples) + 1) / rate


@dataclass(frozen=True, eq=False, kw_only=True)
class Grid:
    """Nodes and lines. Node i obeys `(2 H φ'' + D φ') / ω_R = injected - P`, with H = 0 if it has no inertia.

    A line takes `strength * sin(φ_i - φ_j - shift)` from each of its ends.
    """

    nodes: tuple[int, ...]  # their numbers in column names
    ends: Indices  # (lines, 2) positions in `nodes`
    strength: Array
    shift: Array
    shunt: Array  # the part of each node's P that does not depend on the phases
    inertia: Array  # H
    damping: Array  # D
    injected: Array
    frequency: float = 60.0  # nominal, in Hz
    source: str = "the grid"

    def simulate(
        self,
        *,
        kicks: int = 20,
        size: float = 0.1,
        snr: float | None = None,
        interval: float = 2.0,
        rate: float = 100.0,
        reactive: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Kick every phase at intervals, from rest. Each kick starts a run of `phi_i`, `omega_i` and `P_i`.

        Args:
            kicks: how many.
            size: their standard deviation in radians.
            snr: in dB; the noise is `10 ** (-snr / 20)` of each column's standard deviation.
            interval: seconds between kicks.
            rate: samples per second.
            reactive: add the columns `Q_i`.
            seed: chooses the kicks and the noise.
        """
        count, rng = len(self.nodes), np.random.default_rng(seed)
        t = kick_times(kicks, size, snr, interval, rate, count * (3 + reactive))
        state, blocks = self._rest(), []
        for _ in range(kicks):
            state[:count] += size * rng.normal(size=count)
            path = self._follow(state, t)
            state = path[-1].copy()
            blocks.append(self._measured(path[:-1], reactive))
        values = np.vstack(blocks)
        if snr is not None:
            values += 10 ** (-snr / 20) * values.std(axis=0) * rng.normal(size=values.shape)
        kinds = ("phi", "omega", "P", "Q")[: 3 + reactive]
        table = pd.DataFrame(values, columns=[f"{kind}_{node}" for kind in kinds for node in self.nodes])
        table.insert(0, "t", np.arange(len(table)) / rate)
        table.insert(0, "run", np.repeat(np.arange(kicks), len(t) - 1))
        return table

    def synchrony(self, guess: Array) -> tuple[Array, float] | None:
        """Phases near `guess` that turn together, and their common speed in rad/s; None if none is found."""
        phase, speed = guess.copy(), 0.0
        pin = sparse.csr_array(np.ones((1, len(phase))))
        for _ in range(NEWTON_STEPS):
            excess = self.injected - self._power(phase) - self._drag * speed
            matrix = sparse.block_array([[self._stiffness(phase), self._drag[:, None]], [pin, None]])
            try:
                step = splu(matrix.tocsc()).solve(np.append(excess, 0.0))
            except RuntimeError:  # singular: the grid is in pieces
                return None
            phase, speed = phase + step[:-1], speed + step[-1]
            if np.abs(step[:-1]).max() < TOLERANCE:
                return phase, float(speed)
        return None

    def recovery_rate(self, phase: Array) -> float:
        """How fast the slowest small disturbance of each `phase` dies away; negative if it grows."""
        rates = np.linalg.eigvals(self._jacobian(phase).toarray())
        common_turn = np.argmin(np.abs(rates))
        return -float(np.delete(rates, common_turn).real.max())

    @cached_property
    def _drag(self) -> Array:
        return self.damping / (2 * np.pi * self.frequency)

    @cached_property
    def _mass(self) -> Array:
        return 2 * self.inertia[self.inertia > 0] / (2 * np.pi * self.frequency)

    @cached_property
    def _arcs(self) -> tuple[Indices, Indices, Array, sparse.csr_array]:
        """Each line seen from each end: that node, the other, the shift, and a weighted sum by node."""
        near, far = self.ends.T.ravel(), self.ends.T[::-1].ravel()
        total = sparse.csr_array(
            (np.tile(self.strength, 2), (near, np.arange(len(near)))), (len(self.nodes), len(near))
        )
        return near, far, np.tile(self.shift, 2), total

    def _angles(self, phase: Array) -> Array:
        near, far, shift, _ = self._arcs
        return phase[..., near] - phase[..., far] - shift

    def _power(self, phase: Array) -> Array:
        return self.shunt + (self._arcs[-1] @ np.sin(self._angles(phase)).T).T

    def _stiffness(self, phase: Array) -> sparse.csr_array:
        """The derivative of the powers by the phases."""
        near, far, _, _ = self._arcs
        slopes = np.tile(self.strength, 2) * np.cos(self._angles(phase))
        pull = sparse.csr_array((slopes, (near, far)), (len(phase),) * 2)
        return sparse.diags_array(pull.sum(axis=1)) - pull

    def _rates(self, state: Array) -> Array:
        """The state is every phase, then the generators' speeds."""
        count, heavy = len(self.nodes), self.inertia > 0
        excess, speed = self.injected - self._power(state[..., :count]), state[..., count:]
        turning = excess / np.where(heavy, 1.0, self._drag)
        turning[..., heavy] = speed
        return np.concatenate([turning, (excess[..., heavy] - self._drag[heavy] * speed) / self._mass], -1)

    def _jacobian(self, state: Array) -> sparse.csc_array:
        count, heavy = len(self.nodes), self.inertia > 0
        stiffness, pick = self._stiffness(state[:count]), sparse.eye_array(count, format="csr")[heavy]
        light = np.divide(-1, self._drag, out=np.zeros(count), where=~heavy)
        slowing = sparse.diags_array(-self._drag[heavy] / self._mass)
        blocks = [[stiffness * light[:, None], pick.T], [pick @ stiffness / -self._mass[:, None], slowing]]
        return sparse.block_array(blocks, format="csc")

    def _rest(self) -> Array:
        if (found := self.synchrony(np.zeros(len(self.nodes)))) is None:
            raise InputError(
                f"{self.source} has no steady state: it is in pieces, or its lines are overloaded"
            )
        return np.append(found[0], np.full(len(self._mass), found[1]))

    def _follow(self, state: Array, t: Array) -> Array:
        dense = len(self.nodes) <= ALL_PAIRS
        solution = solve_ivp(
            *(lambda _, y: self._rates(y), (0, t[-1]), state, "LSODA" if dense else "BDF", t),
            jac=None if dense else lambda _, y: self._jacobian(y),
            rtol=TOLERANCE,
            atol=TOLERANCE,
        )
        if not solution.success:
            raise InputError(f"{self.source} could not be simulated; try smaller kicks")
        return solution.y.T

    def _measured(self, states: Array, reactive: bool) -> Array:
        count, (_, _, shift, total) = len(self.nodes), self._arcs
        phase = states[:, :count]
        columns = [phase, self._rates(states)[:, :count], self._power(phase)]
        if reactive:
            columns.append((total @ (np.cos(shift) - np.cos(self._angles(phase))).T).T)
        return np.hstack(columns)
