"""Letting the motion choose: which of the paths that were followed are the markers.

Paths of one body, and of its shadow and reflection, form a family, for which the best of them stands.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vid2dae.series import Array
from vid2dae.video.finding.background import LEAST_CHANGE
from vid2dae.video.finding.bodies import Body
from vid2dae.video.finding.choice import CONVINCING, Target
from vid2dae.video.following.trajectories import (
    Trajectory,
    belongs,
    coincide,
    in_step,
    is_fitting,
    is_image,
    is_inside,
    is_jointed,
    lies_on,
)
from vid2dae.video.geometry import is_linked
from vid2dae.video.request import MOST_MARKERS

# Fractions of the best score: above the first a lawful thing is a marker too; above the second, a rival.
_COMPANION = 0.45
_RIVAL = 0.5
# A companion that covers less ground than this fraction of the best one's is fidgeting.
_LEAST_TRAVEL = 0.12
_MOST_RUNNERS_UP = 3
# Frames of motion after which it is fair to give up on what does worse.
_FAIR_TRIAL = 50


class Family:
    """The `members` are paths of one motion, by score. The `head` is the best record of the body itself."""

    def __init__(self, members: list[Trajectory]) -> None:
        self.members = members
        real = [path for path in members if not any(is_image(path, other) for other in members)] or members
        # A dark patch on a body looks like the shadow of a brighter one.
        real += [path for path in members if path not in real and is_inside(path, real[0])]
        self.score = members[0].score
        sound = [path for path in real if path.score >= real[0].score / 3]
        self.head = max(sound, key=lambda path: path.quality)
        self.looks = max(path.target.looks for path in sound)
        self.lawfulness = max(path.motion.lawfulness for path in sound)


@dataclass(frozen=True)
class Selection:
    """The `markers`, the best of the other things, and why the markers may be wrong."""

    markers: list[Trajectory]
    runners_up: list[Trajectory]
    doubt: str | None = None


def select(paths: Sequence[Trajectory], count: int | None) -> Selection:
    """The best `count` things, or with None the best and its companions. There are fewer if no more moved."""
    families = _families(paths)
    if not families:
        return Selection([], [])
    best = families[0]
    chosen = families[: count or 1]
    for family in families[1:] if count is None else ():
        if len(chosen) < MOST_MARKERS and _is_companion(family, chosen):
            chosen.append(family)
    markers = [family.head for family in chosen]
    for path in sorted(paths, key=lambda path: -path.score):  # the user may want two marks on one body
        is_mark = path.score > 0 and path.target.looks >= CONVINCING / 2
        if len(markers) < (count or 0) and is_mark and not any(coincide(path, each) for each in markers):
            markers.append(path)
    others = [family for family in families if family not in chosen and family.score > _RIVAL**3 * best.score]
    rivalled = any(_is_rival(other, chosen) for other in others)
    doubt = "something else moves as much like one" if rivalled else _weakness(chosen)
    return Selection(markers, [family.head for family in others[:_MOST_RUNNERS_UP]], doubt)


def outclassed(paths: Sequence[Trajectory]) -> set[Target]:
    """The targets that are not worth following further, judging by the part of the clip seen so far."""
    families = _families(paths)
    # A leader that is not yet lawful may only be a hand, so the others get longer.
    if not families or families[0].head.motion.moving < _FAIR_TRIAL * (
        1 if families[0].lawfulness >= 0.5 else 5
    ):
        return set()
    lead = families[0].score * families[0].lawfulness
    hopeful = {
        path.target
        for family in families
        if family.score >= _RIVAL**2 * lead
        for path in sorted(family.members, key=lambda path: -path.quality)[:3]
        if path.quality >= _RIVAL * family.head.quality
    }
    hopeful.add(families[0].head.target)
    head = families[0].head
    is_clear = families[0].looks >= CONVINCING or (
        not isinstance(head.target.thing, Body) and head.is_smooth(0.95)
    )
    for learned in () if is_clear else (True, False):  # the best template, and spot
        kind = [
            p for p in paths if isinstance(p.target.thing, Body) and bool(p.target.thing.template) == learned
        ]
        hopeful |= {path.target for path in sorted(kind, key=lambda path: -path.score)[:1]}
    return {
        path.target for path in paths if path.has_had_its_turn and path.target.looks < CONVINCING
    } - hopeful


def select_at(paths: Sequence[Trajectory], points: Sequence[Array]) -> list[Trajectory]:
    """For each point, the best record of what was there in the first frame, up to one that has none."""
    chosen: list[Trajectory] = []
    for place, point in enumerate(points):
        there = []
        for target in dict.fromkeys(path.target for path in paths):
            free = [path for path in paths if path.target is target and path not in chosen]
            nearest = min(free, key=lambda path: math.dist(path.xy[path.seen[0]], point), default=None)
            if nearest and (
                place in target.points or math.dist(nearest.xy[0], point) < 1.5 * nearest.radius + 3
            ):
                there.append(nearest)
        if not there:
            break
        chosen.append(max(there, key=lambda path: (path.quality, len(path.seen))))
    return chosen


def _families(paths: Sequence[Trajectory]) -> list[Family]:
    """The best family first."""
    groups: list[list[Trajectory]] = []
    for path in sorted((path for path in paths if path.score > 0), key=lambda path: -path.score):
        kin = next((group for group in groups if any(coincide(path, each) for each in group[:2])), None)
        kin = kin or next((group for group in groups if any(belongs(path, each) for each in group[:2])), None)
        if kin:
            kin.append(path)
        elif not _is_patchwork(path, [each for group in groups for each in group]):
            groups.append([path])
    return sorted(map(Family, groups), key=lambda family: -family.score)


def _is_patchwork(path: Trajectory, better: Sequence[Trajectory]) -> bool:
    """Whether a path mostly travels on things that are already better followed."""
    if not better:
        return False
    covered = np.any([lies_on(path, each) for each in better], axis=0)
    steps = np.hypot(*np.gradient(path.xy[path.seen], axis=0).T)
    return bool(np.average(covered, weights=np.minimum(steps, np.quantile(steps, 0.9)) + 1e-9) > 0.6)


def _is_companion(family: Family, chosen: Sequence[Family]) -> bool:
    """Whether a second thing is a marker too."""
    thing, best = family.head, chosen[0].head
    together = len(np.intersect1d(thing.seen, best.seen)) / max(len(thing.seen), len(best.seen))
    if thing.motion.extent < _LEAST_TRAVEL * best.motion.extent or together < 0.4 or not thing.is_smooth(0.8):
        return False
    if family.looks >= CONVINCING / 2 and any(is_jointed(thing, each.head) for each in chosen):
        return True
    if family.looks >= max(CONVINCING, 0.55 * chosen[0].looks):
        return family.lawfulness > chosen[0].lawfulness / 2
    alike = 1 / 4 < thing.radius / best.radius < 4 or family.looks >= CONVINCING / 2
    alike &= thing.motion.moving > best.motion.moving / 2
    # It may only be seen in a poorer way, so their motions alone are compared.
    level = chosen[0].score * math.sqrt(min(family.looks / chosen[0].looks, 1))
    if not (alike and family.score >= _COMPANION * level and family.lawfulness > 0.85):
        return False
    return not any(is_fitting(thing, path) for each in chosen for path in each.members)


def _is_rival(other: Family, chosen: Sequence[Family]) -> bool:
    """Whether it is nearly as good, and not a part of the same rig, which would tell of the same motion."""
    if other.score <= _RIVAL * min(family.score for family in chosen):
        return False
    tied = (in_step(other.head, each.head) or is_linked(other.head.xy, each.head.xy) for each in chosen)
    return other.looks >= CONVINCING or not any(tied)


def _weakness(chosen: Sequence[Family]) -> str | None:
    if not all(family.head.is_smooth(0.5) for family in chosen):
        return "its track is too rough to be sure of"
    best = chosen[0]
    if best.looks >= CONVINCING:
        return None
    if best.lawfulness < 0.25:
        return "nothing looks like one, or moves as if by a law"
    path = best.head
    busy = (
        np.array([np.count_nonzero(change > LEAST_CHANGE) for change in path.scene.changes])
        > 4 * path.core**2
    )
    if np.isfinite(path.at_samples[busy, 0]).sum() < busy.sum() / 3:
        return "most of what moves in the clip is something else"
    return None
