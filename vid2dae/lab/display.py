"""The data and the model as the page draws them: lists and text that JSON can hold."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from vid2dae.discovery.columns import Measured
from vid2dae.discovery.footage import simulated_positions
from vid2dae.expr.parser import read
from vid2dae.expr.tree import names_in
from vid2dae.model import Model
from vid2dae.model.parts import Coordinate, Evidence
from vid2dae.report.axes import axis_label, time_label
from vid2dae.report.excerpt import MOST_PANELS, chosen_names
from vid2dae.report.findings import VERDICTS, findings
from vid2dae.report.mathml import MathMl
from vid2dae.report.motion import plottable, trace_of
from vid2dae.series import Array, TimeSeries
from vid2dae.video import Track

# Panels in one plot, which must fit beside the picture on a small screen.
_PANELS = 3


def display(inputs: Measured, track: Track | None, model: Model | None) -> dict[str, Any]:
    """All that the page shows of an analysis. Without a model, it is what has been read so far."""
    shown: dict[str, Any] = {
        "summary": inputs.summary,
        "warnings": model.warnings if model else inputs.warnings,
        "marks": _marks(track, model) if track else None,
        "plots": list(_plots_of_track(track, model) if track else _plots_of_table(inputs.series, model)),
        "model": None,
    }
    if model:
        rows = findings(model, MathMl(model.variables, model.labels))
        shown["model"] = {
            "status": model.status,
            "verdict": VERDICTS[model.status],
            "findings": [(label, [asdict(row) for row in under]) for label, under in rows.items()],
            "names": [each.name for each in model.coordinates] or model.variables,
            "angles": [each.name for each in model.coordinates if each.is_angle],
            "order": max((motion.order for motion in model.dynamics), default=2 if track else 1),
            "command": model.provenance["command"],
        }
    return shown


def _marks(track: Track, model: Model | None) -> dict[str, Any]:
    """What is drawn on the frames. Each list of places is by row of the track, then by thing."""
    pivots, arms = _linkage(track, model.coordinates if model else ())

    def in_frames(xy: Array | None) -> Any:
        if xy is None or not xy.size:
            return []
        if track.camera_motion is None:
            return _listed(track.to_pixels(xy).round(2))
        return _listed(np.round([track.to_pixels(places, row) for row, places in enumerate(xy)], 2))

    return {
        "first": track.first_frame,
        "steady": track.camera_motion is None,
        "radii": [float(radius) for radius in track.radii],
        "markers": in_frames(track.xy),
        "simulated": in_frames(simulated_positions(model, track) if model else None),
        "pivots": in_frames(np.tile(np.reshape(pivots, (1, -1, 2)), (len(track.t), 1, 1))),
        "arms": arms,
    }


def _linkage(
    track: Track, coordinates: Sequence[Coordinate]
) -> tuple[list[list[float]], list[tuple[str, int, int]]]:
    """The fixed pivots; and each arm, from one of the "pivots" or "markers" to a marker, by their numbers."""
    markers = [track.names[i : i + 2] for i in range(0, len(track.names), 2)]
    pivots: list[list[float]] = []
    arms = []
    for angle in coordinates:
        if (anchor := angle.pivot) is None:
            continue
        used = names_in(read(angle.expr))
        if (names := tuple(map(str, anchor))) in markers:
            start = "markers", markers.index(names)
        else:
            start = "pivots", len(pivots)
            pivots.append([float(number) for number in anchor])
        arms += [(*start, i) for i, own in enumerate(markers) if own != anchor and own[0] in used]
    return pivots, arms


def _plots_of_track(track: Track, model: Model | None) -> Iterator[dict[str, Any]]:
    """Each marker's position, then the coordinates. They are against the frame's number in the clip."""
    frames = track.first_frame + np.arange(len(track.t))
    simulated = simulated_positions(model, track) if model else None
    for marker in range(track.xy.shape[1]):
        names = track.names[2 * marker : 2 * marker + 2]
        panels = [
            {
                "label": f"{name} ({track.unit})",
                "at": frames.tolist(),
                "measured": _listed(track.xy[:, marker, axis]),
                "simulated": [] if simulated is None else _listed(simulated[:, marker, axis]),
                "runs": [(0, len(frames))],
                "downward": axis == 1,  # as in the picture
            }
            for axis, name in enumerate(names)
        ]
        yield {"title": f"Track: {', '.join(names)}", "panels": panels}
    if model and model.evidence and len(model.evidence.data):
        names = tuple(q.name for q in model.coordinates if q.name in {*plottable(model)} - {*track.names})
        for plot in _plots(model, names):
            for panel in plot["panels"]:
                panel["at"] = np.interp(panel["at"], track.t, frames).round().astype(int).tolist()
            yield plot


def _plots_of_table(series: TimeSeries, model: Model | None) -> Iterator[dict[str, Any]]:
    if model and model.evidence and len(model.evidence.data) and plottable(model):
        names = list(dict.fromkeys([*chosen_names(model)[0], *model.evidence.data.names]))
    else:  # a model of nothing, to plot the data alone
        names = list(series.names)
        model = Model(
            status="none",
            variables=series.names,
            labels=dict(series.labels),
            units=dict(series.units),
            time_unit=series.time_unit or "",
            evidence=Evidence(series),
        )
    return _plots(model, names[:MOST_PANELS])


def _plots(model: Model, names: Sequence[str]) -> Iterator[dict[str, Any]]:
    for first in range(0, len(names), _PANELS):
        panels = [_panel(model, name) for name in names[first : first + _PANELS]]
        title = ", ".join(panel["label"] for panel in panels)
        yield {"title": title, "panels": panels, "axis": _plain(time_label(model))}


def _panel(model: Model, name: str) -> dict[str, Any]:
    trace = trace_of(model, name)
    return {
        "label": _plain(axis_label(model, name)),
        "at": _listed(trace.t),
        "measured": _listed(trace.measured),
        "simulated": _listed(trace.simulated),
        "runs": [(int(run.start), int(run.stop)) for run in trace.runs],
        "overlaid": trace.overlaid,
    }


def _plain(label: str) -> str:
    """A label without its guard against Matplotlib's formulas."""
    return label.replace(r"\$", "$")


def _listed(values: Array) -> Any:
    """Nested lists with None for what is not finite, which JSON cannot hold."""
    cells = values.astype(object)
    cells[~np.isfinite(values)] = None
    return cells.tolist()
