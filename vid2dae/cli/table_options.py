"""The options that say how to read a table. Each is named as the argument of `vid2dae.read` it sets."""

from collections.abc import Callable, MutableMapping
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])

_OPTIONS: dict[str, dict[str, Any]] = {
    "columns": {"metavar": "A,B,...", "help": "Name every column of a table that has no header."},
    "states": {"metavar": "A,B,...", "help": "Use only these columns as states (names, numbers or A*)."},
    "time": {"metavar": "COLUMN", "help": "The column that holds the time."},
    "time_unit": {"metavar": "UNIT", "help": "Unit of the time column: ns, us, ms, s, min, h, d or frame."},
    "runs": {"metavar": "COLUMN", "help": "The column that tells the runs apart."},
    "decimal": {"type": click.Choice([".", ","]), "help": "The decimal mark, where 1,234 is ambiguous."},
    "encoding": {"metavar": "NAME", "help": "The table's text encoding, such as cp1251."},
    "date_order": {"type": click.Choice(["dmy", "mdy"]), "help": "How to read a date such as 01/02/2024."},
    "sheet": {"metavar": "NAME", "help": "The sheets of a workbook (names or Exp*)."},
    "take_as": {"type": click.Choice(["runs", "states"]), "help": "What like columns or tables are."},
    "only": {"metavar": "RUN,...", "help": "Use only these wells or runs (names or A*)."},
    "keep_clipped": {
        "is_flag": True,
        "default": None,
        "help": "Keep samples at the end of a sensor's range.",
    },
}


def table_options(command: Command) -> Command:
    """Add the table options to a Click command. `--fps` is not among them: videos share it."""
    for name, settings in reversed(_OPTIONS.items()):
        command = click.option(f"--{name.replace('_', '-')}", **settings)(command)
    return command


def take_table_options(values: MutableMapping[str, Any]) -> dict[str, Any]:
    """Remove the table options from a command's arguments, and return those that were given."""
    taken = {name: values.pop(name, None) for name in _OPTIONS}
    return {name: value for name, value in taken.items() if value not in (None, False)}
