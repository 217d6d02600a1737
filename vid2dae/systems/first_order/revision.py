"""Revising the choice of terms by simulation, which tells similar ones apart better than the weak form.

A flow that leaves one variable usually enters another, so each equation is offered the others' terms.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from vid2dae.expr.terms import Term
from vid2dae.series import Array
from vid2dae.sodas.stepwise import Support, stepwise
from vid2dae.systems.first_order.system import Rule, System
from vid2dae.systems.first_order.validation import Outcome

# A term must lower χ² by this much: BIC for a few thousand samples, and the risk of picking one of many.
PRICE = 14.0
# Error beyond the noise is smooth, and counts as this many independent samples.
SYSTEMATIC_FREEDOM = 30
# Chance and the estimate's own error may raise the rough part of χ² by this factor.
CHANCE = 1.1
# With more weights than this on offer, the simulation would take too long.
MOST_OFFERED = 80
ROUNDS = 2


def revise(outcome: Outcome, required: Sequence[tuple[str, Term]]) -> Outcome:
    """Add, drop and swap terms on the linearised fit. `required` ones stay wherever their flow exists."""
    for _ in range(ROUNDS):
        system = outcome.fit.system
        flows = list(dict.fromkeys(term for rule in system.rates for term in rule.terms))
        places = [(rule, term) for rule in system.rates for term in flows]
        if len(places) > MOST_OFFERED or not np.isfinite(outcome.fit.chi_square):
            break
        wide = _widened(outcome, flows)
        fit = outcome.pieces.simulate(wide, outcome.fit.starts, slopes=True)
        if not np.isfinite(fit.slopes).all():
            break
        present = tuple(k for k, (rule, term) in enumerate(places) if term in rule.terms)
        keep = [k for k, (rule, term) in enumerate(places) if (rule.variable, term) in required]
        design, residual = outcome.pieces.reduced(fit)
        weights = wide.parameters[: len(places)] / np.diag(wide.directions)[: len(places)]
        chosen, solution = _select(design, residual, weights, present, keep)
        if chosen == present:
            break
        narrow = _narrowed(wide, places, chosen, solution * np.diag(wide.directions)[list(chosen)])
        trial = outcome.pieces.refine(narrow, outcome.fit.starts)
        allowance = PRICE * _scale(residual, outcome.fit.chi_square) * (len(set(present) - set(chosen)) + 0.1)
        if not trial.chi_square < outcome.fit.chi_square + allowance:
            break
        outcome = replace(outcome, fit=trial)
    return outcome


def _widened(outcome: Outcome, flows: list[Term]) -> System:
    """The same dynamics with every flow in every equation, the new ones at zero weight."""
    system = outcome.fit.system
    values = dict(zip(outcome.pieces.series.names, outcome.fit.simulated.T, strict=True))
    sizes = np.array([np.sqrt(np.mean(term.evaluate(values) ** 2)) or 1.0 for term in flows])
    rates = tuple(
        Rule(r.variable, tuple(flows), np.array([r.weight(t) for t in flows])) for r in system.rates
    )
    paces = [
        np.abs(rule.weights * sizes).max() or outcome.pieces.spread[rule.variable] / outcome.horizon
        for rule in rates
    ]
    free = block_diag(np.diag(np.outer(paces, 1 / sizes).ravel()), _constraint_directions(system))
    return replace(system, rates=rates, free=free)


def _narrowed(wide: System, places: list[tuple[Rule, Term]], chosen: Support, weights: Array) -> System:
    picked = [
        (places[k][0].variable, places[k][1], weight) for k, weight in zip(chosen, weights, strict=True)
    ]
    rates = tuple(
        Rule(
            name,
            tuple(t for n, t, _ in picked if n == name),
            np.array([w for n, _, w in picked if n == name]),
        )
        for name in wide.differential
    )
    free = block_diag(np.diag(np.diag(wide.directions)[list(chosen)]), _constraint_directions(wide))
    return replace(wide, rates=rates, free=free)


def _constraint_directions(system: System) -> Array:
    block = system.directions[sum(len(rule.terms) for rule in system.rates) :]
    return block[:, np.any(block != 0, axis=0)]


def _select(
    design: Array, residual: Array, weights: Array, start: Support, keep: list[int]
) -> tuple[Support, Array]:
    """The best set of the first `len(weights)` columns, and their weights. Further columns always stay."""
    count = len(weights)
    columns = design.reshape(-1, design.shape[2])
    target = residual.ravel() + columns[:, :count] @ weights
    lengths = np.linalg.norm(columns, axis=0).clip(np.finfo(float).tiny)
    triangle = np.asarray(np.linalg.qr(np.column_stack([columns / lengths, target]), mode="r"))

    def solve(support: Support) -> tuple[Array, float]:
        used = [*support, *range(count, len(lengths))]
        solution = np.linalg.lstsq(triangle[:, used], triangle[:, -1])[0]
        return (solution / lengths[used])[: len(support)], float(
            np.sum((triangle[:, used] @ solution - triangle[:, -1]) ** 2)
        )

    scale = _scale(residual, solve(tuple(range(count)))[1])

    def cost(supports: Sequence[Support]) -> Array:
        return np.array([solve(support)[1] / scale + PRICE * len(support) for support in supports])

    tried = stepwise(cost, count, start, keep) | stepwise(cost, count, range(count), keep)
    best = min(tried, key=tried.__getitem__)
    # Without a clear gain the weak form's choice stands.
    chosen = start if tried.get(start, np.inf) < tried[best] + 1 else best
    return chosen, solve(chosen)[0]


def _scale(residual: Array, chi_square: float) -> float:
    """The rise in χ² that one needless term would explain, were `chi_square` left by the best model."""
    rough = float(np.sum(np.diff(residual, axis=0) ** 2)) / 2
    return max(1.0, chi_square / residual.size, (chi_square - CHANCE * rough) / SYSTEMATIC_FREEDOM)
