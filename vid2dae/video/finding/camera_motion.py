"""Measuring the camera's motion from the background.

Corners of a key picture are followed into each later one by pyramidal Lucas-Kanade flow. Measuring from
a key, rather than from the previous frame, keeps errors from adding up.
"""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np

from vid2dae.series import Array
from vid2dae.video.geometry import Image, mapped

# Corners are found and followed at half size above this many pixels; their mean is still exact enough.
_FULL_SIZE_PIXELS = 300_000
_CORNERS = 100
# Levels per pixel. Fainter texture wanders under compression, even on a tripod.
_LEAST_SLOPE = 1.5
# Fewer corners than this can agree by chance, or all lie on the marker.
_FEWEST = 10
# A corner further than this from the fitted motion (pixels) is on something else.
_AGREEMENT = 1.5
# The share of a key's corners that must still agree; below it, the view has changed and needs a new key.
_KEEP_KEY = 0.35
# Pulls stretch and perspective to zero as hard as a tenth of a corner, for when corners are bunched.
_STIFFNESS = 0.1
# Corners that cover less of the picture than this may be on a moving object.
_LEAST_COVER = 0.12
# Shake below this many pixels is no larger than the error of removing it.
_LEAST_SHAKE = 0.3
# The camera moves if its motion is known in the first share of the pictures, and clear in the second.
_LEAST_MEASURED = 0.7
_LEAST_SHAKEN = 0.2
# Levels by which a smoothed picture must change to count, and the share of a cell of the grid that must.
_NOTICEABLE = 1.5
_CELL_SHARE = 0.02
_CELLS = 8
# Compression makes corners wander each their own way; a shift must be this many times their scatter.
_CLEAR_SHIFT = 3.0
# If this share of the corners stays put, the camera did too, whatever the others did.
_STILL_SHARE = 0.3


class Steadier:
    """Follows the background from a first picture onward.

    Attributes:
        motion: the latest 3 × 3 map from the first picture's pixels to the current one's.
        shift: how far the background has moved since the key, or 0 if it is unclear that it has.
    """

    def __init__(self, first: Image) -> None:
        self._halved = first.shape[0] * first.shape[1] > _FULL_SIZE_PIXELS
        self._to_picture = np.diag([2.0, 2.0, 1.0]) if self._halved else np.eye(3)
        self._from_key = np.eye(3)
        self._key_motion = np.eye(3)
        self.motion = np.eye(3)
        self.shift = 0.0
        self._latest = self._grey(first)
        self._set_key(self._latest)

    @property
    def has_corners(self) -> bool:
        return len(self._corners) >= _FEWEST

    def update(self, picture: Image) -> bool:
        """Measure `motion` for the next picture. False, and no change, if the background was not found."""
        grey = self._grey(picture)
        if not self._measure(grey):
            if self._latest is self._key:
                return False
            self._set_key(self._latest)  # the view may have drifted too far from the old key
            if not self._measure(grey):
                return False
        self._latest = grey
        return True

    def _measure(self, grey: Image) -> bool:
        before, after = self._flow(grey)
        fitted = _fit(before, after, max(grey.shape)) if len(before) >= _FEWEST else None
        if fitted is None:
            return False
        miss = np.hypot(*(mapped(fitted, before) - after).T)
        agree = miss < _AGREEMENT
        if agree.sum() < _FEWEST:
            return False
        self._from_key = fitted
        self.motion = self._to_picture @ fitted @ self._key_motion @ np.linalg.inv(self._to_picture)
        self.shift = _background_shift(before, after, miss, grey.size) * self._to_picture[0, 0]
        if agree.sum() < _KEEP_KEY * len(self._corners):
            self._set_key(grey)
        return True

    def _grey(self, picture: Image) -> Image:
        grey = cv2.cvtColor(picture, cv2.COLOR_BGR2GRAY)
        grey = cv2.pyrDown(grey) if self._halved else grey
        # Flow takes brightness to be constant, so keep only the detail.
        return cv2.addWeighted(grey, 1, cv2.blur(grey, (15, 15)), -1, 128)

    def _set_key(self, grey: Image) -> None:
        spacing = np.sqrt(grey.size / _CORNERS) / 2.5
        crisp = cv2.cornerMinEigenVal(grey, 5) > (_LEAST_SLOPE / 127.5) ** 2  # in OpenCV's scaling
        corners = cv2.goodFeaturesToTrack(
            grey, _CORNERS, 1e-4, spacing, mask=crisp.view(np.uint8), blockSize=5
        )
        self._key, self._corners = grey, np.empty((0, 2)) if corners is None else corners.reshape(-1, 2)
        self._key_motion, self._from_key = self._from_key @ self._key_motion, np.eye(3)

    def _flow(self, grey: Image) -> tuple[Array, Array]:
        """The key's corners that were found in `grey`, and where."""
        if not self.has_corners:
            return np.empty((0, 2)), np.empty((0, 2))
        expected = mapped(self._from_key, self._corners).astype(np.float32)
        found, status, _ = cv2.calcOpticalFlowPyrLK(
            self._key,
            grey,
            self._corners,
            expected,
            winSize=(15, 15),
            maxLevel=3,
            criteria=(cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 12, 0.01),
            flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
        )
        seen = status.ravel() == 1
        return self._corners[seen].astype(float), found.reshape(-1, 2)[seen].astype(float)


def camera_motion(pictures: Sequence[Image]) -> list[Array | None] | None:
    """Each picture's motion from the first (None where unknown), or None if the camera stood still."""
    if _stands_still(pictures):
        return None
    steadier = Steadier(pictures[0])
    motions: list[Array | None] = [np.eye(3)]
    shifts = []
    for picture in pictures[1:]:
        found = steadier.update(picture)
        motions.append(steadier.motion if found else None)
        shifts.append(steadier.shift if found else 0.0)
    measured = sum(motion is not None for motion in motions)
    shaken = np.mean(np.array(shifts) > _LEAST_SHAKE) if shifts else 0.0
    if measured < _LEAST_MEASURED * len(pictures) or shaken < _LEAST_SHAKEN:
        return None
    largest = [
        (pictures[n], motion) for n in np.argsort(shifts)[-3:] + 1 if (motion := motions[n]) is not None
    ]
    votes = sum(_explains(motion, pictures[0], picture) for picture, motion in largest)
    return motions if votes > len(largest) / 2 else None


def _explains(motion: Array, first: Image, later: Image) -> bool:
    """Whether undoing a motion makes two pictures agree better in many places, and worse in few.

    A large patterned object on a faint wall has all the corners, but the wall outvotes it here.
    """
    before, after = _broad_detail(first), _broad_detail(later)
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    undone = cv2.warpPerspective(
        after, motion, after.shape[::-1], after.copy(), flags, cv2.BORDER_TRANSPARENT
    )
    gain = abs(after - before) - abs(undone - before)
    cells = cv2.resize(
        np.sign(gain) * (abs(gain) > _NOTICEABLE), (_CELLS, _CELLS), interpolation=cv2.INTER_AREA
    )
    better, worse = float(np.mean(cells > _CELL_SHARE)), float(np.mean(cells < -_CELL_SHARE))
    return better > max(_LEAST_COVER, worse)


def _broad_detail(picture: Image) -> Image:
    """Without noise, and without the dark corners of the lens, which move with the camera."""
    grey = cv2.cvtColor(picture, cv2.COLOR_BGR2GRAY).astype(np.float32)
    return cv2.blur(grey, (5, 5)) - cv2.blur(grey, (41, 41))


def _stands_still(pictures: Sequence[Image]) -> bool:
    """A quick look at a few of the pictures, which settles the matter for most tripods."""
    steadier = Steadier(pictures[0])
    few = pictures[: 0 : -max(1, len(pictures) // 5)]
    return not steadier.has_corners or all(
        steadier.update(each) and steadier.shift <= _LEAST_SHAKE for each in few
    )


def _background_shift(before: Array, after: Array, miss: Array, area: int) -> float:
    """How far the corners moved together, if that can only have been the camera; otherwise 0."""
    moved, agree = np.hypot(*(after - before).T), miss < _AGREEMENT
    cover = cv2.contourArea(cv2.convexHull(before[agree].astype(np.float32))) / area
    shift = float(np.median(moved[agree]))
    clear = shift > _CLEAR_SHIFT * np.quantile(miss, 0.4)
    return shift if clear and cover >= _LEAST_COVER and np.mean(moved < shift / 4) < _STILL_SHARE else 0.0


def _fit(before: Array, after: Array, side: int) -> Array | None:
    """The homography that most corners follow: RANSAC for a similarity, then reweighted least squares.

    Soft weights change smoothly from frame to frame, where a set of inliers would flicker.
    """
    similarity = cv2.estimateAffinePartial2D(before, after, ransacReprojThreshold=_AGREEMENT)[0]
    if similarity is None or not 0.25 < np.linalg.det(similarity[:, :2]) < 4:
        return None
    rough = np.vstack([similarity, [0, 0, 1]])
    centre, unit = before.mean(axis=0), side / 2
    start = (before - centre) / unit
    rest = ((mapped(np.linalg.inv(rough), after) - centre) / unit - start).T.ravel()
    x, y = start.T
    one, zero = np.ones_like(x), np.zeros_like(x)
    # A small homography: shift, zoom and roll, then two stretches and two tilts.
    design = np.hstack([[one, zero, x, -y, x, y, -x * x, -x * y], [zero, one, y, x, -y, x, -x * y, -y * y]]).T
    prior = np.diag([1e-9] * 4 + [_STIFFNESS] * 4)
    step = np.zeros(8)
    for _ in range(4):
        miss = np.hypot(*(rest - design @ step).reshape(2, -1)) * unit
        spread = np.clip(2 * np.median(miss), 0.1, _AGREEMENT)
        weighted = design.T * np.tile((1 + (miss / spread) ** 2) ** -2, 2)  # Geman-McClure
        step = np.linalg.solve(weighted @ design + prior, weighted @ rest)
    right, down, zoom, roll, stretch, shear, pan, tilt = step
    small = np.array(
        [[1 + zoom + stretch, shear - roll, right], [shear + roll, 1 + zoom - stretch, down], [pan, tilt, 1]]
    )
    frame = np.array([[unit, 0, centre[0]], [0, unit, centre[1]], [0, 0, 1]])
    return rough @ frame @ small @ np.linalg.inv(frame)
