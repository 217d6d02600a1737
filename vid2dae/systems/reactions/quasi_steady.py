"""Mass action with the enzymes and their complexes in quasi-steady state."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import TypeAlias

import numpy as np
from scipy import linalg

from vid2dae.errors import InputError
from vid2dae.expr.program import Program
from vid2dae.expr.tree import Name, Node, Power, Product, Sum, names_in
from vid2dae.series import Array

# A product of powers of concentrations, and a weighted sum of them.
Monomial: TypeAlias = tuple[tuple[str, float], ...]
Polynomial: TypeAlias = dict[Monomial, float]

_MOST_TERMS = 1000  # of one rate law multiplied out; a reversible step has two


@dataclass(frozen=True)
class _Step:
    """One direction of a reaction. Its flux is `rate` times each concentration to its order."""

    rate: float
    orders: Mapping[str, float]
    changes: Mapping[str, float]

    @property
    def products(self) -> dict[str, float]:
        names = {**self.orders, **self.changes}
        after = {name: self.orders.get(name, 0) + self.changes.get(name, 0) for name in names}
        return {name: amount for name, amount in after.items() if amount > 0}


class QuasiSteady:
    """The fast species balance at once, keeping their conserved totals (Briggs and Haldane, 1925).

    Each of `laws` is a flux, with numbers for its constants, and what it adds to each species.
    """

    def __init__(
        self, names: Sequence[str], laws: Iterable[tuple[Node, Mapping[str, float]]], fast: Sequence[str]
    ) -> None:
        steps = [  # a negative term of a rate law runs backwards
            _Step(abs(rate), dict(orders), {name: np.sign(rate) * n for name, n in changes.items()})
            for flux, changes in laws
            for orders, rate in _expanded(flux).items()
            if rate
        ]
        self._fast = np.isin(names, list(fast or _catalysts(steps)))
        if self._fast.all() or not self._fast.any() or not steps:
            raise InputError(
                "cannot tell which species are fast; name some of them, but not all, "
                "as in 'fast: E, AE' or --fast E,AE"
            )
        self._rates = np.array([step.rate for step in steps])
        self._orders = np.array([[step.orders.get(name, 0) for name in names] for step in steps], float)
        self._fractional = (self._orders % 1).any(axis=0)
        self._carrier = self._orders[:, self._fast]
        if not np.isin(self._carrier, (0, 1)).all() or self._carrier.sum(axis=1).max() > 1:
            raise InputError(
                "fast species react with each other, so their steady state may not be unique; "
                "name fewer fast species, or use mass action"
            )
        changes = np.array([[step.changes.get(name, 0) for step in steps] for name in names], float)
        turnover, self._slow_changes = changes[self._fast], changes[~self._fast]
        self._balances = linalg.orth(turnover).T @ turnover
        self._totals = linalg.null_space(turnover.T).T

    def follow(self, integrate: Callable[..., Array], start: Array, t: Array) -> Array:
        """(times, species) concentrations. `integrate(rate, start, t)` solves for the slow ones."""
        totals = self._totals @ start[self._fast]

        def rate(_: float, slow: Array) -> Array:
            return self._slow_changes @ self._flux(self._complete(slow, totals))

        return np.array([self._complete(slow, totals) for slow in integrate(rate, start[~self._fast], t)])

    def _flux(self, state: Array) -> Array:
        # A solver's trial step can dip below zero, where a fractional power has no value.
        return self._rates * np.prod(np.where(self._fractional, state.clip(0), state) ** self._orders, axis=1)

    def _complete(self, slow: Array, totals: Array) -> Array:
        """Every concentration, given the slow ones. The balances are linear in the fast species."""
        state = np.ones(len(self._fast))
        state[~self._fast] = slow
        per_unit = self._balances * self._flux(state)
        supply = per_unit @ (1 - self._carrier.sum(axis=1))
        try:
            state[self._fast] = np.linalg.solve(
                np.vstack([per_unit @ self._carrier, self._totals]), np.concatenate([-supply, totals])
            )
        except np.linalg.LinAlgError:
            raise ArithmeticError("the fast species have no single steady state; use mass action") from None
        return state


def _catalysts(reactions: Sequence[_Step]) -> set[str]:
    """Enzymes and their complexes: what binds a partner, and is later released beside another."""
    fates: dict[str, list[dict[str, float]]] = {}
    for reaction in reactions:
        if len(reaction.orders) == 1:
            fates.setdefault(next(iter(reaction.orders)), []).append(reaction.products)
    found: set[str] = set()
    for binding in (r for r in reactions if len(r.orders) == 2 and len(r.products) == 1):
        complexes = list(binding.products)
        for name in complexes:  # grows as one complex turns into the next
            complexes += {n for fate in fates.get(name, ()) if len(fate) == 1 for n in fate} - set(complexes)
        for fate in (fate for name in complexes for fate in fates.get(name, ())):
            if len(fate) > 1 and len(enzyme := set(fate) & set(binding.orders)) == 1:
                found |= enzyme | set(complexes)
    # A dead-end complex, such as an enzyme with its inhibitor, holds enzyme too.
    bound = (r for r in reactions if len(r.orders) == 2 and len(r.products) == 1 and found & set(r.orders))
    return found.union(*(reaction.products for reaction in bound))


def _expanded(flux: Node) -> Polynomial:
    """A rate law multiplied out into mass-action terms."""
    if not names_in(flux):
        return {(): float(Program([flux], [])(np.empty(0))[0])}
    match flux:
        case Name(name) if name != "t":
            return {((name, 1.0),): 1.0}
        case Sum(parts):
            return _sum(term for part in parts for term in _expanded(part).items())
        case Product(parts):
            return reduce(_times, map(_expanded, parts))
        case Power(base, power) if power > 0 and len(terms := _expanded(base)) == 1:
            ((orders, weight),) = terms.items()
            if weight > 0 or power % 1 == 0:
                return {tuple((name, n * power) for name, n in orders): weight**power}
    raise InputError("a rate law is not mass action, which a quasi-steady state needs; simulate it in full")


def _times(left: Polynomial, right: Polynomial) -> Polynomial:
    if len(left) * len(right) > _MOST_TERMS:
        raise InputError("a rate law is too large to multiply out; simulate it in full")
    return _sum(
        (tuple(sorted((Counter(dict(a)) + Counter(dict(b))).items())), left[a] * right[b])
        for a, b in product(left, right)
    )


def _sum(terms: Iterable[tuple[Monomial, float]]) -> Polynomial:
    total: Polynomial = defaultdict(float)
    for orders, weight in terms:
        total[orders] += weight
    return dict(total)
