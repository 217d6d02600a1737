"""The pieces of a model. Expressions are SymPy-readable text in the data's own units."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from vid2dae.series import Array, TimeSeries


@dataclass(frozen=True)
class Coefficient:
    term: str
    value: float
    stderr: float | None = None


@dataclass(frozen=True)
class Link:
    """A fixed distance from a marker to a fixed point (two numbers) or to a marker (two names)."""

    marker: tuple[str, str]
    anchor: tuple[float, float] | tuple[str, str]
    length: float


@dataclass(frozen=True)
class Constraint:
    """`expr = 0`, which the data keep to an RMS `distance` in their own units. `terms` add up to `expr`."""

    expr: str
    terms: tuple[Coefficient, ...] = ()
    distance: float | None = None
    doubtful: bool = False
    solves_for: str | None = None  # the algebraic variable that it fixes
    link: Link | None = None


@dataclass(frozen=True)
class Invariant:
    """`expr` is constant within each run, at these `values`."""

    expr: str
    values: tuple[float, ...] = ()


@dataclass(frozen=True)
class Coordinate:
    """An angle in a picture has a `pivot`: a fixed point (two numbers) or a marker (two names)."""

    name: str
    expr: str
    description: str = ""
    is_angle: bool = False
    pivot: tuple[float, float] | tuple[str, str] | None = None


@dataclass(frozen=True)
class Equation:
    """The `order`-th derivative of `variable` is `rhs`.

    `terms` add up to the same derivative in compact form. For coupled links they hold other
    accelerations (`<name>_ddot`), which `rhs` never does.
    """

    variable: str
    order: int
    rhs: str
    terms: tuple[Coefficient, ...] = ()


@dataclass(frozen=True)
class Event:
    """When `trigger` falls through zero, each state in `resets` takes its new value, as at a bounce."""

    trigger: str
    resets: dict[str, str]


@dataclass(frozen=True)
class Parameter:
    """A named constant. The equations hold its value, not its name."""

    name: str
    value: float
    stderr: float | None = None
    remark: str = ""  # why the data do not fix it, if they do not


@dataclass(frozen=True)
class Quantity:
    """A physical figure derived from the equations, such as the period, Vmax or a generator's H."""

    name: str
    value: float
    stderr: float | None = None
    unit: str = ""
    of: str = ""  # the variable that it belongs to, where there are several
    remark: str = ""  # an assumption behind it


@dataclass(frozen=True)
class Alternative:
    """A runner-up's equations, and what to measure to tell them from the winner's."""

    dynamics: tuple[Equation, ...]
    advice: str
    score: float | None = None  # how far it is behind the winner, as -2 ln of the odds


@dataclass(frozen=True)
class Line:
    """A grid line that carries `strength * sin(phi_i - phi_j - shift)`, times V_i V_j if those are measured.

    In that case its series admittance is `conductance + j susceptance`, whose size is the strength.
    """

    nodes: tuple[int, int]
    strength: float
    stderr: float
    shift: float = 0.0
    shift_stderr: float | None = None
    conductance: float | None = None
    conductance_stderr: float | None = None
    susceptance: float | None = None  # negative for an inductive line
    susceptance_stderr: float | None = None


@dataclass(frozen=True)
class Refinement:
    """The library's spectrum after `removed` and its multiples were dropped (None: at the start)."""

    removed: str | None
    singular_values: tuple[float, ...]
    nullity: int
    condition: float


@dataclass(frozen=True)
class Validation:
    """How closely a simulation follows the data: an RMS `error` in `unit`, for `horizon` at a time."""

    error: float
    unit: str  # the states' unit, or "%" of their spread
    horizon: float
    restarted: bool = False  # whether it was restarted from the data after each horizon
    held_out: float | None = None  # the same error on data left out of a fit


@dataclass(frozen=True)
class Run:
    """A stretch of data that was used, and the differential state (with velocities) at its start."""

    start: float
    end: float
    initial: dict[str, float] = field(default_factory=dict)
    samples: int | None = None  # how many rows it had, which a simulation then has too
    inputs: dict[str, float | tuple[float, ...]] = field(
        default_factory=dict
    )  # a constant, or one at each time
    times: tuple[float, ...] = ()  # of the inputs that vary


@dataclass(frozen=True)
class Still:
    """One frame of the video that the data came from."""

    image: NDArray[np.uint8]  # (height, width, 3), RGB
    t: float  # on the data's clock
    to_pixels: Callable[[Array], Array]  # (n, 2) positions in the data's units -> pixels of this frame


@dataclass(frozen=True)
class Evidence:
    """What plots need. It stays in memory and is not part of the model file. All share their rows."""

    data: TimeSeries  # the measured variables, NaN where set aside
    simulated: TimeSeries | None = None
    states: TimeSeries | None = None  # coordinates and their velocities, from the data
    simulated_states: TimeSeries | None = None
    still: Callable[[float], Still] | None = None  # decodes a frame near this time, when a plot wants one


@dataclass(frozen=True, kw_only=True, repr=False)
class Contents:
    """Everything that a `Model` holds. The fields are the keys of its file."""

    status: Literal["ok", "partial", "none"]
    system: str = "generic"
    variables: tuple[str, ...]
    labels: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    time_unit: str = ""
    inputs: tuple[str, ...] = ()  # measured columns and conditions of a run, which get no equation
    constraints: tuple[Constraint, ...] = ()
    invariants: tuple[Invariant, ...] = ()
    coordinates: tuple[Coordinate, ...] = ()
    positions: dict[str, str] = field(default_factory=dict)  # each variable in terms of the coordinates
    dynamics: tuple[Equation, ...] = ()
    events: tuple[Event, ...] = ()
    initial: dict[str, str] = field(
        default_factory=dict
    )  # starts that follow from the inputs, such as a dose
    given: tuple[str, ...] = ()  # a user's own equations, with the parameters by name
    parameters: tuple[Parameter, ...] = ()
    alternatives: tuple[Alternative, ...] = ()
    quantities: tuple[Quantity, ...] = ()
    lines: tuple[Line, ...] = ()
    refinements: tuple[Refinement, ...] = ()
    validation: Validation | None = None
    runs: tuple[Run, ...] = ()
    notes: tuple[str, ...] = ()  # findings in plain sentences
    warnings: tuple[str, ...] = ()  # reasons for caution, and why the status is not "ok"
    provenance: dict[str, object] = field(default_factory=dict)  # version, inputs and options
    evidence: Evidence | None = field(default=None, compare=False)
