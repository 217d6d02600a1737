"""The steps from a table to a model: relations, a first guess in weak form, the search, and its verdict."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import comb

import numpy as np

from vid2dae.engine import errors
from vid2dae.engine.fit import Fit
from vid2dae.engine.rates import difference
from vid2dae.engine.score import CLOSE, Ranked, behind, is_unbroken, rank
from vid2dae.engine.solver import solve
from vid2dae.engine.verdict import LOST, NEAR, judge
from vid2dae.errors import InputError
from vid2dae.model import Model
from vid2dae.prepare.gaps import complete_rows
from vid2dae.series import Array, TimeSeries
from vid2dae.sodas.algebraic import LEAST_ROWS, AlgebraicFinder
from vid2dae.sodas.library import polynomials
from vid2dae.systems import progress
from vid2dae.systems.first_order import subjects, unmeasured
from vid2dae.systems.first_order.constraints import (
    ENOUGH_RUNS,
    Rules,
    as_weights,
    assign,
    is_asked,
    is_copy,
)
from vid2dae.systems.first_order.flows import scheme_of
from vid2dae.systems.first_order.offers import DEGREE, Offer
from vid2dae.systems.first_order.priors import Priors
from vid2dae.systems.first_order.record import SHORT, TOLERANCE, Record, carries_over, clean
from vid2dae.systems.first_order.results import Outcome, reported
from vid2dae.systems.first_order.search import FEW, refitted, search
from vid2dae.systems.options import Options

# An unmeasured state is sought beside so many measured ones at most.
_VERY_FEW = 3
# Equations that are priced below this for each state leave an unmeasured one nothing to simplify.
_PLAIN = 8.0
# In weak form, a column follows no law if this share of its rate is unexplained, and follows one below this.
_LAWLESS, _LAWFUL = 0.25, 0.1


def discover(series: TimeSeries, options: Options, priors: Priors) -> Model:
    series = _without_empty_runs(series)
    inputs = series.select(list(options.inputs))
    states = series.select([name for name in series.names if name not in inputs.names])
    if empty := [name for name in series.names if not np.isfinite(series[name]).any()]:
        raise InputError(f"{series.source} has no values of {', '.join(empty)}; leave it out (--states)")
    states, noise, outliers = clean(states)
    progress.step("Looking for relations among the columns")
    finder = _relations(states, noise, options, priors)
    moving = [j for j, name in enumerate(states.names) if name not in finder.constants_]
    record = Record(
        states.select([states.names[j] for j in moving]), noise[:, moving], inputs, *priors.restate(finder)
    )
    if len(series) < SHORT and not is_asked(options):  # so few rows keep almost any relation
        copies = [relation for relation in record.relations if is_copy(relation) and relation.is_exact]
        record = replace(record, relations=copies, invariants=[])
    # Trial equations may blow up. That shows as a fit that fails, and is no news to the user.
    with np.errstate(all="ignore"):
        outcome = _Inquiry(options, priors).best(record) if moving else Outcome(record, {}, None)
        return reported(outcome, series, finder, options, priors, outliers)


def _without_empty_runs(series: TimeSeries) -> TimeSeries:
    """Leave out runs with under two measured rows, which have no motion to follow."""
    counts = np.bincount(series.run, np.isfinite(series.values).any(axis=1))
    return series.rows(counts[series.run] > 1) if counts.max(initial=0) > 1 else series


def _relations(series: TimeSeries, noise: Array, options: Options, priors: Priors) -> AlgebraicFinder:
    """The fitted algebraic finder. Too few rows for products of columns still show their sums."""
    degree, rows = options.degree, len(complete_rows(series, noise)[0])
    if degree is None:
        fitting = (k for k in (DEGREE, 1, 0) if comb(len(series.names) + k, k) <= rows)
        degree = next(fitting, DEGREE) if rows >= LEAST_ROWS and not is_asked(options) else DEGREE
    finder = priors.finder(
        polynomials(series.names, degree),
        n_constraints=options.constraints,
        known=[as_weights(text, series.names) for text in options.known],
        algebraic=options.algebraic,
        method=options.method,
        noise=noise,
    ).fit(series)
    if np.bincount(series.run).max() < SHORT:  # the finder's windows may then average a whole cycle away
        for name in np.compress(carries_over(series), series.names):
            finder.constants_.pop(name, None)
    if still := sorted(finder.constants_.keys() & {n for r in finder.relations_ for n in r.variables}):
        raise InputError(
            f"{', '.join(still)} is constant in {series.source}; write its value in the known relation"
        )
    return finder


@dataclass(frozen=True)
class _Inquiry:
    """Whole hypotheses in order of plausibility. Each is tried only if those before leave room for it."""

    options: Options
    priors: Priors

    def best(self, record: Record) -> Outcome:
        """With the domain's approximate relations if they give plain equations, and otherwise without."""
        rough = self.priors.approximate(record) if self.options.method == "auto" else None
        most, record = self.options.constraints, record.thinned()
        if rough is None or (most is not None and len(rough.relations) > most):
            return self._with_or_without_relations(record)
        rough = rough.thinned()
        outcome = self._searched(rough, assign(rough, self.options, self.priors))
        drivers = {name for flow in scheme_of(outcome.fit).flows for name in flow.law.variables or [""]}
        if outcome.is_ok and drivers <= self.priors.substrates(rough).keys():
            return outcome
        exact = self._with_or_without_relations(replace(record, notes=rough.remarks))
        return exact if exact.is_ok else outcome

    def _with_or_without_relations(self, record: Record) -> Outcome:
        rules = assign(record, self.options, self.priors)
        if not rules:
            return self._as_ode(record)
        outcome = self._searched(record, rules)
        is_sure = is_asked(self.options) or self.priors.substrates(record) or len(record.series.names) > FEW
        if is_sure or (outcome.is_ok and record.series.run_count >= ENOUGH_RUNS):
            return outcome
        other = self._as_ode(record)
        if other.follows != outcome.follows:
            return other if other.follows else outcome
        return outcome if _lag(outcome.fit, other.fit) < 0 else other

    def _as_ode(self, record: Record) -> Outcome:
        outcome = self._searched(record, {})
        if self.options.method == "paper":
            return outcome
        lawless = [name for name, share in outcome.unexplained.items() if share > _LAWLESS]
        lawful = [name for name, share in outcome.unexplained.items() if share < _LAWFUL]
        is_split = lawless and lawful and len(lawless + lawful) == len(outcome.unexplained)
        if is_split and not outcome.is_ok and record.samples.longest >= SHORT:
            driven = self._searched(record.driven_by(lawless), {})
            if driven.is_ok:
                return replace(driven, lawless=tuple(lawless))
        if self.options.degree or not np.isfinite(outcome.fit.linear.chi_square):
            return outcome
        fuller, shifted = self._with_unmeasured(outcome), self._over_baseline(outcome)
        if shifted is not outcome and (fuller is outcome or _lag(shifted.fit, fuller.fit) < 0):
            outcome = fuller = shifted
        return self._with_subjects(outcome, fuller)

    def _over_baseline(self, outcome: Outcome) -> Outcome:
        """A lone signal that falls may be an amount that runs out, read by an instrument with an offset."""
        record = outcome.record
        (x, *others), within = record.path.values(), np.diff(record.series.run) == 0
        if others or _is_plain(outcome):
            return outcome
        if np.any(np.bincount(record.series.run[1:], np.diff(x) * within) > 0):
            return outcome
        progress.step("Trying a baseline under the signal")
        ranking = search(Offer(record, {}, self.options, self.priors, True, baseline=True).first_guess())
        flows = scheme_of(ranking[0].fit).flows
        # Polynomials and sums of terms take up an offset by themselves.
        if len(flows) != 1 or not flows[0].law.grids or not (lead := -_lag(ranking[0].fit, outcome.fit)) > 0:
            return outcome
        return _overtaken(outcome, ranking, lead)

    def _with_subjects(self, outcome: Outcome, fuller: Outcome) -> Outcome:
        """Runs that differ may pass for a further term, or for the unmeasured state that `fuller` has.

        Their differences excuse a miss only if they remove it.
        """
        series, best = outcome.record.series, fuller
        if series.run_count < ENOUGH_RUNS or len(series.names) > FEW or _is_plain(outcome):
            return best
        if outcome.is_ok and not is_unbroken(outcome.fit):  # chaos, which no run's own constants would tame
            return best
        progress.step("Trying runs that differ somewhat")
        for start in dict.fromkeys([outcome, fuller]):
            if (start.is_hopeless and fuller.follows) or not (fit := subjects.differing(start.fit)):
                continue
            is_simpler = len(fit.system.states) < len(best.fit.system.states)
            if _lag(fit, best.fit) < -CLOSE * (best.is_ok and not is_simpler):
                varied = replace(start, verdict=judge(search(fit)))
                best = varied if varied.follows else best
        return best

    def _with_unmeasured(self, outcome: Outcome) -> Outcome:
        fit, scheme = outcome.fit, scheme_of(outcome.fit)
        is_possible = len(scheme.states) <= _VERY_FEW and scheme.frame.amounts >= set(scheme.states)
        if _is_plain(outcome) or not is_possible:
            return outcome
        progress.step("Trying a state that no column shows")
        if not (seeds := list(unmeasured.seeds(fit, outcome.record.path))):
            return outcome
        seed = rank(seeds)[0].fit
        lost = errors.scatter(seed) > LOST * 2 * fit.samples.spread
        if lost.any() or not _lag(seed, fit) < CLOSE:
            return outcome
        ranking = search(unmeasured.widened(seed))
        if not (lead := -_lag(ranking[0].fit, fit)) > CLOSE * outcome.is_ok:
            return outcome
        return _overtaken(outcome, ranking, lead)

    def _searched(self, record: Record, rules: Rules) -> Outcome:
        """The best rates under these constraints. Where complexes may drive them, linear ones come first."""
        is_paper = self.options.method == "paper"
        is_narrow = bool(rules and self.priors.substrates(record)) and not is_paper
        for is_wide in (False, True) if is_narrow else (True,):
            offer = Offer(record, rules, self.options, self.priors, is_wide)
            ranking = refitted(offer.first_guess()) if is_paper else search(offer.first_guess())
            progress.step("Predicting data that are left out of the fit")
            verdict = judge(ranking, NEAR + 2 * record.lag)
            is_noise = verdict.fit.samples.inflation < 3 or verdict.miss < 3 * TOLERANCE
            outcome = Outcome(record, rules, verdict, {m.variable: m.unexplained for m in offer.motions})
            if (outcome.follows and is_noise) or record.lag or len(offer.states) > FEW + 1:
                break
        return outcome


def _overtaken(outcome: Outcome, ranking: list[Ranked], lead: float) -> Outcome:
    """With the verdict on another hypothesis, which has the old winner for a runner-up if they differ."""
    is_rival = not outcome.is_hopeless and difference(ranking[0].fit, outcome.fit) > NEAR
    rivals = [*ranking, Ranked(outcome.fit, lead)] if is_rival else ranking
    return replace(outcome, verdict=judge(sorted(rivals, key=lambda entry: entry.behind)))


def _is_plain(outcome: Outcome) -> bool:
    """Whether the equations are exact, or so short and leave so little that nothing more need be tried."""
    scheme, samples = scheme_of(outcome.fit), outcome.fit.samples
    is_short = scheme.price < _PLAIN * len(scheme.states) and samples.inflation < 1.5
    return outcome.is_ok and (is_short or outcome.is_exact)


def _lag(fit: Fit, other: Fit) -> float:
    """How far one fit is behind another, once both have the noise of the closer and the longer memory."""
    if not np.isfinite(fit.linear.chi_square + other.linear.chi_square):
        return behind(fit, other)
    memory = max(fit.memory, other.memory)
    pair = [each if each.memory == memory else solve(replace(each, memory=memory)) for each in (fit, other)]
    noise = errors.reweighted(min(pair, key=lambda each: np.log(errors.scatter(each)).sum())).samples
    shared = (replace(each.samples, noise=noise.noise, inflation=noise.inflation) for each in pair)
    alike = (replace(each, samples=own).rescaled() for each, own in zip(pair, shared, strict=True))
    return behind(*(solve(each, refine=False) for each in alike))
