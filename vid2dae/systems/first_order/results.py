"""What the first-order domains add to the assembled model: its relations, status, figures and notes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from vid2dae.engine import errors
from vid2dae.engine.fit import Fit
from vid2dae.engine.score import CLOSE
from vid2dae.engine.verdict import NEAR, Fault, Verdict, is_one_pass
from vid2dae.expr.notation import Notation
from vid2dae.expr.parser import read
from vid2dae.expr.terms import ONE
from vid2dae.expr.tree import Name, Node
from vid2dae.model import Model, parts
from vid2dae.series import TimeSeries
from vid2dae.sodas.algebraic import AlgebraicFinder
from vid2dae.sodas.relation import Relation
from vid2dae.systems.assembly import Finding, assemble
from vid2dae.systems.first_order import quantities, subjects, unmeasured
from vid2dae.systems.first_order.constraints import Rules, is_asked, weight_name
from vid2dae.systems.first_order.flows import scheme_of
from vid2dae.systems.first_order.priors import Priors
from vid2dae.systems.first_order.record import TOLERANCE, Record
from vid2dae.systems.options import Options
from vid2dae.systems.recording import written

# A longer accident would interest nobody.
_WORTH_SHOWING = 4


@dataclass(frozen=True, eq=False)
class Outcome:
    """The verdict on a record under some constraints; None if nothing in it moves.

    Attributes:
        unexplained: the share of each state's rate that the first guess left.
        lawless: the columns that were taken for inputs, as they follow no law.
    """

    record: Record
    rules: Rules
    verdict: Verdict | None
    unexplained: dict[str, float] = field(default_factory=dict)
    lawless: tuple[str, ...] = ()

    @property
    def fit(self) -> Fit:
        assert self.verdict is not None
        return self.verdict.fit

    @property
    def is_ok(self) -> bool:
        return self.verdict is not None and self.verdict.fault is None

    @property
    def is_exact(self) -> bool:
        """Whether what the equations leave is too small for any term to be sought in it."""
        return bool(errors.scatter(self.fit).max() <= TOLERANCE * self.fit.samples.spread.min())

    @property
    def is_hopeless(self) -> bool:
        return self.verdict is None or self.verdict.is_hopeless

    @property
    def follows(self) -> bool:
        return self.verdict is not None and self.verdict.predicts


def reported(
    outcome: Outcome,
    series: TimeSeries,
    finder: AlgebraicFinder,
    options: Options,
    priors: Priors,
    outliers: int,
) -> Model:
    record, verdict, words = outcome.record, outcome.verdict, Notation(series.names, series.labels)
    failures, differences = _failures(outcome, options, words), []
    if verdict and not verdict.is_hopeless:
        differences = list(subjects.differences(verdict.fit, words))
        outcome = replace(outcome, verdict=(verdict := subjects.typical(verdict)))
    columns = record.series.columns | record.inputs.columns
    constants = {name: np.full(len(record.series), value) for name, value in finder.constants_.items()}
    used = record.series.with_columns({name: (columns | constants)[name] for name in series.names})
    findings = [Finding(verdict, np.arange(len(used)))] if verdict else []
    finding = None if outcome.is_hopeless else findings[0]
    relations, kept, accidents = _sorted_out(outcome, options)
    constraints = tuple(_constraint(_refitted(r, outcome, finding), outcome.rules.get(r)) for r in relations)
    model = assemble(priors.system, used, findings, failures, constraints)
    figures = (
        (*priors.quantities(finding, record, outcome.rules), *quantities.constants(finding))
        if finding
        else ()
    )
    return replace(
        model,
        # A total that differs between runs was an input to the fit, and is an invariant to the user.
        inputs=tuple(name for name in model.inputs if name in series.names),
        runs=tuple(
            replace(r, inputs={k: v for k, v in r.inputs.items() if k in series.names}) for r in model.runs
        ),
        invariants=tuple(_invariants(outcome, kept, finding, model)),
        quantities=(*figures, *(spread for spread, _ in differences)),
        refinements=tuple(
            parts.Refinement(str(s.removed) if s.removed else None, s.singular_values, s.nullity, s.condition)
            for s in finder.refinements_
        ),
        notes=(
            *record.notes,
            *_notes(finder, accidents, outliers, words),
            *(_remarks(finding, words) if finding else ()),
            *(note for _, note in differences),
        ),
        warnings=(*model.warnings, *_cautions(outcome, options, words)),
    )


def _failures(outcome: Outcome, options: Options, words: Notation) -> list[str]:
    if (verdict := outcome.verdict) is None:
        return ["no column changes by more than its noise"]
    if outcome.lawless:
        names = ", ".join(map(words.symbol, outcome.lawless))
        return [
            f"no law was found for {names}, so the other equations take its values as measured; "
            f"if it is set from outside, pass --inputs {','.join(outcome.lawless)}"
        ]
    if verdict.fault in (Fault.MISSES, Fault.NO_FIT):
        held = ", ".join(map(words.symbol, verdict.predicted))
        advice = "a state or an input may be unmeasured, or the law may be of another kind"
        if options.constraints == len(outcome.record.relations):
            advice = f"more than {options.constraints} constraints may hold, {advice}"
        return [f"{verdict.reason}{f', though they predict {held}' * bool(held)}; {advice}"]
    if verdict.formless:
        rates = ", ".join(words.symbol(state, 1) for state in verdict.formless)
        way = "give your own law to vid2dae fit"
        way = "if it is a position, pass --system mechanics" if is_one_pass(verdict.fit) else way
        return [f"for {rates}, {verdict.reason}; add runs from other starts, or {way}"]
    if verdict.fault:
        return [f"{verdict.reason}; add runs from other starts" if outcome.follows else verdict.reason]
    doubtful = [_equation(relation, words) for relation in outcome.rules if relation.doubtful]
    return [f"the equations rest on {' and '.join(doubtful)}, which the data leave in doubt"] * bool(doubtful)


def _sorted_out(outcome: Outcome, options: Options) -> tuple[list[Relation], list[Relation], list[Relation]]:
    """The constraints; what one run keeps, where another would keep another value; and the accidents."""
    groups: tuple[list[Relation], list[Relation], list[Relation]] = [], [], []
    for relation in outcome.record.relations:
        is_alone = outcome.record.series.run_count == 1 and not is_asked(options)
        if relation in outcome.rules or not relation.holds or options.constraints is not None:
            groups[0].append(relation)
        elif (
            (relation.doubtful or not is_asked(options))
            and outcome.follows
            and _breaks(outcome.fit, relation)
        ):
            groups[2].append(relation)
        elif relation.doubtful and outcome.rules and options.method == "auto":
            continue  # beside established ones, it is nearly always an accident of runs that start alike
        elif not is_alone:
            groups[0].append(relation)
        elif outcome.follows and ONE in relation.terms:
            varying = [j for j, term in enumerate(relation.terms) if term != ONE]
            terms = tuple(relation.terms[j] for j in varying)
            groups[1].append(Relation(terms, relation.coefficients[varying], np.zeros((len(terms),) * 2)))
    return groups


def _breaks(fit: Fit, relation: Relation) -> bool:
    """Whether the flow changes the relation's sum at states that mix the data's own values anew."""
    mixed, field = np.random.default_rng(0).permuted(fit.path, axis=0), fit.system.field
    slopes = field.of(
        [w * term.tree() for w, term in relation.combination], mixed, fit.estimates, fit.context, True
    )
    changes = np.einsum(
        "ntd,nd->tn", slopes[..., : mixed.shape[1]], field.rates(mixed, fit.estimates, fit.context)
    )
    return bool(np.nanmean(np.abs(changes.sum(axis=0))) > NEAR * np.nanmean(np.abs(changes), axis=1).max())


def _refitted(relation: Relation, outcome: Outcome, finding: Finding | None) -> Relation:
    """The relation with the weights that the simulation settled on, if it took part and holds."""
    if relation not in outcome.rules or finding is None or not outcome.follows:
        return relation
    names = (weight_name(outcome.rules[relation], term) for term in relation.terms)
    weights, stderr = np.array([finding.estimate(Name(name)) for name in names]).T
    if outcome.record.lag and not stderr.any():  # it was held, at weights that have their own errors
        stderr = relation.stderr * (weights != 1)
    return replace(relation, coefficients=weights, covariance=np.diag(stderr**2))


def _constraint(relation: Relation, solves_for: str | None) -> parts.Constraint:
    listed = tuple(
        parts.Coefficient(str(term), weight, error if 0 < error < np.inf else None)
        for (weight, term), error in zip(relation.combination, relation.stderr.tolist(), strict=True)
    )
    return parts.Constraint(str(relation), listed, relation.distance, relation.doubtful, solves_for)


def _invariants(
    outcome: Outcome, kept: list[Relation], finding: Finding | None, model: Model
) -> Iterator[parts.Invariant]:
    """Those in the constraints, those that the rates imply, and the other sure ones that the rates keep."""
    record = outcome.record
    totals = [_refitted(relation, outcome, finding) for relation in outcome.rules if relation.values]
    others = [r for r in (*record.invariants, *kept) if r not in outcome.rules and not r.doubtful]
    # Approximate rates neither imply nor keep the true totals, so those are taken from the data.
    if outcome.follows and not record.lag:
        implied = list(quantities.conserved(outcome.fit))
        named = frozenset().union(*(relation.variables for relation in implied))
        fresh = (r for r in others if r.leading.degree > 1 or not r.variables & named)
        others = [*implied, *(r for r in fresh if not _breaks(outcome.fit, r))]
    for relation in (*totals, *others):
        if outcome.follows:
            starts = {
                name: np.array([run.initial[name] for run in model.runs]) for name in relation.variables
            }
            values = relation.evaluate(starts)
        else:
            run = record.series.run
            values = np.bincount(run, relation.evaluate(record.path)) / np.bincount(run)
        yield parts.Invariant(str(relation), tuple(values.tolist()))


def _remarks(finding: Finding, words: Notation) -> Iterator[str]:
    """What cannot be known of an unmeasured state, and which terms the close rivals leave open."""
    fit = finding.fit
    yield from unmeasured.remarks(fit)

    def terms(fit: Fit) -> set[tuple[str, Node]]:
        return {(state, flow.law.node) for flow in scheme_of(fit).flows for state, _ in flow.change}

    sure = terms(fit).intersection(*(terms(r.fit) for r in finding.verdict.ranking if r.behind < CLOSE))
    listed: tuple[list[str], list[str]] = [], []
    for flow in scheme_of(fit).flows:
        for is_sure in (False, True):
            if states := [state for state, _ in flow.change if ((state, flow.law.node) in sure) == is_sure]:
                rates = " and ".join(words.symbol(state, 1) for state in states)
                listed[is_sure].append(
                    f"{words.expression(written(fit, scheme_of(fit).frame.rate(flow)))} in {rates}"
                )
    if listed[0]:
        doubtful, certain = ("; ".join(dict.fromkeys(texts)) for texts in listed)
        yield f"Terms that every close law has: {certain or 'none'}. Terms that are open: {doubtful}."


def _equation(relation: Relation, words: Notation) -> str:
    return f"{words.expression(read(str(relation)))} = 0"


def _notes(finder: AlgebraicFinder, accidents: list[Relation], outliers: int, words: Notation) -> list[str]:
    notes = [
        f"{words.symbol(name)} stays at {value:.4g} within its noise, so it is left out of the equations."
        for name, value in finder.constants_.items()
    ]
    if outliers:
        notes.append(f"{outliers} outlying value{'s were' if outliers > 1 else ' was'} set aside.")
    return notes + [
        f"{_equation(relation, words)} fits these runs, but the equations do not keep it from other starts, "
        "so it is taken for an accident. Runs that vary more initial values would settle that."
        for relation in accidents
        if len(relation.terms) <= _WORTH_SHOWING
    ]


def _cautions(outcome: Outcome, options: Options, words: Notation) -> list[str]:
    relations = outcome.record.relations
    cautions = [
        f"the data miss {_equation(relation, words)} by {relation.misfit:.1f} times their noise"
        for relation in relations
        if not relation.holds
    ]
    if options.constraints is not None and len(relations) < options.constraints:
        cautions.append(
            f"only {len(relations)} of the {options.constraints} constraints asked for hold in the data"
        )
    if unfixed := [words.symbol(name) for name in options.algebraic if name not in outcome.rules.values()]:
        cautions.append(f"no relation fixes {', '.join(unfixed)}, which therefore cannot be algebraic")
    return cautions
