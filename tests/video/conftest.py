"""Small rendered clips with exactly known positions."""

import shutil
import subprocess

import numpy as np
import pytest

from vid2dae.video.drawing.render import Rig, pictures, wall, with_noise
from vid2dae.video.drawing.writing import write_video


class Studio:
    """Films 320 × 240 clips into a folder."""

    size = (320, 240)
    red, green, blue = (45, 40, 205), (60, 170, 50), (190, 85, 30)

    def __init__(self, folder):
        self.folder = folder

    @staticmethod
    def swing(t, amplitude=0.7, pivot=(160, 20), length=170, period=1.3):
        """(n, 1, 2) positions on an arc."""
        angle = amplitude * np.cos(2 * np.pi * t / period)
        return (pivot + length * np.column_stack([np.sin(angle), np.cos(angle)]))[:, None]

    def film(
        self,
        positions=None,
        colours=None,
        *,
        radius=9,
        pivot=None,
        frames=60,
        fps=30,
        name="clip.mp4",
        behind=None,
        front=None,
        moments=None,
        exposure=0.3,
    ):
        """Return the clip and its true positions.

        `behind` is the background, `front(picture, t)` alters each picture, and `moments` are the
        times shown, if not those of the frames.
        """
        positions = positions or self.swing
        times = np.arange(frames) / fps if moments is None else moments
        rig = Rig(positions, colours or [self.red], radius, pivot)
        clean = pictures(rig, wall(*self.size) if behind is None else behind, times, exposure / fps)
        if front:
            clean = (front(picture, t) for picture, t in zip(clean, times, strict=True))
        write_video(self.folder / name, with_noise(clean, 2), fps)
        return self.folder / name, positions(times)

    @staticmethod
    def misses(found, truth):
        """(frames, markers) distances, NaN where a marker was not found."""
        assert found.xy.shape == truth.shape
        return np.linalg.norm(found.xy - truth, axis=2)

    def check(self, found, truth, rms, share=0.97):
        misses = self.misses(found, truth)
        assert np.isfinite(misses).mean() >= share
        assert np.sqrt(np.nanmean(misses**2)) < rms


@pytest.fixture
def studio(tmp_path):
    return Studio(tmp_path)


@pytest.fixture(scope="session")
def plain(tmp_path_factory):
    """One red bob on a string for 2 s at 30 frames a second, and its true positions."""
    return Studio(tmp_path_factory.mktemp("plain")).film(pivot=(160, 20))


@pytest.fixture(scope="session")
def ffmpeg():
    """Runs FFmpeg, which makes the kinds of file that OpenCV cannot write."""
    if not shutil.which("ffmpeg"):
        pytest.skip("ffmpeg is not installed")

    def run(*words):
        done = subprocess.run(
            ["ffmpeg", "-v", "error", "-y", *map(str, words)], capture_output=True, text=True
        )
        if "Unknown encoder" in done.stderr:
            pytest.skip(done.stderr)
        assert done.returncode == 0, done.stderr
        return words[-1]

    return run
