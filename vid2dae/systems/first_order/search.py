"""From a first guess to ranked fits: propose, fit and lengthen the memory in turn."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vid2dae.engine import errors
from vid2dae.engine.fit import Fit
from vid2dae.engine.score import CLOSE, Ranked, rank, settle
from vid2dae.engine.solver import solve
from vid2dae.engine.verdict import beyond_noise, difference
from vid2dae.systems.first_order.flows import form, guessed, repriced, scheme_of
from vid2dae.systems.first_order.proposals import Proposal, Screen
from vid2dae.systems.first_order.record import SHORT

# The memory, in samples, of a first guess, and one at which the path stays with the data however poor that is.
FIRST_MEMORY, _SHORTEST = 3.0, 0.5
# The next memory, at which most terms are told apart, and the last, in runs.
_SECOND_MEMORY, _UNBROKEN = 18.0, 10.0
# A simulation has lost the data once it misses by this share of their spread more than the first guess.
ALLOWED = 0.25
# Proposals that are fitted in each round, rounds at one memory, and runners-up that are fitted at the end.
_TRIED, _ROUNDS, _RIVALS = 2, 3, 3
# A proposal starts near its minimum, and one that is not there after this many steps is poor.
_ITERATIONS = 10
# A proposal that is predicted to be further behind is not fitted, unless it saves as much in price.
_FAR = 4 * CLOSE


def search(first: Fit) -> list[Ranked]:
    """The best flows of the fit's frame, and their rivals. The first guess is always one of them."""
    fit = start = solve(first, refine=False)
    if not np.isfinite(fit.linear.chi_square):
        return rank([fit])
    longest = min(_UNBROKEN * fit.samples.longest, 3e4)
    if first.memory <= FIRST_MEMORY:
        fit = _lengthened(fit, longest)
    # Equations that are far off beyond their noise are not worth polishing.
    is_near = _is_near(fit) and fit.memory >= longest
    fit, lags = _improved(solve(errors.reweighted(fit)), _ROUNDS if is_near else 1)
    fit = solve(errors.reweighted(fit))
    rivals = [_fitted(fit, proposal) for proposal in _rivals(fit, lags)]
    if first.memory > FIRST_MEMORY and scheme_of(start).flows != scheme_of(fit).flows:
        rivals.append(solve(replace(start, samples=fit.samples).rescaled()))
    return rank([fit, *rivals])


def _lengthened(fit: Fit, longest: float) -> Fit:
    """Improve the flows at ever longer memories, for as long as the simulation holds."""
    memories = [_SECOND_MEMORY, longest] if fit.samples.longest > 2 * _SECOND_MEMORY else [longest]
    while fit.memory > _SHORTEST and not _is_near(fit):  # a poor guess drags the path off the data
        memories = [fit.memory, *memories] if fit.memory == FIRST_MEMORY else memories
        fit = solve(replace(fit, memory=fit.memory / 3), refine=False)
    fit, _ = _improved(fit, rounds=1)
    limit = 2 * errors.scatter(fit) ** 2 + (ALLOWED * fit.samples.spread) ** 2
    for memory in memories:
        # A short column that is fitted badly would be taken for a noisy one, and never fitted again.
        weighted = fit if fit.samples.longest < SHORT else errors.reweighted(fit)
        longer, _ = _improved(replace(weighted, memory=memory), rounds=1 + (fit.samples.longest < SHORT))
        if not (np.isfinite(longer.linear.chi_square) and np.all(errors.scatter(longer) ** 2 <= limit)):
            return settle(fit, ALLOWED / 4, choose=False, longest=memory / 2)
        fit = longer
    return fit


def _is_near(fit: Fit) -> bool:
    return bool(beyond_noise(fit, fit.residual).max() < ALLOWED / 2)


def _fitted(fit: Fit, proposal: Proposal) -> Fit:
    rough = solve(guessed(fit, proposal.guess), _ITERATIONS, refine=False)
    return repriced(solve(rough, _ITERATIONS) if rough.converged else rough)


def _improved(fit: Fit, rounds: int) -> tuple[Fit, list[tuple[float, Proposal]]]:
    """The best fit after some rounds, and the last proposals with how far each is behind the first."""
    tried, lags = {form(scheme_of(fit).flows)}, []
    for _ in range(rounds):
        if not np.isfinite(fit.linear.chi_square):
            break
        frame = scheme_of(fit).frame
        screen = Screen(fit, frame.plain if fit.memory <= FIRST_MEMORY else frame)
        proposals = screen.proposals()
        lags = [(screen.cost(p) - screen.cost(proposals[0]), p) for p in proposals]
        own = next((lag for lag, p in lags if p.form == form(scheme_of(fit).flows)), np.inf)
        picks = [p for lag, p in lags[:_TRIED] if lag < own]
        # The straight line flatters laws like the present one, so simpler ones get a chance in full.
        plain = [p for p in proposals if all(flow.law.degree is not None for flow in p.guess[0])]
        for among, trust in ((proposals, 0.2), (plain, 0.3), (plain, 0.03)):
            for p in sorted(among, key=lambda p: screen.cost(p, trust))[:1]:
                is_cheap = p.price < proposals[0].price - _FAR
                picks += [p] * (is_cheap or screen.cost(p) < screen.cost(proposals[0]) + _FAR)
        fresh = {p.form: p for p in picks if p.form not in tried}
        tried |= fresh.keys()
        before = fit if fit.converged else solve(fit, _ITERATIONS, refine=False)
        best = rank([before, *(_fitted(fit, proposal) for proposal in fresh.values())])[0].fit
        fit = solve(best)
        if best is before:
            break
    return fit, lags


def _rivals(fit: Fit, lags: Sequence[tuple[float, Proposal]]) -> list[Proposal]:
    """The nearest other proposals, and those among the close ones whose rates differ most."""
    flows = form(scheme_of(fit).flows)
    own = next((lag for lag, proposal in lags if proposal.form == flows), 0.0)
    others = [(lag - own, proposal) for lag, proposal in lags if proposal.form != flows]
    # One that only adds to the winner is no other law, so it comes last.
    nearest = sorted(others, key=lambda entry: entry[0] + CLOSE * (entry[1].form[0] >= flows[0]))
    close = [proposal for lag, proposal in nearest[_RIVALS : 8 * _RIVALS] if lag < 2 * CLOSE]
    close.sort(key=lambda proposal: not difference(fit, guessed(fit, proposal.guess)) > 0.15)
    first = [proposal for k, (lag, proposal) in enumerate(nearest[:_RIVALS]) if not k or lag < 2 * CLOSE]
    return first + close[:_RIVALS]
