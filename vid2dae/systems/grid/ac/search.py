"""Which lines an AC grid has: a search that adds many at once, and drops those not worth their price."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from vid2dae.engine.fit import inverse
from vid2dae.series import Array, Mask
from vid2dae.systems.grid.ac.admittance import Network, Terms, bounded_step
from vid2dae.systems.grid.ac.snapshots import Signal
from vid2dae.systems.grid.joint import RIDGE, Flow
from vid2dae.systems.grid.moves import ROUNDS, hops
from vid2dae.systems.grid.odds import SURE, misfit_cost, price

_NEAREST = 40  # nodes that one node's balance may name, and a new line may lead to
_FIRST_LINES = 4  # of each node, to start from; few buses have more
_AROUND = 3  # a line's rivals join nodes that are together this many lines from its ends


def cost(fit: Network) -> float:
    """-2 ln of the probability. An equation that is not heeded costs twice what it would if it held."""
    return _misfit(fit) + price(fit.signal.count) * len(_optional(fit))


def _misfit(fit: Network) -> float:
    whole = fit.signal.data.size // 2
    return misfit_cost(fit.chi_square * whole / fit.size, whole) + whole - fit.size


def _optional(fit: Network) -> list[Flow]:
    """The lines, and the shunt conductances that no prior covers: a bus seldom has one."""
    leaks = (fit.terms.i == fit.terms.j) & (fit.terms.unit == 1) & (fit.belief == 0)
    return [flow for flow, leak in zip(fit.flows, leaks, strict=True) if leak or flow in fit.lines]


def nearby(signal: Signal) -> Mask:
    """(nodes, nodes) the pairs whose voltages keep closest together; in a small grid, all."""
    voltage = np.hstack(np.split(signal.data[: 2 * signal.count], 2))
    gram = voltage @ voltage.T
    order = np.argsort(np.add.outer(np.diag(gram), np.diag(gram)) - 2 * gram)
    near = np.zeros(gram.shape, bool)
    np.put_along_axis(near, order[:, :_NEAREST], True, axis=1)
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
        totals = heeded * np.where(known, self.totals.clip(max=_FIRST_LINES * usual), usual)
        least = np.sort(self.shares, axis=1)[:, -_FIRST_LINES:][:, :1]
        strengths = self.shares * (self.shares >= least) * totals[:, None]
        flows = {Flow(i, i): 0.0 for i in np.flatnonzero(heeded).tolist()}
        for i, j in np.argwhere(np.triu(strengths + strengths.T)).tolist():
            flows |= {Flow(i, j): (strengths[i, j] + strengths[j, i]) / 2, Flow(i, j, True): 0.0}
        return Network.of(signal, heeded, flows)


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
        new = [offered[k] for k in order if offered[k].is_line and gains[k] > price(count) / 3]
        new += [offered[k] for k in order if offered[k].loss and gains[k] > price(count)][:1]
        if (
            not new
            or not _misfit(wider := trimmed(widened(fit, new).fitted())) < _misfit(fit) - price(count) / 2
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
    """The best network without this line. One that is clearly far behind is left with too many lines."""
    apart = hops(fit.lines, fit.signal.count)
    near = apart[:, [line.i, line.j]].min(axis=1)
    around = (np.add.outer(near, near) <= _AROUND) | (np.minimum.outer(near, near) == 0)
    other = _without(widened(fit, pairs(around & fit.open_pairs & nearby(fit.signal))), [line])
    other = grown(other, [line])
    # It could at best save the price of this line and of one more.
    if _misfit(other) > _misfit(fit) + SURE + 2 * price(fit.signal.count):
        return other
    return polished(other, [line])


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
    """Wald's test says which flows to try without, a third at a time; the refit decides."""
    needed: set[Flow] = set()
    while True:
        place, worth = {flow: k for k, flow in enumerate(fit.flows)}, {}
        covariance = inverse(fit.gram) * fit.scatter
        for flow in set(_optional(fit)) - needed:
            own = [place[part] for part in _with_losses([flow]) if fit.values[place[part]]]
            worth[flow] = fit.values[own] @ np.linalg.lstsq(covariance[np.ix_(own, own)], fit.values[own])[0]
        cheap = sorted((worth[flow], flow) for flow in worth if worth[flow] < 2 * price(fit.signal.count))
        if not (batch := [flow for _, flow in cheap]):
            return fit
        while True:
            batch = batch[: (len(batch) + 2) // 3]
            if cost(fewer := _without(fit, batch)) < cost(fit):
                fit = fewer
                break
            if len(batch) == 1:
                needed.update(batch)
                break
