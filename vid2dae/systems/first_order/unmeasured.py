"""A state that no column shows, added if it earns its price: a precursor, an intermediate or a catalyst."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import permutations

import numpy as np

from vid2dae.engine import errors
from vid2dae.engine.fit import Fit
from vid2dae.engine.score import CLOSE
from vid2dae.engine.solver import solve
from vid2dae.expr.terms import variable
from vid2dae.expr.tree import Name, Number
from vid2dae.series import Array
from vid2dae.systems.first_order.flows import Flow, Frame, guessed, sampled, scheme_of, term
from vid2dae.systems.first_order.laws import (
    FAMILIES,
    MICHAELIS_MENTEN,
    SUBSTRATE_INHIBITION,
    Law,
    members,
    monomial,
)
from vid2dae.systems.first_order.search import FIRST_MEMORY, unbroken

# First guesses of its rate constant, per length of a run.
_PACES = (2.0, 10.0)
# A state rises or falls clearly if it does by this share of its peak.
_CLEAR = 0.2

# Each kind's name, and what the data cannot tell about it.
_KINDS = {
    "precursor": "is in the units of what it turns into, and its start is fitted in each run",
    "intermediate": "is taken to start at zero, and is in the units of what it comes from",
    "activity": "is the share of a catalyst that is still active, taken as 1 at the start of each run",
}


@dataclass(frozen=True)
class _Sketch:
    """A new state with a rough path, and flows with their constants in place of those of some states."""

    name: str
    path: Array
    flows: dict[Flow, float]
    start: float | None = None
    inner: dict[str, float] = field(default_factory=dict)


def seeds(fit: Fit, path: dict[str, Array]) -> Iterator[Fit]:
    """Each way to add a state to a fit of amounts, with each run as one simulation."""
    t, place = fit.samples.series.t, fit.samples.place
    elapsed = t - t[np.arange(len(t)) - place]
    for kind in (_precursors, _stores, _intermediates, _activities):
        for sketch in kind(fit, path, elapsed):
            yield _fitted(sketch, fit, path)


def widened(seed: Fit) -> Fit:
    """The seed with saturating laws in its unmeasured state on offer, if nothing leaves the system.

    The state is then a total less what was measured, so the bends of its law can be seen.
    """
    scheme = scheme_of(seed)
    is_closed = all(flow.is_reaction for flow in scheme.flows)
    amount = {scheme.states[-1]: seed.path[:, -1].clip(0)}
    laws = {
        law: CLOSE for family in FAMILIES if family.weight and is_closed for law in members(family, amount)
    }
    frame = replace(scheme.frame, laws={**scheme.frame.laws, **laws})
    return errors.reweighted(guessed(seed, (frozenset(scheme.flows), dict(seed.values)), frame))


def remarks(fit: Fit) -> Iterator[str]:
    """What the data cannot tell about the fit's unmeasured state, if it has one."""
    flows = scheme_of(fit).flows
    is_chain = len(flows) > 1 and all(flow.law.degree == 1 for flow in flows)
    for kind, remark in _KINDS.items():
        if (name := _named(kind, fit)) in fit.system.states:
            swap = " Two first-order constants in a row could be swapped, with other amounts of it."
            yield f"No column shows {name}. It {remark}.{swap * (is_chain and kind == 'precursor')}"


def _named(kind: str, fit: Fit) -> str:
    """The kind's own name, unless a column has it."""
    name = kind
    while name in (*fit.system.observed, *fit.system.inputs):
        name += "_"
    return name


def _precursors(fit: Fit, path: dict[str, Array], elapsed: Array) -> Iterator[_Sketch]:
    """A store that turns into a state which rises: by itself, through an enzyme, or as that feeds on it."""
    name, run, starts = (
        _named("precursor", fit),
        fit.samples.series.run,
        np.flatnonzero(fit.samples.place == 0),
    )
    for state in fit.system.states:
        x = path[state]
        peaks, ends = np.maximum.reduceat(x, starts), x[np.append(starts[1:], len(x)) - 1]
        if np.mean(peaks - x[starts]) < _CLEAR * peaks.mean():
            continue
        loss = _PACES[0] / elapsed.max() * (np.mean(peaks - ends) > _CLEAR * peaks.mean())
        sink = {term(_linear(state), state): -loss} if loss else {}
        for k in np.array(_PACES) / elapsed.max():
            yield _Sketch(name, peaks[run] * np.exp(-k * elapsed), {_step(name, state): k, **sink})
        left = peaks[run] - x
        for family in () if loss else (MICHAELIS_MENTEN, SUBSTRATE_INHIBITION):
            for enzyme in (Flow(law, ((name, -1), (state, 1))) for law in members(family, {name: left})):
                inner = dict.fromkeys(map(enzyme.inner, enzyme.law.grids), left.mean())
                yield _Sketch(name, left, {enzyme: scheme_of(fit).frame.paces[state]}, inner=inner)
        if (x[starts] > 0).all():
            exposure = np.cumsum(x * np.diff(elapsed, prepend=0).clip(0))
            exposure -= exposure[starts][run]
            feeding = Flow(monomial(variable(name) * variable(state)), ((name, -1), (state, 1)))
            k = 3 / exposure.max()
            yield _Sketch(name, 2 * peaks[run] * np.exp(-k * exposure), {feeding: k, **sink})


def _stores(fit: Fit, path: dict[str, Array], elapsed: Array) -> Iterator[_Sketch]:
    """A precursor of a lone state that falls as two exponentials, as a drug in two compartments does."""
    (state, *others), name = fit.system.states, _named("precursor", fit)
    x, firsts = path[state], np.arange(len(elapsed)) - fit.samples.place
    if not others and np.mean(x[firsts] - x) > _CLEAR * x[firsts].mean():
        for k in np.array(_PACES) / elapsed.max():
            flows = {_step(name, state): k, term(_linear(state), state): -4 * k}
            yield _Sketch(name, 3 * x, flows)


def _intermediates(fit: Fit, path: dict[str, Array], elapsed: Array) -> Iterator[_Sketch]:
    """A step between a state that falls and one that rises."""
    name, firsts = _named("intermediate", fit), np.arange(len(elapsed)) - fit.samples.place
    paces = np.array(_PACES) / elapsed.max()
    for source, product in permutations(fit.system.states, 2):
        lost = path[source][firsts] - path[source]
        for k in paces if np.mean(lost) > 0 and np.mean(path[product] - path[product][firsts]) > 0 else ():
            steps = {_step(source, name): paces.mean(), _step(name, product): k}
            yield _Sketch(name, lost * np.exp(-elapsed * paces[0]), steps, start=0)


def _activities(fit: Fit, path: dict[str, Array], elapsed: Array) -> Iterator[_Sketch]:
    """A catalyst that decays, as it drives the only flow so far or converts the state that falls most."""
    scheme, name, k = scheme_of(fit), _named("activity", fit), _PACES[0] / 4 / elapsed.max()
    ways = {flow: (fit[flow.name], [fit[flow.inner(c)] for c in flow.law.grids]) for flow in scheme.flows}
    ways = ways if len(ways) == 1 else {}
    source, *others = sorted(
        scheme.states, key=lambda state: np.mean(np.diff(path[state])[np.diff(elapsed) > 0])
    )
    for law in members(MICHAELIS_MENTEN, {source: path[source]}) if len(others) < 2 else ():
        flow = Flow(law, ((source, -1), (others[0], 1))) if others else term(law, source)
        ways.setdefault(flow, (scheme.frame.paces[source] * (1 if others else -1), [path[source].mean()]))
    for flow, (weight, constants) in ways.items():
        state, count = flow.change[0]
        if count * weight > 0 or np.diff(path[state])[np.diff(elapsed) > 0].sum() > 0:
            continue  # it uses nothing up
        variables = (*flow.law.variables, name)
        slowed = Flow(
            replace(flow.law, node=Name(name) * flow.law.node, variables=variables, degree=None), flow.change
        )
        inner = dict(zip(map(slowed.inner, slowed.law.grids), constants, strict=True))
        yield _Sketch(name, np.exp(-k * elapsed), {slowed: weight, term(_linear(name), name): -k}, 1, inner)


def _fitted(sketch: _Sketch, fit: Fit, path: dict[str, Array]) -> Fit:
    scheme, name = scheme_of(fit), sketch.name
    old, touched = scheme.frame, {state for flow in sketch.flows for state, _ in flow.change}
    base = replace(
        old.base,
        dynamics={**old.base.dynamics, name: (1, Number(0))},
        initial={} if sketch.start is None else {name: Number(sketch.start)},
        price=old.base.price + CLOSE,  # about one table in twenty lacks a state
    )
    laws = {law: extra for law, extra in old.laws.items() if law.degree in (0, 1, 2) or law.family.weight}
    laws |= {flow.law: 0.0 for flow in sketch.flows if flow.law.degree}
    paces = {
        **old.paces,
        name: max(*old.paces.values(), 1 / (fit.samples.step * fit.samples.longest) * bool(sketch.start)),
    }
    frame = Frame(
        base, laws, {**old.values, name: sampled(sketch.path)}, paces, old.surcharge, old.amounts | {name}
    )
    kept = [flow for flow in scheme.flows if not touched & dict(flow.change).keys()]
    values = {**fit.values, **sketch.inner, **{flow.name: float(k) for flow, k in sketch.flows.items()}}
    states = np.column_stack([*(path[state] for state in scheme.states), sketch.path])
    first = Fit.begin(
        frame.system(frozenset([*kept, *sketch.flows]), values), fit.samples, states, FIRST_MEMORY
    )
    return unbroken(solve(replace(first, values=values), iterations=8, refine=False))


def _linear(name: str) -> Law:
    return monomial(variable(name))


def _step(source: str, product: str) -> Flow:
    return Flow(_linear(source), ((source, -1), (product, 1)))
