"""Each node's balance on its own, from the shared algebraic finder and the paper's restricted library."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from vid2dae.series import Array, Mask, TimeSeries
from vid2dae.sodas.algebraic import AlgebraicFinder
from vid2dae.sodas.library import couplings
from vid2dae.sodas.terms import ONE, Term, variable
from vid2dae.systems.grid.joint import Flow


class _Libraries(Mapping[Term, Sequence[Term]]):
    """The candidates for each node's power, made when asked for, so that all pairs never exist at once.

    Frequencies are left out: a node without inertia ties its frequency to its power, and that is dynamics.
    """

    def __init__(self, nodes: Sequence[int]) -> None:
        self._phases = {variable(f"P_{node}"): f"phi_{node}" for node in nodes}

    def __getitem__(self, power: Term) -> Sequence[Term]:
        own = self._phases[power]
        return [*couplings(list(self._phases.values()), around=own), ONE]

    def __iter__(self) -> Iterator[Term]:
        return iter(self._phases)

    def __len__(self) -> int:
        return len(self._phases)


@dataclass(frozen=True)
class Proposals:
    """For each node, the strength of its line to each other, and whether its balance then holds."""

    strengths: list[dict[int, float]]
    holds: Mask

    @property
    def lines(self) -> dict[Flow, float]:
        """Every line that one end names, with the mean of its strengths. Only a positive one is a line."""
        found = defaultdict(list)
        for i, row in enumerate(self.strengths):
            for j, strength in row.items():
                found[Flow(min(i, j), max(i, j))].append(strength)
        return {line: float(np.mean(ends)) for line, ends in found.items() if 0 < np.mean(ends) < np.inf}

    @property
    def agreed(self) -> dict[Flow, float]:
        """The lines that both ends name."""
        named = self.strengths
        return {
            line: k for line, k in self.lines.items() if line.j in named[line.i] and line.i in named[line.j]
        }

    def confirms(self, lines: Iterable[Flow]) -> Mask:
        """By node: whether its own balance holds, and names just these lines."""
        neighbours: list[set[int]] = [set() for _ in self.strengths]
        for i, j, _ in lines:
            neighbours[i].add(j)
            neighbours[j].add(i)
        return self.holds & [
            own.keys() == other for own, other in zip(self.strengths, neighbours, strict=True)
        ]


def propose(series: TimeSeries, noise: Array, nodes: Sequence[int], method: str) -> Proposals:
    # The paper, too, found LASSO a poor fit for grids.
    finder = AlgebraicFinder(targets=_Libraries(nodes), method=method, noise=noise, solver="stols").fit(
        series
    )
    place = {f"phi_{node}": i for i, node in enumerate(nodes)}
    strengths = [
        {
            place[other]: -weight
            for weight, term in relation.combination[1:]
            for other in term.variables - {f"phi_{node}"}
        }
        for node, relation in zip(nodes, finder.relations_, strict=True)
    ]
    return Proposals(strengths, np.array([relation.holds for relation in finder.relations_]))
