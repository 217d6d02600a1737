"""Following a guess from a clip's opening while the whole is sampled, so that it is decoded only once."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from vid2dae.series import Array
from vid2dae.video.candidates import Candidate
from vid2dae.video.choice import CONVINCING, Choice, Target
from vid2dae.video.frames import Frame
from vid2dae.video.passes import Followed, Footage
from vid2dae.video.sampling import Sample
from vid2dae.video.scene import Scene

# Decoding this many pixels takes about as long as a guess does.
_WORTH_A_GUESS = 3e8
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
class Guess:
    """The `targets` that the opening suggested, what following them found, and `samples` of it all."""

    targets: list[Target]
    followed: Followed
    samples: list[Sample]

    def stands(self, scene: Scene, choice: Choice) -> bool:
        """Whether following the choice from the whole clip would find the same."""
        if scene.handheld != (self.followed.motion is not None) or len(choice.targets) != len(self.targets):
            return False
        rows = np.array([sample.index for sample in scene.samples]) - self.followed.first_frame
        guesses = list(zip(self.targets, self.followed.paths, strict=True))
        return all(
            any(_serves(guessed, target, paths[rows]) for guessed, paths in guesses)
            for target in choice.targets
        )


def follow_a_guess(footage: Footage, choose: Callable[[Scene], Choice]) -> Guess | None:
    """None if the clip is too short to gain by it, or its opening leaves doubt."""
    clip = footage.clip
    seconds = footage.expected_frames / clip.rate
    if footage.expected_frames * clip.width * clip.height < _WORTH_A_GUESS or seconds < 2.5:
        return None
    sampler = footage.sampler()
    with footage.frames("Tracking") as frames:
        first = islice(frames, min(round(clip.rate), _OPENING_FRAMES))
        opening = deque(Frame(each.index, each.time, footage.view.cut(each), shrunk=True) for each in first)
        spread = islice(opening, 0, None, max(1, round(len(opening) / _OPENING_SAMPLES)))
        if sure := _sure([Sample(each.index, each.time, each.image) for each in spread], choose):
            return Guess(
                sure[1], footage.follow_in(_replayed(opening, frames), *sure, sampler), sampler.samples
            )
    opening.clear()
    if seconds > 2.5 * _LONG_OPENING and (sure := _sure(footage.sample(_LONG_OPENING)[::2], choose)):
        return Guess(sure[1], footage.follow(*sure, sampler), sampler.samples)
    return None


def _sure(samples: Sequence[Sample], choose: Callable[[Scene], Choice]) -> tuple[Scene, list[Target]] | None:
    if len(samples) < _OPENING_SAMPLES / 2:
        return None
    scene = Scene.of(samples)
    choice = choose(scene)
    clear = all(target.candidate and target.candidate.score >= CONVINCING for target in choice.targets)
    return (scene, choice.targets) if choice.targets and clear and not choice.doubtful else None


def _replayed(opening: deque[Frame], rest: Iterator[Frame]) -> Iterator[Frame]:
    while opening:  # each is freed once it is used
        yield opening.popleft()
    yield from rest


def _serves(guessed: Target, target: Target, paths: Array) -> bool:
    """Whether a guessed target, with these paths at the samples, is as good as a chosen one."""
    if not (guessed.candidate and target.candidate) or (guessed.wanted, guessed.count) != (
        target.wanted,
        target.count,
    ):
        return False
    # Some sightings of an irregular candidate are of other things.
    expected = _AGREEMENT * target.candidate.merits["regular"] ** 2
    good = guessed.candidate.score >= _GOOD_ENOUGH * target.candidate.score
    return good and _share_on(paths, target.candidate) >= expected


def _share_on(paths: Array, seen: Candidate) -> float:
    """The share of a candidate's sightings that lie on one of the paths."""
    apart = np.linalg.norm(paths[seen.sample, :, :2] - seen.xy[:, None], axis=2)
    return float((apart < seen.radius).any(axis=1).mean())
