"""Revising the proposed lines where the balances at both ends, fitted together, call for it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from vid2dae.series import Array, Mask
from vid2dae.sodas.windows import BATCH
from vid2dae.systems.grid.joint import RIDGE, Balances, Fit, Flow
from vid2dae.systems.grid.odds import ALL_PAIRS, HIDDEN, LINES_AT_A_NODE

ROUNDS = 20  # each makes every change that does not touch another
_MOST_OPEN = 150  # nodes whose lines one non-negative fit seeks anew


@dataclass(frozen=True)
class Survey:
    """A fit, and what each absent pair would do to it."""

    fit: Fit
    candidates: list[Flow]
    score: Array  # each candidate's strength in standard errors
    ceiling: Array  # the greatest strength that it could have
    rival: list[tuple[float, Flow | None]]  # the line that it comes closest to replacing, and the cost
    margin: Array  # for each flow, the least cost of replacing it


def with_losses(flows: dict[Flow, float]) -> dict[Flow, float]:
    """A loss on every line, and on no other pair."""
    kept = {flow: value for flow, value in flows.items() if flow.i == flow.j or not flow.loss}
    losses = (flow._replace(loss=True) for flow in kept if flow.is_line)
    return kept | {loss: flows.get(loss, 0.0) for loss in losses}


def settle(data: Balances, flows: dict[Flow, float], *, lossy: bool) -> Survey:
    """Drop the lines that the joint fit does not need, and add or move others, until nothing changes."""
    seen: set[tuple[Flow, ...]] = set()
    while True:
        fit = _pruned(Fit(data, with_losses(flows) if lossy else flows))
        found, flows = survey(fit), fit.by_flow()
        moves = list(_apart(_moves(found, data.price)))
        if not moves or tuple(fit.flows) in seen or len(seen) == ROUNDS:
            return found
        seen.add(tuple(fit.flows))
        for added, *removed in moves:
            flows[added] = flows.pop(removed[0]) if removed else 0.0


def _pruned(fit: Fit) -> Fit:
    """Drop the weakest line, with its loss, while one is not worth its price. Refit when half are gone."""
    needed = np.sqrt(fit.data.price)
    while True:
        place = {flow: k for k, flow in enumerate(fit.flows)}
        lines = [k for flow, k in place.items() if flow.is_line]
        values, covariance = fit.values.copy(), fit.covariance.copy()
        floor = RIDGE * np.diag(covariance).min(initial=np.inf)  # rounding could take a variance below zero
        for _ in range((np.count_nonzero(values[lines] / fit.stderr[lines] < needed) + 1) // 2):
            scores = values[lines] / np.sqrt(np.diag(covariance)[lines].clip(floor))
            if scores.min() >= needed:
                break
            line = fit.flows[lines.pop(int(np.argmin(scores)))]
            for k in [place.pop(flow) for flow in (line, line._replace(loss=True)) if flow in place]:
                gain = covariance[k] / max(covariance[k, k], floor)
                values -= gain * values[k]
                covariance -= np.outer(gain, covariance[k])
        if len(place) == len(fit.flows):
            return fit
        fit = Fit(fit.data, {flow: values[k] for flow, k in place.items()})


def fresh_start(fit: Fit, open_: Mask) -> dict[Flow, float]:
    """Lines from a non-negative fit of many pairs at once, which no wrong line can trap.

    A small grid starts from nothing. A large one keeps the lines of the nodes that are not `open_`.
    """
    count = fit.data.count
    open_ = open_ | (count <= ALL_PAIRS)
    flows = {
        flow: 0.0 if open_[[flow.i, flow.j]].all() else value
        for flow, value in fit.by_flow().items()
        if flow.i == flow.j or not open_[[flow.i, flow.j]].all()
    }
    (i, j), before = np.triu_indices(count, 1), np.inf
    for _ in range(ROUNDS):  # each weights the noise by the lines of the one before
        fit = Fit(fit.data, flows, steps=0)
        best = np.argsort(-fit.pair_scores()[i, j])[: LINES_AT_A_NODE * min(open_.sum(), _MOST_OPEN)]
        pairs = map(Flow, i[best].tolist(), j[best].tolist())
        flows = fit.relaxed([pair for pair in pairs if pair not in flows])
        if abs(before - (before := fit.chi_square)) < fit.data.price and fit.values.any():
            break
    return _pruned(Fit(fit.data, flows)).by_flow()


def hops(flows: Iterable[Flow], count: int) -> Array:
    """(nodes, nodes) how many lines apart each two are."""
    i, j = np.array([flow[:2] for flow in flows if flow.is_line], np.intp).reshape(-1, 2).T
    links = sparse.csr_array((np.ones(len(i)), (i, j)), (count, count))
    return csgraph.shortest_path(links, directed=False, unweighted=True)


def survey(fit: Fit) -> Survey:
    candidates = _candidates(fit)
    lines = np.array([flow.is_line for flow in fit.flows], bool)
    score, ceiling = np.zeros((2, len(candidates)))
    margin = np.full(len(fit.flows), np.inf)
    rival: list[tuple[float, Flow | None]] = []
    size = BATCH // (len(fit.data.worth) + len(fit.flows) + fit.data.count) + 1
    for start in range(0, len(candidates), size):
        batch = slice(start, start + size)
        trial = fit.trial(candidates[batch])
        score[batch], ceiling[batch] = trial.score, trial.strength.clip(0) + HIDDEN * trial.stderr
        # A line's strength is positive, so only a candidate that takes strength from it can replace it.
        costs = trial.survival.clip(0) ** 2 - trial.score.clip(0) ** 2
        costs[~lines] = np.inf
        margin = np.minimum(margin, costs.min(axis=1))
        rival += [(c.min(), fit.flows[c.argmin()]) if len(c) else (np.inf, None) for c in costs.T]
    return Survey(fit, candidates, score, ceiling, rival, margin)


def _candidates(fit: Fit) -> list[Flow]:
    """The absent pairs worth a full trial: those with a good rough score, and the closest ones."""
    count = fit.data.count
    apart = hops(fit.flows, count)
    i, j = np.nonzero(np.triu(apart > 1))
    most = ALL_PAIRS * count // 2
    if len(i) > most:
        promising, distance = np.argsort(-fit.pair_scores()[i, j]), apart[i, j]
        distance[promising[: most // 5]] = 0
        chosen = promising[np.argsort(distance[promising], kind="stable")[:most]]
        i, j = i[chosen], j[chosen]
    return [Flow(*pair) for pair in zip(i.tolist(), j.tolist(), strict=True)]


def _moves(found: Survey, needed: float) -> list[list[Flow]]:
    """Each worthwhile new line, followed by the one that it replaces, if any. The best come first."""
    moves = []
    for candidate, score, (cost, line) in zip(found.candidates, found.score, found.rival, strict=True):
        if score > np.sqrt(needed):
            moves.append((needed - score**2, [candidate]))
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
