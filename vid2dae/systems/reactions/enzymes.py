"""What chemistry adds to the search: enzymes are conserved, bind quickly, and act through their complexes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from vid2dae.expr.terms import ONE, Term, variable
from vid2dae.model.parts import Quantity
from vid2dae.series import Array
from vid2dae.sodas.algebraic import AlgebraicFinder
from vid2dae.systems.first_order.priors import Findings, Priors
from vid2dae.systems.first_order.system import Rule, System
from vid2dae.systems.first_order.ties import Tie
from vid2dae.systems.reactions.bindings import UNIT, Binding, bindings, restate
from vid2dae.systems.reactions.enzyme_laws import EnzymeFinder
from vid2dae.systems.reactions.transients import after_transient

# A product formed within this share of the rate at which the substrate goes is formed one for one.
SAME_RATE = 0.25
# The relative step of the differences that carry the coefficients' errors to Vmax and Km.
STEP = 1e-6


class Enzymes(Priors):
    system = "reactions"
    finder = EnzymeFinder
    counts_particles = True

    def restate(self, findings: Findings, finder: AlgebraicFinder) -> Findings:
        relations, invariants = restate(finder)
        return replace(findings, relations=relations, invariants=invariants)

    def approximate(self, findings: Findings) -> Findings | None:
        return after_transient(findings)

    def roles(self, findings: Findings) -> tuple[list[str], list[str]]:
        found = _bindings(findings)
        return [binding.complex for binding in found], [binding.enzyme for binding in found]

    def likely_terms(self, findings: Findings) -> list[Term]:
        return [variable(binding.complex) for binding in _bindings(findings)]

    def required_terms(self, findings: Findings) -> list[tuple[str, Term]]:
        """A complex that makes a product uses up its substrate."""
        return [(binding.substrate, variable(binding.complex)) for binding in _bindings(findings)]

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
            b.substrate for b in _bindings(findings) if b.substrate in rates and not _balances(b, system)
        ]
        negative = [name for name, rule in rates.items() if len(rule.terms) > 1 and rule.weight(ONE) < 0]
        return unbalanced + ([] if system.constraints else negative)

    def quantities(self, system: System, covariance: Array, findings: Findings) -> Sequence[Quantity]:
        return list(_kinetics(system, covariance, findings))


def _bindings(findings: Findings) -> list[Binding]:
    return bindings(findings.relations, findings.invariants, findings.series)


def _kinetics(system: System, covariance: Array, findings: Findings) -> Iterator[Quantity]:
    """Km, kcat and Vmax of each complex."""
    series = findings.series
    for binding in _bindings(findings):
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
