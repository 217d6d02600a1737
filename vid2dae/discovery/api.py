"""The functions `discover` and `fit`."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

from vid2dae.discovery.request import FitRequest, Request, checked_request
from vid2dae.discovery.search import read, search
from vid2dae.errors import Vid2daeWarning
from vid2dae.model import Model
from vid2dae.systems.progress import showing


def discover(
    data: Any,
    *,
    system: str = "auto",
    method: str = "auto",
    degree: int | None = None,
    constraints: int | None = None,
    known: str | Sequence[str] = (),
    algebraic: str | Sequence[str] = (),
    inputs: str | Sequence[str] = (),
    length: float | None = None,
    frequency: float | None = None,
    rename: Mapping[str, str] | None = None,
    case: str | os.PathLike[str] | None = None,
    progress: bool = False,
    **reading_options: Any,
) -> Model:
    """Find the constraints, coordinates and differential equations behind a video or a time series.

    Columns may be named as the table spells them, such as `[S]`, or by their identifiers.

    Args:
        data: the path of a video or a table, a DataFrame, an array, or a list of these as runs
            of one system.
        system: "mechanics", "reactions", "grid" or "generic"; "auto" tells from the data.
        method: "auto" judges each relation against the noise; "paper" is SODAs as published.
        degree: the highest degree in the polynomial library.
        constraints: how many constraints to find; by default the data decide.
        known: relations that are known to hold, such as "E + ES = 2.5".
        algebraic: the states that constraints fix, and that get no differential equation.
        inputs: measured columns that drive the others and get no equation, named as in `states`.
        length: for a pendulum, the first link's true length in metres, which gives g.
        frequency: for a grid, the nominal frequency in Hz.
        rename: for a grid, columns to take as `phi_i`, `V_i`, `omega_i`, `P_i` or `Q_i`.
        case: for a grid, a MATPOWER file to compare the lines with.
        progress: whether to show the progress of tracking and of a long search.
        **reading_options: any option of `track` for videos, and of `read` for tables.

    Returns:
        The model. Check its `status`: only "ok" means that it predicts data it was not fitted to, and
        that no quite different law does as well. Its `warnings` are also issued as `Vid2daeWarning`.

    Raises:
        InputError: the data or an option cannot be used.

    Example:
        >>> model = vid2dae.discover("reservoir.csv", inputs="rain")
        >>> print(model)
    """
    request = checked_request(
        system=system,
        method=method,
        degree=degree,
        constraints=constraints,
        known=known,
        algebraic=algebraic,
        inputs=inputs,
        length=length,
        frequency=frequency,
        rename=rename,
        case=case,
    )
    return _analysed(data, request, reading_options, progress)


def fit(
    data: Any,
    model: Any,
    *,
    guess: Mapping[str, float] | None = None,
    initial: Mapping[str, float | str] | None = None,
    progress: bool = False,
    **options: Any,
) -> Model:
    """Fit the parameters of your own equations to a time series or a video. No first guess is needed.

    A name with a prime is a state, which is measured if it is a column. An equation without a prime is a
    constraint. A column with no equation is an input, and any other name is a parameter.

    Args:
        data: as for `discover`.
        model: equations, with `;` or new lines between them; or the path of a file of equations, of a
            reaction network or of a saved model; or a `Network` or a `Model`.
        guess: first guesses of some parameters, in the data's own units.
        initial: states whose value at the start of each run is known, as a number or as an expression in
            parameters and inputs. The other starts are fitted for each run.
        progress: whether to show the progress of tracking and of a long search.
        **options: those of `discover`, such as `inputs`, `algebraic` and `states`.

    Returns:
        The model, with each of its `parameters` and their standard errors. Its `status` is "ok" if it
        predicts data it was not fitted to, and the data fix every parameter. Its `warnings` are also
        issued as `Vid2daeWarning`.

    Raises:
        InputError: the data, the equations or an option cannot be used.

    Example:
        >>> model = vid2dae.fit("assay.csv", model="S' = -Vmax*S/(Km + S)")
        >>> {each.name: (each.value, each.stderr) for each in model.parameters}
    """
    shared = {part.name: options.pop(part.name) for part in fields(Request) if part.name in options}
    request = checked_request(FitRequest, model=model, guess=guess, initial=initial, **shared)
    return _analysed(data, request, options, progress)


def _analysed(data: Any, request: Request, reading_options: Mapping[str, Any], progress: bool) -> Model:
    inputs = read(data, request, reading_options, progress=progress)
    with showing(progress):
        model = search(inputs, request, reading_options)
    for message in model.warnings:
        warnings.warn(message, Vid2daeWarning, stacklevel=3)
    return model
