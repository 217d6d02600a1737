"""The data that a system is fitted to, and the mesh of times at which its states are sought."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from vid2dae.prepare.inputs import between
from vid2dae.series import Array, Indices, Mask, TimeSeries

# Nothing is fitted more finely than this share of a column's spread, which the mesh can still deliver.
FINEST = 1e-5


@dataclass(frozen=True, eq=False)
class Samples:
    """Measured columns, in the order of the system's `observed`, and what is believed of their errors.

    Attributes:
        series: the values, NaN where missing. Each run is simulated from a start of its own.
        noise: (n, k) the size of each value's error.
        inputs: (n,) values by name: the system's inputs, and first guesses of its algebraic variables.
        tolerance: the share of the spread by which the instrument may be off in any pattern at all.
        bodies: a label for each column. Those that share one are the axes of one position, and are
            judged together. By default each column stands alone.
        inflation: how many samples are worth one independent sample.
        distrust: (n,) a factor on the noise, and on how far the path may depart from the equations.
    """

    series: TimeSeries
    noise: Array
    inputs: Mapping[str, Array] = field(default_factory=dict)
    tolerance: float = FINEST
    bodies: tuple[int, ...] = ()
    inflation: float = 1.0
    distrust: Array | None = None

    def __len__(self) -> int:
        return len(self.series)

    @cached_property
    def place(self) -> Indices:
        """Each row's position in its run."""
        return self.series.places()

    @cached_property
    def longest(self) -> int:
        """The rows of the longest run."""
        return int(self.place.max()) + 1

    @cached_property
    def step(self) -> float:
        """The mean time between samples."""
        steps = np.diff(self.series.t)[self.place[1:] > 0]
        return float(steps.mean()) if len(steps) else 1.0

    @cached_property
    def spread(self) -> Array:
        """(k,) the RMS motion of each column's body within runs, which errors are judged against."""
        values, run = self.series.values, self.series.run
        known, starts = np.isfinite(values), np.flatnonzero(self.place == 0)
        means = np.add.reduceat(np.nan_to_num(values), starts) / np.add.reduceat(known * 1.0, starts).clip(1)
        variance = np.nansum((values - means[run]) ** 2, axis=0) / known.sum(axis=0).clip(1)
        spread = np.sqrt(self.by_body(variance))
        return np.where(spread > 0, spread, np.abs(means).max(axis=0).clip(1e-100))

    @cached_property
    def weight(self) -> Array:
        """(n, k) one over the noise, and zero where a value is missing."""
        noise = np.maximum(self.noise, FINEST * self.spread)
        noise = noise if self.distrust is None else noise * self.distrust[:, None]
        return np.where(np.isfinite(self.series.values), 1 / noise, 0.0)

    def by_body(self, squares: Array) -> Array:
        """(k,) each column's value replaced by the sum over its body."""
        return np.equal.outer(self.bodies, self.bodies) @ squares if self.bodies else squares

    def rows(self, keep: Mask | Indices, run: Indices | None = None) -> Samples:
        """Some of the rows. `run` labels all rows anew, to split them."""
        series = (self.series if run is None else replace(self.series, run=run)).rows(keep)
        inputs = {name: values[keep] for name, values in self.inputs.items()}
        distrust = None if self.distrust is None else self.distrust[keep]
        return replace(self, series=series, noise=self.noise[keep], inputs=inputs, distrust=distrust)

    def without(self, hidden: Mask) -> Samples:
        """The same rows, with the values of some missing."""
        values = np.where(hidden[:, None], np.nan, self.series.values)
        return replace(self, series=replace(self.series, values=values))


@dataclass(frozen=True, eq=False)
class Mesh:
    """A node at every sample, and more between them where the motion needs it.

    Attributes:
        t, run: (m,) the nodes' times and runs.
        at: (n,) the node of each sample.
        inputs: the inputs at the samples.
    """

    t: Array
    run: Indices
    at: Indices
    inputs: Mapping[str, Array]
    _contexts: dict[float, dict[str, Array]] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, samples: Samples) -> Mesh:
        return cls(samples.series.t, samples.series.run, np.arange(len(samples)), samples.inputs)

    @cached_property
    def joined(self) -> Mask:
        """(m - 1,) which intervals lie within a run."""
        return np.diff(self.run) == 0

    @cached_property
    def steps(self) -> Array:
        """(m - 1,) the intervals' lengths, zero between runs."""
        return np.diff(self.t) * self.joined

    @cached_property
    def row(self) -> Indices:
        """(m,) the last sample at or before each node."""
        return np.searchsorted(self.at, np.arange(len(self.t)), side="right") - 1

    def context(self, fraction: float = 0.0) -> dict[str, Array]:
        """The time and the inputs at the nodes, or this `fraction` of the way through each interval."""
        if fraction not in self._contexts:
            t, run = (self.t[:-1] + fraction * self.steps, self.run[:-1]) if fraction else (self.t, self.run)
            self._contexts[fraction] = {"t": t, **self._inputs_at(t, run)}
        return self._contexts[fraction]

    def divided(self, parts: Indices) -> tuple[Mesh, Indices, Array]:
        """With each interval in so many parts; and for each new node, the old node before and how far on."""
        parts = np.append(parts, 1)
        first = np.cumsum(parts) - parts
        old = np.repeat(np.arange(len(parts)), parts)
        fraction = (np.arange(len(old)) - first[old]) / parts[old]
        t = self.t[old] + fraction * np.append(self.steps, 0)[old]
        return Mesh(t, self.run[old], first[self.at], self.inputs), old, fraction

    def _inputs_at(self, t: Array, run: Indices) -> dict[str, Array]:
        if not self.inputs:
            return {}
        known, times, owner = np.column_stack(list(self.inputs.values())), self.t[self.at], self.run[self.at]
        parts = [between(times[owner == k], known[owner == k])(t[run == k]) for k in range(owner[-1] + 1)]
        return dict(zip(self.inputs, np.vstack(parts).T, strict=True))
