"""A reaction network, simulated in full or with its enzymes in quasi-steady state."""

from __future__ import annotations

import keyword
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import count

import numpy as np
import pandas as pd

from vid2dae.errors import InputError
from vid2dae.expr.parser import FUNCTIONS
from vid2dae.expr.program import Program
from vid2dae.expr.tree import Name, Node, Number, factors, product, spell, substituted, total
from vid2dae.series import Array
from vid2dae.systems.reactions.quasi_steady import QuasiSteady

# The matrices are dense and each solver step factors one; far above what discovery can take.
MOST_SPECIES, MOST_REACTIONS = 500, 5000
MOST_VALUES = 50_000_000  # in one simulated table: 400 MB
# Tight enough that "clean" data show no integration error to the noise estimate.
_TOLERANCE = 1e-11
_MOST_EVALUATIONS = 500_000  # of the rates in one run; a stiff network needs some thousands
# Words that an expression or a table already uses. In equations they get an underscore, as columns do.
_TAKEN = frozenset({"t", "run", "pi", "abs", *FUNCTIONS, *keyword.kwlist})
TIME = Name("t")


def symbol(name: str) -> str:
    """What a species or a parameter is called in an expression."""
    return f"{name}_" if name in _TAKEN else name


@dataclass(frozen=True)
class Reaction:
    flux: Node  # of the concentrations, the parameters and the time
    changes: Mapping[str, float]  # what a unit of flux adds to each concentration


@dataclass(frozen=True, kw_only=True)
class Network:
    """Species, reactions and the start of each run. Build one with `read_network` or `parse_network`."""

    species: tuple[str, ...]
    reactions: tuple[Reaction, ...]
    parameters: Mapping[str, float] = field(default_factory=dict)  # by their names in `equations`
    initial: Mapping[str, Sequence[float]] = field(default_factory=dict)  # one value, or one per run
    others_start_at_zero: bool = True  # or else a species without an initial value needs one to simulate
    assigned: Mapping[str, Node] = field(default_factory=dict)  # species that a formula gives at all times
    fast: tuple[str, ...] = ()  # the species in quasi-steady state; by default, enzymes and complexes
    source: str = "the network"

    def __post_init__(self) -> None:
        if not (self.reactions and self.states):
            raise InputError(f"{self.source} has no reactions")
        if len(self.species) > MOST_SPECIES or len(self.reactions) > MOST_REACTIONS:
            raise InputError(
                f"{self.source} is over the limit of {MOST_SPECIES} species and {MOST_REACTIONS} reactions"
            )
        if taken := sorted({"t", "run"} & set(self.species)):
            raise InputError(f"{self.source}: a species cannot be called {taken[0]}, a column of the table")
        self._check_known([*self.initial, *self.fast])

    @property
    def states(self) -> tuple[str, ...]:
        """The species that have a differential equation."""
        return tuple(name for name in self.species if name not in self.assigned)

    def equations(self) -> str:
        """The rate equations, one a line, in the names of `parameters`: `S' = -Vmax*S/(Km + S)`."""
        terms: dict[str, list[Node]] = {name: [] for name in self.states}
        for reaction in self.reactions:
            for name, change in reaction.changes.items():
                terms[name].append(product(map(_tidy, factors(change * reaction.flux))))
        lines = [f"{symbol(name)}' = {spell(total(parts))}" for name, parts in terms.items()]
        return "\n".join([*lines, *(f"{symbol(name)} = {spell(f)}" for name, f in self.assigned.items())])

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
            quasi_steady: hold the fast species at their steady state, which needs mass action.
            noise: Gaussian noise, as a fraction of each species' standard deviation in its run.
            seed: chooses the noise.
        """
        starts = self._starts(initial or {})
        if not (0 < duration < np.inf and points >= 2 and 0 <= noise < np.inf):
            raise InputError(
                "a simulation needs a positive duration, two points or more, and no negative noise"
            )
        if len(starts) * len(self.species) * points > MOST_VALUES:
            raise InputError(f"the table would hold over {MOST_VALUES:,} values; ask for fewer points")
        t = np.linspace(0, duration, points)
        try:
            follow = self._quasi_steady() if quasi_steady else self._in_full()
            clean = np.stack([self._with_assigned(t, follow(start, t)) for start in starts])
        except ArithmeticError as error:
            raise InputError(f"{self.source}: {error}") from None
        scatter = np.random.default_rng(seed).normal(size=clean.shape)
        noisy = clean + noise * clean.std(axis=1, keepdims=True) * scatter
        runs = {"run": np.repeat(np.arange(len(starts)), points)} if len(starts) > 1 else {}
        columns = dict(zip(self.species, np.vstack(list(noisy)).T, strict=True))
        return pd.DataFrame({**runs, "t": np.tile(t, len(starts)), **columns})

    def _compiled(self, formulas: Iterable[Node]) -> Program:
        """The formulas as a function of the time and the states."""
        outputs = [substituted(formula, self.parameters) for formula in formulas]
        return Program(outputs, [TIME.name, *map(symbol, self.states)])

    def _in_full(self) -> Callable[[Array, Array], Array]:
        fluxes = self._compiled(reaction.flux for reaction in self.reactions)
        changes = np.array([[r.changes.get(name, 0) for r in self.reactions] for name in self.states], float)

        def rate(time: float, state: Array) -> Array:
            flux = fluxes(np.concatenate([[time], state]))
            if np.isnan(flux).any():  # a solver's trial step can dip below zero, where a root has no value
                flux = fluxes(np.concatenate([[time], state.clip(0)]))
            return changes @ flux

        return partial(_integrate, rate)

    def _quasi_steady(self) -> Callable[[Array, Array], Array]:
        names = [symbol(name) for name in self.states]
        laws = [
            (substituted(r.flux, self.parameters), {symbol(name): n for name, n in r.changes.items()})
            for r in self.reactions
        ]
        try:
            balance = QuasiSteady(names, laws, [symbol(name) for name in self.fast])
        except InputError as error:
            raise InputError(f"{self.source}: {error}") from None
        return partial(balance.follow, _integrate)

    def _with_assigned(self, t: Array, states: Array) -> Array:
        if not self.assigned:
            return states
        with np.errstate(all="ignore"):
            return self._compiled(self.assigned.get(n, Name(symbol(n))) for n in self.species)(
                np.vstack([t, states.T])
            ).T

    def _starts(self, changed: Mapping[str, float | Sequence[float]]) -> Array:
        """(runs, states) initial concentrations."""
        self._check_known(list(changed))
        given = {**self.initial, **changed}
        if not self.others_start_at_zero and (unset := [name for name in self.states if name not in given]):
            raise InputError(f"{self.source}: {unset[0]} has no initial value; give one, as in {unset[0]}=1")
        values = [np.ravel(np.asarray(given.get(name, 0.0), float)) for name in self.states]
        if len({len(value) for value in values} - {1}) > 1 or not all(map(len, values)):
            raise InputError(f"{self.source}: give each species one initial value, or one for every run")
        starts = np.column_stack(np.broadcast_arrays(*values))
        if not np.isfinite(starts).all() or any(np.any(np.less(value, 0)) for value in changed.values()):
            raise InputError(f"{self.source}: an initial concentration is negative or not a number")
        at_zero = {**self.parameters, **dict.fromkeys(map(symbol, self.states), 0)}
        if not starts.any() and all(substituted(r.flux, at_zero) == Number(0) for r in self.reactions):
            raise InputError(
                f"{self.source}: everything starts at zero; give a value, such as {self.states[0]}=1"
            )
        return starts

    def _check_known(self, names: Sequence[str]) -> None:
        states = set(self.states)
        if unknown := [name for name in names if name not in states]:
            why = "is given by a rule" if unknown[0] in self.assigned else "takes part in no reaction"
            raise InputError(f"{self.source}: {unknown[0][:40]} {why}")


def _tidy(factor: Node) -> Node:
    """Whole numbers without a point, also where a compartment's size cancels only to rounding."""
    if not isinstance(factor, Number):
        return factor
    value = float(f"{factor.value:.15g}")
    return Number(int(value) if value % 1 == 0 and abs(value) < 2**53 else value)


def _integrate(rate: Callable[[float, Array], Array], start: Array, t: Array) -> Array:
    from scipy.integrate import solve_ivp  # every table is offered to this package, and few are simulated

    evaluations = count()

    def checked(time: float, state: Array) -> Array:
        change = rate(time, state)
        if next(evaluations) > _MOST_EVALUATIONS or not np.isfinite(change).all():
            raise ArithmeticError(
                f"the solution cannot be followed past t = {time:.4g}; shorten the duration"
            )
        return change

    floor = 0.01 * _TOLERANCE * (abs(start[start != 0]).min() if start.any() else 1.0)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        solution = solve_ivp(checked, (0, t[-1]), start, "LSODA", t, rtol=_TOLERANCE, atol=floor)
    if not solution.success:
        raise ArithmeticError("the solver could not follow the network; check its rate constants")
    return solution.y.T
