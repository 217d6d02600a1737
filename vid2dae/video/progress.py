"""A progress bar for frames."""

from __future__ import annotations

import sys
from collections.abc import Generator
from contextlib import closing

from vid2dae.video.frames import Frame


def counted(frames: Generator[Frame], label: str, expected: int) -> Generator[Frame]:
    """The same frames, with a bar on standard error that is cleared at the end."""
    from tqdm import tqdm

    # A log file would fill with redrawn bars; a notebook is no terminal, but does redraw.
    hidden = not sys.stderr.isatty() and "ipykernel" not in sys.modules
    with (
        closing(frames),
        tqdm(desc=label, total=expected or None, unit=" frames", leave=False, disable=hidden) as bar,
    ):
        first = None
        for frame in frames:
            first = frame.index if first is None else first
            bar.update(frame.index - first + 1 - bar.n)
            yield frame
