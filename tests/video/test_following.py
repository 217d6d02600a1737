"""Keeping hold of markers, and saying nothing when they cannot be seen."""

import cv2
import numpy as np
import pytest

from vid2dae.video import follow
from vid2dae.video.drawing.render import wall
from vid2dae.video.following import passes
from vid2dae.video.following.cleaning import outward_order, repeated_frames
from vid2dae.video.reading.video_file import VideoFile


def post(picture, _):
    picture[:, 170:215] = 70
    return picture


def cluttered(size):
    picture, random = wall(*size), np.random.default_rng(1)
    for corner in random.integers(0, size, (60, 2)):
        cv2.rectangle(
            picture,
            (*corner.tolist(), 18, 13),
            (random.uniform(80, 230) + random.uniform(-15, 15, 3)).tolist(),
            -1,
        )
    return picture


def test_a_hidden_marker_is_empty_and_is_found_again(studio):
    clip, truth = studio.film(front=post, frames=90)
    misses = studio.misses(follow(clip), truth)[:, 0]
    depth = abs(truth[:, 0, 0] - 192)
    assert np.isnan(misses[depth < 22]).all()
    assert np.isfinite(misses[depth > 36]).all()
    assert np.nanmax(misses) < 1.2


def test_a_marker_that_leaves_the_picture_is_found_again(studio):
    clip, truth = studio.film(lambda t: studio.swing(t, pivot=(260, 20)))
    misses = studio.misses(follow(clip), truth)[:, 0]
    assert np.isnan(misses[truth[:, 0, 0] > 315]).all()
    assert (misses[truth[:, 0, 0] < 303] < 0.5).all()


def test_a_marker_lost_for_good_in_mid_picture_is_reported(studio):
    clip, _ = studio.film(front=lambda picture, t: picture if t < 0.9 else wall(*studio.size), frames=45)
    assert "not seen again after 0.87 s" in follow(clip).warnings[0]


def test_a_look_alike_does_not_stand_in_for_a_hidden_marker(studio):
    def intruder(picture, t):
        if 0.2 < t < 0.42:
            cv2.circle(picture, (round(30 + 60 * t), 30), 9, studio.red, -1, cv2.LINE_AA)
        picture[:, 110:215] = 70
        return picture

    clip, truth = studio.film(front=intruder, frames=90)
    assert np.nanmax(studio.misses(follow(clip), truth)) < 2


@pytest.mark.parametrize("gap", [0, 12])
def test_markers_of_one_colour_keep_their_identities_through_crossings(studio, gap):
    def positions(t):
        return np.hstack(
            [studio.swing(t, pivot=(155, 20)), studio.swing(t, -0.5, (165, 20 + gap), period=1.7)]
        )

    clip, truth = studio.film(positions, [studio.blue] * 2, frames=110, fps=60)
    misses = studio.misses(follow(clip, points=truth[0]), truth)
    apart = np.linalg.norm(truth[:, 0] - truth[:, 1], axis=1) > 30
    assert (misses[apart] < 0.5).all()
    assert np.nanmax(misses) < 2


def test_changing_light_does_not_move_or_lose_the_marker(studio):
    def flicker(picture, t):
        return cv2.transform(picture, np.diag([0.55, 0.6, 0.7] if t > 1 else [1 + 0.2 * np.sin(20 * t)] * 3))

    clip, truth = studio.film(colours=[(50, 50, 50)], front=flicker)
    studio.check(follow(clip), truth, rms=0.25)


def test_camera_shake_is_removed_and_can_be_put_back(studio):
    def shake(t):
        motion = cv2.getRotationMatrix2D((160, 120), 2 * np.sin(5 * t), 1)
        motion[:, 2] += 9 * np.sin(7 * t), 6 * np.sin(11 * t)
        return motion

    def shaken(picture, t):
        return cv2.warpAffine(picture, shake(t), studio.size, borderMode=cv2.BORDER_REFLECT)

    clip, truth = studio.film(behind=cluttered(studio.size), front=shaken, frames=45)
    found = follow(clip)
    studio.check(found, truth, rms=0.35)
    assert found.summary[1].startswith("Removed camera motion")
    assert found.to_pixels(truth[20, 0], 20) == pytest.approx(shake(20 / 30) @ [*truth[20, 0], 1], abs=0.3)


def test_a_tripod_is_left_alone(studio):
    clip, truth = studio.film(behind=cluttered(studio.size), frames=30)
    found = follow(clip)
    assert found.camera_motion is None
    studio.check(found, truth, rms=0.25)


def test_repeated_frames_are_left_empty(studio):
    clip, truth = studio.film(moments=np.arange(60) // 2 / 15 + 0.04)
    found = follow(clip)
    misses = studio.misses(found, truth)[:, 0]
    assert (misses[::2] < 0.5).all()
    assert np.isnan(misses[1::2]).mean() > 0.8
    assert "repeat the one before" in found.warnings[0]


def test_turning_points_and_rests_are_not_repeats(studio):
    t = np.arange(200) / 30
    assert not repeated_frames(studio.swing(t + 1 / 60, period=1)).any()
    assert not repeated_frames(studio.swing(np.clip(t, 2, 4))).any()


def test_a_chain_is_numbered_outward_from_its_pivot():
    t = np.linspace(0, 9, 300)[:, None]
    angles = np.array([0.6, 1.1, 2.0]) * np.sin(np.array([2.0, 3.1, 4.7]) * t) - 0.4
    chain = (np.stack([np.sin(angles), np.cos(angles)], axis=2) * [[100], [80], [60]]).cumsum(axis=1)
    assert outward_order(chain[:, [2, 0, 1]]) == [1, 2, 0]


def test_separate_pendulums_are_numbered_from_the_left(studio):
    t = np.arange(90) / 30
    assert outward_order(np.hstack([studio.swing(t, 0.3, (240, 20)), studio.swing(t, 0.1, (80, 20))])) == [
        1,
        0,
    ]


@pytest.fixture
def readings(monkeypatch):
    """Treats every clip as long, and lists the end time of each reading."""
    ends, frames = [], VideoFile.frames
    monkeypatch.setattr(passes, "_WORTH_A_GUESS", 0)
    monkeypatch.setattr(VideoFile, "frames", lambda clip, *span: ends.append(span[1]) or frames(clip, *span))
    return ends


def test_a_long_clip_is_read_once(studio, readings):
    clip, truth = studio.film(frames=90)
    studio.check(follow(clip), truth, rms=0.15)
    assert readings == [np.inf]


def test_an_opening_that_misleads_is_overruled(studio, readings):
    def positions(t):
        passer_by = np.column_stack([20 + 300 * t, 30 + 0 * t])[:, None]
        return np.hstack([studio.swing(np.maximum(t - 1.1, 0)), passer_by])

    clip, truth = studio.film(positions, [studio.red, studio.green], frames=210)
    found = follow(clip, markers=1)
    studio.check(found, truth[:, :1], rms=0.2)
    assert readings == [np.inf, np.inf]
