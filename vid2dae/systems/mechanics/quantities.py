"""The figures that a lab report asks for, derived from the equations with their standard errors."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from vid2dae.expr.tree import Name, Node, call, total
from vid2dae.model.parts import Quantity
from vid2dae.series import Array
from vid2dae.systems.assembly import Finding
from vid2dae.systems.mechanics import curves
from vid2dae.systems.mechanics.forces import FRICTIONS, speed
from vid2dae.systems.mechanics.joints import Arm, Free, Joint, Polar, Slide, String, Wheel
from vid2dae.systems.mechanics.rigs import Rig

G = 9.81  # m/s²
# g varies by 0.5% over the Earth; a tape measure and a real bob add the rest. Point masses obey their
# relations as closely.
_PLAUSIBLE = 0.03
# A drive is a sinusoid if one holds this share of its variance.
_PURE = 0.8
_METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}


class Figures:
    """A rig's `quantities`, with the `notes` and `warnings` that they give rise to.

    `length` is the first arm's in metres, if known. `of` names the rig where there are several.
    """

    def __init__(self, rig: Rig, finding: Finding, length: float | None, of: str) -> None:
        self._rig, self._finding, self._fit, self._length, self._of = rig, finding, finding.fit, length, of
        self._stiffness = partial(rig.stiffness, finding.fit)
        series = finding.fit.samples.series
        self._second = "frame" if series.time_unit == "frame" else "s"
        self._unit = series.units.get(rig.columns[0], "")
        self.quantities: list[Quantity] = []
        self.notes: list[str] = []
        self.warnings: list[str] = []
        first = rig.joints[0]
        if not rig.forces:  # the user's own dynamics, of which only the small oscillations are known
            if len(rig.names) == 1 and len(self._modes(self._fit.estimates)):
                self._oscillator(first)
        elif not rig.swings:
            self._coasting()
        elif isinstance(first, Polar) and not self._has("gravity"):
            self._invariants(first)
        elif (support := self._support()) is not None:
            self._driven(1 - support, lambda k: np.sqrt(self._stiffness(k)[support, support]))
        elif (len(rig.names) == 1 or isinstance(first, String)) and len(self._modes(self._fit.estimates)):
            self._oscillator(first)
            if isinstance(first, String):
                stray = float(np.degrees(np.abs(self._fit.path[:, 2]).max()))
                self.quantities.append(
                    Quantity("stray", stray, None, "°", of, "out of its plane, at the most")
                )
                self.notes.append(
                    "The bob leaves its plane by the angle ψ, which shows only through perspective."
                )
        else:
            for mode in range(len(self._modes(self._fit.estimates))):
                self._add(
                    f"period of mode {mode + 1}",
                    partial(self._period, mode),
                    self._second,
                    "at small amplitude",
                )
            if len(rig.joints) > 1 and all(isinstance(j, Arm) for j in rig.joints) and rig.joints[-1].anchor:
                self._chain()
            if isinstance(first, Polar):
                self._invariants(first)

    def _has(self, kind: str) -> bool:
        return any(
            force.kind == kind and force.coefficient in self._fit.system.free for force in self._rig.forces
        )

    def _coefficient(self, kind: str, place: int = 0) -> Node:
        """Of the force of this kind that is so many along, or zero."""
        return total(
            [Name(f.coefficient) for f in self._rig.forces if f.kind.startswith(kind)][place : place + 1]
        )

    def _add(
        self,
        name: str,
        formula: Node | Callable[[Array], float],
        unit: str = "",
        remark: str = "",
        of: str = "",
        row: int = 0,
    ) -> Quantity:
        """Record an expression at one sample, or a function of the free parameters."""
        if callable(formula):
            k, covariance = self._fit.estimates, self._finding.verdict.covariance
            value, steps = float(formula(k)), 1e-6 * np.abs(k) + 1e-12
            slopes = np.array([formula(k + step) - value for step in np.diag(steps)]) / steps
            used = slopes != 0
            error = float(np.sqrt(abs(slopes[used] @ covariance[np.ix_(used, used)] @ slopes[used])))
        else:
            value, error = self._finding.estimate(formula, row)
        self.quantities.append(Quantity(name, value, error or None, unit, of or self._of, remark))
        return self.quantities[-1]

    def _support(self) -> int | None:
        """Which of two coordinates oscillates on its own and drives the other, if either does."""
        if len(self._rig.names) == len(self._rig.joints) == 2:
            stiffness = self._stiffness(self._fit.estimates)
            for own, other in ((0, 1), (1, 0)):
                if stiffness[other, own] and not stiffness[own, other] and stiffness.diagonal().min() > 0:
                    return own
        return None

    def _modes(self, k: Array) -> Array:
        """The angular frequencies of small oscillations about rest, without friction, slowest first."""
        squares = np.linalg.eigvals(self._stiffness(k)).real
        return np.sqrt(np.sort(squares[squares > 1e-6 * np.abs(squares).max()]))

    def _period(self, mode: int, k: Array) -> float:
        return float(2 * np.pi / np.append(self._modes(k), [np.nan] * (mode + 1))[mode])

    def _oscillator(self, joint: Joint) -> None:
        def frequency(k: Array) -> float:
            return 2 * np.pi / self._period(0, k)

        self._add(
            "period", partial(self._period, 0), self._second, "for small swings" if joint.is_angle else ""
        )
        peak = float(np.abs(self._fit.path[:, 0]).max())
        if not joint.is_angle or peak < np.pi or self._has("spring"):
            size, unit = (np.degrees(peak), "°") if joint.is_angle else (peak, self._unit)
            self.quantities.append(Quantity("amplitude", float(size), None, unit, self._of, "at its largest"))
        if self._has("cos drive"):
            place = self._fit.system.free.index("drive frequency")
            self._driven(0, lambda k: k[place])
        elif self._fit.system.inputs:
            tone = self._input_frequency()
            self._driven(0, (lambda k: tone) if tone else None)
        elif not self._has("feed"):
            self._quality(0)
        if joint.is_angle and not self._has("spring"):
            self._gravity(joint, lambda k: frequency(k) ** 2)
        elif type(joint) is Slide and abs(np.sin(joint.geometry["heading"])) < 0.7:
            self._gravity(joint, lambda k: frequency(k) ** 2, "if it is a pendulum, ")

    def _quality(self, place: int) -> None:
        damping = self._damping(place)
        if damping(self._fit.estimates) > 0:
            remark = "averaged over the record" if self._has("drag") or self._has("dry") else ""
            self._add(
                "decay time",
                lambda k: 2 / damping(k),
                self._second,
                remark or "for the amplitude to fall by e",
            )
            self._add("Q", lambda k: np.sqrt(self._stiffness(k)[place, place]) / damping(k), remark=remark)

    def _driven(self, place: int, drive: Callable[[Array], float] | None) -> None:
        """Of the coordinate at `place`. `drive` gives the drive's angular frequency, if it has just one."""
        damping, unit = self._damping(place), f"rad/{self._second}"
        self._quality(place)
        self._add("natural frequency", lambda k: np.sqrt(self._stiffness(k)[place, place]), unit)
        if drive:

            def lag(k: Array) -> float:
                return np.degrees(
                    np.arctan2(damping(k) * drive(k), self._stiffness(k)[place, place] - drive(k) ** 2)
                )

            self._add("drive frequency", drive, unit)
            self._add("phase lag", lag, "°", "of the steady motion behind the drive")

    def _input_frequency(self) -> float | None:
        """That of the first input, if one sinusoid holds nearly all of it in the longest run."""
        samples = self._fit.samples
        run = max(samples.series.runs(), key=lambda rows: rows.stop - rows.start)
        even, signal = curves.evenly(samples.series.t[run], samples.inputs[self._fit.system.inputs[0]][run])
        tone = curves.strongest(even, signal)
        power = 2 * abs(np.mean(signal * np.exp(1j * tone * even))) ** 2
        return tone if power > _PURE * signal.var() else None

    def _damping(self, place: int) -> Callable[[Array], float]:
        """The viscous coefficient that would take the same energy from this coordinate's motion."""
        velocity, free = self._fit.path[:, 2 * place + 1], self._fit.system.free
        powers = {"viscous": velocity**2, "drag": np.abs(velocity) ** 3, "dry": np.abs(velocity)}
        weights = np.zeros(len(free))
        for force in (f for f in self._rig.forces if f.kind in FRICTIONS and f.coefficient in free):
            if force.of == self._rig.names[place]:
                weights[free.index(force.coefficient)] = powers[force.kind].sum() / powers["viscous"].sum()
        return lambda k: float(k @ weights)

    def _coasting(self) -> None:
        joints, per_time = self._rig.joints, f"/{self._second}"
        names = list(self._fit.system.dynamics)
        kind, unit = ("angular ", "rad") if joints[0].is_angle else ("", self._unit)
        pace = (
            speed(names[0]) if joints[0].is_angle else call("sqrt", total(speed(name) ** 2 for name in names))
        )
        pull = call("sqrt", total(self._coefficient("pull", i) ** 2 for i in range(len(names))))
        is_steady = not any(map(self._has, ("pull", *FRICTIONS)))
        middle = (
            "in the picture's scale at the middle of the path"
            if "tilt" in self._fit.system.chosen and not kind
            else ""
        )
        self._add(f"{kind}speed", pace, unit and unit + per_time, middle if is_steady else "at the start")
        if is_steady and kind:
            self._add("period", 2 * np.pi / call("Abs", pace), self._second, "of one turn")
        if self._has("pull"):
            self._add(f"{kind}acceleration", pull, unit and f"{unit}{per_time}²", middle)
            if self._has("viscous") != self._has("drag"):
                ratio = pull / self._coefficient("viscous" if self._has("viscous") else "drag")
                self._add(
                    "terminal speed",
                    ratio if self._has("viscous") else call("sqrt", ratio),
                    unit and unit + per_time,
                )
            if (
                len(joints) == 2
                and all(type(j) is Free for j in joints)
                and unit in _METRES
                and self._second == "s"
            ):
                self._check(self._add("g", pull * _METRES[unit], "m/s²"), is_pendulum=False)
        elif self._has("viscous") and not (self._has("drag") or self._has("dry")):
            self._add(
                "decay time", 1 / self._coefficient("viscous"), self._second, "for the speed to fall by e"
            )
        if self._has("dry"):
            self._add(
                f"{kind}deceleration",
                self._coefficient("dry"),
                unit and f"{unit}{per_time}²",
                "by dry friction",
            )
        if isinstance(joints[0], Wheel):
            self._add(
                "wheel radius", 1 / call("Abs", joints[0]["turn"]), unit, "if it rolls without slipping"
            )

    def _invariants(self, joint: Polar) -> None:
        theta, r = joint.names
        area = f"{self._unit}²/{self._second}" if self._unit else ""
        remark = "per unit mass" + (", at the start" if self._has("viscous") else ", conserved")
        wells = {
            "gravity": -Name(r) * call("cos", Name(theta)),
            "spring": Name(r) ** 2 / 2,
            "pull": -Name(r),
            "inverse square": -1 / Name(r),
            "reciprocal": call("log", Name(r)),
        }
        potential = total(self._coefficient(kind) * well for kind, well in wells.items())
        if not self._has("gravity"):
            self._add("angular momentum", Name(r) ** 2 * speed(theta), area, remark)
        self._add(
            "energy",
            (speed(r) ** 2 + (Name(r) * speed(theta)) ** 2) / 2 + potential,
            area and area + "²",
            remark,
        )

    def _chain(self) -> None:
        arms = self._rig.joints
        for arm in arms[1:]:
            self._add(
                "length ratio",
                arm["length"] / arms[0]["length"],
                "",
                "over the first link's length",
                arm.name,
            )
        if len(arms) != 2:
            return
        inner, outer = (self._coefficient("inertia", i) for i in range(2))
        ratio, gravity = arms[1]["length"] / arms[0]["length"], self._coefficient("gravity")
        checks = [-outer * ratio, self._coefficient("gravity", 1) * ratio / gravity, inner * outer]
        *ones, share = self._fit.along(checks)[0]
        if not (np.abs(np.array(ones) - 1).max() < _PLAUSIBLE and 0 < share < 1):
            self.notes.append(
                "The arms do not move as point masses at the markers, so no mass ratio or g is given."
            )
            return
        self._add(
            "mass ratio",
            1 / (1 / (inner * outer) - 1),
            remark="outer to inner, as point masses",
            of=arms[1].name,
        )
        place = self._fit.system.free.index(f"gravity on {arms[0].name}")
        self._gravity(arms[0], lambda k: k[place])

    def _gravity(self, joint: Joint, stiffness: Callable[[Array], float], condition: str = "") -> None:
        if self._second != "s":
            return
        g, length = None, self._length
        if length:
            g = self._add(
                "g", lambda k: stiffness(k) * length, "m/s²", f"taking the length {length:g} m as exact"
            )
            if isinstance(joint, Arm) and self._unit not in _METRES:
                self._add("scale", length / joint["length"], f"m/{self._unit or 'px'}")
        elif isinstance(joint, Arm) and self._unit in _METRES:
            place, metres = self._fit.system.free.index(joint.parameter("length")), _METRES[self._unit]
            self._add("length", metres * joint["length"], "m", "from the arc")
            g = self._add(
                "g",
                lambda k: stiffness(k) * metres * (joint.geometry["length"] + k[place]),
                "m/s²",
                "taking the scale as exact",
            )
        if not length:
            self._add(
                "effective length", lambda k: G / stiffness(k), "m", f"{condition}assuming g = {G} m/s²"
            )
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
        self.warnings.append(
            f"g comes out as {g.value:.3g} m/s², not {G}. Likely causes: {'; '.join(causes)}."
        )
