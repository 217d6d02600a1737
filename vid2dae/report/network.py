"""A drawing of a grid's nodes and lines."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from vid2dae.model import Model
from vid2dae.report.axes import BLUE, GREY, ORANGE, given_or_new
from vid2dae.series import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More nodes than this leave no room for their numbers.
MOST_NUMBERED = 120
# A layout settles within this many rounds, each of which visits every pair of nodes. Large grids get fewer.
LAYOUT_ROUNDS = 300
MOST_PAIR_VISITS = 20_000_000


def plot_network(model: Model, *, ax: Axes | None = None) -> Axes:
    """The lines that were found, wider where stronger, between generators and other nodes.

    It draws `model` on `ax`, or on a new figure, and returns the axes.
    """
    from matplotlib.collections import LineCollection

    coupling, ax = model.coupling_matrix(), given_or_new(ax)
    strength = np.abs(coupling.to_numpy())
    joined = strength > 0
    place = {str(node): i for i, node in enumerate(coupling.index)}
    # A detailed machine has no line, but its power is in its terminal's balance.
    fed = [
        (place[rule.solves_for[2:]], place[part.term[2:]])
        for rule in model.constraints
        for part in rule.terms
        if rule.solves_for and part.term != rule.solves_for
        if {rule.solves_for.removeprefix("P_"), part.term.removeprefix("P_")} <= place.keys()
        if part.term.startswith("P_")
    ]
    for i, j in fed:
        joined[i, j] = joined[j, i] = True
    places = layout(joined)
    ends = np.argwhere(np.triu(strength))
    widths = 0.4 + 3 * np.sqrt(strength[tuple(ends.T)] / (strength.max() or 1))
    numbered = len(places) <= MOST_NUMBERED
    ax.add_collection(
        LineCollection(list(places[ends]), linewidths=widths / (1 if numbered else 3), colors="#999")
    )
    for i, j in fed:
        ax.plot(*places[[i, j]].T, ":", color="#999", zorder=1)
    orders = {motion.variable: motion.order for motion in model.dynamics}
    orders |= {quantity.of: 2 for quantity in model.quantities if quantity.name == "H"}
    doubts = {rule.solves_for: rule.doubtful for rule in model.constraints}
    kinds = np.array(
        [
            0 if doubts.get(f"P_{node}") else orders.get(f"phi_{node}", int(f"P_{node}" in doubts))
            for node in coupling.index
        ]
    )
    area = np.clip(8000 / len(places), 90, 300) if numbered else 12
    for order, shape, colour, label in (
        (2, "s", ORANGE, "generator"),
        (1, "o", BLUE, "other node"),
        (0, "o", GREY, "unresolved"),
    ):
        if (kinds == order).any():
            x, y = places[kinds == order].T
            ax.scatter(x, y, s=area, marker=shape, color=colour, label=label, zorder=2)
    for node, (x, y) in zip(coupling.index, places if numbered else (), strict=False):
        ax.text(x, y, str(node), color="white", fontsize=np.sqrt(area) / 2, ha="center", va="center_baseline")
    ax.margins(0.08)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, markerscale=7 / np.sqrt(area))
    return ax


def layout(joined: Array) -> Array:
    """(n, 2) places whose distances match the number of lines between nodes.

    Classical scaling gives the start, and stress majorization (Gansner, Koren and North) the rest.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra
    from scipy.spatial.distance import cdist

    count = len(joined)
    if count < 3:
        return np.eye(2)[:count] * [1, 0]
    hops = dijkstra(csr_array(joined), unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() * 0.7 + 1  # islands lie near, but apart
    squares = hops**2
    values, vectors = np.linalg.eigh(squares.mean(0) + squares.mean(1)[:, None] - squares.mean() - squares)
    places = vectors[:, :-3:-1] * np.sqrt(np.abs(values[:-3:-1]) / 2)
    places += np.random.default_rng(0).normal(scale=0.05, size=places.shape)  # parts nodes that coincide
    weights = np.divide(1, squares, out=np.zeros_like(squares), where=squares > 0)
    for _ in range(min(LAYOUT_ROUNDS, MOST_PAIR_VISITS // count**2)):
        push = weights * hops / np.maximum(cdist(places, places), 1e-9)
        wanted = (weights - push) @ places + push.sum(axis=1)[:, None] * places
        places = (places + wanted / weights.sum(axis=1)[:, None]) / 2
    return places
