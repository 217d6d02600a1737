"""Each node's own dynamics, on the refined library: its measured power stands for all its lines."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid

from vid2dae.engine.verdict import NEAR
from vid2dae.errors import InputError
from vid2dae.expr.terms import ONE, format_sum, variable
from vid2dae.model.parts import Coefficient, Equation, Quantity
from vid2dae.series import Array, TimeSeries
from vid2dae.sodas.algebraic import AlgebraicFinder
from vid2dae.sodas.dynamics import DynamicsFinder, WeakForms
from vid2dae.systems.grid.events import moves, only
from vid2dae.systems.grid.odds import CLEAR, HIDDEN, NEARLY

# A kick's first samples hold a transient at the neighbours that is too fast to integrate.
SETTLING = 3
_START = 20  # samples from which an unmeasured speed is worked out
NEAR_MISS = 1.3  # a misfit this small is chance, if inertia explains the node no better


@dataclass(frozen=True, eq=False)
class Swing:
    """The `order`-th derivative of a node's phase, as weights of 1, its power and (for order 2) its speed."""

    node: int
    order: int
    speed: str  # the name of that speed
    weights: Array
    covariance: Array

    @property
    def is_clear(self) -> bool:
        """Whether more power out slows the node, beyond doubt."""
        return bool(-self.weights[1] > CLEAR * np.sqrt(self.covariance[1, 1]))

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

    def quantities(self, frequency: float, power_unit: str, remark: str = "") -> list[Quantity]:
        per_unit = power_unit in ("", "pu")
        units = {"H": "s" if per_unit else f"{power_unit}·s", "D": power_unit, "injected": power_unit}
        return [
            Quantity(name, value, stderr, units[name], f"phi_{self.node}", remark)
            for name, (value, stderr) in self.constants(frequency).items()
        ]

    def start(self, run: TimeSeries) -> tuple[float, float]:
        """A generator's first phase and speed, from its equation integrated twice; NaN if too short."""
        phase, power = run[f"phi_{self.node}"], run[f"P_{self.node}"]
        rows = np.flatnonzero(np.isfinite(phase + power))[:_START]
        if len(rows) < 2:
            return np.nan, np.nan
        t, change = run.t[rows] - run.t[0], phase[rows] - phase[0]
        gained = cumulative_trapezoid(self.weights[0] + self.weights[1] * power[rows], t, initial=0)
        coasted = change - cumulative_trapezoid(gained + self.weights[2] * change, t, initial=0)
        speed, offset = np.polyfit(t, coasted, 1).tolist()
        return float(phase[0]) + offset, speed

    def _over_power(self, factor: float, index: int | None = None) -> tuple[float, float]:
        """`factor`, times the weight at `index` if one is given, over the power's weight."""
        value = factor * (1.0 if index is None else self.weights[index]) / self.weights[1]
        gradient = np.zeros(len(self.weights))
        gradient[1] = -value / self.weights[1]
        if index is not None:
            gradient[index] = factor / self.weights[1]
        return float(value), float(np.sqrt(abs(gradient @ self.covariance @ gradient)))


def find_swing(series: TimeSeries, noise: Array, node: int, method: str) -> Swing | None:
    """The node's equation, of the lowest order that fits; None if neither is established."""
    names = [name for name in (f"phi_{node}", f"omega_{node}", f"P_{node}") if name in series.names]
    own, levels = only(series, noise, names)
    if not moves(own.values[:, -1], levels[:, -1]):
        return None
    try:
        if len(names) == 2:
            return _weak(own, levels, node, 1, method) or _weak(own, levels, node, 2, method)
        first, fits, nearly = _without_inertia(own.select(names[1:]), levels[:, 1:], node)
        if not fits and (second := _weak(own, levels, node, 2, method)):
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
    return swing, relation.holds or left < NEAR, relation.misfit < NEAR_MISS or left < NEARLY


def _weak(own: TimeSeries, noise: Array, node: int, order: int, method: str) -> Swing | None:
    """The swing equation in weak form, unless the search among the node's terms shows that it falls short."""
    phase, measured = f"phi_{node}", f"omega_{node}" in own.names
    speed = f"omega_{node}" if measured else f"{phase}_dot"
    name, derivative = (speed, order - 1) if measured else (phase, order)
    starts = np.flatnonzero(np.diff(own.run, prepend=-1))
    settled = np.arange(len(own)) - starts[own.run] >= SETTLING
    own, noise = own.rows(settled), noise[settled]
    terms = [ONE, variable(f"P_{node}"), variable(speed)][: order + 1]
    motion = WeakForms(own, noise).equation(name, derivative, terms).fit(tuple(range(len(terms))))
    library = {name: [*terms, variable(phase)]}
    chosen = DynamicsFinder(library, order=derivative, method=method, noise=noise).fit(own).equations_[name]
    swing = Swing(node, order, speed, motion.coefficients, motion.covariance)
    fits = terms[1] in chosen.terms and motion.unexplained < NEARLY
    return swing if fits and swing.is_clear else None
