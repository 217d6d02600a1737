"""The mechanics pipeline: clean the track, find the linkage, then each group's dynamics."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from vid2dae.errors import InputError
from vid2dae.model import Model
from vid2dae.series import TimeSeries
from vid2dae.sodas.noise import estimate_noise
from vid2dae.systems.mechanics import cleaning, shapes, trust
from vid2dae.systems.mechanics.analysis import Analysis, NoDynamics, analyse
from vid2dae.systems.mechanics.assembly import Outcome, assemble
from vid2dae.systems.mechanics.joints import Arm, Free, Guided, Joint, Slide
from vid2dae.systems.mechanics.library import Role
from vid2dae.systems.mechanics.linkage import Linkage, find_linkage
from vid2dae.systems.mechanics.markers import find_markers, points, spread
from vid2dae.systems.mechanics.naming import named
from vid2dae.systems.mechanics.perspective import oblique_view
from vid2dae.systems.options import Options

_FEWEST_ROWS = 8
_MOST_COLUMNS = 12  # six markers; the explicit equations of a chain grow as the factorial of its length
_THICK = 0.05  # distance from a curve, over the size of the path, that is a motion of its own
_TIGHT = 0.01  # share of the motion missed, below which separate groups leave no room for coupling


def discover(series: TimeSeries, options: Options) -> Model:
    """Constraints, coordinates and second-order dynamics of tracked markers."""
    _check(series, options)
    # Trial equations may blow up. That shows as a fit that fails, and is no news to the user.
    with np.errstate(all="ignore"):
        return _discover(series, options)


def arm_length(series: TimeSeries) -> float:
    """The length, in the data's units, of the first arm that swings about a fixed point."""
    with np.errstate(all="ignore"):
        joints = find_linkage(_moving(_without_outliers(series)), Options()).joints
    for joint in joints:
        if isinstance(joint, Arm) and not joint.parent:
            return joint.length
    raise InputError(f"{series.source} shows no clear arc to take a length from; use --scale instead")


def _discover(series: TimeSeries, options: Options) -> Model:
    cleaned = _without_outliers(series)
    moving = _moving(cleaned)
    if np.isfinite(moving.values).all(axis=1).sum() < _FEWEST_ROWS:
        reason = "nothing moves by more than its noise"
        return assemble(series, cleaned, Linkage(), [Outcome((), None, reason)], options)
    linkage = find_linkage(moving, options)
    linkage.joints = named(linkage.joints, series.names)
    search = _Search(moving, options.method)
    outcomes = [search.group(group, linkage) for group in linkage.groups()]
    return assemble(series, cleaned, linkage, search.coupled(outcomes), options)


def _check(series: TimeSeries, options: Options) -> None:
    if options.known or options.algebraic:
        raise InputError("mechanics takes no known relations or algebraic variables; try the generic system")
    if len(series.names) > _MOST_COLUMNS:
        raise InputError(
            f"{series.source} has {len(series.names)} columns and mechanics takes {_MOST_COLUMNS}; "
            "choose them with --states"
        )
    complete = int(np.isfinite(series.values).all(axis=1).sum())
    if complete < _FEWEST_ROWS:
        raise InputError(
            f"{series.source} has {complete} complete rows, and at least {_FEWEST_ROWS} are needed"
        )


def _without_outliers(series: TimeSeries) -> TimeSeries:
    markers, others = find_markers(series.names)
    values, noise = series.values.copy(), estimate_noise(series)
    for columns in ([series.names.index(name) for name in names] for names in (*markers, *zip(others))):
        position = values[:, columns]
        lost = cleaning.outliers(series.t, series.run, position, float(noise[:, columns].max())) | np.isnan(
            position
        ).any(axis=1)
        values[np.ix_(np.flatnonzero(lost), columns)] = np.nan
    return replace(series, values=values)


def _moving(series: TimeSeries) -> TimeSeries:
    still = cleaning.standstill(series.t, series.run, series.values, estimate_noise(series))
    return replace(series, values=np.where(still[:, None], np.nan, series.values))


@dataclass(frozen=True)
class _Search:
    series: TimeSeries
    method: str

    def group(self, joints: Sequence[Joint], linkage: Linkage) -> Outcome:
        """The best account of one group: on its constraints, in perspective, or with none."""
        root = joints[0]
        if len(joints) > 1 or not isinstance(root, Guided):
            return self._attempt(joints)
        unconstrained = partial(
            self._attempt, named([Free(column=name) for name in root.marker], self.series.names)
        )
        position = points(self.series, root.marker)[root.shape.on]
        # A path that is travelled once may be a flight, which needs no constraint to explain it.
        is_retraced = shapes.passes(position) >= 3
        if not is_retraced and not isinstance(root, Slide) and _is_ballistic(flight := unconstrained()):
            return flight
        outcome = self._in_perspective(self._attempt(joints))
        if (
            root.marker in linkage.loose
            and outcome.analysis
            and trust.periods_followed(outcome.analysis) < 1.5
        ):
            outcome = Outcome(
                outcome.joints, None, "the path keeps to no curve, and follows no law without one"
            )
        if outcome.analysis and not _needs_odd_terms(outcome):
            return outcome
        # On a thin curve the two columns are nearly one, and equations for both would be arbitrary.
        (curve,) = outcome.rejected.joints if outcome.rejected else joints
        is_thick = isinstance(curve, Guided) and curve.shape.distance > _THICK * spread(position)
        free = unconstrained()
        if _is_ballistic(free) or (free.analysis and is_thick and not outcome.analysis):
            return free
        is_doubtful = root.marker in linkage.loose or not is_retraced
        return (
            replace(free, analysis=None, reason=outcome.reason)
            if is_doubtful and not outcome.analysis
            else outcome
        )

    def coupled(self, outcomes: list[Outcome]) -> list[Outcome]:
        """One system in place of several, if forces between them explain what they miss apart."""
        worst = max(
            o.analysis.prediction.error / o.analysis.prediction.horizon if o.analysis else np.inf
            for o in outcomes
        )
        if len(outcomes) < 2 or any(j.anchor for o in outcomes for j in o.joints):
            return outcomes
        if all(o.analysis and o.analysis.prediction.error < _TIGHT for o in outcomes):
            return outcomes
        together = self._attempt([joint for outcome in outcomes for joint in outcome.joints])
        if together.analysis and any(
            c.role is Role.COUPLING for c in together.analysis.solution.equations.terms
        ):
            prediction = together.analysis.prediction
            if prediction.error / prediction.horizon < worst / 4:
                return [together]
        return outcomes

    def _attempt(self, joints: Sequence[Joint]) -> Outcome:
        try:
            analysis = analyse(self.series, joints, any(joint.anchor for joint in joints), self.method)
        except NoDynamics as reason:
            return Outcome(tuple(joints), None, str(reason))
        if objection := trust.objection(analysis):
            return Outcome(tuple(joints), None, objection, analysis)
        return Outcome(analysis.joints, analysis)

    def _in_perspective(self, outcome: Outcome) -> Outcome:
        analysis: Analysis | None = outcome.analysis or outcome.rejected
        if analysis is None or (arm := oblique_view(self.series, analysis)) is None:
            return outcome
        corrected = self._attempt([arm])
        if corrected.analysis is None or _needs_odd_terms(corrected):
            return outcome
        return (
            corrected
            if corrected.analysis.solution.scatter[0] < 1.3 * analysis.solution.scatter[0]
            else outcome
        )


def _needs_odd_terms(outcome: Outcome) -> bool:
    return outcome.analysis is not None and any(
        c.role is Role.UNUSUAL for c in outcome.analysis.solution.equations.terms
    )


def _is_ballistic(outcome: Outcome) -> bool:
    """Whether no force depends on position."""
    if outcome.analysis is None:
        return False
    solution = outcome.analysis.solution
    return not any(c.term.variables & set(solution.names) for c in solution.equations.terms)
