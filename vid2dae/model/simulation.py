"""Integrating a model with LSODA, which switches to a stiff method when it needs one.

Algebraic variables are solved for at every evaluation, so each value is consistent from the start.
"""

import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy.integrate import LSODA
from scipy.linalg import lapack
from scipy.optimize import root

from vid2dae.errors import InputError
from vid2dae.expr.notation import Notation
from vid2dae.expr.parser import read
from vid2dae.expr.program import Program
from vid2dae.expr.tree import Call, Name, Node, Power, Product, names_in, walk
from vid2dae.model.dae import Dae
from vid2dae.model.drives import Drive
from vid2dae.model.events import Trigger
from vid2dae.model.parts import Contents, Run
from vid2dae.series import Array

# Well below any measurement's error, even after a thousand swings.
TOLERANCE = 1e-9
# A measured input is noisy and has a kink at each sample, so more than this would only cost steps.
DRIVEN_TOLERANCE = 1e-7
# sign(v) is rounded off within this fraction of v's size. A true jump makes a solver chatter for ever
# once dry friction holds the body; this way it creeps, a million times slower than it moved.
FRICTION_WIDTH = 1e-6
# Some minutes of work. A run whose pace would need more is stopped as soon as that is clear.
MOST_STEPS = 2_000_000
PACE_STEPS = 10_000
# Further steps that are allowed for each sample of an input.
STEPS_A_SAMPLE = 50
# Newton's method from the last solution needs three or four; past this, a safer method takes over.
CHORD_STEPS = 12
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

    def __init__(self, model: Contents) -> None:
        if not model.dynamics:
            raise InputError("the model has no differential equations, so there is nothing to simulate")
        self._model, self._dae = model, (dae := Dae(model))
        self.states = dae.states
        self._slopes: tuple[Array, Array, Array] | None = None  # of the constraints: LU, pivots, column sizes
        velocities = set(dae.frequencies.values())
        measured = [name for name in model.variables if dae.gives(name)]
        self.outputs = list(
            dict.fromkeys(
                [
                    *measured,
                    *(name for name in dae.states if name not in velocities),
                    *filter(dae.gives, dae.algebraic),
                ]
            )
        )
        calls = (node for tree in dae.definitions.values() for node in walk(tree) if isinstance(node, Call))
        jumps = dict.fromkeys(call for call in calls if call.function == "sign")
        self._jumps = {f"sharpness {i}": jump for i, jump in enumerate(jumps)}
        rounded: dict[Node, Node] = {
            jump: Call("tanh", (Product((Name(name), *jump.parts)),)) for name, jump in self._jumps.items()
        }
        roots = _roots(dae)
        self._rooted = [dae.states.index(name) for root in roots for name in names_in(root)]
        first = len(dae.states) + len(dae.unknowns) + len(dae.totals)
        self._inputs, self._drive = slice(first, first + len(dae.inputs)), Drive((), Run(0.0, 0.0))
        inputs = [*dae.states, *dae.unknowns, *dae.totals, *dae.inputs, *self._jumps, "t"]
        try:
            self._rates = Program(dae.rates, inputs, dae.definitions | rounded | roots)
            self._residuals = Program(dae.residuals, inputs, dae.definitions)
            self._outputs = Program([Name(name) for name in self.outputs], inputs, dae.definitions | roots)
            self._triggers = [Trigger(event, dae, inputs) for event in model.events]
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
        self,
        times: Array,
        initial: Mapping[str, float],
        *,
        run: int = 0,
        most_steps: int = MOST_STEPS,
        drive: Drive | None = None,
    ) -> Trajectory:
        """Integrate from `times[0]`, with the invariants' values of this `run` where they are needed.

        `initial` has each state, and may have first guesses for the algebraic variables. The inputs
        are those recorded in the run, unless `drive` gives others.
        """
        dae, runs, self._slopes = self._dae, self._model.runs, None
        self._drive = drive or Drive(dae.inputs, runs[run] if run < len(runs) else Run(0.0, 0.0))
        initial = {dae.frequencies.get(name, name): value for name, value in initial.items()}
        if missing := [name for name in dae.states if name not in initial]:
            raise InputError(
                f"the model stores no initial value for {', '.join(missing[:8])}; give one for each"
            )
        start = [initial[name] for name in dae.states] + [initial.get(name, 1.0) for name in dae.unknowns]
        point = np.array(
            [*start, *self._totals(run), *(0.0 for _ in (*dae.inputs, *self._jumps)), times[0]], dtype=float
        )
        points = np.full((len(point), len(times)), np.nan)
        failure = None
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "lsoda", UserWarning)  # its status says the same
            try:
                self._integrate(point, times, points, most_steps + STEPS_A_SAMPLE * self._drive.samples)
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
            slope = self._rates(self._move(point, origin + t, state))
            for trigger in self._triggers:
                slope = trigger.held(point, slope)
            return slope

        def jacobian(t: float, state: Array) -> Array:
            steps = DIFFERENCE_STEP * np.maximum(np.abs(state), FRICTION_WIDTH * sizes)
            moved = np.repeat(self._move(point, origin + t, state)[:, None], count, axis=1)
            moved[:count] += np.diag(steps)
            return (self._rates(moved) - self._rates(point)[:, None]) / steps

        def solver_from(t: float, state: Array) -> LSODA:
            is_plain = not (self._dae.unknowns or any(trigger.is_resting for trigger in self._triggers))
            rtol = DRIVEN_TOLERANCE if self._drive.span else TOLERANCE
            limits = {"rtol": rtol, "atol": rtol * sizes / 10, "max_step": self._drive.step}
            return LSODA(rates, t, state, elapsed[-1], jac=jacobian if is_plain else None, **limits)

        def within(t: Array) -> Array:
            return self._points(point, origin + t, solver.dense_output()(t))

        state = point[:count].copy()
        slope = self._rates(self._move(point, origin, state))
        if not np.isfinite(slope).all() or np.any(
            state[self._rooted] < -np.abs(slope[self._rooted]) * elapsed[-1]
        ):
            raise _StoppedError("the equations have no finite value there")
        points[:, 0] = point
        sizes = self._sizes(state, slope, elapsed[-1] or 1.0)
        size_of = dict(zip(self.states, sizes, strict=True))
        for i, jump in enumerate(self._jumps.values(), len(point) - 1 - len(self._jumps)):
            point[i] = 1 / (FRICTION_WIDTH * max(size_of.get(n, sizes.min()) for n in names_in(jump) or [""]))
        for trigger in self._triggers:
            if trigger.begin(point, sizes):
                state = point[:count] = trigger.fire(point, self._rates)
        solver, done, pace = solver_from(0.0, state), 1, _Pace(elapsed[-1], most_steps)
        while done < len(times):
            pace.step(solver)
            moments = [trigger.time_within(within, solver.t_old, solver.t) for trigger in self._triggers]
            if (reached := min([solver.t, *moments])) >= elapsed[done]:
                rows = slice(done, done := int(np.searchsorted(elapsed, reached, side="right")))
                points[:, rows] = within(elapsed[rows])
            if reached in moments:
                now = within(np.array([reached]))[:, 0]
                for trigger in compress(self._triggers, np.equal(moments, reached)):
                    now[:count] = trigger.fire(now, self._rates)
                solver = solver_from(reached, now[:count])

    def _points(self, point: Array, times: Array, states: Array) -> Array:
        """(names, k) the point at each of these times and (states, k)."""
        if self._dae.unknowns:
            return np.array([self._move(point, t, x).copy() for t, x in zip(times, states.T, strict=True)]).T
        points = np.repeat(point[:, None], len(times), axis=1)
        points[: len(states)], points[self._inputs], points[-1] = states, self._drive(times), times
        return points

    def _move(self, point: Array, t: float, state: Array) -> Array:
        """Set the time and state, and solve for the algebraic variables from their last values."""
        point[: len(state)], point[-1] = state, t
        if self._dae.inputs:
            point[self._inputs] = self._drive(point[-1:])[:, 0]
        if self._dae.unknowns:
            algebraic = slice(len(state), len(state) + len(self._dae.unknowns))

            def residuals(guess: Array) -> Array:
                point[algebraic] = guess
                return self._residuals(point)

            if self._chord(point, algebraic):
                return point
            solution = root(residuals, point[algebraic].copy(), tol=TOLERANCE / 10)
            point[algebraic] = solution.x
            if not solution.success and not _is_root(residuals, solution.x):
                raise _StoppedError(
                    f"the constraints cannot be solved for {', '.join(self._dae.unknowns[:8])}"
                )
        return point

    def _chord(self, point: Array, algebraic: slice) -> bool:
        """Newton's method, which keeps its Jacobian for as long as that converges fast; False if it fails.

        A power grid has a hundred unknowns, and a new Jacobian at each evaluation would take all the time.
        """
        start, moved = point[algebraic].copy(), np.inf
        for _ in range(CHORD_STEPS):
            if self._slopes is None:
                steps = DIFFERENCE_STEP * np.maximum(np.abs(start), np.abs(start).mean() or 1.0)
                table = np.repeat(point[:, None], len(start), axis=1)
                table[algebraic] += np.diag(steps)
                jacobian = (self._residuals(table) - self._residuals(point)[:, None]) / steps
                self._slopes = *lapack.dgetrf(jacobian)[:2], np.linalg.norm(jacobian, axis=0)
            factors, pivots, scale = self._slopes
            point[algebraic] -= (step := lapack.dgetrs(factors, pivots, self._residuals(point))[0])
            before, moved = moved, np.abs(step * scale).max()
            if moved <= TOLERANCE / 10 * np.abs(point[algebraic] * scale).max() < np.inf:
                return True
            if not moved < before / 30:
                self._slopes = None
            if not moved < before:
                break
        point[algebraic], self._slopes = start, None
        return False

    def _sizes(self, start: Array, slope: Array, duration: float) -> Array:
        """A rough size of each state, so that the tolerances do not depend on the units."""
        sizes = np.abs(start)
        for i, rate in enumerate(self._dae.rates[:-1]):
            if rate == Name(self.states[i + 1]):  # a position, followed by its velocity
                sizes[i + 1] = max(sizes[i + 1], np.sqrt(abs(slope[i + 1]) * sizes[i]))
        sizes = np.maximum(sizes, np.abs(slope) * duration * 1e-3)
        return np.where(sizes > 0, sizes, sizes[sizes > 0].min() if sizes.any() else 1.0)


class _Pace:
    """Takes a solver's steps, and gives up on a run that would need too many."""

    def __init__(self, end: float, most_steps: int) -> None:
        self._end, self._most, self._steps, self._mark = end, most_steps, 0, 0.0

    def step(self, solver: LSODA) -> None:
        stretch = min(PACE_STEPS, self._most)
        if self._steps and self._steps % stretch == 0:
            pace, self._mark = (solver.t - self._mark) / stretch, solver.t
            if pace * (self._most - self._steps) < self._end - solver.t:
                raise _StoppedError(f"it would take over {self._most:,} steps; try a shorter duration")
        solver.step()
        self._steps += 1
        if solver.status == "failed" or not np.isfinite(solver.y).all() or solver.t == solver.t_old:
            raise _StoppedError("the solution grows without bound or has no finite value")


def _roots(dae: Dae) -> dict[Node, Node]:
    """Roots of a state, taken as zero below zero, where a solver steps when a tank runs dry."""
    roots: dict[Node, Node] = {}
    for node in (node for tree in dae.definitions.values() for node in walk(tree)):
        match node:
            case Call("sqrt", (Name(name) as base,)) if name in dae.states:
                roots[node] = Power((base + Call("Abs", (base,))) / 2, 0.5)
            case Power(Name(name) as base, exponent) if name in dae.states and exponent > 0 and exponent % 1:
                roots[node] = Power((base + Call("Abs", (base,))) / 2, exponent)
    return roots


def _lacking(model: Contents, dae: Dae) -> str:
    """Names the variables of the constraints that are neither differential nor meant to be algebraic."""
    used = set().union(*(names_in(read(rule.expr)) for rule in model.constraints))
    used -= {rule.solves_for for rule in model.constraints}
    names = [name for name in model.variables if name in used and not dae.gives(name)]
    return f"no equation gives {', '.join(names[:8])}" if names else ""


def _is_root(residuals: Callable[[Array], Array], guess: Array) -> bool:
    """MINPACK reports no progress when it starts on the root; there, any nudge is far worse."""
    nudged = np.linalg.norm(residuals(guess * (1 + 1e-6)))
    return bool(np.linalg.norm(residuals(guess)) <= 1e-3 * nudged)
