"""`vid2dae lab`."""

from pathlib import Path

import click

from vid2dae.cli.shared import PATH, check_input, note, say
from vid2dae.errors import InputError


@click.command(short_help="Open a page to drop in a clip, point at things and read the equations.")
@click.argument("source", metavar="[INPUT]", required=False, type=PATH)
@click.option(
    "--port", type=click.IntRange(0, 65535), default=0, metavar="N", help="The port. [default: a free one]"
)
@click.option("--no-browser", is_flag=True, help="Print the address, and open nothing.")
def lab(source: Path | None, port: int, no_browser: bool) -> None:
    """Analyse a video or a table on a page in your browser, starting with INPUT if it is given.

    The page is served to this computer only, and needs no network. Ctrl-C ends it.
    """
    if source:
        source = source.expanduser()
        check_input(source)
        if not source.is_file():
            raise InputError(f"the page takes one file, and {source} is not one; give it to vid2dae discover")

    import threading
    import webbrowser

    from vid2dae.lab.serving import serve

    def announce(address: str) -> None:
        say(address)
        note("The page is at this address until you press Ctrl-C.")
        if not no_browser:  # a browser in the terminal returns only when it is closed
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()

    serve(source, port, announce)
