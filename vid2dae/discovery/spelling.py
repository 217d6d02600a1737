"""From columns as the user spells them to the identifiers that the search uses."""

import re

from vid2dae.discovery.request import Request
from vid2dae.errors import InputError
from vid2dae.expr.parser import read
from vid2dae.expr.tree import names_in
from vid2dae.series import TimeSeries
from vid2dae.systems.given.text import respelt
from vid2dae.systems.options import Options
from vid2dae.tables.names import find


def search_options(request: Request, series: TimeSeries, driving: tuple[str, ...] = ()) -> Options:
    """The request in terms of this series' names, of which `driving` are the inputs."""
    options = Options(
        method=request.method,
        degree=request.degree,
        constraints=request.constraints,
        known=tuple(_relation(text, series) for text in request.known),
        algebraic=tuple(dict.fromkeys(n for text in request.algebraic for n in _listed(text, series))),
        length=request.length,
        frequency=request.frequency,
        rename={
            column_called(old, series, "the columns to rename"): new.strip()
            for old, new in request.rename.items()
        },
        case=request.case,
        inputs=driving,
    )
    if both := [name for name in options.algebraic if name in driving]:
        raise InputError(f"{both[0]} cannot be both an input and an algebraic state")
    return options


def spellings(series: TimeSeries, with_conditions: bool = False) -> dict[str, str]:
    """Each way to write a column, and its identifier."""
    known: dict[str, str] = {}
    names = (*series.names, *(series.conditions if with_conditions else ()))
    for name in names:
        label = series.labels.get(name, name)
        if unit := series.units.get(name):
            known |= {f"{label} ({unit})": name, f"{label} [{unit}]": name}
        known[label] = name
    return known | {name: name for name in names}


def column_called(text: str, series: TimeSeries, option: str) -> str:
    try:
        return spellings(series).get(text.strip()) or find(series, text.strip())
    except InputError as error:
        raise InputError(f"{error}; check {option}") from None


def _listed(text: str, series: TimeSeries) -> list[str]:
    """One column, whose name may hold a comma, or several with commas between."""
    parts = [text] if text.strip() in spellings(series) else text.split(",")
    return [column_called(part, series, "the algebraic states") for part in parts]


def _relation(text: str, series: TimeSeries) -> str:
    """`left = right`, or an expression that is zero, as an expression in identifiers."""
    plain = respelt(text, spellings(series))
    left, *right = re.split("==?", plain, maxsplit=1)
    expression = f"{left.strip()} - ({right[0].strip()})" if right else left.strip()
    used = names_in(read(expression))
    if not used:
        raise InputError(f"the known relation {text!r} names no state; write it like 'A + B = 2.5'")
    for word in used - set(series.names):
        expression = re.sub(
            rf"(?<![\w.]){re.escape(word)}(?!\w)",
            column_called(word, series, "the known relations"),
            expression,
        )
    return expression
