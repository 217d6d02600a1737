"""A system laid along the samples, and the least-squares problem that it poses there.

The states at the nodes of a mesh are unknowns beside the parameters. Between nodes they must obey the
equations by the Hermite-Simpson rule, which is of fourth order and implicit, so a stiff system needs no
tiny steps and a poor guess cannot blow up. The rule's defects are penalised, with a weight called
the *memory*: about how many samples the path must follow as one unbroken simulation. A memory far beyond
the run is ordinary least squares on the solution, and a short one suits chaos and first guesses.

The states are eliminated by one banded Cholesky factorisation, so the cost is linear in the samples.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from vid2dae.engine.samples import Mesh, Samples
from vid2dae.engine.system import System
from vid2dae.expr.tree import Node
from vid2dae.series import Array, Indices, Mask

# A known start counts as a sample this many times as sharp as the others.
_PINNED = 300.0


@dataclass(frozen=True, eq=False)
class Fit:
    """Build the first with `begin`, and improve it with `solver.solve`.

    Attributes:
        states: (m, d) at the nodes of `mesh`.
        values: the parameters. One that is missing has the system's first guess.
        scale: (d,) about how closely one sample fixes each state.
        memory: in samples.
        converged: whether this is a minimum.
    """

    system: System
    samples: Samples
    mesh: Mesh
    states: Array
    values: Mapping[str, float]
    scale: Array
    memory: float
    converged: bool = False

    @classmethod
    def begin(cls, system: System, samples: Samples, states: Array, memory: float) -> Fit:
        """From a rough (n, d) path through the samples, such as the smoothed data."""
        return cls(system, samples, Mesh.of(samples), states, {}, np.ones(states.shape[1]), memory).rescaled()

    def __getitem__(self, name: str) -> float:
        """A parameter's value."""
        return self.system.settings.get(name, self.values.get(name, self.system.parameters[name].value))

    @cached_property
    def estimates(self) -> Array:
        """The free parameters."""
        return np.array([self[name] for name in self.system.free], float)

    @property
    def path(self) -> Array:
        """(n, d) the states at the samples."""
        return self.states[self.mesh.at]

    @cached_property
    def predicted(self) -> Array:
        """(n, k) the measured columns along the path."""
        return self._seen(False)[:, : len(self.system.observed)]

    @property
    def residual(self) -> Array:
        """(n, k) the data less the path, NaN where missing."""
        return self.samples.series.values - self.predicted

    @cached_property
    def linear(self) -> Linear:
        with np.errstate(all="ignore"):
            return Linear(self)

    @property
    def freedom(self) -> int:
        """Values, less the starts and parameters that were fitted to them."""
        starts = (len(self.system.states) - len(self.system.initial)) * (int(self.mesh.run[-1]) + 1)
        loose = sum(self.system.parameters[name].prior == np.inf for name in self.system.free)
        return max(int(np.count_nonzero(self.samples.weight)) - starts - loose, 1)

    def choosing(self, chosen: frozenset[str], values: Mapping[str, float] | None = None) -> Fit:
        """With other options, not yet fitted. New terms start from zero, unless `values` say otherwise."""
        idle = {name: 0.0 for name in self.system.settings if not self.system.parameters[name].logarithmic}
        moved = {**self.values, **idle, **(values or {})}
        return replace(self, system=self.system.choosing(chosen), values=moved, converged=False)

    def on(self, keep: Mask, run: Indices | None = None) -> Fit:
        """The same path through some of the samples, or with them split into other runs."""
        samples, mesh = self.samples.rows(keep, run), self.mesh
        goes_on = np.zeros(len(keep), bool)
        goes_on[np.flatnonzero(keep)[:-1]] = np.diff(samples.series.run) == 0
        before = np.maximum.accumulate(np.where(keep, np.arange(len(keep)), 0))[mesh.row]
        nodes = goes_on[before] & keep[before]
        nodes[mesh.at[keep]] = True
        at = np.cumsum(nodes)[mesh.at[keep]] - 1
        runs = samples.series.run[np.searchsorted(at, np.arange(nodes.sum()), side="right") - 1]
        mesh = Mesh(mesh.t[nodes], runs, at, samples.inputs)
        return replace(self, samples=samples, mesh=mesh, states=self.states[nodes], converged=False)

    def along(self, nodes: Sequence[Node], slopes: bool = False) -> Array:
        """(n, nodes) any expressions at the samples; with `slopes`, as `Field.rates` gives them."""
        with np.errstate(all="ignore"):
            return self.system.field.of(nodes, self.path, self.estimates, self.context, slopes)

    def rescaled(self) -> Fit:
        """With the states' scales set from the noise. An unmeasured one is as sharp as the rest."""
        size, path = len(self.system.states), self.path
        slopes = self._seen(True)[:, : len(self.system.observed), :size] * self.samples.weight[..., None]
        sharpness = np.sqrt(np.sum(np.nan_to_num(slopes) ** 2, axis=(0, 1)) / len(path))
        is_speed = np.array([name not in self.system.dynamics for name in self.system.states])
        sizes = np.where(is_speed, np.sqrt(np.mean(path**2, axis=0)), path.std(axis=0))
        sizes = np.maximum(sizes, 1e-3 * np.abs(path).max(axis=0))
        seen = sharpness * sizes > 0
        ratio = np.exp(-np.mean(np.log((sharpness * sizes)[seen]))) if seen.any() else 1.0
        guess = ratio * np.where(sizes > 0, sizes, sizes.max() or 1.0)
        scale = np.where(sharpness > 0, 1 / sharpness.clip(1e-300), guess)
        for j in np.flatnonzero(is_speed & (np.roll(sharpness, 1) > 0)):
            pace = sizes[j] / (sizes[j - 1] + scale[j - 1]) + 1 / (self.samples.step * self.samples.longest)
            # An angle that revolves strays far, so its accelerations set its pace.
            turning = np.median(np.abs(np.diff(path[:, j]))) / self.samples.step / (sizes[j] + 1e-300)
            scale[j] = 1 / max(sharpness[j], 1 / (scale[j - 1] * max(pace, turning)))
        return replace(self, scale=scale)

    @cached_property
    def context(self) -> dict[str, Any]:
        """What expressions need at the samples, beside the states and parameters."""
        context = {"t": self.samples.series.t, **self.samples.inputs}
        if not all(np.isfinite(values).all() for values in self.samples.inputs.values()):
            context = {name: values[self.mesh.at] for name, values in self.mesh.context().items()}
        return context | self.system.field.sharpness(self.path, self.estimates, context)

    def rates(self, states: Array, fraction: float = 0.0, slopes: bool = False) -> Array:
        """The rates at the nodes, or at this `fraction` of each interval."""
        context = self.context | self.mesh.context(fraction)
        return self.system.field.rates(states, self.estimates, context, slopes)

    @cached_property
    def node_slopes(self) -> Array:
        return self.rates(self.states, slopes=True)

    @cached_property
    def calming(self) -> Array | None:
        """(m - 1, d, d) a filter on the bend of the rule's cubic; None if no interval is stiff.

        A mode that dies out within an interval would otherwise throw the cubic far off. With R the
        resolvent (1 - hJ/3)⁻¹, the filter 2R - R² keeps the order of slow modes and is L-stable.
        """
        eye = np.eye(size := self.states.shape[1])
        jacobian = np.nan_to_num(self.node_slopes[..., :size])
        growth = self.mesh.steps[:, None, None] * (jacobian[:-1] + jacobian[1:]) / 6
        if not (stiff := np.trace(growth, axis1=1, axis2=2) < -1).any():
            return None
        resolvent = inverted(eye - growth * stiff[:, None, None])
        return 2 * resolvent - resolvent @ resolvent

    @property
    def midpoints(self) -> Array:
        """(m - 1, d) the states halfway through each interval."""
        return self._middle(self.node_slopes[..., -1], self.calming)

    def defects(self, calming: Array | None) -> Array:
        """(m - 1, d) how far each node is from where the one before leads."""
        x, h, f = self.states, self.mesh.steps[:, None], self.rates(self.states)
        middle = self.rates(self._middle(f, calming), 0.5)
        return x[1:] - x[:-1] - h / 6 * (f[:-1] + 4 * middle + f[1:])

    def defect_slopes(self) -> tuple[Array, Array, Array]:
        """The defects' derivatives by the node before and the node after, and by the parameters.

        The last has the defects themselves as a final column.
        """
        x, h, size = self.states, self.mesh.steps[:, None, None], self.states.shape[1]
        f, eye = self.node_slopes, np.eye(size)
        middle = self.rates(self._middle(f[..., -1], self.calming), 0.5, slopes=True)
        ends, inner = f[..., :size], middle[..., :size]
        bending = h / 2 * (inner if self.calming is None else inner @ self.calming)
        before = -eye - h / 6 * (ends[:-1] + 2 * inner + bending @ ends[:-1])
        after = eye - h / 6 * (ends[1:] + 2 * inner - bending @ ends[1:])
        rest = f[:-1, :, size:] + 4 * middle[..., size:] + f[1:, :, size:]
        rest[..., :-1] += bending @ (f[:-1, :, size:-1] - f[1:, :, size:-1])
        rest *= -h / 6
        rest[..., -1] += x[1:] - x[:-1]
        return before, after, rest

    def misses(self, slopes: bool = False) -> Array:
        """The weighted path less the data, then each known start's miss; with `slopes`, as `Field.seen`."""
        seen, count = self._seen(slopes), len(self.system.observed)
        (seen[..., -1] if slopes else seen)[:, :count] -= np.nan_to_num(self.samples.series.values)
        pinned = self.scale[[self.system.states.index(name) for name in self.system.initial]]
        weight = np.hstack([self.samples.weight, np.outer(self.samples.place == 0, _PINNED / pinned)])
        return seen * (weight[..., None] if slopes else weight)

    def beliefs(self) -> Array:
        """(p,) the weight of each free parameter's prior, beside data that count for their effective size."""
        priors = np.array([self.system.parameters[name].prior for name in self.system.free])
        return np.sqrt(self.samples.inflation) / priors

    def _middle(self, rates: Array, calming: Array | None) -> Array:
        bend = self.mesh.steps[:, None] / 8 * (rates[:-1] - rates[1:])
        bend = bend if calming is None else np.einsum("mij,mj->mi", calming, bend)
        return (self.states[:-1] + self.states[1:]) / 2 + bend

    def _seen(self, slopes: bool) -> Array:
        with np.errstate(all="ignore"):
            return self.system.field.seen(self.path, self.estimates, self.context, slopes)


class Linear:
    """A fit's least-squares problem, linearised and with the states eliminated.

    Tables have a column for each free parameter, and the residual as the last.

    Attributes:
        chi_square: at the fit itself; infinite if the problem could not be set up.
        seen: (n, k, p + 1) the weighted misses that no move of the states can take up.
        pushed: (m - 1, d, p + 1) likewise, the weighted defects.
        response: (m, d, p + 1) the move of the states that takes up the rest.
        shaping: (p,) which parameters are in the observation map.
        gain: (d, p) how much each parameter magnifies each state in the observations, as a logarithm.
            The defects are magnified alike. Otherwise a longer arm would shrink them with its angle.
        gram, belief: (p + 1, p + 1) the products of those columns, and of the priors.
    """

    def __init__(self, fit: Fit) -> None:
        mesh, size = fit.mesh, fit.states.shape[1]
        misses, (before, after, defects) = fit.misses(True), fit.defect_slopes()
        trust = 1.0 if fit.samples.distrust is None else 1 / fit.samples.distrust[mesh.row[1:]]
        weight = fit.memory * trust * mesh.joined * np.sqrt(fit.samples.step / mesh.steps.clip(1e-300))
        self._weight = weight[:, None, None] * np.diag(1 / fit.scale)
        if fit.calming is not None:
            # In a stiff step the rule magnifies a small departure, so measure it at the node instead.
            self._weight = self._weight @ inverted(after)
        self._before, self._after, defects = (self._weight @ part for part in (before, after, defects))
        self._at, self._sight, misses = mesh.at, misses[..., :size], misses[..., size:]
        self.shaping = np.any(misses[:, : len(fit.system.observed), :-1] != 0, axis=(0, 1))
        self.gain = self._gain(fit)
        defects[..., :-1] += defects[..., -1:] * self.gain
        priors = fit.beliefs()[:, None] * np.c_[np.eye(len(fit.estimates)), fit.estimates]
        self.belief = priors.T @ priors
        self.chi_square = float(
            np.sum(misses[..., -1] ** 2) + np.sum(defects[..., -1] ** 2) + self.belief[-1, -1]
        )
        self._factor, failed = lapack.dpbtrf(self._bands(fit.scale), lower=True)
        self.response = self.projected(misses, defects)
        self.seen = misses - self._sight @ self.response[mesh.at]
        self.pushed = defects - self._before @ self.response[:-1] - self._after @ self.response[1:]
        self.gram = sum(gram_of(table) for table in (self.seen, self.pushed)) + np.zeros(self.belief.shape)
        if failed or not np.isfinite(self.chi_square + self.gram.sum()):
            self.chi_square = np.inf

    def weighted(self, defects: Array) -> Array:
        """Other (m - 1, d) defects with this problem's weights."""
        return np.einsum("mij,mj->mi", self._weight, defects)

    def left_by(self, defects: Array) -> Array:
        """What no move of the states takes up of other (m - 1, d, c) defects: the rows of `seen`, `pushed`.

        These are the columns that further terms in the rates would have.
        """
        count, defects = defects.shape[2], self._weight @ defects
        response = self.projected(np.zeros((*self._sight.shape[:2], count)), defects)
        pushed = defects - self._before @ response[:-1] - self._after @ response[1:]
        return np.vstack([(-self._sight @ response[self._at]).reshape(-1, count), pushed.reshape(-1, count)])

    def projected(self, misses: Array, defects: Array) -> Array:
        """(m, d, c) the change of the states that best matches each of these columns."""
        moments = np.zeros((len(defects) + 1, *defects.shape[1:]))
        moments[self._at] = self._sight.mT @ misses
        moments[:-1] += self._before.mT @ defects
        moments[1:] += self._after.mT @ defects
        return self.solved(moments)

    def solved(self, moments: Array) -> Array:
        """(m, d, c) columns times the inverse of the states' own normal matrix."""
        flat = moments.reshape(-1, moments.shape[2])
        return lapack.dpbtrs(self._factor, flat, lower=True)[0].reshape(moments.shape)

    def _gain(self, fit: Fit) -> Array:
        states, count = fit.system.states, len(fit.system.observed)
        if not self.shaping.any():
            return np.zeros((len(states), len(self.shaping)))
        rows = slice(None, None, len(fit.samples) // 150 + 1)
        nudges = np.vstack([np.zeros(len(states)), np.diag(1e-3 * fit.scale)])
        points = (fit.path[rows] + nudges[:, None]).reshape(-1, len(states))
        context = {key: np.tile(v[rows], len(nudges)) if np.ndim(v) else v for key, v in fit.context.items()}
        seen = fit.system.field.seen(points, fit.estimates, context, slopes=True)[:, :count]
        seen = seen.reshape(len(nudges), -1, *seen.shape[1:]) * fit.samples.weight[rows, :, None]
        changes = (seen[1:] - seen[0]).reshape(len(states), -1, seen.shape[-1])
        sight = changes[..., -1]
        gain = np.einsum("jn,jnp->jp", sight, changes[..., len(states) : -1])
        gain = np.nan_to_num(gain / np.sum(sight**2, axis=1, keepdims=True))
        for j in (j for j, name in enumerate(states) if name not in fit.system.dynamics):
            gain[j] = gain[j - 1]
        return gain

    def _bands(self, scale: Array) -> Array:
        count, size = len(self._before) + 1, len(scale)
        panel = np.zeros((count, 3 * size, size))
        panel[self._at, :size] = self._sight.mT @ self._sight
        panel[:-1, :size] += self._before.mT @ self._before
        panel[1:, :size] += self._after.mT @ self._after
        panel[:-1, size : 2 * size] = self._after.mT @ self._before
        column = np.arange(size)
        bands = np.array([panel[:, column + band, column].ravel() for band in range(2 * size)])
        # A state that nothing fixes then stays where it is.
        bands[0] = bands[0] * (1 + 1e-15) + np.tile(1e-10 / scale**2, count)
        return bands


def gram_of(table: Array) -> Array:
    """The products of the columns along a table's last axis."""
    flat = table.reshape(-1, table.shape[-1])
    return flat.T @ flat


def inverse(gram: Array) -> Array:
    """The inverse of a Gram matrix in any units. A direction that it lacks gets a huge variance."""
    scale = np.sqrt(np.abs(np.diagonal(gram, axis1=-2, axis2=-1))).clip(1e-70)
    outer = scale[..., None] * scale[..., None, :]
    return inverted(gram / outer + 1e-12 * np.eye(gram.shape[-1])) / outer


def inverted(matrices: Array) -> Array:
    """The inverses of a stack of matrices, or NaN if one has none."""
    try:
        return np.asarray(np.linalg.inv(matrices))
    except np.linalg.LinAlgError:
        return np.full(matrices.shape, np.nan)


def solution(matrix: Array, right: Array) -> Array:
    """That of one small linear system, or NaN if it has none."""
    if not len(right):
        return right
    *_, solved, failed = lapack.dgesv(matrix, right)
    return np.full(len(right), np.nan) if failed else np.asarray(solved)
