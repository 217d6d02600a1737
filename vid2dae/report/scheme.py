"""A drawing of a model's reactions."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from vid2dae.errors import InputError
from vid2dae.expr.notation import Notation
from vid2dae.model import Model
from vid2dae.model.reactions import scheme
from vid2dae.report.axes import BLUE, GREY, given_or_new, literal
from vid2dae.report.network import layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_scheme(model: Model, *, ax: Axes | None = None) -> Axes:
    """The species, joined by arrows through each numbered reaction. Unmeasured ones have a dashed box.

    It draws `model` on `ax`, or on a new figure, and returns the axes.
    """
    if not (reactions := scheme(model)):
        raise InputError("the model is not one of reactions, so it has no scheme to draw")
    ax, words = given_or_new(ax), Notation(model.variables, model.labels)
    species = list(dict.fromkeys(name for r in reactions for name in (*r.left, *r.right)))
    arrows = [(species.index(name), k) for k, r in enumerate(reactions, len(species)) for name in r.left]
    arrows += [(k, species.index(name)) for k, r in enumerate(reactions, len(species)) for name in r.right]
    joined = np.zeros((len(species) + len(reactions),) * 2)
    joined[tuple(np.transpose(arrows))] = 1
    places = layout(np.maximum(joined, joined.T))
    if sum(places[end, 0] - places[start, 0] for start, end in arrows) < 0:  # so that most run to the right
        places[:, 0] *= -1
    boxes = [
        {
            "boxstyle": "round,pad=0.4",
            "fc": "white",
            "ec": BLUE,
            "ls": "-" if name in model.variables else "--",
        }
        for name in species
    ]
    boxes += [{"boxstyle": "circle,pad=0.25", "fc": "#e8e8e8", "ec": "none"}] * len(reactions)
    labels = [
        *(literal(words.symbol(name)) for name in species),
        *(str(k + 1) for k in range(len(reactions))),
    ]
    nodes = [
        ax.text(x, y, label, ha="center", va="center", bbox=box, zorder=3)
        for (x, y), label, box in zip(places, labels, boxes, strict=True)
    ]
    for start, end in arrows:
        style = {
            "arrowstyle": "-|>",
            "color": GREY,
            "connectionstyle": f"arc3,rad={0.3 * ((end, start) in arrows)}",
            "patchA": nodes[start].get_bbox_patch(),
            "patchB": nodes[end].get_bbox_patch(),
        }
        ax.annotate("", tuple(places[end]), tuple(places[start]), arrowprops=style, zorder=4)
    low, high = places.min(axis=0) - 0.45, places.max(axis=0) + 0.45
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_axis_off()
    return ax


def key(model: Model) -> str:
    """Each reaction's number, with its rate."""
    words = Notation(model.variables, model.labels)
    rates = (f"{k}: {reaction.law(words)}" for k, reaction in enumerate(scheme(model), 1))
    return f"The rates are {'; '.join(rates)}."
