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
from vid2dae.systems.grid.case import Branch, Case
from vid2dae.systems.grid.network import Grid
from vid2dae.systems.grid.transients import AcGrid

MOST_NODES = 20_000  # one kick of a larger grid would fill an eighth of the largest table
_LINES_PER_BUS = 1.3  # as in transmission grids; the New England system has 1.2
_GENERATOR_SHARE = 1 / 6  # of the nodes
_SHORTEST, _LONGEST = 0.01, 0.06  # reactances per unit; most New England lines lie between
_RESISTANCE = 0.1  # of the reactance
_WIDEST_ANGLE = 0.25  # radians across a line at rest, which leaves room to ride out a kick

# A branch is its buses, impedance, charging and, for a transformer, ratio.
# fmt: off
_IEEE = {
    4: Case(
        loads={1: 0.5 + 0.3099j, 2: 1.7 + 1.0535j, 3: 2.0 + 1.2394j, 4: 0.8 + 0.4958j},
        generation={1: 0.0, 4: 3.18},
        slack=1,
        branches=[
            Branch(1, 2, 0.01008 + 0.0504j, 0.1025), Branch(1, 3, 0.00744 + 0.0372j, 0.0775),
            Branch(2, 4, 0.00744 + 0.0372j, 0.0775), Branch(3, 4, 0.01272 + 0.0636j, 0.1275),
        ],
        voltages={4: 1.02},
    ),
    9: Case(
        loads=dict.fromkeys(range(1, 10), 0j) | {5: 0.9 + 0.3j, 7: 1.0 + 0.35j, 9: 1.25 + 0.5j},
        generation={1: 0.0, 2: 1.63, 3: 0.85},
        slack=1,
        branches=[
            Branch(1, 4, 0.0576j), Branch(2, 8, 0.0625j), Branch(3, 6, 0.0586j),
            Branch(4, 5, 0.017 + 0.092j, 0.158), Branch(4, 9, 0.01 + 0.085j, 0.176),
            Branch(5, 6, 0.039 + 0.17j, 0.358), Branch(6, 7, 0.0119 + 0.1008j, 0.209),
            Branch(7, 8, 0.0085 + 0.072j, 0.149), Branch(8, 9, 0.032 + 0.161j, 0.306),
        ],
    ),
    39: Case(
        loads=dict.fromkeys(range(1, 40), 0j) | {
            1: 0.976 + 0.442j, 3: 3.22 + 0.024j, 4: 5.0 + 1.84j, 7: 2.338 + 0.84j, 8: 5.22 + 1.766j,
            9: 0.065 - 0.666j, 12: 0.0853 + 0.88j, 15: 3.2 + 1.53j, 16: 3.29 + 0.323j, 18: 1.58 + 0.3j,
            20: 6.8 + 1.03j, 21: 2.74 + 1.15j, 23: 2.475 + 0.846j, 24: 3.086 - 0.922j, 25: 2.24 + 0.472j,
            26: 1.39 + 0.17j, 27: 2.81 + 0.755j, 28: 2.06 + 0.276j, 29: 2.835 + 0.269j, 31: 0.092 + 0.046j,
            39: 11.04 + 2.5j,
        },
        generation=dict(enumerate([2.5, 6.78, 6.5, 6.32, 5.08, 6.5, 5.6, 5.4, 8.3, 10.0], 30)),
        slack=31,
        branches=[
            Branch(1, 2, 0.0035 + 0.0411j, 0.6987), Branch(1, 39, 0.001 + 0.025j, 0.75),
            Branch(2, 3, 0.0013 + 0.0151j, 0.2572), Branch(2, 25, 0.007 + 0.0086j, 0.146),
            Branch(2, 30, 0.0181j, 0, 1.025), Branch(3, 4, 0.0013 + 0.0213j, 0.2214),
            Branch(3, 18, 0.0011 + 0.0133j, 0.2138), Branch(4, 5, 0.0008 + 0.0128j, 0.1342),
            Branch(4, 14, 0.0008 + 0.0129j, 0.1382), Branch(5, 6, 0.0002 + 0.0026j, 0.0434),
            Branch(5, 8, 0.0008 + 0.0112j, 0.1476), Branch(6, 7, 0.0006 + 0.0092j, 0.113),
            Branch(6, 11, 0.0007 + 0.0082j, 0.1389), Branch(6, 31, 0.025j, 0, 1.07),
            Branch(7, 8, 0.0004 + 0.0046j, 0.078), Branch(8, 9, 0.0023 + 0.0363j, 0.3804),
            Branch(9, 39, 0.001 + 0.025j, 1.2), Branch(10, 11, 0.0004 + 0.0043j, 0.0729),
            Branch(10, 13, 0.0004 + 0.0043j, 0.0729), Branch(10, 32, 0.02j, 0, 1.07),
            Branch(12, 11, 0.0016 + 0.0435j, 0, 1.006), Branch(12, 13, 0.0016 + 0.0435j, 0, 1.006),
            Branch(13, 14, 0.0009 + 0.0101j, 0.1723), Branch(14, 15, 0.0018 + 0.0217j, 0.366),
            Branch(15, 16, 0.0009 + 0.0094j, 0.171), Branch(16, 17, 0.0007 + 0.0089j, 0.1342),
            Branch(16, 19, 0.0016 + 0.0195j, 0.304), Branch(16, 21, 0.0008 + 0.0135j, 0.2548),
            Branch(16, 24, 0.0003 + 0.0059j, 0.068), Branch(17, 18, 0.0007 + 0.0082j, 0.1319),
            Branch(17, 27, 0.0013 + 0.0173j, 0.3216), Branch(19, 20, 0.0007 + 0.0138j, 0, 1.06),
            Branch(19, 33, 0.0007 + 0.0142j, 0, 1.07), Branch(20, 34, 0.0009 + 0.018j, 0, 1.009),
            Branch(21, 22, 0.0008 + 0.014j, 0.2565), Branch(22, 23, 0.0006 + 0.0096j, 0.1846),
            Branch(22, 35, 0.0143j, 0, 1.025), Branch(23, 24, 0.0022 + 0.035j, 0.361),
            Branch(23, 36, 0.0005 + 0.0272j), Branch(25, 26, 0.0032 + 0.0323j, 0.531),
            Branch(25, 37, 0.0006 + 0.0232j, 0, 1.025), Branch(26, 27, 0.0014 + 0.0147j, 0.2396),
            Branch(26, 28, 0.0043 + 0.0474j, 0.7802), Branch(26, 29, 0.0057 + 0.0625j, 1.029),
            Branch(28, 29, 0.0014 + 0.0151j, 0.249), Branch(29, 38, 0.0008 + 0.0156j, 0, 1.025),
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


def ieee(buses: int, *, lossy: bool = False, frequency: float = 60.0, ac: bool = False) -> Grid | AcGrid:
    """The 4, 9 or 39-bus system. Its nodes are the generators, their terminals, then the other buses.

    Args:
        buses: 4, 9 or 39.
        lossy: whether the oscillators' lines have resistance.
        frequency: the nominal frequency in Hz.
        ac: machines, lossy lines and algebraic loads, in place of oscillators.
    """
    if buses not in _IEEE:
        raise InputError(f"there is no IEEE-{buses} example; choose 4, 9 or 39")
    case = replace(_IEEE[buses], source=f"IEEE-{buses}")
    return case.grid(generators_first=True, lossy=lossy, frequency=frequency, ac=ac)


def random_grid(
    nodes: int, *, seed: int = 0, lossy: bool = False, frequency: float = 60.0, ac: bool = False
) -> Grid | AcGrid:
    """A connected grid with lines between near neighbours on a plane, numbered like `ieee`.

    It has so many `nodes`, which `seed` places. `lossy`, `frequency` and `ac` are as for `ieee`.
    """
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
        branches=[
            Branch(a, b, x * (_RESISTANCE + 1j)) for (a, b), x in zip(ends.tolist(), reactance, strict=True)
        ],
        source="the random grid",
    )
    return case.grid(generators_first=True, lossy=lossy, frequency=frequency, ac=ac)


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
