"""From judged fits to the model that the user receives, for every domain."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vid2dae.engine import errors
from vid2dae.engine.fit import Fit
from vid2dae.engine.rates import parting
from vid2dae.engine.score import CLOSE
from vid2dae.engine.verdict import Verdict
from vid2dae.errors import InputError
from vid2dae.expr import elimination
from vid2dae.expr.notation import DERIVATIVES, Notation
from vid2dae.expr.tree import Name, Node, Sum, factors, names_in, product, spell, summands
from vid2dae.model import Model, parts
from vid2dae.series import Array, Indices, TimeSeries
from vid2dae.systems.recording import parameters, with_drives, written
from vid2dae.systems.status import concluded

# Runners-up that are shown at most, and how far behind all but the first may be.
MOST_RIVALS, _FARTHEST = 3, 2 * CLOSE


def where_they_part(fit: Fit, rival: Fit) -> str:
    """What to measure to tell two laws apart, in any domain."""
    series = fit.samples.series
    words = Notation(series.names, series.labels)
    if fit.system.states != rival.system.states:
        differing = sorted(set(fit.system.states) ^ set(rival.system.states))
        return f"To settle it, measure {', '.join(map(words.symbol, differing))} as well, or add runs."
    start = (f"{words.symbol(name)} = {value:.3g}" for name, value in parting(fit, rival).items())
    return f"To settle it, add a run that starts near {', '.join(start)}, where they differ most."


@dataclass(frozen=True, eq=False)
class Finding:
    """A verdict on some columns of the data. Its samples are these `rows` of the whole series.

    The parameters that are `named` are listed in the model, under those names.
    """

    verdict: Verdict
    rows: Indices
    advice: Callable[[Fit, Fit], str] = where_they_part
    named: tuple[str, ...] = ()

    @property
    def fit(self) -> Fit:
        return self.verdict.fit

    def estimate(self, node: Node, row: int = 0) -> tuple[float, float]:
        """The value and standard error of an expression in the parameters, and the states at one sample."""
        return errors.stderr(self.fit, self.verdict.covariance, node, row)

    def quantity(
        self, name: str, node: Node, unit: str = "", of: str = "", remark: str = ""
    ) -> parts.Quantity:
        return parts.Quantity(name, *self.estimate(node), unit, of, remark)

    @cached_property
    def dynamics(self) -> tuple[parts.Equation, ...]:
        return equations(self.fit, self.verdict.covariance)


def assemble(
    system: str,
    series: TimeSeries,
    findings: Sequence[Finding],
    failures: Sequence[str] = (),
    constraints: Sequence[parts.Constraint] | None = None,
) -> Model:
    """The model of `series`, in which values that were set aside are NaN.

    `failures` say why it is not "ok"; without any, the verdicts' own reasons do. `constraints` are
    shown in place of the systems' own. The domain adds its coordinates, quantities and notes to the result.
    """
    failures = failures or [finding.verdict.reason for finding in findings if finding.verdict.fault]
    shown = [finding for finding in findings if not finding.verdict.is_hopeless]
    positions = {
        name: spell(written(f.fit, node))
        for f in shown
        for name, node in f.fit.system.observed.items()
        if written(f.fit, node) != Name(name)
    }
    runs = list(_runs(series, shown))
    if constraints is None:
        constraints = [rule for finding in shown for rule in _constraints(finding)]
    model = Model(
        status="ok",
        system=system,
        variables=series.names,
        labels=series.labels,
        units=series.units,
        time_unit=series.time_unit,
        constraints=tuple(constraints),
        positions=positions,
        dynamics=tuple(equation for finding in shown for equation in finding.dynamics),
        alternatives=tuple(sorted((r for f in shown for r in _alternatives(f)), key=lambda r: r.score or 0)),
        validation=_validation(series, shown, by_spread=system != "mechanics") if shown else None,
        parameters=tuple(p for f in shown for p in parameters(f.fit, f.verdict.covariance, f.named)),
        runs=tuple(run for run, _ in runs),
        evidence=parts.Evidence(series, _simulated(series, shown) if shown else None),
    )
    model = with_drives(model, [(f.fit, f.rows) for f in shown], [rows for _, rows in runs])
    return concluded(model, failures)


def coefficients(fit: Fit, node: Node, covariance: Array | None) -> tuple[parts.Coefficient, ...]:
    """Each term of a sum, with its constant factors gathered into one coefficient."""
    listed = []
    for term in summands(fit.system.plain(node)):
        constant = [part for part in factors(term) if names_in(part) <= fit.system.parameters.keys()]
        rest = product(part for part in factors(term) if part not in constant)
        unknown = np.zeros((len(fit.estimates),) * 2)
        value, error = errors.stderr(fit, unknown if covariance is None else covariance, product(constant))
        if value or error:
            text = spell(shown := written(fit, rest))
            # A program may write the value, a star and this text, so a sum keeps its brackets.
            listed.append(
                parts.Coefficient(f"({text})" if isinstance(shown, Sum) else text, value, error or None)
            )
    return tuple(listed)


def equations(fit: Fit, covariance: Array | None = None) -> tuple[parts.Equation, ...]:
    """The dynamics: compact in `terms`, and solved for each derivative in `rhs`."""
    dynamics = fit.system.dynamics
    sides = {name + DERIVATIVES[order]: written(fit, node) for name, (order, node) in dynamics.items()}
    if any(names_in(side) & sides.keys() for side in sides.values()):
        block = elimination.Block(list(sides), [Name(name) - side for name, side in sides.items()])
        if (ratios := elimination.solve(block)) is None:
            raise InputError("the equations cannot be solved for their highest derivatives in closed form")
        sides = {name: ratio.tree() for name, ratio in ratios.items()}
    return tuple(
        parts.Equation(name, order, spell(side), coefficients(fit, node, covariance))
        for (name, (order, node)), side in zip(dynamics.items(), sides.values(), strict=True)
    )


def _constraints(finding: Finding) -> Iterator[parts.Constraint]:
    for name, node in finding.fit.system.constraints.items():
        terms = coefficients(finding.fit, node, finding.verdict.covariance)
        yield parts.Constraint(spell(written(finding.fit, node)), terms, solves_for=name)


def _alternatives(finding: Finding) -> Iterator[parts.Alternative]:
    """The nearest runners-up, each with only the equations in which it differs."""

    def forms(fit: Fit) -> dict[str, frozenset[Node]]:
        return {
            name: frozenset(summands(fit.system.plain(node)))
            for name, (_, node) in fit.system.dynamics.items()
        }

    seen = [winner := forms(finding.fit)]
    for rival in finding.verdict.ranking[1:]:
        if len(seen) > MOST_RIVALS or not rival.behind < (_FARTHEST if seen[1:] else np.inf):
            return
        if (form := forms(rival.fit)) not in seen:
            seen.append(form)
            differing = [e for e in equations(rival.fit) if form[e.variable] != winner.get(e.variable)]
            advice = finding.advice(finding.fit, rival.fit)
            yield parts.Alternative(tuple(differing or equations(rival.fit)), advice, rival.behind)


def _simulated(series: TimeSeries, findings: Sequence[Finding]) -> TimeSeries:
    columns = {name: np.full(len(series), np.nan) for name in series.names}
    for finding in findings:
        for name, values in zip(finding.fit.system.observed, finding.verdict.replay.predicted.T, strict=True):
            columns[name][finding.rows] = values
    return series.with_columns(columns)


def _validation(series: TimeSeries, findings: Sequence[Finding], by_spread: bool) -> parts.Validation:
    """Errors are RMS distances of a body: as a percentage of its spread, or in the data's own unit."""

    def error(residuals: Callable[[Verdict], Array]) -> float:
        squares = []
        for finding in findings:
            samples, residual = finding.fit.samples, residuals(finding.verdict)
            mean = np.nansum(residual**2, axis=0) / np.isfinite(residual).sum(axis=0).clip(1)
            squares += list(samples.by_body(mean) * ((100 / samples.spread) ** 2 if by_spread else 1))
        return float(np.sqrt(np.mean(squares)))

    def horizon(finding: Finding) -> float:
        starts, t = np.flatnonzero(finding.verdict.restarts), finding.fit.samples.series.t
        return float(np.max(t[np.append(starts[1:], len(t)) - 1] - t[starts]))

    restarted = [f for f in findings if np.any(f.verdict.restarts & (f.fit.samples.place > 0))]
    unit = "%" if by_spread else series.units.get(next(iter(findings[0].fit.system.observed)), "")
    longest = min(map(horizon, restarted or findings))
    return parts.Validation(
        error(lambda v: v.replay.residual), unit, longest, bool(restarted), error(lambda v: v.held_out)
    )


def _runs(series: TimeSeries, findings: Sequence[Finding]) -> Iterator[tuple[parts.Run, Indices]]:
    """The stretches that every finding covers, with the states at the start of each; and their rows."""
    if not findings:
        return
    labels = np.full((len(findings), len(series)), -1)
    for label, finding in zip(labels, findings, strict=True):
        label[finding.rows] = finding.fit.samples.series.run
    shared = np.flatnonzero((labels >= 0).all(axis=0))
    names = [[*f.fit.system.states, *f.fit.system.constraints] for f in findings]
    values = [f.verdict.replay.along(list(map(Name, own))) for f, own in zip(findings, names, strict=True)]
    for rows in np.split(shared, np.flatnonzero(np.diff(labels[:, shared]).any(axis=0)) + 1):
        if len(rows) > 1:
            initial = {
                name: value
                for finding, own, table in zip(findings, names, values, strict=True)
                for name, value in zip(
                    own, table[np.searchsorted(finding.rows, rows[0])].tolist(), strict=True
                )
            }
            start, end = series.t[rows[[0, -1]]].tolist()
            yield parts.Run(start, end, initial, int(rows[-1] - rows[0] + 1)), rows
