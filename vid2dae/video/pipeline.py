"""From a file to a track.

What to follow is always decided on samples of the whole clip. A guess from its opening only saves time.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import cv2
import numpy as np

from vid2dae.errors import InputError
from vid2dae.series import Array
from vid2dae.video.assembly import assemble
from vid2dae.video.calibration import Calibration
from vid2dae.video.finding.background import Scene
from vid2dae.video.finding.choice import CONVINCING, Choice, Target, choose
from vid2dae.video.finding.sampling import Sample
from vid2dae.video.following.detectors import TemplateDetector
from vid2dae.video.following.passes import Followed, Footage, follow_a_guess
from vid2dae.video.geometry import mapped
from vid2dae.video.reading.clip import Clip
from vid2dae.video.reading.view import View
from vid2dae.video.request import Request
from vid2dae.video.result import Track

# Fewer frames show neither a background nor a motion.
FEWEST_FRAMES = 5
# A marker found in this share of the frames needs no other way of following it.
_WELL_FOLLOWED = 0.9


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
def run(clip: Clip, request: Request, calibration: Calibration | None, progress: bool) -> Track:
    footage = Footage(clip, View.of(clip, request.roi), request.start, request.end, progress)
    if request.pick:
        from vid2dae.video.drawing.picking import pick_points

        request = replace(request, points=pick_points(clip, request.start, request.markers))
    points = _working_points(footage, request)
    chosen = partial(choose, markers=request.markers, points=points, colours=request.colours)

    guess = follow_a_guess(footage, partial(chosen, hasty=True))
    samples = guess.samples if guess else footage.sample()
    _check_length(footage, samples)
    scene = Scene.of(samples)
    choice = chosen(scene)
    _check_choice(clip.path, request, scene, choice)
    if guess and guess.stands(scene, choice):
        choice, followed = replace(choice, targets=guess.targets), guess.followed
    else:
        followed = footage.follow(scene, choice.targets)
    choice, followed = _with_templates(footage, scene, choice, followed)
    return assemble(footage, request, calibration, scene, choice, followed)


def _with_templates(
    footage: Footage, scene: Scene, choice: Choice, followed: Followed
) -> tuple[Choice, Followed]:
    """Where the user pointed at a poor blob that was often lost, try the patch round the point instead."""

    def seen(paths: Array) -> float:
        return float(np.isfinite(paths[..., 0]).mean())

    targets = list(choice.targets)
    for number, (target, paths) in enumerate(zip(choice.targets, followed.paths, strict=True)):
        poor = target.candidate is not None and target.candidate.score < CONVINCING
        if poor and len(target.points) == 1 and seen(paths) < _WELL_FOLLOWED:
            targets[number] = Target(None, points=target.points)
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
    cause = " (the file is cut short)" if footage.clip.cut_short else ""
    if footage.start > 0 or footage.end < math.inf:
        cause = " between --start and --end"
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
