"""What the plots share. Matplotlib is imported only when one is drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING

from vid2dae.errors import InputError
from vid2dae.expr.notation import Notation, one_line
from vid2dae.model import Model
from vid2dae.model.parts import Evidence

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, PINK, AMBER, SKY = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"
COLOURS = (BLUE, ORANGE, GREEN, PINK, AMBER, SKY)
GREY = "#555555"
# More points than this are stored as a picture inside a vector figure, to keep it small.
MOST_VECTOR_POINTS = 300


def given_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def legend_above(ax: Axes) -> None:
    """A legend that covers nothing, with dots large enough to see."""
    legend = ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0)
    for line in legend.get_lines():
        line.set_markersize(5)


def literal(text: str) -> str:
    """Text that Matplotlib shows as it is, and never reads as a formula."""
    return one_line(text).replace("$", r"\$")


def axis_label(model: Model, name: str, prefix: str = "") -> str:
    """The user's name for a variable, a coordinate or a velocity, with its unit where that is known."""
    base = name if name in model.variables else name.removesuffix("_dot")
    is_angle = any(q.is_angle for q in model.coordinates if q.name == base)
    unit = "rad" if is_angle else model.units.get(base, "")
    if base != name:
        unit = f"{unit}/{model.time_unit}" if unit and model.time_unit else ""
    shown = model.labels.get(name) or Notation(model.variables, model.labels).symbol(name)
    return literal(
        prefix + (f"{shown} ({unit})" if unit and unit not in shown[-len(unit) - 1 : -1] else shown)
    )


def time_label(model: Model) -> str:
    return literal(f"time ({model.time_unit})" if model.time_unit else "time")


def evidence_of(model: Model) -> Evidence:
    if model.evidence is None:
        raise InputError("a model file holds no data to plot; plot the model that vid2dae.discover returns")
    return model.evidence
