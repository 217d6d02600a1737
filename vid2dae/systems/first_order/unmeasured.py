"""A state that no column shows, added where it earns its price: a precursor, an intermediate or an enzyme."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import permutations

import numpy as np

from vid2dae.engine import errors
from vid2dae.engine.fit import Fit
from vid2dae.engine.solver import solve
from vid2dae.expr.terms import variable
from vid2dae.expr.tree import Name, Number
from vid2dae.series import Array
from vid2dae.systems.first_order.flows import Flow, Frame, Guess, guessed, sampled, scheme_of, term
from vid2dae.systems.first_order.laws import FAMILIES, Law, members, monomial

# -2 ln of the prior odds that a state goes unmeasured.
PRICE = 6.0
# First guesses of its rate constant, per length of a run.
_PACES = (2.0, 10.0)

# Each kind's name, and what the data cannot tell about it.
KINDS = {
    "precursor": "is in the units of what it turns into, and its start is fitted in each run. If both steps "
    "are of first order, their two constants could be swapped, with another amount to start from",
    "intermediate": "is taken to start at zero, and is in the units of what it comes from",
    "activity": "is the share of a catalyst that is still active, taken as 1 at the start of each run",
}


def seeds(fit: Fit, path: dict[str, Array]) -> Iterator[Fit]:
    """The best guess of each way to add a state to a fit of amounts, with each run as one simulation."""
    scheme, samples = scheme_of(fit), fit.samples
    t = samples.series.t
    firsts = np.arange(len(t)) - samples.place
    elapsed = t - t[firsts]
    paces = np.array(_PACES) / elapsed.max()

    def fitted(kind: str, guesses: list[tuple[Guess, Array]], start: float | None = None) -> Fit:
        old = scheme.frame
        base, name = old.base, named(kind, fit)
        initial = {} if start is None else {name: Number(start)}
        dynamics = {**base.dynamics, name: (1, Number(0))}
        base = replace(base, dynamics=dynamics, initial=initial, price=base.price + PRICE)
        laws = {
            law: extra
            for law, extra in scheme.frame.laws.items()
            if law.degree in (0, 1, 2) or law.family.weight
        }
        paces = {**old.paces, name: max(old.paces.values()) if start != 1 else 1 / elapsed.max()}
        fits = []
        for guess, amount in guesses:
            values = {**old.values, name: sampled(amount)}
            frame = Frame(base, {**laws, linear(name): 0.0}, values, paces, old.surcharge, old.amounts | {name})
            states = np.column_stack([*(path[state] for state in scheme.states), amount])
            first = replace(Fit.begin(frame.system(*guess), samples, states, 3), values=guess[1])
            fits.append(solve(replace(solve(first, 6, False), memory=10 * samples.longest), 10, False))
        return min(fits, key=lambda each: each.linear.chi_square)

    def among(touched: set[str], new: dict[Flow, float]) -> Guess:
        kept = [flow for flow in scheme.flows if not touched & dict(flow.change).keys()]
        return frozenset([*kept, *new]), {**fit.values, **{flow.name: float(k) for flow, k in new.items()}}

    name = named("precursor", fit)
    for state in scheme.states:
        peak = np.maximum.reduceat(path[state], np.flatnonzero(samples.place == 0))[samples.series.run]
        sink = term(linear(state), state)
        ends = np.flatnonzero(np.diff(samples.series.run, append=-1))
        losses = {sink: -paces[0] / 2} if np.mean(path[state][ends]) < 0.8 * np.mean(peak[ends]) else {}
        if np.mean(peak - path[state][firsts]) > 0.2 * samples.spread[scheme.states.index(state)]:
            guesses = [
                (among({state}, {step(name, state): k, **losses}), peak * np.exp(-k * elapsed)) for k in paces
            ]
            yield fitted("precursor", guesses)
    name = named("intermediate", fit)
    for source, product in permutations(scheme.states, 2):
        lost = path[source][firsts] - path[source]
        if np.mean(lost) > 0 and np.mean(path[product] - path[product][firsts]) > 0:
            steps = ({step(source, name): paces.mean(), step(name, product): k} for k in paces)
            guesses = [(among({source, product}, new), lost * np.exp(-elapsed * paces[0])) for new in steps]
            yield fitted("intermediate", guesses, start=0)
    name = named("activity", fit)
    if len(scheme.flows) == 1:
        (flow,) = scheme.flows
        law = replace(
            flow.law, node=Name(name) * flow.law.node, variables=(*flow.law.variables, name), degree=None
        )
        slowed, decay = Flow(law, flow.change), term(linear(name), name)
        values = {slowed.inner(constant): fit[flow.inner(constant)] for constant in law.grids}
        values |= {slowed.name: fit[flow.name], decay.name: -paces[0] / 4}
        yield fitted(
            "activity", [((frozenset([slowed, decay]), values), np.exp(-paces[0] / 4 * elapsed))], start=1
        )


def widened(seed: Fit) -> Fit:
    """The seed with saturating laws in its unmeasured state on offer. Bends that nobody saw cost more."""
    scheme = scheme_of(seed)
    amount = {scheme.states[-1]: seed.path[:, -1].clip(0)}
    laws = {law: PRICE for family in FAMILIES if family.weight for law in members(family, amount)}
    frame = replace(scheme.frame, laws={**scheme.frame.laws, **laws})
    return errors.reweighted(guessed(seed, (frozenset(scheme.flows), dict(seed.values)), frame))


def named(kind: str, fit: Fit) -> str:
    """The kind's own name, unless a column has it."""
    name = kind
    while name in (*fit.system.observed, *fit.system.inputs):
        name += "_"
    return name


def linear(name: str) -> Law:
    return monomial(variable(name))


def step(source: str, product: str) -> Flow:
    return Flow(linear(source), ((source, -1), (product, 1)))
