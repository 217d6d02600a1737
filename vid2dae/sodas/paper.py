"""The paper's search (Jayadharan et al., Algorithm 1), with the settings of its authors' scripts.

Each term is fitted against the rest by LASSO, and the shrunken fits are ranked by their score. Shrinkage is
what keeps accidents down: after a refit, any long sum of smooth curves scores as well as a true relation.
"""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, TypeVar

import numpy as np

from vid2dae.expr.terms import ONE, Term, Values, common_factor
from vid2dae.series import Array
from vid2dae.sodas.fitting import fit_relation
from vid2dae.sodas.independence import Surface
from vid2dae.sodas.moments import ROUNDING, Moments
from vid2dae.sodas.refinement import Complexity, Reduction
from vid2dae.sodas.regression import ALPHAS, THRESHOLDS, Design, sparse_fit
from vid2dae.sodas.relation import Relation
from vid2dae.sodas.windows import Windows

T = TypeVar("T")


@dataclass
class PaperSearch:
    """Algorithm 1 on `smoothed` values. The final refit and its test use the raw `windows`."""

    windows: Windows
    smoothed: Values
    solver: Any
    alpha: float | None
    threshold: float | None
    score: str
    condition_gain: float | None  # None: the count is given, so the condition number stops nothing
    n_jobs: int | None
    _fitted: dict[tuple[Term, ...], Relation] = field(default_factory=dict)

    def propose(
        self, moments: Moments, reduction: Reduction, accepted: Sequence[Relation]
    ) -> Relation | None:
        """The best-ranked relation that holds within the noise and is new.

        That test stands where the authors' scripts compare each winner with the known answer.
        """
        surface, winner = Surface(self.windows, accepted), None
        for relation in self.ranking(reduction, accepted):
            if relation.holds and surface.is_cut_by(relation):
                if not self._improves(reduction, [*accepted, relation]):
                    return None
                return replace(relation, doubtful=moments.may_be_accident(relation, reduction.library))
            winner = winner or replace(relation, doubtful=True)
        return winner if self.condition_gain is None else None

    def ranking(self, reduction: Reduction, accepted: Sequence[Relation]) -> Iterator[Relation]:
        """The candidates, in the order in which the authors would take them.

        Conservation laws come first, from the linear terms with an intercept. Once there is one, the whole
        library is fitted without an intercept. Weaker penalties follow only if all that is passed over.
        """
        library = tuple(reduction.library)
        linear = tuple(term for term in library if term.degree <= 1)
        wholes = [library, tuple(term for term in library if term != ONE)]
        if any(relation.leading.degree == 1 for relation in accepted):
            wholes.reverse()
        design = cache(self._design)
        seen: set[Relation] = set()
        for alpha in ALPHAS if self.alpha is None and self.solver == "lasso" else [self.alpha]:
            threshold = min(THRESHOLDS[0], alpha or 1.0) if self.threshold is None else self.threshold
            for stage, terms in enumerate([linear, *wholes]):
                for chosen in self._by_score(terms, design(terms), alpha, threshold) if terms else ():
                    relation = self._refit(chosen, reduction.complexity, threshold)
                    if relation not in seen and (stage or relation.is_sum):
                        seen.add(relation)
                        yield relation

    def _by_score(
        self, library: Sequence[Term], design: Design, alpha: float | None, threshold: float
    ) -> Iterator[list[Term]]:
        """Each term with those that fit it, the best fit first."""
        cases = ((j, self.solver, alpha, threshold, self.score) for j in design.varying)
        fits = zip(each(design.scored, cases, self.n_jobs), design.varying, strict=True)
        for (_, support), target in sorted(fits, key=lambda fit: -fit[0][0]):
            if set(support) - set(design.intercept):
                yield [library[j] for j in (target, *support)]

    def _refit(self, terms: list[Term], complexity: Complexity, threshold: float) -> Relation:
        """The relation on the raw samples, without common factors or negligible terms.

        The scripts' last threshold is in the data's units. A weight within its own error has no units.
        """
        factor = common_factor(terms)
        key = tuple(complexity.sort([term / factor for term in terms]))
        if key not in self._fitted:
            self._fitted[key] = fit_relation(self.windows, key)
        relation = self._fitted[key]
        parts = {t: abs(w) * np.std(t.evaluate(self.smoothed)) for w, t in relation.combination if t != ONE}
        least = min(parts, key=parts.__getitem__)
        if relation.is_long and (
            parts[least] < threshold * max(parts.values()) or not relation.needs_each_term
        ):
            return self._refit([term for term in key if term != least], complexity, threshold)
        return relation

    def explain(self, target: Term, candidates: Sequence[Term]) -> Relation:
        """The relation of one target within its restricted library."""
        library = list(dict.fromkeys([target, *candidates]))
        weights = self._design(library).fit(0, self.solver, self.alpha, self.threshold)
        relation = fit_relation(self.windows, [target, *(library[j] for j in np.flatnonzero(weights))])
        return replace(relation, doubtful=not relation.holds)

    def _design(self, library: Sequence[Term]) -> Design:
        return Design(np.column_stack([term.evaluate(self.smoothed) for term in library]))

    def _improves(self, reduction: Reduction, relations: Sequence[Relation]) -> bool:
        """Algorithm 1's reason to go on: the condition number falls, or the library is still singular."""
        if self.condition_gain is None:
            return True
        refined = Reduction(reduction.steps[0][1], relations, reduction.complexity)
        before, after = self._condition(reduction.library), self._condition(refined.library)
        return before**2 * ROUNDING > 1 or before > self.condition_gain * after

    def _condition(self, library: Sequence[Term]) -> float:
        matrix = np.column_stack([term.evaluate(self.smoothed) for term in library] or [np.ones(1)])
        lengths = np.linalg.norm(matrix, axis=0)
        return float(np.linalg.cond(matrix / np.where(lengths > 0, lengths, 1.0)))


def fit_rate(
    design: Array, rate: Array, solver: Any, alpha: float | None, threshold: float | None
) -> tuple[Array, Array, float]:
    """Sparse weights for a smoothed derivative, the covariance of those kept, and the share unexplained."""
    weights = sparse_fit(design, rate, solver=solver, alpha=alpha, threshold=threshold)
    residual, inverse = rate - design @ weights, np.linalg.pinv(design[:, weights != 0])
    # Smoothing correlates neighbouring residuals; this is the usual allowance for it.
    echo = np.clip(residual[1:] @ residual[:-1] / (residual @ residual + 1e-300), 0, 0.99)
    covariance = inverse @ inverse.T * residual.var() * (1 + echo) / (1 - echo)
    return weights, covariance, float(np.linalg.norm(residual) / (np.linalg.norm(rate) + 1e-300))


def each(job: Callable[..., T], cases: Iterable[tuple[Any, ...]], n_jobs: int | None) -> list[T]:
    """`job(*case)` for each case. joblib is loaded only if processes may be wanted."""
    if n_jobs is None and "joblib" not in sys.modules:
        return [job(*case) for case in cases]
    from joblib import Parallel, delayed

    return list(Parallel(n_jobs)(delayed(job)(*case) for case in cases))
