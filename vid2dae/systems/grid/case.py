"""Buses and branches as a power-flow case lists them, and the oscillator grid that they make."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from vid2dae.systems.grid.network import Grid

# A power-flow case says nothing of its machines, so each gets typical values in proportion to its output.
_INERTIA = 4.0  # H in seconds, for each unit of output
_REACTANCE = 0.2  # behind the terminal, for one unit of output
_SMALLEST_MACHINE = 0.5  # per unit; an idle generator still has a rotor
_BALANCINGS = 3  # each leaves about a hundredth of the imbalance
_DAMPING = 50.0  # D at every node: a 2% change of frequency moves one unit of power


@dataclass(frozen=True)
class Case:
    """Per-unit values by bus number."""

    loads: Mapping[int, float]  # every bus
    generation: Mapping[int, float]  # the buses with a generator
    slack: int  # the generator that makes up the balance
    branches: Sequence[tuple[int, int, complex]]  # the buses at each end, and the series impedance
    voltages: Mapping[int, float] = field(default_factory=dict)  # 1 where not given
    source: str = "the case"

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

    def admittances(self, generators_first: bool, lossy: bool = True) -> dict[tuple[int, int], complex]:
        """`V_i V_j / z` for each pair of joined nodes, with parallel branches added up."""
        buses, generators = self.numbering(generators_first)
        links = [
            (buses[a], buses[b], self.voltages.get(a, 1.0) * self.voltages.get(b, 1.0) / z)
            for a, b, impedance in self.branches
            for z in [impedance if lossy else 1j * (impedance.imag or abs(impedance))]
        ]
        links += [
            (generators[bus], buses[bus], size / (1j * _REACTANCE)) for bus, size in self._sizes().items()
        ]
        total: dict[tuple[int, int], complex] = defaultdict(complex)
        for a, b, admittance in links:
            total[min(a, b), max(a, b)] += admittance
        return dict(sorted(total.items()))

    def grid(self, *, generators_first: bool, lossy: bool, frequency: float) -> Grid:
        buses, generators = self.numbering(generators_first)
        nodes = sorted([*buses.values(), *generators.values()])
        place = {node: i for i, node in enumerate(nodes)}
        injected, inertia = np.zeros((2, len(nodes)))
        injected[[place[buses[bus]] for bus in self.loads]] = [-load for load in self.loads.values()]
        machines = [place[generators[bus]] for bus in self.generation]
        injected[machines] = list(self._outputs().values())
        inertia[machines] = _INERTIA * np.array(list(self._sizes().values()))
        lines = self.admittances(generators_first, lossy)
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
        for _ in range(_BALANCINGS if lossy else 0):
            if state := grid.synchrony(np.zeros(len(nodes))):
                injected[place[generators[self.slack]]] -= (
                    state[1] * grid.damping.sum() / (2 * np.pi * frequency)
                )
        return grid

    def _outputs(self) -> dict[int, float]:
        shortfall = sum(self.loads.values()) - sum(self.generation.values())
        return {bus: output + shortfall * (bus == self.slack) for bus, output in self.generation.items()}

    def _sizes(self) -> dict[int, float]:
        return {bus: max(abs(output), _SMALLEST_MACHINE) for bus, output in self._outputs().items()}
