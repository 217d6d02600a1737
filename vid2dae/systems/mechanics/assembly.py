"""Putting what the mechanics pipeline found into a model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vid2dae.model import Model
from vid2dae.model.parts import Evidence, Run, Validation
from vid2dae.prepare.noise import robust_spread
from vid2dae.series import Array, Indices, TimeSeries
from vid2dae.systems.mechanics import trust
from vid2dae.systems.mechanics.accounts import Account
from vid2dae.systems.mechanics.analysis import Analysis
from vid2dae.systems.mechanics.joints import Arm, Free, Joint, ObliqueArm
from vid2dae.systems.mechanics.linkage import Linkage
from vid2dae.systems.mechanics.physics import physics
from vid2dae.systems.options import Options


@dataclass(frozen=True)
class _Placing:
    """The markers that have no coordinate of their own."""

    fixed: dict[str, float]
    riders: Sequence[Arm]


def assemble(
    series: TimeSeries, cleaned: TimeSeries, linkage: Linkage, accounts: Sequence[Account], options: Options
) -> Model:
    """`cleaned` is `series` with its outliers blank."""
    analyses = [_at_rest(a.analysis) for a in accounts if a.analysis]
    moving = [joint for analysis in analyses for joint in analysis.joints]
    unexplained = [j for a in accounts if not a.analysis for j in a.joints if not isinstance(j, Free)]
    joints = [*moving, *unexplained]
    riders = [
        _riding(rider, next(j for j in joints if j.columns == leader), cleaned)
        for rider, leader in linkage.riders
        if any(j.columns == leader for j in joints)
    ]
    placing = _Placing(linkage.fixed, riders)
    constraints = (*(c for joint in (*joints, *riders) if (c := joint.constraint())), *linkage.unnamed)
    figures = [
        physics(a, series, options.length if i == 0 else None, len(accounts) == 1)
        for i, a in enumerate(analyses)
    ]
    simulated = _simulated(series, analyses, [(a.rows, a.prediction.states) for a in analyses], placing)
    failures = [_failure(a, series, len(accounts) == 1) for a in accounts if not a.analysis]
    if options.constraints not in (None, len(constraints)):
        failures.append(
            f"{len(constraints)} constraints were found, not the {options.constraints} asked for."
        )
    return Model(
        status="ok" if analyses and not failures else "partial" if constraints or analyses else "none",
        system="mechanics",
        variables=series.names,
        labels=series.labels,
        units=series.units,
        time_unit=series.time_unit or "s",
        constraints=constraints,
        coordinates=tuple(filter(None, (joint.coordinate() for joint in joints))),
        positions=_positions([*joints, *riders], linkage.fixed),
        dynamics=tuple(
            e
            for a in analyses
            for e in a.solution.equations.written(a.solution.coefficients, a.solution.fit.stderr)
        ),
        alternatives=tuple(rival for a in analyses for rival in trust.alternatives(a)),
        quantities=tuple(q for f in figures for q in f.quantities),
        refinements=linkage.refinements,
        validation=_validation(cleaned, simulated, analyses, placing) if analyses else None,
        runs=tuple(_runs(series, analyses)),
        notes=(
            *_notes(series, cleaned, linkage, joints, analyses),
            *(note for f in figures for note in f.notes),
        ),
        warnings=(*failures, *_unused_runs(series, analyses), *(w for f in figures for w in f.warnings)),
        evidence=_evidence(cleaned, simulated, analyses),
    )


def _failure(account: Account, series: TimeSeries, is_alone: bool) -> str:
    columns = ", ".join(series.labels.get(name, name) for joint in account.joints for name in joint.columns)
    return f"No equation of motion{'' if is_alone else f' for {columns}'}: {account.reason}."


def _unused_runs(series: TimeSeries, analyses: Sequence[Analysis]) -> Iterator[str]:
    used = {run for analysis in analyses for run in series.run[analysis.rows].tolist()}
    if used and (unused := [str(run + 1) for run in range(series.run[-1] + 1) if run not in used]):
        yield (
            f"Left out, as not sharing the others' constraint and law: run {', '.join(unused)}. "
            "If the camera or the rig changed in between, analyse the inputs one by one (--each)."
        )


def _at_rest(analysis: Analysis) -> Analysis:
    """Move each coordinate's zero to its fitted rest point, or back to the column's own if it has none."""
    solution, count = analysis.solution, len(analysis.joints)
    used = set().union(*(c.term.variables for c in solution.equations.terms))
    joints: list[Joint] = []
    moves = np.zeros(2 * count)
    for i, (joint, offset) in enumerate(zip(analysis.joints, solution.offsets, strict=True)):
        if joint.name not in used and isinstance(joint, Free) and not joint.is_angle:
            moves[i] = joint.zero
            joints.append(replace(joint, name=joint.column, zero=0.0))
        else:
            joints.append(joint.shifted(offset))
    renamed = solution.renamed(tuple(joint.name for joint in joints))
    held_out = analysis.held_out and (
        analysis.held_out[0],
        replace(analysis.held_out[1], states=analysis.held_out[1].states + moves[:, None]),
    )
    return replace(
        analysis,
        joints=tuple(joints),
        solution=replace(renamed, fit=replace(renamed.fit, states=renamed.fit.states + moves[:, None])),
        prediction=replace(analysis.prediction, states=analysis.prediction.states + moves[:, None]),
        held_out=held_out,
    )


def _riding(rider: Arm, leader: Joint, series: TimeSeries) -> Arm:
    """The rider, placed by its leader's coordinate."""
    rider = replace(rider, name=leader.name, upright=leader.upright if isinstance(leader, Arm) else 0)
    return rider.shifted(
        float(np.angle(np.nanmean(np.exp(1j * (rider.measure(series) - leader.measure(series))))))
    )


def _positions(joints: Sequence[Joint], fixed: dict[str, float]) -> dict[str, str]:
    positions = {name: repr(value) for name, value in fixed.items()}
    for joint in joints:
        for i, (name, text) in enumerate(joint.positions().items()):
            positions[name] = (
                f"{positions.get(joint.anchor[i], joint.anchor[i])} + {text}".replace("+ -", "- ")
                if joint.anchor
                else text
            )
    return {name: text for name, text in positions.items() if name != text}


def _simulated(
    series: TimeSeries,
    analyses: Sequence[Analysis],
    paths: Sequence[tuple[Indices, Array]],
    placing: _Placing,
) -> TimeSeries:
    """The measured columns along simulated states, NaN at the other rows."""
    columns = {name: np.full(len(series), placing.fixed.get(name, np.nan)) for name in series.names}
    for analysis, (rows, states) in zip(analyses, paths, strict=True):
        values = dict(zip(analysis.solution.names, states, strict=False))
        for joint in (joint for joint in (*analysis.joints, *placing.riders) if joint.name in values):
            for i, (name, placed) in enumerate(
                zip(joint.columns, joint.place(values[joint.name]).T, strict=True)
            ):
                columns[name][rows] = placed + (columns[joint.anchor[i]][rows] if joint.anchor else 0)
    return series.with_columns(columns)


def _validation(
    cleaned: TimeSeries, simulated: TimeSeries, analyses: Sequence[Analysis], placing: _Placing
) -> Validation:
    names = [name for a in analyses for joint in a.joints for name in joint.columns]
    restarted = any(a.prediction.restarted for a in analyses)

    def error(other: TimeSeries) -> float:
        miss = (other.select(names).values - cleaned.select(names).values).T
        parts = [column[np.isfinite(column)] for column in miss]
        squares = [robust_spread(part) ** 2 if restarted else np.mean(part**2) for part in parts]
        return float(np.sqrt(np.sum(squares) / max(len(names) / 2, 1)))

    checks = [(a.held_out[0], a.held_out[1].states) for a in analyses if a.held_out]
    paths = [(a.rows[rows], states) for a, (rows, states) in zip(analyses, checks, strict=False)]
    held_out = error(_simulated(cleaned, analyses, paths, placing)) if len(checks) == len(analyses) else None
    horizon = min(a.prediction.horizon for a in analyses if a.prediction.restarted == restarted)
    return Validation(error(simulated), cleaned.units.get(names[0], ""), horizon, restarted, held_out)


def _state_names(analysis: Analysis) -> list[str]:
    return [name + end for end in ("", "_dot") for name in analysis.solution.names]


def _runs(series: TimeSeries, analyses: Sequence[Analysis]) -> Iterator[Run]:
    """The stretches in which every group moves freely."""
    labels = np.full((len(analyses), len(series)), -1)
    for label, analysis in zip(labels, analyses, strict=True):
        label[analysis.rows] = analysis.solution.samples.run
    shared = np.flatnonzero((labels >= 0).all(axis=0)) if analyses else np.zeros(0, np.intp)
    for rows in np.split(shared, np.flatnonzero(np.diff(labels[:, shared]).any(axis=0)) + 1):
        if len(rows) > 1:
            initial = {
                name: float(value)
                for a in analyses
                for name, value in zip(
                    _state_names(a), a.solution.fit.states[:, np.searchsorted(a.rows, rows[0])], strict=True
                )
            }
            yield Run(
                float(series.t[rows[0]]), float(series.t[rows[-1]]), initial, int(rows[-1] - rows[0] + 1)
            )


def _evidence(cleaned: TimeSeries, simulated: TimeSeries, analyses: Sequence[Analysis]) -> Evidence:
    if not analyses:
        return Evidence(cleaned)
    seen, predicted = {}, {}
    for analysis in analyses:
        fit, count = analysis.solution.fit, len(analysis.joints)
        measured = np.vstack([fit.states[:count] + fit.residual.T, analysis.speeds])
        for name, data, model in zip(
            _state_names(analysis), measured, analysis.prediction.states, strict=True
        ):
            seen[name], predicted[name] = np.full((2, len(cleaned)), np.nan)
            seen[name][analysis.rows], predicted[name][analysis.rows] = data, model
    return Evidence(cleaned, simulated, cleaned.with_columns(seen), cleaned.with_columns(predicted))


def _notes(
    series: TimeSeries,
    cleaned: TimeSeries,
    linkage: Linkage,
    joints: Sequence[Joint],
    analyses: Sequence[Analysis],
) -> Iterator[str]:
    if fixed := ", ".join(series.labels.get(name, name) for name in linkage.fixed):
        yield f"{fixed} hardly move, and are taken as fixed."
    for rider, leader in linkage.riders:
        yield f"({', '.join(rider.marker)}) and ({', '.join(leader)}) are on one rigid body."
    if any(isinstance(joint, ObliqueArm) for joint in joints):
        yield "The path is a conic, as a circle is when the camera is off its axis."
    if count := int((np.isnan(cleaned.values) & np.isfinite(series.values)).any(axis=1).sum()):
        yield f"{count} of {len(series)} samples were set aside as outliers."
    for analysis in analyses:
        yield from trust.caveats(analysis)
