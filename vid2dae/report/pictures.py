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

from vid2dae.expr.notation import Notation
from vid2dae.model import Model
from vid2dae.model.reactions import scheme
from vid2dae.report.axes import axis_label
from vid2dae.report.excerpt import chosen_names, close_up
from vid2dae.report.motion import plot_fit, plot_phase, plot_residuals, plottable, trace_of
from vid2dae.report.network import plot_network
from vid2dae.report.scene import markers, plot_track
from vid2dae.report.scheme import key, plot_scheme
from vid2dae.report.spectrum import plot_condition, plot_spectrum

# Inches: the text width of an A4 or Letter page.
WIDTH = 7.2
STYLE = {
    "font.size": 8.5,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 5),
    "svg.fonttype": "none",  # the browser draws the text, so any script shows
    "svg.hashsalt": "vid2dae",  # the same model gives the same file
}

NETWORK = "Wider lines are stronger. The layout follows the connections, not the geography."
TRACK = "Where the markers went, with the geometry that the constraints describe."
RESIDUALS = "Data minus simulation. Noise is an even band about zero; a pattern is what the model misses."
RESTARTED = "The simulation is restarted from the data at intervals."
LIBRARY = (
    "A constraint makes the library's terms depend on each other, which shows as singular values near zero. "
    "Each refinement drops one constraint's leading term and its multiples."
)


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
        return [
            Picture(title, " ".join(filter(None, sentences)), _encoded(figure))
            for title, figure, sentences in _figures(model)
        ]


def _figures(model: Model) -> Iterator[tuple[str, Figure, list[str]]]:
    """Each figure's title, the figure, and the sentences of its caption."""
    if model.lines:
        figure, (ax,) = _panels(1, 1, 3.2 if len(model.lines) < 12 else 5.2)
        plot_network(model, ax=ax)
        yield "Network", figure, [NETWORK]
    if len(reactions := scheme(model)) > 1:
        figure, (ax,) = _panels(1, 1, min(0.6 + 0.45 * len(reactions), 5))
        plot_scheme(model, ax=ax)
        yield "Scheme", figure, [key(model)]
    if model.evidence is not None and len(model.evidence.data) and plottable(model):
        if markers(model):
            figure, (ax,) = _panels(1, 1, 4.2)
            plot_track(model, ax=ax)
            yield "Track", figure, [TRACK]
        yield from _motion(model)
    if len(model.refinements) == 1:
        figure, (ax,) = _panels(1, 1, 2.4)
        figure.set_figwidth(0.6 * WIDTH)
        plot_spectrum(model, ax=ax)
        condition = Notation().number(model.refinements[0].condition, digits=2)
        yield (
            "Library",
            figure,
            [f"No term was dropped from the library. Its condition number is {condition}."],
        )
    elif model.refinements:
        figure, (left, right) = _panels(2, 2, 2.8)
        plot_spectrum(model, ax=left)
        plot_condition(model, ax=right)
        yield "Library", figure, [LIBRARY]


def _motion(model: Model) -> Iterator[tuple[str, Figure, list[str]]]:
    names, which = chosen_names(model)
    part, when = close_up(model, names[0])
    traces = [trace_of(model, name) for name in names]
    simulated = [trace.name for trace in traces if np.isfinite(trace.measured - trace.simulated).any()]
    hidden = ", ".join(trace.name for trace in traces if np.isnan(trace.measured).all())
    restarted = RESTARTED if simulated and model.validation and model.validation.restarted else ""
    title = "Data and simulation" if simulated else "Data"
    yield (
        title,
        _each(plot_fit, part, names, 1.0),
        [which, when, restarted, hidden and f"Not measured: {hidden}."],
    )
    if simulated:
        yield "Residuals", _each(plot_residuals, model, simulated, 0.8), [RESIDUALS, restarted]
    if model.dynamics and len(plottable(model)) > 1:
        swinging = [m.variable for m in model.dynamics if m.order == 2 and m.variable in names]
        shown = swinging[:3] or names[:1]
        figure, axes = _panels(len(shown), len(shown), 3.0)
        figure.set_figwidth(WIDTH if len(shown) > 1 else 0.6 * WIDTH)
        for name, ax in zip(shown, axes, strict=True):
            plot_phase(part, name, ax=ax)
        yield "Phase portrait", _tidied(figure), [when]


def _each(plot: Callable[..., Axes], model: Model, names: Sequence[str], height: float) -> Figure:
    """A panel for each name, against time."""
    across = 1 if len(names) <= 3 else 2 if len(names) == 4 else 3
    figure, axes = _panels(len(names), across, height * (2.5 if len(names) == 1 else 1.75))
    for i, (name, ax) in enumerate(zip(names, axes, strict=True)):
        plot(model, name, ax=ax).set_ylabel(axis_label(model, name))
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
