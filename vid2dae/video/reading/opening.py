"""The one way to open a clip of any kind."""

from pathlib import Path

from vid2dae.errors import InputError
from vid2dae.video.reading.clip import Clip
from vid2dae.video.reading.containers import IMAGE_SUFFIXES
from vid2dae.video.reading.image_sequence import ImageSequence
from vid2dae.video.reading.video_file import VideoFile


def open_clip(path: Path, fps: float | None = None) -> Clip:
    """A video file, which has its own times, or a folder of images taken at `fps`."""
    if path.is_dir():
        if fps is None:
            raise InputError(f"{path} is a folder of images, which have no times; give their rate with --fps")
        return ImageSequence(path, fps)
    if path.suffix.lower() in IMAGE_SUFFIXES and path.is_file():
        clip = VideoFile(path)
        if sum(1 for _ in clip.frames(end=2 / clip.rate)) < 2:  # PNG and WebP can be animated
            raise InputError(f"{path} is one image; for a sequence, name its folder and give --fps")
    return VideoFile(path)
