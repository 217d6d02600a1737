"""The path of one thing, and how two are related: one body, a body and its shadow, or two of a linkage."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from vid2dae.series import Array, Indices, Mask
from vid2dae.video.finding.background import LEAST_CHANGE, Scene
from vid2dae.video.finding.bodies import Body
from vid2dae.video.finding.candidates import Candidate
from vid2dae.video.finding.choice import BODY_LOOKS, CLEAR, CONVINCING, Target
from vid2dae.video.following.cleaning import even_times, partly_hidden, repeated_frames
from vid2dae.video.following.motion import Motion
from vid2dae.video.following.passes import Followed
from vid2dae.video.geometry import Box, circle, is_linked, robust_misses

FEWEST_POINTS = 3
# Below this jitter in pixels a smoother path is no truer, and a blob's centre is likelier that of the mass.
_FINE = 0.2
# Two paths are in step if one is an affine image of the other to within this share of its spread.
_IN_STEP = 0.06
# A shadow leaves at least this share of the light, and this little of it is explained by nothing else.
_DEEPEST_SHADOW = 0.3
_PLAIN_SHADE = 0.2


@dataclass(frozen=True, eq=False)
class Trajectory:
    """One thing's (rows, 2) positions in working pixels, through one way of seeing it."""

    target: Target
    t: Array
    xy: Array
    scene: Scene
    first_frame: int

    @property
    def radius(self) -> float:
        return self.target.radius

    @property
    def core(self) -> float:
        """The radius that is surely the thing's own: a large template may be mostly its surroundings."""
        return min(self.radius, self._large) if isinstance(self.target.thing, Body) else self.radius

    @property
    def _large(self) -> float:
        """The radius beyond which a thing has parts of its own."""
        return math.hypot(*self.scene.background.shape[:2]) / 40

    @cached_property
    def seen(self) -> Indices:
        return np.flatnonzero(np.isfinite(self.xy[:, 0]))

    @cached_property
    def motion(self) -> Motion:
        repeated = repeated_frames(self.xy[:, None])
        even = even_times(self.t, self.xy[:, None], repeated)
        return Motion.of(self.t if even is None else even, np.where(repeated[:, None], np.nan, self.xy))

    @cached_property
    def score(self) -> float:
        """How like a marker it looks and moves. Only ratios of scores mean anything."""
        motion = self.motion
        reach = motion.extent / math.hypot(*self.scene.background.shape[:2])
        return (
            math.sqrt(self.target.looks * motion.moving)
            * motion.distance**0.25  # a slow drift fits any law
            * motion.clarity
            * (0.15 + motion.lawfulness)
            * reach
            / (reach + 0.04)
        )

    @property
    def quality(self) -> float:
        """How good a record it is, beside others of the same body."""
        motion = self.motion
        looks = min(self.target.looks, BODY_LOOKS) if self._wavers_with_shadow else self.target.looks
        worth = math.sqrt(looks * motion.clarity / math.hypot(motion.roughness, _FINE))
        # Frames at rest only complete the track, and a poor path may spend them on a hand.
        return worth * (1 + motion.lawfulness) * motion.moving**2.5 * len(self.seen) ** 0.5

    @property
    def is_well_followed(self) -> bool:
        """Whether no other way of seeing it is worth a pass."""
        there = self.at_samples[self.target.thing.sample, 0]
        complete = len(self.seen) >= 0.75 * (np.ptp(self.seen) + 1) and np.isfinite(there).mean() > 0.75
        return bool(complete) and self.is_smooth(0.95) and not self._wavers_with_shadow

    @property
    def _wavers_with_shadow(self) -> bool:
        """Whether it is a large, rough blob whose cue takes in shadows. Its pattern may do better."""
        thing = self.target.thing
        is_shaded = isinstance(thing, Candidate) and thing.cue.kind in ("dark", "change")
        return is_shaded and self.radius > self._large and self.motion.jitter > _FINE

    def is_smooth(self, clarity: float) -> bool:
        """Whether it has this clarity. A clear blob's jitter is mostly motion too fast for the frame rate."""
        return self.motion.clarity >= (clarity / 4 if self.target.looks >= CLEAR else clarity)

    @property
    def has_had_its_turn(self) -> bool:
        """Whether a fair part of the thing's sightings lie in the frames that have been followed."""
        indices = np.array([sample.index for sample in self.scene.samples])[self.target.thing.sample]
        return bool(np.mean(indices < self.first_frame + len(self.xy)) > 0.3)

    @cached_property
    def at_samples(self) -> Array:
        rows = np.array([sample.index - self.first_frame for sample in self.scene.samples])
        return np.where(rows[:, None] < len(self.xy), self.xy.take(rows, axis=0, mode="clip"), np.nan)

    @cached_property
    def appearance(self) -> Appearance:
        return Appearance.of(self.scene, self.at_samples, self.radius)


@dataclass(frozen=True)
class Appearance:
    """A thing's `colour`, its `contrast` with the background, and whether it is a mere `shade` on that."""

    colour: tuple[float, ...]
    contrast: float
    shade: bool

    @classmethod
    def of(cls, scene: Scene, xy: Array, radius: float) -> Appearance:
        whole = Box(0, 0, *scene.background.shape[1::-1])
        rows = []
        for sample, (x, y) in zip(scene.samples, xy, strict=True):
            if math.isfinite(x) and (box := Box.around(x, y, radius / 2).within(whole)):
                seen, behind = (each[box.slices].astype(float) for each in (sample.picture, scene.background))
                light = np.clip(np.sum(seen * behind) / (np.sum(behind**2) + 1), _DEEPEST_SHADOW, 1)
                contrast, unexplained = (np.sqrt(np.mean((seen - k * behind) ** 2)) for k in (1, light))
                rows.append([*seen.mean(axis=(0, 1)), contrast, unexplained / (contrast + 1)])
        if not rows:
            return cls((128.0,) * 3, 0.0, False)
        table = np.array(rows)
        # Where a thing lingers it is in the background too, so go by where it differs most.
        *colour, contrast, unexplained = np.median(table[table[:, 3] >= np.median(table[:, 3])], axis=0)
        return cls(tuple(colour), contrast, unexplained < _PLAIN_SHADE and contrast > LEAST_CHANGE / 2)


def paths_of(followed: Followed, scene: Scene) -> list[Trajectory]:
    """Every path with a few positions, without those at which its thing was partly hidden."""
    paths = [
        Trajectory(
            target,
            followed.t,
            np.where(partly_hidden(each[:, 2:])[:, None], np.nan, each[:, :2]),
            scene,
            followed.first_frame,
        )
        for target, tables in zip(followed.targets, followed.paths, strict=True)
        for each in tables.transpose(1, 0, 2)
    ]
    return [path for path in paths if len(path.seen) >= FEWEST_POINTS]


def _together(one: Trajectory, other: Trajectory) -> tuple[Array, Array]:
    both = np.isfinite(one.xy[:, 0] + other.xy[:, 0])
    return one.xy[both], other.xy[both]


def _gap(one: Trajectory, other: Trajectory) -> float:
    """The median distance between them; NaN if they are never seen together."""
    ours, theirs = _together(one, other)
    return float(np.median(np.hypot(*(ours - theirs).T))) if len(ours) else math.nan


def lies_on(one: Trajectory, other: Trajectory) -> Mask:
    """For each position of one, whether it is on or against the other."""
    return np.hypot(*(one.xy[one.seen] - other.xy[one.seen]).T) < 1.1 * (one.core + other.core)


def coincide(one: Trajectory, other: Trajectory) -> bool:
    """Whether one usually lies on or against the other, as a two-tone ball's halves do."""
    together = len(_together(one, other)[0])
    enough = together >= max(FEWEST_POINTS, min(len(one.seen), len(other.seen)) / 4)
    return enough and bool(lies_on(one, other).sum() > 0.7 * together)


def is_inside(thing: Trajectory, body: Trajectory) -> bool:
    """Whether a thing's centre usually lies within another's outline."""
    return _gap(thing, body) < body.core


def is_jointed(one: Trajectory, other: Trajectory) -> bool:
    """Whether they are of a size and keep their distance, like the joints of one linkage."""
    return 0.6 < one.radius / other.radius < 1.6 and is_linked(one.xy, other.xy)


def is_fitting(thing: Trajectory, body: Trajectory) -> bool:
    """Whether a small thing keeps time with a body at its edge, as a hook, a knot or a pointer does."""
    return 2 * thing.radius < body.radius and in_step(thing, body) and _gap(thing, body) < 2 * body.radius


def belongs(one: Trajectory, other: Trajectory) -> bool:
    """Whether two paths are one motion: that of one body, or of a body and its image."""
    if not in_step(one, other):
        return False
    if is_image(one, other) or is_image(other, one) or _turn_as_one(one, other):
        return True
    marked = min(one.target.looks, other.target.looks) >= CONVINCING
    return (not marked and _slide_as_one(one, other)) or _are_joined(one, other)


def in_step(one: Trajectory, other: Trajectory) -> bool:
    """Whether either path is an affine image of the other."""
    ours, theirs = _together(one, other)
    if len(ours) < 6:
        return False
    noise = 2 * max(one.motion.jitter, other.motion.jitter)
    return _follows(ours, theirs, noise) or _follows(theirs, ours, noise)


def is_echo(target: Target, owner: Trajectory) -> bool:
    """Whether the samples alone show a faint target to be a thing's part or image, and not worth a pass."""
    thing = target.thing
    cause = owner.at_samples[thing.sample]
    known = np.isfinite(cause[:, 0])
    if known.sum() < max(6, len(known) / 2) or not target.is_faint_beside(owner.target):
        return False
    if isinstance(thing, Candidate):
        return _follows(cause[known], thing.xy[known], thing.radius)
    # A body that only keeps time with the thing may be a second bob, and one on it may give a better path.
    is_on = np.hypot(*(cause - thing.xy)[known].T) < thing.radius + owner.radius
    return bool(is_on.mean() > 0.7) and owner.is_well_followed and owner.motion.lawfulness > 0.85


def _follows(cause: Array, effect: Array, noise: float) -> bool:
    misses = robust_misses(np.column_stack([cause, np.ones(len(cause))]), effect)
    miss, spread = np.quantile([misses, np.hypot(*(effect - np.median(effect, axis=0)).T)], 0.75, axis=1)
    return bool(miss < _IN_STEP * spread + min(noise, spread / 5))


def is_image(thing: Trajectory, owner: Trajectory) -> bool:
    """Whether a thing could be another's shadow, being plainer, or its reflection, being much fainter."""
    if thing is owner or owner.score < thing.score / 4 or len(owner.seen) < len(thing.seen) / 2:
        return False
    if not _gap(thing, owner) >= max(thing.radius, owner.radius):
        return False
    ours, theirs = thing.appearance, owner.appearance
    if ours.shade:
        return theirs.contrast > (1.25 if theirs.shade else 0.8) * ours.contrast
    return theirs.contrast > 2 * ours.contrast and not (coincide(thing, owner) or _are_joined(thing, owner))


def _slide_as_one(one: Trajectory, other: Trajectory) -> bool:
    ours, theirs = _together(one, other)
    slip = np.hypot(*(ours - theirs - np.median(ours - theirs, axis=0)).T)
    return bool(np.median(slip) < _IN_STEP * np.hypot(*ours.std(axis=0)))


def _turn_as_one(one: Trajectory, other: Trajectory) -> bool:
    """Whether they keep their distance and go round one centre, like two dots on a disc or on one arm."""
    ours, theirs = _together(one, other)
    gap = np.hypot(*(ours - theirs).T)
    (centre, radii), (other_centre, other_radii) = circle(ours), circle(theirs)
    arm = np.unwrap(np.arctan2(*(ours - theirs).T))
    turns = np.ptp(arm) > 0.2 and gap.std() < 0.25 * gap.mean() * min(arm.std(), 1)
    return bool(turns and math.dist(centre, other_centre) < 0.3 * max(radii.mean(), other_radii.mean()))


def _are_joined(one: Trajectory, other: Trajectory) -> bool:
    """Whether what lies between them moves too, so that they are not two bodies that happen to keep time."""
    scene, shares = one.scene, []
    thickness = np.ones((2 * round(min(one.radius, other.radius, 6)) + 1,) * 2, np.uint8)
    for change, start, end in zip(scene.changes, one.at_samples, other.at_samples, strict=True):
        if np.isfinite(start + end).all():
            line = np.linspace(start, end, 24, dtype=np.float32)[None]
            along = cv2.remap(cv2.dilate(change, thickness), line, None, cv2.INTER_NEAREST)
            shares.append(np.mean(along > LEAST_CHANGE / 2))
    return bool(shares and np.quantile(shares, 0.6) > 0.9)
