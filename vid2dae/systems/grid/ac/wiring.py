"""An AC grid's network: its lines and shunts, which lines are sure, and what the data leave open."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from vid2dae.engine.fit import inverse
from vid2dae.series import Array, Mask
from vid2dae.systems.grid.ac.admittance import Network, Sourced
from vid2dae.systems.grid.ac.search import (
    OwnBalances,
    cost,
    grown,
    indispensable,
    misfit,
    nearby,
    optional,
    pairs,
    polished,
    rival,
    trial,
    trimmed,
    widened,
)
from vid2dae.systems.grid.ac.snapshots import Signal
from vid2dae.systems.grid.joint import Flow
from vid2dae.systems.grid.moves import ROUNDS, hops
from vid2dae.systems.grid.odds import CLEAR, HIDDEN, SURE, WIDESPREAD, by_chance, price


@dataclass(frozen=True)
class Rival:
    """Another network, as its difference from the best. If not `pruned`, it is at least so far behind."""

    behind: float
    without: frozenset[Flow]
    added: frozenset[Flow]
    pruned: bool
    decisive: bool = True  # whether being behind rules it out

    @classmethod
    def of(cls, best: Network, other: Network, behind: float, *, pruned: bool) -> Rival:
        return cls(behind, best.lines - other.lines, other.lines - best.lines, pruned)


@dataclass(frozen=True)
class Wiring:
    """Flows between positions in `nodes`, with their values.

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
    rivals: Sequence[Rival] = field(default_factory=tuple)
    excess: float = 0.0
    miscalibrated: bool = False
    limit: float = 0.0

    @property
    def holds(self) -> bool:
        """Whether it explains every node to within the noise."""
        return not self.excess and (self.sourced or not self.unexplained)


def find_wiring(signal: Signal, nodes: Sequence[int]) -> Wiring:
    fit, rivals = _contested(_best(signal))
    judged = _judged(fit, rivals, nodes)
    if fit.heeded.all() or judged.excess:
        return judged
    # Two nodes whose power is not all measured may have a line between them, which neither balance shows.
    if _excess(sourced := _with_machines(fit)):
        return judged
    sourced, more = _contested(polished(sourced))
    if _excess(sourced) or not sourced.lines >= judged.sure:
        return judged
    whole = _judged(sourced, more | rivals, nodes)
    return replace(
        whole, limit=max(whole.limit, judged.limit), open_=whole.open_ | judged.open_, sourced=True
    )


def with_stators(wiring: Wiring, signal: Signal, stators: Mapping[int, tuple[int, complex]]) -> Wiring:
    """With a node for each rotor, and the line to its terminal, of about this admittance; all fitted again.

    `signal` is that of the wiring's nodes, and then of the rotors.
    """
    nodes, count = (*wiring.nodes, *stators), len(wiring.nodes)
    flows = {
        flow._replace(j=flow.i + len(nodes)) if flow.j >= count else flow: value
        for flow, value in zip(wiring.flows, wiring.values.tolist(), strict=True)
    }
    lines = [Flow(nodes.index(terminal), j) for j, (terminal, _) in enumerate(stators.values(), count)]
    for line, (_, admittance) in zip(lines, stators.values(), strict=True):
        flows |= {line: -admittance.imag, line._replace(loss=True): admittance.real}
    fit = Network.of(signal, np.ones(len(nodes), bool), flows).fitted(signed=False)
    covariance = inverse(fit.gram) * fit.scatter
    return replace(
        wiring,
        nodes=nodes,
        flows=fit.flows,
        values=fit.values,
        covariance=covariance,
        sure=wiring.sure.union(lines),
    )


def _best(signal: Signal) -> Network:
    """The best network of the balances that can hold."""
    own, limit = OwnBalances.of(signal), by_chance(2 * signal.data.shape[1], signal.count)
    heeded = own.misfit < limit * max(np.quantile(own.misfit, 0.25), 1)
    fit = trimmed(own.network(signal, heeded).fitted())
    fit = polished(_with_gains(grown(fit)))
    while fit.misfit.max() > limit * max(np.median(fit.misfit[fit.heeded]), 1) and fit.heeded.sum() > 2:
        heeded = fit.heeded & (fit.misfit < fit.misfit.max())
        seen = np.append(heeded, np.zeros(signal.count, bool))
        flows = {flow: value for flow, value in fit.by_flow().items() if seen[[flow.i, flow.j]].any()}
        if not cost(fewer := polished(trimmed(Network.of(signal, heeded, flows).fitted()))) < cost(fit):
            break
        fit = fewer
    return fit


def _with_gains(fit: Network) -> Network:
    """With an error in each meter's gain, if the fit needs that: four more constants for each node."""
    count = fit.signal.count
    if not _excess(fit):
        return fit
    errors = [Flow(i, i + count) for i in np.flatnonzero(fit.heeded & ~fit.signal.passive).tolist()]
    errors += [Flow(i, i, True) for i in np.flatnonzero(fit.heeded).tolist()]
    wider = trimmed(widened(fit, errors).fitted())
    return wider if cost(wider) < cost(fit) else fit


def _with_machines(fit: Network) -> Network:
    """With all pairs of unmetered machines open, from the best of some guesses at their stators."""
    hidden, starts = np.flatnonzero(~fit.heeded).tolist(), []
    for share in (1.0, 0.3, 0.1):  # of the lines that are known at each terminal
        shunts = {Flow(i, i): share * float(abs(fit.admittance[i, i])) for i in hidden}
        start = Sourced.of(fit.signal, fit.heeded, fit.by_flow() | shunts)
        starts.append(trimmed(widened(start, pairs(start.open_pairs & nearby(fit.signal))).fitted()))
        if not _excess(starts[-1]):
            break
    return starts[-1]


def _contested(fit: Network) -> tuple[Network, dict[Flow, Rival]]:
    """The best network without each line or shunt in turn. If that is better, it takes over.

    Most lines are needed however many others there are. A network with more lines can do without some, and
    then its price decides. But if that is so of most lines, or leaves many in doubt, the data cannot tell
    sparse networks apart.
    """
    found: dict[Flow, Rival] = {}
    for attempt in range(ROUNDS):
        contested = [flow for flow in optional(fit) if fit.open_pairs[flow.i, flow.j]]
        found = {flow: found[flow] for flow in contested if flow in found}
        others = {flow: rival(fit, flow) for flow in contested if flow not in found}
        for flow, other in others.items():
            found[flow] = Rival.of(
                fit, other, misfit(other) - misfit(fit) - price(fit.signal.count), pruned=False
            )
        order = sorted(others, key=lambda flow: found[flow].behind)
        spare = [flow for flow in order if found[flow].behind < SURE]
        settled, start = len(fit.lines.intersection(spare)) <= len(fit.lines) / 2, fit
        for flow in spare if settled and spare else order[:1]:
            other = polished(others[flow], [flow])
            if cost(other) < cost(fit) - 1 and attempt < (ROUNDS - 1 if settled else 2):
                fit = polished(other)
                break
            found[flow] = Rival.of(fit, other, cost(other) - cost(fit), pruned=True)
        if fit is start:
            break
        # A small change elsewhere does not bring back a rival that was far behind.
        found = {flow: each for flow, each in found.items() if each.behind > CLEAR * SURE and not each.pruned}
    lines = fit.lines.intersection(contested)
    firm = {line for line in lines if found[line].behind >= SURE}
    if not settled or len(lines - firm) > WIDESPREAD * len(lines):
        kept = indispensable(fit, firm)
        found = {flow: replace(each, decisive=flow in kept) for flow, each in found.items()}
    return fit, found


def _excess(fit: Network) -> float:
    freedom = max(fit.size - len(fit.flows), 1)
    return float(np.sqrt(fit.chi_square / freedom)) if fit.chi_square > by_chance(freedom) * freedom else 0.0


def _judged(fit: Network, rivals: Mapping[Flow, Rival], nodes: Sequence[int]) -> Wiring:
    """A line is sure if any network without it is far behind, and its strength is known."""
    count, excess = fit.signal.count, _excess(fit)
    # An error beyond the noise does not average out, so it counts for one draw at each node.
    worth = min(count / fit.size, 1) if excess else 1.0
    found = {flow: replace(each, behind=each.behind * worth) for flow, each in rivals.items()}
    close = {flow: each for flow, each in found.items() if each.behind < SURE or not each.decisive}
    # A shunt conductance too small to earn its place could still move a line, or pass for a weak one.
    free = widened(fit, (Flow(i, i) for i in np.flatnonzero(fit.heeded).tolist())).fitted(signed=False)
    covariance = inverse(free.gram) * free.scatter / worth
    # The voltage across a line that is too stiff is lost in the noise, whatever its error seems to be.
    voltage_noise = np.sqrt(np.diag(fit.signal.covariance)[: 2 * count].mean())
    stiffest = np.abs(fit.signal.data[2 * count :]).max() / (CLEAR * voltage_noise)
    least = CLEAR * np.sqrt(np.abs(np.diag(covariance)))
    firm = set(compress(free.flows, (least < free.values) & (free.values < stiffest)))
    sure = (fit.lines & firm & found.keys()).difference(
        close, *(r.without for r in close.values() if r.pruned)
    )

    undisturbed = fit.signal.passive & fit.heeded
    absent = pairs(fit.open_pairs & nearby(fit.signal) & ~_reach(fit, undisturbed))
    values, errors = trial(fit, absent) if absent else np.zeros((2, 0))
    ceilings, weakest = values.clip(0) + HIDDEN * errors, np.full(count, np.inf)
    for line in fit.lines:
        weakest[[line.i, line.j]] = np.minimum(weakest[[line.i, line.j]], abs(fit.admittance[line.i, line.j]))
    doubted = [
        pair
        for pair, ceiling in zip(absent, ceilings, strict=True)
        if ceiling > weakest[[pair.i, pair.j]].max()
    ]
    doubted += [
        *(fit.lines - sure),
        *(line for each in close.values() if each.pruned for line in each.added),
    ]
    open_ = _ends(doubted, count) | np.isinf(weakest)
    if fit.heeded.all() and np.isinf(hops(fit.lines, count)).any() and not open_.any():
        open_[:] = True
    return Wiring(
        nodes=tuple(nodes),
        flows=free.flows,
        values=free.values,
        covariance=covariance,
        sure=frozenset(sure),
        unexplained=frozenset(np.compress(~fit.heeded, nodes).tolist()),
        undisturbed=frozenset(np.compress(undisturbed, nodes).tolist()),
        open_=frozenset(np.compress(open_, nodes).tolist()),
        rivals=sorted(
            {r for r in found.values() if r.pruned and r.without | r.added},
            key=lambda r: (r.behind, sorted(r.without)),
        ),
        excess=excess,
        miscalibrated=bool(fit.terms.is_gain.any()),
        limit=float(ceilings.max(initial=0)),
    )


def _reach(fit: Network, through: Mask) -> Mask:
    """(nodes, nodes) the pairs that are joined by a line, or by a path through these nodes alone."""
    joined = hops(fit.lines, fit.signal.count) == 1
    inner = np.isfinite(hops((line for line in fit.lines if through[[line.i, line.j]].all()), len(through)))
    return joined | (joined @ (inner & through) @ joined)


def _ends(lines: Iterable[Flow], count: int) -> Mask:
    return np.isin(np.arange(count), [node for line in lines for node in (line.i, line.j)])
