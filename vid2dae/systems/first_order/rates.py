"""The differential equations, from the narrowest library that serves as well as the whole."""

from collections.abc import Sequence

import numpy as np

from vid2dae.sodas.dynamics import DynamicsFinder
from vid2dae.sodas.selection import Motion
from vid2dae.sodas.terms import Term
from vid2dae.systems.first_order.priors import Findings

# A narrower library serves if it raises the misfit by less than this factor,
# or leaves less than this share more of the rate unexplained.
SAME_MISFIT, SAME_SHARE = 1.1, 0.01


def find_rates(
    findings: Findings, names: Sequence[str], library: Sequence[Term], likely: Sequence[Term], method: str
) -> list[Motion]:
    """One equation for each of `names`: in the `likely` terms, the linear ones, or else the whole library."""

    def among(terms: Sequence[Term], wanted: Sequence[str]) -> dict[str, Motion]:
        finder = DynamicsFinder(terms, variables=wanted, method=method, noise=findings.noise)
        return finder.fit(findings.series).equations_ if wanted else {}

    best, settled = among(library, names), set()
    if method == "auto":
        linear = [term for term in library if term.degree <= 1]
        for terms in (terms for terms in (likely, linear) if 0 < len(terms) < len(library)):
            settled |= {name for name, motion in best.items() if set(motion.terms) <= set(terms)}
            for name, motion in among(terms, [name for name in names if name not in settled]).items():
                if _serves(motion, best[name]):
                    best[name] = motion
                    settled.add(name)
    return [best[name] for name in names]


def difficulty(motion: Motion) -> tuple[float, int]:
    """A key that puts first the equations that are explained best and most simply."""
    return float(np.round(motion.unexplained, 1)), sum(1 + term.degree for term in motion.terms) or 99


def _serves(narrow: Motion, wide: Motion) -> bool:
    as_good = (
        narrow.misfit < SAME_MISFIT * max(wide.misfit, 1)
        or narrow.unexplained < wide.unexplained + SAME_SHARE
    )
    return bool(narrow.terms) and as_good
