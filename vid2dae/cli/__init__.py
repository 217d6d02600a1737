"""The `vid2dae` command. Its modules import anything heavy only inside a command, so help is instant."""

import signal
import threading
import traceback
import warnings
from typing import Any

import click

from vid2dae._version import __version__
from vid2dae.cli.discover import discover
from vid2dae.cli.examples import example
from vid2dae.cli.fit import fit
from vid2dae.cli.lab import lab
from vid2dae.cli.shared import Exit, command_line, explain, note, warn
from vid2dae.cli.simulate import simulate
from vid2dae.cli.track import track
from vid2dae.errors import Vid2daeWarning


class _Program(click.Group):
    """Gives every way of ending its message and its exit status."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        _stop_cleanly_on_terminate(ctx)
        ctx.with_resource(warnings.catch_warnings())
        _show_our_warnings_plainly()
        try:
            return super().invoke(ctx)
        except (click.ClickException, click.exceptions.Exit):
            raise
        except (KeyboardInterrupt, click.Abort):
            note("\nInterrupted.")
            ctx.exit(Exit.INTERRUPTED)
        except Exception as error:
            if message := explain(error):
                note(f"Error: {message}")
                ctx.exit(Exit.UNUSABLE)
            note(f"{traceback.format_exc()}This is a fault in vid2dae {__version__}, not in your data.")
            ctx.exit(Exit.FAULT)

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        if args[0] not in self.commands and "." in args[0] and not ctx.resilient_parsing:
            ctx.fail(f"Name a command first, as in: {command_line('vid2dae', 'discover', *args)}")
        return super().resolve_command(ctx, args)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.obj = list(args)  # as typed, for a model to record
        return super().parse_args(ctx, args)


def _stop_cleanly_on_terminate(ctx: click.Context) -> None:
    """Treat `kill` and a job scheduler's time limit as Ctrl-C, so that drafts are removed."""
    if threading.current_thread() is threading.main_thread():
        before = signal.signal(signal.SIGTERM, signal.default_int_handler)
        ctx.call_on_close(lambda: signal.signal(signal.SIGTERM, before))


def _show_our_warnings_plainly() -> None:
    show_other = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, Vid2daeWarning):
            warn(str(message))
        else:
            show_other(message, category, *where, **more)

    warnings.showwarning = show


@click.group(
    "vid2dae",
    cls=_Program,
    commands=[discover, fit, track, lab, simulate, example],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, message="vid2dae %(version)s")
def main() -> None:
    """From a video or a time series to constraints and equations of motion.

    \b
    To try it:
      vid2dae example pendulum
      vid2dae discover pendulum.mp4
    """
