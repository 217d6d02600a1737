"""Deciding what to follow: the best candidates, or those that the user named."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from vid2dae.series import Array
from vid2dae.video.finding.background import Scene
from vid2dae.video.finding.blobs import Look
from vid2dae.video.finding.candidates import Candidate, find_candidates
from vid2dae.video.finding.cues import (
    COLOURLESS,
    LEAST_CHROMA,
    Cue,
    brightness,
    chroma,
    colour_gap,
    moving_hues,
)
from vid2dae.video.geometry import is_linked

# Scores: below the first a candidate is noise; above the second there is no doubt that it is a marker.
POSSIBLE = 0.07
CONVINCING = 0.4
# Above this score no further search would find better, and below this promise none would find as good.
_CLEAR = 0.6
_PROMISE = 0.5
# Fractions of the best score: above the first a candidate is a marker too; above the second, a rival.
_COMPANION = 0.55
_RIVAL = 0.5
# A companion that covers less ground than this fraction of the best one's is fidgeting.
_LEAST_TRAVEL = 0.12
# A point within this many radii of an obvious marker was meant for it.
_NEAR_MISS = 1.5
# A shadow takes away no more than this share of the light.
_DEEPEST_SHADOW = 0.65
# A shadow follows its caster to within this fraction of its own travel.
_IN_STEP = 0.03


@dataclass
class Target:
    """One kind of marker to follow.

    Attributes:
        candidate: how it looks; None to follow the patch at its one point.
        wanted: how many of the kind to report.
        points: where the user says those are in the first frame, by their place in the user's list.
        backup: another way of seeing it.
    """

    candidate: Candidate | None
    wanted: int = 1
    points: dict[int, Array] = field(default_factory=dict)
    backup: Candidate | None = None

    @property
    def count(self) -> int:
        """How many to follow, since those that are not wanted must not be mistaken for those that are."""
        return max(self.wanted, self.candidate.count if self.candidate else 1)


@dataclass(frozen=True)
class Choice:
    """The `targets`, all the distinct `things` that were seen, and whether the choice is `doubtful`."""

    targets: list[Target]
    things: list[Candidate]
    doubtful: bool = False


def choose(
    scene: Scene,
    markers: int | None,
    points: Sequence[Array],
    colours: Sequence[Sequence[int]],
    hasty: bool = False,
) -> Choice:
    """What to follow. There are fewer targets than were asked for if some were not found.

    A `hasty` choice skips the searches that seldom change it.
    """
    first = scene.samples[0].picture
    named = [*colours, *(first[round(y), round(x)] for x, y in points)]
    candidates = _candidates(scene, named, bool(named or markers), hasty)
    things = _distinct(candidates)
    if points:
        choice = Choice(_at_points(scene, candidates, points), things)
    elif colours:
        choice = Choice(_of_colours(candidates, colours, markers), things)
    else:
        choice = _best(things, markers)
    for target in choice.targets:
        target.backup = target.candidate and _backup(target.candidate, candidates)
    return choice


def _backup(chosen: Candidate, candidates: Sequence[Candidate]) -> Candidate | None:
    """A good view of the same thing through another kind of cue."""
    others = [each for each in candidates if each.cue.kind != chosen.cue.kind and each.score >= CONVINCING]
    others.sort(key=lambda each: each.cue.kind != "hue")
    return next((each for each in others if is_concentric(each, chosen)), None)


def _candidates(scene: Scene, named: Sequence[Sequence[int]], thorough: bool, hasty: bool) -> list[Candidate]:
    """Searches from the cheapest to the dearest, going on only while the result is in doubt."""
    if scene.stage is None:
        return []
    stage = scene.stage.slices
    hues = moving_hues([sample.picture[stage] for sample in scene.samples[::2]], scene.background[stage])
    for colour in map(chroma, named):
        if abs(colour) > LEAST_CHROMA and all(math.cos(cue.hue - np.angle(colour)) < 0.98 for cue in hues):
            hues.append(Cue("hue", float(np.angle(colour))))
    found = find_candidates(scene, hues, promise=_PROMISE)
    if not (hasty and _best_score(found) >= _CLEAR):
        found += find_candidates(scene, COLOURLESS, promise=_PROMISE)
    if not hasty and (thorough or _best_score(found) < CONVINCING):
        found = find_candidates(scene, [*hues, *COLOURLESS])
    if not hasty and _best_score(found) < _CLEAR:
        found += find_candidates(scene, [*hues, Cue("dark"), Cue("bright")], lingering=True, promise=_PROMISE)
    return sorted((each for each in found if each.score >= POSSIBLE / 2), key=lambda each: -each.score)


def _best_score(candidates: Sequence[Candidate]) -> float:
    return max((candidate.score for candidate in candidates), default=0.0)


def _distinct(candidates: Sequence[Candidate]) -> list[Candidate]:
    """The best way of seeing each thing."""
    things: list[Candidate] = []
    for candidate in candidates:
        if not any(is_part(candidate, thing) for thing in things):
            things.append(candidate)
    return things


def _best(things: list[Candidate], markers: int | None) -> Choice:
    possible = [thing for thing in things if thing.score >= POSSIBLE]
    if not possible:
        return Choice([], things)
    possible = [
        thing for thing in possible if not any(is_shadow(thing, other) for other in possible)
    ] or possible
    best = possible[0]
    if markers is None:
        others = [each for each in possible[1:] if _is_companion(each, best)]
        targets = [Target(thing, thing.count) for thing in (best, *others)]
    else:
        targets = []
        for thing in possible:
            if missing := markers - sum(target.wanted for target in targets):
                targets.append(Target(thing, min(thing.count, missing)))
    chosen = [target.candidate for target in targets if target.candidate]
    weakest = min(thing.score for thing in chosen)
    rivalled = any(
        thing.score > min(_RIVAL * weakest, 0.8 * CONVINCING) for thing in possible if thing not in chosen
    )
    return Choice(targets, things, weakest < CONVINCING / 2 or rivalled)


def _is_companion(thing: Candidate, best: Candidate) -> bool:
    """Whether a second thing is a marker too."""
    if thing.score >= CONVINCING / 2 and is_jointed(thing, best):
        return True
    return (
        thing.score >= max(_COMPANION * best.score, CONVINCING)
        and thing.travel >= _LEAST_TRAVEL * best.travel
    )


def _of_colours(
    candidates: Sequence[Candidate], colours: Sequence[Sequence[int]], markers: int | None
) -> list[Target]:
    """The best thing of each colour. A colour given once stands for all the markers that have it."""
    targets: list[Target] = []
    for colour in dict.fromkeys(map(tuple, colours)):
        free = [c for c in candidates if not any(t.candidate and is_part(c, t.candidate) for t in targets)]
        alike = [candidate for candidate in free if colour_gap(candidate.colour, colour) < 1]
        if not alike:
            return []
        best = max(alike, key=lambda candidate: candidate.score * (2 - colour_gap(candidate.colour, colour)))
        times = list(map(tuple, colours)).count(colour)
        targets.append(Target(best, best.count if times == 1 and markers is None else times))
    spare = (markers or 0) - sum(target.wanted for target in targets)
    for target in targets:
        extra = max(0, min(spare, target.count - target.wanted))
        target.wanted, spare = target.wanted + extra, spare - extra
    return targets


def _at_points(scene: Scene, candidates: Sequence[Candidate], points: Sequence[Array]) -> list[Target]:
    targets: list[Target] = []
    for place, point in enumerate(points):
        candidate = _seen_at(candidates, point) or _held_at(scene, candidates, point)
        target = next((each for each in targets if candidate and each.candidate is candidate), None)
        if target is None:
            targets.append(target := Target(candidate))
        target.points[place] = point
        target.wanted = len(target.points)
    return targets


def _seen_at(candidates: Sequence[Candidate], point: Array) -> Candidate | None:
    """The best view of the thing that was sighted on this point in the first frame."""
    for candidate in candidates:
        first = candidate.sample == 0
        reach = np.sqrt(candidate["area"][first] * candidate["aspect"][first] / np.pi) + 2
        reach *= _NEAR_MISS if candidate.score >= CONVINCING else 1
        if candidate.score >= POSSIBLE and (np.hypot(*(candidate.xy[first] - point).T) < reach).any():
            return next(each for each in candidates if each is candidate or is_same(candidate, each))
    return None


def _held_at(scene: Scene, candidates: Sequence[Candidate], point: Array) -> Candidate | None:
    """A good candidate whose colour is at this point, though a hand or the frame's edge spoils its shape."""
    stage = scene.stage
    x, y = round(point[0]), round(point[1])
    if stage is None or not (stage.left <= x < stage.right and stage.top <= y < stage.bottom):
        return None
    for candidate in candidates:
        if candidate.score >= CONVINCING / 2 and (candidate.sample == 0).sum() < candidate.count:
            excess = Look(scene, stage, candidate.cue, candidate.lingering).excess(0)
            if excess[y - stage.top, x - stage.left] > candidate.threshold:
                return candidate
    return None


def _nearest(one: Candidate, other: Candidate) -> tuple[Array, Array]:
    """The sightings of `one` in samples that have both, and the nearest of `other` to each."""
    apart = np.linalg.norm(one.xy[:, None] - other.xy, axis=2)
    apart[one.sample[:, None] != other.sample] = np.inf
    both = np.isfinite(apart.min(axis=1))
    return one.xy[both], other.xy[apart.argmin(axis=1)[both]]


def is_part(one: Candidate, other: Candidate) -> bool:
    """Whether one usually lies on or against the other, as a two-tone ball's halves do."""
    ours, theirs = _nearest(one, other)
    return len(ours) > 0 and np.mean(np.hypot(*(ours - theirs).T) < 1.1 * (one.radius + other.radius)) > 0.6


def is_same(one: Candidate, other: Candidate) -> bool:
    return is_part(one, other) and 0.5 < one.radius / other.radius < 2


def is_concentric(one: Candidate, other: Candidate) -> bool:
    """Whether both give the same centre, so that either can stand in for the other."""
    ours, theirs = _nearest(one, other)
    return is_same(one, other) and np.median(np.hypot(*(ours - theirs).T)) < 0.3 + 0.05 * one.radius


def is_jointed(one: Candidate, other: Candidate) -> bool:
    """Whether they are of a size and keep their distance, like the joints of one linkage."""
    return 0.6 < one.radius / other.radius < 1.6 and is_linked(*_nearest(one, other))


def is_shadow(thing: Candidate, caster: Candidate) -> bool:
    """Whether a thing is a colourless darkening that moves in step with another, and is fainter than it."""
    typical = thing.typical
    lit = brightness(thing.colour) + typical.contrast
    if (
        thing is caster
        or thing.cue.kind not in ("dark", "change")
        or typical.contrast > _DEEPEST_SHADOW * lit
    ):
        return False
    if caster.score < thing.score / 2 or math.dist(thing.colour, caster.colour) < 30:
        return False
    if caster.cue.kind != "hue" and caster.typical.contrast < typical.contrast:
        return False
    ours, theirs = _nearest(thing, caster)
    if len(ours) < 6:
        return False
    design = np.column_stack([theirs, np.ones(len(theirs))])
    unexplained = np.hypot(*(ours - design @ np.linalg.lstsq(design, ours)[0]).T)
    return bool(np.median(unexplained) < _IN_STEP * thing.travel)
