"""How well a system's rates match the data, for many sets of values at once (after Varah, 1982).

The measured states are held on the data, so nothing can blow up or drift out of phase. The unmeasured ones
are integrated beside them by a linearly implicit rule.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from vid2dae.engine.samples import Samples
from vid2dae.engine.system import System
from vid2dae.expr.notation import DERIVATIVES
from vid2dae.expr.tree import Name, Node, Number, names_in, substituted
from vid2dae.series import Array, Indices
from vid2dae.systems.given import sketch
from vid2dae.systems.given.roles import linear_in

# The stretches, and the rows in all, that are matched at most.
_STRETCHES, _ROWS = 6, 300
# Changes are summed over this many rows, which takes out most of the noise of differences.
_SPAN = 4
# A column that goes below zero by less than this many times its noise is an amount.
_NOISE = 5.0
# The rule for unmeasured states: just past the trapezoid, which would leave a stiff mode ringing.
_IMPLICIT = 0.55


class Matching:
    """A system laid along a sketch of its data.

    Attributes:
        system: with its fixed parameters written out, and columns for the states that they show.
        columns: the time, the inputs, and the data with their derivatives, without gaps.
        hidden: the states that no column shows.
        unknowns: the parameters, then the hidden states whose start is not given.
        cells: about how many derivatives one start takes.
        pinned: the parameters that a given start of a measured state bears on, which is not matched.
    """

    def __init__(self, system: System, samples: Samples) -> None:
        self._samples, self._wanted, series = samples, system.states, samples.series
        loose = {name: p for name, p in system.parameters.items() if name not in system.settings}
        original = replace(_substituted(system, system.settings), parameters=loose)
        self.system, self._recovered = _in_columns(original)
        table = np.column_stack([series.values, *samples.inputs.values()])
        table = sketch.resampled(series.t, series.run, table, series.t, series.run)
        # Noise takes an amount that has run out below zero, where a rate such as S/(Km + S) has its pole.
        values, floor = table[:, : len(series.names)], -_NOISE * samples.noise.max(axis=0)
        is_amount = (values.min(axis=0) > floor) & (values.min(axis=0) > -values.max(axis=0) / _NOISE)
        values[:, is_amount] = values[:, is_amount].clip(0)
        self.columns = dict(zip((*series.names, *samples.inputs), table.T, strict=True)) | {"t": series.t}
        for end in DERIVATIVES[1:]:
            values = sketch.slopes(samples, values)
            self.columns |= {name + end: column for name, column in zip(series.names, values.T, strict=True)}
        self.hidden = [name for name in self.system.states if name not in self.columns]
        self.unknowns = [*loose, *(name for name in self.hidden if name not in system.initial)]
        pins = (
            self._recovered.get(n, Name(n)) - node
            for n, node in original.initial.items()
            if n not in self.hidden
        )
        self.pinned = set().union(*map(names_in, pins)) & loose.keys()
        self._roots: dict[str, float] = {}
        self._sharpness: dict[str, float] = {}
        self._rows = self._stretches()
        self._lift(self.system)
        self.cells = 2 * self._rows.size * len(system.states) * (len(system.states) + len(loose))

    def path(self, values: Array, roots: Mapping[str, float], sizes: Mapping[str, float]) -> Array:
        """(n, d) the original states at every row. One that blows up stays at its natural size."""
        self._roots, runs = dict(roots), list(self._samples.series.runs())
        hidden = self._integrated(values[None], _padded(runs, self._samples.longest))[0][0]
        own = np.vstack([table[: run.stop - run.start] for table, run in zip(hidden, runs, strict=True)])
        point = np.hstack([self._table, np.tile(values[: len(self.system.parameters)], (len(own), 1))])
        point[:, self._at] = np.where(
            np.isfinite(own).all(axis=0), own, [sizes[name] for name in self.hidden]
        )
        nodes = [self._recovered.get(name, Name(name)) for name in self._wanted]
        return self._field.of(nodes, point, np.empty(0), self._context(np.arange(len(own)), 1))

    def _stretches(self) -> Indices:
        """(stretches, rows) what is matched: the starts of runs if a state is hidden, else any parts."""
        runs, length = list(self._samples.series.runs()), min(self._samples.longest, _ROWS // _STRETCHES)
        if not self.hidden:
            firsts = ((i, run) for run in runs for i in range(run.start, run.stop - 1, length - 1))
            runs = [slice(first, run.stop) for first, run in firsts]
        runs = runs[:: -(-len(runs) // _STRETCHES)]
        return _padded(runs, min(self._samples.longest, _ROWS // len(runs)) if self.hidden else length)

    def _lift(self, system: System) -> None:
        """Make the parameters states, so that each row can have values of its own."""
        rates = [
            rate
            for name, (order, node) in system.dynamics.items()
            for rate in (*(Name(name + end) for end in DERIVATIVES[1:order]), node)
        ]
        self._shown = [name for name in system.observed if name not in system.states]
        starts = [system.initial.get(name, Number(0)) for name in self.hidden]
        outputs = [*rates, *(system.observed[name] for name in self._shown), *starts]
        self._field = System(
            {**system.dynamics, **dict.fromkeys(system.parameters, (1, Number(0)))},
            {f"output {i}": node for i, node in enumerate(outputs)},
            constraints=system.constraints,
            inputs=system.inputs,
        ).field
        self._at = [system.states.index(name) for name in self.hidden]
        self._held = [j for j in range(len(system.states)) if j not in self._at]
        self._table = np.column_stack([self.columns.get(name, self.columns["t"]) for name in system.states])

    def _context(self, rows: Indices, count: int, other: Indices | None = None) -> dict[str, Any]:
        """The time and the inputs at these rows, or halfway to the `other` ones, for `count` starts."""
        context: dict[str, Any] = {}
        for name in self._field.context:
            if name in self.columns:
                column = self.columns[name]
                values = column[rows] if other is None else (column[rows] + column[other]) / 2
                context[name] = np.tile(values.ravel(), count)
        return context | {name: np.float64(value) for name, value in (self._sharpness | self._roots).items()}

    def _evaluated(self, u: Array, early: Indices, late: Indices, hidden: Array) -> Array:
        """(starts, *rows, outputs, d + p + 1) halfway between rows, with these (starts, *rows, h) states."""
        d, p = len(self.system.states), len(self.system.parameters)
        point = np.empty((len(u), *early.shape, d + p))
        point[..., :d] = (self._table[early] + self._table[late]) / 2
        point[..., self._at] = hidden
        point[..., d:] = u[:, :p].reshape(len(u), *[1] * early.ndim, p)
        table = self._field.seen(
            point.reshape(-1, d + p), np.empty(0), self._context(early, len(u), late), True
        )
        return table.reshape(*point.shape[:-1], *table.shape[1:])

    def _integrated(self, u: Array, rows: Indices) -> tuple[Array, Array]:
        """(starts, runs, rows, h) the unmeasured states, and (..., unknowns) their derivatives."""
        d, p, h = len(self.system.states), len(self.system.parameters), len(self.hidden)
        path = np.zeros((len(u), *rows.shape, h, len(self.unknowns) + 1))
        if h:
            first = self._evaluated(u, rows[:, 0], rows[:, 0], np.ones(h))[:, :, -h:]
            path[:, :, 0, :, :p], path[:, :, 0, :, -1] = first[..., d:-1], first[..., -1]
            for j, name in enumerate(self.unknowns[p:], p):
                path[:, :, 0, self.hidden.index(name), j] = 1
                path[:, :, 0, self.hidden.index(name), -1] = u[:, j, None]
            for k, step in enumerate(np.diff(self.columns["t"][rows]).T):
                now = path[:, :, k]
                table = self._evaluated(u, rows[:, k], rows[:, k + 1], now[..., -1])[:, :, self._at]
                table *= step[:, None, None]
                growth = table[..., self._at]
                change = growth @ now
                change[..., :p] += table[..., d:-1]
                change[..., -1] = table[..., -1]
                path[:, :, k + 1] = now + _solved(np.eye(h) - _IMPLICIT * growth, change)
        return path[..., -1], path[..., :-1]

    def normal(self, u: Array, roots: Mapping[str, float]) -> tuple[Array, Array]:
        """For each start, the sum of the squared misses; and their Gram matrix with their derivatives.

        `u` is (starts, unknowns), and `roots` are first guesses of the unmeasured algebraic variables.
        """
        self._roots = dict(roots)
        if not self._sharpness:  # each sign is rounded off over some rows, so that a step in it can be moved
            point = np.hstack(
                [self._table, np.tile(u[0, : len(self.system.parameters)], (len(self._table), 1))]
            )
            own = self._field.sharpness(point, np.empty(0), self._context(np.arange(len(point)), 1))
            self._sharpness = {name: value / _SPAN for name, value in own.items()}
        d, p, rows, held = len(self.system.states), len(self.system.parameters), self._rows, self._held
        hidden, moves = ((table[:, :, 1:] + table[:, :, :-1]) / 2 for table in self._integrated(u, rows))
        table = self._evaluated(u, rows[:, :-1], rows[:, 1:], hidden)[
            ..., [*held, *range(d, d + len(self._shown))], :
        ]
        misses = np.zeros((*table.shape[:-1], len(self.unknowns) + 1))
        misses[..., :p], misses[..., -1] = table[..., d:-1], table[..., -1]
        if self.hidden:
            misses[..., :-1] += table[..., self._at] @ moves
        step = np.diff(self.columns["t"][rows])[..., None]
        changes, readings = misses[..., : len(held), :], misses[..., len(held) :, :]
        changes *= step[..., None]
        changes[..., -1] -= np.diff(self._table[rows][..., held], axis=1)
        # A stiff state magnifies the noise in the data, but settles within the step all the same.
        stiffness = np.maximum(-step * table[..., range(len(held)), held], 1)
        sums = np.cumsum(
            changes / (stiffness * self._table[:, held].std(axis=0).clip(1e-100))[..., None], axis=2
        )
        changes[:] = sums
        changes[:, :, _SPAN:] -= sums[:, :, :-_SPAN]
        for j, name in enumerate(self._shown):
            column = self.columns[name]
            readings[..., j, -1] -= (column[rows[:, 1:]] + column[rows[:, :-1]]) / 2
            readings[..., j, :] /= column.std() or np.abs(column).max() or 1.0
        flat = (misses * (step > 0)[..., None]).reshape(len(u), -1, misses.shape[-1])
        gram = flat.mT @ flat / flat.shape[1]
        return np.where(np.isfinite(gram).all(axis=(1, 2)), gram[:, -1, -1], np.inf), gram


def _in_columns(system: System) -> tuple[System, dict[str, Node]]:
    """The system with a column in place of each state that it shows up to a gain and an offset.

    Also those states, in terms of the columns.
    """
    recovered: dict[str, Node] = {}
    for column in system.observed:
        moving = names_in(node := system.observed[column]) - system.parameters.keys()
        if len(moving) != 1 or (name := min(moving)) not in system.dynamics or name in system.observed:
            continue
        if pair := linear_in(node, name):
            (gain, offset), order = pair, system.dynamics[name][0]
            swap = {name + end: (Name(column + end) - offset * (not end)) / gain for end in DERIVATIVES}
            system = _substituted(system, swap)
            dynamics = {(column if n == name else n): law for n, law in system.dynamics.items()}
            dynamics[column] = (order, gain * dynamics[column][1])
            system = replace(
                system,
                dynamics=dynamics,
                observed={**system.observed, column: Name(column)},
                initial={n: start for n, start in system.initial.items() if n not in swap},
            )
            recovered |= swap
    return system, recovered


def _substituted(system: System, values: Mapping[str, Node | float]) -> System:
    def each(nodes: Mapping[str, Node]) -> dict[str, Node]:
        return {name: substituted(node, values) for name, node in nodes.items()}

    dynamics = {name: (order, substituted(node, values)) for name, (order, node) in system.dynamics.items()}
    return replace(
        system,
        dynamics=dynamics,
        observed=each(system.observed),
        constraints=each(system.constraints),
        initial=each(system.initial),
    )


def _padded(runs: list[slice], length: int) -> Indices:
    """(runs, length) the first rows of each run. A short one repeats its last."""
    return np.array([np.minimum(run.start + np.arange(length), run.stop - 1) for run in runs])


def _solved(matrices: Array, right: Array) -> Array:
    if matrices.shape[-1] == 1:
        return right / matrices
    try:
        return np.asarray(np.linalg.solve(matrices, right))
    except np.linalg.LinAlgError:
        return right
