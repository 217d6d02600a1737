"""Choosing among accounts of a motion: on its curve, in perspective, in flight, alone or coupled."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vid2dae.series import TimeSeries
from vid2dae.systems.mechanics import trust
from vid2dae.systems.mechanics.analysis import Analysis, NoDynamics, analyse
from vid2dae.systems.mechanics.joints import Free, Guided, Joint, Slide
from vid2dae.systems.mechanics.library import Role
from vid2dae.systems.mechanics.linkage import Linkage
from vid2dae.systems.mechanics.markers import points, spread
from vid2dae.systems.mechanics.naming import named
from vid2dae.systems.mechanics.perspective import oblique_view
from vid2dae.systems.mechanics.shapes import passes

_THICK = 0.05  # distance from a curve, over the size of the path, that is a motion of its own
_TIGHT = 0.01  # share of the motion missed, below which separate groups leave no room for coupling
_CONFIRMING_PERIODS = 1.5  # of oscillation, that vouch for a curve which the path keeps only loosely


@dataclass(frozen=True)
class Account:
    """A group of joints with trusted equations, or with the `reason` why it has none."""

    joints: tuple[Joint, ...]
    analysis: Analysis | None
    reason: str = ""
    rejected: Analysis | None = None

    def has(self, role: Role) -> bool:
        return self.analysis is not None and any(
            c.role is role for c in self.analysis.solution.equations.terms
        )

    @property
    def is_plain(self) -> bool:
        return self.analysis is not None and not self.has(Role.UNUSUAL)

    @property
    def is_ballistic(self) -> bool:
        """Whether it has equations, and no force in them depends on position."""
        return self.analysis is not None and not self.analysis.solution.equations.positional

    @property
    def drift(self) -> float:
        """How fast its simulation leaves the data."""
        return self.analysis.prediction.error / self.analysis.prediction.horizon if self.analysis else np.inf


@dataclass(frozen=True)
class Accountant:
    series: TimeSeries
    linkage: Linkage
    method: str

    def accounts(self) -> list[Account]:
        """One for each group, or one for all if forces between them explain what they miss apart."""
        apart = [self._best(group) for group in self.linkage.groups()]
        joints = [joint for account in apart for joint in account.joints]
        is_tight = all(a.analysis and a.analysis.prediction.error < _TIGHT for a in apart)
        if len(apart) < 2 or is_tight or any(joint.anchor for joint in joints):
            return apart
        together = self._attempt(joints)
        is_better = together.has(Role.COUPLING) and together.drift < max(a.drift for a in apart) / 4
        return [together] if is_better else apart

    def _best(self, joints: Sequence[Joint]) -> Account:
        root = joints[0]
        if len(joints) > 1 or not isinstance(root, Guided):
            return self._attempt(joints)
        columns = named([Free(column=name) for name in root.marker], self.series.names)
        position = points(self.series, root.marker)[root.shape.on]
        # A curve that is travelled once may be a flight, which needs no constraint to explain it.
        is_retraced = passes(position) >= 3
        free = None if is_retraced or isinstance(root, Slide) else self._attempt(columns)
        if free and free.is_ballistic:
            return free
        guided = self._on_curve(root)
        if guided.is_plain:
            return guided
        free = free or self._attempt(columns)
        # On a thin curve the two columns are nearly one, and equations for both would be arbitrary.
        (curve,) = guided.rejected.joints if guided.rejected else joints
        is_thick = isinstance(curve, Guided) and curve.shape.distance > _THICK * spread(position)
        if free.is_ballistic or (free.analysis and is_thick and not guided.analysis):
            return free
        if guided.analysis or (is_retraced and root.marker not in self.linkage.loose):
            return guided
        return replace(guided, joints=tuple(columns))

    def _on_curve(self, joint: Guided) -> Account:
        account = self._attempt([joint])
        square = account.analysis or account.rejected
        if square and (arm := oblique_view(self.series, square)):
            oblique = self._attempt([arm])
            scatter = oblique.analysis.solution.scatter[0] if oblique.analysis else np.inf
            if oblique.is_plain and scatter < 1.3 * square.solution.scatter[0]:
                account = oblique
        is_loose = joint.marker in self.linkage.loose
        if is_loose and account.analysis and trust.periods_followed(account.analysis) < _CONFIRMING_PERIODS:
            return Account(account.joints, None, "the path keeps to no curve, and follows no law without one")
        return account

    def _attempt(self, joints: Sequence[Joint]) -> Account:
        try:
            analysis = analyse(self.series, joints, self.method)
        except NoDynamics as reason:
            return Account(tuple(joints), None, str(reason))
        if objection := trust.objection(analysis):
            return Account(tuple(joints), None, objection, analysis)
        return Account(analysis.joints, analysis)
