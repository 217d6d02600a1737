"""Invariants as the rate equations imply them, which is sharper than the samples alone."""

from collections.abc import Sequence
from itertools import combinations, islice

import numpy as np
from scipy.special import chdtri

from vid2dae.expr.terms import variable
from vid2dae.series import Array, TimeSeries
from vid2dae.sodas.relation import Relation
from vid2dae.systems.first_order.system import System
from vid2dae.systems.first_order.ties import Tie

# Rates cancel if what is left is this likely by chance, with each weight known no better than this share.
CANCELLING, SHARPEST = 1e-3, 1e-4
# No reaction turns one particle into more than this many.
MOST_COUNT = 6
# Subsets of the differential variables tried, smallest first.
MOST_SUBSETS = 3000
# A sum is kept by a simulation if it varies within runs by less than this share of its terms' variation.
KEPT = 0.02


def linear_invariants(system: System, errors: System, *, whole: bool) -> list[Relation]:
    """The shortest independent weighted sums of differential variables whose rates cancel term by term.

    With `whole`, weights that may be in the ratio of small whole numbers are taken to be.
    """
    moving = [(rule, error) for rule, error in zip(system.rates, errors.rates, strict=True) if rule.terms]
    terms = list(dict.fromkeys(term for rule, _ in moving for term in rule.terms))
    rates, stderr = (np.array([[pair[k].weight(term) for term in terms] for pair in moving]) for k in (0, 1))
    stderr = np.hypot(stderr, SHARPEST * rates)
    subsets = (list(s) for size in range(2, len(moving) + 1) for s in combinations(range(len(moving)), size))
    found: list[Relation] = []
    covered: list[set[int]] = []
    for subset in islice(subsets, MOST_SUBSETS):
        if any(earlier <= set(subset) for earlier in covered) or set(subset) <= set().union(*covered):
            continue
        if (weights := _cancelling(rates[subset], stderr[subset], whole)) is not None:
            names = tuple(variable(moving[i][0].variable) for i in subset)
            found.append(Relation(names, weights, np.zeros((len(subset),) * 2)))
            covered.append(set(subset))
    return found


def _cancelling(rates: Array, stderr: Array, whole: bool) -> Array | None:
    """Weights, the first being 1, that make these rows sum to zero within their errors."""
    used = np.any(rates != 0, axis=0)
    rates, stderr = rates[:, used], stderr[:, used]
    if np.any(np.count_nonzero(rates, axis=0) < 2):
        return None
    weights = 1 / np.linalg.norm(rates, axis=1)
    for _ in range(3):
        whitened = rates / np.linalg.norm(stderr * weights[:, None], axis=0).clip(np.finfo(float).tiny)
        weights = np.r_[1.0, np.linalg.lstsq(whitened[1:].T, -whitened[0])[0]]
    if not np.all(weights):
        return None
    counts = np.round(weights / np.abs(weights).min())
    if whole and np.abs(counts).max() <= MOST_COUNT and _cancels(counts, rates, stderr, fitted=0):
        return counts / counts[0]
    return weights if _cancels(weights, rates, stderr, fitted=len(weights) - 1) else None


def _cancels(weights: Array, rates: Array, stderr: Array, fitted: int) -> bool:
    misses = (weights @ rates) / np.linalg.norm(stderr * weights[:, None], axis=0).clip(np.finfo(float).tiny)
    return bool(np.sum(misses**2) < chdtri(max(len(misses) - fitted, 1), CANCELLING))


def drift(relation: Relation, simulated: TimeSeries) -> float:
    """How much the sum varies within the simulated runs, over how much its terms do."""
    parts = np.array([weight * term.evaluate(simulated.columns) for weight, term in relation.combination])
    for rows in simulated.runs():
        parts[:, rows] -= parts[:, rows].mean(axis=1, keepdims=True)
    return float(np.linalg.norm(parts.sum(axis=0)) / (np.linalg.norm(parts, axis=1).max() or 1.0))


def conserving(system: System, errors: System) -> list[Tie]:
    """The ties that keep each whole-numbered invariant exactly."""
    rules = {variable(rule.variable): rule for rule in system.rates}
    ties = []
    for invariant in linear_invariants(system, errors, whole=True):
        if np.all(invariant.coefficients / np.abs(invariant.coefficients).min() % 1 == 0):
            members = [(weight, rules[term]) for weight, term in invariant.combination]
            for term in dict.fromkeys(term for _, rule in members for term in rule.terms):
                ties.append(
                    Tie(tuple((weight, rule, term) for weight, rule in members if term in rule.terms))
                )
    return ties


def invariants(
    implied: Sequence[Relation], found: Sequence[Relation], simulated: TimeSeries
) -> list[Relation]:
    """Those that the rates imply, then the other certain ones in the samples that the simulation keeps."""
    named = frozenset().union(*(invariant.variables for invariant in implied))
    is_new = (r for r in found if not r.doubtful and (r.leading.degree > 1 or not r.variables & named))
    return [*implied, *(r for r in is_new if drift(r, simulated) < KEPT)]
