"""Reading the tables of a MATPOWER case file (format version 2). The file is parsed, never run."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vid2dae.errors import InputError
from vid2dae.series import Array
from vid2dae.systems.grid.case import Branch, Case
from vid2dae.systems.grid.network import Grid
from vid2dae.systems.grid.transients import AcGrid
from vid2dae.systems.text_files import read_text

MOST_BYTES = 50_000_000  # a case takes about 300 bytes a bus

# The fields and columns that are used, counted from 0.
_READ = {
    "bus": {"number": 0, "type": 1, "Pd": 2, "Qd": 3, "Gs": 4, "Bs": 5, "Vm": 7, "baseKV": 9},
    "gen": {"bus": 0, "Pg": 1, "Vg": 5, "status": 7},
    "branch": {"from": 0, "to": 1, "r": 2, "x": 3, "b": 4, "ratio": 8, "angle": 9, "status": 10},
    "baseMVA": {"base": 0},
}
_STRING = re.compile(r"""(?<![\w\])}.'])'(?:[^']|'')*+'|"[^"]*+\"""")  # after a value, ' transposes it
_HUGE = 1e12  # no case holds such a number, and products of smaller ones cannot overflow
_REFERENCE, _ISOLATED = 3, 4  # bus types


def read_matpower(
    path: str | os.PathLike[str], *, lossy: bool = False, frequency: float = 60.0, ac: bool = False
) -> Grid | AcGrid:
    """The grid of the MATPOWER `.m` file at `path`, with typical machines.

    Generators are numbered after the last bus. `lossy`, `frequency` and `ac` are as for `ieee`.
    """
    return read_case(Path(path)).grid(generators_first=False, lossy=lossy, frequency=frequency, ac=ac)


def read_case(path: Path) -> Case:
    text = read_text(path, MOST_BYTES, "a MATPOWER case")
    try:
        return _case(_fields(_statements(text)), str(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _statements(text: str) -> list[str]:
    """The statements without comments, with continued lines joined and every string emptied."""
    kept, depth = [], 0
    for line in text.splitlines():
        depth = max(depth + (line.strip() == "%{") - (line.strip() == "%}"), 0)
        if not depth:
            code, continued, _ = re.split("[%#]", _STRING.sub("''", line), maxsplit=1)[0].partition("...")
            kept.append(code + (" " if continued else "\n"))
    code, found, start, depth = "".join(kept) + "\n", [], 0, 0
    for mark in re.finditer(r"[][(){};,\n]", code):
        depth = max(depth + (mark[0] in "[({") - (mark[0] in "])}"), 0)
        if not depth and mark[0] in ";,\n":
            found.append(code[start : mark.start()].strip())
            start = mark.end()
    return list(filter(None, [*found, code[start:].strip()]))


def _fields(statements: list[str]) -> dict[str, str]:
    """What is last assigned to each field of the case. A statement that could change a table is refused."""
    header = re.match(r"function\b(?:\s*\[?\s*(\w+)\s*\]?\s*=)?", statements[0]) if statements else None
    name, fields, refused = (header and header[1]) or "mpc", {}, []
    for statement in statements[bool(header) :]:
        if re.match(r"(function|return)\b", statement):
            break
        target, assigns, value = (part.strip() for part in statement.partition("="))
        field = re.match(rf"{name}\.(\w+)", target)
        if assigns and field and field.end() == len(target):
            fields[field[1]] = value
        elif assigns and (field or re.fullmatch(r"\w+(\s*[.({].*)?|\[[\w\s,~]*\]", target, re.DOTALL)):
            named = re.findall(r"\w+", target)
            if (field[1] in _READ if field else name in named) or named[:1] in (["for"], ["if"], ["while"]):
                refused.append(statement)
        elif statement not in ("end", "endfunction", "define_constants"):
            refused.append(statement)
    if absent := [field for field in _READ if field not in fields]:
        raise InputError(f"it has no mpc.{absent[0]}, so it is not a MATPOWER case of format version 2")
    if refused:
        raise InputError(
            f"it has code that may change its tables ({' '.join(refused[0].split())[:40]!r}), and code "
            "is never run; save it again with MATPOWER's savecase"
        )
    return fields


def _case(fields: dict[str, str], source: str) -> Case:
    bus, gen, branch, scalar = (_table(fields[name], name, columns) for name, columns in _READ.items())
    numbers, base = bus["number"], float(scalar["base"][0])
    if base < 1 / _HUGE or np.any((numbers % 1 != 0) | (numbers < 0)) or len(set(numbers)) < len(numbers):
        raise InputError("baseMVA must be positive, and bus numbers whole and distinct")
    if unknown := sorted({*gen["bus"], *branch["from"], *branch["to"]} - set(numbers)):
        raise InputError(f"bus {unknown[0]:g} has a generator or a branch, but is not in mpc.bus")

    def by_bus(values: NDArray[Any]) -> dict[int, Any]:
        live = bus["type"] != _ISOLATED
        return dict(zip(map(int, numbers[live]), values[live].tolist(), strict=True))

    loads = by_bus((bus["Pd"] + 1j * bus["Qd"]) / base)
    generation: dict[int, float] = defaultdict(float)
    set_points: dict[int, float] = {}
    for number, output, voltage, status in zip(*gen.values(), strict=True):
        if status > 0 and number in loads:
            generation[int(number)] += output / base
            set_points |= {int(number): voltage} if voltage > 0 else {}
    branches = [
        Branch(int(a), int(b), complex(r, x), charging, ratio or 1.0, np.radians(delay))
        for a, b, r, x, charging, ratio, delay, status in zip(*branch.values(), strict=True)
        if status > 0 and a != b and a in loads and b in loads
    ]
    if shorted := [each for each in branches if abs(each.impedance * each.ratio) < 1 / _HUGE]:
        raise InputError(f"branch {shorted[0].start}–{shorted[0].end} has no impedance; merge its two buses")
    if not generation or not branches:
        raise InputError("it has no generator or no branch in service")
    references = set(numbers[bus["type"] == _REFERENCE])
    return Case(
        loads=loads,
        generation=dict(generation),
        slack=max(generation, key=lambda number: (number in references, generation[number])),
        branches=branches,
        voltages={number: voltage for number, voltage in by_bus(bus["Vm"]).items() if voltage > 0},
        source=source,
        shunts=by_bus((bus["Gs"] + 1j * bus["Bs"]) / base),
        set_points=set_points,
        base_power=base,
        base_voltages=by_bus(bus["baseKV"]),
    )


def _table(text: str, name: str, columns: dict[str, int]) -> dict[str, Array]:
    """The named columns of a matrix that is written out, with nothing done to it."""
    if text.startswith("[") and "]" not in text:
        raise InputError(f"it ends in the middle of mpc.{name}")
    body = text[1:-1] if text.startswith("[") and text.endswith("]") else text
    rows = [cells for row in re.split("[;\n]", body) if (cells := row.replace(",", " ").split())]
    try:
        values = np.array([[float(cells[column]) for column in columns.values()] for cells in rows])
    except (ValueError, IndexError):
        values = np.empty(0)
    # A sum or a range in a column that is not read would still move the columns after it.
    plain = len(set(map(len, rows))) == 1 and not re.search(r"[][:]|[-+*/^](\s|$)|\s[*/^]", body)
    if not (plain and values.size and np.all(np.abs(values) < _HUGE)):
        raise InputError(f"mpc.{name} is not a table of plain numbers with all its columns")
    return dict(zip(columns, values.T, strict=True))
