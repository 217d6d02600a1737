"""A reaction network, simulated by mass action or with its enzymes in quasi-steady state."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.integrate import solve_ivp

from vid2dae.errors import InputError
from vid2dae.series import Array

# The matrices are dense and each solver step factors one; far above what discovery can take.
MOST_SPECIES, MOST_REACTIONS = 500, 5000
MOST_VALUES = 50_000_000  # in one simulated table: 400 MB
# Tight enough that "clean" data show no integration error to the noise estimate.
_TOLERANCE = 1e-11
_MOST_EVALUATIONS = 500_000  # of the rates in one run; a stiff network needs some thousands


@dataclass(frozen=True)
class Reaction:
    """One direction of a reaction. Its flux is `rate` times each concentration to its order."""

    rate: float
    orders: Mapping[str, float]
    changes: Mapping[str, float]  # what a unit of flux adds to each concentration

    @property
    def products(self) -> dict[str, float]:
        names = {**self.orders, **self.changes}
        after = {name: self.orders.get(name, 0) + self.changes.get(name, 0) for name in names}
        return {name: amount for name, amount in after.items() if amount > 0}


@dataclass(frozen=True, kw_only=True)
class Network:
    """Species, reactions and the start of each run. Build one with `read_network` or `parse_network`."""

    species: tuple[str, ...]
    reactions: tuple[Reaction, ...]
    initial: Mapping[str, Sequence[float]] = field(default_factory=dict)  # one value, or one per run
    fast: tuple[str, ...] = ()  # the species in quasi-steady state; by default, enzymes and complexes
    source: str = "the network"

    def __post_init__(self) -> None:
        if not self.reactions:
            raise InputError(f"{self.source} has no reactions")
        if len(self.species) > MOST_SPECIES or len(self.reactions) > MOST_REACTIONS:
            raise InputError(
                f"{self.source} is over the limit of {MOST_SPECIES} species and {MOST_REACTIONS} reactions"
            )
        if taken := sorted({"t", "run"} & set(self.species)):
            raise InputError(f"{self.source}: a species cannot be called {taken[0]}, a column of the table")
        self._check_known([*self.initial, *self.fast])

    def simulate(
        self,
        duration: float,
        *,
        points: int = 200,
        initial: Mapping[str, float | Sequence[float]] | None = None,
        quasi_steady: bool = False,
        noise: float = 0.0,
        seed: int = 0,
    ) -> pd.DataFrame:
        """A table with `run` (if there are several), `t` and each species.

        Args:
            duration: the length of each run, in the time unit of the rate constants.
            points: samples in each run.
            initial: concentrations that replace the network's own; a list gives one run for each value.
            quasi_steady: hold the fast species at their steady state, instead of full mass action.
            noise: Gaussian noise, as a fraction of each species' standard deviation in its run.
            seed: chooses the noise.
        """
        starts = self._starts(initial or {})
        if not (0 < duration < np.inf and points >= 2 and 0 <= noise < np.inf):
            raise InputError(
                "a simulation needs a positive duration, two points or more, and no negative noise"
            )
        if starts.size * points > MOST_VALUES:
            raise InputError(f"the table would hold over {MOST_VALUES:,} values; ask for fewer points")
        kinetics = _Kinetics(self)
        follow = _QuasiSteady(self, kinetics).follow if quasi_steady else kinetics.follow
        t = np.linspace(0, duration, points)
        try:
            clean = np.stack([follow(start, t) for start in starts])
        except ArithmeticError as error:
            raise InputError(f"{self.source}: {error}") from None
        scatter = np.random.default_rng(seed).normal(size=clean.shape)
        noisy = clean + noise * clean.std(axis=1, keepdims=True) * scatter
        runs = {"run": np.repeat(np.arange(len(starts)), points)} if len(starts) > 1 else {}
        columns = dict(zip(self.species, np.vstack(list(noisy)).T, strict=True))
        return pd.DataFrame({**runs, "t": np.tile(t, len(starts)), **columns})

    def _starts(self, changed: Mapping[str, float | Sequence[float]]) -> Array:
        """(runs, species) initial concentrations."""
        self._check_known(list(changed))
        given = {**self.initial, **changed}
        values = [np.ravel(np.asarray(given.get(name, 0.0), float)) for name in self.species]
        if len({len(value) for value in values} - {1}) > 1 or not all(map(len, values)):
            raise InputError(f"{self.source}: give each species one initial value, or one for every run")
        starts = np.column_stack(np.broadcast_arrays(*values))
        if not np.all((starts >= 0) & (starts < np.inf)):
            raise InputError(f"{self.source}: an initial concentration is negative or not a number")
        if not starts.any() and all(reaction.orders for reaction in self.reactions):
            raise InputError(
                f"{self.source}: everything starts at zero; give a value, such as {self.species[0]}=1"
            )
        return starts

    def _check_known(self, names: Sequence[str]) -> None:
        if unknown := [name for name in names if name not in self.species]:
            raise InputError(f"{self.source}: {unknown[0][:40]} takes part in no reaction")


def _catalysts(reactions: Sequence[Reaction]) -> set[str]:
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


class _Kinetics:
    """The law of mass action as arrays."""

    def __init__(self, network: Network) -> None:
        names, reactions = network.species, network.reactions
        self.rates = np.array([reaction.rate for reaction in reactions])
        self.orders = np.array([[r.orders.get(name, 0) for name in names] for r in reactions], float)
        self.stoichiometry = np.array([[r.changes.get(name, 0) for r in reactions] for name in names], float)
        self._fractional = (self.orders % 1).any(axis=0)

    def flux(self, state: Array) -> Array:
        # A solver's trial step can dip below zero, where a fractional power has no value.
        return self.rates * np.prod(np.where(self._fractional, state.clip(0), state) ** self.orders, axis=1)

    def follow(self, start: Array, t: Array) -> Array:
        return _integrate(lambda state: self.stoichiometry @ self.flux(state), start, t)


class _QuasiSteady:
    """The fast species balance at once, keeping their conserved totals (Briggs and Haldane, 1925)."""

    def __init__(self, network: Network, kinetics: _Kinetics) -> None:
        self._kinetics = kinetics
        self._fast = np.isin(network.species, list(network.fast or _catalysts(network.reactions)))
        if self._fast.all() or not self._fast.any():
            raise InputError(
                f"{network.source}: cannot tell which species are fast; name some of them, but not all, "
                "as in 'fast: E, AE' or --fast E,AE"
            )
        self._carrier = kinetics.orders[:, self._fast]
        if not np.isin(self._carrier, (0, 1)).all() or self._carrier.sum(axis=1).max() > 1:
            raise InputError(
                f"{network.source}: fast species react with each other, so their steady state may not be "
                "unique; name fewer fast species, or use mass action"
            )
        turnover = kinetics.stoichiometry[self._fast]
        self._balances = linalg.orth(turnover).T @ turnover
        self._totals = linalg.null_space(turnover.T).T

    def follow(self, start: Array, t: Array) -> Array:
        totals, stoichiometry = self._totals @ start[self._fast], self._kinetics.stoichiometry[~self._fast]

        def rate(slow: Array) -> Array:
            return stoichiometry @ self._kinetics.flux(self._complete(slow, totals))

        return np.array([self._complete(slow, totals) for slow in _integrate(rate, start[~self._fast], t)])

    def _complete(self, slow: Array, totals: Array) -> Array:
        """Every concentration, given the slow ones. The balances are linear in the fast species."""
        state = np.ones(len(self._fast))
        state[~self._fast] = slow
        per_unit = self._balances * self._kinetics.flux(state)
        supply = per_unit @ (1 - self._carrier.sum(axis=1))
        try:
            state[self._fast] = np.linalg.solve(
                np.vstack([per_unit @ self._carrier, self._totals]), np.concatenate([-supply, totals])
            )
        except np.linalg.LinAlgError:
            raise ArithmeticError("the fast species have no single steady state; use mass action") from None
        return state


def _integrate(rate: Callable[[Array], Array], start: Array, t: Array) -> Array:
    evaluations = count()

    def checked(time: float, state: Array) -> Array:
        change = rate(state)
        if next(evaluations) > _MOST_EVALUATIONS or not np.isfinite(change).all():
            raise ArithmeticError(
                f"the solution cannot be followed past t = {time:.4g}; shorten the duration"
            )
        return change

    floor = 0.01 * _TOLERANCE * (start[start > 0].min() if start.any() else 1.0)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        solution = solve_ivp(checked, (0, t[-1]), start, "LSODA", t, rtol=_TOLERANCE, atol=floor)
    if not solution.success:
        raise ArithmeticError("the solver could not follow the network; check its rate constants")
    return solution.y.T
