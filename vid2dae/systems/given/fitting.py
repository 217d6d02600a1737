"""Fitting a user's equations to a time series, from their text to the model."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from vid2dae.engine.samples import Samples
from vid2dae.engine.system import Parameter, System
from vid2dae.engine.verdict import Verdict
from vid2dae.errors import InputError
from vid2dae.expr.tree import Name, Node, Number, names_in
from vid2dae.model import Model, parts
from vid2dae.series import Array, Indices, Mask, TimeSeries
from vid2dae.systems import assembly
from vid2dae.systems.assembly import Finding
from vid2dae.systems.first_order.record import clean
from vid2dae.systems.given.explanation import NO_FIT, explained
from vid2dae.systems.given.law import Law
from vid2dae.systems.given.misspelling import doubts
from vid2dae.systems.given.roles import Names, posed
from vid2dae.systems.given.search import search
from vid2dae.systems.given.text import Statement, derivative_of, primed
from vid2dae.systems.options import Options

# A start may be given for a time this many lengths of its run before the first row.
_EARLIEST = 3.0
# States and parameters together. The time grows as the cube of their number.
_MOST_UNKNOWNS = 300


@dataclass(frozen=True)
class Given:
    """A user's law in the data's identifiers, with what the options add to it.

    Attributes:
        statements: the law's own equations, and its values of states at a stated time.
        starts: values at the start of each run.
        guesses: of the parameters.
    """

    law: Law
    statements: Sequence[Statement]
    starts: Sequence[Statement] = ()
    guesses: Mapping[str, float] = field(default_factory=dict)

    @property
    def stems(self) -> set[str]:
        """Every name that is written, without its primes."""
        return {derivative_of(name)[0] for each in (*self.statements, *self.starts) for name in each.names}

    @property
    def states(self) -> set[str]:
        """The names that have a derivative."""
        return {stem for each in self.statements for stem, order in map(derivative_of, each.names) if order}

    @property
    def all_guesses(self) -> dict[str, float]:
        return {**self.law.guesses, **self.guesses}

    def recorded_in(self, model: Model, notes: Sequence[str]) -> Model:
        return replace(
            model, given=tuple(each.text for each in self.statements), notes=(*model.notes, *notes)
        )


def fit(series: TimeSeries, given: Given, options: Options, system_name: str = "generic") -> Model:
    """The model of a user's equations in the columns of a series."""
    series = series.select(
        [name for name in series.names if name not in given.guesses or name in given.states]
    )
    series = _from_the_start(series, given)
    system, notes = stated(given, series, options)
    system, conditions = _with_network_starts(system, given.law, series)
    if not system.observed:
        raise InputError(
            f"{series.source}: no equation is about a measured column. Its columns are "
            f"{', '.join(series.names)}; use those names, or say how one shows the states, "
            f'as in "{series.names[0]} = 2*{system.states[0]}"'
        )
    unused = [series.labels.get(n, n) for n in series.names if n not in (*system.observed, *system.inputs)]
    notes += [f"Not in the equations: {', '.join(unused[:12])}{', ...' * (len(unused) > 12)}."] * bool(unused)
    inputs = {name: (series.columns | conditions)[name] for name in system.inputs}
    rows = np.flatnonzero(_usable(series, system, inputs)[series.run])
    cleaned, noise, outliers = clean(series.select(list(system.observed)))
    series, part = series.with_columns(series.columns | cleaned.columns), cleaned.rows(rows)
    samples = Samples(part, noise[rows], {name: values[rows] for name, values in inputs.items()})
    notes += [f"{outliers} outlying value{'s were' if outliers > 1 else ' was'} set aside."] * bool(outliers)
    if (count := series.run_count - part.run_count) > 0:
        notes.append(
            f"Left out {count} of {series.run_count} runs, which lack an input or a second measured row."
        )
    used = series.select([name for name in series.names if name in (*system.observed, *system.inputs)])

    def build(verdict: Verdict) -> Model:
        finding = Finding(verdict, rows)
        model = _with_unmeasured(assembly.assemble(system_name, used, [finding]), verdict, rows)
        return replace(model, quantities=tuple(_constants_of_runs(finding)))

    with np.errstate(all="ignore"):
        outcome = search(system, samples, given.all_guesses)
        if outcome.ranking and (
            zeros := outcome.ranking[0].fit.system.initial.keys() - system.initial.keys()
        ):
            notes.append(
                f"The start of {', '.join(sorted(zeros))} is exactly zero in the data, and was kept so."
            )
        model = explained(outcome, build, tuple(system.parameters)) or assembly.assemble(
            system_name, used, [], [NO_FIT]
        )
    return given.recorded_in(model, notes)


def stated(given: Given, series: TimeSeries, options: Options) -> tuple[System, list[str]]:
    """The system that the equations pose on these columns, and remarks on names that may be slips."""
    conditions = [name for name in series.conditions if name not in {*given.guesses, *given.states}]
    names = Names(
        series.names,
        (*options.inputs, *conditions),
        (*options.algebraic, *given.law.algebraic),
    )
    declared = set(given.all_guesses)
    starts = [*(each for each in given.statements if each.time is not None), *given.starts]
    declared |= {derivative_of(name)[0] for each in starts for name in names_in(each.left)} & given.states
    notes = list(doubts([*given.statements, *given.starts], names, declared))
    system = posed([each for each in given.statements if each.time is None], starts, names)
    if len(system.states) + len(system.parameters) > _MOST_UNKNOWNS:
        raise InputError(
            f"the equations have {len(system.states)} states and {len(system.parameters)} parameters, "
            f"and a fit takes {_MOST_UNKNOWNS} in all; write numbers for the parameters that you know"
        )
    for name in (name for name in given.guesses if name not in system.parameters):
        is_state = name in system.states
        hint = (
            "--initial gives a state's start"
            if is_state
            else f"those are {', '.join(system.parameters) or 'none'}"
        )
        raise InputError(f"--guess {primed(name)}: it is not a parameter of the equations; {hint}")
    if given.law.is_positive:
        system = replace(system, parameters=dict.fromkeys(system.parameters, Parameter(low=0.0)))
    return system, notes


def _from_the_start(series: TimeSeries, given: Given) -> TimeSeries:
    """The series with an empty row at the time for which the equations give values, as in `x(0) = 1`."""
    timed = [each for each in given.statements if each.time is not None]
    if not timed:
        return series
    start = timed[0].time or 0.0
    for each in (each for each in timed if each.time != start):
        each.refuse(f"all initial values must be for one time, and the first is for t = {start:g}")
    for rows in series.runs():
        first, last = series.t[rows][[0, -1]]
        if start > first or (last > first and first - start > _EARLIEST * (last - first)):
            timed[0].refuse(
                f"a run of {series.source} starts at t = {first:g}, "
                f"{'before' if start > first else 'long after'} this time. To fix its start, use --initial"
            )
    late = [rows.start for rows in series.runs() if series.t[rows.start] > start]
    t, values = np.insert(series.t, late, start), np.insert(series.values, late, np.nan, axis=0)
    return replace(series, t=t, values=values, run=np.insert(series.run, late, series.run[late]))


def _with_network_starts(system: System, law: Law, series: TimeSeries) -> tuple[System, dict[str, Array]]:
    """The system with a network's starts for its unmeasured species; and every condition, row by row."""
    conditions = dict(series.conditions)
    initial: dict[str, Node] = {}
    for name, values in law.starts.items():
        if name in system.states and name not in (*system.observed, *system.initial):
            if len(values) == 1:
                initial[name] = Number(float(values[0]))
            elif len(values) == series.run_count:
                conditions[f"{name}_start"], initial[name] = np.array(values, float), Name(f"{name}_start")
    inputs = (*system.inputs, *(name for name in conditions if name not in series.conditions))
    system = replace(system, initial={**initial, **system.initial}, inputs=inputs)
    return system, {name: values[series.run] for name, values in conditions.items()}


def _usable(series: TimeSeries, system: System, inputs: Mapping[str, Array]) -> Mask:
    """Which runs can be fitted. Refuses data that are too few for the unknowns."""

    def rows_with(known: ArrayLike) -> Indices:
        return np.bincount(series.run, known)

    measured = np.isfinite(series.select(list(system.observed)).values)
    usable = rows_with(measured.any(axis=1)) > (len(system.initial) < len(system.states))
    usable &= np.bincount(series.run) > 1
    for name, values in inputs.items():
        usable &= rows_with(np.isfinite(values)) > 0
        if not np.isfinite(values).any():
            raise InputError(f"{series.source} has no value of the input {name}")
    for name in (name for name, column in zip(system.observed, measured.T, strict=True) if not column.any()):
        raise InputError(f"{series.source} has no value of {name}; leave it out with --states")
    count, starts = int(measured[usable[series.run]].sum()), len(system.states) - len(system.initial)
    if count <= len(system.free) + starts * usable.sum():
        raise InputError(
            f"{series.source} has {count} usable values, too few for {len(system.free)} parameters and "
            f"{starts * max(usable.sum(), 1)} starts; write numbers for some, or give starts with --initial"
        )
    return usable


def _constants_of_runs(finding: Finding) -> Iterator[parts.Quantity]:
    """The value in each run of a state that never changes, as in `E0' = 0`."""
    system, samples = finding.fit.system, finding.fit.samples
    for name in (name for name, law in system.dynamics.items() if law == (1, Number(0))):
        for i, rows in enumerate(samples.series.runs()):
            run = samples.series.run_names[i] if samples.series.run_names else i + 1
            yield parts.Quantity(f"{name} in run {run}", *finding.estimate(Name(name), rows.start))


def _with_unmeasured(model: Model, verdict: Verdict, rows: Indices) -> Model:
    """The model, able to plot the simulation of the states that no column shows."""
    system, evidence = verdict.fit.system, model.evidence
    hidden = [name for name in system.dynamics if name not in system.observed]
    if not hidden or evidence is None:
        return model
    table = np.full((len(evidence.data), len(hidden)), np.nan)
    table[rows] = verdict.replay.along([Name(name) for name in hidden])
    simulated = evidence.data.with_columns(dict(zip(hidden, table.T, strict=True)))
    return replace(model, evidence=replace(evidence, simulated_states=simulated))
