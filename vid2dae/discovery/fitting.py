"""From a request to fit a user's equations, and the data that they name, to a model."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from vid2dae import systems
from vid2dae.discovery.columns import Measured, with_named
from vid2dae.discovery.footage import clues
from vid2dae.discovery.request import FitRequest
from vid2dae.discovery.spelling import column_called, search_options, spellings
from vid2dae.errors import InputError
from vid2dae.model import Model
from vid2dae.series import TimeSeries
from vid2dae.systems.given import fitting, text
from vid2dae.systems.given.law import law_of
from vid2dae.systems.options import Options
from vid2dae.tables.names import identifier


def check_syntax(request: FitRequest) -> None:
    """Point at a slip before a video is tracked. A table's own spellings are needed to read the rest."""
    law = law_of(request.model)
    text.statements(law.text, {}, law.source)


def fitted(inputs: Measured, request: FitRequest, reading_options: Mapping[str, Any]) -> Model:
    """The model, from the columns that were read and any others that the equations name."""
    law = law_of(request.model)

    def given_in(series: TimeSeries) -> fitting.Given:
        known = spellings(series, with_conditions=True)
        statements = text.statements(law.text, known, law.source)
        statements += (
            text.statements(
                "\n".join(each if "=" in each else f"{each} = 0" for each in request.known), known
            )
            if request.known
            else []
        )
        starts = [text.start(name, value, known) for name, value in request.initial.items()]
        return fitting.Given(
            law, statements, starts, {text.name(n, known): v for n, v in request.guess.items()}
        )

    series = with_named(inputs, reading_options, lambda wide: given_in(wide).stems)
    series, driving = _renamed(series, inputs.driving, request.rename)
    given = given_in(series)
    algebraic = [text.name(part, spellings(series)) for each in request.algebraic for part in each.split(",")]
    if unknown := [name for name in algebraic if name not in given.stems]:
        raise InputError(f"--algebraic {unknown[0]}: no equation has this name")
    if unused := [name for name in driving if name not in given.stems]:
        raise InputError(
            f"--inputs {unused[0]}: no equation has this name; use it, or change it with --rename"
        )
    options = search_options(replace(request, known=(), algebraic=(), rename={}), series, driving)
    options = replace(options, algebraic=tuple(algebraic))
    if inputs.lone_track:
        options = replace(options, pivots=clues(inputs.lone_track).pivots)
    if _is_framed(series, given, options, request, bool(inputs.tracks)):
        return _in_coordinates(series, given, options)
    if inputs.tracks and not request.stated_system() and given.states == set(series.names):
        with suppress(
            InputError
        ):  # a flight's coordinates are its columns, with the hand and bounces allowed for
            return _in_coordinates(series, given, options)
    for name in sorted(request.given().keys() & {"method", "degree", "constraints", "length"}):
        raise InputError(f"{name} guides a search, and these equations need none; leave it out")
    return fitting.fit(series, given, options, request.stated_system() or "generic")


def _is_framed(
    series: TimeSeries, given: fitting.Given, options: Options, request: FitRequest, is_video: bool
) -> bool:
    """Whether the equations are in a rig's coordinates: as stated, or as they name none of its columns."""
    if stated := request.stated_system():
        return stated == "mechanics"
    own = series.select([name for name in series.names if name not in options.inputs])
    is_rig = is_video or systems.domain("mechanics").recognises(own, options)
    return given.law.is_framed or (is_rig and given.stems.isdisjoint(own.names))


def _in_coordinates(series: TimeSeries, given: fitting.Given, options: Options) -> Model:
    from vid2dae.systems.given import framing

    driving = dict.fromkeys([*options.inputs, *(name for name in given.law.inputs if name in series.names)])
    return framing.fit(series, given, replace(options, inputs=tuple(driving)))


def _renamed(
    series: TimeSeries, driving: tuple[str, ...], rename: Mapping[str, str]
) -> tuple[TimeSeries, tuple[str, ...]]:
    """The series and its inputs, with the names that the equations use."""
    new = {column_called(old, series, "the columns to rename"): name.strip() for old, name in rename.items()}
    names = tuple(new.get(name, name) for name in series.names)
    for name in (name for name in new.values() if identifier(name) != name or names.count(name) > 1):
        raise InputError(
            f"cannot rename a column to {name}: it must be a plain name that no other column has"
        )
    units = {new.get(name, name): unit for name, unit in series.units.items()}
    labels = {name: label for name, label in series.labels.items() if name not in new}
    return replace(series, names=names, units=units, labels=labels), tuple(new.get(n, n) for n in driving)
