"""The algebraic finder: relations among the states, found one at a time while the library shrinks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator

from vid2dae.series import Array, TimeSeries
from vid2dae.sodas.fitting import fit_relation
from vid2dae.sodas.library import polynomials
from vid2dae.sodas.moments import Moments
from vid2dae.sodas.noise import resolve_noise
from vid2dae.sodas.refinement import Complexity, refine
from vid2dae.sodas.relation import Relation
from vid2dae.sodas.search import Search
from vid2dae.sodas.targets import explain
from vid2dae.sodas.terms import ONE, Term, variable
from vid2dae.sodas.windows import Windows


class AlgebraicFinder(BaseEstimator):
    def __init__(
        self,
        library: Sequence[Term] | None = None,
        *,
        degree: int = 2,
        targets: Mapping[Term, Sequence[Term]] | None = None,
        n_constraints: int | None = None,
        algebraic: Sequence[str] = (),
        method: str = "auto",
        noise: float | Mapping[str, float] | Array | None = None,
        tolerance: float | Mapping[str, float] = 0.0,
    ) -> None:
        self.library = library
        self.degree = degree
        self.targets = targets
        self.n_constraints = n_constraints
        self.algebraic = algebraic
        self.method = method
        self.noise = noise
        self.tolerance = tolerance

    def fit(self, data: Any, y: None = None) -> Self:
        series = data if isinstance(data, TimeSeries) else TimeSeries.from_frame(data)
        self.noise_ = resolve_noise(series, self.noise)
        complete = np.isfinite(series.values).all(axis=1)
        tolerance = self.tolerance
        by_name = (
            dict(tolerance) if isinstance(tolerance, Mapping) else dict.fromkeys(series.names, tolerance)
        )
        self._windows = windows = Windows.of(series.rows(complete), self.noise_[complete], by_name)
        self.invariants_: list[Relation] = []
        self.refinements_: list[Any] = []
        self.constants_: dict[str, float] = {}
        if self.targets is not None:
            self.relations_ = [explain(windows, target, terms) for target, terms in self.targets.items()]
            return self
        for name in series.names:
            level = fit_relation(windows, [variable(name), ONE])
            if level.holds:
                self.constants_[name] = -float(level.coefficients[1])
        library = polynomials(series.names, self.degree) if self.library is None else list(self.library)
        library = [term for term in library if not term.variables & self.constants_.keys()]
        complexity = Complexity(list(dict.fromkeys([*self.algebraic, *reversed(series.names)])))
        self.relations_, self.library_ = [], library
        if len(library) < 2:
            return self
        search = Search(Moments(windows, library), complexity)
        while len(self.relations_) != self.n_constraints:
            relation = search.next(self.library_, self.relations_)
            if relation is None:
                break
            self.relations_.append(relation)
            self.library_ = refine(library, self.relations_, complexity)[-1][1]
        return self

    def refit(self, terms: Sequence[Term]) -> Relation:
        """The relation on exactly these terms in the fitted data, with the first one's coefficient 1."""
        return fit_relation(self._windows, terms)
