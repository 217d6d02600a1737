"""How two candidates are related: one thing seen twice, parts of one rig, or a thing and its shadow."""

from __future__ import annotations

import math

import numpy as np

from vid2dae.series import Array
from vid2dae.video.candidates import Candidate
from vid2dae.video.cleaning import is_linked
from vid2dae.video.cues import brightness

# A shadow takes away no more than this share of the light.
_DEEPEST_SHADOW = 0.65
# A shadow follows its caster to within this fraction of its own travel.
_IN_STEP = 0.03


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
