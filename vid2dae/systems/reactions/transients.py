"""Quasi-steady relations in full mass-action data, which hold only roughly, and only after a transient."""

from dataclasses import replace
from itertools import permutations

import numpy as np

from vid2dae.errors import InputError
from vid2dae.expr.notation import Notation
from vid2dae.expr.parser import read
from vid2dae.series import Array, Mask, TimeSeries
from vid2dae.sodas.algebraic import AlgebraicFinder
from vid2dae.sodas.refinement import leaves_freedom
from vid2dae.sodas.relation import Relation
from vid2dae.systems.first_order.record import Record
from vid2dae.systems.reactions.bindings import Binding, is_binding, pools

# The shares of each run that are left out in turn; the first leaves out one sample.
CUTS = (0.0, 0.005, 0.015, 0.03, 0.06, 0.12)
# A complex lags its equilibrium by about enzyme / (substrate + Km); this share of a spread allows for it.
LAG = 0.03
# At the start, a relation with a transient is broken by this many times the noise and lag.
BROKEN = 3.0
# A Km with a larger relative error is no evidence of binding.
LOOSEST = 0.3


def after_transient(record: Record) -> Record | None:
    """The record with those binding relations added that the runs keep roughly, soon after their start."""
    series = record.series
    certain = [r for r in record.relations if is_binding(r) or (r.leading.degree == 1 and not r.doubtful)]
    groups = pools([*certain, *(r for r in record.invariants if len(r.terms) == 2)])
    tolerance = {name: LAG * float(np.nanstd(series[name])) for name in series.names}
    elapsed = series.t - series.t[[rows.start for rows in series.runs()]][series.run]
    share = elapsed / (elapsed.max() or 1.0)
    found: list[Relation] = []
    needed = 0.0
    for cut in CUTS:
        if not _candidates(series, groups, certain + found) or not (
            finder := _fitter(record, share > cut, tolerance)
        ):
            break
        fits = (finder.refit(binding.terms) for binding in _candidates(series, groups, certain + found))
        for fit in sorted(filter(_is_clear, fits), key=lambda fit: fit.misfit):
            open_ = {binding.terms for binding in _candidates(series, groups, certain + found)}
            if fit.terms in open_:
                found.append(fit)
                needed = cut
    if not found:
        return None
    distance = np.max([_distance(relation, record, tolerance) for relation in found], axis=0)
    has_transient = needed > 0 or np.median(distance[elapsed == 0]) > BROKEN
    late = share > (_settled(series, distance, share, needed) if has_transient else -1.0)
    if finder := _fitter(record, late, tolerance):
        found = [finder.refit(relation.terms) for relation in found]
    duration = np.median([elapsed[rows][late[rows]].min(initial=elapsed.max()) for rows in series.runs()])
    notes, remarks = _describe(found, series, float(duration))
    return replace(record.rows(late), relations=[*certain, *found], lag=LAG, notes=notes, remarks=remarks)


def _candidates(series: TimeSeries, groups: list[frozenset[str]], known: list[Relation]) -> list[Binding]:
    """Each way for an enzyme to bind something into a member of its own pool that is not yet explained."""
    bound = {name for r in known if is_binding(r) for name in r.terms[1].variables}
    enzymes = {name for r in known if is_binding(r) for name in r.leading.variables}
    pooled = frozenset().union(*groups)
    ways = (
        Binding(substrate, enzyme, complex_)
        for group in groups
        for enzyme, complex_ in permutations(sorted(group), 2)
        if complex_ not in bound | enzymes and enzyme not in bound
        for substrate in series.names
        if substrate not in pooled
    )
    earlier = [relation.variables for relation in known]
    return [
        way for way in ways if leaves_freedom(earlier, frozenset((way.substrate, way.enzyme, way.complex)))
    ]


def _fitter(record: Record, rows: Mask, tolerance: dict[str, float]) -> AlgebraicFinder | None:
    """A finder that searches nothing, and is ready to fit given terms to these rows."""
    try:
        finder = AlgebraicFinder(targets={}, noise=record.noise[rows], tolerance=tolerance)
        return finder.fit(record.series.rows(rows))
    except InputError:  # too few rows are left
        return None


def _is_clear(relation: Relation) -> bool:
    return is_binding(relation) and relation.stderr[1] < -LOOSEST * relation.coefficients[1]


def _distance(relation: Relation, record: Record, tolerance: dict[str, float]) -> Array:
    """Each row's distance from the relation, in units of its noise and lag."""
    series = record.series
    slack = np.hypot(record.noise, [tolerance[name] for name in series.names])
    spread = np.linalg.norm(relation.gradient(series.columns, series.names) * slack, axis=1)
    return np.nan_to_num(np.abs(relation.evaluate(series.columns)) / spread)


def _settled(series: TimeSeries, distance: Array, share: Array, least: float) -> float:
    """The first cut, from `least` on, just after which the runs are as close to the relations as later."""
    usual = max(1.0, 2 * float(np.median(distance[share > CUTS[-1]])))
    for cut in (cut for cut in CUTS if cut >= least):
        if np.median([distance[rows][np.argmax(share[rows] > cut)] for rows in series.runs()]) < usual:
            return cut
    return CUTS[-1]


def _describe(
    found: list[Relation], series: TimeSeries, duration: float
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """What to say if the model is built on these relations, and what if it is not."""
    transient = f"a transient of about {duration:.2g} {series.time_unit}".strip()
    notes = ["The binding relations are approximate, as the complexes lag, so Km is an effective value."]
    if duration:
        notes.insert(0, f"The complexes start out of equilibrium; {transient} is left out of each run.")
    words = Notation(series.names, series.labels)
    listed = " and ".join(f"{words.expression(read(str(relation)))} = 0" for relation in found)
    remark = (
        f"The data keep {listed} roughly{f', after {transient}' if duration else ''}. The model has the "
        "complexes' own equations, as quasi-steady state alone does not follow the data."
    )
    return tuple(notes), (remark,)
