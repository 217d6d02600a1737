"""Reading the text files in which a system is described: reaction lists, SBML and MATPOWER cases."""

import os
from pathlib import Path

from vid2dae.errors import InputError


def read_text(path: str | os.PathLike[str], most_bytes: int, kind: str) -> str:
    """The file's text, in UTF-8 or marked UTF-16. `kind` names what it should hold, for the message."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(content) > most_bytes:
        raise InputError(f"{path} is over the limit of {most_bytes // 10**6} MB for {kind}")
    wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))
    return content.decode("utf-16" if wide else "utf-8-sig", errors="replace")
