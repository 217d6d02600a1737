"""The steps from a table to a model: relations, algebraic variables, rates, and a check by simulation."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from math import comb

import numpy as np

from vid2dae.errors import InputError
from vid2dae.model import Model
from vid2dae.prepare.gaps import is_complete
from vid2dae.series import TimeSeries
from vid2dae.sodas.algebraic import LEAST_ROWS, AlgebraicFinder
from vid2dae.sodas.library import polynomials
from vid2dae.sodas.refinement import Complexity, Reduction
from vid2dae.sodas.relation import Relation
from vid2dae.sodas.smoothing import smooth
from vid2dae.systems.first_order.assembly import assemble
from vid2dae.systems.first_order.cleaning import clean
from vid2dae.systems.first_order.conserved import conserving
from vid2dae.systems.first_order.draft import HOPELESS, MOST_TERMS, Draft
from vid2dae.systems.first_order.known import as_weights
from vid2dae.systems.first_order.priors import Findings, Priors
from vid2dae.systems.first_order.rates import Libraries, difficulty, find_rates
from vid2dae.systems.first_order.revision import revise
from vid2dae.systems.first_order.structure import assign, by_structure, is_usable
from vid2dae.systems.first_order.system import Rule, System
from vid2dae.systems.first_order.ties import Tie, refit_with, tied
from vid2dae.systems.first_order.validation import refine
from vid2dae.systems.options import Options

# Mass action is quadratic, and so are the classic flows.
DEGREE = 2
# Unless a degree is given, cubic terms are tried too where they make a library no larger than this.
MOST_CUBIC = 56
# A relation known to this relative error is not refitted by simulation, which is less exact.
EXACT = 1e-5
# Its weights are rounded to this many digits, which clears the rounding error from 1 or 5.5.
DIGITS = 9


def discover(series: TimeSeries, options: Options, priors: Priors) -> Model:
    finder = _finder(series, options, priors)
    series = _without_empty_runs(series)
    cleaned, noise, outliers = clean(series)
    finder.noise = noise
    finder.fit(cleaned)
    if still := sorted(finder.constants_.keys() & {n for r in finder.relations_ for n in r.variables}):
        raise InputError(
            f"{', '.join(still)} is constant in {series.source}; write its value in the known relation"
        )
    moving = [j for j, name in enumerate(series.names) if name not in finder.constants_]
    cleaned = cleaned.select([series.names[j] for j in moving])
    findings = priors.restate(
        Findings(cleaned, noise[:, moving], finder.relations_, finder.invariants_), finder
    )
    return assemble(_best_draft(findings, options, priors), series, finder, options, priors, outliers)


def _finder(series: TimeSeries, options: Options, priors: Priors) -> AlgebraicFinder:
    if empty := [name for name in series.names if not np.isfinite(series[name]).any()]:
        raise InputError(f"{series.source} has no values of {', '.join(empty)}; leave it out (--states)")
    return priors.finder(
        polynomials(series.names, DEGREE if options.degree is None else options.degree),
        n_constraints=options.constraints,
        known=[as_weights(text, series.names) for text in options.known],
        algebraic=options.algebraic,
        method=options.method,
    )


def _without_empty_runs(series: TimeSeries) -> TimeSeries:
    """Leave out runs with under two measured rows, which have no motion to follow."""
    counts = np.bincount(series.run, np.isfinite(series.values).any(axis=1))
    return series.rows(counts[series.run] > 1) if counts.max(initial=0) > 1 else series


def _best_draft(findings: Findings, options: Options, priors: Priors) -> Draft:
    """The DAE with the domain's approximate relations if that is a plain one, and otherwise without."""
    rough = priors.approximate(findings) if options.method == "auto" else None
    if rough is None or (options.constraints is not None and len(rough.relations) > options.constraints):
        return _draft(findings, options, priors)
    draft = _draft(rough, options, priors)
    if draft.is_plain(priors.likely_terms(rough)):
        return draft
    exact = _draft(replace(findings, notes=rough.remarks), options, priors)
    return draft if exact.faults else exact


def _draft(findings: Findings, options: Options, priors: Priors) -> Draft:
    """The DAE that these relations lead to, refined and checked by simulation."""
    series = findings.series
    if not series.names:
        return Draft(findings, series, {}, [])
    smoothed = smooth(series)
    if is_complete(smoothed.values).sum() < LEAST_ROWS:
        return Draft(findings, smoothed, {}, [], obstacle="too few rows hold every column to find dynamics")
    relations = [relation for relation in findings.relations if is_usable(relation)]
    order = _preference(findings, relations, options, priors)
    rules = assign(relations, [r for r in findings.invariants if not r.doubtful], order, smoothed)
    algebraic = [rule.variable for rule in rules.values()]
    differential = [name for name in series.names if name not in algebraic]
    libraries = _libraries(findings, [r for r in rules if not r.values], algebraic, options, priors)
    try:
        draft = Draft(
            findings, smoothed, rules, find_rates(findings, differential, libraries, options.method)
        )
    except InputError as error:
        return Draft(findings, smoothed, rules, [], obstacle=str(error))
    if not any(motion.terms for motion in draft.motions):
        return draft
    return _refined(draft, options, priors)


def _refined(draft: Draft, options: Options, priors: Priors) -> Draft:
    """Fit the weights by simulation, revise the terms, and impose the ties that the data allow."""
    findings = draft.findings
    slack = np.array([findings.tolerance.get(name, 0.0) for name in findings.series.names])
    promising = all(len(m.terms) <= MOST_TERMS and m.unexplained < HOPELESS for m in draft.motions)
    outcome = refine(
        _system(draft), findings.series, np.hypot(findings.noise, slack), draft.smoothed, fit=promising
    )
    draft = replace(draft, outcome=outcome)
    if not outcome.fit.slopes.size:  # it was too far off to be fitted
        return draft
    is_near = draft.follows or (not outcome.restarted and max(outcome.excess.values()) < HOPELESS)
    if options.method == "auto" and is_near:
        outcome = revise(outcome, priors.required_terms(findings))
        draft = replace(draft, outcome=outcome)
    if not draft.follows:
        return draft
    system = outcome.fit.system
    laws, balances = priors.ties(system), conserving(system, draft.errors) if priors.counts_particles else []
    attempts = (refit_with(outcome, ties) for ties in ([*laws, *balances], laws, balances))
    final = next((stricter for stricter in attempts if stricter is not outcome), outcome)
    return replace(draft, outcome=final, objections=tuple(priors.objections(final.fit.system, findings)))


def _system(draft: Draft) -> System:
    """The first guess, with the weights held that a simulation would only blur."""
    findings = draft.findings
    rates = tuple(Rule(motion.variable, motion.terms, motion.coefficients) for motion in draft.motions)
    guesses = {
        rule.variable: float(np.nanmedian(findings.series[rule.variable])) for rule in draft.rules.values()
    }
    held = [
        Tie(((1.0, rule, term),), float(f"{rule.weight(term):.{DIGITS}g}"))
        for relation, rule in draft.rules.items()
        if _is_exact(relation) or (findings.tolerance and relation.leading.degree == 1)
        for term in rule.terms[1:]
    ]
    return tied(System(rates, tuple(draft.rules.values()), guesses), held)


def _is_exact(relation: Relation) -> bool:
    return bool(np.all(relation.stderr <= EXACT * np.abs(relation.coefficients)))


def _libraries(
    findings: Findings, relations: list[Relation], algebraic: list[str], options: Options, priors: Priors
) -> Libraries:
    names, degree = findings.series.names, DEGREE if options.degree is None else options.degree
    whole = polynomials(names, degree)
    complexity = Complexity(
        [*(name for name in priors.roles(findings)[1] if name in algebraic), *algebraic, *names]
    )
    refined = Reduction(whole, relations, complexity).library
    further = [polynomials(names, 1)] if degree > 1 or relations else []
    if relations and degree > 1:
        further.append(whole)
    if options.degree is None and comb(len(names) + DEGREE + 1, DEGREE + 1) <= MOST_CUBIC:
        further.append(polynomials(names, DEGREE + 1))
    return Libraries(refined, priors.likely_terms(findings), further)


def _preference(findings: Findings, relations: list[Relation], options: Options, priors: Priors) -> list[str]:
    """The variables, the most plainly algebraic first.

    The user's choice leads, then the domain's, then the relations' structure. Where that ties, the
    variable whose own differential equation is harder to find is the algebraic one.
    """
    names = findings.series.names
    drivers, passive = priors.roles(findings)
    chosen = [name for name in dict.fromkeys([*options.algebraic, *drivers, *passive]) if name in names]
    rest = [name for name in reversed(names) if name not in chosen]
    structure, effort = by_structure(relations, names), dict.fromkeys(names, (0.0, 0.0))
    involved = [name for name in rest if any(name in relation.variables for relation in relations)]
    tied_ = [a for a in involved if any(structure[a] == structure[b] for b in involved if b != a)]
    if len(relations) > len(chosen) and tied_:
        library = Libraries(polynomials(names, DEGREE if options.degree is None else options.degree))
        with suppress(InputError):
            effort |= {m.variable: difficulty(m) for m in find_rates(findings, tied_, library, "auto")}
    return chosen + sorted(rest, key=lambda name: (structure[name], -effort[name][0], -effort[name][1]))
