"""Opening the port, and leaving nothing behind when the program ends."""

import os
import secrets
import signal
import socket
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

from werkzeug.serving import WSGIRequestHandler, make_server

from vid2dae.errors import InputError
from vid2dae.lab.routes import application
from vid2dae.lab.session import Session

HOST = "127.0.0.1"
# Ctrl-C, `kill`, and closing the terminal.
_ENDINGS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
# Seconds between looks at whether one has come.
_GLANCE = 0.1


class _Quiet(WSGIRequestHandler):
    def log_request(self, code: int | str = "-", size: int | str = "-") -> None:
        """The page asks several times a second, and every address holds the token."""


def serve(source: Path | None, port: int, announce: Callable[[str], None]) -> None:
    """Serve the page until a signal ends it, and `announce` its address. Call it in the main thread."""
    token = secrets.token_urlsafe(24)
    signals: list[int] = []
    with ExitStack() as stack:
        listener = stack.enter_context(_bound(port))
        port = listener.getsockname()[1]
        # They are noted and not raised, so that a second Ctrl-C cannot cut the clearing up short.
        for ending in _ENDINGS:
            before = signal.signal(ending, lambda number, _: signals.append(number))
            stack.callback(signal.signal, ending, before)
        session = stack.enter_context(closing(Session()))
        app = application(session, token, {f"{HOST}:{port}", f"localhost:{port}"})
        server = make_server(HOST, port, app, threaded=True, request_handler=_Quiet, fd=listener.fileno())
        stack.callback(server.server_close)
        if source:
            session.open(source)
        announce(f"http://{HOST}:{port}/{token}/")
        server.timeout = _GLANCE
        while not signals:
            server.handle_request()


def _bound(port: int) -> socket.socket:
    try:
        return socket.create_server((HOST, port))
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(f"cannot use port {port}: {reason}; choose another, or leave --port out") from None
