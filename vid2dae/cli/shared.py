"""What the commands share: common options, checks on inputs and outputs, and the two streams."""

import errno
import os
import re
import shlex
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from enum import IntEnum
from pathlib import Path
from typing import Any, TextIO, TypeVar

import click

from vid2dae.errors import InputError
from vid2dae.outputs import check_writable, is_stream

Command = TypeVar("Command", bound=Callable[..., Any])

# Suffixes that promise a format. Another program would fail on a file of ours that broke the promise.
FORMATS = {
    ".avi",
    ".csv",
    ".html",
    ".json",
    ".mkv",
    ".mov",
    ".mp4",
    ".pdf",
    ".png",
    ".webm",
    ".xls",
    ".xlsx",
    ".xml",
}


class Exit(IntEnum):
    """The exit statuses. A batch ends with the highest of its inputs'."""

    OK = 0
    NO_MODEL = 1
    UNUSABLE = 2
    FAULT = 3
    INTERRUPTED = 130


class _OutputPath(click.Path):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        path = Path(value).expanduser()  # Windows shells leave the ~ to us
        if str(value).endswith(("/", os.sep)):  # a Path forgets that a folder was meant
            make_folder(path)
        return path


# Click's own checks are left off, so that one bad file in a batch does not stop the rest.
PATH = click.Path(path_type=Path, readable=False)
OUTPUT = _OutputPath()

force_option = click.option(
    "--force", is_flag=True, help="Replace an existing file at a default output name."
)


def output_option(help: str) -> Callable[[Command], Command]:
    """`-o/--output`, passed to the command as `output: Path | None`."""
    return click.option("-o", "--output", type=OUTPUT, metavar="OUT", help=help)


def overlay_option(help: str) -> Callable[[Command], Command]:
    """`--overlay`, which with no value stands for the current folder."""
    return click.option("--overlay", type=OUTPUT, metavar="[OUT]", is_flag=False, flag_value=".", help=help)


def assignments(ctx: click.Context, param: click.Parameter, texts: Iterable[str]) -> dict[str, str]:
    """The callback of a repeatable option whose values are `NAME=VALUE`, or several with commas between."""
    pairs = {}
    for text in texts:
        for part in text.split(",") if text.count("=") > 1 else [text]:
            name, _, value = (piece.strip() for piece in part.rpartition("="))
            if not (name and value):
                raise click.BadParameter(f"write it as {param.metavar}, not {part!r}")
            pairs[name] = value
    return pairs


def with_paths(options: dict[str, Any]) -> dict[str, Any]:
    """`--camera` holds numbers or a file name. As a Path, the file is guarded like any other input."""
    lens = options.get("camera")
    return {**options, "camera": Path(lens)} if lens and os.path.isfile(lens) else options  # noqa: PTH113


def check_input(path: Path) -> None:
    if not os.path.exists(path):  # noqa: PTH110 (unlike Path.exists, it never raises)
        raise InputError(f"{path}: no such file")
    if path.is_dir():
        from vid2dae.video import is_video

        if is_video(path):  # a sequence of images
            return
        raise InputError(f"{path} is a folder; name the files in it, such as {path / '*.mp4'}")


def named_output(given: Path | None, default: Path) -> Path:
    """Where to write. A given folder receives the default name."""
    return given / default.name if given and os.path.isdir(given) else given or default  # noqa: PTH112


def checked_output(given: Path | None, default: Path, *, force: bool, inputs: Iterable[Path] = ()) -> Path:
    """Where to write, checked before the work starts.

    Only a file that the user named, and that is of the kind being written, is replaced without `force`.
    Any other is likely an input that a forgotten value moved into the option's place.
    """
    path = named_output(given, default)
    check_writable(path, inputs)
    _check_suffix(path, default.suffix)
    if path.exists() and not (force or is_stream(path)):
        if path != given:
            raise InputError(f"{path} already exists; replace it with --force, or name another output")
        if path.suffix.lower() != default.suffix and path.stat().st_size:
            raise InputError(f"{path} exists and is not a {default.suffix} file; replace it with --force")
    return path


def _check_suffix(path: Path, usual: str) -> None:
    if usual == ".mp4":
        from vid2dae.video.drawing.writing import check_video_name

        check_video_name(path)
    elif path.suffix.lower() in FORMATS - {usual}:
        raise InputError(
            f"cannot write {path}: this output is {usual[1:].upper()}, so end its name in {usual}"
        )


def overlay_name(video: Path) -> Path:
    return Path(f"{video.stem}-overlay.mp4")


def checked_overlay(given: Path, video: Path, *, force: bool, inputs: Iterable[Path]) -> Path:
    """As `checked_output`, but no video is replaced without `force`: it may be the only copy of a take."""
    path = named_output(given, overlay_name(video))
    _check_suffix(path, ".mp4")
    return checked_output(None, path, force=force, inputs=inputs)


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {path}: {error.strerror}") from None


def explain(error: Exception) -> str | None:
    """The message for a failure that the user can mend, or None if the fault is ours."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror or str(error)
    if isinstance(error, MemoryError):
        return "out of memory; use fewer rows or columns, a lower --degree or fewer --jobs"
    return None


def say(text: str) -> None:
    """Print a result on standard output."""
    _write(text, sys.stdout)


def note(text: str) -> None:
    """Print progress or advice on standard error."""
    _write(text, sys.stderr)


def warn(text: str) -> None:
    note(f"Warning: {text}")


@contextmanager
def waiting(text: str) -> Iterator[None]:
    """On a terminal, show `text` for as long as the block runs."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield
        return
    print(text, end="\r", file=sys.stderr, flush=True)
    try:
        yield
    finally:
        print(" " * len(text), end="\r", file=sys.stderr, flush=True)


def suggest(*words: str | Path) -> None:
    """Say what to run next."""
    note(f"Next: {command_line('vid2dae', *words)}")


def command_line(*words: str | Path) -> str:
    """The words, quoted so that they can be pasted into this platform's shell."""
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return join([str(word) for word in words])


def _write(text: str, stream: TextIO | None) -> None:
    """Print what the stream can show. If its reader has left, carry on: there may be files to finish."""
    if stream is None:
        return
    text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)  # a name must not steer the terminal
    try:
        stream.write(_printable(text, stream.encoding) + "\n")
        stream.flush()
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.EINVAL):  # Windows reports a closed pipe as EINVAL
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _printable(text: str, encoding: str | None) -> str:
    try:
        text.encode(encoding or "utf-8")
    except UnicodeError:
        from vid2dae.report.text import printable

        return printable(text, encoding or "utf-8")
    return text
