"""Finding the stretches in which a system moves freely: no hand, catch or impact.

A rough law is fitted to many spans of time in weak form, and the one that most of the record agrees
with is kept (consensus, as in RANSAC). Where the record disagrees, something else was acting.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import ndimage

from vid2dae.expr.terms import ONE, Term, cos, variable
from vid2dae.prepare.noise import estimate_noise
from vid2dae.series import Array, Indices, Mask, TimeSeries
from vid2dae.sodas.dynamics import WeakForms
from vid2dae.sodas.weak import NARROWEST
from vid2dae.systems.mechanics.joints import Joint
from vid2dae.systems.mechanics.library import Habit, Role, candidates, restoring_term, velocity
from vid2dae.systems.mechanics.shapes import passes

_MISMATCH = 0.25  # of the local acceleration: more than a rough law's own error
_OVERLAP = 8  # windows per window width, which sets how finely a release is timed
_CLEAR = 8.0  # acceleration over noise that a window needs in order to notice an impact
_LONGEST_GAP = 0.7  # periods for which a hidden oscillator is taken to have swung on freely
SHORTEST_RUN = 7  # samples; a parabola and a check on it


@dataclass(frozen=True)
class FreeMotion:
    """Each row's run (-1 where it is not free), each coordinate's rest point, and the window's width."""

    run: Indices
    rest: Array
    width: int


def find_free_motion(series: TimeSeries, joints: Sequence[Joint], chained: bool) -> FreeMotion:
    """`series` holds the joints' coordinates, in the same order."""
    forms = WeakForms(series, estimate_noise(series))
    width = max(min(forms.width(name, 2) for name in series.names), NARROWEST)
    best = _at_width(forms, joints, chained, width)[0]
    # Flights between bounces may be shorter than the window that suits the record as a whole.
    while not any(j.is_angle for j in joints) and np.mean(best.run >= 0) < 0.85 and width >= 2 * SHORTEST_RUN:
        width //= 2
        narrower, clarity = _at_width(forms, joints, chained, width)
        if clarity < _CLEAR:
            break
        best = max(best, narrower, key=lambda motion: np.sum(motion.run >= 0))
    return best


def _at_width(
    forms: WeakForms, joints: Sequence[Joint], chained: bool, width: int
) -> tuple[FreeMotion, float]:
    """The free motion as windows of this width see it, and its usual acceleration over their noise."""
    series = forms.series
    revolves = joints[0].is_angle and bool(np.ptp(series.values[:, 0]) > 2 * np.pi)
    libraries = [_rough_library(i, joints, chained, revolves) for i in range(len(joints))]
    shared = list(dict.fromkeys(term for library in libraries for term in library))
    equations = [forms.equation(name, 2, shared, width, _OVERLAP) for name in series.names]
    designs = [
        e.design[:, [shared.index(t) for t in terms]] for e, terms in zip(equations, libraries, strict=True)
    ]
    targets = np.array([e.target for e in equations])
    noise = np.sqrt([e.noise_covariance((), np.zeros(0)).diagonal() for e in equations])
    good, fits = _consensus(designs, targets, noise, spatial=not any(j.is_angle for j in joints))
    if chained:  # a whip-like turn is too quick for the rough law, but briefer than any hand
        good = ~ndimage.grey_opening(~good, _OVERLAP + 1)
    pause = width * float(np.median(np.diff(series.t))) / 2
    if len(joints) == 1 and not revolves and good.any():
        fits = [np.linalg.lstsq(designs[0][good, :3], targets[0, good])[0]]  # the cubic blurs the stiffness
        stiffness = np.hypot(*fits[0][:2]) if joints[0].is_angle else -fits[0][0]
        if passes(series.values) >= 3 and stiffness > 0:
            pause = max(pause, _LONGEST_GAP * 2 * np.pi / np.sqrt(stiffness))
    rest = np.array([_rest(joint, *fit[:2]) for joint, fit in zip(joints, fits, strict=True)])
    run = _runs(series, equations[0].windows.first, equations[0].windows.last, good, width, pause)
    return FreeMotion(run, rest, width), float(np.median(np.abs(targets) / noise, axis=1).max())


def _rough_library(i: int, joints: Sequence[Joint], chained: bool, revolves: bool) -> list[Term]:
    joint = joints[i]
    swinging = [Habit(reverses=True, oscillates=True, revolves=False)] * len(joints)
    library = [restoring_term(joint), cos(joint.name) if joint.is_angle else ONE, velocity(joint.name)]
    if len(joints) == 1:  # a steady torque on a wheel, or a spring that stiffens
        library.append(ONE if revolves else variable(joint.name) ** 3)
    for candidate in candidates(joints, swinging, chained):
        is_spring = (
            candidate.role is Role.COUPLING
            and not chained
            and candidate.term.variables <= {j.name for j in joints}
        )
        if candidate.equation == i and (candidate.inertia or is_spring):
            library.append(candidate.term)
    return library


def _rest(joint: Joint, stiffness: float, bias: float) -> float:
    """Where `stiffness * sin(q) + bias * cos(q)` has its stable zero."""
    return float(np.arctan2(bias, -stiffness)) if joint.is_angle else 0.0


def _consensus(designs: list[Array], targets: Array, noise: Array, spatial: bool) -> tuple[Mask, list[Array]]:
    count = targets.shape[1]
    scales = [np.linalg.norm(design, axis=0) + 1e-300 for design in designs]

    def judge(
        rows: Mask | slice, terms: slice = slice(None), slack: Array | float = 0.0
    ) -> tuple[float, Mask, list[Array], Array]:
        fits = []
        for design, scale, target in zip(designs, scales, targets, strict=True):
            fit = np.zeros(len(scale))
            fit[terms] = np.linalg.lstsq((design[rows] / scale)[:, terms], target[rows], rcond=1e-6)[0]
            fits.append(fit / scale)
        predicted = np.array([design @ fit for design, fit in zip(designs, fits, strict=True)])
        # Along a chain, large terms cancel, and the law's error goes with the terms.
        power = (
            predicted**2 if spatial else np.array([d**2 @ k**2 for d, k in zip(designs, fits, strict=True)])
        )
        size = ndimage.uniform_filter1d(power, 2 * _OVERLAP + 1).clip(0)
        size = np.sqrt(size.sum(axis=0, keepdims=True) if spatial else size)
        miss = np.abs(targets - predicted)
        allowed = np.maximum(_MISMATCH * size + 4 * noise, slack)
        good = (miss <= allowed).all(axis=0)
        # Agreement counts for more the closer it is, and for little where nothing accelerates.
        evidence = (1 - (miss / allowed).max(axis=0)) * (0.2 + (size > 4 * noise).any(axis=0))
        return float(evidence[good].sum()), good, fits, miss

    spans = [
        slice(start, start + length)
        for length in dict.fromkeys(max(count >> k, min(count, 4)) for k in range(5))
        for start in range(0, count - length + 1, max(length // 2, 1))
    ]
    # A few samples of flight cannot fix a whole library, but they do fix a constant acceleration.
    choices = [slice(None), slice(1, 2)] if spatial else [slice(None)]
    best = max((judge(span, terms) for span, terms in product(spans, choices)), key=lambda trial: trial[0])
    for _ in range(2):
        if best[1].sum() > 2 * designs[0].shape[1]:
            best = max(best, judge(best[1]), key=lambda trial: trial[0])
    _, good, fits, miss = best
    if good.mean() > 0.5:
        # Tracking error that runs through the whole record is no outside force.
        _, good, fits, _ = judge(good, slack=7 * np.median(miss, axis=1, keepdims=True))
    return good, fits


def _runs(series: TimeSeries, first: Indices, last: Indices, good: Mask, width: int, pause: float) -> Indices:
    """Join consecutive good windows. Beside a bad one, a run stops at its last good window's middle."""
    run = np.full(len(series), -1, np.intp)
    apart = (series.run[first[1:]] != series.run[last[:-1]]) | (
        series.t[first[1:]] - series.t[last[:-1]] > pause
    )
    middle = (first + last) // 2
    for chain in np.split(np.arange(len(good)), np.flatnonzero(apart | (good[1:] != good[:-1])) + 1):
        start, end = chain[0], chain[-1]
        cut_before, cut_after = start > 0 and not apart[start - 1], end < len(good) - 1 and not apart[end]
        low, high = middle[start] if cut_before else first[start], middle[end] if cut_after else last[end]
        if good[start] and high - low + 1 >= max(SHORTEST_RUN, width if cut_before or cut_after else 0):
            run[low : high + 1] = run.max() + 1
    return run
