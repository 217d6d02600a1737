"""The string or rod that a marker hangs on, and the pivot at which it points.

A camera keeps lines straight, so the string's lines meet at the pivot's image from any point of view.
"""

from __future__ import annotations

import math

import cv2
import numpy as np

from vid2dae.series import Array
from vid2dae.video.finding.background import Scene
from vid2dae.video.geometry import Image

_DIRECTIONS = 720
_RINGS = 24
# A string differs from the background by at least the first level; more than the second is no surer.
_FAINTEST = 2.5
_PLAIN = 25.0
# The string is measured in pieces of this many pixels, and lost after this many pieces without it.
_PIECE = 12
_LONGEST_GAP = 2
_FEWEST_PIECES = 3
_FEWEST_LINES = 8
_MOST_LINES = 20
# The lines must meet to within this share of the string's length, and fix that length to within the second.
_CONCURRENT = 0.02
_VAGUE = 0.15
# Sag, a rolling shutter and a thick hook move the meeting point by about this share of the length.
_BIAS = 0.005


def find_pivot(scene: Scene, xy: Array, radius: float) -> tuple[Array, Array] | None:
    """The pivot of a marker that is at `xy` in the samples, and its covariance; None if no string shows."""
    seen = np.flatnonzero(np.isfinite(xy[:, 0]))
    if len(seen) < _FEWEST_LINES:
        return None
    seen = seen[np.unique(np.linspace(0, len(seen) - 1, _MOST_LINES).astype(int))]
    start = 1.5 * radius + 3
    reach = max(3 * radius, 0.3 * float(np.hypot(*np.ptp(xy[seen], axis=0))), _FEWEST_PIECES * _PIECE)
    lines = []
    for number in seen:
        pictures = scene.samples[number].picture, scene.background
        way = _direction(pictures, xy[number], start, reach)
        if way is not None and (line := _line(pictures, xy[number] + start * way, way, radius)) is not None:
            lines.append([*line, *xy[number]])
    if len(lines) < _FEWEST_LINES:
        return None
    table = np.array(lines)
    found = _meeting_point(table[:, :2], table[:, 2:4], table[:, 4:])
    # Light from one side shifts the marker's centroid, and with it the centre of its arc.
    return found and (found[0], found[1] + (radius / 4) ** 2 * np.eye(2))


def _difference(pictures: tuple[Image, Image], places: Array) -> Image:
    """How far the picture is from the background at a grid (rows, columns, 2) of places; 0 outside it."""
    grid: Image = places.astype(np.float32)
    seen, behind = (cv2.remap(picture, grid, None, cv2.INTER_LINEAR) for picture in pictures)
    return cv2.cvtColor(cv2.absdiff(seen, behind), cv2.COLOR_BGR2GRAY).astype(np.float32)


def _direction(pictures: tuple[Image, Image], centre: Array, start: float, reach: float) -> Array | None:
    """The way in which a narrow ridge of change leads from the marker."""
    angles = np.arange(_DIRECTIONS) * 2 * np.pi / _DIRECTIONS
    ways = np.column_stack([np.cos(angles), np.sin(angles)])
    rings = _difference(pictures, centre + np.linspace(start, start + reach, _RINGS)[:, None, None] * ways)
    profile = np.tile(np.sqrt(np.minimum(rings, _PLAIN)).mean(axis=0), 3)[None]
    ridge = (cv2.blur(profile, (5, 1)) - cv2.blur(profile, (_DIRECTIONS // 8, 1)))[
        0, _DIRECTIONS:-_DIRECTIONS
    ]
    return ways[ridge.argmax()] if ridge.max() > 0.3 else None


def _line(pictures: tuple[Image, Image], start: Array, way: Array, radius: float) -> Array | None:
    """A point on the string and its direction, from the middle of its ridge in each piece along it."""
    half = round(5 + min(radius / 2, 12))
    offsets, steps = np.arange(-half, half + 1.0), np.arange(_PIECE) - (_PIECE - 1) / 2
    points: list[Array] = []
    here, missed = start + way * _PIECE / 2, 0
    for _ in range(round(math.hypot(*pictures[0].shape[:2]) / _PIECE)):
        across = np.array([-way[1], way[0]])
        profile = _difference(pictures, here + steps[:, None, None] * way + offsets[:, None] * across).mean(
            axis=0
        )
        ridge = profile - max(profile[:2].mean(), profile[-2:].mean())
        if ridge.max() > _FAINTEST:
            weights = np.maximum(ridge - 0.3 * ridge.max(), 0)
            here, missed = here + across * (weights @ offsets) / weights.sum(), 0
            points.append(here)
            if len(points) > _FEWEST_PIECES:
                way = (here - points[0]) / math.dist(here, points[0])
        elif (missed := missed + 1) > _LONGEST_GAP:
            break
        here = here + way * _PIECE
    if len(points) < _FEWEST_PIECES:
        return None
    along, off = (np.array(points) - start) @ way, (np.array(points) - start) @ (-way[1], way[0])
    first, second = np.triu_indices(len(points), 1)
    slope = np.median((off[second] - off[first]) / (along[second] - along[first]))  # Theil-Sen
    across = np.array([-way[1], way[0]])
    return np.r_[
        start + np.median(off - slope * along) * across, (way + slope * across) / math.hypot(1, slope)
    ]


def _meeting_point(points: Array, ways: Array, markers: Array) -> tuple[Array, Array] | None:
    """By reweighted least squares from the best pair of lines, since some are not the string's."""
    normals = ways[:, ::-1] * (-1, 1)
    offsets = (normals * points).sum(axis=1)
    pairs = np.column_stack(np.triu_indices(len(points), 1))
    pairs = pairs[abs(np.linalg.det(normals[pairs])) > 0.02]
    if not len(pairs):
        return None
    crossings = np.linalg.solve(normals[pairs], offsets[pairs][..., None])[..., 0]
    pivot = crossings[np.median(abs(crossings @ normals.T - offsets), axis=1).argmin()]
    for _ in range(5):
        misses = normals @ pivot - offsets
        scatter = 1.48 * np.median(abs(misses)) + 0.1
        weights = np.maximum(1 - (misses / (4.7 * scatter)) ** 2, 0) ** 2  # Tukey
        information = (normals.T * weights) @ normals + 1e-9 * np.eye(2)
        pivot = np.linalg.solve(information, normals.T @ (weights * offsets))
    lengths = ((pivot - markers) * ways).sum(axis=1)[weights > 0]
    length = float(np.median(lengths))
    # Lines at one phase of the swing err alike, so they count for half.
    covariance = 2 * scatter**2 * np.linalg.inv(information) + (_BIAS * length) ** 2 * np.eye(2)
    # A slanted view foreshortens the string, by an amount that depends on its direction alone.
    trend = np.c_[np.ones(len(ways)), ways][weights > 0]
    swings = np.median(abs(lengths - trend @ np.linalg.lstsq(trend, lengths)[0])) < _VAGUE * length
    if not swings or scatter > _CONCURRENT * length or np.trace(covariance) > (_VAGUE * length) ** 2:
        return None
    return pivot, covariance
