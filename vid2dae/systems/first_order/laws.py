"""The rate laws on offer: monomials, and one table of families with constants inside them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import permutations, product

import numpy as np

from vid2dae.engine.system import Parameter
from vid2dae.expr.parser import read
from vid2dae.expr.tape import Routine, Tape
from vid2dae.expr.terms import Term, Values
from vid2dae.expr.tree import Name, Node, factors, names_in, spell, substituted
from vid2dae.series import Array

# Noise may carry an amount below zero by this share of its highest value.
_NEAR_ZERO = 0.05
# A sine is no more than a line over fewer radians than the first, and no more than noise over the second.
_ARC = 0.5, 100.0


@dataclass(frozen=True)
class Grid:
    """Where to look for an inner constant: near each of `values`, to within about its `steps`."""

    values: Array
    steps: Array
    bounds: Parameter


def _level(x: Array) -> Grid:
    """A value of x, such as a half-saturation."""
    top = np.abs(x).max()
    values = top * np.geomspace(0.02, 2, 6)
    return Grid(values, values / 2, Parameter(top, 1e-4 * top, 20 * top, logarithmic=True))


def _exponent(x: Array) -> Grid:
    values = np.array([0.6, 1.5, 3, 6])
    return Grid(values, values / 2.5, Parameter(1, 0.2, 12, logarithmic=True))


def _slope(x: Array) -> Grid:
    """One over a distance in x, of either sign."""
    values = np.array([-9, -3, -1, -0.3, 0.3, 1, 3, 9]) / x.std()
    return Grid(values, np.abs(values) * 0.6, Parameter(1, -30 / x.std(), 30 / x.std()))


def _wavenumber(x: Array) -> Grid:
    """Radians for each unit of x, up to a whole turn at its largest."""
    values = np.linspace(1, 6, 8) / np.abs(x).max()
    return Grid(values, np.gradient(values) * 0.6, Parameter(1, values[0] / 3, values[-1] * 2))


def _midpoint(x: Array) -> Grid:
    values = np.quantile(x, [0.03, 0.3, 0.7, 0.97])
    return Grid(values, np.gradient(values) * 0.6, Parameter(0, x.min() - np.ptp(x), x.max() + np.ptp(x)))


# Each inner constant's grid, and the variable that sets its scale.
CONSTANTS: dict[str, tuple[Callable[[Array], Grid], str]] = {
    "Km": (_level, "x"),
    "K": (_level, "x"),
    "Ki": (_level, "y"),
    "Ksi": (_level, "x"),
    "Kb": (_level, "y"),
    "n": (_exponent, "x"),
    "slope": (_slope, "x"),
    "wavenumber": (_wavenumber, "x"),
    "midpoint": (_midpoint, "x"),
}


def is_amount(x: Array) -> bool:
    """Whether it is never negative, as far as noise lets that be seen."""
    return bool(np.quantile(x, 0.02) >= -_NEAR_ZERO * x.max())


def _is_positive(x: Array) -> bool:
    return bool(x.min() > 0)


def _is_signed(x: Array) -> bool:
    return bool(x.max() > 0) and not is_amount(x)


def _is_angle(x: Array) -> bool:
    return bool(_ARC[0] < np.ptp(x) < _ARC[1])


def _is_anything(x: Array) -> bool:
    return True


@dataclass(frozen=True)
class Family:
    """A function of one or two variables, `x` and `y`, and of some `CONSTANTS`.

    Attributes:
        price: -2 ln of the prior odds that an equation has such a term.
        x, y: what a variable's values must be like to take that place.
        weight: what the field calls the coefficient of a law that uses x up. Only these can be reactions.
    """

    name: str
    text: str
    price: float
    x: Callable[[Array], bool] = _is_anything
    y: Callable[[Array], bool] = _is_anything
    weight: str = ""


MICHAELIS_MENTEN = Family("Michaelis-Menten", "x/(Km + x)", 1, is_amount, weight="Vmax")
SUBSTRATE_INHIBITION = Family("substrate inhibition", "x/(Km + x + x**2/Ki)", 2, is_amount, weight="Vmax")
FAMILIES = (
    MICHAELIS_MENTEN,
    Family("Monod, or Holling type II", "y*x/(Km + x)", 3, is_amount, is_amount, "kcat"),
    Family("Hill", "x**2/(K**2 + x**2)", 4, weight="Vmax"),
    Family("Hill", "x**n/(K**n + x**n)", 4, is_amount, weight="Vmax"),
    Family("Holling type III", "y*x**2/(K**2 + x**2)", 7, is_amount, is_amount, "kcat"),
    Family("Holling type IV", "y*x/(K**2 + x**2)", 6, is_amount, is_amount),
    Family("Ivlev", "y*(1 - exp(-x/K))", 8, is_amount, is_amount, "kcat"),
    SUBSTRATE_INHIBITION,
    Family("competitive inhibition", "x/(Km + x + Km*y/Ki)", 2, is_amount, is_amount, "Vmax"),
    Family("uncompetitive inhibition", "x/(Km + x + x*y/Ki)", 5, is_amount, is_amount, "Vmax"),
    Family("noncompetitive inhibition", "x/(Km + x)/(1 + y/Ki)", 5, is_amount, is_amount, "Vmax"),
    Family("Haldane growth", "y*x/(Km + x + x**2/Ksi)", 6, is_amount, is_amount, "kcat"),
    Family("two substrates", "x*y/(Km + x)/(Kb + y)", 6, is_amount, is_amount, "Vmax"),
    Family("Beddington-DeAngelis", "y*x/(Km + x + Km*y/Ki)", 8, is_amount, is_amount, "kcat"),
    Family("frequency dependence", "y*x/(x + y)", 6, _is_positive, _is_positive),
    Family("repression", "1/(K + x)", 6, is_amount),
    Family("Hill repression", "1/(K**2 + x**2)", 5),
    Family("Hill repression", "1/(K**n + x**n)", 6, is_amount),
    Family("sigmoid", "1/(1 + exp(slope*(midpoint - x)))", 4),
    Family("sigmoid", "tanh(slope*x)", 5, _is_signed),
    Family("power law", "x**n", 6, is_amount, weight="k"),
    Family("power law", "x**0.5", 7, _is_positive),
    Family("exponential", "exp(slope*x)", 5),
    Family("exponential", "x*exp(slope*x)", 8, is_amount),
    Family("exponential", "y*exp(slope*x)", 8, y=is_amount),
    Family("Gompertz", "x*log(K/x)", 4, _is_positive),
    Family("logarithm", "log(x)", 8, _is_positive),
    Family("reciprocal", "1/x", 8, _is_positive),
    Family("reciprocal", "1/x**2", 8, _is_positive),
    Family("ratio", "y/x", 8, _is_positive),
    Family("ratio", "y**2/x", 8, _is_positive),
    Family("quadratic drag", "x*Abs(x)", 4, _is_signed),
    Family("sine", "sin(x)", 3, _is_angle),
    Family("sine", "sin(wavenumber*x)", 4, _is_signed),
    Family("sine", "cos(x)", 6, _is_angle),
    Family("sine", "sin(x)*cos(x)", 6, _is_angle),
    Family("sine", "sin(x - y)", 4, _is_angle, _is_angle),
    Family("sine", "cos(x - y)", 8, _is_angle, _is_angle),
    Family("sine", "sin(x)*cos(y)", 7, _is_angle, _is_angle),
    Family("sine", "sin(x)*sin(y)", 9, _is_angle, _is_angle),
    Family("sine", "cos(x)*cos(y)", 9, _is_angle, _is_angle),
    Family("sine", "y*sin(x)", 8, _is_angle),
    Family("sine", "y*cos(x)", 8, _is_angle),
    Family("sine", "sin(x)/y", 10, _is_angle, _is_positive),
    Family("sine", "cos(x)/y", 10, _is_angle, _is_positive),
)
# Monomials, by degree. Mass action is quadratic, and so are the classic flows.
POLYNOMIALS = tuple(Family("", f"degree {k}", price) for k, price in enumerate((1, 0, 1, 3, 8, 8, 12)))


@dataclass(frozen=True)
class Law:
    """One member of a family. `node` holds the variables' own names, and each inner constant's `symbol`."""

    node: Node
    family: Family = field(compare=False)
    variables: tuple[str, ...] = field(compare=False)
    degree: int | None = field(default=None, compare=False)  # of a monomial
    grids: Mapping[str, Grid] = field(default_factory=dict, compare=False)

    def __hash__(self) -> int:
        return hash(self.text)

    @cached_property
    def text(self) -> str:
        return spell(self.node)

    @cached_property
    def points(self) -> tuple[Array, Array]:
        """(points, constants) every combination of the grids' values, and of their steps."""
        grids = self.grids.values()
        values, steps = product(*(g.values for g in grids)), product(*(g.steps for g in grids))
        return np.array(list(values)), np.array(list(steps))

    def steps_at(self, point: Array) -> Array:
        """The steps of the grids near these values of the constants."""
        pairs = zip(self.grids.values(), point, strict=True)
        return np.array(
            [x / 2 if g.bounds.logarithmic else np.interp(x, g.values, g.steps) for g, x in pairs]
        )

    def evaluate(self, values: Values, constants: Array) -> list[Array]:
        """The law, then its slope by each inner constant. These broadcast to (points, samples)."""
        columns = [values[name] for name in self.variables]
        if self.family.x is is_amount:
            columns = [column.clip(0) for column in columns]
        return self._routine([*columns, *constants.T[..., None]])

    @cached_property
    def _routine(self) -> Routine:
        tape = Tape()
        scope = {name: tape.variable() for name in (*self.variables, *map(symbol, self.grids))}
        value = tape.record(self.node, scope)
        slopes = tape.gradient(value, [scope[symbol(name)] for name in self.grids])
        return tape.routine([value, *slopes.values()])


def symbol(constant: str) -> str:
    """An inner constant's name within a law, which no column can have."""
    return f"{constant}?"


def monomial(term: Term) -> Law:
    family = POLYNOMIALS[min(term.degree, len(POLYNOMIALS) - 1)]
    return Law(term.tree(), family, tuple(sorted(term.variables)), term.degree)


def members(family: Family, values: Values) -> Iterator[Law]:
    """The family's laws in these variables, given their values with no gaps."""
    form = read(family.text, any_exponent=True)
    places = [place for place in "xy" if place in names_in(form)]
    constants = [name for name in CONSTANTS if name in names_in(form)]
    seen = set()
    for names in permutations([name for name in values if np.ptp(values[name])], len(places)):
        if all(getattr(family, place)(values[name]) for place, name in zip(places, names, strict=True)):
            by_place = {"y": names[0], **dict(zip(places, names, strict=True))}
            grids = {name: CONSTANTS[name][0](values[by_place[CONSTANTS[name][1]]]) for name in constants}
            renamed = by_place | {name: symbol(name) for name in constants}
            node = substituted(form, {old: Name(new) for old, new in renamed.items()})
            if (key := _identity(node, family, names)) not in seen:
                seen.add(key)
                yield Law(node, family, names, None, grids)


def _identity(node: Node, family: Family, names: Sequence[str]) -> frozenset[Node] | frozenset[str]:
    """What two members share if they differ only in their sign or in the order of their factors."""
    is_symmetric = any(mark in family.text for mark in ("x - y", "(x + y)", "Kb"))
    return frozenset(names) if is_symmetric else frozenset(factors(node))
