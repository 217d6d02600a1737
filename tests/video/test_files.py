"""Video files as people have them, and the track file."""

import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import vid2dae
from vid2dae.errors import InputError, Vid2daeWarning
from vid2dae.video import Track, follow, is_video
from vid2dae.video.reading.containers import is_cut_short
from vid2dae.video.reading.video_file import VideoFile

SAMPLE = Path(__file__).with_name("sample_track.csv")
TEN_BIT = "-pix_fmt yuv420p10le -x265-params log-level=none"


def test_the_track_file_matches_its_sample(tmp_path):
    xy = np.array(
        [
            [[760.25, 304.7], [801.5, 410]],
            [[759.0314, 306.2], [np.nan, np.nan]],
            [[755, 310], [790.125, 418.5]],
        ]
    )
    Track(Path("clip.mp4"), np.array([0, 1 / 60, 3 / 60]), xy, (9, 9)).save(tmp_path / "track.csv")
    assert (tmp_path / "track.csv").read_text() == SAMPLE.read_text()


@pytest.mark.parametrize(
    ("name", "encoder"),
    [
        ("vidéo 振り子.mov", "libx264 -preset ultrafast"),
        ("hevc.mp4", f"libx265 -preset ultrafast -crf 20 {TEN_BIT}"),
        ("vp9.webm", "libvpx-vp9 -deadline realtime -cpu-used 8"),
        ("av1.mkv", "libaom-av1 -usage realtime -cpu-used 8"),
        ("mpeg4.avi", "mpeg4 -q:v 3"),
    ],
)
def test_codecs_and_containers_give_the_same_track(studio, plain, ffmpeg, name, encoder):
    clip = ffmpeg("-i", plain[0], "-frames:v", 15, "-c:v", *encoder.split(), studio.folder / name)
    try:
        found = follow(clip)
    except InputError as error:  # older OpenCV wheels cannot decode AV1
        assert name == "av1.mkv"
        assert "convert it to H.264" in str(error)
        return
    studio.check(found, plain[1][:15], rms=0.8, share=1)
    assert found.t == pytest.approx(np.arange(15) / 30, abs=1e-3)
    assert not found.warnings


def test_dropped_frames_keep_their_gaps_even_with_a_true_rate(studio, plain, ffmpeg):
    kept = [n for n in range(30) if n % 7 != 3]
    select = r"select=lt(n\,30)*not(eq(mod(n\,7)\,3))"
    clip = ffmpeg(
        "-i", plain[0], "-vf", select, "-vsync", "vfr", "-q:v", 3, "-c:v", "mpeg4", studio.folder / "gaps.mkv"
    )
    assert follow(clip, fps=240).t == pytest.approx(np.array(kept) / 240, abs=6e-4)


def test_frames_without_a_timestamp_continue_the_others(studio, plain, ffmpeg):
    """In AVI, the frames that a decoder holds back to the end have no time."""
    ffmpeg("-i", plain[0], "-frames:v", 15, "-c:v", "libx264", "-bf", 2, studio.folder / "held.mp4")
    clip = VideoFile(ffmpeg("-i", studio.folder / "held.mp4", "-c", "copy", studio.folder / "held.avi"))
    assert [frame.time for frame in clip.frames()] == pytest.approx(np.arange(15) / 30, abs=1e-3)


def test_a_wrong_first_timestamp_does_not_spoil_the_rest(plain):
    stamps = [600, 40, 80, 160]  # as OpenCV 4 reports a clip that starts at zero

    def grab():
        del stamps[:1]
        return bool(stamps)

    capture = SimpleNamespace(grab=grab, get=lambda _: stamps[0])
    assert list(VideoFile(plain[0])._times(capture)) == pytest.approx([0, 0.04, 0.08, 0.16])


def test_a_rotation_tag_gives_upright_pixels(studio, plain):
    data = bytearray(plain[0].read_bytes())
    matrix = data.index(b"tkhd") + 44
    quarter_turn = [0, 1 << 16, 0, -1 << 16, 0, 0, 0, 0, 1 << 30]  # clockwise, as ISO 14496-12 lays it out
    data[matrix : matrix + 36] = np.array(quarter_turn, ">i4").tobytes()
    (studio.folder / "turned.mp4").write_bytes(data)
    x, y = plain[1][:16].T
    studio.check(follow(studio.folder / "turned.mp4", end=0.5), np.array([239 - y, x]).T, rms=0.2)


def test_start_and_end_keep_the_clips_own_times(studio, plain):
    found = follow(plain[0], start=0.5, end=1.2)
    assert found.t == pytest.approx(np.arange(15, 37) / 30)
    studio.check(found, plain[1][15:37], rms=0.2)
    x, y = plain[1][20, 0].round().astype(int)
    assert found.frame(5)[y, x] == pytest.approx(studio.red[::-1], abs=25)


@pytest.mark.parametrize("name", ["cut.mp4", "cut.mkv", "cut.avi"])
def test_a_clip_cut_short_gives_what_is_there_with_a_warning(studio, plain, ffmpeg, name):
    clip = ffmpeg("-i", plain[0], "-c", "copy", "-movflags", "+faststart", studio.folder / name)
    assert not is_cut_short(clip)
    clip.write_bytes(clip.read_bytes()[: clip.stat().st_size // 2])
    with pytest.warns(Vid2daeWarning, match=f"{name}: the file is cut short"):
        table = vid2dae.track(clip)
    assert list(table) == ["t", "x", "y"]
    assert 10 < len(table) < 45
    assert table[["x", "y"]][:10].to_numpy() == pytest.approx(plain[1][:10, 0], abs=0.5)


def test_an_edit_list_gives_no_warning(studio, plain, ffmpeg):
    found = follow(ffmpeg("-ss", 1.5, "-i", plain[0], "-c", "copy", studio.folder / "trimmed.mp4"))
    assert len(found.t) == 15 < VideoFile(found.source).claimed_frames
    assert not found.warnings


def test_a_missing_codec_is_explained(studio):
    clip, _ = studio.film(frames=6, name="odd.avi")
    clip.write_bytes(clip.read_bytes().replace(b"MJPG", b"ZZZZ"))
    with pytest.raises(InputError, match=r"odd\.avi.*convert it to H\.264"):
        follow(clip)


def test_unusable_files_are_refused_by_name(tmp_path, plain, capfd):
    contents = {"notes.mp4": b"t,x,y\n", "empty.mp4": b"", "upload.mp4": plain[0].read_bytes()[:5000]}
    for name, content in contents.items():
        (tmp_path / name).write_bytes(content)
    for name, cause in zip(
        [*contents, "gone.mp4"], ["not a video", "empty", "cut short", "no such file"], strict=True
    ):
        with pytest.raises(InputError, match=f"{name}.*{cause}"):
            follow(tmp_path / name)
    with pytest.raises(InputError, match="too few frames between --start and --end: 3"):
        follow(plain[0], start=1.9)
    assert capfd.readouterr().err == ""


def test_frames_over_the_limit_are_refused(plain, monkeypatch):
    monkeypatch.setattr("vid2dae.video.reading.clip.MOST_PIXELS", 320 * 240 - 1)
    with pytest.raises(InputError, match="320 × 240 are over the limit"):
        follow(plain[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"points": ["12"]}, "--point takes X,Y"),
        ({"points": [(400, 10)]}, "outside the picture"),
        ({"colors": ["reddish"]}, "--color takes"),
        ({"markers": 0}, "from 1 to 16"),
        ({"markers": 3, "points": [(1, 1)]}, "but 1 were named"),
        ({"fps": float("nan")}, "--fps takes"),
        ({"start": 2, "end": 1}, "before --end"),
        ({"roi": (400, 0, 50, 50)}, "--roi must cover"),
    ],
)
def test_bad_options_are_refused(plain, options, message):
    with pytest.raises(InputError, match=message):
        follow(plain[0], **options)


def test_videos_are_known_by_name_or_content(tmp_path, plain):
    (tmp_path / "upload").write_bytes(plain[0].read_bytes())
    (tmp_path / "table").write_text("t,x,free\n0,1,2\n")
    assert is_video(tmp_path / "upload")
    assert is_video("absent.MOV")
    assert not is_video(tmp_path / "table")


def test_abandoning_a_reading_ends_its_thread(plain):
    reading = VideoFile(plain[0]).frames()
    next(reading)
    reading.close()
    assert not any("decoder" in thread.name for thread in threading.enumerate())


def test_tracking_imports_nothing_heavy(plain):
    script = "import sys; from vid2dae.video import follow; follow(sys.argv[1], end=0.5); print(*sys.modules)"
    modules = subprocess.run(
        [sys.executable, "-c", script, plain[0]], capture_output=True, text=True
    ).stdout.split()
    assert "cv2" in modules
    assert not {"pandas", "scipy", "sympy", "sklearn", "matplotlib"} & set(modules)
