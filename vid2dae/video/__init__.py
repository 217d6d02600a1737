"""Frames and their times, finding markers, following them, and drawing them.

Positions are pixels of the upright picture, y down, with (0, 0) at the centre of the top-left pixel.
Importing this package does not import OpenCV: that waits until a video is opened.
"""

from vid2dae.video.api import follow, track, write_overlay
from vid2dae.video.reading.containers import is_video
from vid2dae.video.result import Track

__all__ = ["Track", "follow", "is_video", "track", "write_overlay"]
