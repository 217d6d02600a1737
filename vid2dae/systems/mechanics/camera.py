"""The camera as part of the observation map: perspective, the bend of the lens, and slow drift.

No real clip is square on, and a search would explain the distortion with false forces. So every rig may
have these freedoms, each with a prior that keeps it small. Lengths stay those of the picture at the
middle of the path.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vid2dae.engine.system import Option, Parameter
from vid2dae.expr.tree import Name, Node, call, total
from vid2dae.series import Array

# Each freedom's price, and its parameters' priors. A lean is the change of scale over the path's RMS
# radius, a stretch or shear is that between the axes, and a bow or barrel moves a point at that radius
# by this share of it. A steep view is a wider prior on top of a slight one.
_FREEDOMS = {
    "tilt": (1.0, {"lean x": 0.025, "lean y": 0.025, "stretch": 0.01, "shear": 0.01}),
    "steep view": (8.0, {"more lean x": 0.1, "more lean y": 0.1, "more stretch": 0.15, "more shear": 0.15}),
    "lens": (3.0, {"bow x": 0.004, "bow y": 0.004, "barrel": 0.003}),
}
# The same for each wave of a drift, and for the parallax of a marker that is nearer than its anchor.
_DRIFT, _PARALLAX = (4.0, 0.015), (4.0, 0.03)
# A greater lean would double the distance along the path, and could pass any smooth stroke for a law.
_STEEPEST = 0.2
# A drift has one wave for so many sweeps of the marker, which keeps the two apart; and at most so many.
_SWEEPS_A_WAVE, _MOST_WAVES = 4, 6

DISTORTIONS = frozenset(_FREEDOMS)


@dataclass(frozen=True)
class Camera:
    """About the `centre` of the markers' path, whose RMS radius is `size`.

    `span` is the record's first and last time, in which the markers made `sweeps`. `squash` is a first
    guess of the stretch and shear of an ellipse. `nearer` names the markers that hang from others.
    """

    centre: tuple[float, float]
    size: float
    span: tuple[float, float] = (0.0, 1.0)
    sweeps: int = 0
    squash: tuple[float, float] = (0.0, 0.0)
    nearer: tuple[str, ...] = ()

    @property
    def _waves(self) -> range:
        return range(1, min(self.sweeps // _SWEEPS_A_WAVE, _MOST_WAVES) + 1)

    def freedoms(self) -> tuple[dict[str, Option], dict[str, Parameter]]:
        table = dict(_FREEDOMS)
        table["drift"] = _DRIFT[0], {f"drift {axis} {k}": _DRIFT[1] for axis in "xy" for k in self._waves}
        table["parallax"] = (
            _PARALLAX[0],
            {
                f"{part} {name}": _PARALLAX[1]
                for name in self.nearer
                for part in ("depth", "aside x", "aside y")
            },
        )
        guesses = dict(zip(("more stretch", "more shear"), self.squash, strict=True))
        options = {
            name: Option(tuple(priors), price, frozenset({"tilt"} if name == "steep view" else ()))
            for name, (price, priors) in table.items()
            if priors
        }
        priors = {name: prior for _, own in table.values() for name, prior in own.items()}
        return options, {
            name: Parameter(guesses.get(name, 0.0), -most, most, prior)
            for name, prior in priors.items()
            for most in [_STEEPEST if "lean" in name else np.inf]
        }

    def anchoring(self, marker: str, anchor: Sequence[Node]) -> list[Node]:
        """Where a marker's anchor is in the marker's own plane."""
        return [
            value + Name(f"depth {marker}") * (value - centre) + self.size * Name(f"aside {axis} {marker}")
            for axis, value, centre in zip("xy", anchor, self.centre, strict=True)
        ]

    def shown(self, point: Sequence[Node], drifting: bool = True) -> list[Node]:
        """A point of the plane of the motion, in the picture."""
        (x, y), (stretch, shear) = self._centred(point), (_both("stretch"), _both("shear"))
        depth = 1 + (_both("lean x") * x + _both("lean y") * y) / self.size
        seen = [((1 + stretch) * x + shear * y) / depth, (shear * x + (1 - stretch) * y) / depth]
        phase = np.pi / (self.span[1] - self.span[0]) * (Name("t") - self.span[0])
        waves = self._waves if drifting else ()
        drifts = [
            total(self.size * Name(f"drift {a} {k}") * call("cos", k * phase) for k in waves) for a in "xy"
        ]
        return [total(parts) for parts in zip(seen, self._bend(seen), drifts, self.centre, strict=True)]

    def corrected(self, point: Sequence[Node]) -> list[Node]:
        """The inverse of `shown` without the drift, and to first order in the lens's bend."""
        seen, stretch, shear = self._centred(point), _both("stretch"), _both("shear")
        a, b = (value - bend for value, bend in zip(seen, self._bend(seen), strict=True))
        area = 1 - stretch**2 - shear**2
        x, y = ((1 - stretch) * a - shear * b) / area, ((1 + stretch) * b - shear * a) / area
        depth = 1 - (_both("lean x") * x + _both("lean y") * y) / self.size
        return [x / depth + self.centre[0], y / depth + self.centre[1]]

    def unsquashed(self, position: Array) -> Array:
        """(n, 2) positions with the first guess of the view undone."""
        stretch, shear = self.squash
        return self.centre + (position - self.centre) @ np.linalg.inv(
            [[1 + stretch, shear], [shear, 1 - stretch]]
        )

    def _centred(self, point: Sequence[Node]) -> list[Node]:
        return [value - centre for value, centre in zip(point, self.centre, strict=True)]

    def _bend(self, seen: Sequence[Node]) -> list[Node]:
        """Radial distortion about a centre that is not known, less what a homography gives anyway."""
        square = (seen[0] ** 2 + seen[1] ** 2) / self.size
        return [
            (Name(f"bow {a}") + Name("barrel") * v / self.size) * square
            for a, v in zip("xy", seen, strict=True)
        ]


def _both(name: str) -> Node:
    return Name(name) + Name(f"more {name}")
