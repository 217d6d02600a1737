"""`vid2dae simulate`."""

import io
from pathlib import Path

import click

from vid2dae.cli.shared import (
    PATH,
    Exit,
    assignments,
    check_input,
    checked_output,
    force_option,
    note,
    output_option,
    say,
    warn,
)
from vid2dae.errors import InputError


@click.command(short_help="Integrate a saved model and write the result as CSV.")
@click.argument("model_file", metavar="MODEL.json", type=PATH)
@output_option("The CSV file to write. [default: standard output]")
@click.option("--duration", type=float, metavar="T", help="How long to simulate. [default: as the data]")
@click.option(
    "--initial",
    multiple=True,
    metavar="NAME=VALUE",
    callback=assignments,
    help="An initial value, such as theta=1.2 or theta_dot=0. [default: as the data]",
)
@click.option("--run", type=int, metavar="N", help="The one run to start from, counted from 0.")
@click.option(
    "--inputs",
    metavar="TABLE",
    help="A table of the model's inputs, or constants as NAME=VALUE,... [default: as recorded]",
)
@force_option
@click.pass_context
def simulate(
    ctx: click.Context,
    model_file: Path,
    output: Path | None,
    duration: float | None,
    initial: dict[str, str],
    run: int | None,
    inputs: str | None,
    force: bool,
) -> None:
    """Integrate the equations in MODEL.json. With no options, this repeats each run of the fitted data."""
    check_input(model_file)
    driving = _driving(ctx, inputs) if inputs else None
    if output:
        default = Path(f"{model_file.stem}-simulated.csv")
        output = checked_output(
            output,
            default,
            force=force,
            inputs=[path for path in (model_file, driving) if isinstance(path, Path)],
        )
    values = {name: _number(f"the initial value of {name}", text) for name, text in initial.items()}

    from vid2dae.model import Model
    from vid2dae.tables import write_csv

    model = Model.load(model_file)
    try:
        table = model.simulate(duration=duration, initial=values, run=run, inputs=driving)
    except InputError as error:
        raise InputError(f"{model_file}: {error}") from None
    if model.status != "ok":
        warn(f"{model_file} has status {model.status}, so its simulation may not follow the data")
    if output:
        write_csv(table, output)
        note(f"Wrote {output}: {len(table):,} rows")
    else:
        write_csv(table, text := io.StringIO())
        say(text.getvalue().removesuffix("\n"))
    ctx.exit(Exit.NO_MODEL if table.isna().to_numpy().any() else Exit.OK)


def _driving(ctx: click.Context, text: str) -> Path | dict[str, float]:
    if "=" not in text or Path(text).exists():
        check_input(path := Path(text).expanduser())
        return path
    (option,) = (param for param in ctx.command.params if param.name == "initial")
    return {
        name: _number(f"the input {name}", value) for name, value in assignments(ctx, option, [text]).items()
    }


def _number(what: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{what} must be a number, not {text!r}") from None
