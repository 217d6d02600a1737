"""Holding a DAE's weights to exact linear conditions, such as that a product gains what a substrate loses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space
from scipy.special import chdtri

from vid2dae.expr.terms import Term
from vid2dae.systems.first_order.system import Rule, System
from vid2dae.systems.first_order.validation import Outcome

# Ties are kept unless they raise χ² by more than would happen this often by chance.
REJECTION = 1e-3


@dataclass(frozen=True)
class Tie:
    """The sum of these multiples of rules' weights is `value`."""

    parts: tuple[tuple[float, Rule, Term], ...]
    value: float = 0.0


def tied(system: System, ties: Sequence[Tie]) -> System:
    """The nearest system that keeps the ties, and whose free directions do too."""
    if not ties:
        return system
    matrix = np.zeros((len(ties), len(system.parameters)))
    for row, tie in zip(matrix, ties, strict=True):
        for multiple, rule, term in tie.parts:
            row[system.position(rule, term)] += multiple
    lengths = np.linalg.norm(matrix @ system.directions, axis=1)
    free = lengths > 0
    conditions = (matrix @ system.directions)[free] / lengths[free, None]
    misses = (np.array([tie.value for tie in ties]) - matrix @ system.parameters)[free] / lengths[free]
    if not free.any():
        return system
    parameters = system.parameters + system.directions @ np.linalg.lstsq(conditions, misses)[0]
    directions = system.directions @ null_space(conditions)
    for tie in (tie for tie in ties if len(tie.parts) == 1):  # exactly, with no rounding error
        ((multiple, rule, term),) = tie.parts
        parameters[system.position(rule, term)], directions[system.position(rule, term)] = (
            tie.value / multiple,
            0,
        )
    return replace(system.with_parameters(parameters), free=directions)


def refit_with(outcome: Outcome, ties: Sequence[Tie]) -> Outcome:
    """The fit under these ties if the data allow them, and otherwise the fit as it was."""
    loose, system = outcome.fit, tied(outcome.fit.system, ties)
    count = loose.system.directions.shape[1] - system.directions.shape[1]
    if not count or not np.isfinite(loose.chi_square):
        return outcome
    fit = outcome.pieces.refine(system, loose.starts)
    scatter = max(1.0, loose.chi_square / np.count_nonzero(outcome.pieces.weight))
    allowed = fit.chi_square - loose.chi_square < scatter * chdtri(count, REJECTION)
    return replace(outcome, fit=fit) if allowed else outcome
