"""Deciding what is worth following: the best candidates, or those that the user named."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from vid2dae.series import Array
from vid2dae.video.finding.background import Scene
from vid2dae.video.finding.blobs import Look
from vid2dae.video.finding.bodies import Body, body_at, find_bodies
from vid2dae.video.finding.candidates import Candidate, find_candidates
from vid2dae.video.finding.cues import (
    COLOURLESS,
    LEAST_CHROMA,
    Cue,
    chroma,
    colour_gap,
    moving_hues,
)
from vid2dae.video.request import MOST_MARKERS

# Scores: below the first a candidate is noise; above the second it looks like a marker.
POSSIBLE = 0.07
CONVINCING = 0.4
# Above this score no further search would find better, and below this promise none would find as good.
CLEAR = 0.6
_PROMISE = 0.5
# Things are worth following down to this fraction of the best score.
_CONTENDER = 0.25
_MOST_CONTENDERS = 4
# What stands for the score of a thing that is no blob: a patch that the user named, a body, and a bare spot.
_NAMED_LOOKS = 0.39
BODY_LOOKS = 0.15
_SPOT_LOOKS = 0.1
# A point within this many radii of an obvious marker was meant for it.
_NEAR_MISS = 1.5


@dataclass(eq=False)
class Target:
    """One kind of thing to follow.

    Attributes:
        thing: how it looks.
        wanted: how many of the kind the user asked for.
        points: where the user says those are in the first frame, by their place in the user's list.
        backup: another way of seeing a blob.
    """

    thing: Candidate | Body
    wanted: int = 1
    points: dict[int, Array] = field(default_factory=dict)
    backup: Candidate | None = None

    @property
    def count(self) -> int:
        """How many to follow, since those that are not wanted must not be mistaken for those that are."""
        return max(self.wanted, min(self.thing.count, MOST_MARKERS))

    @property
    def radius(self) -> float:
        return self.thing.radius

    @property
    def looks(self) -> float:
        """How like a marker it is, from 0 to 1, before its motion is known."""
        if isinstance(self.thing, Candidate):
            return self.thing.score
        return _NAMED_LOOKS if self.points else BODY_LOOKS if self.thing.template else _SPOT_LOOKS

    def is_faint_beside(self, other: Target) -> bool:
        return self.looks < min(CONVINCING, other.looks / 2)


def shortlist(
    scene: Scene,
    markers: int | None,
    points: Sequence[Array],
    colours: Sequence[Sequence[int]],
    hasty: bool = False,
    followed: bool = False,
) -> list[Target]:
    """The blobs worth following: the best, or those that the user named, as far as they were found.

    A `hasty` list skips the searches that seldom change it. If the clear blobs have been `followed` already,
    no other way of seeing them is sought.
    """
    first = scene.samples[0].picture
    named = [*colours, *(first[round(y), round(x)] for x, y in points)]
    candidates = _candidates(scene, named, bool(colours), hasty, followed)
    if points:
        targets = _at_points(scene, candidates, points)
    elif colours:
        targets = _of_colours(candidates, colours, markers)
    else:
        least = POSSIBLE if markers else max(POSSIBLE, _CONTENDER * _best_score(candidates))
        things = [thing for thing in _distinct(candidates) if thing.score >= least]
        sure = sum(thing.score >= CONVINCING for thing in things)
        targets = [Target(thing) for thing in things[: max(_MOST_CONTENDERS, sure, markers or 0)]]
    for target in targets:
        assert isinstance(target.thing, Candidate)
        target.backup = _backup(target.thing, candidates)
    return targets


def beyond_blobs(scene: Scene, blobs: Sequence[Target], points: Sequence[Array]) -> list[Target]:
    """The other ways of seeing what moves: the patch at each point, and bodies and spots."""
    patches = [
        Target(body, points={place: point})
        for place, point in enumerate(points)
        if (body := body_at(scene, point))
    ]
    seeds = [target.thing for target in blobs[:1] if isinstance(target.thing, Candidate)]
    bodies = find_bodies(scene, seeds) if scene.stage else []
    return patches + [Target(body) for body in bodies if not points or any(map(body.starts_at, points))]


def _backup(chosen: Candidate, candidates: Sequence[Candidate]) -> Candidate | None:
    """A good view of the same thing through another kind of cue."""
    others = [each for each in candidates if each.cue.kind != chosen.cue.kind and each.score >= CONVINCING]
    others.sort(key=lambda each: each.cue.kind != "hue")
    return next((each for each in others if is_concentric(each, chosen)), None)


def _candidates(
    scene: Scene, named: Sequence[Sequence[int]], thorough: bool, hasty: bool, followed: bool
) -> list[Candidate]:
    """Searches from the cheapest to the dearest, going on only while the result is in doubt."""
    if scene.stage is None:
        return []
    stage = scene.stage.slices
    hues = moving_hues([sample.picture[stage] for sample in scene.samples[::2]], scene.background[stage])
    for colour in map(chroma, named):
        if abs(colour) > LEAST_CHROMA and all(math.cos(cue.hue - np.angle(colour)) < 0.98 for cue in hues):
            hues.append(Cue("hue", float(np.angle(colour))))
    promise = 0.0 if thorough and not hasty else _PROMISE
    found = find_candidates(scene, hues, promise=promise)
    if not (hasty and _best_score(found) >= CLEAR):
        known = [each for each in found[:1] if followed and each.score >= CLEAR]
        found += find_candidates(scene, COLOURLESS, promise=promise, known=known)
    if not hasty and _best_score(found) < CLEAR:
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


def _of_colours(
    candidates: Sequence[Candidate], colours: Sequence[Sequence[int]], markers: int | None
) -> list[Target]:
    """The best thing of each colour. A colour given once stands for all the markers that have it."""
    targets: list[Target] = []
    taken: list[Candidate] = []
    for colour in dict.fromkeys(map(tuple, colours)):
        free = [c for c in candidates if not any(is_part(c, other) for other in taken)]
        alike = [candidate for candidate in free if colour_gap(candidate.colour, colour) < 1]
        if not alike:
            return []
        best = max(alike, key=lambda candidate: candidate.score * (2 - colour_gap(candidate.colour, colour)))
        taken.append(best)
        times = list(map(tuple, colours)).count(colour)
        targets.append(Target(best, best.count if times == 1 and markers is None else times))
    spare = (markers or 0) - sum(target.wanted for target in targets)
    for target in targets:
        extra = max(0, min(spare, target.count - target.wanted))
        target.wanted, spare = target.wanted + extra, spare - extra
    return targets


def _at_points(scene: Scene, candidates: Sequence[Candidate], points: Sequence[Array]) -> list[Target]:
    targets: dict[Candidate, Target] = {}
    for place, point in enumerate(points):
        if candidate := _seen_at(candidates, point) or _held_at(scene, candidates, point):
            target = targets.setdefault(candidate, Target(candidate))
            target.points[place] = point
            target.wanted = len(target.points)
    return list(targets.values())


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
