"""Reading the tables of a MATPOWER case file (format version 2). The file is parsed, never run."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from vid2dae.errors import InputError
from vid2dae.series import Array
from vid2dae.systems.grid.case import Case
from vid2dae.systems.grid.network import Grid
from vid2dae.systems.text_files import read_text

MOST_BYTES = 50_000_000  # a case takes about 300 bytes a bus

# The columns that are used, counted from 0.
_BUS = {"number": 0, "type": 1, "load": 2, "voltage": 7}
_GEN = {"bus": 0, "output": 1, "status": 7}
_BRANCH = {"from": 0, "to": 1, "resistance": 2, "reactance": 3, "ratio": 8, "status": 10}
_HUGE = 1e12  # no case holds such a number, and products of smaller ones cannot overflow
_REFERENCE, _ISOLATED = 3, 4  # bus types


def read_matpower(path: str | os.PathLike[str], *, lossy: bool = False, frequency: float = 60.0) -> Grid:
    """The grid of a MATPOWER `.m` file, with typical machines. Generators are numbered after the last bus."""
    return read_case(Path(path)).grid(generators_first=False, lossy=lossy, frequency=frequency)


def read_case(path: Path) -> Case:
    text = read_text(path, MOST_BYTES, "a MATPOWER case")
    try:
        return _case(_code(text), str(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _code(text: str) -> str:
    """The text without comments, and with continued lines joined."""
    kept, depth = [], 0
    for line in text.splitlines():
        depth = max(depth + (line.strip() == "%{") - (line.strip() == "%}"), 0)
        if not depth:
            code, continued, _ = line.partition("%")[0].partition("...")
            kept.append(code + (" " if continued else "\n"))
    return "".join(kept)


def _case(code: str, source: str) -> Case:
    if edit := re.search(r"\.(bus|gen|branch)[ \t]*+\([^=\n]{0,200}+=(?!=)", code):
        raise InputError(
            f"it changes mpc.{edit[1]} with code, which is never run; save it again with MATPOWER's savecase"
        )
    bus, gen = _table(code, "bus", _BUS), _table(code, "gen", _GEN)
    branch, base = _table(code, "branch", _BRANCH), _table(code, "baseMVA", {"base": 0})["base"][0]
    numbers = bus["number"]
    if base < 1 / _HUGE or np.any((numbers % 1 != 0) | (numbers < 0)) or len(set(numbers)) < len(numbers):
        raise InputError("baseMVA must be positive, and bus numbers whole and distinct")
    if unknown := sorted({*gen["bus"], *branch["from"], *branch["to"]} - set(numbers)):
        raise InputError(f"bus {unknown[0]:g} has a generator or a branch, but is not in mpc.bus")
    live = [(int(n), load, v) for n, kind, load, v in zip(*bus.values(), strict=True) if kind != _ISOLATED]
    loads = {number: load / base for number, load, _ in live}
    generation: dict[int, float] = defaultdict(float)
    for number, output, status in zip(*gen.values(), strict=True):
        if status > 0 and number in loads:
            generation[int(number)] += output / base
    branches = [
        (int(a), int(b), complex(r, x) * (ratio or 1.0))
        for a, b, r, x, ratio, status in zip(*branch.values(), strict=True)
        if status > 0 and a != b and a in loads and b in loads
    ]
    if shorted := [(a, b) for a, b, impedance in branches if abs(impedance) < 1 / _HUGE]:
        raise InputError(f"branch {shorted[0][0]}–{shorted[0][1]} has no impedance; merge its two buses")
    if not generation or not branches:
        raise InputError("it has no generator or no branch in service")
    references = set(numbers[bus["type"] == _REFERENCE])
    slack = max(generation, key=lambda number: (number in references, generation[number]))
    return Case(loads, dict(generation), slack, branches, {n: v for n, _, v in live if v > 0}, source)


def _table(code: str, name: str, columns: dict[str, int]) -> dict[str, Array]:
    """The named columns of the last assignment to a field, which is the one that would count."""
    starts = [found.end() for found in re.finditer(rf"\.{name}[ \t]*+=[ \t]*+", code)]
    if not starts:
        raise InputError(f"it has no mpc.{name}, so it is not a MATPOWER case of format version 2")
    rest = code[starts[-1] :]
    if rest.startswith("[") and "]" not in rest:
        raise InputError(f"it ends in the middle of mpc.{name}")
    body = rest[1:].partition("]")[0] if rest.startswith("[") else re.split("[;\n]", rest, maxsplit=1)[0]
    rows = [cells for row in re.split("[;\n]", body) if (cells := row.replace(",", " ").split())]
    try:
        values = np.array([[float(cells[column]) for column in columns.values()] for cells in rows])
    except (ValueError, IndexError):
        values = np.empty(0)
    if len(set(map(len, rows))) != 1 or not values.size or not np.all(np.abs(values) < _HUGE):
        raise InputError(f"mpc.{name} is not a table of plain numbers with all its columns")
    return dict(zip(columns, values.T, strict=True))
