"""A set of terms together with its fitted simulation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vid2dae.prepare.noise import robust_spread
from vid2dae.series import Array, Mask
from vid2dae.sodas.shooting import Fit, Flow, Samples, shoot
from vid2dae.sodas.stepwise import Support
from vid2dae.systems.mechanics.equations import Equations
from vid2dae.systems.mechanics.library import Candidate


@dataclass(frozen=True)
class Solution:
    """A fit of the terms `support` of `library`. Its parameters are their coefficients, then each
    coordinate's offset from rest. `sizes` are typical coefficients for the whole library, and
    `white` is the white part of each coordinate's noise."""

    names: tuple[str, ...]
    library: tuple[Candidate, ...]
    build: Callable[[Sequence[str]], list[Candidate]]
    sizes: Array
    white: Array
    angles: Mask
    samples: Samples
    support: Support
    fit: Fit
    rivals: tuple[Solution, ...] = ()

    @cached_property
    def step(self) -> float:
        return float(np.median(np.diff(self.samples.t)))

    @cached_property
    def equations(self) -> Equations:
        return Equations(self.names, tuple(self.library[j] for j in self.support), self.step)

    @property
    def coefficients(self) -> Array:
        return self.fit.parameters[: len(self.support)]

    @property
    def offsets(self) -> Array:
        return self.fit.parameters[len(self.support) :]

    @property
    def flow(self) -> Flow:
        count = len(self.names)
        sizes = np.r_[self.sizes[list(self.support)], self.motion]
        return Flow(self.equations.rate, lambda state, p: state[:count] + p[len(p) - count :], sizes)

    @cached_property
    def motion(self) -> Array:
        """The RMS motion within runs that errors are judged against.

        For an angle it is a radian at most; distances all share the largest of theirs.
        """
        runs = [self.samples.values[rows] for rows in self.samples.runs()]
        size = np.vstack([run - run.mean(axis=0) for run in runs]).std(axis=0) + self.samples.noise / 10
        return np.where(self.angles, np.minimum(size, 1), np.max(size, where=~self.angles, initial=0))

    @property
    def duration(self) -> float:
        """That of the longest run."""
        t, run = self.samples.t, self.samples.run
        return float(np.bincount(run[1:], np.diff(t) * (np.diff(run) == 0)).max())

    @property
    def frequencies(self) -> Array:
        """Those of small oscillations, in radians per unit time, slowest first."""
        return self.equations.modes(self.coefficients, self.motion)

    @property
    def period(self) -> float:
        """That of the slowest small oscillation, or the longest run's duration if that is shorter."""
        return min([self.duration, *(2 * np.pi / self.frequencies[:1])])

    @property
    def scatter(self) -> Array:
        """Each coordinate's RMS residual, without the outliers."""
        return np.array([robust_spread(column) for column in (self.fit.residual / self.samples.unevenness).T])

    def refitted(
        self, memory: float | None = None, samples: Samples | None = None, states: Array | None = None
    ) -> Solution:
        new = replace(self, samples=samples or self.samples)
        start = self.fit.states if states is None else states
        fit = shoot(
            new.flow, new.samples, self.fit.parameters, start, memory or self.fit.memory, self.fit.free
        )
        return replace(new, fit=fit)

    def renamed(self, names: tuple[str, ...]) -> Solution:
        """The same equations in coordinates of other names."""
        return replace(
            self,
            names=names,
            library=tuple(self.build(names)),
            rivals=tuple(r.renamed(names) for r in self.rivals),
        )

    def with_terms(self, support: Support, coefficients: Array) -> Solution:
        """Other terms at these first guesses, not yet fitted."""
        used = set().union(*(self.library[j].term.variables for j in support))
        free = [
            *range(len(support)),
            *(len(support) + i for i, name in enumerate(self.names) if name in used),
        ]
        fit = replace(self.fit, parameters=np.r_[coefficients, self.offsets], free=np.array(free, np.intp))
        return replace(self, support=support, fit=fit, rivals=())
