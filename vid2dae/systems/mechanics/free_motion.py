"""Finding the stretches in which a system swings freely: no hand, catch or impact.

A rough law is fitted to many spans of time in weak form, and the one that most of the record agrees
with is kept (consensus, as in RANSAC). Where the record disagrees, something else was acting.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from vid2dae.engine import errors
from vid2dae.engine.fit import Fit
from vid2dae.engine.score import price
from vid2dae.engine.solver import solve
from vid2dae.expr.terms import ONE, Term, cos, sin, variable
from vid2dae.prepare.gaps import is_complete
from vid2dae.prepare.noise import estimate_noise
from vid2dae.series import Array, Indices, Mask, TimeSeries
from vid2dae.sodas.dynamics import WeakForms
from vid2dae.sodas.weak import NARROWEST
from vid2dae.systems.mechanics.curves import passes
from vid2dae.systems.mechanics.flights import SHORTEST_RUN
from vid2dae.systems.mechanics.joints import Joint

_MISMATCH = 0.25  # of the local acceleration: more than a rough law's own error
_OVERLAP = 8  # windows per window width, which sets how finely a release is timed
_LONGEST_GAP = 0.7  # periods for which a hidden oscillator is taken to have swung on freely
_JOLT_PRICE = 8.0  # of a break, beside that of the new start
_OFF = 4.0  # times the usual miss, or the usual push on the path, at which something else is acting


def find_swings(series: TimeSeries, joints: Sequence[Joint], chained: bool) -> Indices:
    """Each row's run of free swinging, or -1. `series` holds the joints' coordinates, with no gaps."""
    middles = [0.0 if joint.is_angle else np.median(series[joint.name]) for joint in joints]
    series = replace(series, values=series.values - middles)
    forms = WeakForms(series, estimate_noise(series))
    width = max(min(forms.width(name, 2) for name in series.names), NARROWEST)
    libraries = [_rough_library(joint, joints, chained) for joint in joints]
    shared = list(dict.fromkeys(term for library in libraries for term in library))
    equations = [forms.equation(name, 2, shared, width, _OVERLAP) for name in series.names]
    designs = [
        e.design[:, [shared.index(t) for t in terms]] for e, terms in zip(equations, libraries, strict=True)
    ]
    targets = np.array([e.target for e in equations])
    noise = np.sqrt([e.noise_covariance((), np.zeros(0)).diagonal() for e in equations])
    good = _consensus(designs, targets, noise, spatial=not any(joint.is_angle for joint in joints))
    if chained:  # a whip-like turn is too quick for the rough law, but briefer than any hand
        good = ~ndimage.grey_opening(~good, _OVERLAP + 1)
    pause = width * float(np.median(np.diff(series.t))) / 2
    if len(joints) == 1 and good.any() and passes(series.values) >= 3:
        fit = np.linalg.lstsq(designs[0][good, :3], targets[0, good])[0]  # the cubic blurs the stiffness
        if (stiffness := np.hypot(*fit[:2]) if joints[0].is_angle else -fit[0]) > 0:
            pause = max(pause, _LONGEST_GAP * 2 * np.pi / np.sqrt(stiffness))
    return _runs(series, equations[0].windows.first, equations[0].windows.last, good, width, pause)


def tidied(fit: Fit, split: bool) -> tuple[Fit, Mask]:
    """A first fit without the last moments of a hold or the first of a catch; and the samples kept.

    With `split`, a new run starts wherever the motion jumps: at a tap, a splice, or frames lost unnoticed.
    """
    fit, kept = _trimmed(fit)
    for _ in range(3 * split):
        push, reach = _pushes(fit), max(int(fit.memory), SHORTEST_RUN)
        run = fit.samples.series.run
        at_edge = ndimage.maximum_filter1d(np.diff(run) != 0, 2 * SHORTEST_RUN + 1, mode="constant", cval=1)
        jolts = (push == ndimage.maximum_filter1d(push, 2 * reach + 1)) & ~at_edge
        jolts &= (push > _OFF * np.quantile(push, 0.3)) & (push > push[jolts].max(initial=0) / 2)
        if not jolts.any():
            break
        cut = solve(fit.on(np.ones(len(run), bool), run + np.r_[0, np.cumsum(jolts)]))
        # The sharpness of a jolt is evidence of its own, so the samples count in full here.
        gain = np.log(fit.linear.chi_square / cut.linear.chi_square)
        if not (gain > 0.3 and gain * cut.freedom > price(cut) - price(fit) + _JOLT_PRICE * jolts.sum()):
            break
        fit, kept[kept.copy()] = _trimmed(cut)
    return fit, kept


def without_touches(fit: Fit) -> tuple[Fit, Mask]:
    """A settled flight without the end samples that a hand or a wall has touched; and the samples kept.

    An end has so much leverage that the fit bends to it, so each is judged by a fit without it. A touch is
    brief: what spoils more than a tenth of the samples is the camera or the law, and stays in.
    """
    kept = np.ones(len(fit.samples), bool)
    while (spare := max(len(kept) // 10, 1) - int(np.count_nonzero(~kept))) > 0:
        plain = solve(replace(fit, samples=replace(fit.samples, noise=_even(fit))), refine=False)
        for keep in _without_ends(plain, spare)[:2]:
            cut = solve(plain.on(keep), refine=False)
            gain = np.log(plain.linear.chi_square / plain.freedom * cut.freedom / cut.linear.chi_square)
            if gain * cut.freedom / fit.samples.inflation > _JOLT_PRICE + np.log(len(fit.samples)):
                break
        else:
            break
        fit, kept[kept.copy()] = solve(errors.reweighted(cut)), keep
    return fit, kept


def with_local_trust(fit: Fit) -> Fit:
    """Give less say to long stretches that the equations fit far worse than the rest.

    In a chain, the violent first seconds are where arms flex, markers blur and recorders fall behind.
    """
    for _ in range(2):
        level = np.sqrt(ndimage.uniform_filter1d(_pushes(fit) ** 2, int(12 * fit.memory) | 1).clip(0))
        distrust = np.clip(level / (1.3 * np.median(level) + 1e-300), 1, None)
        if distrust.max() < 1.3:
            break
        fit = solve(replace(fit, samples=replace(fit.samples, distrust=np.r_[distrust[0], distrust])))
    return fit


def _without_ends(fit: Fit, most: int) -> list[Mask]:
    """For each end of each run, all rows but at `most` so many there that fit worst; the best first."""
    misses = np.nansum((fit.residual * fit.samples.weight) ** 2, axis=1)
    seen = is_complete(fit.samples.series.values)
    usual, found = _OFF * np.median(misses[seen]), []
    for run in fit.samples.series.runs():
        rows = run.start + np.flatnonzero(seen[run])
        for edge in (rows, rows[::-1]) if len(rows) > SHORTEST_RUN else ():
            excess = np.cumsum(misses[edge[: min(most, len(rows) - SHORTEST_RUN)]] - usual)
            ends = edge[np.argmax(excess) + 1], edge[-1]
            keep = np.ones(len(seen), bool)
            keep[run], keep[min(ends) : max(ends) + 1] = False, True
            found.append((excess.max(), keep))
    return [keep for _, keep in sorted(found, key=lambda entry: -entry[0])]


def _even(fit: Fit) -> Array:
    """(n, k) each column's usual noise, with no allowance for outliers."""
    return np.broadcast_to(np.median(fit.samples.noise, axis=0), fit.samples.noise.shape)


def _trimmed(fit: Fit) -> tuple[Fit, Mask]:
    kept = np.ones(len(fit.samples), bool)
    for _ in range(3):
        samples = fit.samples
        size = np.sqrt(samples.by_body(errors.scatter(fit) ** 2) + (samples.tolerance * samples.spread) ** 2)
        scaled = np.nan_to_num(np.abs(fit.residual) / size).max(axis=1)
        off, keep = ndimage.median_filter(scaled, 3, mode="nearest") > _OFF, np.ones(len(samples), bool)
        for run in samples.series.runs():
            rows = np.arange(run.start, run.stop)
            reach = min(max(int(min(fit.memory, len(rows)) / 4), 1), (len(rows) - SHORTEST_RUN) // 2)
            if len(rows) < fit.memory / 2 < samples.longest / 4:  # a sliver beside a jolt
                keep[rows] = False
            for edge in (rows, rows[::-1]):
                if reach > 0 and off[edge[:2]].any():
                    keep[edge[: np.flatnonzero(off[edge[: reach + 1]]).max(initial=0) + 1]] = False
        if keep.all():
            break
        fit = solve(fit.on(keep))
        kept[kept] = keep
    return fit, kept


def _pushes(fit: Fit) -> Array:
    """(n - 1,) how hard the fit has to push the path off its equations after each sample."""
    with np.errstate(all="ignore"):
        push = np.linalg.norm(fit.defects(fit.calming) / fit.scale, axis=1) / fit.mesh.steps
    return np.where(fit.mesh.joined, push, 0)[fit.mesh.at[:-1]]


def _rough_library(joint: Joint, joints: Sequence[Joint], chained: bool) -> list[Term]:
    name = joint.name
    library = [
        *((sin(name), cos(name)) if joint.is_angle else (variable(name), ONE)),
        variable(f"{name}_dot"),
    ]
    if len(joints) == 1:  # a spring that stiffens
        library.append(variable(name) ** 3)
    for other in (other for other in joints if other is not joint):
        push, spin = variable(f"{other.name}_ddot"), variable(f"{other.name}_dot") ** 2
        if not chained:
            library.append(variable(other.name))
        elif joint.is_angle and other.is_angle:
            library += [push * cos(name, other.name), spin * sin(name, other.name)]
        elif angle := name if joint.is_angle else other.name if other.is_angle else None:
            sizes = [push] if joint.is_angle else [push, spin]
            library += [size * wave(angle) for size in sizes for wave in (sin, cos)]
    return library


def _consensus(designs: list[Array], targets: Array, noise: Array, spatial: bool) -> Mask:
    count = targets.shape[1]
    scales = [np.linalg.norm(design, axis=0) + 1e-300 for design in designs]

    def judge(rows: Mask | slice, slack: Array | float = 0.0) -> tuple[float, Mask, Array]:
        fits = [
            np.linalg.lstsq(design[rows] / scale, target[rows], rcond=1e-6)[0] / scale
            for design, scale, target in zip(designs, scales, targets, strict=True)
        ]
        if len(fits) == 1 and fits[0][-1] > 0:  # a spring that softens would pass a hold for a second rest
            stiff = np.linalg.lstsq((designs[0][rows] / scales[0])[:, :-1], targets[0, rows], rcond=1e-6)[0]
            fits = [np.append(stiff, 0) / scales[0]]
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
        return float(evidence[good].sum()), good, miss

    spans = [
        slice(start, start + length)
        for length in dict.fromkeys(max(count >> k, min(count, 4)) for k in range(5))
        for start in range(0, count - length + 1, max(length // 2, 1))
    ]
    best = max(map(judge, spans), key=lambda trial: trial[0])
    for _ in range(2):
        if best[1].sum() > 2 * designs[0].shape[1]:
            best = max(best, judge(best[1]), key=lambda trial: trial[0])
    _, good, miss = best
    if good.mean() > 0.5:
        # Tracking error that runs through the whole record is no outside force.
        good = judge(good, slack=7 * np.median(miss, axis=1, keepdims=True))[1]
    return good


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
