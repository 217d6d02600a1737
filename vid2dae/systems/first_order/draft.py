"""One candidate DAE, and the reasons, if any, not to trust it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vid2dae.expr.notation import Notation
from vid2dae.expr.terms import Term
from vid2dae.prepare.gaps import is_complete
from vid2dae.series import Array, TimeSeries
from vid2dae.sodas.relation import Relation
from vid2dae.sodas.selection import Motion
from vid2dae.systems.first_order.priors import Findings
from vid2dae.systems.first_order.system import Rule, System
from vid2dae.systems.first_order.validation import Outcome

# A simulation follows a variable if it misses by less than this share of the spread, beyond the noise.
FOLLOWS = 0.03
# ... and equations that miss by this much are not worth showing.
HOPELESS = 0.3
# An equation with more terms is a curve fit, and not a law.
MOST_TERMS = 6
# ... as is one with this many powers of one variable, unless it follows the data to this share.
SERIES, EXACT = 3, 1e-4
# A term is established if its weight is this many standard errors from zero.
ESTABLISHED = 3.5
# Restarted pieces show nothing unless a change of the start grows this much in each, as in chaos.
CHAOTIC = 3.0
# The flow breaks a relation if it carries nearby points off it by this share of the terms' own change.
BROKEN = 0.02
# The variance given to a weight that the data do not limit; it stays finite when squared.
UNKNOWN = 1e100
ADVICE = "a state may be unmeasured, or the rates may need a higher --degree or be other than polynomial"


@dataclass(frozen=True, eq=False)
class Draft:
    findings: Findings
    smoothed: TimeSeries
    rules: dict[Relation, Rule]  # the relations that fix a variable
    motions: list[Motion]
    outcome: Outcome | None = None
    obstacle: str = ""  # why no equations could be sought
    objections: tuple[str, ...] = ()  # variables whose equation the domain rules out

    @cached_property
    def misses(self) -> dict[str, float]:
        """The variables that the simulation does not follow, and by what share of their spread."""
        if self.outcome is None:
            return {}
        spread, tolerance = self.outcome.pieces.spread, self.findings.tolerance
        allowed = {name: FOLLOWS + 2 * tolerance.get(name, 0.0) / spread[name] for name in spread}
        return {name: miss for name, miss in self.outcome.excess.items() if not miss <= allowed[name]}

    @property
    def follows(self) -> bool:
        outcome = self.outcome
        return (
            outcome is not None
            and not self.misses
            and not (outcome.restarted and outcome.growth < CHAOTIC and not outcome.chaotic)
        )

    @property
    def is_hopeless(self) -> bool:
        differential = [self.misses.get(motion.variable, 0.0) for motion in self.motions]
        unexplained = [motion.unexplained for motion in self.motions]
        return not self.follows and min(np.maximum(differential, unexplained), default=1.0) > HOPELESS

    @cached_property
    def faults(self) -> list[str]:
        """Why the status cannot be "ok"."""
        series = self.findings.series
        symbol = Notation(series.names, series.labels).symbol
        if not series.names:
            return ["no column changes by more than its noise"]
        if self.outcome is None or self.is_hopeless:
            return [self.obstacle or f"no sparse first-order equations fit the data; {ADVICE}"]
        if self.misses:
            name = max(self.misses, key=self.misses.__getitem__)
            miss = f"misses {symbol(name)} by {self.misses[name]:.0%} of its spread beyond the noise"
            return [
                f"the simulation {miss if self.misses[name] < 10 else 'runs away from the data'}; {ADVICE}"
            ]
        if not self.follows:
            return [
                f"the simulation follows the data for only {self.outcome.horizon:.3g} at a time; {ADVICE}"
            ]
        faults = []
        for rule, error in zip(self.outcome.fit.system.rates, self.errors.rates, strict=True):
            rate = symbol(rule.variable, 1)
            if rule.variable in self.objections or self._is_curve_fit(rule):
                faults.append(
                    f"{rate} follows these data, but looks like a curve fit and not a law; {ADVICE}"
                )
            elif np.any(np.abs(rule.weights) < ESTABLISHED * error.weights):
                faults.append(f"the data do not establish every term of {rate}; add runs from other starts")
        return faults

    def _is_curve_fit(self, rule: Rule) -> bool:
        """Whether it is long, is a power series in one variable, or is not short and leaves a pattern."""
        assert self.outcome is not None
        names = frozenset().union(*(term.variables for term in rule.terms))
        is_series = any(sum(term.variables <= {name} for term in rule.terms) >= SERIES for name in names)
        is_inexact = not self.findings.tolerance and self.outcome.pattern[rule.variable] > 0
        is_exact = self.outcome.error < EXACT
        return not is_exact and (
            len(rule.terms) > MOST_TERMS or is_series or (len(rule.terms) >= SERIES and is_inexact)
        )

    def is_plain(self, likely: Sequence[Term]) -> bool:
        """Whether it has no fault, and its rates hold only the `likely` terms."""
        rates = self.outcome.fit.system.rates if self.outcome else ()
        return not self.faults and all(set(rule.terms) <= set(likely) for rule in rates)

    @cached_property
    def covariance(self) -> Array:
        assert self.outcome is not None
        fit = self.outcome.fit
        if fit.slopes.size and np.isfinite(fit.chi_square + fit.slopes.sum()):
            with np.errstate(over="ignore", invalid="ignore"):  # a weight may be wholly undetermined
                return np.nan_to_num(self.outcome.pieces.covariance(fit), nan=UNKNOWN).clip(-UNKNOWN, UNKNOWN)
        errors = [*(motion.stderr for motion in self.motions), *(r.stderr[1:] for r in self.rules)]
        return np.diag(np.concatenate(errors) ** 2)

    @cached_property
    def errors(self) -> System:
        """The system with each weight replaced by its standard error."""
        assert self.outcome is not None
        return self.outcome.fit.system.with_parameters(np.sqrt(np.abs(np.diag(self.covariance))), first=0.0)

    @cached_property
    def starts(self) -> dict[str, Array]:
        """Each variable at the start of each run: fitted where the simulation began there, else smoothed."""
        assert self.outcome is not None
        series = self.findings.series
        values = self.smoothed.values.copy()
        fitted = self.outcome.fit.simulated
        values[self.outcome.rows] = np.where(np.isfinite(fitted), fitted, values[self.outcome.rows])
        known = is_complete(values)
        first = np.nan_to_num([values[rows][np.argmax(known[rows])] for rows in series.runs()])
        return dict(zip(series.names, first.T, strict=True))

    def refitted(self, relation: Relation) -> Relation:
        """The relation with the weights that the simulation settled on, if it took part."""
        if relation not in self.rules or self.outcome is None or self.is_hopeless:
            return relation
        k = list(self.rules).index(relation)
        weights, errors = (system.constraints[k].weights for system in (self.outcome.fit.system, self.errors))
        if self.findings.tolerance and not errors.any() and relation.misfit > EXACT:
            return relation
        return replace(relation, coefficients=weights, covariance=np.diag(errors**2))

    def breaks(self, relation: Relation) -> bool:
        """Whether the flow changes the relation's sum at states that mix the data's own values anew."""
        if self.outcome is None or not self.follows:
            return False
        system, series = self.outcome.fit.system, self.outcome.pieces.series
        states = system.state(dict(zip(series.names, self.outcome.fit.simulated.T, strict=True)))
        mixed = np.random.default_rng(0).permuted(states, axis=1)
        with np.errstate(all="ignore"):
            before, after = (
                system.values(mixed + h * system.rate(mixed)) for h in (0, 1e-6 * self.outcome.horizon)
            )
        changes = np.array(
            [w * (term.evaluate(after) - term.evaluate(before)) for w, term in relation.combination]
        )
        return bool(
            np.nanmean(np.abs(changes.sum(axis=0))) > BROKEN * np.nanmean(np.abs(changes), axis=1).max()
        )
