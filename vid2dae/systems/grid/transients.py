"""An AC grid to simulate: classical machines, lossy lines, and loads of constant impedance."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import splu

from vid2dae.errors import InputError
from vid2dae.series import Array, Indices
from vid2dae.systems.grid.network import NEWTON_STEPS, TOLERANCE, kick_times

Phasor: TypeAlias = NDArray[np.complex128]

_FAULT_EVERY = 4  # disturbances; the others are load steps
_FAULT_TIME = 0.1  # seconds, in which a breaker clears a fault
_FAULT_DIP = 0.2  # of the voltage at the faulted bus
_SMALLEST_READING = 0.05  # per unit; a meter's noise is no less than it is at this power


@dataclass(frozen=True, eq=False, kw_only=True)
class AcGrid:
    """Buses, and machines that are each a constant voltage behind a reactance. All is per unit."""

    nodes: tuple[int, ...]  # the numbers of the buses, then of the rotors
    admittance: sparse.csr_array  # (buses, buses), without the loads
    loads: Phasor  # P + jQ at each bus, before any disturbance
    terminals: Indices  # each machine's bus
    slack: int  # the machine that makes up the balance
    output: Array
    set_points: Array  # the terminals' voltages
    reactance: Array
    inertia: Array  # H
    damping: Array  # D
    frequency: float = 60.0
    source: str = "the grid"

    @property
    def ends(self) -> Indices:
        """(lines, 2) positions in `nodes`. A machine's stator counts as a line."""
        stators = np.column_stack([self.terminals, np.arange(len(self.loads), len(self.nodes))])
        return np.vstack([np.transpose(sparse.triu(self.admittance, 1).nonzero()), stators])

    def simulate(
        self,
        *,
        kicks: int = 20,
        size: float = 0.1,
        snr: float | None = None,
        interval: float = 2.0,
        rate: float = 100.0,
        reactive: bool = True,
        seed: int = 0,
    ) -> pd.DataFrame:
        """One record of `phi_i`, `V_i`, `omega_i`, `P_i` and `Q_i`, from rest, with disturbances unmarked.

        Args:
            kicks: how many disturbances. Every fourth is a short fault; the others step each load in turn.
            size: the share of its first value by which a load steps up or down.
            snr: in dB; the noise is `10 ** (-snr / 20)` of the size of each voltage and power.
            interval: seconds before each disturbance, and after the last.
            rate: samples per second.
            reactive: not used, as Q is always written.
            seed: chooses the disturbances and the noise.
        """
        t = kick_times(kicks, size, snr, interval, rate, 5 * len(self.nodes))
        rng, (base, emf, _) = np.random.default_rng(seed), self._rest
        turns = np.resize(rng.permutation(np.flatnonzero(base) if base.any() else 1), kicks).tolist()
        loads, plan, cleared = base, [(base, t)], min(max(round(_FAULT_TIME * rate), 1), len(t) - 2)
        for kick in range(1, kicks + 1):
            if kick % _FAULT_EVERY:
                bus, loads = turns.pop(0), loads.copy()
                loads[bus] = base[bus] * (1 + size * (rng.choice([-1, 1]) if loads[bus] == base[bus] else 0))
                plan.append((loads, t))
            else:
                where = np.arange(len(loads)) == rng.integers(len(loads))
                own = self._solver(loads).solve(where.astype(complex))[where]
                fault = where * _FAULT_DIP / (1 - _FAULT_DIP) / (1j * abs(own))
                plan += [(loads + fault, t[: cleared + 1]), (loads, t[cleared:])]
        state, blocks = np.append(np.angle(emf), np.zeros(len(emf))), []
        for loads, times in plan:
            state, block = self._follow(loads, state, times)
            blocks.append(block)
        phase, voltage, speed, active, imaginary = (values := np.concatenate(blocks, axis=1))
        phase[:] = np.unwrap(phase, axis=0)
        if snr is not None:
            power, ones = np.hypot(active, imaginary).clip(_SMALLEST_READING), np.ones(phase.shape)
            sizes = np.array([ones, voltage, ones * rate / np.sqrt(2), power, power])
            values += 10 ** (-snr / 20) * sizes * rng.normal(size=values.shape)
        order, kinds = (
            np.argsort(self.nodes),
            {"phi": phase, "V": voltage, "omega": speed, "P": active, "Q": imaginary},
        )
        columns = {f"{kind}_{self.nodes[i]}": table[:, i] for kind, table in kinds.items() for i in order}
        return pd.DataFrame({"t": np.arange(len(phase)) / rate} | columns)

    @cached_property
    def _rest(self) -> tuple[Phasor, Phasor, Array]:
        """The loads' admittances, and the machines' voltages and powers, from Newton's power flow."""
        count, y = len(self.loads), self.admittance
        wanted, voltage = -self.loads, np.ones(count, complex)
        wanted[self.terminals] += self.output
        voltage[self.terminals] = self.set_points
        free = np.delete(np.arange(2 * count), [self.terminals[self.slack], *(count + self.terminals)])
        for _ in range(NEWTON_STEPS):
            power = voltage * (y @ voltage).conj()
            flows = sparse.diags_array(voltage) @ (y @ sparse.diags_array(voltage)).conj()
            slopes = sparse.hstack(
                [1j * (sparse.diags_array(power) - flows), sparse.diags_array(power) + flows]
            )
            jacobian = sparse.vstack([slopes.real, slopes.imag], format="csr")[free][:, free]
            miss, step = np.append((wanted - power).real, (wanted - power).imag)[free], np.zeros(2 * count)
            if np.abs(miss).max(initial=0) < TOLERANCE:
                current = ((power + self.loads) / voltage).conj()[self.terminals]
                emf = voltage[self.terminals] + 1j * self.reactance * current
                return self.loads.conj() / np.abs(voltage) ** 2, emf, (emf * current.conj()).real
            try:
                step[free] = splu(jacobian.tocsc()).solve(miss)
            except RuntimeError:  # singular: the grid is in pieces
                break
            voltage *= np.exp((1j * step[:count] + step[count:]) / max(1, np.abs(step).max()))
        raise InputError(f"{self.source} has no steady state: it is in pieces, or its lines are overloaded")

    def _solver(self, loads: Phasor) -> sparse.linalg.SuperLU:
        shunts = loads.copy()
        shunts[self.terminals] += 1 / (1j * self.reactance)
        return splu((self.admittance + sparse.diags_array(shunts)).tocsc())

    def _follow(self, loads: Phasor, state: Array, t: Array) -> tuple[Array, Array]:
        """The state at the last time, and (5, times, nodes) measurements at the others."""
        (_, emf, supply), stator, count = self._rest, 1 / (1j * self.reactance), len(self.terminals)
        sources = np.zeros((len(loads), count), complex)
        sources[self.terminals, np.arange(count)] = stator
        spread = self._solver(loads).solve(sources)  # the buses' voltages for each rotor's
        reduced = stator[:, None] * (np.eye(count) - spread[self.terminals])
        turn = 2 * np.pi * self.frequency

        def rates(_: float, y: Array) -> Array:
            rotors = np.abs(emf) * np.exp(1j * y[:count])
            excess = supply - (rotors * (reduced @ rotors).conj()).real
            return np.append(y[count:], (turn * excess - self.damping * y[count:]) / (2 * self.inertia))

        path = solve_ivp(
            rates, t[[0, -1]], state, "DOP853", t, rtol=TOLERANCE / 100, atol=TOLERANCE / 100
        ).y.T
        rotors, speed = np.abs(emf) * np.exp(1j * path[:-1, :count]), path[:-1, count:]
        buses = rotors @ spread.T
        voltage = np.hstack([buses, rotors])
        power = voltage * np.hstack([-loads * buses, rotors @ reduced.T]).conj()
        speeds = np.hstack([((rotors * speed) @ spread.T / buses).real, speed])
        return path[-1], np.array([np.angle(voltage), np.abs(voltage), speeds, power.real, power.imag])
