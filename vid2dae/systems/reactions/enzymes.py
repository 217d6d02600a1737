"""What chemistry adds to the search: enzymes are conserved, bind quickly, and act through their complexes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from vid2dae.expr.terms import ONE
from vid2dae.expr.tree import Name, total
from vid2dae.model.parts import Quantity
from vid2dae.sodas.algebraic import AlgebraicFinder
from vid2dae.sodas.relation import Relation
from vid2dae.systems.assembly import Finding
from vid2dae.systems.first_order.constraints import Rules, weight_name
from vid2dae.systems.first_order.flows import scheme_of
from vid2dae.systems.first_order.priors import Priors
from vid2dae.systems.first_order.record import Record
from vid2dae.systems.reactions.bindings import UNIT, Binding, bindings, restate
from vid2dae.systems.reactions.enzyme_laws import EnzymeFinder
from vid2dae.systems.reactions.transients import after_transient


class Enzymes(Priors):
    system = "reactions"
    finder = EnzymeFinder

    def restate(self, finder: AlgebraicFinder) -> tuple[list[Relation], list[Relation]]:
        return restate(finder)

    def approximate(self, record: Record) -> Record | None:
        return after_transient(record)

    def substrates(self, record: Record) -> dict[str, str]:
        return {binding.complex: binding.substrate for binding in _bindings(record)}

    def passive(self, record: Record) -> list[str]:
        return [binding.enzyme for binding in _bindings(record)]

    def is_count(self, relation: Relation) -> bool:
        """Each species counts once in a conservation law."""
        weights = (weight for weight, term in relation.combination if term != ONE)
        return relation.leading.degree == 1 and all(abs(weight - 1) < UNIT for weight in weights)

    def quantities(self, finding: Finding, record: Record, rules: Rules) -> Sequence[Quantity]:
        return [
            figure
            for binding in _bindings(record)
            for figure in _kinetics(binding, finding, rules, record.lag > 0)
        ]


def _bindings(record: Record) -> list[Binding]:
    return bindings(record.relations, record.invariants, record.series)


def _kinetics(binding: Binding, finding: Finding, rules: Rules, has_lag: bool) -> Iterator[Quantity]:
    """Vmax, Km and kcat of a complex. Vmax needs one total of the enzyme in all runs."""
    fit, series = finding.fit, finding.fit.samples.series
    unit, time = series.units.get(binding.substrate, ""), series.time_unit
    driven = [flow for flow in scheme_of(fit).flows if flow.law.node == Name(binding.complex)]
    uses = [
        -dict(f.change)[binding.substrate] * Name(f.name)
        for f in driven
        if binding.substrate in dict(f.change)
    ]
    made = [Name(flow.name) for flow in driven if not flow.is_reaction and fit[flow.name] > 0]
    # Where binding lags, only the product's rate is the true one.
    kcat = made[0] if len(made) == 1 and (has_lag or not uses) else total(uses)
    weights = {
        name: (relation, {t: Name(weight_name(name, t)) for t in relation.terms})
        for relation, name in rules.items()
    }
    pools = (
        w
        for r, w in weights.values()
        if ONE in w and {binding.complex, binding.enzyme} <= r.variables and r.leading.degree == 1
    )
    figures = [
        *(
            ("Vmax", -kcat * w[ONE] / w[binding.terms[1]], f"{unit}/{time}" * bool(unit and time))
            for w in pools
        ),
        *(("Km", -w[binding.terms[1]], unit) for r, w in weights.values() if r.terms == binding.terms),
        ("kcat", kcat, f"1/{time}" * bool(time)),
    ]
    for name, node, shown in figures:
        if (figure := finding.quantity(name, node, shown, of=binding.complex)).value > 0:
            yield figure
