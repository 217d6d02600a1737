"""Plots of how each constraint took a null direction out of the library, as in the SODAs paper."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from vid2dae.errors import InputError
from vid2dae.expr.notation import Notation
from vid2dae.expr.parser import read
from vid2dae.model import Model
from vid2dae.report.axes import BLUE, given_or_new, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With more refinements than this, only the first and last are named.
MOST_NAMED = 10
# Rounding leaves singular values of about this size, for the largest one's, where they should be zero.
FLOOR = 1e-17


def plot_spectrum(model: Model, *, ax: Axes | None = None) -> Axes:
    """The library's singular values at the start and after each refinement.

    It draws `model` on `ax`, or on a new figure, and returns the axes.
    """
    from matplotlib import colormaps

    names, ax = _step_names(model), given_or_new(ax)
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(names)))
    for i, (step, name) in enumerate(zip(model.refinements, names, strict=True)):
        values = np.maximum(step.singular_values, FLOOR * max(step.singular_values, default=1.0))
        label = name if len(names) <= MOST_NAMED or i in (0, len(names) - 1) else "_"
        ax.semilogy(np.arange(len(values)) + 1, values, "o-", color=colours[i], ms=3, lw=0.8, label=label)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="rank", ylabel="singular value")
    ax.legend(frameon=False, fontsize="small", loc="lower left")
    return ax


def plot_condition(model: Model, *, ax: Axes | None = None) -> Axes:
    """The library's condition number at the start and after each refinement.

    It draws `model` on `ax`, or on a new figure, and returns the axes.
    """
    names, ax = _step_names(model), given_or_new(ax)
    conditions = np.minimum([step.condition for step in model.refinements], 1 / FLOOR)
    ax.semilogy(conditions, "o-", color=BLUE, markersize=4, linewidth=1)
    if len(names) <= MOST_NAMED:
        ax.set_xticks(range(len(names)), names, rotation=30 if len(names) > 3 else 0, rotation_mode="anchor")
        for label in ax.get_xticklabels():
            label.set_horizontalalignment("right" if len(names) > 3 else "center")
        ax.set_xlim(-0.5, len(names) - 0.5)
    else:
        ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="refinement", ylabel="condition number")
    return ax


def _step_names(model: Model) -> list[str]:
    if not model.refinements:
        raise InputError("the model has no record of refinements to plot")
    notation = Notation(model.variables, model.labels)
    return [
        "full library"
        if step.removed is None
        else literal(f"without {notation.expression(read(step.removed))}")
        for step in model.refinements
    ]
