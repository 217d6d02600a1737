"""The markers' track and the geometry that was found, drawn over a frame of the video if there is one."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from vid2dae.errors import InputError
from vid2dae.expr.parser import read
from vid2dae.expr.program import Program
from vid2dae.expr.tree import names_in
from vid2dae.model import Model
from vid2dae.model.parts import Link
from vid2dae.report.axes import (
    AMBER,
    BLUE,
    GREEN,
    PINK,
    SKY,
    axis_label,
    evidence_of,
    given_or_new,
    legend_above,
)
from vid2dae.report.motion import MOST_POINTS
from vid2dae.series import Array, TimeSeries

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Marker = tuple[str, str]
Mapper = Callable[[Array], Array]

# A constraint's curve is traced on this many points a side, and this far past the track, for its size.
CURVE_GRID = 200
CURVE_MARGIN = 0.15
# The view grows to take in a pivot, but to no more than this many times its size.
MOST_ZOOM_OUT = 2.0


def plot_track(model: Model, *, ax: Axes | None = None) -> Axes:
    """Each marker's track, the curves of the constraints, and the links at one moment.

    It draws `model` on `ax`, or on a new figure, and returns the axes.
    """
    evidence, found = evidence_of(model), markers(model)
    if not found:
        raise InputError("the model's variables are not positions of markers, so there is no track to draw")
    data, ax = evidence.data, given_or_new(ax)
    row = _telling_row(data, found)
    still = evidence.still(float(data.t[row])) if evidence.still else None
    place: Mapper = still.to_pixels if still else np.asarray
    if still:
        ax.imshow(still.image)
        ax.set_axis_off()
        row = int(np.argmin(np.abs(data.t - still.t) + np.where(data.run == data.run[row], 0, np.inf)))
    else:
        x, y = (", ".join(axis_label(model, name) for name in axis[:3]) for axis in zip(*found, strict=True))
        ax.set(xlabel=x, ylabel=y, aspect="equal")
    for i, marker in enumerate(found):
        track = place(_positions(data, marker)[:: -(-len(data) // MOST_POINTS)])
        colour = (SKY if still else BLUE, GREEN, PINK)[i % 3]
        size = float(np.clip(80 / np.sqrt(len(track)), 1, 4))
        label = "_" if i else "track"
        ax.plot(*track.T, "o", color=colour, markersize=size, markeredgewidth=0, label=label, rasterized=True)
    view = _corners(ax, still is not None)
    for rule in model.constraints:
        _draw_curve(ax, data, rule.expr, found, place)
    links = [rule.link for rule in model.constraints if rule.link]
    ends = [place(_ends(link, data, row)) for link in links]
    for i, pair in enumerate(ends):
        ax.plot(*pair.T, "o-", color=AMBER, linewidth=1.8, markerfacecolor="none", label="_" if i else "link")
    _set_view(ax, view, ends, downward=still is not None or _y_points_down(model, data, links, found[0][1]))
    legend_above(ax)
    return ax


def markers(model: Model) -> list[Marker]:
    """The pairs of variables that are a marker's position."""
    names = evidence_of(model).data.names
    pairs = [rule.link.marker for rule in model.constraints if rule.link]
    if model.system == "mechanics":
        swap = str.maketrans("xX", "yY")
        pairs += [(name, name.translate(swap)) for name in names if name.translate(swap) != name]
    return [pair for pair in dict.fromkeys(pairs) if set(pair) <= set(names)]


def _positions(data: TimeSeries, marker: Marker) -> Array:
    return np.column_stack([data[name] for name in marker])


def _telling_row(data: TimeSeries, found: list[Marker]) -> int:
    """A moment of the first run with every marker in view and the first one far out, so slow and sharp."""
    offsets = np.hstack([_positions(data, marker) for marker in found])
    usable = np.isfinite(offsets).all(axis=1) & (data.run == 0)
    if not usable.any():
        return 0
    reach = np.linalg.norm(offsets[:, :2] - offsets[usable, :2].mean(axis=0), axis=1)
    return int(np.argmax(np.where(usable, reach, -1)))


def _ends(link: Link, data: TimeSeries, row: int) -> Array:
    return np.array(
        [[data[v][row] if isinstance(v, str) else v for v in end] for end in (link.anchor, link.marker)]
    )


def _draw_curve(ax: Axes, data: TimeSeries, expr: str, found: list[Marker], place: Mapper) -> None:
    """Where a constraint on one marker holds, near that marker's track."""
    rule = read(expr)
    marker = next((pair for pair in found if names_in(rule) <= set(pair)), None)
    if marker is None:
        return
    track = _positions(data, marker)
    low, high = np.nanmin(track, axis=0), np.nanmax(track, axis=0)
    margin = CURVE_MARGIN * (high - low).max()
    grid = np.reshape(np.meshgrid(*np.linspace(low - margin, high + margin, CURVE_GRID).T), (2, -1))
    with np.errstate(all="ignore"):
        level = Program([rule], marker)(grid).reshape(CURVE_GRID, CURVE_GRID)
    if (level < 0).any() and (level > 0).any():
        x, y = place(grid.T).T.reshape(2, CURVE_GRID, CURVE_GRID)
        ax.contour(x, y, level, [0], colors=AMBER, linewidths=1, linestyles="dashed", zorder=3)
        if "constraint" not in ax.get_legend_handles_labels()[1]:
            ax.plot([], [], "--", color=AMBER, linewidth=1, label="constraint")


def _corners(ax: Axes, tight: bool) -> Array:
    """(2, 2): the low and the high corner of what is drawn so far."""
    corners = np.sort(ax.dataLim.get_points(), axis=0)
    return corners + (0 if tight else CURVE_MARGIN / 2) * np.ptp(corners, axis=0).max() * np.array(
        [[-1], [1]]
    )


def _set_view(ax: Axes, view: Array, ends: list[Array], downward: bool) -> None:
    size = np.ptp(view, axis=0).max()
    points = np.vstack([view, *(pair + side * 0.03 * size for pair in ends for side in (-1, 1))])
    wide = np.array([np.nanmin(points, axis=0), np.nanmax(points, axis=0)])
    room = MOST_ZOOM_OUT * (np.ptp(view, axis=0) if ax.images else size)  # a frame must stay recognisable
    (left, low), (right, high) = wide if (np.ptp(wide, axis=0) <= room).all() else view
    ax.set(xlim=(left, right), ylim=(high, low) if downward else (low, high))


def _y_points_down(model: Model, data: TimeSeries, links: list[Link], y: str) -> bool:
    """Pixels count downward; and whatever the unit, a pendulum hangs below its pivot."""
    for link in links:
        if not isinstance(link.anchor[1], str):
            return bool(np.nanmean(data[link.marker[1]]) > link.anchor[1])
    return model.units.get(y) == "px"
