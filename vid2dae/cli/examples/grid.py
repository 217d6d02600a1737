"""`vid2dae example ieee4|ieee9|ieee39|grid|matpower`: simulated phasor measurements."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from vid2dae.cli.shared import PATH, Command, checked_output, force_option, output_option, say, suggest

if TYPE_CHECKING:
    from vid2dae.systems.grid import Grid
    from vid2dae.systems.grid.transients import AcGrid

_POSITIVE = click.FloatRange(0, min_open=True)
_DIGITS = 10  # decimals kept in the file: a hundred times finer than the solver's tolerance


def _experiment_options(command: Command) -> Command:
    def number(flag: str, kind: Any, default: float | None, metavar: str, help: str) -> Any:
        return click.option(flag, type=kind, default=default, show_default=True, metavar=metavar, help=help)

    options = [
        output_option("The CSV file to write."),
        number("--kicks", click.IntRange(1), 20, "N", "How many times the grid is disturbed."),
        number(
            "--size",
            click.FloatRange(0),
            0.1,
            "RAD",
            "A kick's standard deviation; with --ac, a load step's share.",
        ),
        number("--snr", float, None, "DB", "Noise of 10^(-DB/20) of each column's spread (--ac: its size)."),
        number("--interval", _POSITIVE, 2.0, "S", "Time between kicks."),
        number("--rate", _POSITIVE, 100.0, "HZ", "Samples per second."),
        number("--frequency", _POSITIVE, 60.0, "HZ", "The nominal frequency."),
        number("--seed", click.IntRange(0), 0, "N", "Chooses the kicks and the noise."),
        click.option("--lossy", is_flag=True, help="Include the lines' resistance."),
        click.option("--reactive", is_flag=True, help="Also write each node's reactive power."),
        click.option(
            "--ac", is_flag=True, help="Moving voltages and algebraic loads, with steps and faults."
        ),
        force_option,
    ]
    for option in reversed(options):
        command = option(command)
    return command


def _test_system(buses: int) -> click.Command:
    @click.command(f"ieee{buses}", help=f"The IEEE {buses}-bus power grid, kicked at intervals.")
    @_experiment_options
    def command(
        output: Path | None, force: bool, lossy: bool, ac: bool, frequency: float, **experiment: Any
    ) -> None:
        path = checked_output(output, Path(f"ieee{buses}.csv"), force=force)
        from vid2dae.systems.grid import ieee

        _write(ieee(buses, lossy=lossy, frequency=frequency, ac=ac), path, experiment)

    return command


@click.command()
@click.option("--nodes", type=click.IntRange(3), default=30, show_default=True, metavar="N", help="Its size.")
@_experiment_options
def grid(
    nodes: int, output: Path | None, force: bool, lossy: bool, ac: bool, frequency: float, **experiment: Any
) -> None:
    """A random power grid of any size."""
    path = checked_output(output, Path("grid.csv"), force=force)
    from vid2dae.systems.grid import random_grid

    _write(
        random_grid(nodes, seed=experiment["seed"], lossy=lossy, frequency=frequency, ac=ac), path, experiment
    )


@click.command()
@click.argument("case", type=PATH)
@_experiment_options
def matpower(
    case: Path, output: Path | None, force: bool, lossy: bool, ac: bool, frequency: float, **experiment: Any
) -> None:
    """Simulate the power grid in a MATPOWER CASE file."""
    path = checked_output(output, Path(f"{case.stem}.csv"), force=force, inputs=[case])
    from vid2dae.systems.grid import read_matpower

    _write(read_matpower(case, lossy=lossy, frequency=frequency, ac=ac), path, experiment, "--case", case)


def _write(network: Grid | AcGrid, path: Path, experiment: dict[str, Any], *advice: str | Path) -> None:
    from vid2dae.tables import write_csv

    write_csv(network.simulate(**experiment).round(_DIGITS), path)
    generators = int((network.inertia > 0).sum())
    say(f"Wrote {path}: {len(network.nodes)} nodes ({generators} with inertia) and {len(network.ends)} lines")
    suggest("discover", path, "--frequency", f"{network.frequency:g}", *advice)


COMMANDS: list[click.Command] = [*map(_test_system, (4, 9, 39)), grid, matpower]
