"""The algebraic finder: relations among the states, found one at a time while the library shrinks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from vid2dae.errors import InputError
from vid2dae.expr.terms import ONE, Term, variable
from vid2dae.prepare.gaps import complete_rows, is_complete
from vid2dae.prepare.noise import resolve_noise
from vid2dae.series import Array, TimeSeries
from vid2dae.sodas.library import MOST_TERMS, polynomials
from vid2dae.sodas.paper import PaperSearch, check_solver, each
from vid2dae.sodas.refinement import Complexity, Reduction, Spectrum, Surface, spectra
from vid2dae.sodas.relation import Relation, fit_relation
from vid2dae.sodas.search import Search, explain, find_invariants, without_level_sets
from vid2dae.sodas.smoothing import smooth
from vid2dae.sodas.windows import Moments, Windows

if TYPE_CHECKING:
    import pandas as pd

# With fewer rows, noise cannot be told from signal.
LEAST_ROWS = 6


class AlgebraicFinder:
    """Find sparse algebraic relations among the columns of a time series.

    Parameters:
        library: candidate terms. By default, all monomials up to `degree`.
        targets: instead of one library, a restricted list of candidates for each target term. There is
            then one relation per target, in order, and the lists are never joined.
        n_constraints: how many relations to find, the most certain first. By default, all that hold.
        known: relations known beforehand, each as `{term: weight}` summing to zero. They are counted;
            one that the data contradict is marked doubtful and not used.
        algebraic: variables that leave the library first when terms tie in complexity.
        method: "auto" tests each relation against the noise. "paper" ranks as the SODAs authors do.
        noise: one standard deviation, one by name, or one per sample. By default it is estimated.
        tolerance: a systematic error that the data may have beside their noise, in their own units;
            one number, or one by name.
        n_jobs: processes for the targets, or for the paper's fits of each term against the rest.

    Parameters of the paper's method only:
        solver: "lasso", "stols" or a scikit-learn regressor; sequential thresholding follows each.
        alpha, threshold: penalties for scaled columns. By default the authors' 0.2 and 0.05, lowered if
            nothing holds; for `targets`, a Pareto sweep picks them.
        score: "r2", "aic" or "bic", which picks among the terms' fits.
        smoothing: "savgol", "spline" or None.
        condition_gain: the factor by which a relation must lower the library's condition number.

    Attributes:
        relations_: independent relations, as `Relation` objects.
        invariants_: sums that are constant within each run and differ between runs.
        constants_: the value of each column that moves no more than its noise. These leave the library.
        library_: the terms that remain, for the dynamics finder.
        refinements_: the library's `Spectrum` at the start and after each relation.
        noise_: the (samples, columns) noise that was used.
    """

    def __init__(
        self,
        library: Sequence[Term] | None = None,
        *,
        degree: int = 2,
        targets: Mapping[Term, Sequence[Term]] | None = None,
        n_constraints: int | None = None,
        known: Sequence[Mapping[Term, float]] = (),
        algebraic: Sequence[str] = (),
        method: str = "auto",
        noise: float | Mapping[str, float] | Array | None = None,
        tolerance: float | Mapping[str, float] = 0.0,
        n_jobs: int | None = None,
        solver: Any = "lasso",
        alpha: float | None = None,
        threshold: float | None = None,
        score: str = "r2",
        smoothing: str | None = "savgol",
        condition_gain: float = 1.01,
    ) -> None:
        self.library = library
        self.degree = degree
        self.targets = targets
        self.n_constraints = n_constraints
        self.known = known
        self.algebraic = algebraic
        self.method = method
        self.noise = noise
        self.tolerance = tolerance
        self.n_jobs = n_jobs
        self.solver = solver
        self.alpha = alpha
        self.threshold = threshold
        self.score = score
        self.smoothing = smoothing
        self.condition_gain = condition_gain

    def fit(self, X: TimeSeries | pd.DataFrame, y: None = None) -> Self:
        """Find the relations in a table `X` with a column `t`, and `run` if it has several. `y` is unused."""
        series = X if isinstance(X, TimeSeries) else TimeSeries.from_frame(X)
        self._check_options()
        library = self._initial_library(series)
        self.noise_ = resolve_noise(series, self.noise)
        rows, noise, measured = complete_rows(series, self.noise_)
        _check_size(series, len(rows), len(library))
        self._windows = Windows.of(rows, noise, self._tolerances(series), measured)
        self.relations_: list[Relation] = []
        self.invariants_: list[Relation] = []
        self.constants_: dict[str, float] = {}
        self.refinements_: list[Spectrum] = []
        self.library_: list[Term] = []
        if self.targets is None:
            self._refine(rows, library)
        else:
            job = self._paper(rows).explain if self.method == "paper" else partial(explain, self._windows)
            cases = ((t, _checked(series, [t, *terms])[1:]) for t, terms in self.targets.items())
            self.relations_ = each(job, cases, self.n_jobs)
        return self

    def refit(self, terms: Sequence[Term]) -> Relation:
        """The relation on exactly these terms in the fitted data, with the first one's coefficient 1."""
        return fit_relation(self._windows, terms)

    def _expected(self, moments: Moments) -> tuple[list[Relation], frozenset[str]]:
        """For a domain to override: relations to accept first, and the variables that they fully explain."""
        return [], frozenset()

    def _refine(self, rows: TimeSeries, library: list[Term]) -> None:
        """The loop of both methods: take the best relation, drop its most complex term, and repeat."""
        levels = {name: self.refit([variable(name), ONE]) for name in rows.names}
        self.constants_ = {name: -float(r.coefficients[1]) for name, r in levels.items() if r.holds}
        library = [t for t in library if not any(f.variables <= self.constants_.keys() for f, _ in t.powers)]
        complexity = Complexity([*self.algebraic, *reversed(rows.names)])
        given = [self._given(weights, complexity) for weights in self.known]
        self.relations_, self.library_ = given, library
        if not any(term.degree for term in library):
            return
        found = [relation for relation in given if relation.holds]
        moments = Moments(self._windows, library)
        expected, explained = self._expected(moments)
        for law in expected:
            if not self._has_enough(found) and (not given or Surface(self._windows, found).is_cut_by(law)):
                found.append(law)
        reduction = Reduction(library, found, complexity)
        rest = [term for term in library if not term.variables & explained]
        if not self._has_enough(found) and any(term.degree for term in rest):
            open_ = Moments(self._windows, rest) if explained else moments
            propose = (
                partial(self._paper(rows).propose, open_)
                if self.method == "paper"
                else Search(open_, complexity).propose
            )
            while not self._has_enough(found) and (relation := propose(reduction, found)):
                found.append(relation)
                reduction = Reduction(library, found, complexity)
        if self.method == "auto" and rows.run[-1] > 0:
            # Where the count cut the search short, the relations it left would crowd a deeper library.
            terms = [t for t in library if t.degree <= 1] if len(found) == self.n_constraints else library
            found = without_level_sets(self._windows, library, found, complexity)
            self.invariants_ = find_invariants(self._windows, terms, found, complexity)
            reduction = Reduction(library, found, complexity)
        if np.bincount(rows.run).max() < LEAST_ROWS:
            # The estimated noise is then mostly signal, and lets false relations pass.
            found = [replace(r, doubtful=r.doubtful or not r.is_exact) for r in found]
        self.relations_ = found + [relation for relation in given if not relation.holds]
        self.library_, self.refinements_ = reduction.library, spectra(moments, reduction)

    def _has_enough(self, found: list[Relation]) -> bool:
        if self.n_constraints is not None:
            return len(found) >= self.n_constraints
        # After a long relation that may be an accident, any further one would be doubtful too.
        return self.method == "auto" and any(r.doubtful and r.is_long for r in found)

    def _given(self, weights: Mapping[Term, float], complexity: Complexity) -> Relation:
        terms = complexity.sort([term for term, weight in weights.items() if weight])
        if not any(term.degree for term in terms):
            raise InputError("a known relation must hold at least one variable")
        relation = fit_relation(
            self._windows, terms, given=np.array([weights[term] for term in terms], float)
        )
        return replace(relation, doubtful=not relation.holds)

    def _paper(self, rows: TimeSeries) -> PaperSearch:
        if self.smoothing is not None:
            rows = smooth(rows, kind=self.smoothing)
            rows = rows.rows(is_complete(rows.values))
            _check_size(rows, len(rows), 0)
        gain = self.condition_gain if self.n_constraints is None else None
        options = self.solver, self.alpha, self.threshold, str(self.score), gain, self.n_jobs
        return PaperSearch(self._windows, rows.columns, *options)

    def _initial_library(self, series: TimeSeries) -> list[Term]:
        _checked(series, [*map(variable, self.algebraic), *(term for known in self.known for term in known)])
        if self.targets is not None:
            return []
        if self.library is None:
            return polynomials(series.names, self.degree)
        return _checked(series, list(dict.fromkeys(self.library)))

    def _tolerances(self, series: TimeSeries) -> dict[str, float]:
        given = self.tolerance
        by_name = dict(given) if isinstance(given, Mapping) else dict.fromkeys(series.names, given)
        _checked(series, [variable(name) for name in by_name])
        if not all(0 <= value < np.inf for value in by_name.values()):
            raise InputError(f"tolerance must be a distance of zero or more, not {given!r}")
        return by_name

    def _check_options(self) -> None:
        check_solver(self.solver)
        if self.method not in ("auto", "paper"):
            raise InputError(f"method must be 'auto' or 'paper', not {self.method!r}")
        if self.score not in ("r2", "aic", "bic"):
            raise InputError(f"score must be 'r2', 'aic' or 'bic', not {self.score!r}")
        if self.n_constraints is not None and self.n_constraints < len(self.known):
            raise InputError(
                f"{self.n_constraints} constraints are fewer than the {len(self.known)} known ones"
            )
        if self.targets is not None and (self.library is not None or self.known or self.n_constraints):
            raise InputError(
                "targets fix the library and the count, so leave out library, known and n_constraints"
            )


def _checked(series: TimeSeries, terms: list[Term]) -> list[Term]:
    if lacking := sorted(frozenset().union(*(term.variables for term in terms)) - set(series.names)):
        raise InputError(f"{series.source} has no column {', '.join(lacking)}")
    return terms


def _check_size(series: TimeSeries, rows: int, terms: int) -> None:
    advice = "lower the degree (--degree) or choose fewer columns (--states)"
    if terms > MOST_TERMS:
        raise InputError(f"the library has {terms:,} terms, over the limit of {MOST_TERMS:,}; {advice}")
    if rows < LEAST_ROWS or not series.names:
        counts = np.isfinite(series.values).sum(axis=0)
        sparse = [name for name, count in zip(series.names, counts, strict=True) if 2 * count < len(series)]
        cause = f"; {', '.join(sparse)} is mostly empty, so leave it out (--states)" if sparse else ""
        raise InputError(
            f"{series.source} has {rows} complete rows, and at least {LEAST_ROWS} are needed{cause}"
        )
    if rows < terms:
        raise InputError(
            f"{series.source} has {rows} complete rows, fewer than the library's {terms:,} terms; "
            f"add samples, {advice}"
        )
