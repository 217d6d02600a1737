"""Runs that differ somewhat, as subjects and wells do: each has a factor of its own on some rates.

The logarithms of the factors are drawn from one normal distribution, whose spread is fitted too. These are
the random effects of population kinetics (Lindstrom and Bates, 1990).
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from vid2dae.engine import errors
from vid2dae.engine.fit import Fit, inverse
from vid2dae.engine.samples import Mesh
from vid2dae.engine.score import CLOSE, Ranked, contest, is_unbroken, rank
from vid2dae.engine.solver import simulated, solve
from vid2dae.engine.system import Parameter
from vid2dae.engine.verdict import Verdict
from vid2dae.expr.notation import Notation
from vid2dae.expr.tree import Name, call, total
from vid2dae.model.parts import Quantity
from vid2dae.series import Array
from vid2dae.systems.first_order.flows import guessed, scheme_of, term
from vid2dae.systems.first_order.laws import Law
from vid2dae.systems.first_order.search import FIRST_MEMORY, LONG, is_near, search, unbroken
from vid2dae.systems.recording import written

# The spread that is first assumed, and the widest. Runs that differ by more are not of one kind.
_USUAL, _WIDEST = 0.2, 1.0
# Each factor is a column of the fit, so more than this take too long.
_MOST_FACTORS = 100

# Laws that share their factors, and the spread of each such group's.
Group: TypeAlias = frozenset[Law]
Spreads: TypeAlias = Mapping[Group, float]


def differing(fit: Fit) -> Fit | None:
    """The best flows if runs differ, in all their rates together or in some of them apart.

    Flows are also sought anew, since some may only have stood in for those differences. None if the runs
    are too many, or too unlike to be of one kind, or if no law is near even so.
    """
    offered = frozenset([*scheme_of(fit).frame.laws, *_laws(fit)])
    together = {offered: _USUAL}
    if fit.samples.series.run_count > _MOST_FACTORS or _WIDEST in _spreads(_tuned(fit, together)).values():
        return None
    # The new search begins with the linear terms, each of which may differ if there is room.
    frame = scheme_of(fit).frame
    linear = [law for law in frame.laws if law.degree == 1]
    apart = {frozenset(o for o in offered if o.variables[:1] == law.variables): _USUAL for law in linear}
    plain = frozenset(term(law, state) for law in linear for state in fit.system.states)
    first = replace(
        guessed(fit, (plain, dict.fromkeys((flow.name for flow in plain), 0.0))), memory=FIRST_MEMORY
    )
    is_roomy = len(apart) * fit.samples.series.run_count <= _MOST_FACTORS
    first = solve(first, refine=False) if fit.system.states == tuple(fit.system.observed) else fit
    anew = search(_varied(first, apart if is_roomy else together), rivals=False)[0].fit
    starts = {scheme_of(each).flows: each for each in (fit, anew)}.values()
    fits = [
        _grouped(each, offered) for each in starts if 0 < len(_laws(each)) < LONG + len(each.system.states)
    ]
    if not (fits := [each for each in fits if np.isfinite(each.linear.chi_square) and is_near(each)]):
        return None
    fits = [_tuned(errors.reweighted(each), _spreads(each)) for each in fits]
    best = fits[contest(fits)[0][0]]
    return None if _WIDEST in _spreads(best).values() else best


def _grouped(fit: Fit, offered: Group) -> Fit:
    """With one factor on all the rates, or with factors on as many single laws as earn them."""
    laws, room = _laws(fit), _MOST_FACTORS // fit.samples.series.run_count
    # A law that might take the place of one must have its factors too, or it would be no fair rival.
    others = offered - set(laws)
    groups = [
        frozenset([law, *(o for o in others if set(o.variables) == set(law.variables))]) for law in laws
    ]
    best, chosen = _tuned(fit if is_unbroken(fit) else unbroken(fit), {offered: _USUAL}), dict[Group, float]()
    for _ in range(min(len(laws), room) if len(laws) > 1 else 0):
        wider = (_tuned(best, {**chosen, group: _USUAL}) for group in groups if group not in chosen)
        leader = rank(wider)[0].fit
        if (ahead := rank([best, leader])[0].fit) is best and chosen:
            break
        best, chosen = ahead, _spreads(leader)
    return best


def typical(verdict: Verdict) -> Verdict:
    """The verdict with the equations of a run whose factors are all 1, which is what the model holds."""
    fit = verdict.fit
    if not scheme_of(fit).frame.factors:
        return verdict
    ranking = [Ranked(_varied(entry.fit, {}), entry.behind) for entry in verdict.ranking]
    kept = [fit.system.free.index(name) for name in ranking[0].fit.system.free]
    replay: Fit | None = verdict.replay
    for share in (0.75, 0.5, 0.25, 0.0):  # each simulation is found from the last
        moved = {name: share * fit[name] for group in _spreads(fit) for name in _names(fit, group)}
        replay = replay and simulated(replace(replay, values={**fit.values, **moved}), verdict.restarts)
    return replace(
        verdict,
        ranking=ranking,
        covariance=verdict.covariance[np.ix_(kept, kept)],
        replay=_varied(replay or fit, {}),
        restarts=verdict.restarts | (replay is None),
    )


def differences(fit: Fit, words: Notation) -> Iterator[tuple[Quantity, str]]:
    """For each rate that differs between runs: its spread, and a note with the runs' own factors."""
    series, scheme = fit.samples.series, scheme_of(fit)
    runs = series.run_names or tuple(str(k + 1) for k in range(series.run_count))
    for group, spread in _spreads(fit).items():
        texts = (words.expression(written(fit, scheme.frame.rate(f))) for f in scheme.flows if f.law in group)
        what = (
            "every rate" if group >= set(_laws(fit)) else f"the rate in {' and '.join(dict.fromkeys(texts))}"
        )
        factors = np.exp([fit[name] for name in _names(fit, group)])
        low, high = np.argmin(factors), np.argmax(factors)
        error = spread / np.sqrt(2 * (len(runs) - 1))
        yield (
            Quantity("spread between runs", 100 * spread, 100 * float(error), "%", remark=f"of {what}"),
            f"Each run has a factor of its own on {what}, from {factors[low]:.3g} in run {runs[low]} to "
            f"{factors[high]:.3g} in run {runs[high]}. The equations, and their simulation, "
            "are those of a typical run.",
        )


def _laws(fit: Fit) -> list[Law]:
    return list(dict.fromkeys(flow.law for flow in scheme_of(fit).flows))


def _names(fit: Fit, group: Group) -> list[str]:
    """The parameters that are the logarithms of a group's factors."""
    label = ", ".join(sorted(law.text for law in group))
    return [f"run {k} of {label}" for k in range(fit.samples.series.run_count)]


def _spreads(fit: Fit) -> dict[Group, float]:
    names = {group: _names(fit, group)[0] for group in scheme_of(fit).frame.factors}
    return {
        group: fit.system.parameters[name].prior for group, name in names.items() if name in fit.system.free
    }


def _varied(fit: Fit, spreads: Spreads) -> Fit:
    """The same path and flows, with these factors in place of any that it had. It is not yet fitted."""
    scheme, run = scheme_of(fit), fit.samples.series.run
    frame, marks = scheme.frame, {f"in run {k}": 1.0 * (run == k) for k in range(run[-1] + 1)}
    old = {name for group in frame.factors for name in _names(fit, group)}
    parameters = {name: p for name, p in frame.base.parameters.items() if name not in old}
    parameters |= {
        name: Parameter(prior=spread) for group, spread in spreads.items() for name in _names(fit, group)
    }
    base = replace(
        frame.base,
        parameters=parameters,
        inputs=(*(name for name in frame.base.inputs if name not in marks), *(marks if spreads else ())),
        price=frame.base.price + CLOSE * (len(spreads) - len(frame.factors)),
    )
    factors = {
        group: call("exp", total(Name(a) * Name(b) for a, b in zip(_names(fit, group), marks, strict=True)))
        for group in spreads
    }
    if not marks.keys() <= fit.samples.inputs.keys():
        samples = replace(fit.samples, inputs={**fit.samples.inputs, **marks})
        fit = replace(fit, samples=samples, mesh=Mesh(fit.mesh.t, fit.mesh.run, fit.mesh.at, samples.inputs))
    return guessed(
        fit, (frozenset(scheme.flows), dict(fit.values)), replace(frame, base=base, factors=factors)
    )


def _tuned(fit: Fit, spreads: Spreads) -> Fit:
    """Fitted with factors on these groups, whose spreads are then the likeliest (MacKay, 1992)."""
    for _ in range(2):
        fit = solve(_varied(fit, spreads), refine=False)
        if not np.isfinite(fit.linear.chi_square):
            return fit
        doubts = np.diag(inverse((fit.linear.gram + fit.linear.belief)[:-1, :-1])) * fit.samples.inflation
        spreads = {group: _likeliest(fit, group, doubts) for group in _spreads(fit)}
    return solve(_varied(fit, spreads), refine=False)


def _likeliest(fit: Fit, group: Group, doubts: Array) -> float:
    """The factors' sum of squares, over the count of them that the data fix."""
    own = [fit.system.free.index(name) for name in _names(fit, group)]
    fixed = np.sum(1 - doubts[own] / _spreads(fit)[group] ** 2)
    spread = np.sqrt(np.sum(fit.estimates[own] ** 2) / max(fixed, 1))
    return float(np.clip(spread, fit.samples.tolerance, _WIDEST))
