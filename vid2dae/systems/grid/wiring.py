"""A grid's network in either model: its lines, which are sure, its runners-up, and what is left open."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from vid2dae.engine.regression import is_sharp, margin
from vid2dae.series import Array, Mask
from vid2dae.systems.grid.columns import Layout
from vid2dae.systems.grid.joint import Flow


@dataclass(frozen=True)
class Rival:
    """Another network, as its difference from the best. If not `pruned`, it is at least so far behind."""

    behind: float
    without: frozenset[Flow]
    added: frozenset[Flow] = frozenset()
    pruned: bool = True
    decisive: bool = True  # whether being behind rules it out
    values: Mapping[Flow, float] = field(default_factory=dict, compare=False)  # where it was fitted

    @classmethod
    def of(
        cls, best: frozenset[Flow], values: Mapping[Flow, float], behind: float, pruned: bool = True
    ) -> Rival:
        other = frozenset(flow for flow in values if flow.is_line)
        return cls(behind, best - other, other - best, pruned, values=values)

    def is_close(self, count: int) -> bool:
        """Whether it casts doubt on its lines, in a grid of `count` nodes."""
        return self.behind < margin(count) or not self.decisive


@dataclass(frozen=True)
class Wiring:
    """Flows between positions in `nodes`. Their values are conductances and inductive susceptances.

    Attributes:
        sure: the lines that every good network has.
        unexplained: the nodes at which the power that is measured is not that of any lines.
        sourced: whether an unmetered machine at each of those explains it, and settles the lines between.
        undisturbed: the nodes that a line could pass by unseen, as no current of their own ever changed.
        open_: the nodes whose lines may be others, or more.
        excess: how many times the noise the residual is, if that is more than chance.
        miscalibrated: whether the meters' gains had to be fitted too.
        limit: the strongest line that could have been missed.
    """

    nodes: tuple[int, ...]
    flows: Sequence[Flow]
    values: Array
    covariance: Array
    sure: frozenset[Flow]
    unexplained: frozenset[int] = frozenset()
    sourced: bool = False
    undisturbed: frozenset[int] = frozenset()
    open_: frozenset[int] = frozenset()
    rivals: Sequence[Rival] = ()
    excess: float = 0.0
    miscalibrated: bool = False
    limit: float = 0.0

    @property
    def holds(self) -> bool:
        """Whether it explains every node to within the noise."""
        return not self.excess and (self.sourced or not self.unexplained)

    def by_flow(self) -> dict[Flow, float]:
        return dict(zip(self.flows, self.values.tolist(), strict=True))

    def doubts(self, layout: Layout) -> Iterator[str]:
        """Why this network is not "ok"."""
        if nodes := sorted(self.unexplained):
            yield (
                f"A generator that is not measured feeds {layout.called(nodes)}, so no balance is given "
                "there. The lines are found, as its voltage keeps one size."
                if self.sourced
                else f"No set of lines explains the power at {layout.called(nodes)}. There may be too few "
                "disturbances, an unmeasured generator or bus, a tripped line, voltages that vary unseen, or "
                "a column with the wrong unit, sign or time."
            )
        if self.excess:
            yield (
                f"The balances miss by {self.excess:.1f} times their noise. Only lines that stand far above "
                "that are listed, and their errors are widened."
            )
        elif nodes := sorted(self.open_ if self.sourced else self.open_ - self.unexplained):
            reason = "a line's strength is vague, or another could hide in the noise"
            if any(rival.pruned and rival.behind < margin(len(self.nodes)) for rival in self.rivals):
                reason = "quite different networks fit about as well"
            elif not all(rival.decisive for rival in self.rivals):
                reason = "networks with more lines fit about as well"
            yield (
                f"Too little excitation to settle the lines at {layout.called(nodes)}: {reason}. Only "
                "certain lines are listed. Record more disturbances at these nodes, or stronger ones."
            )

    def notes(self, layout: Layout) -> Iterator[str]:
        if self.miscalibrated:
            yield "The meters' gains disagree, and were fitted. The admittances share their mean error."
        if self.limit and self.holds and not self.open_:
            but = (
                f", unless it passes by {layout.called(sorted(self.undisturbed))}, where nothing was "
                "disturbed (it would take a share of the lines there)"
                if self.undisturbed
                else ""
            )
            yield f"No line was missed that is stronger than about {float(f'{self.limit:.2g}'):g}{but}."


def ranked(rivals: Iterable[Rival]) -> list[Rival]:
    """Each network once, with the nearest first."""
    found: dict[tuple[frozenset[Flow], frozenset[Flow]], Rival] = {}
    for rival in sorted(rivals, key=lambda each: (each.behind, sorted(each.without))):
        if rival.without | rival.added:
            found.setdefault((rival.without, rival.added), rival)
    return list(found.values())


def covering(covariance: Array, values: Mapping[Flow, float], rivals: Iterable[Rival]) -> Array:
    """The covariance of these values, widened to cover each one's value in the rivals, by their odds."""
    extra = np.zeros(len(values))
    for rival in rivals:
        moves = np.array([rival.values.get(flow, value) - value for flow, value in values.items()])
        extra = np.maximum(extra, np.exp(-max(rival.behind, 0) / 2) * moves**2)
    widening = np.sqrt(1 + extra / np.abs(np.diag(covariance)).clip(1e-300))
    return covariance * np.outer(widening, widening)


def sharp_lines(flows: Sequence[Flow], values: Array, covariance: Array) -> frozenset[Flow]:
    """The lines whose strength the data fix."""
    sharp = is_sharp(values, np.sqrt(np.abs(np.diag(covariance))))
    return frozenset(flow for flow, known in zip(flows, sharp, strict=True) if known and flow.is_line)


def ends(flows: Iterable[Flow], count: int) -> Mask:
    """The nodes that these flows touch."""
    return np.isin(np.arange(count), [node for flow in flows for node in (flow.i, flow.j)])


def weakest(strengths: Mapping[Flow, float], count: int) -> Array:
    """The weakest of these lines at each node; infinite where there is none."""
    least = np.full(count, np.inf)
    for (i, j, _), strength in strengths.items():
        least[[i, j]] = np.minimum(least[[i, j]], strength)
    return least
