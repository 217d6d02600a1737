"""Which things are taken for markers."""

import cv2
import numpy as np
import pytest

from vid2dae.errors import InputError
from vid2dae.video import follow
from vid2dae.video.drawing.render import wall


def two_swings(studio):
    return lambda t: np.hstack([studio.swing(t, 0.3, (80, 20)), studio.swing(t, 0.25, (240, 20), period=0.9)])


def test_a_coloured_bob_is_found_to_a_fraction_of_a_pixel(studio, plain):
    found = follow(plain[0])
    studio.check(found, plain[1], rms=0.15, share=1)
    assert found.summary == ("Tracked 1 marker in 60 of 60 frames (red, 18 px across)",)
    assert not found.warnings
    assert found.candidates is None


@pytest.mark.parametrize(
    ("colour", "shade", "radius", "exposure"),
    [
        ((35, 35, 35), 1, 9, 0.3),
        ((235, 235, 235), 0.3, 9, 0.3),
        ((70, 70, 70), 1, 3, 0.8),
        ((20, 18, 70), 0.3, 9, 0.3),
    ],
    ids=["dark", "white", "tiny and blurred", "dim room"],
)
def test_bobs_with_little_colour_are_found(studio, colour, shade, radius, exposure):
    behind = (wall(*studio.size) * shade).astype(np.uint8)
    clip, truth = studio.film(colours=[colour], radius=radius, behind=behind, exposure=exposure, frames=40)
    studio.check(follow(clip), truth, rms=0.5, share=0.95)


def test_a_two_tone_ball_is_one_marker(studio):
    def cap(picture, t):
        x, y = (studio.swing(np.array([t]))[0, 0] * 16).round().astype(int).tolist()
        return cv2.ellipse(picture, (x, y), (16 * 16, 16 * 16), 0, 180, 360, studio.green, -1, cv2.LINE_AA, 4)

    clip, truth = studio.film(radius=16, front=cap, exposure=0, frames=40)
    offset = follow(clip).xy - truth
    assert offset.shape == truth.shape
    assert np.nanstd(offset, axis=0).max() < 0.5


def test_hand_shadow_clock_and_still_twin_are_not_markers(studio):
    behind = wall(*studio.size)
    cv2.circle(behind, (40, 40), 9, studio.red, -1, cv2.LINE_AA)
    cv2.circle(behind, (275, 45), 28, (250, 250, 250), -1, cv2.LINE_AA)

    def distractions(picture, t):
        cv2.line(
            picture,
            (275, 45),
            (round(275 + 24 * np.cos(5 * t)), round(45 + 24 * np.sin(5 * t))),
            (0, 0, 0),
            2,
        )
        x, y = round(70 + 25 * np.sin(4 * t)), round(100 + 12 * np.cos(3 * t))
        skin = (120, 150, 205)
        cv2.line(picture, (-10, 110), (x, y), skin, 15)
        for finger in range(-2, 3):
            angle = finger * (0.35 + 0.15 * np.sin(7 * t))
            cv2.line(picture, (x, y), (round(x + 26 * np.cos(angle)), round(y + 26 * np.sin(angle))), skin, 4)
        shadow = np.zeros(picture.shape, np.float32)
        cv2.circle(
            shadow,
            (studio.swing(np.array([t]))[0, 0] + (14, 28)).round().astype(int).tolist(),
            10,
            (0.4,) * 3,
            -1,
        )
        return (picture * (1 - cv2.GaussianBlur(shadow, (0, 0), 1))).astype(np.uint8)

    clip, truth = studio.film(pivot=(160, 20), behind=behind, front=distractions, frames=45)
    studio.check(follow(clip), truth, rms=0.4, share=0.9)


def test_a_swing_smaller_than_the_bob_is_followed(studio):
    clip, truth = studio.film(lambda t: studio.swing(t, amplitude=0.04), radius=18, frames=45)
    found = follow(clip)
    studio.check(found, truth, rms=0.25)
    assert found.camera_motion is None  # the compressed wall's faint corners wander


def test_a_bob_that_rests_for_most_of_the_clip_is_followed_throughout(studio):
    def positions(t):
        return studio.swing(1.3 / 4 + np.clip(t - 3, 0, 1.3))

    clip, truth = studio.film(positions, [(35, 35, 35)], frames=150)
    studio.check(follow(clip), truth, rms=0.3)


def test_a_title_before_the_scene_is_ignored(studio):
    def title(picture, t):
        return (
            picture
            if t > 0.3
            else cv2.putText(picture * 0, "Lab 3", (round(200 * t), 120), 0, 2, (255,) * 3, 4)
        )

    clip, truth = studio.film(
        colours=[(250, 250, 250)], behind=wall(*studio.size) // 2, front=title, frames=45
    )
    misses = studio.misses(follow(clip), truth)[:, 0]
    assert np.isnan(misses[:10]).all()
    assert (misses[10:] < 0.5).all()


def test_a_brief_throw_in_a_long_clip_is_found(studio):
    def throw(t):
        s = t - 4
        return np.column_stack([160 + 600 * s, 60 + 1500 * s**2])[:, None]

    clip, truth = studio.film(throw, radius=6, frames=180, exposure=0.1)
    misses = studio.misses(follow(clip), truth)[:, 0]
    in_view = abs(truth[:, 0, 0] - 160) < 150
    assert (misses[in_view] < 0.5).all()
    assert np.isnan(misses[~in_view]).all()


def test_markers_can_be_chosen_by_colour_point_count_or_region(studio):
    clip, truth = studio.film(two_swings(studio), [studio.red, studio.blue], frames=30)
    studio.check(follow(clip), truth, rms=0.2)
    studio.check(follow(clip, colors=["blue", "#d02020"]), truth[:, ::-1], rms=0.2)
    studio.check(follow(clip, points=[truth[0, 1] + 4]), truth[:, 1:], rms=0.2)
    studio.check(follow(clip, roi=(10, 100, 140, 130)), truth[:, :1], rms=0.2)
    with pytest.raises(InputError, match="no moving marker of each --color"):
        follow(clip, colors=["green"], end=0.4)
    with pytest.raises(InputError, match="only 2 of 3 markers"):
        follow(clip, markers=3, end=0.4)


def test_a_point_picks_one_of_two_markers_that_look_alike(studio):
    clip, truth = studio.film(two_swings(studio), [studio.red] * 2, frames=30)
    studio.check(follow(clip, points=[truth[0, 1]]), truth[:, 1:], rms=0.2)


def test_an_ambiguous_choice_comes_with_a_picture(studio):
    clip, _ = studio.film(two_swings(studio), [studio.red, studio.blue], frames=30)
    found = follow(clip, markers=1)
    assert "not clear what the marker is" in found.warnings[0]
    assert cv2.imdecode(np.frombuffer(found.candidates, np.uint8), cv2.IMREAD_COLOR).shape[1] == 900


def test_a_point_on_a_patterned_bar_is_followed_as_a_template(studio):
    pattern = cv2.GaussianBlur(np.random.default_rng(0).uniform(-400, 650, (40, 500)), (0, 0), 2).clip(0, 255)

    def bar(picture, t):
        shift = np.array([[1, 0, -90 + 50 * np.sin(4 * t)], [0, 1, 0]])
        picture[100:140] = cv2.warpAffine(pattern, shift, (320, 40))[..., None]
        return picture

    clip, truth = studio.film(
        lambda t: np.column_stack([150 + 50 * np.sin(4 * t), 120 + 0 * t])[:, None], front=bar, frames=30
    )
    studio.check(follow(clip, points=[(150, 120)]), truth, rms=0.3)


def test_a_still_clip_and_a_point_on_nothing_are_refused(studio, plain):
    clip, _ = studio.film(lambda t: studio.swing(0 * t), frames=15)
    with pytest.raises(InputError, match=r"clip\.mp4: nothing moves"):
        follow(clip)
    with pytest.raises(InputError, match="no marker at --point 30,30"):
        follow(plain[0], points=[(30, 30)], end=0.7)
