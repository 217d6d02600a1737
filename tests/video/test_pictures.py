"""The overlay, the picture of the candidates and the window for clicking."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.backend_bases import KeyEvent, MouseEvent

from vid2dae.cli.track_options import save_candidates
from vid2dae.errors import InputError
from vid2dae.video import Track, follow, write_overlay
from vid2dae.video.drawing import picking
from vid2dae.video.reading.video_file import VideoFile


@pytest.fixture
def exact(plain):
    return Track(plain[0], np.arange(10, 20) / 30, plain[1][10:20], (9.0,), first_frame=10)


def test_the_overlay_rings_the_marker_and_the_model(exact, tmp_path):
    simulated = exact.xy - (0, 80)
    simulated[0] = np.nan
    write_overlay(exact, tmp_path / "overlay.mkv", simulated)
    overlay = VideoFile(tmp_path / "overlay.mkv")
    assert sum(1 for _ in overlay.frames()) == 10
    blue, green, red = overlay.picture(4).astype(int).transpose(2, 0, 1)
    for mask, centre, radius in (
        ((green > 200) & (blue < 90), exact.xy, 14),
        ((green < 60) & (blue > 200) & (red > 200), simulated, 20),
    ):
        x, y = centre[4, 0].round().astype(int)
        assert mask[y - radius - 1 : y - radius + 2, x].any()
        assert mask[y + radius - 1 : y + radius + 2, x].any()


def test_an_overlay_never_replaces_its_clip_or_leaves_a_stump(exact, tmp_path):
    with pytest.raises(InputError, match="is an input"):
        write_overlay(exact, exact.source)
    with pytest.raises(InputError, match=r"must end in \.mp4"):
        write_overlay(exact, tmp_path / "overlay.txt")
    assert not list(tmp_path.iterdir())


def test_the_candidates_picture_replaces_no_other_file(exact, tmp_path):
    assert save_candidates(exact, tmp_path) is None
    (tmp_path / "clip.candidates.png").write_bytes(b"mine")
    for _ in range(2):
        assert "clip.candidates-2.png" in save_candidates(replace(exact, candidates=b"new"), tmp_path)
    assert sorted(path.read_bytes() for path in tmp_path.iterdir()) == [b"mine", b"new"]


def test_clicks_name_the_markers(studio, plain, monkeypatch):
    plt.switch_backend("agg")
    figure = plt.figure()

    def user():
        canvas = figure.canvas
        for point, button in (((50, 50), 1), ((50, 50), 3), (plain[1][0, 0], 1)):
            figure.axes[0].apply_aspect()
            MouseEvent(
                "button_press_event", canvas, *figure.axes[0].transData.transform(point), button
            )._process()
        KeyEvent("key_press_event", canvas, "enter")._process()

    monkeypatch.setattr(picking, "_window", lambda _: figure)
    monkeypatch.setattr(plt, "show", lambda block: None)
    monkeypatch.setattr(figure.canvas, "draw_idle", lambda: None)
    monkeypatch.setattr(figure.canvas, "start_event_loop", user)
    studio.check(follow(plain[0], pick=True, end=0.5), plain[1][:16], rms=0.2)


def test_picking_without_a_screen_points_to_the_way_out(plain):
    plt.switch_backend("agg")
    with pytest.raises(InputError, match=r"needs a screen.*--point X,Y"):
        follow(plain[0], pick=True)
