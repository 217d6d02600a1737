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
from vid2dae.video.finding.choice import CLEAR, CONVINCING, Target, beyond_blobs, shortlist
from vid2dae.video.finding.sampling import Sample
from vid2dae.video.following.passes import Followed, Footage, follow_a_guess
from vid2dae.video.following.selection import Selection, outclassed, select, select_at
from vid2dae.video.following.trajectories import Trajectory, is_echo, paths_of
from vid2dae.video.geometry import mapped
from vid2dae.video.reading.clip import Clip
from vid2dae.video.reading.view import View
from vid2dae.video.request import Request
from vid2dae.video.result import Track

# Fewer frames show neither a background nor a motion.
FEWEST_FRAMES = 5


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
    listed = partial(shortlist, markers=request.markers, points=points, colours=request.colours)

    guess = follow_a_guess(footage, partial(listed, hasty=True))
    samples = guess.samples if guess else footage.sample()
    _check_length(footage, samples)
    scene = Scene.of(samples)
    if scene.stage is None and not points:
        raise InputError(f"{clip.path}: nothing moves in {'the part chosen' if request.roi else 'this clip'}")
    blobs = listed(scene, followed=guess is not None)
    followed = guess.standing(scene, blobs) if guess else None
    tried = set(followed.targets if followed else ())
    is_open = not (points or request.colours or request.markers)

    def judge(some: Followed) -> set[Target]:
        return outclassed(paths_of(some.plus(followed) if followed else some, scene))

    paths = paths_of(followed, scene) if followed else []
    for targets in _rounds(scene, request, blobs, points):
        tried |= {each for each in targets if is_open and any(is_echo(each, owner) for owner in paths)}
        if fresh := [target for target in targets if target not in tried]:
            tried.update(fresh)
            has_rivals = is_open and len(tried) > 1
            more = footage.follow(scene, fresh, judge=judge if has_rivals else None)
            followed = followed.plus(more) if followed else more
            paths = paths_of(followed, scene)
        selection = _selected(paths, request, blobs, points)
        if _is_settled(selection, request):
            break
    _check_selection(clip.path, request, selection)
    assert followed is not None
    return assemble(footage, request, calibration, followed, selection)


def _rounds(
    scene: Scene, request: Request, blobs: list[Target], points: Sequence[Array]
) -> Iterator[list[Target]]:
    """What to follow, and what more if that does not settle it. Only a doubtful clip pays for all."""
    clear = [target for target in blobs if target.looks >= CONVINCING]
    if request.colours or (clear and sum(len(target.points) for target in clear) == len(points)):
        yield blobs
    if not request.colours:
        yield blobs + beyond_blobs(scene, blobs, points)


def _selected(
    paths: list[Trajectory], request: Request, blobs: list[Target], points: Sequence[Array]
) -> Selection:
    if points:
        return Selection(select_at(paths, points), [])
    if request.colours:
        ranked = sorted(paths, key=lambda path: -path.score)
        return Selection(
            [p for each in blobs for p in [p for p in ranked if p.target is each][: each.wanted]], []
        )
    return select(paths, request.markers)


def _is_settled(selection: Selection, request: Request) -> bool:
    enough = len(selection.markers) >= (request.markers or len(request.points) or 1)
    # Beside a middling blob, whatever else moves may be the real marker, or a second one, badly seen.
    # Beside a clear one, only what moves as if by a law may be.
    is_clear = all(marker.target.looks >= CLEAR for marker in selection.markers)
    alone = not any(not is_clear or other.motion.lawfulness >= 0.5 for other in selection.runners_up)
    followed = all(marker.is_well_followed for marker in selection.markers)
    return enough and alone and followed and not selection.doubt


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


def _check_selection(path: Path, request: Request, selection: Selection) -> None:
    found = len(selection.markers)
    if found < len(request.points):
        x, y = request.points[found]
        raise InputError(
            f"{path}: there is no marker at --point {x:g},{y:g} in the first frame that can be followed; "
            "choose a pixel on a spot, a corner or a print of the thing"
        )
    if not found or found < len(request.colours):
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
