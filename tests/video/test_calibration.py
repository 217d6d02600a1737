"""Metres, perspective and lenses, against the pinhole model written out by hand."""

from pathlib import Path

import cv2
import numpy as np
import pytest

from vid2dae.discovery.footage import clues
from vid2dae.errors import InputError
from vid2dae.video import Track, follow
from vid2dae.video.calibration import Calibration
from vid2dae.video.reading.opening import open_clip
from vid2dae.video.result import Pivot, RunnerUp

LENS = (900.0, 880.0, 640.0, 360.0, -0.25, 0.06, 0.0, 0.0)


def photographed(metres):
    """Points of a wall 2 m away and turned by 30°, through a barrel lens."""
    across, down = (np.asarray(metres) - (0.5, 0.3)).T
    depth = 2 + across * np.sin(np.pi / 6)
    x, y = across * np.cos(np.pi / 6) / depth, down / depth
    fx, fy, cx, cy, k1, k2, *_ = LENS
    bend = 1 + k1 * (x * x + y * y) + k2 * (x * x + y * y) ** 2
    return np.column_stack([cx + fx * x * bend, cy + fy * y * bend])


def test_a_scale_gives_metres_and_says_so_in_the_header(plain, tmp_path):
    found = follow(plain[0], scale=(10, 10, 40, 50, 0.25), end=0.5)
    assert found.xy == pytest.approx(plain[1][:16] / 200, abs=0.5 / 200)
    assert found.to_pixels(found.xy[3], 3) == pytest.approx(plain[1][3], abs=0.5)
    found.save(tmp_path / "track.csv")
    assert (tmp_path / "track.csv").read_text().startswith("t (s),x (m),y (m)\n")


def test_a_rectangle_and_a_lens_give_true_positions_on_a_slanted_wall():
    corners = photographed([(0, 0), (1, 0), (1, 0.6), (0, 0.6)])
    calibration = Calibration.given(None, [*corners.ravel(), 1, 0.6], LENS)
    points = np.array([(0.2, 0.1), (-0.4, 0.9), (1.5, -0.2), (np.nan, np.nan)])
    assert calibration.from_pixels(photographed(points)) == pytest.approx(points, abs=1e-5, nan_ok=True)
    assert calibration.to_pixels(points) == pytest.approx(photographed(points), abs=1e-2, nan_ok=True)


@pytest.mark.parametrize("name", ["lens.yml", "lens.xml", "lens.json"])
def test_a_lens_is_read_from_opencvs_own_files(tmp_path, name):
    storage = cv2.FileStorage(str(tmp_path / name), cv2.FILE_STORAGE_WRITE)
    storage.write("camera_matrix", np.array([[900.0, 0, 640], [0, 880, 360], [0, 0, 1]]))
    storage.write("distortion_coefficients", np.array([LENS[4:]]))
    storage.release()
    point = np.array([[100.0, 50.0]])
    from_file = Calibration.given(None, None, str(tmp_path / name)).from_pixels(point)
    assert from_file == pytest.approx(Calibration.given(None, None, LENS).from_pixels(point))


@pytest.mark.parametrize(
    "text", ["", "not a lens", "%YAML:1.0\ncamera_matrix: 3\n", '{"camera_matrix": [1, 2]}']
)
def test_a_file_that_holds_no_lens_is_refused(tmp_path, text):
    (tmp_path / "lens.yml").write_text(text)
    with pytest.raises(InputError, match=r"lens\.yml is not an OpenCV calibration file"):
        Calibration.given(None, None, tmp_path / "lens.yml")


def test_impossible_calibrations_are_refused():
    with pytest.raises(InputError, match="two different points"):
        Calibration.given((5, 5, 5, 5, 1), None, None)
    with pytest.raises(InputError, match="clockwise"):
        Calibration.given(None, (0, 0, 90, 0, 0, 90, 90, 90, 1, 1), None)


def test_clues_are_in_the_tracks_own_unit():
    pixels = np.array([[10.0, 20], [30, 40]])
    track = Track(
        Path("clip.mp4"),
        np.arange(2.0),
        np.zeros((2, 2, 2)),
        (9, 9),
        calibration=Calibration.given((0, 0, 100, 0, 1), None, None),
        runners_up=(RunnerUp(pixels, "red, 18 px across", "--point 10,20"),),
        pivots={1: Pivot(np.array([50.0, -200]), np.diag([1.0, 25]))},
    )
    found = clues(track)
    assert found.runners_up["--point 10,20"]["y"] == pytest.approx([0.2, 0.4])
    point, covariance = found.pivots["x2", "y2"]
    assert point == pytest.approx([0.5, -2])
    assert covariance == pytest.approx(np.diag([0.01, 0.05]) ** 2)


def lens_file(folder, *lines, distortion=LENS[4:]):
    """As ROS writes one."""
    matrix = "camera_matrix:\n  rows: 3\n  cols: 3\n  data: [900., 0, 640, 0, 880, 360, 0, 0, 1]"
    bend = f"distortion_coefficients:\n  rows: 1\n  cols: 4\n  data: {list(distortion)}"
    (folder / "lens.yaml").write_text("\n".join([*lines, matrix, bend, ""]))
    return folder / "lens.yaml"


@pytest.mark.parametrize("size", ["image_width: 1280\nimage_height: 960", "cameraResolution: [1280, 960]"])
def test_a_lens_is_scaled_from_the_size_that_its_file_states(plain, tmp_path, size):
    point = np.array([[100.0, 50.0]])
    full = Calibration.given(None, None, LENS).from_pixels(point)
    quarter = Calibration.given(None, None, lens_file(tmp_path, size), open_clip(plain[0]))
    assert quarter.from_pixels((point - 1.5) / 4) == pytest.approx((full - 1.5) / 4, abs=1e-4)


@pytest.mark.parametrize("model", ["fisheye_model: 1", "distortion_model: equidistant"])
def test_a_fisheye_bends_by_the_angle_from_its_axis(tmp_path, model):
    calibration = Calibration.given(None, None, lens_file(tmp_path, model, distortion=(0.03, 0.01, 0, 0)))
    angle = 0.6
    ideal = np.array([[640 + 900 * np.tan(angle), 360], [np.nan, np.nan]])
    seen = np.array([[640 + 900 * angle * (1 + 0.03 * angle**2 + 0.01 * angle**4), 360], [np.nan, np.nan]])
    assert calibration.from_pixels(seen) == pytest.approx(ideal, abs=1e-3, nan_ok=True)
    assert calibration.to_pixels(ideal) == pytest.approx(seen, abs=1e-3, nan_ok=True)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("image_width: 960\nimage_height: 1280", "is for pictures of 960 × 1280"),
        ("distortion_model: double_sphere", "distortion_model is double_sphere"),
    ],
)
def test_a_lens_that_cannot_be_the_clips_is_refused(plain, tmp_path, line, message):
    with pytest.raises(InputError, match=message):
        follow(plain[0], camera=lens_file(tmp_path, line))
