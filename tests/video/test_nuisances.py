"""What a classroom does to a clip: each kind alone, against the renderer's true positions."""

import cv2
import numpy as np
import pytest

from vid2dae.systems.mechanics import example_motions
from vid2dae.video import follow
from vid2dae.video.drawing.render import Rig, through, tilt, wall, with_hand, with_shadow
from vid2dae.video.following.motion import Motion
from vid2dae.video.geometry import mapped


def throw(t):
    return np.column_stack([30 + 260 * t, 170 - 520 * t + 520 * t**2])[:, None]


def bouncing(start, speed, gravity, floor, restitution):
    height = example_motions.bouncing(gravity, floor - start[1], restitution)
    return lambda t: np.column_stack([start[0] + speed * t, floor - height(t)[:, 0]])[:, None]


def sprite(picture, pattern, centre, angle=0.0):
    """Paste a pattern, turned clockwise about its middle."""
    middle = (np.array(pattern.shape[1::-1]) - 1) / 2
    placing = cv2.getRotationMatrix2D(tuple(middle), -np.degrees(angle), 1)
    placing[:, 2] += centre - middle
    size = picture.shape[1::-1]
    cover = cv2.warpAffine(np.ones(pattern.shape, np.float32), placing, size)
    return (picture * (1 - cover) + cv2.warpAffine(pattern.astype(np.float32), placing, size)).astype(
        np.uint8
    )


def print_of(width, height):
    noise = np.random.default_rng(0).uniform(-500, 700, (height, width, 1)).repeat(3, axis=2)
    return cv2.GaussianBlur(noise, (0, 0), 2).clip(0, 255)


def wander(found, truth):
    """How far a track strays from some one point of the body."""
    assert found.xy.shape == truth.shape
    assert np.isfinite(found.xy).mean() > 0.95
    return np.nanstd(found.xy - truth, axis=0).max()


def test_a_tilted_camera_still_shows_the_string_pointing_at_the_pivot(studio):
    camera = tilt(studio.size, 30)
    clip, truth = studio.film(pivot=(160, 20), front=lambda p, _: next(through([p], camera)), frames=40)
    found = follow(clip)
    studio.check(found, mapped(camera, truth), rms=0.3)
    miss = found.pivots[0].pixel - mapped(camera, (160, 20))
    assert np.hypot(*miss) < 2
    assert miss @ np.linalg.solve(found.pivots[0].covariance, miss) < 9


def test_a_string_that_a_swing_towards_the_camera_foreshortens_still_gives_the_pivot(studio):
    def positions(t):
        across, down = np.moveaxis(studio.swing(t, 0.6, (0, 0), 140, 1.32), 2, 0)
        return np.stack([160 + 0.5 * across, 20 + down + 0.8 * across], axis=2)

    pivot = follow(studio.film(positions, pivot=(160, 20), frames=80)[0]).pivots[0]
    assert pivot.pixel == pytest.approx((160, 20), abs=3)


def test_a_pivot_above_the_picture_is_found_and_none_without_a_string(studio):
    def positions(t):
        return studio.swing(t, 0.35, (160, -150), 340)

    pivot = follow(studio.film(positions, pivot=(160, -150), frames=30)[0]).pivots[0]
    assert pivot.pixel == pytest.approx((160, -150), abs=4)
    assert not follow(studio.film(positions, frames=30)[0]).pivots


@pytest.mark.parametrize("colour", [(40, 40, 40), (45, 40, 205)], ids=["dark", "red"])
def test_a_sharp_shadow_is_not_a_second_marker(studio, colour):
    def shadow(picture, t):
        return next(with_shadow([picture], Rig(throw, [colour], 9), [t], (-12, 26), softness=0.7))

    clip, truth = studio.film(throw, [colour], front=shadow, frames=26, exposure=0.1)
    found = follow(clip)
    studio.check(found, truth, rms=0.4, share=0.9)
    assert found.doubt is None


def test_a_reflection_is_not_a_second_marker(studio):
    def mirror(picture, _):
        picture[180:] = cv2.addWeighted(picture[180:], 0.65, picture[179:119:-1], 0.35, 0)
        return picture

    clip, truth = studio.film(lambda t: studio.swing(t, 0.5, length=140), front=mirror, frames=40)
    studio.check(follow(clip), truth, rms=0.3)


def test_the_hand_that_lets_go_is_not_followed(studio):
    def positions(t):
        return studio.swing(np.maximum(t - 0.4, 0))

    def hand(picture, t):
        away = max(t - 0.35, 0)
        grip = positions(np.zeros(1))[0] + (9 + 25 * np.sin(2 * away), -90 * np.sin(1.5 * away) ** 2)
        return next(with_hand([picture], grip, (340, 130), 22))

    clip, truth = studio.film(positions, [(50, 50, 50)], front=hand)
    misses = studio.misses(follow(clip), truth)
    assert np.nanmax(misses) < 3
    assert (misses[18:45] < 0.5).all()


def test_a_ball_is_followed_through_its_bounces_and_out_of_the_picture(studio):
    clip, truth = studio.film(bouncing((20, 30), 150, 3000, 215, 0.8), radius=6, frames=70, exposure=0.1)
    found = follow(clip)
    misses = studio.misses(found, truth)[:, 0]
    assert (misses[truth[:, 0, 0] < 310] < 1).all()
    assert np.isnan(misses[truth[:, 0, 0] > 320]).all()
    assert not found.warnings


def test_two_dots_on_one_disc_are_one_marker_unless_two_are_asked_for(studio):
    def dots(t):
        return (160, 120) + np.column_stack([np.cos(4 * t), np.sin(4 * t)])[:, None] * [[55], [95]]

    clip, truth = studio.film(dots, [studio.blue] * 2, frames=40)
    found = follow(clip)
    assert found.xy.shape[1] == 1
    assert min(np.abs(found.xy[:, 0] - truth[:, dot]).max() for dot in (0, 1)) < 0.5
    studio.check(follow(clip, markers=2), truth, rms=0.3)


def test_two_bobs_that_keep_time_are_two_markers(studio):
    def pair(t):
        return np.hstack([studio.swing(t, 0.25, (80, 20)), studio.swing(t, 0.25, (240, 20))])

    clip, truth = studio.film(pair, [(50, 50, 50)] * 2, frames=40)
    studio.check(follow(clip), truth, rms=0.3)


def test_the_tip_of_a_double_pendulum_too_fast_for_the_frame_rate_is_kept(studio):
    swing = example_motions.double_pendulum(60, 0.8, [1.9, 1.9], 3)

    def joints(t):
        angles = swing(t)
        links = np.stack([np.sin(angles), np.cos(angles)], axis=2) * [[55], [44]]
        return np.add((160, 115), links.cumsum(axis=1))

    clip, truth = studio.film(joints, [studio.red, studio.blue], radius=7, exposure=0.05)
    found = follow(clip)
    studio.check(found, truth, rms=0.4, share=0.9)
    assert found.doubt is None


def test_a_printed_cart_is_one_marker(studio):
    def slope(t):
        return np.column_stack([60 + 110 * t**2, 90 + 25 * t**2])[:, None]

    def cart(picture, t):
        return sprite(picture, print_of(90, 22), slope(np.array([t]))[0, 0], 0.22)

    clip, truth = studio.film(slope, front=cart, frames=40)
    found = follow(clip)
    assert wander(found, truth) < 0.3
    assert found.doubt is None


def test_the_thin_streak_of_an_led_is_followed(studio):
    clip, truth = studio.film(
        colours=[(900, 900, 900)], radius=0.3, behind=wall(*studio.size) // 40, exposure=0.5, frames=40
    )
    studio.check(follow(clip), truth, rms=0.7)


def test_a_point_on_a_thing_that_turns_is_followed(studio):
    def wheel(picture, t):
        return sprite(picture, print_of(150, 150), np.array([160, 120]), 6 * t)

    def mark(t):
        return ((160, 120) + 45 * np.column_stack([np.cos(6 * t), np.sin(6 * t)]))[:, None]

    clip, truth = studio.film(mark, front=wheel, frames=36)
    studio.check(follow(clip, points=[(205, 120)]), truth, rms=0.5)


def test_a_point_on_a_thing_at_rest_gives_its_place_and_a_warning(studio):
    clip, truth = studio.film(lambda t: studio.swing(0 * t), frames=12)
    found = follow(clip, points=truth[0])
    studio.check(found, truth, rms=0.3)
    assert "does not move" in found.warnings[0]


def test_a_lawful_thing_beats_a_wandering_one_that_looks_as_good(studio):
    def positions(t):
        knots = np.random.default_rng(3).uniform((30, 15), (290, 85), (14, 2))
        weights = np.exp(-(((t[:, None] - np.linspace(0, 2.5, 14)) / 0.17) ** 2))
        return np.hstack([studio.swing(t), (weights @ knots / weights.sum(axis=1)[:, None])[:, None]])

    clip, truth = studio.film(positions, [studio.red, studio.blue], frames=75)
    found = follow(clip)
    studio.check(found, truth[:, :1], rms=0.3)
    assert np.nanmedian(np.abs(found.runners_up[0].pixels - truth[:, 1])) < 0.5


def test_times_are_evened_when_every_fifth_frame_is_a_repeat(studio):
    moments = np.floor(np.arange(30) * 0.8 + 0.01) / 24
    clip, _ = studio.film(throw, moments=moments, frames=30, exposure=0.1)
    found = follow(clip)
    seen = np.isfinite(found.xy[:, 0, 0])
    assert np.std(found.t[seen] - moments[seen]) < 0.002  # against 0.009 for the file's own times


def test_laws_are_told_from_wandering_and_hopping(studio):
    t, random = np.arange(150) / 30, np.random.default_rng(0)
    noise = random.normal(0, 0.2, (150, 2))
    for law in (studio.swing, bouncing((0, 0), 40, 900, 200, 0.9), lambda t: throw(t / 5)):
        assert Motion.of(t, law(t)[:, 0] + noise).lawfulness > 0.8
    wandering = cv2.GaussianBlur(random.normal(0, 200, (150, 2)), (1, 0), 0.1, sigmaY=3)
    assert Motion.of(t, wandering + noise).lawfulness < 0.4
    assert Motion.of(t, 100.0 * random.integers(2, size=(150, 1)) + noise).clarity < 0.1


def test_rare_hops_count_against_a_path_but_are_no_jitter(studio):
    t = np.arange(150) / 30
    smooth = studio.swing(t)[:, 0] + np.random.default_rng(0).normal(0, 0.2, (150, 2))
    plain, hopping = (Motion.of(t, smooth + size * (abs(t - 2) < 0.5)[:, None]) for size in (0, 3))
    assert hopping.jitter == pytest.approx(plain.jitter, rel=0.2)
    assert hopping.roughness > 1.25 * plain.roughness


def test_a_printed_bob_beside_a_clear_one_is_the_second_marker(studio):
    def pair(t):
        return np.hstack([studio.swing(t, 0.3, (80, 20)), studio.swing(1.3 * t + 0.2, 0.3, (240, 20))])

    def printed(picture, t):
        return sprite(picture, print_of(24, 24), pair(np.array([t]))[0, 1])

    clip, truth = studio.film(lambda t: pair(t)[:, :1], front=printed, frames=70)
    assert wander(follow(clip), pair(np.arange(len(truth)) / 30)) < 0.4


def test_a_large_puck_is_followed_by_its_pattern_and_not_with_its_shadow(studio):
    def positions(t):
        return np.column_stack([45 + 60 * t + 170 * t**2, 120 + 0 * t])[:, None]

    rows, columns = np.mgrid[:240, :320]
    grain = cv2.GaussianBlur(np.random.default_rng(0).normal(0, 200, (240, 640)), (0, 0), 3)

    def puck(picture, t):
        x, y = positions(np.array([t]))[0, 0]
        flicker = 3 * np.sin(50 * t)  # as when it passes under several lamps
        shade = np.clip(26.5 - np.hypot(columns - x - flicker, rows - y - 3), 0, 1)[..., None]
        cover = np.clip(24.5 - np.hypot(columns - x, rows - y), 0, 1)[..., None]
        face = cv2.warpAffine(grain, np.array([[1, 0, x - 320], [0, 1, 0]]), (320, 240))
        face = (40 + face[..., None]).clip(0, 80)
        return (cover * face + (1 - cover) * picture * (1 - 0.45 * shade)).astype(picture.dtype)

    clip, truth = studio.film(positions, front=puck, frames=30, exposure=0)
    assert wander(follow(clip), truth) < 0.2
