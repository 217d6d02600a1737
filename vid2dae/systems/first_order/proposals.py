"""Proposing sets of flows. Each move rebuilds a part of the best set so far, and keeps the rest."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from vid2dae.systems.first_order.flows import Flow, term
from vid2dae.systems.first_order.laws import Law
from vid2dae.systems.first_order.screen import KEPT, Choice, Proposal, Screen

# The constants in one equation at most, and in a whole scheme for each species.
_MOST_CONSTANTS, _PER_SPECIES = 9, 3


def propose(screen: Screen) -> list[Proposal]:
    """The best first."""
    flows, states = screen.frame.flows, screen.frame.base.states
    most = _PER_SPECIES * len(states)
    if any(flow.is_reaction for flow in flows):
        screen.rebuild(
            frozenset(), [f for f in flows if f.is_reaction or _is_likely(f)], most, screen.present
        )
    if screen.frame.is_closed and (steps := [f for f in flows if f.conserves and f.law.degree == 1]):
        screen.rebuild(frozenset(), steps, most, screen.present)
    for state in states:
        _rewrite(screen, screen.ranked()[0], state, flows)
    # Equations that share an odd law hold each other to it, unless all are rewritten without it.
    choice = screen.ranked()[0]
    if any(flow.law.degree is None for flow, _ in choice) and len(states) > 1:
        for state in states:
            choice = _rewrite(screen, choice, state, [flow for flow in flows if flow.law.degree is not None])
    _join_shared(screen)
    _swap_shared(screen)
    _simplify(screen)
    for choice in [each for each in screen.ranked() if any(flow.law.grids for flow, _ in each)][:KEPT]:
        _prune(screen, choice)
    distinct: dict[object, Proposal] = {}
    for proposal in map(screen.found.__getitem__, screen.ranked()):
        distinct.setdefault(proposal.form, proposal)
    return [proposal for proposal in distinct.values() if proposal.price < np.inf]


def _is_likely(flow: Flow) -> bool:
    """Whether a term belongs in a scheme of reactions, as a source, a sink or a yield."""
    law = flow.law
    return law.degree in (0, 1, 2) or (bool(law.family.weight) and law.variables[0] == flow.change[0][0])


def _rewrite(screen: Screen, choice: Choice, state: str, flows: Sequence[Flow]) -> Choice:
    """The set with the best equation for one state. Its reactions stay in the others, as terms."""
    rest = {(flow, row) for flow, row in choice if state not in dict(flow.change)}
    rest |= {(term(f.law, other), row) for f, row in choice - rest for other, _ in f.change if other != state}
    own = [flow for flow in flows if flow.change == ((state, 1),)]
    return screen.rebuild(frozenset(rest), own, _MOST_CONSTANTS, choice)


def _join_shared(screen: Screen) -> None:
    """Try the terms of each law that several equations have as reactions."""
    for law in dict.fromkeys(flow.law for flow, _ in sorted(screen.ranked()[0], key=lambda e: e[0].name)):
        best, ways = screen.ranked()[0], [flow for flow in screen.frame.flows if flow.law == law]
        shared = {(flow, row) for flow, row in best if flow.law == law}
        if len(shared) > 1 and any(flow.is_reaction for flow in ways):
            screen.rebuild(best - shared, ways, len(shared) * (1 + len(law.grids)), best)


def _swap_shared(screen: Screen) -> None:
    """Try each law that one equation could have in place of a shared one in all of them at once."""
    best, *close = screen.ranked()[: 4 * KEPT]
    uses = Counter(flow.law for flow, _ in best if flow.law.grids for _ in flow.change)
    others: dict[Law, int] = {
        flow.law: row for choice in reversed(close) for flow, row in choice if flow.law.grids
    }
    for old in sorted((law for law, count in uses.items() if count > 1), key=lambda law: law.text):
        kept = frozenset(entry for entry in best if entry[0].law != old)
        states = {state for flow, _ in best - kept for state, _ in flow.change}
        for new in sorted(others.keys() - uses.keys(), key=lambda law: law.text):
            if set(new.variables) == set(old.variables):
                screen.record(kept | {(term(new, state), others[new]) for state in states})


def _simplify(screen: Screen) -> None:
    """Try each law without one of its inner constants, as a Hill term far below its K is a power."""
    best = screen.ranked()[0]
    values = screen.found[best].guess[1]
    for old in sorted({flow.law for flow, _ in best}, key=lambda law: law.text):
        own = sorted((flow for flow, _ in best if flow.law == old), key=lambda flow: flow.name)
        for law in screen.frame.laws:
            if law.grids and law.grids.keys() < old.grids.keys() and law.variables == old.variables:
                flows = [Flow(law, flow.change) for flow in own]
                if all(flow in screen.frame.flows for flow in flows):
                    inner = {flows[0].inner(name): values[own[0].inner(name)] for name in law.grids}
                    row = screen.row(flows[0], inner)
                    screen.record(frozenset(e for e in best if e[0].law != old) | {(f, row) for f in flows})


def _prune(screen: Screen, choice: Choice) -> None:
    """Drop terms while that helps. Some only made up for an inner constant that was still on its grid."""
    while True:
        moved = {state for flow, _ in choice if flow.law.grids for state, _ in flow.change}
        near = sorted((e for e in choice if moved & dict(e[0].change).keys()), key=lambda e: e[0].name)
        best = min([choice, *(screen.record(choice - {entry}) for entry in near)], key=screen.cost_of)
        if best is choice:
            return
        choice = best
