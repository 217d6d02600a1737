"""Putting the findings together as a model, with a status that they have earned."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vid2dae.expr.notation import Notation
from vid2dae.expr.parser import read
from vid2dae.expr.terms import Term, format_sum
from vid2dae.model import Model, parts
from vid2dae.series import Array, TimeSeries
from vid2dae.sodas.algebraic import AlgebraicFinder
from vid2dae.sodas.relation import Relation
from vid2dae.systems.first_order.conserved import invariants, linear_invariants
from vid2dae.systems.first_order.draft import Draft
from vid2dae.systems.first_order.priors import Priors
from vid2dae.systems.first_order.system import Rule
from vid2dae.systems.options import Options

# A longer accident would interest nobody.
WORTH_SHOWING = 4


def assemble(
    draft: Draft, series: TimeSeries, finder: AlgebraicFinder, options: Options, priors: Priors, outliers: int
) -> Model:
    words = Notation(series.names, series.labels)
    constraints, accidents = _constraints(draft, options)
    has_equations = draft.outcome is not None and not draft.is_hopeless
    model = Model(
        status="ok" if not draft.faults else "partial" if constraints or has_equations else "none",
        system=priors.system,
        variables=series.names,
        labels=series.labels,
        units=series.units,
        time_unit=series.time_unit,
        constraints=constraints,
        invariants=_invariants([_measured(r, series) for r in draft.findings.invariants if not r.doubtful]),
        refinements=tuple(
            parts.Refinement(str(s.removed) if s.removed else None, s.singular_values, s.nullity, s.condition)
            for s in finder.refinements_
        ),
        notes=(*draft.findings.notes, *_notes(finder, accidents, outliers, series, words)),
        warnings=(*draft.faults, *_cautions(draft, options, words)),
        evidence=parts.Evidence(series),
    )
    return _with_dynamics(model, draft, series, priors) if has_equations else model


def _with_dynamics(model: Model, draft: Draft, series: TimeSeries, priors: Priors) -> Model:
    outcome = draft.outcome
    assert outcome is not None
    system, data = outcome.fit.system, draft.findings.series
    simulated = replace(outcome.pieces.series, values=outcome.fit.simulated)
    if draft.follows:
        totals = [draft.refitted(relation) for relation in draft.rules if relation.values]
        others = [relation for relation in draft.findings.invariants if relation not in draft.rules]
        implied = linear_invariants(system, draft.errors, whole=priors.counts_particles)
        # Approximate rates neither imply nor keep the true totals, so those are taken from the data.
        kept = (
            [r for r in others if not r.doubtful]
            if draft.findings.tolerance
            else invariants(implied, others, simulated)
        )
        conserved = [*totals, *kept] if data.run[-1] else []
        conserved = [replace(r, values=tuple(r.evaluate(draft.starts).tolist())) for r in conserved]
        quantities = tuple(priors.quantities(system, draft.covariance, draft.findings))
        model = replace(model, invariants=_invariants(conserved), quantities=quantities)
    shown = data.rows(outcome.rows)
    return replace(
        model,
        dynamics=tuple(
            parts.Equation(rule.variable, 1, _text(rule.weights, rule.terms), _listed(rule, error.weights))
            for rule, error in zip(system.rates, draft.errors.rates, strict=True)
        ),
        validation=parts.Validation(100 * outcome.error, "%", outcome.horizon, outcome.restarted)
        if outcome.error < 1e3
        else None,
        runs=tuple(
            parts.Run(
                float(data.t[rows][0]),
                float(data.t[rows][-1]),
                {name: float(x[k]) for name, x in draft.starts.items()},
                rows.stop - rows.start,
            )
            for k, rows in enumerate(data.runs())
        ),
        evidence=parts.Evidence(shown, replace(shown, values=outcome.fit.simulated)),
    )


def _constraints(draft: Draft, options: Options) -> tuple[tuple[parts.Constraint, ...], list[Relation]]:
    """The constraints, and the doubtful relations that the equations turn out not to keep."""
    found, accidents = [], []
    for relation in draft.findings.relations:
        rule = draft.rules.get(relation)
        if (
            not rule
            and relation.doubtful
            and relation.holds
            and options.constraints is None
            and draft.breaks(relation)
        ):
            accidents.append(relation)
            continue
        final = draft.refitted(relation)
        listed = _listed(Rule("", final.terms, final.coefficients), final.stderr)
        found.append(
            parts.Constraint(
                str(final), listed, final.distance, final.doubtful, rule.variable if rule else None
            )
        )
    return tuple(found), accidents


def _measured(invariant: Relation, series: TimeSeries) -> Relation:
    """The invariant with its mean in each run."""
    sums = np.ma.masked_invalid(invariant.evaluate(series.columns))
    return replace(
        invariant, values=tuple(float(np.ma.filled(sums[rows].mean(), np.nan)) for rows in series.runs())
    )


def _invariants(relations: Sequence[Relation]) -> tuple[parts.Invariant, ...]:
    return tuple(parts.Invariant(str(r), r.values) for r in relations if np.all(np.isfinite(r.values)))


def _equation(relation: Relation, words: Notation) -> str:
    return f"{words.expression(read(str(relation)))} = 0"


def _text(weights: Array, terms: Sequence[Term]) -> str:
    return format_sum(zip(weights.tolist(), terms, strict=True))


def _listed(rule: Rule, stderr: Array) -> tuple[parts.Coefficient, ...]:
    return tuple(
        parts.Coefficient(str(term), float(weight), float(error) if 0 < error < np.inf else None)
        for term, weight, error in zip(rule.terms, rule.weights, stderr, strict=True)
    )


def _notes(
    finder: AlgebraicFinder, accidents: list[Relation], outliers: int, series: TimeSeries, words: Notation
) -> list[str]:
    notes = [
        f"{words.symbol(name)} stays at {value:.4g} within its noise, so it is left out of the equations."
        for name, value in finder.constants_.items()
    ]
    if outliers:
        notes.append(f"{outliers} outlying value{'s were' if outliers > 1 else ' was'} set aside.")
    notes += [
        f"{_equation(relation, words)} fits these runs, but the equations do not keep it from other starts, "
        "so it is taken for an accident. Runs that vary more initial values would settle that."
        for relation in accidents
        if len(relation.terms) <= WORTH_SHOWING
    ]
    if series.run[-1] == 0 and any(relation.leading.degree == 1 for relation in finder.relations_):
        notes.append("With one run, a total that would differ between runs appears as a constraint.")
    return notes


def _cautions(draft: Draft, options: Options, words: Notation) -> list[str]:
    relations, fixed = draft.findings.relations, {rule.variable for rule in draft.rules.values()}
    cautions = [
        f"the data miss {_equation(relation, words)} by {relation.misfit:.1f} times their noise"
        for relation in relations
        if not relation.holds
    ]
    if draft.outcome and not draft.faults and not draft.findings.tolerance:
        name, miss = max(draft.outcome.pattern.items(), key=lambda item: item[1])
        if miss:
            cautions.append(
                f"the simulation misses {words.symbol(name)} systematically, by {miss:.1%} of its spread, "
                "so a small effect is not in the equations"
            )
    if options.constraints is not None and len(relations) < options.constraints:
        cautions.append(
            f"only {len(relations)} of the {options.constraints} constraints asked for hold in the data"
        )
    if unfixed := [words.symbol(name) for name in options.algebraic if name not in fixed]:
        cautions.append(f"no relation fixes {', '.join(unfixed)}, which therefore cannot be algebraic")
    return cautions
