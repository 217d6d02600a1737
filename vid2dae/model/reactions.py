"""First-order equations read as reactions: a term that several equations share is one rate."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import isclose

from vid2dae.expr.notation import Notation
from vid2dae.expr.parser import read
from vid2dae.expr.tree import Name, Number, Power, factors, names_in
from vid2dae.model.parts import Coefficient, Contents

# Coefficients that one reaction ties together agree to rounding error.
_SAME = 1e-9


@dataclass(frozen=True)
class Reaction:
    """It uses up so many of each species on its `left`, and makes those on its `right`, at this `rate`."""

    left: Mapping[str, float]
    right: Mapping[str, float]
    rate: Coefficient

    def arrow(self, words: Notation) -> str:
        def side(counts: Mapping[str, float]) -> str:
            names = (f"{count:.3g} {words.symbol(name)}".removeprefix("1 ") for name, count in counts.items())
            return " + ".join(names) or "∅"

        return f"{side(self.left)} → {side(self.right)}"

    def law(self, words: Notation) -> str:
        return words.term(read(self.rate.term), self.rate.value, self.rate.stderr)[1]


def scheme(model: Contents) -> list[Reaction]:
    """The reactions that add up to a model of concentrations, or none if it is of another kind.

    A species that is lost at a rate which does not depend on it is no concentration.
    """
    if model.system != "reactions" or not all(
        e.order == 1 and (e.terms or e.rhs == "0") for e in model.dynamics
    ):
        return []
    by_term: dict[str, dict[str, Coefficient]] = {}
    for equation in model.dynamics:
        for coefficient in equation.terms:
            by_term.setdefault(coefficient.term, {})[equation.variable] = coefficient
    species = {equation.variable for equation in model.dynamics}
    for term, shares in by_term.items():
        names = names_in(read(term))
        if (
            names
            and names <= species
            and any(c.value < 0 and name not in names for name, c in shares.items())
        ):
            return []
    return [reaction for shares in by_term.values() for reaction in _reactions(shares, species)]


def _reactions(shares: dict[str, Coefficient], species: set[str]) -> Iterator[Reaction]:
    """One reaction; or a branch for each product, where together they gain no more than one source loses."""
    losses = {name: c for name, c in shares.items() if c.value < 0}
    gains = {name: c for name, c in shares.items() if c.value > 0}
    left_over = -sum(c.value for c in shares.values())
    if len(losses) == 1 and len(gains) > 1 and left_over > _SAME * min(c.value for c in losses.values()):
        ((source, loss),) = losses.items()
        yield from (_reaction({source: -1, name: 1}, gain, species) for name, gain in gains.items())
        if left_over > -_SAME * loss.value:
            yield _reaction({source: -1}, Coefficient(loss.term, left_over), species)
        return
    unit = min(shares.values(), key=lambda c: abs(c.value))
    if not all(
        isclose(c.value / unit.value, round(c.value / unit.value), rel_tol=_SAME) for c in shares.values()
    ):
        unit = next(iter((losses or gains).values()))
    change = {name: float(f"{c.value / abs(unit.value):.12g}") for name, c in shares.items()}
    yield _reaction(change, Coefficient(unit.term, abs(unit.value), unit.stderr), species)


def _reaction(change: Mapping[str, float], rate: Coefficient, species: set[str]) -> Reaction:
    """Under mass action, a species in the rate that is not used up stands on both sides."""
    left = {name: -count for name, count in change.items() if count < 0}
    right = {name: count for name, count in change.items() if count > 0}
    parts = [(p.base, p.exponent) if isinstance(p, Power) else (p, 1) for p in factors(read(rate.term))]
    if all(isinstance(base, Name | Number) and power > 0 and power % 1 == 0 for base, power in parts):
        for base, power in parts:
            if isinstance(base, Name) and base.name in species and base.name not in left:
                left[base.name], right[base.name] = power, right.get(base.name, 0) + power
    return Reaction(left, right, rate)
