"""The `discover` function."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from vid2dae.discovery.columns import measure
from vid2dae.discovery.request import checked_request
from vid2dae.discovery.search import search
from vid2dae.errors import Vid2daeWarning
from vid2dae.model import Model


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
        rename: for a grid, columns to take as `phi_i`, `omega_i`, `P_i` or `Q_i`.
        case: for a grid, a MATPOWER file to compare the lines with.
        progress: whether to show a progress bar while a video is tracked.
        **reading_options: any option of `track` for videos, and of `read` for tables.

    Returns:
        The model. Check its `status`: only "ok" means that it predicts data it was not fitted to, and
        that no quite different law does as well. Its `warnings` are also issued as `Vid2daeWarning`.

    Raises:
        InputError: the data or an option cannot be used.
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
    model = search(
        measure(data, reading_options, request.inputs, progress=progress), request, reading_options
    )
    for message in model.warnings:
        warnings.warn(message, Vid2daeWarning, stacklevel=2)
    return model
