"""Each node's own dynamics, on the refined library: its measured power stands for all its lines."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from vid2dae.engine.driven import solve_driven
from vid2dae.engine.fit import Fit
from vid2dae.engine.regression import is_sharp
from vid2dae.engine.samples import Mesh, Samples
from vid2dae.engine.system import Parameter, System
from vid2dae.engine.verdict import NEAR
from vid2dae.errors import InputError
from vid2dae.expr.terms import ONE, format_sum, variable
from vid2dae.expr.tree import Name, Node, total
from vid2dae.model.parts import Coefficient, Equation, Quantity
from vid2dae.series import Array, Mask, TimeSeries
from vid2dae.sodas.algebraic import AlgebraicFinder
from vid2dae.sodas.dynamics import DynamicsFinder
from vid2dae.systems.grid.events import SHORTEST_RUN, moves, only
from vid2dae.systems.grid.odds import HIDDEN, NEARLY, SLACK

# A kick's first samples hold a transient at the neighbours that is too fast to integrate.
_SETTLING = 3
# A governor's valve answers each swing so quickly that it passes for about this share of the inertia.
_VALVE = 0.05


@dataclass(frozen=True, eq=False)
class Swing:
    """The `order`-th derivative of a node's phase, as weights of 1, its power and (for order 2) its speed.

    Attributes:
        speed: the name of that speed.
        governed: whether the mechanical power varies. Then only H is known.
        settling: the first rows of each run, which it is not fitted to.
        path: the fitted phase and speed at each row of the series, NaN where there is none.
    """

    node: int
    order: int
    speed: str
    weights: Array
    covariance: Array
    governed: bool = False
    settling: int = 0
    path: Mapping[str, Array] = field(default_factory=dict)

    @property
    def is_clear(self) -> bool:
        """Whether more power out slows the node, by an amount that the data fix."""
        return bool(is_sharp(-self.weights, np.sqrt(np.abs(np.diag(self.covariance))))[1])

    def refitted(self, series: TimeSeries, noise: Array, hidden: Mask | None = None) -> Swing | None:
        """By simulation from these weights, with the measured power as an input; None if that fails.

        The phase and speed in the `hidden` rows are not used.
        """
        phase, power = f"phi_{self.node}", f"P_{self.node}"
        own, levels = only(
            series, noise, [name for name in (phase, self.speed, power) if name in series.names]
        )
        if hidden is not None:
            own = replace(
                own, values=np.where(np.outer(hidden, np.not_equal(own.names, power)), np.nan, own.values)
            )
        if self.order == 1 and self.speed in own.names:
            return _without_inertia(own.select(own.names[1:]), levels[:, 1:], self.node)[0]
        rows = np.flatnonzero(np.isfinite(own[power]) & (own.places() >= self.settling))
        # The path goes on across one missing power, and starts anew after more.
        run = np.cumsum((np.diff(rows, prepend=0) > 2) | (np.diff(own.run[rows], prepend=0) != 0))
        known = np.bincount(run, np.isfinite(own[phase][rows]))[run] >= SHORTEST_RUN
        if not known.any():
            return None
        rows, run = rows[known], np.unique(run[known], return_inverse=True)[1]
        seen = replace(own.rows(rows), run=run).select(own.names[:-1])
        samples = Samples(seen, levels[rows, :-1], {power: own[power][rows]})
        system = self._system(seen.names)
        # The equation is linear in the path, so any first guess of that will do.
        guess, known = np.zeros((len(rows), self.order)), np.isfinite(seen.values)
        for j, column in enumerate(seen.values.T[known.any(axis=0)]):
            guess[:, j] = np.interp(rows, rows[np.isfinite(column)], column[np.isfinite(column)])
        if self.order > len(seen.names):
            guess[1:, 1] = np.diff(guess[:, 0]) / samples.step * (samples.place[1:] > 0)
        start = Fit(system, samples, Mesh.of(samples), guess, {}, np.ones(self.order), 1.0)
        if (solved := solve_driven(start, {power: levels[rows, -1]})) is None:
            return None
        path = np.full((self.order, len(series)), np.nan)
        path[:, rows] = solved[0].path.T
        states = dict(zip((phase, self.speed), path, strict=False))
        return replace(self, weights=solved[0].estimates, covariance=solved[1], path=states)

    def equation(self) -> Equation:
        terms = [ONE, variable(f"P_{self.node}"), variable(self.speed)][: self.order + 1]
        weights, covariance = self.weights, self.covariance
        if abs(weights[0]) < HIDDEN * np.sqrt(covariance[0, 0]):  # the other weights, given no injection
            pull = covariance[1:, 0] / covariance[0, 0]
            terms, weights = terms[1:], weights[1:] - pull * weights[0]
            covariance = covariance[1:, 1:] - np.outer(pull, covariance[0, 1:])
        parts = zip(
            map(str, terms), weights.tolist(), np.sqrt(np.diag(covariance).clip(0)).tolist(), strict=True
        )
        rhs = format_sum(zip(weights, terms, strict=True))
        return Equation(f"phi_{self.node}", self.order, rhs, tuple(Coefficient(*part) for part in parts))

    def constants(self, frequency: float) -> dict[str, tuple[float, float]]:
        """H, D and the injected power of `(2 H φ'' + D φ') / ω_R = injected - P`, with standard errors."""
        turn = 2 * np.pi * frequency
        if self.order == 1:
            return {"D": self._over_power(-turn), "injected": self._over_power(-1.0, 0)}
        return {
            "H": self._over_power(-turn / 2),
            "D": self._over_power(turn, 2),
            "injected": self._over_power(-1.0, 0),
        }

    def quantities(self, frequency: float, power_unit: str) -> list[Quantity]:
        per_unit = power_unit in ("", "pu")
        units = {"H": "s" if per_unit else f"{power_unit}·s", "D": power_unit, "injected": power_unit}
        constants, of = self.constants(frequency), f"phi_{self.node}"
        if self.governed:
            value, stderr = constants["H"]
            stderr = float(np.hypot(stderr, _VALVE * value))
            return [Quantity("H", value, stderr, units["H"], of, "doubtful: governed")]
        return [Quantity(name, *estimate, units[name], of) for name, estimate in constants.items()]

    def _system(self, measured: tuple[str, ...]) -> System:
        phase = f"phi_{self.node}"
        states = [Name(phase), Name(f"{phase}_dot")]
        factors: dict[str, Node | float] = {
            "drive": 1.0,
            "response": Name(f"P_{self.node}"),
            "drag": states[1],
        }
        weights = dict(zip(factors, map(Parameter, self.weights.tolist()), strict=False))
        return System(
            {phase: (self.order, total(Name(name) * factors[name] for name in weights))},
            dict(zip(measured, states, strict=False)),
            weights,
            inputs=(f"P_{self.node}",),
        )

    def _over_power(self, factor: float, index: int | None = None) -> tuple[float, float]:
        """`factor`, times the weight at `index` if one is given, over the power's weight."""
        value = factor * (1.0 if index is None else self.weights[index]) / self.weights[1]
        gradient = np.zeros(len(self.weights))
        gradient[1] = -value / self.weights[1]
        if index is not None:
            gradient[index] = factor / self.weights[1]
        return float(value), float(np.sqrt(abs(gradient @ self.covariance @ gradient)))


def find_swing(series: TimeSeries, noise: Array, node: int) -> Swing | None:
    """The node's equation, of the lowest order that fits; None if neither is established."""
    names = [name for name in (f"phi_{node}", f"omega_{node}", f"P_{node}") if name in series.names]
    own, levels = only(series, noise, names)
    if not moves(own.values[:, -1], levels[:, -1]):
        return None
    try:
        if len(names) == 2:
            return _differential(own, levels, node, 1) or _differential(own, levels, node, 2)
        first, fits, nearly = _without_inertia(own.select(names[1:]), levels[:, 1:], node)
        if not fits and (second := _differential(own, levels, node, 2)):
            return second
    except InputError:  # too few samples in a row
        return None
    return first if first.is_clear and (fits or nearly) else None


def _without_inertia(own: TimeSeries, noise: Array, node: int) -> tuple[Swing, bool, bool]:
    """The first-order equation, whether it fits, and whether it nearly does.

    With the speed measured it is an algebraic relation, which needs no derivative.
    """
    speed, power = map(variable, own.names)
    finder = AlgebraicFinder(targets={}, noise=noise).fit(own)
    relation = finder.refit([speed, ONE, power])
    swing = Swing(node, 1, str(speed), -relation.coefficients[1:], relation.covariance[1:, 1:])
    left = np.nanstd(relation.evaluate(own.columns)) / np.nanstd(own.values[:, 0]).clip(np.finfo(float).tiny)
    return swing, relation.holds or left < NEAR, relation.misfit < SLACK or left < NEARLY


def _differential(own: TimeSeries, noise: Array, node: int, order: int) -> Swing | None:
    """The swing equation, if the dynamics finder proposes it among the node's terms, and it fits."""
    phase, measured = f"phi_{node}", f"omega_{node}" in own.names
    speed = f"omega_{node}" if measured else f"{phase}_dot"
    name, derivative = (speed, order - 1) if measured else (phase, order)
    settled = own.places() >= _SETTLING
    terms = [ONE, variable(f"P_{node}"), variable(speed)][: order + 1]
    finder = DynamicsFinder({name: terms}, order=derivative, noise=noise[settled])
    motion = finder.fit(own.rows(settled)).equations_[name]
    if terms[1] not in motion.terms or not motion.unexplained < NEARLY:
        return None
    proposed = dict(zip(motion.terms, motion.coefficients, strict=True))
    weights = np.array([proposed.get(term, 0.0) for term in terms])
    swing = Swing(node, order, speed, weights, np.zeros(0), settling=_SETTLING).refitted(own, noise)
    return swing if swing and swing.is_clear else None
