"""What chemistry adds to the search: enzymes are conserved, bind quickly, and act through their complexes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import permutations

import numpy as np

from vid2dae.expr.terms import ONE, Term, variable
from vid2dae.model.parts import Quantity
from vid2dae.series import Array
from vid2dae.sodas.algebraic import AlgebraicFinder
from vid2dae.sodas.relation import Relation
from vid2dae.systems.first_order.priors import Findings, Priors
from vid2dae.systems.first_order.system import Rule, System
from vid2dae.systems.first_order.ties import Tie
from vid2dae.systems.reactions.bindings import Binding, bindings, is_binding, pools
from vid2dae.systems.reactions.transients import after_transient

# Weights this close to one count each species once, which an accident would hardly do.
UNIT = 0.05
# A product formed within this share of the rate at which the substrate goes is formed one for one.
SAME_RATE = 0.25
# The relative step of the differences that carry the coefficients' errors to Vmax and Km.
STEP = 1e-6


class Enzymes(Priors):
    system = "reactions"
    counts_particles = True

    def restate(self, findings: Findings, finder: AlgebraicFinder) -> Findings:
        """Believe plain sums of species, and write binding as substrate × enzyme = Km × complex."""
        relations = [
            replace(r, doubtful=False) if r.doubtful and _is_plain_sum(r) else r for r in findings.relations
        ]
        invariants = [
            replace(r, doubtful=False) if r.doubtful and _is_plain_sum(r) else r for r in findings.invariants
        ]
        relations = [_as_law(relation, relations, finder) for relation in relations]
        groups = pools([*relations, *invariants])
        relations = [_as_binding(relation, groups, relations, finder) for relation in relations]
        invariants = [_as_sum(invariant, relations) for invariant in invariants]
        return replace(findings, relations=relations, invariants=invariants)

    def approximate(self, findings: Findings) -> Findings | None:
        return after_transient(findings)

    def roles(self, findings: Findings) -> tuple[list[str], list[str]]:
        found = bindings(findings)
        return [binding.complex for binding in found], [binding.enzyme for binding in found]

    def likely_terms(self, findings: Findings) -> list[Term]:
        return [variable(binding.complex) for binding in bindings(findings)]

    def required_terms(self, findings: Findings) -> list[tuple[str, Term]]:
        """A complex that makes a product uses up its substrate."""
        return [(binding.substrate, variable(binding.complex)) for binding in bindings(findings)]

    def ties(self, system: System) -> list[Tie]:
        """Each species counts once in a conservation law."""
        laws = (rule for rule in system.constraints if rule.terms[0].degree == 1)
        parts = ([(rule, term) for term in rule.terms[1:] if term != ONE] for rule in laws)
        plain = (law for law in parts if all(abs(rule.weight(term) - 1) < UNIT for rule, term in law))
        return [Tie(((1.0, rule, term),), 1.0) for law in plain for rule, term in law]

    def objections(self, system: System, findings: Findings) -> list[str]:
        """Substrates that a complex does not use up as it makes its product, or that fall even at zero."""
        rates = {rule.variable: rule for rule in system.rates}
        unbalanced = [
            b.substrate for b in bindings(findings) if b.substrate in rates and not _balances(b, system)
        ]
        negative = [name for name, rule in rates.items() if len(rule.terms) > 1 and rule.weight(ONE) < 0]
        return unbalanced + ([] if system.constraints else negative)

    def quantities(self, system: System, covariance: Array, findings: Findings) -> Sequence[Quantity]:
        return list(_kinetics(system, covariance, findings))


def _is_plain_sum(relation: Relation) -> bool:
    is_plain = all(abs(weight - 1) < UNIT for weight, term in relation.combination if term != ONE)
    return relation.leading.degree == 1 and relation.holds and is_plain


def _as_law(relation: Relation, found: list[Relation], finder: AlgebraicFinder) -> Relation:
    """The enzyme's conservation law, if this relation is that law combined with a binding relation."""
    for other in found if relation.leading.degree == 2 and not is_binding(relation) else ():
        if is_binding(other) and relation.variables < other.variables:
            laws = (
                finder.refit([other.terms[1], variable(name), ONE])
                for name in sorted(other.leading.variables)
            )
            return next(filter(_is_plain_sum, laws), relation)
    return relation


def _as_sum(invariant: Relation, relations: list[Relation]) -> Relation:
    """A total with each subtracted free enzyme replaced by its complexes, if that makes it a plain sum."""
    weights = {term: weight for weight, term in invariant.combination}
    for law in (r for r in relations if _is_plain_sum(r)):
        if any(weights.get(term, 0.0) < 0 for term in law.terms):
            weights |= {term: weights.get(term, 0.0) + 1 for term in law.terms if term != ONE}
    terms = tuple(term for term, weight in weights.items() if abs(weight) > UNIT)
    if invariant.leading.degree > 1 or any(abs(weights[term] - 1) > UNIT for term in terms):
        return invariant
    return replace(
        invariant, terms=terms, coefficients=np.ones(len(terms)), covariance=np.zeros((len(terms),) * 2)
    )


def _as_binding(
    relation: Relation, groups: list[frozenset[str]], found: list[Relation], finder: AlgebraicFinder
) -> Relation:
    """The two-term form of a binding relation in which a conservation law has been substituted."""
    products = [term for term in relation.terms if term.degree == 2]
    if len(products) != 1 or len(relation.terms) == 2 or not relation.stderr.any():
        return relation
    forms = [
        finder.refit([variable(substrate) * variable(enzyme), variable(bound)])
        for group in groups
        if len(outside := relation.variables - group) == 1
        for substrate in outside
        for enzyme, bound in permutations(sorted(group), 2)
    ]
    taken = {other.terms for other in found}
    holding = [form for form in forms if form.holds and form.terms not in taken]
    return min(holding, key=lambda form: form.misfit, default=relation)


def _kinetics(system: System, covariance: Array, findings: Findings) -> Iterator[Quantity]:
    """Km, kcat and Vmax of each complex."""
    series = findings.series
    for binding in bindings(findings):
        unit, time = series.units.get(binding.substrate, ""), series.time_unit
        figures = [
            ("Vmax", _vmax, f"{unit}/{time}" if unit and time else ""),
            ("Km", _km, unit),
            ("kcat", _kcat, f"1/{time}" if time else ""),
        ]
        for name, figure, shown in figures:
            if (value := figure(binding, system)) > 0:
                error = _stderr(partial(figure, binding), system, covariance)
                yield Quantity(name, value, error, shown, of=binding.complex)


def _km(binding: Binding, system: System) -> float:
    rules = (rule for rule in system.constraints if rule.terms == binding.terms)
    return next((-float(rule.weights[1]) for rule in rules), 0.0)


def _turnover(binding: Binding, system: System) -> tuple[float, float]:
    """The rates at which the complex uses up its substrate and makes its product; zero where unseen."""
    weights = {rule.variable: rule.weight(variable(binding.complex)) for rule in system.rates}
    used = -weights.pop(binding.substrate, 0.0)
    return used, min((w for w in weights.values() if w > 0), key=lambda w: abs(w - used), default=0.0)


def _balances(binding: Binding, system: System) -> bool:
    """Whether substrate goes and product forms in a whole-numbered ratio, as far as both are seen."""
    used, made = _turnover(binding, system)
    if not used or not made:
        return used >= 0
    ratio = max(used, made) / min(used, made)
    return used > 0 and abs(ratio / round(ratio) - 1) < SAME_RATE


def _kcat(binding: Binding, system: System) -> float:
    """The product's rate where it forms one for one: unlike the substrate's, that is true if binding lags."""
    used, made = _turnover(binding, system)
    return made if used <= 0 or abs(made / used - 1) < SAME_RATE else used


def _vmax(binding: Binding, system: System) -> float:
    """kcat times the total enzyme; zero unless that total is the same in every run."""
    members = {variable(binding.complex), variable(binding.enzyme), ONE}
    laws: Iterator[Rule] = (rule for rule in system.constraints if members <= set(rule.terms))
    total = next((-law.weight(ONE) / law.weight(variable(binding.complex)) for law in laws), 0.0)
    return _kcat(binding, system) * total


def _stderr(figure: Callable[[System], float], system: System, covariance: Array) -> float:
    steps = STEP * np.abs(system.parameters).clip(np.finfo(float).tiny)
    moved = np.array([figure(system.with_parameters(system.parameters + step)) for step in np.diag(steps)])
    gradient = (moved - figure(system)) / steps
    return float(np.sqrt(abs(gradient @ covariance @ gradient)))
