"""Writing files so that nothing is lost and a failure leaves nothing half-written."""

import os
import secrets
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from vid2dae.errors import InputError


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which becomes `path` if the block succeeds."""
    if is_stream(path):
        yield path
        return
    target = Path(os.path.realpath(path))  # write through a link instead of replacing it
    draft = _draft_beside(target, path.suffix)
    try:
        yield draft
        with suppress(OSError):  # there is no earlier file, or the disk keeps no permissions
            draft.chmod(target.stat().st_mode & 0o777)
        draft.replace(target)
    except OSError as error:
        if error.filename is None or error.filename == str(draft):
            error.filename, error.filename2 = str(path), None  # the user never heard of the draft
        raise
    finally:
        draft.unlink(missing_ok=True)


def is_stream(path: Path) -> bool:
    """Whether `path` is a device or a pipe, such as /dev/null, which must be written to and not replaced."""
    return path.is_char_device() or path.is_fifo()


def check_writable(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Raise `InputError` now if writing `path` later would fail, or would replace one of `inputs`."""
    try:
        if is_stream(path):
            return
        if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
            raise InputError(f"{path} is an input and would be overwritten; choose another output name")
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a folder; give a file name")
        if not path.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {path.parent}")
        if path.exists():
            path.open("ab").close()  # fails if read-only, or locked by a spreadsheet on Windows
        probe = _draft_beside(Path(os.path.realpath(path)), path.suffix)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another output") from None


def discard_drafts(paths: Iterable[Path]) -> None:
    """Remove what processes that were killed while writing these files left behind."""
    marks = {(target.parent, _mark(target)) for target in (Path(os.path.realpath(path)) for path in paths)}
    for folder in {folder for folder, _ in marks}:
        for draft in folder.glob(".vid2dae-*"):
            if (folder, "-".join(draft.name.split("-")[:2])) in marks:
                with suppress(OSError):
                    draft.unlink()


def _draft_beside(target: Path, suffix: str) -> Path:
    return target.with_name(f"{_mark(target)}-{secrets.token_hex(4)}{suffix}")


def _mark(target: Path) -> str:
    """Stands for the name, which may be too long to add to, or hold letters that an encoder cannot open."""
    return f".vid2dae-{zlib.crc32(os.fsencode(target.name)):08x}"
