"""`vid2dae discover`, whose options and outputs `vid2dae fit` shares."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import reduce
from typing import Any

import click

from vid2dae.cli import batch
from vid2dae.cli.analysis import Analysis, Outputs
from vid2dae.cli.sections import Sectioned, section
from vid2dae.cli.shared import (
    OUTPUT,
    PATH,
    Command,
    Exit,
    assignments,
    check_input,
    command_line,
    force_option,
    note,
    overlay_option,
    say,
    waiting,
    warn,
    with_paths,
)
from vid2dae.cli.table_options import table_options, take_table_options
from vid2dae.cli.track_options import take_track_options, track_options
from vid2dae.discovery.request import METHODS, FitRequest, Request, checked_request
from vid2dae.systems import SYSTEMS

_SEARCH_OPTIONS: dict[str, dict[str, Any]] = {
    "system": {
        "type": click.Choice(["auto", *sorted(SYSTEMS)]),
        "help": "The kind of system. [default: told from the data]",
    },
    "method": {"type": click.Choice(METHODS), "help": "Noise-aware tests (auto), or SODAs as published."},
    "degree": {"type": int, "metavar": "D", "help": "The highest degree in the polynomial library."},
    "constraints": {"type": int, "metavar": "K", "help": "How many constraints to find."},
    "known": {"multiple": True, "metavar": "RELATION", "help": "One known to hold, such as 'E + ES = 2.5'."},
    "algebraic": {"multiple": True, "metavar": "A,B,...", "help": "The states that constraints fix."},
    "inputs": {"multiple": True, "metavar": "A,B,...", "help": "Measured columns that get no equation."},
    "length": {"type": float, "metavar": "METRES", "help": "A pendulum's true length, which gives g."},
    "frequency": {"type": float, "metavar": "HZ", "help": "A grid's nominal frequency."},
    "rename": {
        "multiple": True,
        "metavar": "OLD=NEW",
        "callback": assignments,
        "help": "Take a grid's column as phi_i, V_i, omega_i, P_i or Q_i.",
    },
    "case": {"type": PATH, "metavar": "CASE.m", "help": "Compare a grid's lines with this MATPOWER case."},
}


def analysis_options(title: str, helps: Mapping[str, str | None]) -> Callable[[Command], Command]:
    """The arguments and options of `discover`. `helps` words some of them anew, and None hides one."""
    worded: dict[str, Any] = {name: {"help": text, "hidden": not text} for name, text in helps.items()}
    searching = [
        click.option(f"--{name}", **own | worded.get(name, {})) for name, own in _SEARCH_OPTIONS.items()
    ]
    options = [
        click.argument("sources", metavar="INPUT...", nargs=-1, required=True, type=PATH),
        section(
            "Outputs",
            click.option("--json", type=OUTPUT, metavar="OUT", help="Write the model file."),
            click.option(
                "--report", type=OUTPUT, metavar="OUT.html", help="Write a page with the equations and plots."
            ),
            click.option(
                "--sbml", type=OUTPUT, metavar="OUT.xml", help="Write first-order equations as SBML."
            ),
            overlay_option("Write the video with the simulated model drawn on. [default: NAME-overlay.mp4]"),
            force_option,
        ),
        section(title, *searching),
        section("Videos", track_options),
        section("Tables", table_options),
        section(
            "Batches",
            click.option(
                "--each", is_flag=True, help="Analyse each input on its own, and write one summary table."
            ),
            click.option(
                "--each-run", is_flag=True, help="The same for each run of each input, such as each well."
            ),
            click.option(
                "--summary", type=OUTPUT, metavar="OUT", help="The table for --each. [default: summary.csv]"
            ),
            batch.batch_options,
        ),
    ]
    return lambda command: reduce(lambda inner, option: option(inner), reversed(options), command)


@click.command(cls=Sectioned, short_help="Find the constraints and equations behind a video or a table.")
@analysis_options("Search", {})
@click.pass_context
def discover(ctx: click.Context, /, **values: Any) -> None:
    """Find the constraints, coordinates and equations of motion behind each INPUT, a video or a table.

    Several inputs are runs of one system, unless --each is given. The exit status is 0 if the model
    predicts data it was not fitted to and has no close rival, 1 if it is partial or there is none, and 2
    for unusable input.
    """
    analyse(ctx, Request, values)


def analyse(ctx: click.Context, kind: type[Request], values: dict[str, Any]) -> None:
    """Carry out a request of this kind, from the values of a command's options, and exit."""
    sources, each, force = (values.pop(name) for name in ("sources", "each", "force"))
    analysis = Analysis(
        sources=tuple(dict.fromkeys(sources)),
        request=checked_request(kind, **{part.name: values.pop(part.name) for part in fields(kind)}),
        options={**with_paths(take_track_options(values)), **take_table_options(values)},
        outputs=Outputs(values.pop("json"), values.pop("report"), values.pop("overlay"), values.pop("sbml")),
        command=command_line("vid2dae", *ctx.obj),
    )
    if each or values["each_run"]:
        from vid2dae.cli.each import discover_each

        ctx.exit(discover_each(analysis, force=force, **values))
    if given := [name for name, value in values.items() if value]:
        raise click.UsageError(f"--{given[0]} goes with --each.")
    if analysis.outputs.overlay and len(analysis.sources) > 1:
        raise click.UsageError("--overlay draws on one video; give one, or add --each.")
    ctx.exit(_discover_one(analysis, force))


def _discover_one(analysis: Analysis, force: bool) -> Exit:
    for source in analysis.sources:
        check_input(source)
    analysis.outputs.check(analysis.sources[0], force=force, inputs=analysis.files_read)
    analysis = replace(analysis, outputs=analysis.outputs.named_after(analysis.sources[0]))

    inputs = analysis.read()
    say("\n".join(inputs.summary))
    for message in (*inputs.warnings, *analysis.save_pictures(inputs)):
        warn(message)

    from vid2dae.report.text import describe

    with waiting(
        "Fitting ..." if isinstance(analysis.request, FitRequest) else "Searching for equations ..."
    ):
        model = analysis.search(inputs)
    say(describe(model, encoding=getattr(sys.stdout, "encoding", None)))
    for message in model.warnings:
        if message not in inputs.warnings:
            warn(message)
    analysis.write(model, inputs)
    if written := analysis.outputs.paths():
        note(f"Wrote {', '.join(map(str, written))}")
    return Exit.OK if model.status == "ok" else Exit.NO_MODEL
