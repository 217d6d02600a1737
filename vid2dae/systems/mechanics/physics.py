"""The figures that a lab report asks for, derived from the equations with their standard errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from vid2dae.expr.terms import ONE, Term, evaluate_sum
from vid2dae.model.parts import Quantity
from vid2dae.series import Array, TimeSeries
from vid2dae.systems.mechanics.analysis import Analysis
from vid2dae.systems.mechanics.joints import Arm, Free, Joint, Slide
from vid2dae.systems.mechanics.library import Role, restoring_term

G = 9.81  # m/s²
_PLAUSIBLE = 0.03  # g varies by 0.5% over the Earth; a tape measure and a real bob add the rest
_POINT_MASSES = 0.03  # how closely a double pendulum must obey the point-mass relations
_METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}
_ASSUMED = f"assuming g = {G} m/s²"


@dataclass
class Physics:
    quantities: list[Quantity] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def physics(analysis: Analysis, series: TimeSeries, length: float | None, is_alone: bool) -> Physics:
    """`length` is the first arm's in metres, if known. `is_alone` says that no other group is reported."""
    reader = _Reader(analysis, series, length, "" if is_alone else analysis.joints[0].name)
    joints = analysis.joints
    if len(joints) == 1 and reader.has(0, restoring_term(joints[0])):
        reader.oscillator()
    elif len(joints) == 1 and joints[0].is_angle:
        reader.spinner()
    elif len(reader.modes(analysis.solution.coefficients)):
        reader.normal_modes()
        if all(isinstance(joint, Arm) for joint in joints) and joints[-1].anchor:
            reader.chain()
    else:
        reader.flight()
    return reader.found


class _Reader:
    def __init__(self, analysis: Analysis, series: TimeSeries, length: float | None, of: str) -> None:
        self.analysis, self.solution, self.length, self.of = analysis, analysis.solution, length, of
        self.terms = analysis.solution.equations.terms
        self.second = "frame" if series.time_unit == "frame" else "s"
        self.unit = series.units.get(analysis.joints[0].columns[0], "")
        self.found = Physics()

    def has(self, equation: int, term: Term) -> bool:
        return any((c.equation, c.term) == (equation, term) for c in self.terms)

    def coefficient(self, k: Array, equation: int, term: Term) -> float:
        return sum(v for c, v in zip(self.terms, k, strict=True) if (c.equation, c.term) == (equation, term))

    def modes(self, k: Array) -> Array:
        return self.solution.equations.modes(k, self.analysis.solution.motion)

    def add(
        self,
        name: str,
        formula: Callable[[Array], float],
        unit: str = "",
        remark: str = "",
        of: str = "",
        also: float = 0.0,
    ) -> Quantity:
        """Record `formula(coefficients)`; `also` is a relative error from elsewhere."""
        k = self.solution.coefficients
        value = float(formula(k))
        slopes = np.array([(formula(k + step) - value) / step.sum() for step in np.diag(1e-6 * k + 1e-200)])
        variance = slopes @ self.solution.fit.covariance[: len(k), : len(k)] @ slopes + (also * value) ** 2
        self.found.quantities.append(
            Quantity(name, value, float(np.sqrt(max(variance, 0))), unit, of or self.of, remark)
        )
        return self.found.quantities[-1]

    def oscillator(self) -> None:
        (joint,) = self.analysis.joints
        if not len(self.modes(self.solution.coefficients)):
            return

        def frequency(k: Array) -> float:
            return float(self.modes(k)[0])

        self.add(
            "period",
            lambda k: 2 * np.pi / frequency(k),
            self.second,
            "for small swings" if joint.is_angle else "",
        )
        peak = float(np.abs(self.solution.fit.states[0]).max())
        if not joint.is_angle or peak < np.pi:
            size, unit = (np.degrees(peak), "°") if joint.is_angle else (peak, self.unit)
            self.found.quantities.append(
                Quantity("amplitude", float(size), None, unit, self.of, "at its largest")
            )
        if (damping := self._damping()) and damping(self.solution.coefficients) > 0:
            remark = "" if self._is_viscous() else "averaged over the record"
            self.add(
                "decay time",
                lambda k: 2 / damping(k),
                self.second,
                remark or "for the amplitude to fall by e",
            )
            self.add("Q", lambda k: frequency(k) / damping(k), remark=remark)
        if joint.is_angle:
            self._gravity(joint, lambda k: frequency(k) ** 2)
        elif isinstance(joint, Slide):
            self._gravity(joint, lambda k: frequency(k) ** 2, "if it is a pendulum, ")

    def spinner(self) -> None:
        speed = float(self.solution.fit.states[1, 0])
        self.found.quantities.append(
            Quantity("angular speed", speed, None, f"rad/{self.second}", self.of, "at the start")
        )
        if (damping := self._damping()) and self._is_viscous():
            self.add("decay time", lambda k: 1 / damping(k), self.second, "for the speed to fall by e")

    def normal_modes(self) -> None:
        def period(mode: int, k: Array) -> float:
            return float(2 * np.pi / self.modes(k)[mode])

        for mode in range(len(self.modes(self.solution.coefficients))):
            self.add(f"period of mode {mode + 1}", partial(period, mode), self.second, "at small amplitude")

    def chain(self) -> None:
        arms = [joint for joint in self.analysis.joints if isinstance(joint, Arm)]
        for arm in arms[1:]:
            ratio = arm.length / arms[0].length
            doubt = ratio * float(np.hypot(_length_error(arm), _length_error(arms[0])))
            self.found.quantities.append(
                Quantity("length ratio", ratio, doubt, "", arm.name, "over the first link's length")
            )
        inertial = [i for i, c in enumerate(self.terms) if c.inertia]
        if len(arms) != 2 or len(inertial) != 2:
            return
        k = self.solution.coefficients
        pulls = [-self.coefficient(k, i, restoring_term(arm)) * arm.length for i, arm in enumerate(arms)]
        checks = np.array(
            [-k[inertial[1]] * arms[1].length / arms[0].length, pulls[1] / (pulls[0] or np.inf)]
        )
        if np.abs(checks - 1).max() > _POINT_MASSES or not 0 < k[inertial].prod() < 1:
            self.found.notes.append(
                "The arms do not move as point masses at the markers, so no mass ratio or g is given."
            )
            return
        self.add(
            "mass ratio",
            lambda k: 1 / (1 / k[inertial].prod() - 1),
            remark="outer to inner, as point masses",
            of=arms[1].name,
        )
        self._gravity(arms[0], lambda k: -self.coefficient(k, 0, restoring_term(arms[0])))

    def flight(self) -> None:
        joints = self.analysis.joints
        if not any(self.has(i, ONE) for i in range(len(joints))):
            return

        def acceleration(k: Array) -> float:
            return float(np.linalg.norm([self.coefficient(k, i, ONE) for i in range(len(joints))]))

        self.add("acceleration", acceleration, f"{self.unit}/{self.second}²" if self.unit else "")
        if (
            len(joints) == 2
            and all(isinstance(j, Free) for j in joints)
            and self.unit in _METRES
            and self.second == "s"
        ):
            self._check(
                self.add("g", lambda k: acceleration(k) * _METRES[self.unit], "m/s²"), is_pendulum=False
            )

    def _is_viscous(self) -> bool:
        return all(c.is_viscous for c in self.terms if c.role is Role.FRICTION)

    def _damping(self) -> Callable[[Array], float] | None:
        """The viscous coefficient that would take the same energy from this motion."""
        if not any(c.role is Role.FRICTION for c in self.terms):
            return None
        speed = self.solution.fit.states[1]
        values = {f"{self.solution.names[0]}_dot": speed}
        power = np.array(
            [evaluate_sum(c.force, values) @ speed if c.role is Role.FRICTION else 0 for c in self.terms]
        )
        return lambda k: float(-(k @ power) / (speed @ speed))

    def _gravity(self, joint: Joint, stiffness: Callable[[Array], float], condition: str = "") -> None:
        if self.second != "s":
            return
        if self.length:
            g = self.add(
                "g",
                lambda k: stiffness(k) * (self.length or 0),
                "m/s²",
                f"taking the length {self.length:g} m as exact",
            )
            if isinstance(joint, Arm) and self.unit not in _METRES:
                scale = self.length / joint.length
                self.found.quantities.append(
                    Quantity("scale", scale, scale * _length_error(joint), f"m/{self.unit or 'px'}", self.of)
                )
        elif isinstance(joint, Arm) and self.unit in _METRES:
            metres = joint.length * _METRES[self.unit]
            self.found.quantities.append(
                Quantity("length", metres, metres * _length_error(joint), "m", self.of, "from the arc")
            )
            g = self.add(
                "g",
                lambda k: stiffness(k) * metres,
                "m/s²",
                "taking the scale as exact",
                also=_length_error(joint),
            )
        else:
            g = None
        if g is None or not self.length:
            self.add("effective length", lambda k: G / stiffness(k), "m", condition + _ASSUMED)
        if g:
            self._check(g, is_pendulum=True)

    def _check(self, g: Quantity, is_pendulum: bool) -> None:
        if abs(g.value - G) <= max(_PLAUSIBLE * G, 3 * (g.stderr or 0)):
            return
        causes = [
            f"slow motion or a wrong frame rate ({np.sqrt(G / g.value):.3g} times the rate used would fit; "
            "set --fps)",
            "a wrong length or scale (measure to the bob's centre, and in the plane of the motion)",
        ]
        if is_pendulum:
            causes.append(
                "a bob that is not a point, such as a rod or a heavy string, or a marker off its centre"
            )
        self.found.warnings.append(
            f"g comes out as {g.value:.3g} m/s², not {G}. Likely causes: {'; '.join(causes)}."
        )


def _length_error(arm: Arm) -> float:
    """Relative. A tracker's bias does not average out, and is taken to be half its scatter."""
    return float(np.hypot(np.sqrt(arm.shape.covariance[-1, -1]), arm.shape.distance / 2) / arm.length)
