"""Each node's balance on its own, from the shared algebraic finder and the paper's restricted library."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from vid2dae.series import Array, TimeSeries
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


def propose(series: TimeSeries, noise: Array, nodes: Sequence[int], method: str) -> dict[Flow, list[float]]:
    """The strength of each line that a balance names, as found at one or both of its ends."""
    finder = AlgebraicFinder(targets=_Libraries(nodes), method=method, noise=noise).fit(series)
    place = {f"phi_{node}": i for i, node in enumerate(nodes)}
    found = defaultdict(list)
    for relation in finder.relations_:
        for weight, term in relation.combination:
            if len(term.variables) == 2 and np.isfinite(weight):
                i, j = sorted(place[name] for name in term.variables)
                found[Flow(i, j)].append(-weight)
    return dict(found)
