"""One line on standard error that says what a long search is doing."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

# Seconds before the line appears. Most searches are over by then.
_DELAY = 1.5

_line: ContextVar[Any] = ContextVar("line", default=None)
# Told each step too, by a caller that shows progress in its own way.
step_listener: ContextVar[Callable[[str], None] | None] = ContextVar("step_listener", default=None)


@contextmanager
def showing(wanted: bool) -> Iterator[None]:
    """Show each `step` within this block, and clear the line at its end."""
    # A log file would fill with redrawn lines; a notebook is no terminal, but does redraw.
    if not wanted or not (sys.stderr.isatty() or "ipykernel" in sys.modules):
        yield
        return
    from tqdm import tqdm

    with tqdm(bar_format="{desc} [{elapsed}]", delay=_DELAY, leave=False, miniters=1) as line:
        token = _line.set(line)
        try:
            yield
        finally:
            _line.reset(token)


def step(text: str) -> None:
    if listener := step_listener.get():
        listener(text)
    if (line := _line.get()) is not None:
        line.set_description_str(text, refresh=False)
        line.update()
