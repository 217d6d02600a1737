"""Each node's balance on its own, from the shared algebraic finder and the paper's restricted library."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from vid2dae.expr.terms import ONE, Term, variable
from vid2dae.series import Array, Mask, TimeSeries
from vid2dae.sodas.algebraic import AlgebraicFinder
from vid2dae.sodas.library import couplings
from vid2dae.systems.grid.joint import Flow
from vid2dae.systems.grid.odds import ALL_PAIRS, LINES_AT_A_NODE, NEARLY

# A larger grid gives each node a short list, so that time grows with its size and not with the square.
_CLOSEST = 20  # the joint fit still looks at every other pair


def _plausible(series: TimeSeries, nodes: Sequence[int]) -> Mask:
    """(nodes, nodes) the pairs whose phases keep closest together, or whose angle best matches a power."""
    count = len(nodes)
    if count <= ALL_PAIRS:
        return np.ones((count, count), bool)
    phase, power = (series.select([f"{kind}_{node}" for node in nodes]).values for kind in ("phi", "P"))
    for run in series.runs():
        phase[run] -= phase[run].mean(axis=0)
    gram, cross = phase.T @ phase, power.T @ phase
    apart = np.add.outer(np.diag(gram), np.diag(gram)) - 2 * gram
    np.fill_diagonal(apart, np.inf)
    match = (np.diag(cross)[:, None] - cross) / np.sqrt(apart.clip(np.finfo(float).tiny))
    chosen = np.zeros((count, count), bool)
    np.put_along_axis(chosen, np.argsort(apart)[:, :_CLOSEST], True, axis=1)
    np.put_along_axis(chosen, np.argsort(-match)[:, :LINES_AT_A_NODE], True, axis=1)
    return chosen | chosen.T


class _Libraries(Mapping[Term, Sequence[Term]]):
    """The candidates for each node's power, made when asked for, so that all pairs never exist at once.

    Frequencies are left out: a node without inertia ties its frequency to its power, and that is dynamics.
    """

    def __init__(self, series: TimeSeries, nodes: Sequence[int]) -> None:
        self._places = {variable(f"P_{node}"): i for i, node in enumerate(nodes)}
        self._phases = [f"phi_{node}" for node in nodes]
        self._plausible = _plausible(series, nodes)

    def __getitem__(self, power: Term) -> Sequence[Term]:
        i = self._places[power]
        return [*couplings(list(compress(self._phases, self._plausible[i])), around=self._phases[i]), ONE]

    def __iter__(self) -> Iterator[Term]:
        return iter(self._places)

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

    @property
    def matched(self) -> dict[Flow, float]:
        """The lines that matter at one end, and to which both give about the same strength."""
        named, strongest = self.strengths, [max(row.values(), default=0.0) for row in self.strengths]
        return {
            line: k
            for line, k in self.agreed.items()
            if abs(named[line.i][line.j] - named[line.j][line.i]) < NEARLY * k
            and k > NEARLY * min(strongest[line.i], strongest[line.j])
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
    finder = AlgebraicFinder(
        targets=_Libraries(series, nodes), method=method, noise=noise, solver="stols"
    ).fit(series)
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
