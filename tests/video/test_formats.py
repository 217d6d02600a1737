"""Tags, names and folders of images, against what their specifications say."""

import os
import sys

import cv2
import numpy as np
import pytest
from click.testing import CliRunner

from vid2dae.cli import main
from vid2dae.errors import InputError
from vid2dae.video import Track, follow, write_overlay
from vid2dae.video.reading.opening import open_clip


@pytest.mark.parametrize(
    ("header", "offset", "a", "b", "c", "d"),
    [
        (b"tkhd", 44, -1, 0, 0, 1),
        (b"tkhd", 44, 1, 0, 0, -1),
        (b"tkhd", 44, 0, 1, 1, 0),
        (b"tkhd", 44, 0, -1, -1, 0),
        (b"mvhd", 40, -1, 0, 0, 1),
    ],
)
def test_a_mirror_tag_gives_the_picture_that_a_player_shows(studio, plain, header, offset, a, b, c, d):
    data = bytearray(plain[0].read_bytes())
    matrix = data.index(header) + offset
    data[matrix : matrix + 20] = (np.array([a, b, 0, c, d]) << 16).astype(">i4").tobytes()
    (studio.folder / "mirrored.mp4").write_bytes(data)
    clip = open_clip(studio.folder / "mirrored.mp4")
    shown = (plain[1][0, 0] - (159.5, 119.5)) @ [[a, b], [c, d]] + np.subtract(
        (clip.width, clip.height), 1
    ) / 2
    rows, columns = np.nonzero(clip.picture(0)[..., 1] < 70)
    assert (columns.mean(), rows.mean()) == pytest.approx(shown, abs=1)


def test_pixels_that_are_not_square_are_made_so(studio, plain, ffmpeg):
    squeezed = studio.folder / "squeezed.mp4"
    ffmpeg("-i", plain[0], "-frames:v", 15, "-vf", "scale=240:240", "-c:v", "mpeg4", "-q:v", 2, squeezed)
    found = follow(squeezed)
    studio.check(found, plain[1][:15], rms=0.4)
    assert found.to_pixels(found.xy[0, 0]) == pytest.approx(plain[1][0, 0] * (0.75, 1), abs=0.6)
    assert follow(squeezed, scale=(0, 0, 150, 0, 1)).xy == pytest.approx(found.xy / 200)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems' names are always text")
def test_a_name_that_is_not_utf8_is_read_and_written(studio, plain):
    folder = studio.folder / os.fsdecode(b"p\xe9ndulo")
    folder.mkdir()
    (folder / "clip.mp4").write_bytes(plain[0].read_bytes())
    found = follow(folder / "clip.mp4", end=0.4)
    studio.check(found, plain[1][:13], rms=0.2)
    write_overlay(found, folder / "drawn.avi")
    assert open_clip(folder / "drawn.avi").claimed_frames == 13


@pytest.mark.parametrize("with_ffmpeg", [True, False])
def test_an_mp4_overlay_has_a_codec_that_browsers_play(plain, tmp_path, monkeypatch, capfd, with_ffmpeg):
    if not with_ffmpeg:
        monkeypatch.setenv("PATH", "")
    write_overlay(Track(plain[0], np.arange(3) / 30, plain[1][:3], (9.0,)), tmp_path / "drawn.mp4")
    data = (tmp_path / "drawn.mp4").read_bytes()
    assert b"avcC" in data or b"vpcC" in data
    assert sum(1 for _ in open_clip(tmp_path / "drawn.mp4").frames()) == 3
    assert capfd.readouterr().err == ""


@pytest.fixture
def images(plain, tmp_path):
    """Frames 0 to 14 but for 6, numbered in twos without padding, as a 12-bit camera saves them."""
    (tmp_path / "take").mkdir()
    for frame in open_clip(plain[0]).frames(end=14 / 30):
        if frame.index != 6:
            cv2.imwrite(str(tmp_path / "take" / f"cam1_{2 * frame.index}.tif"), frame.image * np.uint16(16))
    cv2.imwrite(str(tmp_path / "take" / "ruler2.png"), np.zeros((5, 5), np.uint8))
    return tmp_path / "take"


def test_a_folder_of_images_is_a_clip_with_its_gaps(images, plain):
    done = CliRunner().invoke(main, ["track", str(images), "--fps", "200"])
    assert done.exit_code == 0, done.output
    table = np.genfromtxt(images.with_suffix(".csv"), delimiter=",", skip_header=1)
    kept = np.delete(np.arange(15), 6)
    assert table[:, 0] == pytest.approx(kept / 200)
    assert table[:, 1:] == pytest.approx(plain[1][kept, 0], abs=0.4)


def test_images_that_make_no_clip_are_refused(images):
    with pytest.raises(InputError, match="give their rate with --fps"):
        follow(images)
    with pytest.raises(InputError, match="is one image"):
        follow(images / "ruler2.png")
    (images / "cam1_4.tif").write_bytes(b"")
    with pytest.raises(InputError, match=r"cam1_4\.tif is damaged"):
        follow(images, fps=30)
    for name in ("cam2_0.tif", "cam2_2.tif"):
        (images / name).touch()
    with pytest.raises(InputError, match="more than one series"):
        follow(images, fps=30)
