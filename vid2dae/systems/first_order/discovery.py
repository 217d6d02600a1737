"""The steps from a table to a model: relations, algebraic variables, rates, and a check by simulation."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from vid2dae.errors import InputError
from vid2dae.model import Model
from vid2dae.series import TimeSeries
from vid2dae.sodas.algebraic import AlgebraicFinder
from vid2dae.sodas.library import polynomials
from vid2dae.sodas.refinement import Complexity, Reduction
from vid2dae.sodas.smoothing import smooth
from vid2dae.systems.first_order.assembly import assemble
from vid2dae.systems.first_order.cleaning import clean
from vid2dae.systems.first_order.draft import Draft
from vid2dae.systems.first_order.known import as_weights
from vid2dae.systems.first_order.priors import Findings, Priors
from vid2dae.systems.first_order.rates import difficulty, find_rates
from vid2dae.systems.first_order.structure import assign, by_structure, is_usable
from vid2dae.systems.first_order.system import Rule, System
from vid2dae.systems.first_order.validation import refine
from vid2dae.systems.options import Options

# Mass action is quadratic, and so are the classic flows.
DEGREE = 2


def discover(series: TimeSeries, options: Options, priors: Priors) -> Model:
    degree = DEGREE if options.degree is None else options.degree
    empty = [name for name in series.names if not np.isfinite(series[name]).any()]
    if empty:
        raise InputError(f"{series.source} has no values of {', '.join(empty)}; leave it out (--states)")
    finder = AlgebraicFinder(
        polynomials(series.names, degree),
        n_constraints=options.constraints,
        known=[as_weights(text, series.names) for text in options.known],
        algebraic=options.algebraic,
        method=options.method,
    )
    cleaned, noise, outliers = clean(series)
    finder.set_params(noise=noise).fit(cleaned)
    moving = [j for j, name in enumerate(series.names) if name not in finder.constants_]
    cleaned = cleaned.select([series.names[j] for j in moving])
    findings = Findings(cleaned, noise[:, moving], finder.relations_, finder.invariants_)
    findings = priors.restate(findings, finder)
    draft = None
    if options.method == "auto" and (rough := priors.approximate(findings)):
        kept = sum(not relation.doubtful for relation in rough.relations)
        if options.constraints is None or kept <= options.constraints:
            draft = _draft(rough, degree, options, priors)
    if draft is None or draft.faults:
        exact = _draft(findings, degree, options, priors)
        draft = draft if draft is not None and exact.faults else exact
    return assemble(draft, series, finder, options, priors, outliers)


def _draft(findings: Findings, degree: int, options: Options, priors: Priors) -> Draft:
    """The DAE that these relations lead to, refined and checked by simulation."""
    series = findings.series
    if not series.names:
        return Draft(findings, {}, [])
    smoothed = smooth(series)
    relations = [relation for relation in findings.relations if is_usable(relation)]
    order, first_to_go = _preference(findings, degree, options, priors)
    rules = assign(relations, [r for r in findings.invariants if not r.doubtful], order, smoothed)
    algebraic = [rule.variable for rule in rules.values()]
    complexity = Complexity([*(name for name in first_to_go if name in algebraic), *algebraic, *series.names])
    binding = [relation for relation in rules if not relation.values]
    library = Reduction(polynomials(series.names, degree), binding, complexity).library
    likely = [term for term in priors.likely_terms(findings) if term in library]
    differential = [name for name in series.names if name not in algebraic]
    try:
        motions = find_rates(findings, differential, library, likely, options.method)
    except InputError as error:
        return Draft(findings, rules, [], obstacle=str(error))
    rates = tuple(Rule(motion.variable, motion.terms, motion.coefficients) for motion in motions)
    if not any(rule.terms for rule in rates) or not np.isfinite(smoothed.values).all(axis=1).any():
        return Draft(findings, rules, motions)
    system = System(
        rates, tuple(rules.values()), {name: float(np.nanmedian(series[name])) for name in algebraic}
    )
    slack = np.array([findings.tolerance.get(name, 0.0) for name in series.names])
    return Draft(findings, rules, motions, refine(system, series, np.hypot(findings.noise, slack), smoothed))


def _preference(
    findings: Findings, degree: int, options: Options, priors: Priors
) -> tuple[list[str], list[str]]:
    """The variables, the most plainly algebraic first; and those that the rates should do without.

    The user's choice leads, then the domain's, then the relations' structure. Where that ties, the
    variable whose own differential equation is harder to find is the algebraic one.
    """
    names = findings.series.names
    drivers, passive = priors.roles(findings)
    chosen = [name for name in dict.fromkeys([*options.algebraic, *drivers, *passive]) if name in names]
    open_ = [r for r in findings.relations if is_usable(r)]
    rest = [name for name in reversed(names) if name not in chosen]
    structure, effort = by_structure(open_, names), dict.fromkeys(names, (0.0, 0))
    tied = [name for name in rest if any(name in r.variables for r in open_)]
    if len(open_) > len(chosen) and len({structure[name] for name in tied}) < len(tied):
        library = Reduction(polynomials(names, degree), open_, Complexity(passive + rest)).library
        with suppress(InputError):
            effort |= {m.variable: difficulty(m) for m in find_rates(findings, tied, library, [], "auto")}
    rest.sort(key=lambda name: (structure[name], -effort[name][0], -effort[name][1]))
    return chosen + rest, passive
