"""The one score, by which terms are added and dropped and whole hypotheses compete.

A hypothesis is behind another by ν ln(χ²/χ²') plus the difference of their prices, all in units of -2 ln
probability. The count ν is the number of independent samples that bear on their difference.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TypeVar

import numpy as np

from vid2dae.engine import errors
from vid2dae.engine.fit import Fit, inverse, solution
from vid2dae.engine.solver import solve
from vid2dae.series import Array
from vid2dae.sodas.stepwise import CLOSE, Support, stepwise

T = TypeVar("T")

# The factor by which the memory grows at each step, and its limits: in runs, and in samples, beyond
# which rounding error in the banded solve passes for signal.
_LENGTHEN, UNBROKEN, LONGEST = 6.0, 10.0, 3e4
# The price of each broken bound or rule. It is finite, so that a search can mend them one by one.
_IMPOSSIBLE = 1e7
# A longer memory no longer holds if the residual grows by this factor.
_WORSE = 1.4


@dataclass(frozen=True)
class Ranked:
    """A fit, and how far it is behind the winner."""

    fit: Fit
    behind: float


def price(fit: Fit) -> float:
    """The prior price of the system and its options, and the Occam factor of its constants and starts."""
    system = fit.system
    starts = (len(system.states) - len(system.initial)) * (int(fit.mesh.run[-1]) + 1)
    occam = _Occam(fit, fit.linear.gram + fit.linear.belief).of(range(len(system.free)), starts)
    return system.price + sum(system.options[name].price for name in system.chosen) + occam


def constant_price(fit: Fit) -> float:
    """That of fitting one constant without a stated prior: the logarithm of the effective count."""
    return float(np.log(np.count_nonzero(fit.samples.weight) / fit.samples.inflation + 1))


def behind(fit: Fit, other: Fit) -> float:
    """How far `fit` is behind `other`. They must have been fitted to the same samples with the same noise."""
    if not np.isfinite(fit.linear.chi_square + other.linear.chi_square):
        return -np.inf if np.isfinite(fit.linear.chi_square) else np.inf
    closer = min(fit, other, key=lambda each: each.linear.chi_square)
    table = np.stack([np.nan_to_num(each.residual) * closer.samples.weight for each in (fit, other)], axis=2)
    grams = [errors.clustered(table, labels) for labels in errors.clusters(closer)]
    misfits = (fit.linear.chi_square, other.linear.chi_square)
    inflation = errors.inflation_of(table[..., int(closer is other)])
    return _misfit(closer, grams, misfits, inflation, *np.eye(2)) + price(fit) - price(other)


def rank(fits: Iterable[Fit]) -> list[Ranked]:
    """The winner, then the others by how far they are behind it."""
    return [Ranked(*entry) for entry in _tournament(list(fits), behind)]


def contest(fits: Sequence[Fit]) -> list[tuple[int, float]]:
    """As `rank`, by position, for fits to the same samples that each have a noise and a memory of their own.

    All take the noise of the closest. A fit that needs a shorter memory is judged at the longest.
    """
    if len(fits) == 1:
        return [(0, 0.0)]
    closest = min(fits, key=lambda fit: np.nan_to_num(np.log(errors.scatter(fit) + 1e-100).sum(), nan=np.inf))
    memory = max(fit.memory for fit in fits)
    level = [solve(replace(fit, samples=closest.samples, memory=memory).rescaled()) for fit in fits]
    return _tournament(list(range(len(fits))), lambda i, j: behind(level[i], level[j]))


def select(fit: Fit, rivals: int = 0) -> list[Ranked]:
    """Add, drop and swap the system's options until none helps; and fit so many `rivals` besides.

    Each round judges every option on the linearised fit, and then fits the most promising set in full.
    """
    tried, best = {fit.system.chosen: fit}, fit
    for _ in range(8):
        proposals = _screen(best)
        for chosen, _, start in [entry for entry in proposals if entry[0] not in tried and entry[1] < 0][:2]:
            tried[chosen] = solve(start())
            if behind(tried[chosen], best) < 0:
                best = tried[chosen]
                break
        else:
            # One that only adds to the winner is no other law, so it comes last.
            others = [entry for entry in proposals if entry[0] != best.system.chosen]
            others.sort(key=lambda entry: entry[1] + 2 * CLOSE * (entry[0] > best.system.chosen))
            for chosen, _, start in others[:rivals]:
                tried[chosen] = tried.get(chosen) or solve(start())
            break
    return rank([best, *(other for other in tried.values() if other is not best)])


def settle(fit: Fit, allowed: float, choose: bool = True, longest: float = np.inf) -> Fit:
    """Lengthen the memory, and `choose` the options, for as long as the simulation holds.

    It holds while the residual hardly grows, or stays within the `allowed` share of the spread.
    """

    def improved(fit: Fit) -> Fit:
        return select(fit)[0].fit if choose and fit.system.options else fit

    def holds(fit: Fit) -> bool:
        return fit.converged and bool(np.all(fit.samples.by_body(errors.scatter(fit) ** 2) <= limit))

    fit = solve(fit)
    if not np.isfinite(fit.linear.chi_square):
        return fit
    fit = improved(solve(errors.reweighted(fit)))
    samples = fit.samples
    limit = _WORSE**2 * samples.by_body(errors.scatter(fit) ** 2) + (allowed * samples.spread) ** 2
    longest = min(longest, UNBROKEN * samples.longest, LONGEST)
    while fit.memory < longest:
        longer = solve(
            replace(fit, memory=longest if fit.memory * _LENGTHEN * 2 > longest else fit.memory * _LENGTHEN)
        )
        if not holds(longer) and not holds(longer := improved(longer)):
            break
        fit = longer
    return solve(errors.reweighted(improved(solve(errors.reweighted(fit)))))


def is_unbroken(fit: Fit) -> bool:
    """Whether the memory is so long that each run is one simulation."""
    return fit.memory >= min(fit.samples.longest, LONGEST)


def _screen(fit: Fit) -> list[tuple[frozenset[str], float, Callable[[], Fit]]]:
    """Promising sets of options, best first: how far each is behind this fit, and where its own begins."""
    system, names = fit.system, list(fit.system.options)
    zeros = {name: fit[name] for name in system.settings}
    wide = replace(fit, system=system.choosing(names), values={**fit.values, **zeros})
    if not names or not np.isfinite(wide.linear.chi_square):
        return []
    index = {name: j for j, name in enumerate(wide.system.free)}
    options = [system.options[name] for name in names]
    columns = [[index[name] for name in option.parameters if name in index] for option in options]
    optional = sorted({j for own in columns for j in own})
    always = [index[name] for name in system.free if index[name] not in optional]
    low, high = (
        np.array([(p.low, p.high) for p in map(system.parameters.__getitem__, index)]).reshape(-1, 2).T
    )
    gram, grams = wide.linear.gram + wide.linear.belief, errors.cluster_grams(wide)
    occam, sizes = _Occam(wide, gram), np.sqrt(np.abs(np.diag(gram))).clip(1e-70)
    unit = gram / np.outer(sizes, sizes) + 1e-12 * np.eye(len(gram))
    without = np.append(np.where(np.isin(range(len(index)), optional), -wide.estimates, 0), 1)

    @cache
    def solved(support: Support) -> tuple[Array, float, float]:
        """The move of every parameter, the χ² that is left, and the price."""
        own = sorted({j for i in support for j in columns[i]})
        used, move = np.array([*always, *own], np.intp), without.copy()
        move[used] = 0
        move[used] = -solution(unit[used[:, None], used], gram[used] @ move / sizes[used]) / sizes[used]
        values, chosen = (wide.estimates + move[:-1])[own], {names[i] for i in support}
        faults = np.count_nonzero((values < low[own]) | (values > high[own]))
        faults += sum(bool(options[i].needs - chosen or options[i].excludes & chosen) for i in support)
        cost = sum(options[i].price for i in support) + occam.of(used.tolist())
        return move, max(float(move @ gram @ move), 1e-9), cost + faults * _IMPOSSIBLE

    @cache
    def inflation(support: Support) -> float:
        return errors.inflation_of(wide.linear.seen[:, : len(system.observed)] @ solved(support)[0])

    def lag(support: Support, other: Support) -> float:
        (move, misfit, cost), (other_move, other_misfit, other_cost) = solved(support), solved(other)
        lingering = inflation(support if misfit < other_misfit else other)
        gap = _misfit(fit, grams, (misfit, other_misfit), lingering, move, other_move) + cost - other_cost
        return -np.inf if np.isnan(gap) else gap

    start = tuple(i for i, name in enumerate(names) if name in system.chosen)
    found = {start}
    # The count is not known before two sets are compared, so sets are gathered at several.
    for count in np.geomspace(min(2 * errors.CLUSTERS, fit.freedom), fit.freedom, 3):

        def cost(supports: Sequence[Support], count: float = count) -> Array:
            return np.array([count * np.log(solved(s)[1]) + solved(s)[2] for s in supports])

        tried = stepwise(cost, len(names), start)
        found.update(s for s in sorted(tried, key=tried.__getitem__)[:10] if solved(s)[2] < _IMPOSSIBLE / 2)

    def begun(support: Support) -> Fit:
        values = (wide.estimates + solved(support)[0][:-1]).clip(low, high)
        moved = fit.choosing(
            frozenset(names[i] for i in support), dict(zip(index, values.tolist(), strict=True))
        )
        return replace(moved, states=fit.states - wide.linear.response @ solved(support)[0])

    return [
        (
            frozenset(names[i] for i in support),
            lag(support, start) if support != start else 0.0,
            partial(begun, support),
        )
        for support, _ in _tournament([start, *sorted(found - {start})], lag)
    ]


def _misfit(
    fit: Fit, grams: list[Array], misfits: tuple[float, float], inflation: float, first: Array, second: Array
) -> float:
    """ν ln(χ²/χ²') for two residuals, which are combinations of the columns behind `grams`."""
    least, gain = max(min(misfits), 1e-9), misfits[0] - misfits[1]
    rest = first if gain < 0 else second
    variance = errors.variance_along(
        fit.samples, grams, first - second, rest, inflation * least / fit.freedom
    )
    count = max(least / variance, min(errors.CLUSTERS, fit.freedom))
    return float(np.sign(gain) * count * np.log1p(abs(gain) / (count * variance)))


class _Occam:
    """The price of fitting constants: ln n each, as in BIC, or how far the data narrow a stated prior.

    The narrowing is that with the optional terms held, so that adding a term never lowers the price.
    """

    def __init__(self, fit: Fit, gram: Array) -> None:
        system, self._gram, self._inflation = fit.system, gram, fit.samples.inflation
        self._each = constant_price(fit)
        self._priors = np.array([system.parameters[name].prior for name in system.free])
        self._held = set(np.flatnonzero(self._priors < np.inf).tolist())
        optional = {name for option in system.options.values() for name in option.parameters}
        self._always = [
            j for j, name in enumerate(system.free) if name not in optional and j not in self._held
        ]
        self._narrowings: dict[tuple[int, ...], float] = {(): 0.0}

    def of(self, used: Sequence[int], starts: int = 0) -> float:
        """For these free parameters, by position, and so many starts."""
        held = sorted(self._held.intersection(used))
        if (key := tuple(held)) not in self._narrowings:
            moving, priors = [*held, *self._always], self._priors[held]
            narrowed = inverse(self._gram[np.ix_(moving, moving)])[: len(held), : len(held)]
            shares = narrowed * self._inflation / np.outer(priors, priors)
            self._narrowings[key] = -np.linalg.slogdet(shares)[1]
        return float((len(used) - len(held) + starts) * self._each + self._narrowings[key])


def _tournament(entries: list[T], lag: Callable[[T, T], float]) -> list[tuple[T, float]]:
    """Entries with how far each is behind one that none is ahead of. Lags need not be transitive."""
    leaders = [0]
    while True:
        leader = leaders[-1]
        lags = [0.0 if i == leader else lag(entry, entries[leader]) for i, entry in enumerate(entries)]
        order = sorted(range(len(entries)), key=lambda i: (lags[i], i != leader))
        if order[0] in leaders:
            return [(entries[i], max(lags[i], 0.0)) for i in sorted(order, key=lambda i: i != leader)]
        leaders.append(order[0])
