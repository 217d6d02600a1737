"""Buses and branches as a power-flow case lists them, and the grids that they make."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vid2dae.errors import InputError
from vid2dae.systems.grid.network import NEWTON_STEPS, TOLERANCE, Grid
from vid2dae.systems.grid.transients import AcGrid

# A power-flow case says nothing of its machines, so each gets typical values in proportion to its output.
_INERTIA = 4.0  # H in seconds, for each unit of output
_REACTANCE = 0.2  # behind the terminal, for one unit of output
_SMALLEST_MACHINE = 0.5  # per unit; an idle generator still has a rotor
_DAMPING = 50.0  # D at every node: a 2% change of frequency moves one unit of power
_AC_DAMPING = 5.0  # D of a machine in the AC model, for each unit of output: swings fade in about 3 s


class Branch(NamedTuple):
    """MATPOWER's branch: an ideal transformer at the `start`, then a line with its charging split."""

    start: int
    end: int
    impedance: complex
    charging: float = 0.0
    ratio: float = 1.0
    delay: float = 0.0  # the transformer's phase shift, in radians


@dataclass(frozen=True)
class Case:
    """Per-unit values by bus number."""

    loads: Mapping[int, complex]  # every bus
    generation: Mapping[int, float]  # the buses with a generator
    slack: int  # the generator that makes up the balance
    branches: Sequence[Branch]
    voltages: Mapping[int, float] = field(default_factory=dict)  # 1 where not given
    source: str = "the case"
    shunts: Mapping[int, complex] = field(default_factory=dict)
    set_points: Mapping[int, float] = field(default_factory=dict)  # generators' voltages, if not `voltages`
    base_power: float = 100.0  # MVA
    base_voltages: Mapping[int, float] = field(default_factory=dict)  # kV

    def numbering(self, generators_first: bool) -> tuple[dict[int, int], dict[int, int]]:
        """The node number of each bus, and of the generator behind each bus that has one.

        Buses keep their numbers, and generators follow the last. With `generators_first` the order is the
        SODAs paper's: generators, their terminals, then the other buses.
        """
        terminals = sorted(self.generation)
        if not generators_first:
            behind = {bus: node for node, bus in enumerate(terminals, max(self.loads) + 1)}
            return {bus: bus for bus in self.loads}, behind
        order = [*terminals, *sorted(set(self.loads) - set(terminals))]
        buses = {bus: node for node, bus in enumerate(order, len(terminals) + 1)}
        return buses, {bus: node for node, bus in enumerate(terminals, 1)}

    def admittances(
        self, generators_first: bool, lossy: bool = True, *, bare: bool = False
    ) -> dict[tuple[int, int], complex]:
        """`V_i V_j / z`, or `1 / z` if `bare`, for each pair of joined nodes. Parallel branches add up."""
        voltages = {} if bare else self.voltages
        buses, generators = self.numbering(generators_first)
        links = [
            (buses[a], buses[b], voltages.get(a, 1.0) * voltages.get(b, 1.0) / (z * ratio))
            for a, b, impedance, _, ratio, _ in self.branches
            for z in [impedance if lossy else 1j * (impedance.imag or abs(impedance))]
        ]
        links += [
            (generators[bus], buses[bus], size / (1j * _REACTANCE)) for bus, size in self._sizes().items()
        ]
        total: dict[tuple[int, int], complex] = defaultdict(complex)
        for a, b, admittance in links:
            total[min(a, b), max(a, b)] += admittance
        return dict(sorted(total.items()))

    def grid(self, *, generators_first: bool, lossy: bool, frequency: float, ac: bool) -> Grid | AcGrid:
        if ac:
            return self._ac_grid(generators_first, frequency)
        buses, generators = self.numbering(generators_first)
        nodes = sorted([*buses.values(), *generators.values()])
        place = {node: i for i, node in enumerate(nodes)}
        injected, inertia = np.zeros((2, len(nodes)))
        injected[[place[buses[bus]] for bus in self.loads]] = [-load.real for load in self.loads.values()]
        machines = [place[generators[bus]] for bus in self.generation]
        injected[machines] = list(self._outputs().values())
        inertia[machines] = _INERTIA * np.array(list(self._sizes().values()))
        lines = self.admittances(generators_first, lossy)
        if capacitors := [pair for pair, admittance in lines.items() if admittance.imag > 0]:
            raise InputError(
                f"{self.source}: branch {capacitors[0][0]}–{capacitors[0][1]} has a negative reactance, "
                "which makes a grid of oscillators unstable; the AC model takes it (--ac)"
            )
        ends = np.array([(place[a], place[b]) for a, b in lines], np.intp)
        coupling = 1j * np.array(list(lines.values()))
        grid = Grid(
            nodes=tuple(nodes),
            ends=ends,
            strength=np.abs(coupling),
            shift=np.angle(coupling),
            shunt=np.bincount(ends.ravel(), np.repeat(coupling.imag, 2), len(nodes)).astype(float),
            inertia=inertia,
            damping=np.full(len(nodes), _DAMPING),
            injected=injected,
            frequency=frequency,
            source=self.source,
        )
        # The slack generator also makes up the losses, which would otherwise slow the whole grid.
        for _ in range(NEWTON_STEPS if lossy else 0):
            if not (state := grid.synchrony(np.zeros(len(nodes)))) or abs(state[1]) < TOLERANCE:
                break
            injected[place[generators[self.slack]]] -= state[1] * grid.damping.sum() / (2 * np.pi * frequency)
        return grid

    def _ac_grid(self, generators_first: bool, frequency: float) -> AcGrid:
        buses, generators = self.numbering(generators_first)
        place = {bus: i for i, bus in enumerate(self.loads)}
        entries = [(place[bus], place[bus], shunt) for bus, shunt in self.shunts.items()]
        for start, end, impedance, charging, ratio, delay in self.branches:
            i, j, tap, own = (
                place[start],
                place[end],
                ratio * np.exp(1j * delay),
                1 / impedance + 0.5j * charging,
            )
            entries += [(i, i, own / ratio**2), (j, j, own)]
            entries += [(i, j, -1 / (impedance * tap.conjugate())), (j, i, -1 / (impedance * tap))]
        rows, columns, values = zip(*entries, strict=True)
        sizes, held = np.array(list(self._sizes().values())), {**self.voltages, **self.set_points}
        return AcGrid(
            nodes=(*(buses[bus] for bus in self.loads), *(generators[bus] for bus in self.generation)),
            admittance=sparse.csr_array((values, (rows, columns)), (len(place),) * 2),
            loads=np.array(list(self.loads.values()), complex),
            terminals=np.array([place[bus] for bus in self.generation], np.intp),
            slack=list(self.generation).index(self.slack),
            output=np.array(list(self.generation.values())),
            set_points=np.array([held.get(bus, 1.0) for bus in self.generation]),
            reactance=_REACTANCE / sizes,
            inertia=_INERTIA * sizes,
            damping=_AC_DAMPING * sizes,
            frequency=frequency,
            source=self.source,
        )

    def _outputs(self) -> dict[int, float]:
        shortfall = sum(self.loads.values()).real - sum(self.generation.values())
        return {bus: output + shortfall * (bus == self.slack) for bus, output in self.generation.items()}

    def _sizes(self) -> dict[int, float]:
        return {bus: max(abs(output), _SMALLEST_MACHINE) for bus, output in self._outputs().items()}
