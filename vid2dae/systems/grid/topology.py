"""Which lines exist. The algebraic finder proposes each node's balance; then both ends must agree."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.special import chdtri

from vid2dae.series import Array, Mask
from vid2dae.systems.grid.joint import Balances, Fit, Flow

# Prices are in squared standard errors. A line pays for being picked among all pairs, and this much more.
_CAUTION = 6.0
_SURE = 8.0  # above its price, a line is 50 times likelier there than not
_RIVAL = 10.0  # a network with one line moved must be this much worse: 150 times less likely
_LOSS_PRICE = 9.0  # a loss or a constant is kept at three standard errors
_HIDDEN = 3.0  # standard errors within which a missing line could hide
_ROUNDS = 40  # each makes every change that does not touch another
_CANDIDATES_PER_NODE = 25  # pairs tried in full in each round; all of them up to 51 nodes
_BATCH = 256  # candidates at a time, which bounds the memory
_FALSE_ALARM = 1e-3  # how often any balance of a right network fails by chance
_SLACK = 1.25  # noise levels are estimates, so a residual's variance may be this much above its share


@dataclass(frozen=True)
class Topology:
    """A fitted network, and what the data leave open."""

    fit: Fit
    sure: frozenset[Flow]  # the lines that no other pair could stand in for
    failing: Mask  # by node: its balance misses by more than the noise
    unresolved: Mask  # by node: failing, or its set of lines could be another
    limit: float  # no line that was left out is stronger than this


@dataclass(frozen=True)
class _Survey:
    candidates: list[Flow]
    score: Array
    ceiling: Array  # the greatest strength that each candidate could have
    rival: list[tuple[float, Flow | None]]  # for each, the line it comes closest to replacing, and the cost
    margin: Array  # for each flow, the least cost of replacing it


def find_topology(data: Balances, proposed: dict[Flow, float], *, revise: bool) -> Topology:
    """Fit the `proposed` lines. With `revise`, also add, drop and move lines where both ends call for it."""
    constants = {Flow(i, i): 0.0 for i in range(data.count if data.reactive else 0)}
    lossless = _judge(*_settle(data, proposed | constants, lossy=False, revise=revise))
    lines = dict(zip(lossless.fit.flows, lossless.fit.values, strict=True))
    # With losses, a lossless fit makes up for them with false lines, so the lossy one starts afresh.
    start = (proposed if lossless.failing.any() else lines) | constants
    start |= {Flow(i, i, loss=True): 0.0 for i in range(data.count)}
    if not lossless.failing.any() and not _shows_losses(Fit(data, _with_losses(start))):
        return lossless
    lossy = _judge(*_settle(data, start, lossy=True, revise=revise))
    if lossy.failing.sum() > lossless.failing.sum():
        return lossless
    return Topology(_without_idle_losses(lossy.fit), lossy.sure, lossy.failing, lossy.unresolved, lossy.limit)


def _price(count: int) -> float:
    return 2 * float(np.log(count * (count - 1) / 2)) + _CAUTION


def _with_losses(flows: dict[Flow, float]) -> dict[Flow, float]:
    """A loss on every line, and on no other pair."""
    kept = {flow: value for flow, value in flows.items() if flow.i == flow.j or not flow.loss}
    losses = (flow._replace(loss=True) for flow in kept if flow.is_line)
    return kept | {loss: flows.get(loss, 0.0) for loss in losses}


def _shows_losses(fit: Fit) -> bool:
    """Wald's test of all losses and constants together."""
    losses = np.array([flow.loss for flow in fit.flows])
    values, covariance = fit.values[losses], fit.covariance[np.ix_(losses, losses)]
    return bool(values @ np.linalg.lstsq(covariance, values)[0] > _SLACK * chdtri(len(values), _FALSE_ALARM))


def _without_idle_losses(fit: Fit) -> Fit:
    """Set to zero, one at a time, the losses and constants that the data cannot tell from it."""
    values, covariance = fit.values.copy(), fit.covariance.copy()
    open_ = [k for k, flow in enumerate(fit.flows) if flow.loss]
    kept = dict.fromkeys(range(len(values)))
    while open_:
        scores = values[open_] ** 2 / np.diag(covariance)[open_].clip(np.finfo(float).tiny)
        if scores.min() > _LOSS_PRICE:
            break
        k = open_.pop(int(np.argmin(scores)))
        gain = covariance[k] / max(covariance[k, k], np.finfo(float).tiny)
        values, covariance = values - gain * values[k], covariance - np.outer(gain, covariance[k])
        del kept[k]
    return Fit(fit.data, {fit.flows[k]: values[k] for k in kept})


def _settle(data: Balances, flows: dict[Flow, float], *, lossy: bool, revise: bool) -> tuple[Fit, _Survey]:
    """Drop the lines that the joint fit does not need, and add or move others, until nothing changes."""
    price, seen = _price(data.count), set()
    for _ in range(_ROUNDS if revise else 0):
        fit = Fit(data, _with_losses(flows) if lossy else flows)
        flows = dict(zip(fit.flows, fit.values, strict=True))
        scores = zip(fit.values / fit.stderr, fit.flows, strict=True)
        if idle := [[flow] for score, flow in sorted(scores) if flow.is_line and score < np.sqrt(price)]:
            for (flow,) in _apart(idle):
                del flows[flow]
            continue
        survey = _survey(fit)
        moves = list(_apart(_moves(survey, price)))
        if not moves or tuple(fit.flows) in seen:
            return fit, survey
        seen.add(tuple(fit.flows))
        for added, *removed in moves:
            flows[added] = flows.pop(removed[0]) if removed else 0.0
    fit = Fit(data, _with_losses(flows) if lossy else flows)
    return fit, _survey(fit)


def _moves(survey: _Survey, price: float) -> list[list[Flow]]:
    """Each worthwhile new line, followed by the one that it replaces, if any. The best come first."""
    moves = []
    for candidate, score, (cost, line) in zip(survey.candidates, survey.score, survey.rival, strict=True):
        if score > np.sqrt(price):
            moves.append((price - score**2, [candidate]))
        elif cost < 0 and line is not None:
            moves.append((cost, [candidate, line]))
    return [move for _, move in sorted(moves)]


def _apart(moves: Iterable[list[Flow]]) -> Iterator[list[Flow]]:
    """Those that share no node with an earlier one, and so can be made together."""
    touched: set[int] = set()
    for move in moves:
        nodes = {node for flow in move for node in (flow.i, flow.j)}
        if not nodes & touched:
            touched |= nodes
            yield move


def _adjacency(flows: Iterable[Flow], count: int) -> sparse.csr_array:
    i, j = np.array([flow[:2] for flow in flows if flow.is_line], np.intp).reshape(-1, 2).T
    return sparse.csr_array((np.ones(len(i)), (i, j)), (count, count))


def _candidates(fit: Fit) -> list[Flow]:
    """The absent pairs worth a full trial: those with a good rough score, and the closest ones."""
    count = fit.data.count
    hops = csgraph.shortest_path(_adjacency(fit.flows, count), directed=False, unweighted=True)
    i, j = np.nonzero(np.triu(hops > 1))
    most = _CANDIDATES_PER_NODE * count
    if len(i) > most:
        promising, distance = np.argsort(-fit.pair_scores()[i, j]), hops[i, j]
        distance[promising[: most // 5]] = 0
        chosen = promising[np.argsort(distance[promising], kind="stable")[:most]]
        i, j = i[chosen], j[chosen]
    return [Flow(*pair) for pair in zip(i.tolist(), j.tolist(), strict=True)]


def _survey(fit: Fit) -> _Survey:
    candidates = _candidates(fit)
    lines = np.array([flow.is_line for flow in fit.flows], bool)
    score, ceiling = np.zeros((2, len(candidates)))
    margin = np.full(len(fit.flows), np.inf)
    rival: list[tuple[float, Flow | None]] = []
    for start in range(0, len(candidates), _BATCH):
        batch = slice(start, start + _BATCH)
        trial = fit.trial(candidates[batch])
        score[batch], ceiling[batch] = trial.score, trial.strength.clip(0) + _HIDDEN * trial.stderr
        # A line's strength is positive, so only a candidate that takes strength from it can replace it.
        costs = trial.survival.clip(0) ** 2 - trial.score.clip(0) ** 2
        costs[~lines] = np.inf
        margin = np.minimum(margin, costs.min(axis=1))
        rival += [(c.min(), fit.flows[c.argmin()]) if len(c) else (np.inf, None) for c in costs.T]
    return _Survey(candidates, score, ceiling, rival, margin)


def _judge(fit: Fit, survey: _Survey) -> Topology:
    count, windows = fit.data.count, len(fit.data.worth)
    misfit = fit.misfit.reshape(-1, count).max(axis=0)
    failing = misfit > _SLACK * chdtri(windows, _FALSE_ALARM / count) / windows
    firm = (fit.values / fit.stderr > np.sqrt(_price(count) + _SURE)) & (survey.margin > _RIVAL)
    lines = {flow: value for flow, value in zip(fit.flows, fit.values, strict=True) if flow.is_line}
    sure = frozenset(
        flow
        for flow, is_firm in zip(fit.flows, firm, strict=True)
        if flow.is_line and is_firm and not failing[[flow.i, flow.j]].any()
    )
    open_ = set(lines) - sure
    weakest = _weakest(lines, count)
    for candidate, ceiling, (cost, _) in zip(survey.candidates, survey.ceiling, survey.rival, strict=True):
        if ceiling > min(weakest[candidate.i], weakest[candidate.j]) or cost < _RIVAL:
            open_.add(candidate)
    unresolved = failing | np.isinf(weakest)
    unresolved[[node for flow in open_ for node in (flow.i, flow.j)]] = True
    return Topology(fit, sure, failing, unresolved, float(survey.ceiling.max(initial=0.0)))


def _weakest(lines: dict[Flow, float], count: int) -> Array:
    """The weakest line at each node; infinite where there is none."""
    weakest = np.full(count, np.inf)
    for flow, value in lines.items():
        weakest[[flow.i, flow.j]] = np.minimum(weakest[[flow.i, flow.j]], value)
    return weakest
