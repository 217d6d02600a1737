"""Letting the user click the markers."""

from __future__ import annotations

import sys
from contextlib import closing
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vid2dae.errors import InputError
from vid2dae.video.geometry import Image
from vid2dae.video.reading.clip import Clip
from vid2dae.video.reading.opening import open_clip
from vid2dae.video.request import MOST_MARKERS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Points = tuple[tuple[float, ...], ...]


def pick_points(clip: Clip, start: float, count: int | None) -> Points:
    """Show the first frame, and return the pixels clicked.

    A notebook's figures cannot answer a cell that is still running, so there the window belongs to
    another process. That also leaves the notebook's choice of backend alone.
    """
    if "ipykernel" in sys.modules:
        from concurrent.futures import ProcessPoolExecutor
        from multiprocessing import get_context

        with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
            return pool.submit(_pick, clip.path, clip.rate, start, count, True).result()
    return _pick(clip.path, clip.rate, start, count, False)


def _pick(path: Path, rate: float, start: float, count: int | None, own_process: bool) -> Points:
    if own_process:
        import os

        os.environ.pop("MPLBACKEND", None)  # the notebook's, which draws inline
    with closing(open_clip(path, rate).frames(start)) as frames:
        picture = next((frame.image[..., ::-1].copy() for frame in frames), None)
    if picture is None:
        raise InputError(f"{path} has no frame after --start {start:g}")
    points = _clicks(_window(path), picture, count)
    if not points:
        raise InputError(f"{path}: no marker was clicked")
    return points


def _window(path: Path) -> Figure:
    import matplotlib.pyplot as plt

    figure = plt.figure(f"vid2dae: {path.name}", figsize=(11, 7), clear=True, layout="constrained")
    if figure.canvas.required_interactive_framework is None:
        plt.close(figure)
        toolkit = (
            "" if find_spec("_tkinter") else " (this Python has no Tk; `pip install PySide6` would serve)"
        )
        raise InputError(
            f"{path}: --pick needs a screen to open a window on{toolkit}; "
            "name each marker by a pixel on it instead, with --point X,Y"
        )
    return figure


def _clicks(figure: Figure, picture: Image, count: int | None) -> Points:
    """Collect clicks until there are `count`, Enter is pressed or the window is closed."""
    import matplotlib.pyplot as plt

    axes = figure.add_subplot()
    axes.imshow(picture)
    axes.set_title("Click each marker, from the pivot outward, then press Enter. Right-click undoes.")
    (marks,) = axes.plot([], [], "+", color="yellow", markersize=18, markeredgewidth=2)
    points: list[tuple[float, ...]] = []

    def clicked(event: Any) -> None:
        if event.inaxes is not axes or figure.canvas.widgetlock.locked():  # the toolbar is zooming
            return
        if event.button == 1:
            points.append((round(event.xdata), round(event.ydata)))
        elif points:
            points.pop()
        marks.set_data([x for x, _ in points], [y for _, y in points])
        figure.canvas.draw_idle()
        if len(points) == (count or MOST_MARKERS):
            figure.canvas.stop_event_loop()

    def pressed(event: Any) -> None:
        if event.key == "enter":
            figure.canvas.stop_event_loop()

    figure.canvas.mpl_connect("button_press_event", clicked)
    figure.canvas.mpl_connect("key_press_event", pressed)
    figure.canvas.mpl_connect("close_event", lambda _: figure.canvas.stop_event_loop())
    try:
        plt.show(block=False)
        figure.canvas.start_event_loop()
    finally:
        plt.close(figure)
    return tuple(points)
