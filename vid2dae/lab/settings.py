"""What the student has set on the page, as options of the command line and as the command itself."""

from __future__ import annotations

import os
import re
import shlex
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from vid2dae.discovery.request import FitRequest, Request, checked_request
from vid2dae.errors import InputError

# The options that the page may set, by their Python names. None of them can name a file.
_NUMBERS = ("start", "end", "fps", "length")
_TEXTS = ("scale", "columns", "states", "time", "time_unit", "runs", "sheet", "decimal", "system", "model")
# These guide the search. The others change what is read or tracked.
_OF_THE_SEARCH = ("length", "system", "model")


@dataclass(frozen=True)
class Settings:
    """The options that were `given`, each as the command line would pass it on."""

    given: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def checked(cls, sent: object) -> Settings:
        """From the page's fields. The tracker and the table reader check the values that are theirs."""
        if not isinstance(sent, dict):
            raise InputError("the settings must be an object with the options' names as its keys")
        given = {name: _value(name, sent[name]) for name in sorted(sent) if sent[name] not in (None, "", [])}
        settings = cls(given)
        settings.request()
        return settings

    @property
    def reading(self) -> dict[str, Any]:
        """The options of the tracker or the table reader. While they stay the same, so do the data."""
        return {name: value for name, value in self.given.items() if name not in _OF_THE_SEARCH}

    def request(self) -> Request:
        shared = {name: self.given.get(name) for name in ("length", "system")}
        if (equations := self.given.get("model")) is None:
            return checked_request(**shared)
        if "=" not in equations:
            raise InputError("an equation needs an equals sign, as in: theta'' = -k*sin(theta)")
        # Set after the check, which would read a file if the text were the name of one.
        request = checked_request(FitRequest, **shared)
        assert isinstance(request, FitRequest)
        return replace(request, model=equations)

    def command(self, source: Path) -> str:
        """The command that gives the same model, ready for this platform's shell."""
        name = f"./{source}" if str(source).startswith("-") else str(source)
        words = ["vid2dae", "fit" if "model" in self.given else "discover", name]
        for option, value in self.given.items():
            if option == "points":
                words += [word for point in value for word in ("--point", point)]
            else:
                text = repr(value).removesuffix(".0") if option in _NUMBERS else value
                words += [f"--{option.replace('_', '-')}", text]
        return " ".join(map(_quoted, words))


def _value(name: str, value: Any) -> Any:
    if name == "points" and isinstance(value, list) and all(isinstance(point, str) for point in value):
        return tuple(value)
    if name in _TEXTS and isinstance(value, str):
        return value
    if name in _NUMBERS:
        if type(value) not in (int, float) or not abs(value) <= sys.float_info.max:
            raise InputError(f"{name} must be a number, not {value!r}")
        return float(value)
    raise InputError(f"the page cannot set {name} to {value!r}")


def _quoted(word: str) -> str:
    if os.name == "nt":
        return subprocess.list2cmdline([word])
    # Primes stay readable between double quotes, where only these signs mean anything to a shell.
    return f'"{word}"' if "'" in word and not re.search(r'[$`"\\!]', word) else shlex.quote(word)
