"""Reading through a clip: to sample it, to follow its markers, or both at once."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import islice

import cv2
import numpy as np

from vid2dae.series import Array
from vid2dae.video.finding.background import Scene, meter
from vid2dae.video.finding.bodies import Body
from vid2dae.video.finding.camera_motion import Steadier
from vid2dae.video.finding.candidates import Candidate
from vid2dae.video.finding.choice import CONVINCING, Target
from vid2dae.video.finding.sampling import Sample, Sampler
from vid2dae.video.following.body_detectors import SpotDetector, TemplateDetector
from vid2dae.video.following.detectors import BackedDetector, BlobDetector, Detector, Shot
from vid2dae.video.following.linking import link
from vid2dae.video.following.tracklets import Follower
from vid2dae.video.geometry import Image
from vid2dae.video.reading.clip import Clip, Frame, counted
from vid2dae.video.reading.view import View

# Sampling needs no more frames than a phone's usual 30 a second, and converting a frame costs time.
_SAMPLING_SPACING = 1 / 31
# A smaller change of the mean level than this needs no new gains.
_LIGHT_CHANGE = 1.0
# The frame at which the targets are first compared; after that, whenever half as many again have passed.
_FIRST_HEAT = 80
# Decoding this many pixels takes about as long as a guess does.
_WORTH_A_GUESS = 1e8
# The opening is a second, which is most of a swing, but no more frames than this, since they are kept.
_OPENING_FRAMES = 48
_OPENING_SAMPLES = 16
# If that shows nothing, this many seconds are read afresh: long enough for a hand to let go.
_LONG_OPENING = 3.0
# A guess stands if its track passes through this share of the sightings in the whole clip,
# and it scored this fraction of what the best way of seeing the marker does.
_AGREEMENT = 0.9
_GOOD_ENOUGH = 0.7


@dataclass(frozen=True)
class Followed:
    """What a pass found, in working pixels.

    Attributes:
        first_frame: the number in the clip of row 0.
        t: (rows,) times.
        targets: what was followed.
        paths: for each target, (rows, count, 4): x, y, size and bulk.
        motion: (rows, 3, 3) the camera's, or None if it was taken to be still.
        unsteady: the rows in which the background was lost, so that `motion` is out of date.
    """

    first_frame: int
    t: Array
    targets: list[Target]
    paths: list[Array]
    motion: Array | None
    unsteady: list[int]

    def plus(self, other: Followed) -> Followed:
        """With what another pass found in the same frames."""
        paths = [each[: len(self.t)] for each in other.paths]
        return replace(self, targets=self.targets + other.targets, paths=self.paths + paths)


Judge = Callable[[Followed], set[Target]]


@dataclass(frozen=True)
class Footage:
    """The part of a clip to work on."""

    clip: Clip
    view: View
    start: float
    end: float
    progress: bool

    @property
    def expected_frames(self) -> int:
        last = min(self.clip.claimed_frames, self.end * self.clip.rate)
        return max(0, round(last - self.start * self.clip.rate))

    @property
    def spacing(self) -> float:
        """The least time between frames that are considered as samples."""
        return _SAMPLING_SPACING if self.expected_frames > 200 else 0.0

    def sampler(self, seconds: float = math.inf) -> Sampler:
        return Sampler(self.view, self.spacing, min(seconds, self.expected_frames / self.clip.rate))

    def frames(
        self, doing: str, seconds: float = math.inf, spacing: float = 0.0
    ) -> closing[Generator[Frame]]:
        """A reading of the whole, or of its opening `seconds`, to use in a `with` block."""
        frames = self.clip.frames(self.start, min(self.end, self.start + seconds), spacing)
        shown = self.progress and seconds == math.inf
        return closing(
            counted(frames, f"{doing} {self.clip.path.name}", self.expected_frames) if shown else frames
        )

    def sample(self, seconds: float = math.inf) -> list[Sample]:
        """Samples of the whole, or of its opening `seconds`."""
        sampler = self.sampler(seconds)
        with self.frames("Looking at", seconds, self.spacing) as frames:
            for frame in frames:
                sampler.offer(frame)
        return sampler.samples

    def follow(
        self,
        scene: Scene,
        targets: Sequence[Target],
        sampler: Sampler | None = None,
        judge: Judge | None = None,
    ) -> Followed:
        """Follow the targets through every frame, and offer the frames to `sampler` on the way.

        Now and then `judge` is shown what has been found, and names the targets to give up. With none left,
        the pass ends.
        """
        with self.frames("Tracking") as frames:
            return self.follow_in(frames, scene, targets, sampler, judge)

    def follow_in(
        self,
        frames: Iterable[Frame],
        scene: Scene,
        targets: Sequence[Target],
        sampler: Sampler | None,
        judge: Judge | None = None,
    ) -> Followed:
        """As `follow`, in a reading that is already open."""
        diagonal = math.hypot(*self.view.whole.size)
        followers = {
            target: Follower(
                _detector(target, scene),
                target.count,
                diagonal,
                thrifty=target.looks < CONVINCING and not target.points,
            )
            for target in targets
        }
        camera = _Camera(scene, self.view)
        times: list[float] = []

        def so_far() -> Followed:
            paths = [
                link(
                    follower.tracklets,
                    len(times),
                    target.count,
                    target.radius,
                    list(target.points.values()),
                    vague=isinstance(target.thing, Body) and not target.points,
                )
                for target, follower in followers.items()
            ]
            motion = np.array(camera.motions) if scene.handheld else None
            return Followed(
                scene.samples[0].index, np.array(times), list(followers), paths, motion, camera.lost
            )

        heat = _FIRST_HEAT
        for row, frame in enumerate(frames):
            times.append(frame.time)
            if sampler:
                sampler.offer(frame)
            shot = camera.shot(frame)
            for follower in followers.values():
                follower.step(row, frame.time, shot)
            if row == heat and judge:
                heat += heat // 2
                for target in judge(so_far()):
                    followers.pop(target, None)
                if not followers:
                    break
        return so_far()


class _Camera:
    """Turns frames into shots, keeping up with the camera's motion and the light."""

    def __init__(self, scene: Scene, view: View) -> None:
        self.motions: list[Array] = []
        self.lost: list[int] = []
        self._view = view
        self._seen, self._gains = scene.light.usual, scene.light.gains(scene.light.usual)
        self._light = scene.light
        self._steadier = Steadier(scene.samples[0].picture) if scene.handheld else None

    def _gains_for(self, seen: Image) -> Array:
        """The gains for a metering, worked out afresh only if the light has changed."""
        if max(map(abs, cv2.mean((seen - self._seen)[None]))) > _LIGHT_CHANGE:
            self._seen, self._gains = seen, self._light.gains(seen)
        return self._gains

    def shot(self, frame: Frame) -> Shot:
        if self._steadier is None:
            seen = meter(self._view.region(frame, self._view.whole))
            return Shot(frame, self._view, self._gains_for(seen))
        picture = self._view.cut(frame)
        if not self._steadier.update(picture):
            self.lost.append(len(self.motions))
        self.motions.append(self._steadier.motion)
        seen = meter(picture, self._steadier.motion)
        return Shot(frame, self._view, self._gains_for(seen), self._steadier.motion)


def _detector(target: Target, scene: Scene) -> Detector:
    thing = target.thing
    if isinstance(thing, Body):
        return (
            TemplateDetector(thing, thing.template, scene) if thing.template else SpotDetector(thing, scene)
        )
    return BackedDetector(thing, target.backup, scene) if target.backup else BlobDetector(thing, scene)


@dataclass(frozen=True)
class Guess:
    """What was found by following the targets that the opening suggested, and `samples` of the whole."""

    followed: Followed
    samples: list[Sample]

    def standing(self, scene: Scene, targets: Sequence[Target]) -> Followed:
        """These targets of the whole clip, as far as following them would only find the same again."""
        followed = self.followed
        rows = np.array([sample.index for sample in scene.samples]) - followed.first_frame
        served = {
            target: paths
            for guessed, paths in zip(followed.targets, followed.paths, strict=True)
            for target in targets
            if scene.handheld == (followed.motion is not None) and _serves(guessed, target, paths[rows])
        }
        return replace(followed, targets=list(served), paths=list(served.values()))


def follow_a_guess(footage: Footage, shortlist: Callable[[Scene], list[Target]]) -> Guess | None:
    """Follow what the opening suggests while the whole is sampled, so that it is decoded only once.

    None if the clip is too short to gain by it, or its opening leaves doubt.
    """
    clip = footage.clip
    seconds = footage.expected_frames / clip.rate
    if footage.expected_frames * clip.width * clip.height < _WORTH_A_GUESS or seconds < 2.5:
        return None
    sampler = footage.sampler()
    with footage.frames("Tracking") as frames:
        first = islice(frames, min(round(clip.rate), _OPENING_FRAMES))
        opening = deque(Frame(each.index, each.time, footage.view.cut(each), shrunk=True) for each in first)
        spread = islice(opening, 0, None, max(1, round(len(opening) / _OPENING_SAMPLES)))
        if sure := _sure([Sample(each.index, each.time, each.image) for each in spread], shortlist):
            return Guess(footage.follow_in(_replayed(opening, frames), *sure, sampler), sampler.samples)
    opening.clear()
    if seconds > 2.5 * _LONG_OPENING and (sure := _sure(footage.sample(_LONG_OPENING)[::2], shortlist)):
        return Guess(footage.follow(*sure, sampler), sampler.samples)
    return None


def _sure(
    samples: Sequence[Sample], shortlist: Callable[[Scene], list[Target]]
) -> tuple[Scene, list[Target]] | None:
    if len(samples) < _OPENING_SAMPLES / 2:
        return None
    scene = Scene.of(samples)
    targets = shortlist(scene)
    clear = [target for target in targets if target.points or not any(map(target.is_faint_beside, targets))]
    return (scene, clear) if any(target.looks >= CONVINCING for target in targets) else None


def _replayed(opening: deque[Frame], rest: Iterator[Frame]) -> Iterator[Frame]:
    while opening:  # each is freed once it is used
        yield opening.popleft()
    yield from rest


def _serves(guessed: Target, target: Target, paths: Array) -> bool:
    """Whether a guessed target, with these paths at the samples, is as good as a chosen one."""
    seen = target.thing
    if not isinstance(seen, Candidate) or (guessed.wanted, guessed.count) != (target.wanted, target.count):
        return False
    # Some sightings of an irregular candidate are of other things.
    expected = _AGREEMENT * seen.merits["regular"] ** 2
    return guessed.looks >= _GOOD_ENOUGH * seen.score and _share_on(paths, seen) >= expected


def _share_on(paths: Array, seen: Candidate) -> float:
    """The share of a candidate's sightings that lie on one of the paths."""
    apart = np.linalg.norm(paths[seen.sample, :, :2] - seen.xy[:, None], axis=2)
    return float((apart < seen.radius).any(axis=1).mean())
