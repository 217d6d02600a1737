"""Which lines an AC grid has, which of them are sure, and at which nodes the data leave that open."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from vid2dae.engine.errors import CLUSTERS
from vid2dae.engine.regression import margin
from vid2dae.series import Mask
from vid2dae.sodas.windows import SIGNIFICANCE
from vid2dae.systems.grid.ac.admittance import Network, Sourced
from vid2dae.systems.grid.ac.machines import Stator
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
from vid2dae.systems.grid.joint import RIDGE, Flow
from vid2dae.systems.grid.moves import ROUNDS, hops
from vid2dae.systems.grid.odds import HIDDEN, LINES_AT_A_NODE, NEARLY, WIDESPREAD, by_chance
from vid2dae.systems.grid.wiring import Rival, Wiring, covering, ends, ranked, sharp_lines, weakest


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


def with_stators(wiring: Wiring, signal: Signal, stators: Sequence[Stator]) -> Wiring:
    """With a node for each rotor, and the line to its terminal; all fitted again.

    `signal` is that of the wiring's nodes, and then of the rotors.
    """
    nodes, count = (*wiring.nodes, *(stator.rotor for stator in stators)), len(wiring.nodes)
    flows = {
        flow._replace(j=flow.i + len(nodes)) if flow.j >= count else flow: value
        for flow, value in wiring.by_flow().items()
    }
    lines = [Flow(nodes.index(stator.terminal), j) for j, stator in enumerate(stators, count)]
    for line, stator in zip(lines, stators, strict=True):
        flows |= {line: -(1 / stator.impedance).imag, line._replace(loss=True): (1 / stator.impedance).real}
    whole = refitted(replace(wiring, nodes=nodes), signal, flows)
    whole = replace(whole, covariance=covering(whole.covariance, whole.by_flow(), wiring.rivals))
    sure = sharp_lines(whole.flows, whole.values, whole.covariance).intersection(
        line for line in lines if nodes[line.j] not in wiring.open_
    )
    vague = {nodes[line.j] for line in lines if line not in sure}
    return replace(whole, sure=wiring.sure | sure, open_=wiring.open_ | vague)


def with_terminals_judged(wiring: Wiring, stators: Sequence[Stator]) -> Wiring:
    """Open wherever a machine could be feeding in.

    The buses beyond a terminal may fit its rotor too, but sure lines then lead to them. Otherwise the
    machine's power may have been counted at the wrong bus, and false lines made up for that.
    """
    apart, place = hops(wiring.sure, len(wiring.nodes)), wiring.nodes.index
    doubted = {
        node
        for stator in stators
        if np.isinf(apart[place(stator.terminal), list(map(place, stator.rivals))]).any()
        for node in (stator.rotor, stator.terminal, *stator.rivals)
    }
    lost = {line for line in wiring.sure if doubted & {wiring.nodes[line.i], wiring.nodes[line.j]}}
    doubted |= {wiring.nodes[end] for line in lost for end in (line.i, line.j)}
    return replace(wiring, sure=wiring.sure - lost, open_=wiring.open_ | doubted)


def refitted(wiring: Wiring, signal: Signal, flows: Mapping[Flow, float]) -> Wiring:
    """With the values of these flows that best fit every balance of this signal."""
    fit = Network.of(signal, np.ones(signal.count, bool), flows).fitted(signed=False)
    return replace(wiring, flows=fit.flows, values=fit.values, covariance=fit.covariance(fit.inflation))


def _best(signal: Signal) -> Network:
    """The best network of the balances that can hold."""
    own, limit = OwnBalances.of(signal), by_chance(2 * signal.data.shape[1], signal.count)
    heeded = own.misfit < limit * max(np.quantile(own.misfit, 0.25), 1)
    fit = trimmed(own.network(signal, heeded).fitted())
    fit = _without_idle_gains(polished(_with_gains(_loosened(grown(fit)))))
    while fit.misfit.max() > limit * max(np.median(fit.misfit[fit.heeded]), 1) and fit.heeded.sum() > 2:
        heeded = fit.heeded & (fit.misfit < fit.misfit.max())
        seen = np.append(heeded, np.zeros(signal.count, bool))
        flows = {flow: value for flow, value in fit.by_flow().items() if seen[[flow.i, flow.j]].any()}
        if not cost(fewer := polished(trimmed(Network.of(signal, heeded, flows).fitted()))) < cost(fit):
            break
        fit = fewer
    return fit


def _loosened(fit: Network) -> Network:
    """A line runs off to infinity where each of its ends needs a neighbour of the other, and stays there.

    So a poor fit starts again with its stiffest lines loosened, and with those neighbours on offer.
    """
    sizes = {line: abs(fit.admittance[line.i, line.j]) + RIDGE for line in fit.lines}
    if not (_excess(fit) and sizes):
        return fit
    most = LINES_AT_A_NODE * np.median(list(sizes.values()))
    shares = {line: min(most / size, 1.0) for line, size in sizes.items()}
    values = {flow: value * shares.get(flow._replace(loss=False), 0) for flow, value in fit.by_flow().items()}
    merged = ends((line for line, share in shares.items() if share < 1), fit.signal.count)
    beside = hops(fit.lines, fit.signal.count)[merged].min(axis=0, initial=np.inf) <= 1
    others = pairs((np.outer(merged, beside) | np.outer(beside, merged)) & fit.open_pairs)
    start = widened(fit.having(values), others).balanced()
    return min(fit, grown(trimmed(start.fitted())), key=misfit)


def _with_gains(fit: Network) -> Network:
    """With an error in each meter's gain, if the fit needs that: four more constants for each node."""
    count = fit.signal.count
    if not _excess(fit):
        return fit
    errors = [Flow(i, i + count) for i in np.flatnonzero(fit.heeded & ~fit.signal.passive).tolist()]
    errors += [Flow(i, i, True) for i in np.flatnonzero(fit.heeded).tolist()]
    wider = trimmed(widened(fit, errors).fitted())
    return wider if cost(wider) < cost(fit) else fit


def _without_idle_gains(fit: Network) -> Network:
    """The gains may only have stood in for lines that the search had not yet found."""
    if not fit.terms.is_gain.any():
        return fit
    kept = compress(fit.by_flow().items(), ~(fit.terms.is_gain | fit.terms.is_leak))
    return min(fit, polished(grown(trimmed(fit.having(dict(kept)).fitted()))), key=cost)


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
    far = margin(fit.signal.count)
    for attempt in range(ROUNDS):
        contested = [flow for flow in optional(fit) if fit.open_pairs[flow.i, flow.j]]
        found = {flow: found[flow] for flow in contested if flow in found}
        others = {flow: rival(fit, flow) for flow in contested if flow not in found}
        for flow, other in others.items():
            found[flow] = Rival.of(
                fit.lines, _own(other), misfit(other) - misfit(fit) - fit.signal.price, pruned=False
            )
        order = sorted(others, key=lambda flow: found[flow].behind)
        spare = [flow for flow in order if found[flow].behind < far]
        settled, start = len(fit.lines.intersection(spare)) <= len(fit.lines) / 2, fit
        for flow in spare if settled and spare else order[:1]:
            other = polished(others[flow], [flow])
            if cost(other) < cost(fit) - 1 and attempt < (ROUNDS - 1 if settled else 2):
                fit = polished(other)
                break
            # Where few directions move, the true network often has an equivalent with a line less. So one
            # more line is no argument against a rival.
            allowed = fit.signal.price * (len(other.lines) > len(fit.lines))
            found[flow] = Rival.of(fit.lines, _own(other), cost(other) - cost(fit) - allowed)
        if fit is start:
            break
        # A small change elsewhere does not bring back a rival that was far behind.
        beyond = LINES_AT_A_NODE * fit.signal.price
        found = {flow: each for flow, each in found.items() if each.behind > beyond and not each.pruned}
    lines = fit.lines.intersection(contested)
    firm = {line for line in lines if found[line].behind >= far}
    if not settled or len(lines - firm) > WIDESPREAD * len(lines):
        kept = indispensable(fit, firm)
        found = {flow: replace(each, decisive=flow in kept) for flow, each in found.items()}
    return fit, found


def _own(fit: Network) -> dict[Flow, float]:
    """Its lines and shunts, without the meters' gains."""
    return dict(compress(fit.by_flow().items(), ~fit.terms.is_gain))


def _excess(fit: Network) -> float:
    square = fit.chi_square / fit.freedom
    return float(np.sqrt(square)) if square > by_chance(fit.freedom) else 0.0


def _judged(fit: Network, rivals: Mapping[Flow, Rival], nodes: Sequence[int]) -> Wiring:
    """A line is sure if any network without it is far behind, and its strength is known."""
    count, excess = fit.signal.count, _excess(fit)
    # An error beyond the noise does not average out, so it counts for the fewest draws that a score allows.
    inflation = max(fit.size / CLUSTERS if excess else 1.0, fit.inflation)
    found = {flow: replace(each, behind=each.behind / inflation) for flow, each in rivals.items()}
    close = {flow: each for flow, each in found.items() if each.is_close(count)}
    # A shunt conductance too small to earn its place could still move a line, or pass for a weak one.
    free = widened(fit, (Flow(i, i) for i in np.flatnonzero(fit.heeded).tolist())).fitted(signed=False)
    covariance = covering(free.covariance(inflation), free.by_flow(), found.values())
    # The voltage across a line that is too stiff is lost in the noise, whatever its error seems to be.
    voltage_noise = np.sqrt(np.diag(fit.signal.covariance)[: 2 * count].mean())
    stiffest = np.abs(fit.signal.data[2 * count :]).max() / (SIGNIFICANCE * voltage_noise)
    firm = sharp_lines(free.flows, free.values, covariance).intersection(
        compress(free.flows, free.values < stiffest)
    )
    sure = (fit.lines & firm & found.keys()).difference(
        close, *(r.without for r in close.values() if r.pruned)
    )

    # Any line may be what Kron's reduction leaves of those through a bus that seems to have next to none.
    strengths = {line: abs(fit.admittance[line.i, line.j]) for line in fit.lines}
    usual = np.median([0, *strengths.values()])
    fair = [line for line, strength in strengths.items() if line in firm or strength > NEARLY * usual]
    if np.any(~ends(fair, count) & (fit.heeded | fit.signal.passive)):
        sure = frozenset()
    undisturbed = fit.signal.passive & fit.heeded
    absent = pairs(fit.open_pairs & nearby(fit.signal) & ~_reach(fit, undisturbed))
    values, errors = trial(fit, absent) if absent else np.zeros((2, 0))
    ceilings = values.clip(0) + HIDDEN * errors * np.sqrt(fit.inflation)
    least = weakest(strengths, count)
    doubted = [
        pair
        for pair, ceiling in zip(absent, ceilings, strict=True)
        if ceiling > least[[pair.i, pair.j]].max()
    ]
    doubted += [
        *(fit.lines - sure),
        *(line for each in close.values() if each.pruned for line in each.added),
    ]
    open_ = ends(doubted, count) | np.isinf(least)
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
        rivals=ranked(found.values()),
        excess=excess,
        miscalibrated=bool(fit.terms.is_gain.any()),
        limit=float(ceilings.max(initial=0)),
    )


def _reach(fit: Network, through: Mask) -> Mask:
    """(nodes, nodes) the pairs that are joined by a line, or by a path through these nodes alone."""
    joined = hops(fit.lines, fit.signal.count) == 1
    inner = np.isfinite(hops((line for line in fit.lines if through[[line.i, line.j]].all()), len(through)))
    return joined | (joined @ (inner & through) @ joined)
