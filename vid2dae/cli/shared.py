"""What the commands share: common options, checks on outputs, and the two streams."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import click

from vid2dae.errors import InputError
from vid2dae.outputs import check_writable

Command = TypeVar("Command", bound=Callable[..., Any])

# Click's own checks are left off, so that one bad file in a batch does not stop the rest.
PATH = click.Path(path_type=Path, readable=False)

force_option = click.option(
    "--force", is_flag=True, help="Replace an existing file at a default output name."
)


def output_option(help: str) -> Callable[[Command], Command]:
    """`-o/--output`, passed to the command as `output: Path | None`."""
    return click.option("-o", "--output", type=PATH, metavar="OUT", help=help)


def checked_output(given: Path | None, default: Path, *, force: bool, inputs: Iterable[Path] = ()) -> Path:
    """Where to write, checked before the work starts. A given folder receives the default name."""
    path = given / default.name if given and given.is_dir() else given or default
    check_writable(path, inputs)
    if path != given and path.exists() and not force:
        raise InputError(f"{path} already exists; replace it with --force, or name another file with -o")
    return path


def say(text: str) -> None:
    """Print a result on standard output."""
    click.echo(text)


def note(text: str) -> None:
    """Print progress or advice on standard error."""
    click.echo(text, err=True)


def warn(text: str) -> None:
    note(f"Warning: {text}")


def suggest(*words: str | Path) -> None:
    """Say what to run next, quoted so that it can be pasted into this platform's shell."""
    note(f"Next: {command_line('vid2dae', *words)}")


def command_line(*words: str | Path) -> str:
    import os
    import shlex
    import subprocess

    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return join([str(word) for word in words])
