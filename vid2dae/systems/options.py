"""What the user, or a video's picture, may tell the search. Every field is optional."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from vid2dae.series import Array


@dataclass(frozen=True)
class Options:
    """Checked values of `discover`'s arguments, with column names as identifiers."""

    method: str = "auto"  # or "paper"
    degree: int | None = None
    constraints: int | None = None
    known: tuple[str, ...] = ()  # relations, as SymPy-readable text equal to zero
    algebraic: tuple[str, ...] = ()
    length: float | None = None  # mechanics: the first link's true length in metres
    frequency: float | None = None  # grid: nominal frequency in Hz
    rename: Mapping[str, str] = field(default_factory=dict)  # grid: column -> phi_i, V_i, omega_i, P_i or Q_i
    case: Path | None = None  # grid: a MATPOWER case to compare the lines with
    inputs: tuple[str, ...] = ()  # columns of the series that drive the others, and get no equation
    sensors: bool = False  # mechanics: each column is a reading of its own, and no marker's coordinate
    # Mechanics: under a marker's columns, the point at which its string aims, and that point's covariance.
    pivots: Mapping[tuple[str, ...], tuple[Array, Array]] = field(default_factory=dict)
