"""Integrating a model with LSODA, which switches to a stiff method when it needs one.

Algebraic variables are solved for at every evaluation, so each value is consistent from the start.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.integrate import LSODA
from scipy.optimize import root

from vid2dae.errors import InputError
from vid2dae.expr.notation import Notation
from vid2dae.expr.parser import read
from vid2dae.expr.program import Program
from vid2dae.expr.tree import Call, Name, Node, Product, names_in, walk
from vid2dae.model.dae import Dae
from vid2dae.series import Array

if TYPE_CHECKING:
    from vid2dae.model.model import Model

# Well below any measurement's error, even after a thousand swings.
TOLERANCE = 1e-9
# sign(v) is rounded off within this fraction of v's size. A true jump makes a solver chatter for ever
# once dry friction holds the body; this way it creeps, a million times slower than it moved.
FRICTION_WIDTH = 1e-6
# Some minutes of work. A run whose pace would need more is stopped as soon as that is clear.
MOST_STEPS = 2_000_000
PACE_STEPS = 10_000
# The square root of the machine precision balances a difference quotient's two errors.
DIFFERENCE_STEP = 1.5e-8


@dataclass(frozen=True)
class Trajectory:
    """Values by name. If the simulation stopped early, `failure` says why, and the rest is NaN."""

    columns: dict[str, Array]
    failure: str | None = None


class _StoppedError(Exception):
    """The solution cannot be continued."""


class Simulator:
    """A model prepared for any number of runs.

    Attributes:
        states: the names that need an initial value.
        outputs: the measured variables that the equations give, then the other states.
    """

    def __init__(self, model: Model) -> None:
        if not model.dynamics:
            raise InputError("the model has no differential equations, so there is nothing to simulate")
        self._model, self._dae = model, (dae := Dae(model))
        self.states = dae.states
        velocities = set(dae.frequencies.values())
        measured = [name for name in model.variables if dae.gives(name)]
        self.outputs = list(
            dict.fromkeys([*measured, *(name for name in dae.states if name not in velocities)])
        )
        calls = (node for tree in dae.definitions.values() for node in walk(tree) if isinstance(node, Call))
        jumps = dict.fromkeys(call for call in calls if call.function == "sign")
        self._jumps = {f"sharpness {i}": jump for i, jump in enumerate(jumps)}
        rounded: dict[Node, Node] = {
            jump: Call("tanh", (Product((Name(name), *jump.parts)),)) for name, jump in self._jumps.items()
        }
        inputs = [*dae.states, *dae.unknowns, *dae.totals, *self._jumps, "t"]
        try:
            self._rates = Program(dae.rates, inputs, dae.definitions | rounded)
            self._residuals = Program(dae.residuals, inputs, dae.definitions)
            self._outputs = Program([Name(name) for name in self.outputs], inputs, dae.definitions)
        except InputError as error:
            raise InputError(f"the model cannot be simulated: {_lacking(model, dae) or error}") from None

    def state_called(self, spelling: str) -> str | None:
        """The state with this name, or printed like this (θ', or the user's label), if there is one."""
        printed = Notation(self._model.variables, self._model.labels)
        names = {printed.symbol(name): name for name in self.states}
        names |= {label: name for name, label in self._model.labels.items()}
        name = spelling if spelling in self.states else names.get(spelling, re.sub("'$", "_dot", spelling))
        name = self._dae.frequencies.get(name, name)
        return name if name in self.states else None

    def run(
        self, times: Array, initial: Mapping[str, float], *, run: int = 0, most_steps: int = MOST_STEPS
    ) -> Trajectory:
        """Integrate from `times[0]`, with the invariants' values of this `run` where they are needed.

        `initial` has each state, and may have first guesses for the algebraic variables.
        """
        dae = self._dae
        initial = {dae.frequencies.get(name, name): value for name, value in initial.items()}
        if missing := [name for name in dae.states if name not in initial]:
            raise InputError(
                f"the model stores no initial value for {', '.join(missing[:8])}; give one for each"
            )
        start = [initial[name] for name in dae.states] + [initial.get(name, 1.0) for name in dae.unknowns]
        point = np.array([*start, *self._totals(run), *(0.0 for _ in self._jumps), times[0]], dtype=float)
        points = np.full((len(point), len(times)), np.nan)
        failure = None
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "lsoda", UserWarning)  # its status says the same
            try:
                self._integrate(point, times, points, most_steps)
            except _StoppedError as stop:
                failure = f"the simulation stopped at t = {point[-1]:.6g}, because {stop}"
            values = np.where(np.isnan(points[-1]), np.nan, self._outputs(points))
        return Trajectory(dict(zip(self.outputs, values, strict=True)), failure)

    def _totals(self, run: int) -> list[float]:
        invariants = [self._model.invariants[i] for i in self._dae.totals.values()]
        if short := [invariant.expr for invariant in invariants if len(invariant.values) <= run]:
            raise InputError(f"the model cannot be simulated: it stores no value of {short[0]} for run {run}")
        return [invariant.values[run] for invariant in invariants]

    def _integrate(self, point: Array, times: Array, points: Array, most_steps: int) -> None:
        """Fill a column of `points` for each time. `point` holds the inputs of the latest evaluation."""
        count, origin = len(self.states), times[0]
        elapsed = times - origin  # a clock that starts at 1.7e9 would leave no digits for small steps

        def rates(t: float, state: Array) -> Array:
            return self._rates(self._move(point, origin + t, state))

        def jacobian(t: float, state: Array) -> Array:
            steps = DIFFERENCE_STEP * np.maximum(np.abs(state), FRICTION_WIDTH * sizes)
            moved = np.repeat(self._move(point, origin + t, state)[:, None], count, axis=1)
            moved[:count] += np.diag(steps)
            return (self._rates(moved) - self._rates(point)[:, None]) / steps

        start = point[:count].copy()
        slope = rates(0.0, start)
        if not np.isfinite(slope).all():
            raise _StoppedError("the equations have no finite value there")
        points[:, 0] = point
        sizes = self._sizes(start, slope, elapsed[-1] or 1.0)
        size_of = dict(zip(self.states, sizes, strict=True))
        for i, jump in enumerate(self._jumps.values(), len(point) - 1 - len(self._jumps)):
            point[i] = 1 / (FRICTION_WIDTH * max(size_of.get(n, sizes.min()) for n in names_in(jump) or [""]))
        jac = None if self._dae.unknowns else jacobian
        solver = LSODA(rates, 0.0, start, elapsed[-1], rtol=TOLERANCE, atol=TOLERANCE * sizes / 10, jac=jac)
        for rows, states in _samples(solver, elapsed, most_steps):
            self._record(point, times[rows], states, points[:, rows])

    def _record(self, point: Array, times: Array, states: Array, out: Array) -> None:
        if self._dae.unknowns:
            for i, t in enumerate(times):
                out[:, i] = self._move(point, t, states[:, i])
        else:
            out[:], out[: len(states)], out[-1] = point[:, None], states, times

    def _move(self, point: Array, t: float, state: Array) -> Array:
        """Set the time and state, and solve for the algebraic variables from their last values."""
        point[: len(state)], point[-1] = state, t
        if self._dae.unknowns:
            algebraic = slice(len(state), len(state) + len(self._dae.unknowns))

            def residuals(guess: Array) -> Array:
                point[algebraic] = guess
                return self._residuals(point)

            solution = root(residuals, point[algebraic].copy(), tol=TOLERANCE / 10)
            point[algebraic] = solution.x
            if not solution.success and not _is_root(residuals, solution.x):
                raise _StoppedError(
                    f"the constraints cannot be solved for {', '.join(self._dae.unknowns[:8])}"
                )
        return point

    def _sizes(self, start: Array, slope: Array, duration: float) -> Array:
        """A rough size of each state, so that the tolerances do not depend on the units."""
        sizes = np.abs(start)
        for i, rate in enumerate(self._dae.rates[:-1]):
            if rate == Name(self.states[i + 1]):  # a position, followed by its velocity
                sizes[i + 1] = max(sizes[i + 1], np.sqrt(abs(slope[i + 1]) * sizes[i]))
        sizes = np.maximum(sizes, np.abs(slope) * duration * 1e-3)
        return np.where(sizes > 0, sizes, sizes[sizes > 0].min() if sizes.any() else 1.0)


def _samples(solver: LSODA, times: Array, most_steps: int) -> Iterator[tuple[slice, Array]]:
    """Step to the last time, giving the rows that each step passes and the states there."""
    done, steps, mark, stretch = 1, 0, 0.0, min(PACE_STEPS, most_steps)
    while done < len(times):
        solver.step()
        if solver.status == "failed" or not np.isfinite(solver.y).all() or solver.t == solver.t_old:
            raise _StoppedError("the solution grows without bound or has no finite value")
        if solver.t >= times[done]:
            rows = slice(done, done := int(np.searchsorted(times, solver.t, side="right")))
            yield rows, solver.dense_output()(times[rows])
        if (steps := steps + 1) % stretch == 0 and done < len(times):
            pace, mark = (solver.t - mark) / stretch, solver.t
            if pace * (most_steps - steps) < times[-1] - solver.t:
                raise _StoppedError(f"it would take over {most_steps:,} steps; try a shorter duration")


def _lacking(model: Model, dae: Dae) -> str:
    """Names the variables of the constraints that are neither differential nor meant to be algebraic."""
    used = set().union(*(names_in(read(rule.expr)) for rule in model.constraints))
    used -= {rule.solves_for for rule in model.constraints}
    names = [name for name in model.variables if name in used and not dae.gives(name)]
    return f"no equation gives {', '.join(names[:8])}" if names else ""


def _is_root(residuals: Callable[[Array], Array], guess: Array) -> bool:
    """MINPACK reports no progress when it starts on the root; there, any nudge is far worse."""
    nudged = np.linalg.norm(residuals(guess * (1 + 1e-6)))
    return bool(np.linalg.norm(residuals(guess)) <= 1e-3 * nudged)
