"""The differential equations: the simplest that any of a few nested libraries offers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vid2dae.expr.terms import Term
from vid2dae.sodas.dynamics import DynamicsFinder
from vid2dae.sodas.selection import Motion
from vid2dae.systems.first_order.priors import Findings

# An equation serves as well as another if its misfit is within this factor,
# or it leaves less than this share more of the rate unexplained.
SAME_MISFIT, SAME_SHARE = 1.1, 0.01
# Where the relations are approximate, so are the rates, by up to this share.
ROUGH_SHARE = 0.3
# An equation with this many terms is compared with what the further libraries offer.
LONG = 3


@dataclass(frozen=True)
class Libraries:
    refined: Sequence[Term]  # what the algebraic finder left
    likely: Sequence[Term] = ()  # the domain's first choice
    further: Sequence[Sequence[Term]] = ()  # others in which an equation may be shorter


def find_rates(findings: Findings, names: Sequence[str], libraries: Libraries, method: str) -> list[Motion]:
    """One equation for each of `names`."""

    def among(terms: Sequence[Term], wanted: Sequence[str]) -> dict[str, Motion]:
        finder = DynamicsFinder(terms, variables=wanted, method=method, noise=findings.noise)
        return finder.fit(findings.series).equations_ if wanted and terms else {}

    best = among(libraries.refined, names)
    if method == "paper":
        return list(best.values())
    open_ = [name for name in names if not _is_within(best[name], libraries.likely)]
    for name, motion in among(libraries.likely, open_).items():
        if _serves(motion, best[name]) or (findings.tolerance and motion.unexplained < ROUGH_SHARE):
            best[name] = motion
            open_.remove(name)
    for library in libraries.further:
        is_linear = all(term.degree <= 1 for term in library)
        wanted = [name for name in open_ if _size(best[name]) > 2 and (is_linear or _is_suspect(best[name]))]
        for name, motion in among(library, wanted).items():
            is_simpler = _size(motion) < _size(best[name]) and _serves(motion, best[name])
            if motion.terms and (is_simpler or not _serves(best[name], motion)):
                best[name] = motion
    return list(best.values())


def difficulty(motion: Motion) -> tuple[float, float]:
    """A key that puts first the equations that are explained best and most simply."""
    return float(np.round(motion.unexplained, 1)), _size(motion)


def _size(motion: Motion) -> float:
    return sum(1.5 + term.degree / 2 for term in motion.terms) or np.inf


def _is_within(motion: Motion, terms: Sequence[Term]) -> bool:
    return bool(motion.terms) and set(motion.terms) <= set(terms)


def _is_suspect(motion: Motion) -> bool:
    return len(motion.terms) >= LONG or motion.unexplained > SAME_SHARE


def _serves(motion: Motion, other: Motion) -> bool:
    as_good = motion.misfit < SAME_MISFIT * max(other.misfit, 1)
    return bool(motion.terms) and (as_good or motion.unexplained < other.unexplained + SAME_SHARE)
