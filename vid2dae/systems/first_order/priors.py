"""What a domain may tell the first-order pipeline. The base class knows nothing."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from vid2dae.expr.terms import Term
from vid2dae.model.parts import Quantity
from vid2dae.series import Array, TimeSeries
from vid2dae.sodas.algebraic import AlgebraicFinder
from vid2dae.sodas.relation import Relation
from vid2dae.systems.first_order.system import System
from vid2dae.systems.first_order.ties import Tie


@dataclass(frozen=True)
class Findings:
    """Relations, and the rows of the data in which they hold to within the noise and a `tolerance`."""

    series: TimeSeries
    noise: Array
    relations: list[Relation]
    invariants: list[Relation]
    tolerance: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()  # what to say of rough relations if the model does without them


class Priors:
    system = "generic"
    finder = AlgebraicFinder
    counts_particles = False  # whether conservation laws have whole-numbered weights

    def restate(self, findings: Findings, finder: AlgebraicFinder) -> Findings:
        """The same relations in the domain's usual form, with doubts that the domain can settle removed."""
        return findings

    def approximate(self, findings: Findings) -> Findings | None:
        """The findings with further relations that hold only roughly, or only in some rows."""
        return None

    def roles(self, findings: Findings) -> tuple[list[str], list[str]]:
        """Variables that the relations show to be algebraic: those that drive rates, and the rest."""
        return [], []

    def likely_terms(self, findings: Findings) -> list[Term]:
        """Terms that the rate equations should be tried with first."""
        return []

    def required_terms(self, findings: Findings) -> list[tuple[str, Term]]:
        """Variables with a term that their equation must hold if any equation does."""
        return []

    def ties(self, system: System) -> list[Tie]:
        """Exact conditions on the weights, to be kept if the data allow."""
        return []

    def objections(self, system: System, findings: Findings) -> list[str]:
        """Variables whose equation cannot be a law of this domain, however well it fits."""
        return []

    def quantities(self, system: System, covariance: Array, findings: Findings) -> Sequence[Quantity]:
        return ()
