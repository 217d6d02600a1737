"""Which lines exist, and at which nodes the data leave that open."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from vid2dae.engine.regression import margin, misfit_cost
from vid2dae.series import Mask
from vid2dae.sodas.windows import SIGNIFICANCE
from vid2dae.systems.grid.joint import Balances, Fit, Flow
from vid2dae.systems.grid.moves import Survey, fresh_start, hops, settle, survey, with_losses
from vid2dae.systems.grid.odds import ALL_PAIRS, NEARLY, WIDESPREAD, by_chance
from vid2dae.systems.grid.proposals import Proposals
from vid2dae.systems.grid.wiring import Rival, ends, sharp_lines, weakest

_OTHER_PRICE = 2.0  # of a loss or a constant, which is not picked among many
_FAIR_START = 0.5  # proposals are not worth starting from unless this share of their balances holds
_CONTAGION = 2  # lines over which a wrong guess at one node can mislead the joint fit


@dataclass(frozen=True)
class Topology:
    """A fitted network, and what the data leave open."""

    fit: Fit
    failing: Mask  # by node: its balance misses by more than the noise
    unresolved: Mask  # by node: failing, or its set of lines could be another
    limit: float  # no line that was left out is stronger than this
    rivals: tuple[Rival, ...] = ()
    inexact: float = 0.0  # the share of a power's variation that is left, if that is more than its noise

    @cached_property
    def lines(self) -> frozenset[Flow]:
        return frozenset(flow for flow in self.fit.flows if flow.is_line)

    @property
    def sure(self) -> frozenset[Flow]:
        """The lines of the nodes that are resolved."""
        return frozenset(line for line in self.lines if not self.unresolved[[line.i, line.j]].all())

    @property
    def cost(self) -> float:
        """Twice the negative log likelihood, with the noise's scale left free, plus the unknowns' price."""
        lines, others = len(self.lines), len(self.fit.flows) - len(self.lines)
        misfit = misfit_cost(self.fit.chi_square, self.fit.residual.size)
        return misfit + self.fit.data.price * lines + _OTHER_PRICE * others


def find_topology(data: Balances, proposals: Proposals, *, revise: bool) -> Topology:
    """Fit the proposed lines. With `revise`, also add, drop and move lines where both ends call for it."""
    best, faulty = _with_or_without_losses(data, proposals, revise), ~proposals.holds
    # One balance that nothing explains spoils the joint fit everywhere. Without it, the rest may stand.
    if best.failing.any() and 0 < faulty.mean() < _FAIR_START:
        rest = _with_or_without_losses(data.without(faulty), proposals, revise)
        if not rest.failing.any():
            best = replace(rest, failing=faulty, unresolved=rest.unresolved | faulty)
    if best.failing.any() and (rough := _inexact(data, proposals)):
        return rough
    return replace(best, unresolved=_spread(best, proposals))


def _inexact(data: Balances, proposals: Proposals) -> Topology | None:
    """The lines on which both ends agree, if they explain nearly all of every power."""
    fit = Fit(data, proposals.matched | {Flow(i, i, loss=True): 0.0 for i in range(data.count)})
    motion = data.power - np.average(data.power, axis=0, weights=data.worth)
    left = np.sqrt(data.worth @ fit.residual**2 / (data.worth @ motion**2).clip(np.finfo(float).tiny))
    if data.reactive or left.max() > NEARLY:
        return None
    nowhere = np.zeros(data.count, bool)
    return Topology(fit, nowhere, nowhere, 0.0, inexact=float(left.max()))


def _with_or_without_losses(data: Balances, proposals: Proposals, revise: bool) -> Topology:
    constants = {Flow(i, i): 0.0 for i in range(data.count if data.reactive else 0)}
    shunts = {Flow(i, i, loss=True): 0.0 for i in range(data.count)}
    start = (proposals.lines if revise else proposals.agreed) | constants
    best = _search(data, start, proposals, False, revise)
    found = best.fit.by_flow() | shunts
    # A lossless search can make up for losses with false lines, which the nodes' own balances then lack.
    unconfirmed = (best.unresolved | ~proposals.confirms(best.lines)).any() and data.count <= ALL_PAIRS
    if not (best.failing.any() or unconfirmed or _shows_losses(Fit(data, with_losses(found), steps=2))):
        return best
    lossy = _search(data, found, proposals, True, revise)
    if not (best.failing.any() or _shows_losses(lossy.fit)):
        return best
    return _better(best, replace(lossy, fit=_without_idle_losses(lossy.fit)))


def _search(
    data: Balances, start: dict[Flow, float], proposals: Proposals, lossy: bool, revise: bool
) -> Topology:
    """The network that the start leads to, with a second opinion where there is room for doubt."""
    if not revise:
        return _judge(survey(Fit(data, with_losses(start) if lossy else start)))
    if proposals.holds.mean() < _FAIR_START:
        start = fresh_start(Fit(data, start, steps=0), ~proposals.holds)
    first = _judge(settle(data, start, lossy=lossy))
    open_ = first.unresolved | (~proposals.confirms(first.lines) & (data.count <= ALL_PAIRS))
    if not open_.any():
        return first
    return _better(first, _judge(settle(data, fresh_start(first.fit, open_), lossy=lossy)))


def _better(first: Topology, second: Topology) -> Topology:
    """The likelier network. If the other comes close, the nodes at which they differ are unresolved."""
    best, other = sorted((first, second), key=lambda topology: topology.cost)
    # A rival that only adds lines has been judged already, as candidates.
    if other.lines >= best.lines:
        return best
    behind, count = (other.cost - best.cost) / best.fit.inflation, len(best.failing)
    rival = Rival.of(best.lines, other.fit.by_flow(), behind)
    differing = ends(best.lines ^ other.lines, count) & rival.is_close(count)
    return replace(best, unresolved=best.unresolved | differing, rivals=(*best.rivals, rival))


def _spread(topology: Topology, proposals: Proposals) -> Mask:
    """Near an unresolved node, trust only those whose own and neighbours' balances, found alone, agree."""
    unresolved = topology.unresolved
    apart = hops(topology.lines, len(unresolved))
    near = (apart[:, unresolved] <= _CONTAGION).any(axis=1)
    near |= topology.failing.any() or unresolved.mean() > WIDESPREAD
    return unresolved | (near & (apart[:, ~proposals.confirms(topology.lines)] <= 1).any(axis=1))


def _shows_losses(fit: Fit, *, in_lines: bool = False) -> bool:
    """Wald's test of all losses and constants together, or of the lines' losses alone."""
    tested = np.array([flow.loss and not (in_lines and flow.i == flow.j) for flow in fit.flows], bool)
    if not tested.any():
        return False
    scores = (fit.values / fit.stderr)[tested]
    correlation = (fit.covariance / np.outer(fit.stderr, fit.stderr))[np.ix_(tested, tested)]
    return bool(scores @ np.linalg.lstsq(correlation, scores)[0] > by_chance(len(scores)) * len(scores))


def _without_idle_losses(fit: Fit) -> Fit:
    """Keep every line's loss or none: dropping just the small ones would bias the strengths."""
    if _shows_losses(fit, in_lines=True):
        return fit
    return Fit(fit.data, {f: value for f, value in fit.by_flow().items() if f.i == f.j or not f.loss})


def _judge(found: Survey) -> Topology:
    """A node is resolved if its balance holds, its lines are sharp and unrivalled, and none can hide."""
    fit = found.fit
    count, windows = fit.data.count, len(fit.data.worth)
    misfit = fit.misfit.reshape(-1, count).max(axis=0)
    failing = misfit > by_chance(windows, count)
    # A line that gives out more power than it takes in stands for something else, such as a meter's gain.
    scores = zip(fit.flows, fit.values / fit.stderr, strict=True)
    failing |= ends(
        (flow for flow, score in scores if flow.loss and flow.i != flow.j and score < -SIGNIFICANCE), count
    )
    lines = {flow: value for flow, value in fit.by_flow().items() if flow.is_line}
    needed = (fit.values / fit.stderr).clip(0) ** 2 / fit.inflation - fit.data.price
    rivals = [
        Rival(cost, frozenset([f])) for f, cost in zip(fit.flows, needed.tolist(), strict=True) if f.is_line
    ]
    rivals += [
        Rival(float(cost) / fit.inflation, frozenset([line]), frozenset([candidate]))
        for candidate, (cost, line) in zip(found.candidates, found.rival, strict=True)
        if line is not None and np.isfinite(cost)
    ]
    open_ = {line for rival in rivals if rival.is_close(count) for line in rival.without | rival.added}
    open_ |= lines.keys() - sharp_lines(fit.flows, fit.values, fit.widened)
    open_.update(compress(fit.flows, found.margin / fit.inflation < margin(count)))
    least, ceilings = weakest(lines, count), found.ceiling * np.sqrt(fit.inflation)
    open_.update(
        pair
        for pair, ceiling in zip(found.candidates, ceilings, strict=True)
        if ceiling > min(least[pair.i], least[pair.j])
    )
    unresolved = failing | np.isinf(least) | ends(open_, count)
    return Topology(fit, failing, unresolved, float(ceilings.max(initial=0.0)), tuple(rivals))
