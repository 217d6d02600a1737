"""The examples that are rendered clips, whose equations are known."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from vid2dae.cli.shared import Command, checked_output, force_option, output_option, say, suggest

if TYPE_CHECKING:
    from vid2dae.series import Array

_SIZE = (960, 540)
_RED, _BLUE = (45, 40, 205), (190, 85, 30)


def _number(flag: str, least: float, most: float, default: float, metavar: str, help: str) -> Any:
    def finite(_: click.Context, __: click.Parameter, value: float) -> float:
        if math.isnan(value):  # which passes any range
            raise click.BadParameter("it must be a number")
        return value

    kind = click.FloatRange(least, most)
    return click.option(
        flag, type=kind, default=default, show_default=True, metavar=metavar, help=help, callback=finite
    )


def _filming_options(command: Command) -> Command:
    options = [
        output_option("The clip to write: .mp4, .mov, .avi, .webm, or .mkv for no loss."),
        _number("--seconds", 0.5, 600, 8.0, "S", "The clip's length."),
        _number("--fps", 10, 480, 60.0, "F", "Frames per second."),
        _number("--noise", 0, 40, 3.0, "LEVELS", "Sensor noise, in levels out of 255."),
        click.option(
            "--seed", type=click.IntRange(0), default=0, metavar="N", help="Chooses the wall and the noise."
        ),
        force_option,
    ]
    for option in reversed(options):
        command = option(command)
    return command


@click.command()
@_number("--stiffness", 0.1, 400, 12.0, "G/L", "Gravity over length, in 1/s².")
@_number("--damping", 0, 20, 0.15, "C", "Viscous damping, in 1/s.")
@_number("--angle", -179, 179, 50.0, "DEGREES", "The angle of release.")
@_filming_options
def pendulum(stiffness: float, damping: float, angle: float, **filming: Any) -> None:
    """A clip of a damped pendulum."""
    from vid2dae.systems.mechanics import example_motions

    swing = example_motions.pendulum(stiffness, damping, math.radians(angle), filming["seconds"])
    pivot, length = ((487.3, 75.6), 356.4) if abs(angle) <= 90 else ((487.3, 270.6), 236.4)
    truth = f"θ'' = -{stiffness:g} sin θ - {damping:g} θ', on {length} px about {pivot}"
    _film("pendulum", _chain(swing, pivot, [length]), pivot, [_RED], truth, **filming)


@click.command("double-pendulum")
@_number("--angle", -179, 179, 75.0, "DEGREES", "The angle at which both links are released.")
@_filming_options
def double_pendulum(angle: float, **filming: Any) -> None:
    """A clip of a double pendulum."""
    from vid2dae.systems.mechanics import example_motions

    pivot, lengths, stiffness = (481.7, 268.4), [135.0, 108.0], 10.0
    angles = [math.radians(angle)] * 2
    swing = example_motions.double_pendulum(stiffness, lengths[1] / lengths[0], angles, filming["seconds"])
    truth = f"equal masses, g/l₁ = {stiffness:g}, on {lengths[0]:g} and {lengths[1]:g} px from {pivot}"
    _film("double_pendulum", _chain(swing, pivot, lengths), pivot, [_RED, _BLUE], truth, **filming)


@click.command()
@_number("--stiffness", 0.1, 400, 30.0, "K/M", "Spring constant over mass, in 1/s².")
@_number("--damping", 0, 20, 0.25, "C", "Viscous damping, in 1/s.")
@_filming_options
def spring(stiffness: float, damping: float, **filming: Any) -> None:
    """A clip of a mass that bounces on a spring."""
    from vid2dae.systems.mechanics import example_motions

    x, y = 478.2, 310.5
    stretch = example_motions.spring(stiffness, damping, 160.0, filming["seconds"])
    truth = f"y'' = -{stiffness:g} (y - {y}) - {damping:g} y', along x = {x}"
    _film("spring", lambda t: stretch(t)[..., None] * (0, 1) + (x, y), (x, 0.0), [_BLUE], truth, **filming)


@click.command()
@_number("--stiffness", 0.1, 400, 30.0, "K/M", "Spring constant over mass, in 1/s².")
@_number("--damping", 0.01, 20, 0.4, "C", "Viscous damping, in 1/s.")
@_number("--drive", 0.1, 30, 8.0, "RAD/S", "The angular frequency of the drive.")
@_filming_options
def driven(stiffness: float, damping: float, drive: float, **filming: Any) -> None:
    """A clip of a mass on a spring that a sinusoid drives from rest."""
    from vid2dae.systems.mechanics import example_motions

    x, y = 478.2, 290.5
    force = round(90 * math.hypot(stiffness - drive**2, damping * drive), 1)  # for a steady swing of 90 px
    stretch = example_motions.driven(stiffness, damping, force, drive, filming["seconds"])
    truth = f"y'' = -{stiffness:g} (y - {y}) - {damping:g} y' + {force:g} cos({drive:g} t), along x = {x}"
    _film("driven", lambda t: stretch(t)[..., None] * (0, 1) + (x, y), (x, 0.0), [_BLUE], truth, **filming)


@click.command()
@_number("--restitution", 0.3, 1, 0.88, "E", "The share of its speed that the ball keeps at a bounce.")
@_filming_options
def bouncing(restitution: float, **filming: Any) -> None:
    """A clip of a ball that bounces across a floor."""
    from vid2dae.systems.mechanics import example_motions

    gravity, floor, pace = 900.0, 490.0, 820 / filming["seconds"]
    height = example_motions.bouncing(gravity, 420.0, restitution)
    truth = f"y'' = {gravity:g}, with restitution {restitution:g} at y = {floor:g}"

    def positions(t: Array) -> Array:
        return (height(t) * (0, -1) + t[:, None] * (pace, 0) + (70, floor))[:, None]

    _film("bouncing", positions, None, [_RED], truth, **filming)


def _chain(
    angles: Callable[[Array], Array], pivot: tuple[float, float], lengths: Sequence[float]
) -> Callable[[Array], Array]:
    """The pixels of the joints of links that hang at these angles."""
    import numpy as np

    def positions(t: Array) -> Array:
        theta = angles(t)
        return pivot + np.stack([lengths * np.sin(theta), lengths * np.cos(theta)], axis=-1).cumsum(axis=1)

    return positions


def _film(
    name: str,
    positions: Callable[[Array], Array],
    pivot: tuple[float, float] | None,
    colours: Sequence[Sequence[int]],
    truth: str,
    output: Path | None,
    force: bool,
    **filming: Any,
) -> None:
    from vid2dae.video.drawing.render import Rig, render

    path = checked_output(output, Path(f"{name}.mp4"), force=force)
    render(path, Rig(positions, colours, pivot=pivot), size=_SIZE, **filming)
    say(f"Wrote {path}: {truth}")
    suggest("discover", path)


COMMANDS: list[click.Command] = [pendulum, double_pendulum, spring, driven, bouncing]
