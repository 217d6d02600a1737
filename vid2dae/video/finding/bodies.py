"""Moving things that are no blob of one colour: a cart, a shiny bob, a blur, the streak of an LED.

Wherever a picture differs from the background there is a *spot*, at some scale. Spots that look alike in many
places are one rigid *body*, whose appearance is learned from them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from vid2dae.series import Array, Indices
from vid2dae.video.finding.background import LEAST_CHANGE, Scene
from vid2dae.video.finding.candidates import Candidate, usual_count
from vid2dae.video.finding.cues import FULL_CHANGE
from vid2dae.video.finding.templates import Pose, Template, patch, with_change
from vid2dae.video.geometry import Image, distances

# The radii at which spots are sought, in picture diagonals. For a template a smaller part serves.
_SCALES = (1 / 256, 1 / 128, 1 / 64, 1 / 32, 1 / 16)
# A disc that differs fully from the background has a strength of 0.36; this is compression noise.
_FAINTEST = 0.025
_NEIGHBOURHOOD = np.ones((5, 5), np.uint8)
_SPOTS_PER_PICTURE = 4
_MOST_SEEDS = 4
_FEWEST_SIGHTINGS = 4
# The patches of two spots are alike if they differ by less than this share of their variance.
_ALIKE = 0.5
_SKETCH_SIDE = 7
# A template is this much larger than its spot, which is often only the plainest part of the thing.
_CONTEXT = 1.3


@dataclass(frozen=True, eq=False)
class Body:
    """A moving thing, in working pixels.

    Attributes:
        sample, xy: where it was seen.
        strength: that of its spot.
        template: how it looks; None to follow its spot, whatever it looks like.
    """

    sample: Indices
    xy: Array
    radius: float
    strength: float
    template: Template | None = None

    @property
    def count(self) -> int:
        """How many are usually in view at once."""
        return usual_count(self.sample)

    def starts_at(self, point: Array) -> bool:
        return bool((np.hypot(*(self.xy[self.sample == 0] - point).T) < 1.5 * self.radius + 3).any())


def body_at(scene: Scene, point: Array) -> Body | None:
    """The smallest patch round a point of the first frame that has detail; None if there is none."""
    picture = with_change(scene.samples[0].picture, scene.changes[0])
    least = math.hypot(*picture.shape[:2]) / 64 + 2
    x, y = point.round().astype(int)
    moves = any(change[y, x] > LEAST_CHANGE for change in scene.changes)
    for radius in (least, 2 * least, 4 * least) if moves else (least,):
        template = Template.seen_once(patch(picture, Pose(*point), radius), radius)
        if template.is_distinct:
            return Body(np.zeros(1, np.intp), point[None], radius, 0.0, template)
    return None


def spots(change: Image, radius: float, most: int = _SPOTS_PER_PICTURE) -> Array:
    """The x, y and strength of the strongest spots of about this radius.

    They are peaks of the scaled determinant of the Hessian (Lindeberg, 1998), which ignores rods and edges.
    """
    shrink = max(1, min(int(radius / 2.5), min(change.shape) // 3))
    height, width = (side // shrink for side in change.shape)
    small = change[: height * shrink, : width * shrink]
    small = cv2.resize(small, (width, height), interpolation=cv2.INTER_AREA).astype(np.float32)
    sigma = radius / shrink / math.sqrt(2)
    smooth = cv2.GaussianBlur(small, (0, 0), sigma)
    xx, yy = (cv2.Sobel(smooth, -1, *order, ksize=1) for order in ((2, 0), (0, 2)))
    xy = cv2.Sobel(smooth, -1, 1, 1, ksize=3, scale=0.25)
    response = (xx * yy - xy * xy) * (sigma**2 / FULL_CHANGE) ** 2
    peaks = (response >= cv2.dilate(response, _NEIGHBOURHOOD)) & (response > _FAINTEST**2) & (xx < 0)
    rows, columns = np.divmod(np.flatnonzero(peaks), width)
    places = (np.column_stack([columns, rows]) + 0.5) * shrink - 0.5
    found = np.column_stack([places, np.sqrt(response[rows, columns])])
    found = found[np.argsort(-found[:, 2])[: 4 * most]]
    return found[~np.triu(distances(found[:, :2]) < 1.5 * radius, 1).any(axis=0)][:most]


def find_bodies(scene: Scene, candidates: Sequence[Candidate]) -> list[Body]:
    """Bodies learned from these candidates and from recurring spots, then the clearest spots as they are."""
    changes = scene.changes
    pictures = [
        with_change(each.picture, change) for each, change in zip(scene.samples, changes, strict=True)
    ]
    passing = _clearest(
        _spot_tables([cv2.subtract(change, scene.usual_change) for change in changes], _SCALES)
    )
    seeds = [Body(each.sample, each.xy, each.radius + 1, 0.2) for each in candidates]
    seeds += [body for body in passing[:1] if not any(_coincide(body, each) for each in seeds)]
    most = len(seeds) + _MOST_SEEDS
    tables = _spot_tables(changes, _SCALES[:-1]).items()
    recurring = [group for radius, table in tables for group in _alike(pictures, table, radius)]
    for _, seed in sorted(recurring, key=lambda group: -group[0]):
        if len(seeds) < most and not any(_coincide(seed, each) for each in seeds):
            seeds.append(seed)
    return [body for seed in seeds if (body := _learned(pictures, seed))] + passing


def _spot_tables(changes: Sequence[Image], scales: Sequence[float]) -> dict[float, Array]:
    """By radius: the sample, x, y and strength of each spot, the strongest of a sample first."""
    diagonal = math.hypot(*changes[0].shape)
    tables = {}
    for radius in sorted({max(2.0, scale * diagonal) for scale in scales}):
        rows = [(number, *spot) for number, change in enumerate(changes) for spot in spots(change, radius)]
        if len({row[0] for row in rows}) >= _FEWEST_SIGHTINGS:
            tables[radius] = np.array(rows)
    return tables


def _alike(pictures: Sequence[Image], table: Array, radius: float) -> list[tuple[float, Body]]:
    """Groups of spots that look the same in different places, each with its merit."""
    sample, xy, strength = table[:, 0].astype(np.intp), table[:, 1:3], table[:, 3]
    side = (_SKETCH_SIDE, _SKETCH_SIDE)
    sketches: Array = np.array(
        [
            cv2.resize(patch(pictures[number], Pose(x, y), radius), side, interpolation=cv2.INTER_AREA)
            for number, (x, y) in zip(sample, xy, strict=True)
        ]
    )
    variance = ((sketches - sketches.mean(axis=(1, 2), keepdims=True)) ** 2).sum(axis=(1, 2, 3))
    unlike = distances(sketches.reshape(len(table), -1)) ** 2 / (variance + variance[:, None] + 1)
    alike = unlike < _ALIKE
    crowding = (alike & (distances(xy) < radius / 4)).sum(axis=1)  # one that stays put counts once
    weight = strength / np.maximum(crowding, 1)
    groups = []
    for _ in range(_MOST_SEEDS):
        merit = (np.maximum(1 - unlike / _ALIKE, 0) @ weight) * (weight > 0)
        typical = int(merit.argmax())
        members = np.flatnonzero(alike[typical] & (weight > 0))
        weight[members] = 0
        members = members[np.argsort(unlike[typical, members])]
        if len(set(sample[members])) >= _FEWEST_SIGHTINGS:
            body = Body(sample[members], xy[members], radius, float(np.median(strength[members])))
            groups.append((float(merit[typical]) * radius, body))
    return groups


def _coincide(one: Body, other: Body) -> bool:
    """Whether two seeds would learn the same part of the same thing."""
    apart = np.linalg.norm(one.xy[:, None] - other.xy, axis=2)
    close = (apart < max(one.radius, other.radius)) & (one.sample[:, None] == other.sample)
    return bool(0.4 < one.radius / other.radius < 2.5 and close.any(axis=1).mean() > 0.5)


def _learned(pictures: Sequence[Image], seed: Body) -> Body | None:
    """Align the sightings to their common look, and that look to them, in turn."""
    sample, poses = seed.sample, [Pose(x, y) for x, y in seed.xy]
    radius = _CONTEXT * seed.radius
    template = Template.learned(
        [patch(pictures[n], p, radius) for n, p in zip(sample, poses, strict=True)], radius
    )
    for _ in range(2):
        poses = [template.match(pictures[n], p, 0.7 * radius)[0] for n, p in zip(sample, poses, strict=True)]
        patches = [patch(pictures[n], p, radius) for n, p in zip(sample, poses, strict=True)]
        template = Template.learned(patches, radius)
    good = np.array([template.mismatch(each) < 1 for each in patches])
    if len(set(sample[good])) < _FEWEST_SIGHTINGS or not template.is_distinct:
        return None
    return Body(sample[good], np.array(poses)[good, :2], seed.radius, seed.strength, template)


def _clearest(tables: dict[float, Array]) -> list[Body]:
    """The strongest spot in each sample, at the two scales where it leads the others by most."""
    bodies, leads = [], []
    for radius, table in sorted(tables.items()):
        sample = table[:, 0].astype(np.intp)
        first = np.diff(sample, prepend=-1) > 0
        following = np.append(np.where(first[1:], 0, table[1:, 3]), 0)
        bodies.append(Body(sample[first], table[first, 1:3], radius, float(np.median(table[first, 3]))))
        leads.append(np.sum((table[:, 3] * (table[:, 3] - following))[first]))
    return [bodies[number] for number in np.argsort(leads)[::-1][:2]]
