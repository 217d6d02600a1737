"""`vid2dae fit`."""

from typing import Any

import click

from vid2dae.cli.discover import analyse, analysis_options
from vid2dae.cli.sections import Sectioned, section
from vid2dae.cli.shared import assignments
from vid2dae.discovery.request import FitRequest

_HELP = {
    "known": "One more equation without a prime, such as 'E + ES = total'.",
    "algebraic": "The variables, measured or not, that equations without a prime fix.",
    "rename": "Give a column the name that the equations use.",
    "system": "With mechanics, the equations are in the coordinates found. [default: told from the names]",
    "method": "For the search for a rig's joints: noise-aware tests (auto), or SODAs as published.",
    "degree": "For that search, the highest degree in the library.",
    "constraints": "For that search, how many constraints to find.",
    "frequency": None,
    "case": None,
}


@click.command(cls=Sectioned, short_help="Fit your own equations to a video or a table.")
@section(
    "Equations",
    click.option(
        "--model",
        required=True,
        metavar="EQUATIONS|FILE",
        help="Equations with ; between them; or a file of equations, a reaction network or a saved model.",
    ),
    click.option(
        "--guess",
        multiple=True,
        metavar="NAME=VALUE",
        callback=assignments,
        help="A parameter's first guess; none is needed.",
    ),
    click.option(
        "--initial",
        multiple=True,
        metavar="STATE=VALUE",
        callback=assignments,
        help="Fix a state at the start of each run. [default: fitted]",
    ),
)
@analysis_options("Names and coordinates", _HELP)
@click.pass_context
def fit(ctx: click.Context, /, **values: Any) -> None:
    """Fit the parameters of your own equations to each INPUT, a table or a video.

    \b
      vid2dae fit assay.csv --model "S' = -Vmax*S/(Km + S)"
      vid2dae fit swing.mp4 --model "theta'' = -k*sin(theta) - c*theta'"

    A name with a prime is a state, measured if it is a column. Any other name that is no column is a
    parameter. Several inputs are runs of one system, unless --each is given. The exit status is 0 if the
    equations predict data they were not fitted to and every parameter is fixed, 1 if not, and 2 for
    unusable input.
    """
    analyse(ctx, FitRequest, values)
