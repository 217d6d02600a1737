"""`vid2dae example crn1|crn2|crn3|reactions`: simulated concentrations."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from vid2dae.cli.shared import PATH, Command, checked_output, force_option, output_option, say, suggest

if TYPE_CHECKING:
    import pandas as pd

_POSITIVE = click.FloatRange(0, min_open=True)
_PAPER = {
    "crn1": "One enzyme turns A into B (the paper's CRN1).",
    "crn2": "Two enzymes compete for A (the paper's CRN2).",
    "crn3": "A pathway of four enzymes (the paper's CRN3).",
}


def _sampling_options(command: Command) -> Command:
    options = [
        output_option("The CSV file to write."),
        click.option(
            "--points",
            type=click.IntRange(2),
            default=200,
            show_default=True,
            metavar="N",
            help="Samples per run.",
        ),
        click.option(
            "--noise",
            type=click.FloatRange(0),
            default=0.0,
            metavar="F",
            help="Noise as a fraction of each species' spread in its run: 0.05 is 5%.",
        ),
        click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="Chooses the noise."),
        force_option,
    ]
    for option in reversed(options):
        command = option(command)
    return command


def _paper_network(name: str) -> click.Command:
    @click.command(name, help=_PAPER[name])
    @click.option("--duration", type=_POSITIVE, metavar="T", help="Length of each of the five runs.")
    @click.option("--mass-action", is_flag=True, help="Simulate every step, with the enzymes starting free.")
    @_sampling_options
    def command(output: Path | None, force: bool, mass_action: bool, **sampling: Any) -> None:
        path = checked_output(output, Path(f"{name}.csv"), force=force)
        from vid2dae.systems.reactions.examples import example

        _write(example(name, quasi_steady=not mass_action, **sampling), path)

    return command


@click.command()
@click.argument("file", type=PATH)
@click.option("--duration", type=_POSITIVE, required=True, metavar="T", help="Length of each run.")
@click.option(
    "--initial", multiple=True, metavar="NAME=V[,V...]", help="An initial value, or one for each run."
)
@click.option("--quasi-steady", is_flag=True, help="Hold enzymes and complexes at their steady state.")
@click.option("--fast", metavar="A,B,...", help="Hold these species at their steady state.")
@_sampling_options
def reactions(
    file: Path,
    output: Path | None,
    force: bool,
    initial: tuple[str, ...],
    quasi_steady: bool,
    fast: str | None,
    **sampling: Any,
) -> None:
    """Simulate your own reactions, from a text or SBML FILE."""
    path = checked_output(output, Path(f"{file.stem}.csv"), force=force, inputs=[file])
    from vid2dae.systems.reactions.network_text import initial_values, read_network

    network = read_network(file)
    if fast:
        network = replace(network, fast=tuple(fast.replace(",", " ").split()))
    starts = dict(map(initial_values, initial))
    _write(network.simulate(initial=starts, quasi_steady=quasi_steady or bool(fast), **sampling), path)


def _write(table: pd.DataFrame, path: Path) -> None:
    from vid2dae.tables import write_csv

    write_csv(table, path)
    runs = table["run"].nunique() if "run" in table else 1
    species = len(table.columns.difference(["run", "t"]))
    say(f"Wrote {path}: {species} species, {runs} run{'s' * (runs > 1)} of {len(table) // runs} points")
    suggest("discover", path)


COMMANDS: list[click.Command] = [*map(_paper_network, _PAPER), reactions]
