"""What the page may ask for. Every address starts with the token, so the page's own are all relative."""

import io
import secrets
from collections.abc import Collection
from importlib import resources
from pathlib import PurePath
from typing import Any

from flask import Blueprint, Flask, Response, abort, request, send_file
from werkzeug.exceptions import HTTPException, RequestEntityTooLarge

from vid2dae.errors import InputError
from vid2dae.lab.session import Session
from vid2dae.lab.settings import Settings

# Bytes: some minutes of a phone's 4K video.
LARGEST_UPLOAD = 2_000_000_000
_LARGEST_SETTINGS = 100_000

# Windows' own list can call a script plain text, which a browser then refuses to run.
_TYPES = {
    ".css": "text/css",
    ".csv": "text/csv",
    ".html": "text/html",
    ".js": "text/javascript",
    ".json": "application/json",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
# The report carries its style and pictures inside it, and has no script.
_REPORT_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; frame-ancestors 'none'"


def application(session: Session, token: str, hosts: Collection[str]) -> Flask:
    """The server's side of the page, for requests that name one of `hosts` and start with the `token`."""
    app = Flask(__name__, static_folder=None)
    app.config["MAX_CONTENT_LENGTH"] = LARGEST_UPLOAD
    app.register_blueprint(_routes(session), url_prefix=f"/{token}")
    hosts = {*hosts, *(host.removesuffix(":80") for host in hosts)}  # a browser leaves that port unsaid

    @app.before_request
    def admit() -> None:
        # Another site can point its own name at this computer, but cannot change the name that is sent.
        if request.headers.get("Host", "").lower() not in hosts:
            abort(403, "This page answers only at the address that vid2dae lab printed.")
        if not secrets.compare_digest(request.path.split("/")[1].encode(), token.encode()):
            abort(403, "Open the whole address that vid2dae lab printed. It is new at each start.")

    @app.after_request
    def guard(response: Response) -> Response:
        for name, value in _HEADERS.items():
            response.headers.setdefault(name, value)
        return response

    @app.errorhandler(HTTPException)
    def refused(error: HTTPException) -> Response:
        return Response(error.description, error.code, mimetype="text/plain")

    @app.errorhandler(InputError)
    def unusable(error: InputError) -> Response:
        return Response(str(error).encode(errors="replace"), 400, mimetype="text/plain")

    return app


def _routes(session: Session) -> Blueprint:
    routes = Blueprint("lab", __name__)
    own = {file.name: file for file in resources.files("vid2dae.lab").joinpath("static").iterdir()}

    @routes.get("/")
    @routes.get("/static/<name>")
    def page(name: str = "index.html") -> Response:
        if name not in own:
            abort(404)
        return Response(own[name].read_bytes(), mimetype=_TYPES[PurePath(name).suffix])

    @routes.get("/state")
    def state() -> dict[str, Any]:
        return {**session.state(), "largest": request.max_content_length}

    @routes.put("/file")
    def upload() -> dict[str, Any]:
        try:
            session.receive(request.args.get("name", ""), request.stream)
        except RequestEntityTooLarge:
            abort(413, "The file is too large to drop in. Trim it, or start with: vid2dae lab FILE")
        return state()

    @routes.post("/file/<int:number>/analysis")
    def analyse(number: int) -> dict[str, Any]:
        request.max_content_length = _LARGEST_SETTINGS
        session.analyse(number, Settings.checked(request.get_json()))
        return state()

    @routes.post("/cancel")
    def cancel() -> dict[str, Any]:
        session.cancel()
        return state()

    @routes.get("/file/<int:number>/result")
    def result(number: int) -> dict[str, Any]:
        return session.opened(number).result or abort(404, "There is no result yet.")

    @routes.get("/file/<int:number>/times")
    def times(number: int) -> list[float]:
        return session.frames(number).times[request.args.get("from", 0, type=int) :]

    @routes.get("/file/<int:number>/frame/<int:index>")
    def frame(number: int, index: int) -> Response:
        picture = session.frames(number).picture(index) or abort(404, "The clip has no such frame.")
        return Response(picture, mimetype="image/jpeg")

    @routes.get("/file/<int:number>/download/<kind>")
    def download(number: int, kind: str) -> Response:
        name, content = session.opened(number).downloads.get(kind) or abort(404, "There is no such file yet.")
        response = send_file(
            io.BytesIO(content),
            _TYPES[PurePath(name).suffix],
            as_attachment="view" not in request.args,
            download_name=name,
        )
        response.headers.update({"Content-Security-Policy": _REPORT_POLICY, "Cache-Control": "no-store"})
        return response

    return routes
