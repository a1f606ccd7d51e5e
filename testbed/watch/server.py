"""Serves the page and /status.json, and decides who may see them."""

import hashlib
import hmac
import ipaddress
import logging
import mimetypes
import socket
from collections.abc import Callable, Collection
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import flask
import msgspec
from waitress import wasyncore
from waitress.server import create_server

from testbed.errors import InputError, TestbedError

_HEADERS = {
    # Bokeh styles its elements inline, and has its icons as data: images.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
}


def resolve(host: str, port: int) -> tuple[socket.AddressFamily, Any]:
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise InputError(f"--host {host}: {getattr(error, 'strerror', error)}") from None
    family, *_, address = min(found, key=lambda entry: entry[0])  # IPv4, if it has both
    return family, address


def is_loopback(address: str) -> bool:
    return ipaddress.ip_address(address).is_loopback


def listen(family: socket.AddressFamily, address: Any) -> socket.socket:
    try:
        return socket.create_server(address, family=family)
    except OSError as error:
        reason = str(error.strerror).partition(" (while")[0]  # the rest repeats the address
        raise TestbedError(f"cannot listen on {address[0]} port {address[1]}: {reason}; choose another") from None


def is_ours(host_header: str, names: Collection[str]) -> bool:
    """Else a page from the internet could read ours, by pointing its own name here. Any port goes, for a tunnel."""
    try:
        name = (urlsplit(f"//{host_header}").hostname or "").rstrip(".")
        if name in names or name == "localhost":
            return True
        address = ipaddress.ip_address(name)
        with socket.socket(socket.AF_INET if address.version == 4 else socket.AF_INET6, socket.SOCK_DGRAM) as probe:
            if not address.is_loopback:
                probe.bind((name, 0))  # which works only for an address of this machine, and sends nothing
    except (ValueError, OSError):
        return False
    return True


def make_app(status: Callable[[], dict[str, Any]], token: str | None, names: Collection[str]) -> flask.Flask:
    # Windows' registry often calls a script plain text, which a browser then refuses to run.
    mimetypes.add_type("text/javascript", ".js")
    mimetypes.add_type("text/css", ".css")
    app, request = flask.Flask(__name__), flask.request
    # A browser shares its cookies between ports, so each token has a cookie of its own.
    cookie = f"testbed-{hashlib.sha256((token or '').encode()).hexdigest()[:6]}"

    @app.before_request
    def admit() -> flask.Response | None:
        if not is_ours(request.headers.get("Host", ""), names):
            return _line(403, "this Host is not a name of the machine; if it is, start watch with --allow-host NAME")
        bearer = request.authorization.token if request.authorization else None
        given = request.args.get("token") or bearer or request.cookies.get(cookie, "")
        if token and not hmac.compare_digest(given.encode(), token.encode()):
            return _line(401, f"{'wrong' if given else 'no'} token: open the address that `testbed watch` printed")
        return None

    @app.after_request
    def protect(response: flask.Response) -> flask.Response:
        response.headers.update(_HEADERS)
        response.headers.setdefault("Cache-Control", "no-store")
        return response

    @app.get("/")
    def page() -> flask.Response:
        response = app.send_static_file("watch.html")
        if token:
            response.set_cookie(cookie, token, httponly=True, samesite="Strict")
        return response

    @app.get("/status.json")
    def status_json() -> flask.Response:
        return flask.Response(msgspec.json.encode(status()), mimetype="application/json")

    @app.get("/bokeh/<any('bokeh.min.js', 'bokeh-api.min.js'):name>")
    def bokeh(name: str) -> flask.Response:
        package = find_spec("bokeh")  # only its scripts are needed, and importing it is slow
        assert package and package.origin
        return flask.send_from_directory(Path(package.origin).parent / "server" / "static" / "js", name)

    app.register_error_handler(404, lambda _: _line(404, "there is only / and /status.json"))
    app.register_error_handler(405, lambda _: _line(405, "this page can only be read"))
    return app


def _line(status: int, text: str) -> flask.Response:
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else {}
    return flask.Response(f"error: {text}\n", status, headers, mimetype="text/plain")


def serve(app: flask.Flask, listener: socket.socket, check: Callable[[], None]) -> None:
    """Until Ctrl-C, or until `check` raises. That is called at least once a second."""
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)  # a few waiting requests are no news
    channels: dict[int, Any] = {}
    server = create_server(app, channels, sockets=[listener], threads=4, max_request_body_size=1024, channel_timeout=30)
    try:
        while True:
            wasyncore.loop(timeout=1.0, map=channels, count=1)
            check()
    finally:
        server.task_dispatcher.shutdown()
