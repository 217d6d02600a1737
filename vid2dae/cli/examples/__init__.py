"""`vid2dae example`: each module of this package adds its `COMMANDS`."""

import pkgutil
from importlib import import_module

import click


class _Examples(click.Group):
    """Imports the examples only when one is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        if not self.commands:
            for module in pkgutil.iter_modules(__path__):
                for command in import_module(f"{__name__}.{module.name}").COMMANDS:
                    self.add_command(command)
        return list(self.commands)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return self.commands[cmd_name] if cmd_name in self.list_commands(ctx) else None


@click.group(cls=_Examples, options_metavar="", subcommand_metavar="NAME [OPTIONS]")
def example() -> None:
    """Write a clip or a table to try things on."""
