"""Help with its options under headings."""

from collections.abc import Callable
from itertools import groupby
from typing import Any

import click

from vid2dae.cli.shared import Command

# Longer option names get a line of their own, which leaves the descriptions room in 80 columns.
NAME_WIDTH = 22


class Sectioned(click.Command):
    """A command whose options were added by `section`."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [param for param in self.get_params(ctx) if isinstance(param, click.Option)]
        for title, params in groupby(options, lambda param: getattr(param, "section", "Other")):
            if records := [record for param in params if (record := param.get_help_record(ctx))]:
                with formatter.section(title):
                    formatter.write_dl(records, col_max=NAME_WIDTH)


def section(title: str, *options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    """Add these option decorators' options, to be listed under `title`."""

    def decorate(command: Any) -> Any:
        before = len(getattr(command, "__click_params__", ()))
        for option in reversed(options):
            command = option(command)
        for param in command.__click_params__[before:]:
            param.section = title
        return command

    return decorate
