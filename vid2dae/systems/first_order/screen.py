"""The linear problem on which flows are chosen: every law on offer, integrated along a fitted path.

This is the weak form once more, with the intervals of the fit's mesh for windows. Since the path obeys
the best equations so far, noise no longer enters the terms, and the residual has its true covariance.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vid2dae.engine import errors
from vid2dae.engine.fit import Fit
from vid2dae.engine.score import constant_price
from vid2dae.expr.tree import Name
from vid2dae.series import Array
from vid2dae.systems.first_order.beam import Beam, Candidates, strayed
from vid2dae.systems.first_order.flows import REUSED, Change, Flow, Frame, Guess, form, scheme_of
from vid2dae.systems.first_order.laws import Law

# Along a smooth path all laws are close to combinations of the monomials and this many further curves.
_CURVES = 50
# Sets that each search hands on.
KEPT = 12
# Steps of Gauss and Newton's method on the inner constants of each, while these move by more steps.
_TUNINGS, _SETTLED = 3, 0.2

# Flows, each with the row of its law's point in the table.
Choice = frozenset[tuple[Flow, int]]


@dataclass(frozen=True)
class Proposal:
    """A guess with its predicted χ², and its price with that of its constants."""

    guess: Guess
    chi_square: float
    price: float

    @cached_property
    def form(self) -> tuple[frozenset[tuple[str, Law]], int]:
        return form(self.guess[0])


@dataclass(frozen=True)
class _Point:
    """A law's inner constants and their steps, its length there, and how the log of that changes by step."""

    constants: Array
    steps: Array
    size: float
    drifts: Array

    def moved(self, flow: Flow, weight: float, moves: Array) -> dict[str, float]:
        """A flow's parameters, from the weight of its column and the steps that its constants want."""
        moves = moves.clip(-1.5, 1.5)
        values = {flow.name: float(weight / self.size * np.exp(-self.drifts[: len(moves)] @ moves))}
        for (name, grid), old, move in zip(
            flow.law.grids.items(), self.constants, moves * self.steps, strict=True
        ):
            new = old * np.exp(move / old) if grid.bounds.logarithmic else old + move
            values[flow.inner(name)] = float(min(max(new, grid.bounds.low), grid.bounds.high))
        return values


class Screen:
    """One fit, linearised in the weights of all the laws of a frame."""

    def __init__(self, fit: Fit, frame: Frame) -> None:
        self._fit, self._scheme, self.frame, self._states = fit, scheme_of(fit), frame, fit.system.states
        samples = fit.samples
        self._count = max(fit.freedom / samples.inflation, min(errors.CLUSTERS, fit.freedom))
        self._each = constant_price(fit)
        allowed = np.sum((samples.tolerance * samples.spread * samples.weight) ** 2, axis=0)
        self._floor = float(allowed.min()) * self._count / errors.CLUSTERS
        self._rows: dict[Law, range] = {}
        self._points: list[_Point] = []
        self._by_change: dict[Change, Array] = {}
        self._linearise(*self._tabulate())
        self.found: dict[Choice, Proposal] = {}
        self._tuned: dict[Choice, Choice] = {}
        self.record(self.present, 0)

    def cost(self, proposal: Proposal, trust: float = 1.0) -> float:
        """About the engine's score, with `trust` times as many independent samples."""
        return trust * float(self._misfit(np.array(proposal.chi_square))) + proposal.price

    def ranked(self) -> list[Choice]:
        """The sets that have been recorded, the best first."""
        return sorted(self.found, key=self.cost_of)

    def cost_of(self, choice: Choice) -> float:
        return self.cost(self.found[choice])

    def _misfit(self, chi_square: Array) -> Array:
        return self._count * np.log(np.maximum(chi_square, 0) + self._floor)

    def _tabulate(self) -> tuple[Array, list[int]]:
        """The table of every law at every point of its grid, and the rows that must be held exactly."""
        fit, system = self._fit, self._fit.system
        names = [*system.states, *system.constraints, *system.inputs]
        nodes = [
            *(self.frame.readings.get(name, Name(name)) for name in names),
            *self.frame.factors.values(),
        ]
        along = [
            system.field.of(nodes, x, fit.estimates, fit.context | fit.mesh.context(share))
            for x, share in ((fit.states, 0.0), (fit.midpoints, 0.5))
        ]
        columns = np.ascontiguousarray(np.vstack(along).T)
        self._values = dict(zip(names, columns, strict=False))
        self._factors = dict(zip(self.frame.factors, columns[len(names) :], strict=True))
        present, tables = [], []
        for law in dict.fromkeys([*self.frame.laws, *(flow.law for flow in self._scheme.flows)]):
            (points, steps), first = law.points, len(self._points)
            for flow in (flow for flow in self._scheme.flows if flow.law == law):
                point = np.array([fit[flow.inner(name)] for name in law.grids])
                if not (points == point).all(axis=1).any():
                    points, steps = np.vstack([points, point]), np.vstack([steps, law.steps_at(point)])
                present.append((flow, first + int(np.argmax((points == point).all(axis=1)))))
            self._rows[law] = range(first, first + len(points))
            tables.append(self._table(law, points, steps))
        self.present = frozenset(present)
        exact = {row for _, row in present} | {rows[0] for law, rows in self._rows.items() if not law.grids}
        return np.concatenate(tables), sorted(exact)

    def _table(self, law: Law, points: Array, steps: Array) -> Array:
        """(points, 3, m - 1) the mean of a law and of its slopes over each interval, scaled to length one."""
        nodes = len(self._fit.states)
        table = np.zeros((len(points), 3, nodes - 1))
        factor = math.prod(values for group, values in self._factors.items() if law in group)
        for k, part in enumerate(law.evaluate(self._values, points)):
            part = np.broadcast_to(part * factor if self._factors else part, (len(points), 2 * nodes - 1))
            table[:, k] = (
                part[:, : nodes - 1] + 4 * part[:, nodes:] + part[:, 1:nodes]
            ) * self._fit.mesh.joined
        table[~np.isfinite(table.sum(axis=(1, 2)))] = 0
        sizes = np.sqrt(np.einsum("pm,pm->p", table[:, 0], table[:, 0])) + 1e-150
        table /= sizes[:, None, None]
        table[:, 1 : 1 + len(law.grids)] *= steps[..., None]
        # A slope's part along its own term only rescales the weight, and would blur the step.
        drifts = np.einsum("pkm,pm->pk", table[:, 1:], table[:, 0])
        table[:, 1:] -= drifts[..., None] * table[:, :1]
        self._points += map(_Point, points, steps, sizes / 6, drifts)
        return table

    def _linearise(self, table: Array, exact: list[int]) -> None:
        """Set up the least-squares problem, in as few rows as hold it."""
        fit, linear, size = self._fit, self._fit.linear, len(self._states)
        flat, curves = table.reshape(-1, table.shape[2]), table[exact, 0]
        if len(exact) < len(table):
            curves = np.vstack([curves, np.random.default_rng(0).normal(size=(_CURVES, len(flat))) @ flat])
        sizes, vectors = np.linalg.svd(curves, full_matrices=False)[1:]
        self._basis = vectors[sizes > 1e-8].T
        self._curves = (flat @ self._basis).reshape(len(table), 3, -1)
        pushes = np.einsum("mr,ij->mijr", self._basis * fit.mesh.steps[:, None], np.eye(size))
        own = np.vstack([part.reshape(-1, part.shape[2]) for part in (linear.seen, linear.pushed)])
        columns = np.hstack([linear.left_by(pushes.reshape(len(pushes), size, -1)), own[:, -1:]])
        if always := [j for j, name in enumerate(fit.system.free) if name in self.frame.base.parameters]:
            # Without their priors, the runs' factors could stand in for a flow's own constant.
            beliefs = np.diag(fit.beliefs())[always]
            held = np.zeros((len(always), columns.shape[1]))
            held[:, -1] = beliefs @ fit.estimates
            columns = _without(np.vstack([columns, held]).T, np.vstack([own[:, :-1], beliefs])[:, always].T).T
        root = _root(columns)
        self._responses, self._rest = (
            root[:-1, :-1].reshape(len(root) - 1, size, -1),
            float(root[-1, -1] ** 2),
        )
        self._target = root[:-1, -1] + sum(
            fit[flow.name] * self._points[row].size * self._columns(flow, row)[0]
            for flow, row in self.present
        )

    def _response(self, flow: Flow) -> Array:
        """(curves, rows) the columns of the basic curves, where they move the states as this flow does."""
        if flow.change not in self._by_change:
            parts = (count * self._responses[:, self._states.index(state)] for state, count in flow.change)
            self._by_change[flow.change] = np.ascontiguousarray(np.transpose(sum(parts)))
        return self._by_change[flow.change]

    def _columns(self, flow: Flow, row: int) -> Array:
        return self._curves[row, : 1 + len(flow.law.grids)] @ self._response(flow)

    def rebuild(self, kept: Choice, flows: Sequence[Flow], most: int, start: Choice) -> Choice:
        """Record the best ways to complete the `kept` flows with some of these, and return the first."""
        laws, taken = {flow.law: row for flow, row in kept}, {flow for flow, _ in kept}
        flows = sorted((f for f in flows if f not in taken), key=lambda f: -len(f.law.grids))
        rows = [[laws[f.law]] if f.law in laws and not f.is_reaction else self._rows[f.law] for f in flows]
        entries = [(flow, row) for flow, own in zip(flows, rows, strict=True) for row in own]
        kind = np.repeat(np.arange(len(flows)), [len(own) for own in rows])
        inner = np.array([len(flow.law.grids) for flow in flows])[kind]
        prices = np.array([self._prices(flow, flow.law in laws) for flow in flows])[kind].T
        is_plain = np.array([flow.law.degree is not None for flow in flows])[kind]
        wide = int(np.count_nonzero(inner))
        columns = np.zeros((len(entries) + 2 * wide + 1, len(self._target)))
        labels: dict[object, int] = {}
        label = np.array([labels.setdefault(flow.change, j) for j, flow in enumerate(flows)])[kind]
        points = np.concatenate(rows)
        for j in labels.values():
            own, response = np.flatnonzero(label == j), self._response(flows[j])
            columns[own] = self._curves[points[own], 0] @ response
            for k in range(2):
                own = own[inner[own] > k]
                columns[len(entries) + k * wide + own] = self._curves[points[own], k + 1] @ response
        columns[-1] = self._target
        if kept:
            columns = _without(columns, np.vstack([self._columns(*entry) for entry in kept]))
        paces = np.array([self.frame.pace(flow) for flow in flows])[kind] * np.sqrt(len(self._basis))
        pool = Candidates(columns[:-1], inner, kind, prices, is_plain, paces)
        beam = Beam(pool, columns[-1], self._rest, self._misfit)
        known = tuple(j for j, entry in enumerate(entries) if entry in start)
        distinct: dict[frozenset[int], tuple[int, ...]] = {}
        for support in beam.search(min(most, self._fit.freedom + len(self._fit.estimates) - 2), [known]):
            distinct.setdefault(frozenset(kind[list(support)].tolist()), support)
        supports = list(distinct.values())
        # The best of each size is kept too, since the count of independent samples is only a guess.
        most = 1 + len(supports[0]) + inner[list(supports[0])].sum()
        shapes = ((len(s), inner[list(s)].sum(), is_plain[list(s)].all()) for s in reversed(supports))
        sizes = {k: s for k, s in zip(shapes, reversed(supports), strict=True) if k[0] + k[1] <= most}
        for support in dict.fromkeys((*supports[:KEPT], *sizes.values())):
            self.record(kept | {entries[j] for j in support})
        return kept | {entries[j] for j in supports[0]}

    def _prices(self, flow: Flow, is_reused: bool) -> Array:
        price, constants = self.frame.law_price(flow), 1 + len(flow.law.grids)
        if is_reused:
            price, constants = min(price, REUSED), constants if flow.is_reaction else 1
        return price + constants * (self._each + self.frame.surcharge) + np.array(self.frame.use_prices(flow))

    def record(self, choice: Choice, tunings: int = _TUNINGS) -> Choice:
        """Solve for a set, and again for as long as its inner constants move. The last set is returned."""
        if choice in self._tuned:
            return self._tuned[choice]
        entries = sorted(choice, key=lambda entry: entry[0].name)
        design = np.vstack([np.zeros((0, len(self._target))), *(self._columns(*e) for e in entries)])
        lengths = np.linalg.norm(design, axis=1) + 1e-150
        gram = design @ design.T / np.outer(lengths, lengths) + 1e-12 * np.eye(len(design))
        solution = np.linalg.solve(gram, design @ self._target / lengths) / lengths
        chi_square = float(np.sum((self._target - solution @ design) ** 2)) + self._rest
        parts = np.split(solution, np.cumsum([1 + len(flow.law.grids) for flow, _ in entries]))
        values: dict[str, float] = {}
        price, moving = 0.0, set[Flow]()
        for (flow, row), part in zip(entries, parts, strict=False):
            moves = part[1:] / (part[0] or np.inf)
            values |= self._points[row].moved(flow, part[0], moves)
            price += strayed(moves)
            moving |= {flow} if any(abs(move) > _SETTLED for move in moves.tolist()) else set()
        if moving and tunings:
            rows = ((flow, self.row(flow, values) if flow in moving else row) for flow, row in entries)
            return self._tuned.setdefault(choice, self.record(frozenset(rows), tunings - 1))
        flows = frozenset(flow for flow, _ in entries)
        price += self.frame.price(flows, values) + self._each * len(values)
        self.found[choice] = Proposal((flows, values), chi_square, price if price < np.inf else np.inf)
        return self._tuned.setdefault(choice, choice)

    def row(self, flow: Flow, values: dict[str, float]) -> int:
        """A new row for the flow's law, at these values of its inner constants."""
        point, row = np.array([values[flow.inner(name)] for name in flow.law.grids]), len(self._points)
        if row == len(self._curves):
            self._curves = np.concatenate([self._curves, np.zeros((500, *self._curves.shape[1:]))])
        self._curves[row] = (
            self._table(flow.law, point[None], flow.law.steps_at(point)[None])[0] @ self._basis
        )
        return row


def _without(rows: Array, others: Array) -> Array:
    """The part of each row that is at right angles to all the `others`."""
    others = others / (np.linalg.norm(others, axis=1, keepdims=True) + 1e-150)
    _, sizes, vectors = np.linalg.svd(others, full_matrices=False)
    vectors = vectors[sizes > 1e-7]
    return rows - rows @ vectors.T @ vectors


def _root(table: Array) -> Array:
    """An upper triangle whose columns have the same products as the table's."""
    gram = table.T @ table
    lengths = np.sqrt(np.diag(gram)) + 1e-150
    unit = gram / np.outer(lengths, lengths) + 1e-14 * len(gram) * np.eye(len(gram))
    return np.linalg.cholesky(unit).T * lengths
