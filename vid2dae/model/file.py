"""The model file: strict JSON whose keys are the fields of `Model` and of its parts."""

import dataclasses
import json
import math
import os
import re
import types
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

from vid2dae.errors import InputError
from vid2dae.outputs import atomic

FORMAT = "vid2dae-model"
# Version 2 adds inputs, events and unmeasured algebraic variables. A model without them is written as 1.
VERSION = 2
# A grid of 500 nodes takes about 1 MB, and a recorded input of 100,000 rows 4 MB.
MAX_BYTES = 64 * 2**20
# JSON has no such numbers, so they are written as the strings that `float` and JavaScript read.
NOT_FINITE = {"inf": "Infinity", "-inf": "-Infinity", "nan": "NaN"}
_KIND_NAMES = {str: "text", int: "a whole number", float: "a number", bool: "true or false"}

T = TypeVar("T")


def write(model: object, path: Path, version: int) -> None:
    content = {"format": FORMAT, "version": version, **to_json(model)}
    text = json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False)
    text = re.sub(r"(?<=[0-9],)\n +(?=-?[0-9])", " ", text)  # a recorded input takes one line, not thousands
    try:
        with atomic(path) as draft:
            # An undecodable file name holds lone surrogates, which this turns into JSON's own escapes.
            draft.write_text(text + "\n", encoding="utf-8", errors="backslashreplace", newline="\n")
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); choose another path") from error


def read(kind: type[T], path: Path) -> T:
    """The dataclass in a file. Raises `InputError` with the cause, for the caller to name the file."""
    content = _read_json(path)
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError("this is not a model file; write one with `vid2dae discover --json`")
    version = content.get("version")
    if type(version) is not int or version < 1:
        raise InputError("the model file is broken: its version should be a whole number from 1")
    if version > VERSION:
        raise InputError(
            f"the model has format version {version}, and this vid2dae reads up to {VERSION}; upgrade vid2dae"
        )
    try:
        return _decode(kind, content, "")
    except InputError as error:
        raise InputError(f"the model file is broken: {error}") from None


def to_json(value: Any) -> Any:
    """The value as JSON's own types."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else NOT_FINITE[str(value)]
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, tuple | list):
        return [to_json(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): to_json(item) for key, item in value.items()}
    if dataclasses.is_dataclass(value):
        return {field.name: to_json(getattr(value, field.name)) for field in _stored(value)}
    return os.fspath(value) if isinstance(value, os.PathLike) else str(value)


def _stored(record: Any) -> list[dataclasses.Field[Any]]:
    return [field for field in dataclasses.fields(record) if field.compare]


def _read_json(path: Path) -> object:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1) if path.stat().st_size <= MAX_BYTES else None
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror})") from None
    if raw is None or len(raw) > MAX_BYTES:
        raise InputError(f"it is larger than {MAX_BYTES // 2**20} MB, the limit for a model file")
    try:
        return json.loads(raw)
    except (ValueError, RecursionError) as error:
        place = f" at line {error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
        raise InputError(
            f"this is not a model file, or it is damaged (no valid JSON{place}); "
            "write one with `vid2dae discover --json`"
        ) from None


def _decode(kind: Any, value: Any, place: str) -> Any:
    """Check a JSON value against a type annotation, and convert it."""
    origin, inner = get_origin(kind), get_args(kind)
    if kind is object or type(value) is kind or (origin is Literal and value in inner):
        return value
    if kind is float and (value in NOT_FINITE.values() or (type(value) is int and abs(value) < 1e308)):
        return float(value)
    if origin is types.UnionType:
        return _decode_either(inner, value, place)
    if origin is tuple and isinstance(value, list):
        if inner == (float, ...) and all(type(item) is float for item in value):
            return tuple(value)
        kinds = inner[:1] * len(value) if inner[-1] is ... else inner
        if len(kinds) != len(value):
            raise InputError(f"{place} should have {len(kinds)} items")
        return tuple(_decode(kinds[i], item, f"{place}[{i}]") for i, item in enumerate(value))
    if origin is dict and isinstance(value, dict):
        return {key: _decode(inner[1], item, f"{place}[{key[:20]!r}]") for key, item in value.items()}
    if dataclasses.is_dataclass(kind) and isinstance(value, dict):
        return _decode_record(kind, value, place)
    wanted = f"one of {', '.join(inner)}" if origin is Literal else "a list" if origin is tuple else None
    raise InputError(f"{place} should be {wanted or _KIND_NAMES.get(kind, 'an object')}")


def _decode_either(kinds: tuple[Any, ...], value: Any, place: str) -> Any:
    errors = []
    for kind in kinds:
        try:
            return _decode(kind, value, place)
        except InputError as error:
            errors.append(error)
    raise errors[0]


_annotations = cache(get_type_hints)


def _decode_record(kind: Any, value: dict[str, Any], place: str) -> Any:
    """Unknown keys are passed over, so that later releases can add some within a format version."""
    given = {}
    for field in _stored(kind):
        key = f"{place}.{field.name}".lstrip(".")
        if field.name in value:
            given[field.name] = _decode(_annotations(kind)[field.name], value[field.name], key)
        elif field.default is field.default_factory is dataclasses.MISSING:
            raise InputError(f"{key} is missing")
    return kind(**given)
