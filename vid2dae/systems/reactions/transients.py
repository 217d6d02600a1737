"""Quasi-steady relations in full mass-action data, which hold only roughly, and only after a transient."""

from itertools import combinations

import numpy as np

from vid2dae.errors import InputError
from vid2dae.series import Array, TimeSeries
from vid2dae.sodas.algebraic import AlgebraicFinder
from vid2dae.sodas.independence import leaves_freedom
from vid2dae.sodas.relation import Relation
from vid2dae.sodas.terms import variable
from vid2dae.systems.first_order.priors import Findings
from vid2dae.systems.reactions.bindings import is_binding, pools

# The shares of each run that are left out in turn; the first leaves out one sample.
CUTS = (0.0, 0.005, 0.015, 0.03, 0.06, 0.12)
# A complex lags its equilibrium by about enzyme / (substrate + Km); this share of a spread allows for it.
LAG = 0.03
# At the start, a relation with a transient is broken by this many times the noise and lag.
BROKEN = 3.0


def after_transient(findings: Findings) -> Findings | None:
    """The findings with the binding relations that every run breaks at its start and keeps soon after."""
    series = findings.series
    certain = [r for r in findings.relations if not r.doubtful and (r.leading.degree == 1 or is_binding(r))]
    bound = {name for relation in filter(is_binding, certain) for name in relation.variables}
    groups = pools([*certain, *findings.invariants])
    products = [variable(a) * variable(b) for a, b in combinations(series.names, 2)]
    waiting = [name for name in series.names if name not in bound and any(name in group for group in groups)]
    tolerance = {name: LAG * float(np.nanstd(series[name])) for name in series.names}
    elapsed, share = _clocks(series)
    found: list[Relation] = []
    last = 0.0
    for cut in CUTS:
        targets = {variable(name): [p for p in products if name not in p.variables] for name in waiting}
        if not targets or not (finder := _search(findings, share > cut, targets, tolerance)):
            break
        for name, best in zip(list(waiting), finder.relations_, strict=True):
            relation = finder.refit(best.terms[::-1])
            earlier = [r.variables for r in (*certain, *found)]
            if (
                is_binding(relation)
                and any(name in g and len(g & relation.leading.variables) == 1 for g in groups)
                and leaves_freedom(earlier, relation.variables)
                and np.median(_distance(relation, findings, tolerance)[elapsed == 0]) > BROKEN
            ):
                found.append(relation)
                waiting, last = [other for other in waiting if other not in relation.variables], cut
    if not found:
        return None
    last = _settled(found, findings, tolerance, share, last)
    late = share > last
    finder = _search(findings, late, {}, tolerance)
    found = [finder.refit(relation.terms) for relation in found] if finder else found
    duration = np.median([elapsed[rows][late[rows]].min(initial=np.inf) for rows in series.runs()])
    note = (
        f"The complexes start out of equilibrium. The binding relations hold after a transient of about {duration:.2g}"
        f"{' ' if series.time_unit else ''}{series.time_unit}, which is left out, and then only as an approximation, "
        "so Km and Vmax are effective values."
    )
    return Findings(
        series.rows(late), findings.noise[late], [*certain, *found], findings.invariants, tolerance, (note,)
    )


def _clocks(series: TimeSeries) -> tuple[Array, Array]:
    """The time since each run's start, and that as a share of the longest run."""
    elapsed = series.t - series.t[[rows.start for rows in series.runs()]][series.run]
    return elapsed, elapsed / (elapsed.max() or 1.0)


def _search(findings: Findings, rows, targets, tolerance: dict[str, float]) -> AlgebraicFinder | None:
    try:
        finder = AlgebraicFinder(targets=targets, noise=findings.noise[rows], tolerance=tolerance)
        return finder.fit(findings.series.rows(rows))
    except InputError:  # too few rows are left
        return None


def _distance(relation: Relation, findings: Findings, tolerance: dict[str, float]) -> Array:
    """Each row's distance from the relation, in units of its noise and lag."""
    series = findings.series
    slack = np.hypot(findings.noise, [tolerance[name] for name in series.names])
    spread = np.linalg.norm(relation.gradient(series.columns, series.names) * np.nan_to_num(slack), axis=1)
    return np.nan_to_num(np.abs(relation.evaluate(series.columns)) / spread)


def _settled(
    relations: list[Relation], findings: Findings, tolerance: dict[str, float], share: Array, least: float
) -> float:
    """The first cut, from `least` on, just after which the runs are as close to the relations as later."""
    distance = np.max([_distance(relation, findings, tolerance) for relation in relations], axis=0)
    usual = max(1.0, 2 * float(np.median(distance[share > CUTS[-1]])))
    for cut in (cut for cut in CUTS if cut >= least):
        firsts = [distance[rows][np.argmax(share[rows] > cut)] for rows in findings.series.runs()]
        if np.median(firsts) < usual:
            return cut
    return CUTS[-1]
