"""Which lines an AC grid has: a search that adds many at once, and drops those not worth their price."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from vid2dae.engine.fit import inverse
from vid2dae.engine.regression import margin, misfit_cost, term_price
from vid2dae.series import Array, Mask
from vid2dae.systems.grid.ac.admittance import Network, Terms, bounded_step
from vid2dae.systems.grid.ac.snapshots import Signal
from vid2dae.systems.grid.joint import RIDGE, Flow
from vid2dae.systems.grid.moves import ROUNDS, hops
from vid2dae.systems.grid.odds import LINES_AT_A_NODE

_NEAREST = 40  # nodes that one node's balance may name, and a new line may lead to
_AROUND = 3  # a line's rivals join nodes that are together this many lines from its ends


def cost(fit: Network) -> float:
    """-2 ln of the probability. A shunt is picked among the nodes, and the meters' gains cost two at each."""
    shunts = len(optional(fit)) - len(fit.lines) + 2 * int(fit.terms.is_gain.any() * fit.heeded.sum())
    signal = fit.signal
    return (
        misfit(fit) + signal.price * len(fit.lines) + term_price(signal.count, signal.data.size // 2) * shunts
    )


def misfit(fit: Network) -> float:
    """An equation that is not heeded costs twice what it would if it held.

    Passive nodes that nothing feeds could have any voltage, so their equations hold for no good reason.
    """
    whole, active = fit.signal.data.size // 2, ~(fit.signal.passive & fit.heeded)
    adrift = np.isinf(hops(fit.lines, fit.signal.count)[:, active]).all(axis=1).sum()
    prior = np.minimum(fit.slackness, whole).sum() + whole * adrift
    return misfit_cost(fit.chi_square * whole / fit.size, whole) + whole - fit.size + float(prior)


def optional(fit: Network) -> list[Flow]:
    """The lines and, unless the meters' gains bring one to every bus, the shunt conductances."""
    leaks = fit.terms.is_leak & ~fit.terms.is_gain.any()
    return [flow for flow, leak in zip(fit.flows, leaks, strict=True) if leak or flow in fit.lines]


def nearby(signal: Signal, most: int = _NEAREST) -> Mask:
    """(nodes, nodes) the pairs whose voltages keep closest together; in a small grid, all."""
    voltage = np.hstack(np.split(signal.data[: 2 * signal.count], 2))
    gram = voltage @ voltage.T
    order = np.argsort(np.add.outer(np.diag(gram), np.diag(gram)) - 2 * gram)
    near = np.zeros(gram.shape, bool)
    np.put_along_axis(near, order[:, :most], True, axis=1)
    return (near | near.T) & ~np.eye(signal.count, dtype=bool)


@dataclass(frozen=True)
class OwnBalances:
    """Each node's balance alone, with as many lines as it likes, as long as none is negative.

    Attributes:
        misfit: (nodes,) the mean square residual over the noise. If it is large, no network can do better.
        shares: (nodes, nodes) each line's share of the node's susceptance.
        totals: (nodes,) that susceptance, or NaN where the node's own current does not show it.
    """

    misfit: Array
    shares: Array
    totals: Array

    @classmethod
    def of(cls, signal: Signal) -> OwnBalances:
        count = signal.count
        voltage, current = (part[:count] + 1j * part[count:] for part in np.split(signal.data, 2))
        of_voltage, of_current = np.diag(signal.covariance).reshape(2, 2, count).sum(axis=1)
        found = cls(np.zeros(count), np.zeros((count, count)), np.full(count, np.nan))
        for i, near in enumerate(nearby(signal)):
            across, shunts = voltage[i] - voltage[near], np.outer([1, -1, 1j, -1j], voltage[i])
            columns = np.vstack([-1j * across, across, shunts, -current[i]])
            design = np.vstack([columns.real.T, columns.imag.T]) / np.sqrt(of_voltage[i])
            heavy = (
                np.linalg.norm(design[:, : len(across)]) + 1
            )  # the weight on the shares' sum, which is one
            design = np.vstack([design, heavy * (np.arange(len(columns)) < len(across))])
            sizes, target = np.linalg.norm(design, axis=0).clip(1e-300), np.eye(len(design))[-1] * heavy
            weights = optimize.nnls(design / sizes, target, maxiter=50 * len(columns))[0] / sizes
            weights /= weights[: len(across)].sum()
            y = weights[len(across) : 2 * len(across)] - 1j * weights[: len(across)]
            noise = np.abs(y) ** 2 @ of_voltage[near] + abs(y.sum()) ** 2 * of_voltage[i]
            found.misfit[i] = np.mean(np.abs(weights @ columns) ** 2) / (
                noise + weights[-1] ** 2 * of_current[i]
            )
            found.shares[i, near], found.totals[i] = -y.imag, 1 / (weights[-1] or np.nan)
        return found

    def network(self, signal: Signal, heeded: Mask) -> Network:
        """A first guess, with far too many lines."""
        known = heeded & np.isfinite(self.totals)
        usual = np.median(self.totals[known]) if known.any() else 1.0
        # A line that is too weak grows at each step of the fit, while one that is far too strong overshoots.
        totals = heeded * np.where(known, self.totals.clip(max=LINES_AT_A_NODE * usual), usual)
        least = np.sort(self.shares, axis=1)[:, -LINES_AT_A_NODE:][:, :1]
        strengths = self.shares * (self.shares >= least) * totals[:, None]
        flows = {Flow(i, i): 0.0 for i in np.flatnonzero(heeded).tolist()}
        for i, j in np.argwhere(np.triu(strengths + strengths.T)).tolist():
            flows |= {Flow(i, j): (strengths[i, j] + strengths[j, i]) / 2, Flow(i, j, True): 0.0}
        return Network.of(signal, heeded, flows).balanced()


def widened(fit: Network, flows: Iterable[Flow]) -> Network:
    """With these flows too, at zero, and the conductance of each."""
    return fit.having(dict.fromkeys(_with_losses(flows), 0.0) | fit.by_flow())


def pairs(chosen: Mask) -> list[Flow]:
    return [Flow(i, j) for i, j in np.argwhere(np.triu(chosen, 1)).tolist()]


def polished(fit: Network, banned: Collection[Flow] = ()) -> Network:
    """Drop lines and add others, for as long as that helps."""
    best = _pruned(fit)
    for _ in range(ROUNDS):
        wider = grown(best, banned)
        if wider is best or not cost(trial := _pruned(wider)) < cost(best) - 1:
            break
        best = trial
    return best


def grown(fit: Network, banned: Collection[Flow] = ()) -> Network:
    """With every flow that helps by a fair part of its price. It is the same fit if none does."""
    count, possible = fit.signal.count, pairs(fit.open_pairs & nearby(fit.signal))
    possible += [Flow(i, i, True) for i in np.flatnonzero(fit.heeded).tolist()]
    for _ in range(ROUNDS):
        present = set(fit.flows).union(banned)
        if not (offered := [flow for flow in possible if flow not in present]):
            break
        values, errors = trial(fit, offered)
        gains = (np.where([flow.loss for flow in offered], values, values.clip(0)) / errors) ** 2
        order = np.argsort(-gains)[:count]
        # Each shunt conductance frees a node of the steady power balance, so they come one at a time.
        new = [offered[k] for k in order if offered[k].is_line and gains[k] > fit.signal.price / 3]
        new += [offered[k] for k in order if offered[k].loss and gains[k] > fit.signal.price][:1]
        if (
            not new
            or not misfit(wider := trimmed(widened(fit, new).fitted())) < misfit(fit) - fit.signal.price / 2
        ):
            break
        fit = wider
    return fit


def trial(fit: Network, offered: list[Flow]) -> tuple[Array, Array]:
    """The value and standard error that each new flow would have, alone, to first order."""
    terms, free = Terms(offered, fit.signal.count), (fit.values > 0) | ~fit.terms.between
    cross = fit.products(fit.terms, terms)[free]
    taken = inverse(fit.gram[np.ix_(free, free)]) @ cross
    own, pull = fit.squares(terms), fit.pulls(terms) - fit.gradient[free] @ taken
    left = np.maximum(own - np.sum(cross * taken, axis=0), RIDGE * own + 1e-300)
    return pull / left, np.sqrt(fit.scatter / left)


def rival(fit: Network, line: Flow) -> Network:
    """The best network without this line or shunt, with any number of others.

    A search that goes astray is no evidence for the line. Among many new pairs it can, so it is made again
    with just those that move one end of the line to a neighbour.
    """
    near = hops(fit.lines, fit.signal.count)[:, [line.i, line.j]].min(axis=1)
    possible, apart = fit.open_pairs & nearby(fit.signal), np.add.outer(near, near)
    tries = (_without(widened(fit, pairs(possible & (apart <= most))), [line]) for most in (1, _AROUND))
    return min((grown(start, [line]) for start in tries), key=misfit)


def indispensable(fit: Network, lines: Iterable[Flow]) -> set[Flow]:
    """Those of these lines that no number of others, anywhere, can stand in for."""
    others = pairs(fit.open_pairs & nearby(fit.signal, _NEAREST // 3))
    dense = widened(trimmed(widened(fit, others).fitted()), others)
    enough = misfit(dense) - dense.slackness.sum() + fit.signal.price + margin(fit.signal.count)
    rivals = {line: grown(_without(dense, [line]), [line]) for line in lines if line in dense.lines}
    return {line for line, other in rivals.items() if misfit(other) - other.slackness.sum() > enough}


def trimmed(fit: Network) -> Network:
    """Without the lines that are at zero."""
    values = fit.by_flow()
    idle = _with_losses(line for line in fit.lines if not (values[line] or values[line._replace(loss=True)]))
    return fit.having({flow: value for flow, value in values.items() if flow not in idle}) if idle else fit


def _with_losses(lines: Iterable[Flow]) -> set[Flow]:
    return {flow for line in lines for flow in (line, line._replace(loss=True))}


def _without(fit: Network, flows: Iterable[Flow]) -> Network:
    """Fitted again, from the first-order move by which the other flows make up for these."""
    gone = _with_losses(flows)
    kept = np.array([flow not in gone for flow in fit.flows])
    gradient = fit.gradient[kept] + fit.gram[np.ix_(kept, ~kept)] @ fit.values[~kept]
    low = np.where(fit.terms.between, 0.0, -np.inf)[kept]
    moved = fit.values[kept] + bounded_step(fit.gram[np.ix_(kept, kept)], gradient, low - fit.values[kept])
    rest = [flow for flow in fit.flows if flow not in gone]
    starts = (fit.having(dict(zip(rest, each, strict=True))) for each in (moved.clip(low), fit.values[kept]))
    return trimmed(trimmed(min(starts, key=lambda start: start.chi_square)).fitted())


def _pruned(fit: Network) -> Network:
    """Try without the flows that Wald's test finds idle, or else without fewer of them. The refit decides."""
    needed: set[Flow] = set()
    while batch := _idle(fit, needed):
        while not cost(fewer := _without(fit, batch)) < cost(fit):
            if len(batch) == 1:
                needed.update(batch)
                break
            batch = batch[: len(batch) // 2]
        else:
            fit = fewer
    return fit


def _idle(fit: Network, needed: Collection[Flow]) -> list[Flow]:
    """The flows that are not worth their price, to first order, each once those before it are gone."""
    place = {flow: k for k, flow in enumerate(fit.flows)}
    flows, found = [flow for flow in optional(fit) if flow not in needed], []
    free = (fit.values > 0) | ~fit.terms.between
    values, covariance = fit.values.copy(), np.zeros(fit.gram.shape)
    covariance[np.ix_(free, free)] = inverse(fit.gram[np.ix_(free, free)]) * fit.scatter
    parts = np.array([[place[flow], place[flow._replace(loss=True)]] for flow in flows], np.intp).reshape(
        -1, 2
    )
    while flows:
        worth = np.max(values[parts] ** 2 / np.diag(covariance)[parts].clip(1e-100), axis=1)
        if worth[weakest := int(worth.argmin())] > fit.signal.price:
            break
        for k in {k for k in parts[weakest] if covariance[k, k] > 0}:
            gain = covariance[k] / covariance[k, k]
            values -= gain * values[k]
            covariance -= np.outer(gain, covariance[k])
        found.append(flows.pop(weakest))
        parts = np.delete(parts, weakest, axis=0)
    return found
