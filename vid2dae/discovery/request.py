"""The options of `discover` and `fit`, checked once, before any long work."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from vid2dae.errors import InputError
from vid2dae.systems import SYSTEMS

METHODS = ("auto", "paper")

# Options that only one kind of system can use. Giving one says what the system is.
OWNERS = {"length": "mechanics", "frequency": "grid", "rename": "grid", "case": "grid"}


@dataclass(frozen=True, kw_only=True)
class Request:
    """What to search for, with columns still named as the user wrote them. `discover` documents each."""

    system: str = "auto"
    method: str = "auto"
    degree: int | None = None
    constraints: int | None = None
    known: tuple[str, ...] = ()
    algebraic: tuple[str, ...] = ()
    length: float | None = None
    frequency: float | None = None
    rename: Mapping[str, str] = field(default_factory=dict)
    case: Path | None = None
    inputs: tuple[str, ...] = ()

    def given(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        defaults = vars(type(self)())
        return {name: value for name, value in vars(self).items() if value != defaults[name]}

    def files(self) -> list[Path]:
        """Those that the options name."""
        return [value for value in vars(self).values() if isinstance(value, Path)]

    def stated_system(self) -> str | None:
        """The system that was named, or that another option implies."""
        system, reason = self.system, f"system {self.system}"
        for name in self.given():
            owner = OWNERS.get(name)
            if owner and system == "auto":
                system, reason = owner, name
            elif owner and owner != system:
                raise InputError(f"{name} is an option for {owner} and cannot be used with {reason}")
        return None if system == "auto" else system


@dataclass(frozen=True, kw_only=True)
class FitRequest(Request):
    """A user's own equations to fit. `fit` documents each option."""

    model: Any = None  # text, a Path, a Network or a Model
    guess: Mapping[str, float] = field(default_factory=dict)
    initial: Mapping[str, str] = field(default_factory=dict)

    def stated_system(self) -> str | None:
        if odd := [name for name in ("frequency", "case") if name in self.given()]:
            raise InputError(
                f"{odd[0]} is for the discovery of a grid, and a fit cannot use it; leave it out"
            )
        return Request(system=self.system, length=self.length).stated_system()


def checked_request(kind: type[Request] = Request, /, **options: Any) -> Request:
    """A request from values of any type, where None means not given."""
    checks: dict[str, Callable[[str, object], Any]] = {
        "system": lambda name, value: _one_of(name, value, ("auto", *SYSTEMS)),
        "method": lambda name, value: _one_of(name, value, METHODS),
        "degree": lambda name, value: _whole(name, value, least=1),
        "constraints": lambda name, value: _whole(name, value, least=0),
        "known": _texts,
        "algebraic": _texts,
        "inputs": _columns,
        "length": _positive,
        "frequency": _positive,
        "rename": _renaming,
        "case": _existing_file,
        "model": _equations_or_file,
        "guess": lambda name, value: {
            key: _number(key, item) for key, item in _assigned(name, value).items()
        },
        "initial": lambda name, value: {key: str(item) for key, item in _assigned(name, value).items()},
    }
    request = kind(**{k: checks[k](k, value) for k, value in options.items() if value is not None})
    request.stated_system()  # refuses options that contradict each other
    return request


def _one_of(name: str, value: object, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value


def _whole(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}")
    return int(value)


def _positive(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def _texts(name: str, value: object) -> tuple[str, ...]:
    texts = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(text, str) and text.strip() for text in texts):
        raise InputError(f"{name} must be text, or a list of texts, and not empty: got {value!r}")
    return tuple(map(str, texts))


def _columns(name: str, value: object) -> tuple[str, ...]:
    """Each text is a list with commas between, as the command line gives it."""
    if isinstance(value, str | Integral) or not isinstance(value, Iterable):
        value = [value]
    return _texts(name, [str(item) if isinstance(item, Integral) else item for item in value])


def _renaming(name: str, value: object) -> dict[str, str]:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must map columns to new names, such as {{'Angle A': 'phi_1'}}")
    return dict(zip(_texts(name, value.keys()), _texts(name, value.values()), strict=True))


def _assigned(name: str, value: object) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must map names to values, such as {{'x': 1.5}}")
    pairs = dict(zip(_texts(name, value.keys()), value.values(), strict=True))
    return {key: item if isinstance(item, str) else _number(key, item) for key, item in pairs.items()}


def _number(name: str, value: Any) -> float:
    with suppress(TypeError, ValueError):
        if math.isfinite(number := float(value)):
            return number
    raise InputError(f"the value of {name} must be a finite number, not {value!r}")


def _equations_or_file(name: str, value: object) -> object:
    """Text is a file's name if there is such a file, or if it could not be equations or reactions."""
    if isinstance(value, str) and not os.path.isfile(value) and re.search(r"[=>'+*→⇌↔←]|^\s*$", value):  # noqa: PTH113
        return value
    if not isinstance(value, str | os.PathLike):
        return value
    if not os.path.isfile(path := Path(value).expanduser()):  # noqa: PTH113 (it never raises)
        raise InputError(f'{value}: no such file; {name} must be a file, or equations such as "x\' = -k*x"')
    return path


def _existing_file(name: str, value: object) -> Path:
    if not isinstance(value, str | os.PathLike) or not Path(value).is_file():
        raise InputError(f"{value}: no such file; {name} must be the path of a MATPOWER .m file")
    return Path(value)
