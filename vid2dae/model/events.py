"""Events in a simulation: when they happen, what they do, and how a body comes to rest on a wall.

An event whose reset turns the motion back is a wall. Its bounces shrink without end (Zeno's paradox), so
once they are too small to see, a contact force holds the body instead, for as long as it is pressed on.
"""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
from scipy.optimize import brentq

from vid2dae.expr.parser import read
from vid2dae.expr.tape import Slot, Tape
from vid2dae.expr.tree import Name, Node, names_in
from vid2dae.model.dae import Dae
from vid2dae.model.parts import Event
from vid2dae.series import Array

# A bounce that is lower than this share of the trigger's range is the last.
LOWEST_BOUNCE = 1e-7
# A trigger is looked at this often within a step, as a solver crosses a whole parabola in one.
_LOOKS = 8


class Trigger:
    """One event, and its state within a run.

    A `point` is a (names,) vector, or (names, k) for several: the states first, and the time last.
    """

    def __init__(self, event: Event, dae: Dae, names: Sequence[str]) -> None:
        tape, self._count = Tape(), len(dae.states)
        scope = {name: tape.variable() for name in names}
        moving = [scope[name] for name in (*dae.states, "t")]

        def record(node: Node) -> Slot:
            for name in sorted(names_in(node)):
                if name not in scope and Name(name) in dae.definitions:
                    scope[name] = record(dae.definitions[Name(name)])
            return tape.record(node, scope)

        def slopes(slot: Slot) -> list[Slot]:
            found = tape.gradient(slot, moving)
            return [found.get(j, tape.zero) for j in range(len(moving))]

        gap = record(read(event.trigger))
        parts = map(tape.times, slopes(gap), [*map(record, dae.rates), tape.one])
        speed = reduce(lambda a, b: tape.apply("+", a, b), parts)
        resets = [record(read(event.resets.get(name, name))) for name in dae.states]
        self._gap_and_speed, self._reset = tape.routine([gap, speed]), tape.routine(resets)
        self._slopes = tape.routine([entry for slot in (gap, speed, *resets) for entry in slopes(slot)])
        self._is_wall, self._range = False, 0.0
        self._rest: tuple[float, float] | None = None  # in contact: the gap, and how fast it is restored

    @property
    def is_resting(self) -> bool:
        return self._rest is not None

    def begin(self, point: Array, sizes: Array) -> bool:
        """Start a run, whose states have these `sizes`. True if it starts by pressing into a wall."""
        across, along, push = self._directions(point)
        normal = along[:-1] * (across[:-1] == 0)
        self._is_wall = bool(normal.any() and normal @ (normal + push) <= 1e-9 * (normal @ normal))
        self._range, self._rest = float(np.abs(across[:-1]) @ sizes), None
        return self._is_wall and bool(self._level(point) <= 0)

    def time_within(self, points: Callable[[Array], Array], start: float, end: float) -> float:
        """When the event first happens in a step, or infinity. `points` gives those at any times in it."""
        times = np.linspace(start, end, _LOOKS + 1)
        looks = points(times)
        gaps = np.atleast_1d(self._gap_and_speed(list(looks))[0])
        self._range = max(self._range, float(gaps.max()))
        if self._rest and gaps[-1] > self._rest[0] + 10 * LOWEST_BOUNCE * self._range:
            self._rest = None
        elif not self._rest:
            levels = np.broadcast_to(self._level(looks), times.shape)
            for i in np.flatnonzero((levels[:-1] > 0) & (levels[1:] <= 0))[:1]:
                return self._crossing(points, times[i], times[i + 1])
        return np.inf

    def fire(self, point: Array, rates: Callable[[Array], Array]) -> Array:
        """The states after the event. `rates` gives the free motion's at a point."""
        after = np.r_[self._reset(list(point)), point[self._count :]]
        if self._is_wall:
            gap, speed = self._gap_and_speed(list(after))
            pull = -self._directions(after)[1] @ np.append(rates(after), 1)
            height = LOWEST_BOUNCE * (self._range or 1.0)
            if speed <= 0 or speed**2 < 2 * pull * height:
                self._rest = (gap, np.sqrt(abs(pull) / height))
        return after[: self._count]

    def held(self, point: Array, rates: Array) -> Array:
        """The rates with the force of a contact, which never pulls; stabilised after Baumgarte (1972)."""
        if self._rest is None:
            return rates
        (gap, speed), (level, pace) = self._gap_and_speed(list(point)), self._rest
        _, along, push = self._directions(point)
        sinking = along @ np.append(rates, 1) + 2 * pace * speed + pace**2 * (gap - level)
        return rates - push * min(sinking, 0) / (along[:-1] @ push)

    def _level(self, point: Array) -> Array:
        """What falls through zero. A body that is behind a wall meets it as soon as it moves further in."""
        gap, speed = self._gap_and_speed(list(point))
        return np.maximum(gap, speed) if self._is_wall else gap

    def _crossing(self, points: Callable[[Array], Array], early: float, late: float) -> float:
        """The first time at which the level is no longer positive, to rounding error."""

        def level(t: float) -> float:
            return float(self._level(points(np.array([t]))[:, 0]))

        if not level(early) > 0 >= level(late):
            return late
        nudge = max(1e-13 * (late - early), np.spacing(late))
        t = brentq(level, early, late, xtol=nudge)
        while level(t) > 0:
            t, nudge = min(t + nudge, late), 2 * nudge
        return float(t)

    def _directions(self, point: Array) -> tuple[Array, Array, Array]:
        """The gradients of the gap and of its speed by the states and time; and the impulse's direction."""
        table = np.array(self._slopes(list(point)), float).reshape(-1, self._count + 1)
        normal = table[1, :-1] * (table[0, :-1] == 0)
        return table[0], table[1], table[2:, :-1] @ normal - normal
