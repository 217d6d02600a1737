"""From a first guess to ranked fits: propose, fit and lengthen the memory in turn."""

from collections import Counter
from dataclasses import replace

import numpy as np

from vid2dae.engine import errors
from vid2dae.engine.fit import Fit
from vid2dae.engine.rates import difference
from vid2dae.engine.score import CLOSE, LONGEST, UNBROKEN, Ranked, rank, settle
from vid2dae.engine.solver import solve
from vid2dae.engine.verdict import LOST, NEAR, beyond_noise
from vid2dae.expr.terms import ONE, variable
from vid2dae.systems import progress
from vid2dae.systems.first_order.flows import form, guessed, repriced, scheme_of, term
from vid2dae.systems.first_order.laws import monomial
from vid2dae.systems.first_order.proposals import propose
from vid2dae.systems.first_order.record import SHORT
from vid2dae.systems.first_order.screen import Proposal, Screen

# The memory, in samples, of a first guess, and one at which the path stays with the data at any cost.
FIRST_MEMORY, _SHORTEST = 3.0, 0.5
# The next memory, at which most terms are told apart.
_SECOND_MEMORY = 18.0
# Proposals that are fitted in each round, rounds at one memory, and runners-up that are fitted at the end.
_TRIED, _ROUNDS, _RIVALS = 2, 3, 3
# A proposal starts near its minimum, and one that is not there after this many steps is poor.
_ITERATIONS = 10
# The most that the memory grows in one stage of a hard fit.
_STAGE = 5.0
# A proposal that is predicted to be further behind is not fitted, unless it saves as much in price.
_FAR = 4 * CLOSE
# An equation with this many terms may be a detour round a short one.
LONG = 5
# Among more states than this, only monomials are offered, and a search that is far off is not pursued.
FEW = 5

# Proposals, each with how far it is predicted to be behind the first.
Lags = list[tuple[float, Proposal]]


def search(first: Fit, rivals: bool = True) -> list[Ranked]:
    """The best flows of the fit's frame, and their `rivals`, which include a guess that was unbroken."""
    fit = start = solve(first, refine=False)
    if not np.isfinite(fit.linear.chi_square):
        return rank([fit])
    fit, lags = _lengthened(fit) if first.memory <= FIRST_MEMORY else (fit, [])
    # Equations that are far off beyond their noise are not worth polishing.
    is_worthy = is_near(fit) and fit.memory >= _longest(fit)
    if is_worthy and (other := _afresh(fit)) is not fit:
        fit, lags = other, []
    others = [start] if first.memory > FIRST_MEMORY else []
    for _ in range(2):
        if not lags:
            fit, lags = _improved(solve(errors.reweighted(fit)), _ROUNDS if is_worthy else 1)
        fit = solve(errors.reweighted(fit), refine=is_worthy)
        if not rivals:
            return rank([fit])
        others = [other for other in others if scheme_of(other).flows != scheme_of(fit).flows]
        earlier = [solve(replace(other, samples=fit.samples).rescaled()) for other in others]
        is_far = _is_out_of_reach(fit)
        runners_up = (_fitted(fit, p, not is_far) for p in _rivals(fit, lags)[: 1 if is_far else None])
        ranking = rank([fit, *earlier, *runners_up])
        if ranking[0].fit is fit or not is_worthy:
            break
        # A rival that wins needs noise and rivals of its own.
        fit, lags, others = ranking[0].fit, [], [*others, fit]
    return ranking


def refitted(first: Fit) -> list[Ranked]:
    """The first guess's own terms, joined into reactions if the data allow that."""
    fit, scheme = settle(first, LOST, choose=False), scheme_of(first)
    return rank([fit, solve(guessed(fit, scheme.frame.joined(frozenset(scheme.flows), fit.values)))])[:1]


def unbroken(fit: Fit) -> Fit:
    """The same equations, with each run as one simulation."""
    return _solved(replace(fit, memory=_longest(fit)), is_likely=fit.converged)


def _longest(fit: Fit) -> float:
    return min(UNBROKEN * fit.samples.longest, LONGEST)


def _afresh(fit: Fit) -> Fit:
    """The better of this fit, and of one that is reached from plain relaxation in its long equations.

    A term is judged as if errors died away as they do now. A wrong equation can be far off in that,
    most of all for a state that relaxes within a few samples.
    """
    scheme = scheme_of(fit)
    counts = Counter(state for flow in scheme.flows for state, _ in flow.change)
    if not (long := {state for state, count in counts.items() if count >= LONG}):
        return fit
    kept = {flow for flow in scheme.flows if not long & dict(flow.change).keys()}
    cut = {term(f.law, state) for f in set(scheme.flows) - kept for state, _ in f.change if state not in long}
    fresh = cut | {term(monomial(each), state) for state in long for each in (ONE, variable(state))}
    if any(flow.law.grids for flow in cut):
        return fit
    guess = frozenset(kept | fresh), {**fit.values, **dict.fromkeys((flow.name for flow in fresh), 0.0)}
    other = solve(replace(guessed(fit, guess), memory=FIRST_MEMORY))
    if not np.isfinite(other.linear.chi_square):
        return fit
    other = replace(_lengthened(other)[0], samples=fit.samples, memory=fit.memory, scale=fit.scale)
    return rank([fit, solve(other)])[0].fit


def _lengthened(fit: Fit) -> tuple[Fit, Lags]:
    """Improve the flows at ever longer memories, for as long as the simulation holds.

    The last proposals come with it if they only confirmed it, at its true noise.
    """
    longest = _longest(fit)
    memories = [_SECOND_MEMORY, longest] if fit.samples.longest > 2 * _SECOND_MEMORY else [longest]
    while fit.memory > _SHORTEST and not is_near(fit):  # a poor guess drags the path off the data
        memories = [fit.memory, *memories] if fit.memory == FIRST_MEMORY else memories
        fit = solve(replace(fit, memory=fit.memory / 3), refine=False)
    fit, lags = _improved(fit, rounds=1)
    limit = 2 * errors.scatter(fit) ** 2 + (LOST * fit.samples.spread) ** 2
    for memory in memories:
        if _is_out_of_reach(fit):
            return fit, lags
        # A short column that is fitted badly would be taken for a noisy one, and never fitted again.
        weighted = fit if fit.samples.longest < SHORT else errors.reweighted(fit)
        longer, lags = _improved(replace(weighted, memory=memory, converged=False), rounds=1)
        if not (np.isfinite(longer.linear.chi_square) and np.all(errors.scatter(longer) ** 2 <= limit)):
            return settle(fit, LOST / 4, choose=False, longest=memory / 2), []
        is_confirmed = scheme_of(longer).flows == scheme_of(fit).flows and weighted is not fit
        fit = longer
    return fit, lags if is_confirmed and errors.reweighted(fit).samples.inflation < 2 else []


def is_near(fit: Fit) -> bool:
    """Whether what the fit leaves beyond the noise is small enough for a better law to be in reach.

    Many states with many terms each come near any data, and are slow to search, so they must be much nearer.
    """
    scheme = scheme_of(fit)
    is_heap = len(scheme.states) > FEW and len(scheme.flows) > 2 * len(scheme.states)
    return bool(beyond_noise(fit, fit.residual).max() < (NEAR if is_heap else LOST / 2))


def _is_out_of_reach(fit: Fit) -> bool:
    """Whether it has many states and is far off, so that each further trial is slow and unlikely to help."""
    return len(fit.system.states) > FEW and not is_near(fit)


def _solved(fit: Fit, is_likely: bool) -> Fit:
    """The nearest minimum. If that is hard to reach, a likely fit is led there through shorter memories."""
    solved = solve(fit, _ITERATIONS, refine=False)
    if solved.converged or not is_likely or fit.memory <= FIRST_MEMORY:
        return solved
    stages = 2 + int(np.log(fit.memory / FIRST_MEMORY) / np.log(_STAGE))
    for memory in np.geomspace(FIRST_MEMORY, fit.memory, stages)[1:]:
        fit = solve(replace(fit, memory=float(memory)), _ITERATIONS, refine=False)
    return min(solved, fit, key=lambda f: f.linear.chi_square)


def _fitted(fit: Fit, proposal: Proposal, is_likely: bool = True) -> Fit:
    rough = _solved(guessed(fit, proposal.guess), is_likely)
    return repriced(solve(rough, _ITERATIONS) if rough.converged and is_near(rough) else rough)


def _improved(fit: Fit, rounds: int) -> tuple[Fit, Lags]:
    """The best fit after some rounds, and the last proposals."""
    tried, lags = {form(scheme_of(fit).flows)}, []
    for _ in range(rounds):
        if not np.isfinite(fit.linear.chi_square):
            break
        frame = scheme_of(fit).frame
        progress.step(f"Trying {len(frame.laws)} rate laws against {len(scheme_of(fit).flows)} chosen so far")
        screen = Screen(fit, frame.plain if fit.memory <= FIRST_MEMORY else frame)
        proposals = propose(screen)
        lags = [(screen.cost(p) - screen.cost(proposals[0]), p) for p in proposals]
        own = next((lag for lag, p in lags if p.form == form(scheme_of(fit).flows)), np.inf)
        picks = [p for lag, p in lags[:_TRIED] if lag < own]
        # The straight line flatters laws like the present one, so simpler ones get a chance in full.
        plain = [p for p in proposals if all(flow.law.degree is not None for flow in p.guess[0])]
        for among, trust in ((proposals, 0.2), (plain, 0.3), (plain, 0.03)):
            for p in sorted(among, key=lambda p: screen.cost(p, trust))[:1]:
                is_cheap = p.price < proposals[0].price - _FAR
                picks += [p] * (is_cheap or screen.cost(p) < screen.cost(proposals[0]) + _FAR)
        before = fit if fit.converged else _solved(fit, own < _FAR)
        is_far = fit.memory > _SECOND_MEMORY and _is_out_of_reach(before)
        fresh = {p.form: p for p in picks[: 1 if is_far else None] if p.form not in tried}
        tried |= fresh.keys()
        trials = (_fitted(fit, p, p is proposals[0] and not is_far) for p in fresh.values())
        best = rank([before, *trials])[0].fit
        fit = solve(best, _ITERATIONS, refine=is_near(best))
        if best is before:
            break
    return fit, lags


def _rivals(fit: Fit, lags: Lags) -> list[Proposal]:
    """The nearest other proposals, and those among the close ones whose rates differ most."""
    flows = form(scheme_of(fit).flows)
    own = next((lag for lag, proposal in lags if proposal.form == flows), 0.0)
    # A flow that is added to the winner's, but brings no new term, may only split a constant in two.
    present = frozenset(scheme_of(fit).flows)
    others = [
        (lag - own, p)
        for lag, p in lags
        if p.form != flows and not (p.form[0] == flows[0] and p.guess[0] > present)
    ]
    # One that only adds to the winner is no other law, so it comes last.
    nearest = sorted(others, key=lambda entry: entry[0] + CLOSE * (entry[1].form[0] >= flows[0]))
    close = [proposal for lag, proposal in nearest[_RIVALS : 8 * _RIVALS] if lag < 2 * CLOSE]
    close.sort(key=lambda proposal: -difference(fit, guessed(fit, proposal.guess)))
    first = [proposal for k, (lag, proposal) in enumerate(nearest[:_RIVALS]) if not k or lag < 2 * CLOSE]
    return first + close[:_RIVALS]
