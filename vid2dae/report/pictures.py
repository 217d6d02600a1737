"""Which plots a model's page has, each drawn and encoded for embedding."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vid2dae.model import Model
from vid2dae.report.motion import partner, plot_fit, plot_phase, plot_residuals, plottable, trace_of
from vid2dae.report.network import plot_network
from vid2dae.report.scene import markers, plot_track
from vid2dae.report.spectrum import plot_condition, plot_spectrum

# Inches: the text width of an A4 or Letter page.
WIDTH = 7.2
# Panels in one figure; it then still fits on a printed page.
MOST_PANELS = 15
# A page-wide plot can show this many swings. Of a longer record, it shows the start.
MOST_SWINGS = 30
STYLE = {
    "font.size": 8.5,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 5),
    "svg.fonttype": "none",  # the browser draws the text, so any script shows
    "svg.hashsalt": "vid2dae",  # the same model gives the same file
}


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    address: str  # a data: URL


def pictures(model: Model) -> list[Picture]:
    with style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Glyph .* missing|Matplotlib currently does not support", UserWarning
        )
        return [Picture(title, caption, _encoded(figure)) for title, caption, figure in _figures(model)]


def _figures(model: Model) -> Iterator[tuple[str, str, Figure]]:
    if model.lines:
        figure, (ax,) = _panels(1, 1, 3.2 if len(model.lines) < 12 else 5.2)
        plot_network(model, ax=ax)
        yield (
            "Network",
            "Wider lines are stronger. The layout follows the connections, not the geography.",
            figure,
        )
    if model.evidence is not None and len(model.evidence.data):
        if markers(model):
            yield (
                "Track",
                "Where the markers went, with the geometry that the constraints describe.",
                _track(model),
            )
        yield from _motion(model)
    if model.refinements:
        figure, (left, right) = _panels(2, 2, 2.8)
        plot_spectrum(model, ax=left)
        plot_condition(model, ax=right)
        caption = (
            "A constraint makes the library's terms depend on each other, which shows as singular values "
            "near zero. Each refinement drops one constraint's leading term and its multiples."
        )
        yield "Library", caption, figure


def _track(model: Model) -> Figure:
    figure, (ax,) = _panels(1, 1, 4.2)
    plot_track(model, ax=ax)
    return figure


def _motion(model: Model) -> Iterator[tuple[str, str, Figure]]:
    names, run, scope = _selection(model)
    traces = {name: trace_of(model, name, run) for name in names}
    simulated = [name for name in names if np.isfinite(traces[name].simulated).any()]
    figure = _each(names, lambda name, ax: plot_fit(model, name, run=run, ax=ax))
    caption = scope + ("Each run has its own colour. " if traces[names[0]].overlaid else "")
    if (end := _readable_end(traces[names[0]].t, traces[names[0]].measured)) is not None:
        caption += "This is the start of the record. "
        for ax in figure.axes:
            ax.set_xlim(traces[names[0]].t[0], end)
    if simulated and model.validation and model.validation.restarted:
        caption += "The simulation is restarted from the data at regular intervals."
    yield "Data and simulation" if simulated else "Data", caption, figure
    if simulated:
        figure = _each(simulated, lambda name, ax: plot_residuals(model, name, run=run, ax=ax), 0.8)
        caption = (
            "Data minus simulation. Noise is an even band about zero; a pattern is what the model misses."
        )
        yield "Residuals", scope + caption, figure
    if model.dynamics and len(plottable(model)) > 1:
        swinging = [m.variable for m in model.dynamics if m.order == 2 and m.variable in names][:3] or names[
            :1
        ]
        figure, axes = _panels(len(swinging), len(swinging), 3.0)
        figure.set_figwidth(WIDTH if len(swinging) > 1 else 0.6 * WIDTH)
        for name, ax in zip(swinging, axes, strict=True):
            plot_phase(model, name, partner(model, name), run=run, ax=ax)
        yield "Phase portrait", scope, _tidied(figure)


def _selection(model: Model) -> tuple[list[str], int | None, str]:
    """The names and the run that stand for the whole, and a sentence that says so."""
    known = plottable(model)
    if model.system == "grid":
        first_of_order = {m.order: m.variable.removeprefix("phi") for m in reversed(model.dynamics)}
        nodes = [first_of_order[order] for order in (2, 1) if order in first_of_order] or ["_1"]
        names = [kind + node for node in nodes for kind in ("phi", "omega", "P") if kind + node in known]
        return names or known[:3], 0, "The first run, at one node of each kind. "
    if model.system == "mechanics" and (
        moving := [m.variable for m in model.dynamics if m.variable in known]
    ):
        return moving[:MOST_PANELS], None, ""
    known = [name for name in known if name in model.variables] or known
    scope = f"The first {MOST_PANELS} of {len(known)} variables. " if len(known) > MOST_PANELS else ""
    return known[:MOST_PANELS], None, scope


def _readable_end(t: np.ndarray, values: np.ndarray) -> float | None:
    """When a record has had `MOST_SWINGS` swings, if it goes on well past that."""
    t, values = t[np.isfinite(values)], values[np.isfinite(values)]
    if len(t) < 2 or (np.diff(t) <= 0).any():
        return None
    slow = np.abs(np.fft.rfft(np.diff(values)))[: len(t) // 6]  # a swing has six samples or more
    swings = int(np.argmax(slow)) if len(slow) and slow.max() > 8 * np.median(slow) else 0
    return float(t[len(t) * MOST_SWINGS // swings]) if swings > 1.5 * MOST_SWINGS else None


def _each(names: Sequence[str], plot: Callable[[str, Axes], object], height: float = 1.0) -> Figure:
    across = 1 if len(names) <= 3 else 2 if len(names) == 4 else 3
    figure, axes = _panels(len(names), across, height * (2.5 if len(names) == 1 else 1.75))
    for i, (name, ax) in enumerate(zip(names, axes, strict=True)):
        plot(name, ax)
        if i + across < len(names):
            ax.set_xlabel("")
    return _tidied(figure)


def _tidied(figure: Figure) -> Figure:
    """One legend serves all the panels."""
    for legend in [legend for ax in figure.axes if (legend := ax.get_legend())][1:]:
        legend.remove()
    return figure


def _panels(count: int, across: int, row_height: float) -> tuple[Figure, list[Axes]]:
    rows = -(-count // across)
    figure = Figure(figsize=(WIDTH, rows * row_height), layout="constrained")
    return figure, [figure.add_subplot(rows, across, i + 1) for i in range(count)]


def _encoded(figure: Figure) -> str:
    """A photograph is far smaller as JPEG; everything else stays sharp as SVG."""
    buffer = io.BytesIO()
    if any(ax.images for ax in figure.axes):
        kind = "jpeg"
        figure.savefig(buffer, format="jpeg", dpi=180, bbox_inches="tight", pil_kwargs={"quality": 88})
    else:
        kind = "svg+xml"
        figure.savefig(buffer, format="svg", dpi=200, metadata={"Date": None})
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"
