"""From a file to a track.

What to follow is always decided on samples of the whole clip. To decode a long clip only once, the
opening is used for a guess, which is followed while those samples are taken. Only if they contradict it
is the clip read again.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from vid2dae.errors import InputError
from vid2dae.series import Array
from vid2dae.video.assembly import assemble
from vid2dae.video.calibration import Calibration
from vid2dae.video.choice import CONVINCING, Choice, choose
from vid2dae.video.detectors import TemplateDetector
from vid2dae.video.frames import Clip
from vid2dae.video.passes import Followed, Footage
from vid2dae.video.request import Request
from vid2dae.video.result import Track, mapped
from vid2dae.video.sampling import Sample
from vid2dae.video.scene import Scene
from vid2dae.video.view import View

# Fewer frames show neither a background nor a motion.
FEWEST_FRAMES = 5
# Seconds of the opening to guess from: most of a swing, then long enough for a release.
_OPENINGS = (1.0, 3.0)
# Decoding this many pixels takes about as long as a guess does.
_WORTH_A_GUESS = 3e8
# A guess stands if its track passes through this share of the sightings in the whole clip.
_AGREEMENT = 0.9


@contextmanager
def _one_thread() -> Iterator[None]:
    """OpenCV's workers gain nothing on small pictures, and spin on the cores that the decoder needs."""
    threads = cv2.getNumThreads()
    cv2.setNumThreads(0)
    try:
        yield
    finally:
        cv2.setNumThreads(threads)


@_one_thread()
def run(path: Path, request: Request, calibration: Calibration | None, progress: bool) -> Track:
    clip = Clip(path)
    footage = Footage(clip, View.of(clip, request.roi), request.start, request.end, progress)
    if request.pick:
        from vid2dae.video.picking import pick_points

        request = replace(request, points=pick_points(clip, request.start, request.markers))
    points = _working_points(footage, request)

    guess = _guess(footage, request, points)
    if guess:
        sampler = footage.sampler()
        followed = footage.follow(guess[0], guess[1].targets, sampler)
        guessed, samples = guess[1], sampler.samples
        del guess
    else:
        followed, samples = None, footage.sample()
    _check_length(footage, samples)
    scene = Scene.of(samples)
    choice = choose(scene, request.markers, points, request.colours)
    _check_choice(path, request, scene, choice)
    if followed and _confirms(scene, choice, guessed, followed):
        choice = replace(choice, targets=guessed.targets)
    else:
        followed = footage.follow(scene, choice.targets)
    choice, followed = _with_templates(footage, scene, choice, followed)
    return assemble(footage, request, calibration, scene, choice, followed)


def _guess(footage: Footage, request: Request, points: Sequence[Array]) -> tuple[Scene, Choice] | None:
    """A choice from the opening, if the clip is long and the opening leaves no doubt."""
    frames, clip = footage.expected_frames, footage.clip
    if frames * clip.width * clip.height < _WORTH_A_GUESS:
        return None
    for seconds in (seconds for seconds in _OPENINGS if 2.5 * seconds * clip.rate < frames):
        samples = footage.sample(seconds)[::2]
        if len(samples) < FEWEST_FRAMES:
            continue
        scene = Scene.of(samples)
        choice = choose(scene, request.markers, points, request.colours, hasty=True)
        sure = all(target.candidate and target.candidate.score >= CONVINCING for target in choice.targets)
        if choice.targets and sure and not choice.doubtful:
            return scene, choice
    return None


def _confirms(scene: Scene, choice: Choice, guessed: Choice, followed: Followed) -> bool:
    """Whether following `choice` would find what following the guess has."""
    if scene.handheld != (followed.motion is not None) or len(choice.targets) != len(guessed.targets):
        return False
    rows = np.array([sample.index for sample in scene.samples]) - followed.first_frame
    for target in choice.targets:
        if target.candidate is None:
            return False
        seen = target.candidate
        shares = [
            (np.linalg.norm(paths[rows[seen.sample], :, :2] - seen.xy[:, None], axis=2) < seen.radius)
            .any(axis=1)
            .mean()
            for paths, other in zip(followed.paths, guessed.targets, strict=True)
            if (other.wanted, other.count) == (target.wanted, target.count)
            and other.candidate
            and other.candidate.score >= 0.7 * seen.score
        ]
        # Some sightings of an irregular candidate are of other things.
        if max(shares, default=0) < _AGREEMENT * seen.merits["regular"] ** 2:
            return False
    return True


def _with_templates(
    footage: Footage, scene: Scene, choice: Choice, followed: Followed
) -> tuple[Choice, Followed]:
    """Where the user pointed at a poor blob that was often lost, try the patch round the point instead."""

    def seen(paths: Array) -> float:
        return float(np.isfinite(paths[..., 0]).mean())

    targets = [
        replace(target, candidate=None)
        if len(target.points) == 1
        and target.candidate
        and target.candidate.score < CONVINCING
        and seen(paths) < _AGREEMENT
        else target
        for target, paths in zip(choice.targets, followed.paths, strict=True)
    ]
    if all(new is old for new, old in zip(targets, choice.targets, strict=True)):
        return choice, followed
    again = footage.follow(scene, targets)
    if sum(map(seen, again.paths)) > sum(map(seen, followed.paths)):
        return replace(choice, targets=targets), again
    return choice, followed


def _working_points(footage: Footage, request: Request) -> list[Array]:
    view, clip = footage.view, footage.clip
    points = []
    for x, y in request.points:
        point = mapped(np.linalg.inv(view.to_frame), (x, y))
        if (point < -1).any() or (point > view.whole.size).any():
            where = "--roi" if request.roi else f"the picture, which is {clip.width} × {clip.height}"
            raise InputError(f"{clip.path}: --point {x:g},{y:g} is outside {where}")
        points.append(point.clip(0, np.subtract(view.whole.size, 1)))
    return points


def _check_length(footage: Footage, samples: Sequence[Sample]) -> None:
    if len(samples) >= FEWEST_FRAMES:
        return
    trimmed = footage.start > 0 or footage.end < math.inf
    cause = (
        " between --start and --end"
        if trimmed
        else " (the file is cut short)"
        if footage.clip.cut_short
        else ""
    )
    raise InputError(
        f"{footage.clip.path} has too few frames{cause}: {len(samples)}, and tracking needs {FEWEST_FRAMES}"
    )


def _check_choice(path: Path, request: Request, scene: Scene, choice: Choice) -> None:
    found = sum(target.wanted for target in choice.targets)
    if scene.stage is None:
        raise InputError(f"{path}: nothing moves in {'the part chosen' if request.roi else 'this clip'}")
    if not found:
        what = (
            "no moving marker of each --color was found" if request.colours else "nothing moves like a marker"
        )
        raise InputError(
            f"{path}: {what}; name it with --point X,Y or --pick, or narrow the search with --roi"
        )
    if found < (request.markers or 0):
        raise InputError(
            f"{path}: only {found} of {request.markers} markers found; name each with --point X,Y or --pick"
        )
    for target in choice.targets:
        for place, point in target.points.items():
            if target.candidate is None and TemplateDetector(scene.samples[0].picture, *point).is_blank:
                x, y = request.points[place]
                raise InputError(f"{path}: there is no marker at --point {x:g},{y:g} in the first frame")
