"""Whether the samples that a law was fitted to are enough of the motion to speak for it.

Among many short pieces a few always fit some law, which no test on those pieces alone can tell.
"""

import numpy as np

from vid2dae.engine import errors
from vid2dae.engine.fit import Fit
from vid2dae.engine.verdict import NEAR, Fault, Verdict, beyond_noise
from vid2dae.series import TimeSeries
from vid2dae.systems.mechanics.joints import Arm, Polar
from vid2dae.systems.mechanics.offers import most_turns
from vid2dae.systems.mechanics.rigs import Rig

# A miss, as a share of the motion, that leaves no room for a richer rig.
TIGHT = 5e-3
# An account of less than this share of the motion must hold so many turns in one run, or be a flight whose
# bend is so many times its residual.
_MOST_OF_IT, _ENOUGH_TURNS, _CLEAR_BEND = 0.7, 8, 40.0


def miss_of(fit: Fit) -> float:
    """The residual beyond the noise, as a share of the motion."""
    return float(beyond_noise(fit, fit.residual).max()) if np.isfinite(fit.linear.chi_square) else np.inf


def scatter_of(fit: Fit) -> float:
    """The whole residual as a share of the motion. On coarse samples, a lost fit's looks like noise."""
    return float(np.nan_to_num(np.max(errors.scatter(fit) / fit.samples.spread), nan=np.inf))


def near_for(share: float) -> float:
    """The miss that needs no defence, where the samples were picked to fit and hold this share."""
    return NEAR * min(share / _MOST_OF_IT, 1) ** 2


def is_scrap(rig: Rig, used: TimeSeries, share: float) -> bool:
    """Whether these samples could not establish the rig however well it fitted them."""
    return rig.swings and share < _MOST_OF_IT and most_turns(rig.plane(used), rig.joints) < _ENOUGH_TURNS / 2


def objection(rig: Rig, verdict: Verdict, share: float) -> str:
    """Why the samples, which hold `share` of the motion, do not establish the rig; or nothing."""
    fit = verdict.fit
    series, miss = fit.samples.series, miss_of(fit)
    if rig.swings and len(rig.names) == 1 and (not rig.is_restored(fit) or _pulls_steadily(fit)):
        return "it turns back, but no restoring force fits"
    if rig.swings and len(rig.names) > 1 and _runs_away(rig, fit):
        return "the only equations that fit would run away from rest, which the motion does not"
    pieces = int(np.count_nonzero(np.diff(series.t)[np.diff(series.run) > 0] > 0)) + 1
    turns = most_turns(rig.plane(series), rig.joints)
    if rig.swings and turns < 3 and miss > NEAR:
        return f"it turns back only {turns} time(s), and the best equations miss it by {miss:.0%}"
    # Any brief, rough stroke is uniform to within its noise.
    are_plain = pieces == 2 if rig.swings else scatter_of(fit) < NEAR
    is_whole = pieces == 1 or bool(fit.system.events) or (are_plain and miss < TIGHT)
    if share > _MOST_OF_IT and is_whole:
        return ""
    if rig.swings:
        is_enough = turns >= _ENOUGH_TURNS / (2 if miss < TIGHT else 1)
    else:
        is_clear = _bend(fit) > _CLEAR_BEND * np.linalg.norm(errors.scatter(fit))
        is_enough = bool(is_clear) and not isinstance(rig.joints[0], Arm)
    # Such a miss would have passed, had the samples been all of the motion.
    if is_enough and not (verdict.fault is Fault.MISSES and verdict.miss < NEAR):
        return ""
    if share > _MOST_OF_IT:
        return f"one law fits only if the motion is cut into {pieces} pieces, each with a start of its own"
    scraps = f"{pieces} pieces, which hold" if pieces > 1 else "one piece, which holds"
    return f"one law fits only {scraps} {share:.0%} of the motion"


def _pulls_steadily(fit: Fit) -> bool:
    """Whether the force keeps its way and half its size all along the path, as on a slope, not in a swing."""
    pull = fit.rates(fit.states * [1, 0])[:, 1]
    return bool(np.ptp(pull) < np.abs(pull).max() / 2)


def _runs_away(rig: Rig, fit: Fit) -> bool:
    """Whether a mode grows about rest. Two columns that move as one can explain each other that way."""
    if isinstance(rig.joints[0], Polar):  # whose mean radius need not be a rest
        return False
    squares = np.linalg.eigvals(rig.stiffness(fit, fit.estimates)).real
    return bool(squares.min() < -NEAR * squares.max())


def _bend(fit: Fit) -> float:
    """The fitted motion's RMS departure from uniform motion."""
    squares, series = 0.0, fit.samples.series
    for rows in series.runs():
        lines = np.linalg.qr(np.vander(series.t[rows] - series.t[rows.start], 2))[0]
        squares += np.sum((fit.predicted[rows] - lines @ (lines.T @ fit.predicted[rows])) ** 2)
    return float(np.sqrt(squares / len(series)))
