"""Grids to try things on: three published test systems, and random ones of any size.

The line, load and voltage data are those of MATPOWER's `case4gs` (Grainger and Stevenson, 1994), `case9`
(Chow) and `case39` (the New England system of Bills and others, 1970), per unit of 100 MVA.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay

from vid2dae.errors import InputError
from vid2dae.series import Array, Indices
from vid2dae.systems.grid.case import Case
from vid2dae.systems.grid.network import Grid

MOST_NODES = 20_000  # one kick of a larger grid would fill an eighth of the largest table
_LINES_PER_BUS = 1.3  # as in transmission grids; the New England system has 1.2
_GENERATOR_SHARE = 1 / 6  # of the nodes
_SHORTEST, _LONGEST = 0.01, 0.06  # reactances per unit; most New England lines lie between
_RESISTANCE = 0.1  # of the reactance
_WIDEST_ANGLE = 0.25  # radians across a line at rest, which leaves room to ride out a kick

# fmt: off
_IEEE = {
    4: Case(
        loads={1: 0.5, 2: 1.7, 3: 2.0, 4: 0.8},
        generation={1: 0.0, 4: 3.18},
        slack=1,
        branches=[
            (1, 2, 0.01008 + 0.0504j), (1, 3, 0.00744 + 0.0372j), (2, 4, 0.00744 + 0.0372j),
            (3, 4, 0.01272 + 0.0636j),
        ],
        voltages={4: 1.02},
    ),
    9: Case(
        loads=dict.fromkeys(range(1, 10), 0.0) | {5: 0.9, 7: 1.0, 9: 1.25},
        generation={1: 0.0, 2: 1.63, 3: 0.85},
        slack=1,
        branches=[
            (1, 4, 0.0576j), (2, 8, 0.0625j), (3, 6, 0.0586j), (4, 5, 0.017 + 0.092j), (4, 9, 0.01 + 0.085j),
            (5, 6, 0.039 + 0.17j), (6, 7, 0.0119 + 0.1008j), (7, 8, 0.0085 + 0.072j), (8, 9, 0.032 + 0.161j),
        ],
    ),
    39: Case(
        loads=dict.fromkeys(range(1, 40), 0.0) | {
            1: 0.976, 3: 3.22, 4: 5.0, 7: 2.338, 8: 5.22, 9: 0.065, 12: 0.0853, 15: 3.2, 16: 3.29, 18: 1.58,
            20: 6.8, 21: 2.74, 23: 2.475, 24: 3.086, 25: 2.24, 26: 1.39, 27: 2.81, 28: 2.06, 29: 2.835,
            31: 0.092, 39: 11.04,
        },
        generation=dict(enumerate([2.5, 6.78, 6.5, 6.32, 5.08, 6.5, 5.6, 5.4, 8.3, 10.0], 30)),
        slack=31,
        branches=[  # a transformer's impedance is multiplied by its ratio
            (1, 2, 0.0035 + 0.0411j), (1, 39, 0.001 + 0.025j), (2, 3, 0.0013 + 0.0151j),
            (2, 25, 0.007 + 0.0086j), (2, 30, 0.0181j * 1.025), (3, 4, 0.0013 + 0.0213j),
            (3, 18, 0.0011 + 0.0133j), (4, 5, 0.0008 + 0.0128j), (4, 14, 0.0008 + 0.0129j),
            (5, 6, 0.0002 + 0.0026j), (5, 8, 0.0008 + 0.0112j), (6, 7, 0.0006 + 0.0092j),
            (6, 11, 0.0007 + 0.0082j), (6, 31, 0.025j * 1.07), (7, 8, 0.0004 + 0.0046j),
            (8, 9, 0.0023 + 0.0363j), (9, 39, 0.001 + 0.025j), (10, 11, 0.0004 + 0.0043j),
            (10, 13, 0.0004 + 0.0043j), (10, 32, 0.02j * 1.07), (11, 12, (0.0016 + 0.0435j) * 1.006),
            (12, 13, (0.0016 + 0.0435j) * 1.006), (13, 14, 0.0009 + 0.0101j), (14, 15, 0.0018 + 0.0217j),
            (15, 16, 0.0009 + 0.0094j), (16, 17, 0.0007 + 0.0089j), (16, 19, 0.0016 + 0.0195j),
            (16, 21, 0.0008 + 0.0135j), (16, 24, 0.0003 + 0.0059j), (17, 18, 0.0007 + 0.0082j),
            (17, 27, 0.0013 + 0.0173j), (19, 20, (0.0007 + 0.0138j) * 1.06),
            (19, 33, (0.0007 + 0.0142j) * 1.07), (20, 34, (0.0009 + 0.018j) * 1.009),
            (21, 22, 0.0008 + 0.014j), (22, 23, 0.0006 + 0.0096j), (22, 35, 0.0143j * 1.025),
            (23, 24, 0.0022 + 0.035j), (23, 36, 0.0005 + 0.0272j), (25, 26, 0.0032 + 0.0323j),
            (25, 37, (0.0006 + 0.0232j) * 1.025), (26, 27, 0.0014 + 0.0147j), (26, 28, 0.0043 + 0.0474j),
            (26, 29, 0.0057 + 0.0625j), (28, 29, 0.0014 + 0.0151j), (29, 38, (0.0008 + 0.0156j) * 1.025),
        ],
        voltages=dict(enumerate([
            1.0394, 1.0485, 1.0307, 1.0045, 1.0060, 1.0082, 0.9984, 0.9979, 1.0383, 1.0178, 1.0134, 1.0008,
            1.0149, 1.0123, 1.0162, 1.0325, 1.0342, 1.0316, 1.0501, 0.9910, 1.0323, 1.0501, 1.0451, 1.0380,
            1.0577, 1.0526, 1.0383, 1.0504, 1.0501, 1.0499, 0.9820, 0.9841, 0.9972, 1.0123, 1.0494, 1.0636,
            1.0275, 1.0265, 1.0300,
        ], 1)),
    ),
}
# fmt: on


def ieee(buses: int, *, lossy: bool = False, frequency: float = 60.0) -> Grid:
    """The 4, 9 or 39-bus system. Its nodes are the generators, their terminals, then the other buses."""
    if buses not in _IEEE:
        raise InputError(f"there is no IEEE-{buses} example; choose 4, 9 or 39")
    case = replace(_IEEE[buses], source=f"IEEE-{buses}")
    return case.grid(generators_first=True, lossy=lossy, frequency=frequency)


def random_grid(nodes: int, *, seed: int = 0, lossy: bool = False, frequency: float = 60.0) -> Grid:
    """A connected grid with lines between near neighbours on a plane, numbered like `ieee`."""
    if not 3 <= nodes <= MOST_NODES:
        raise InputError(f"a random grid has 3 to {MOST_NODES:,} nodes, not {nodes:,}")
    rng = np.random.default_rng(seed)
    machines = max(1, round(_GENERATOR_SHARE * nodes))
    ends = _planar_lines(rng, nodes - machines)
    reactance = np.exp(rng.uniform(np.log(_SHORTEST), np.log(_LONGEST), len(ends)))
    load, output = rng.uniform(0, 1, nodes - machines), np.zeros(nodes - machines)
    output[:machines] = rng.uniform(1, 2, machines)
    output *= load.sum() / output.sum()
    scale = min(1.0, _WIDEST_ANGLE / _widest_angle(ends, reactance, output - load))
    case = Case(
        loads=dict(enumerate(scale * load)),
        generation=dict(enumerate(scale * output[:machines])),
        slack=0,
        branches=[(a, b, x * (_RESISTANCE + 1j)) for (a, b), x in zip(ends.tolist(), reactance, strict=True)],
        source="the random grid",
    )
    return case.grid(generators_first=True, lossy=lossy, frequency=frequency)


def _planar_lines(rng: np.random.Generator, buses: int) -> Indices:
    """The shortest tree through random points, and some other short sides of their triangulation."""
    if buses == 2:
        return np.array([[0, 1]])
    points = rng.uniform(size=(buses, 2))
    corners = np.sort(Delaunay(points).simplices, axis=1)
    sides = np.unique(corners[:, [0, 1, 0, 2, 1, 2]].reshape(-1, 2), axis=0)
    lengths = np.linalg.norm(points[sides[:, 0]] - points[sides[:, 1]], axis=1)
    tree = csgraph.minimum_spanning_tree(sparse.csr_array((lengths, tuple(sides.T)), (buses, buses)))
    in_tree = (tree + tree.T)[sides[:, 0], sides[:, 1]] > 0
    order = np.argsort(np.where(in_tree, 0.0, lengths * rng.exponential(size=len(sides))))
    return sides[order[: round(_LINES_PER_BUS * buses)]]


def _widest_angle(ends: Indices, reactance: Array, injected: Array) -> float:
    """The largest angle across a line in the linear (DC) power flow."""
    links = sparse.csr_array((1 / reactance, tuple(ends.T)), (len(injected),) * 2)
    phase = np.append(0.0, spsolve(csgraph.laplacian(links + links.T).tocsc()[1:, 1:], injected[1:]))
    return float(np.abs(phase[ends[:, 0]] - phase[ends[:, 1]]).max())
