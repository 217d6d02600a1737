"""What a domain may tell the first-order search. The base class knows nothing."""

from collections.abc import Sequence

from vid2dae.model.parts import Quantity
from vid2dae.sodas.algebraic import AlgebraicFinder
from vid2dae.sodas.relation import Relation
from vid2dae.systems.assembly import Finding
from vid2dae.systems.first_order.record import Record


class Priors:
    system = "generic"
    finder = AlgebraicFinder

    def restate(self, finder: AlgebraicFinder) -> tuple[list[Relation], list[Relation]]:
        """The relations and invariants in the domain's usual form, without the doubts that it can settle."""
        return finder.relations_, finder.invariants_

    def approximate(self, record: Record) -> Record | None:
        """The record with further relations that hold only roughly, or only in some rows."""
        return None

    def substrates(self, record: Record) -> dict[str, str]:
        """Algebraic variables that drive the rates, each with the state that it uses up."""
        return {}

    def passive(self, record: Record) -> list[str]:
        """The other variables that the relations show to be algebraic."""
        return []

    def is_count(self, relation: Relation) -> bool:
        """Whether each of its variables has a weight of exactly one."""
        return False

    def quantities(self, finding: Finding, record: Record, rules: dict[Relation, str]) -> Sequence[Quantity]:
        """Figures that follow from the constraints."""
        return ()
