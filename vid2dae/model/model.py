"""The result of a discovery."""

from dataclasses import dataclass, field
from typing import Literal

from vid2dae.model.parts import (
    Alternative,
    Constraint,
    Coordinate,
    Equation,
    Evidence,
    Invariant,
    Line,
    Quantity,
    Refinement,
    Run,
    Validation,
)


@dataclass(frozen=True, kw_only=True)
class Model:
    """Constraints, coordinates and differential equations, with how far they can be trusted."""

    status: Literal["ok", "partial", "none"]
    system: str
    variables: tuple[str, ...]
    labels: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    time_unit: str = ""
    constraints: tuple[Constraint, ...] = ()
    invariants: tuple[Invariant, ...] = ()
    coordinates: tuple[Coordinate, ...] = ()
    positions: dict[str, str] = field(default_factory=dict)  # each variable in terms of the coordinates
    dynamics: tuple[Equation, ...] = ()
    alternatives: tuple[Alternative, ...] = ()
    quantities: tuple[Quantity, ...] = ()
    lines: tuple[Line, ...] = ()
    refinements: tuple[Refinement, ...] = ()
    validation: Validation | None = None
    runs: tuple[Run, ...] = ()
    notes: tuple[str, ...] = ()  # findings in plain sentences
    warnings: tuple[str, ...] = ()  # reasons for caution, and why the status is not "ok"
    provenance: dict[str, object] = field(default_factory=dict)  # version, inputs and options
    evidence: Evidence | None = field(default=None, compare=False, repr=False)
