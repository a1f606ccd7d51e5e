"""Who is served, and what the command says of bad input."""

import logging
import os
import re
import socket

import pytest
from click.testing import CliRunner

from testbed import signals
from testbed.cli import main
from testbed.watch import server


def client(token=None):
    return server.make_app(lambda: {"trials_done": 3}, token, {"bench-pi"}).test_client()


@pytest.mark.parametrize("path", ["/", "/status.json", "/bokeh/bokeh.min.js", "/static/watch.js"])
def test_a_foreign_host_or_a_wrong_token_gets_one_line(path):
    for host in ("example.org", "localhost.example.org", "127.0.0.1.example.org:8050", "203.0.113.5", "[", ""):
        answer = client().get(path, environ_overrides={"HTTP_HOST": host})
        assert (answer.status_code, answer.text.count("\n")) == (403, 1), host
    for query, word in (("", "no token"), ("?token=sesamé", "wrong token")):
        answer = client("sesame").get(path + query)
        assert (answer.status_code, answer.text.count("\n"), word in answer.text) == (401, 1, True)


def test_our_own_names_and_the_token_are_let_in_and_only_to_read():
    for host in ("localhost:9000", "127.0.0.1:8050", "[::1]:8050", "Bench-Pi"):
        assert client().get("/status.json", headers={"Host": host}).json == {"trials_done": 3}
    assert client("sesame").get("/status.json", headers={"Authorization": "Bearer sesame"}).status_code == 200
    browser = client("sesame")
    assert "default-src 'self'" in browser.get("/?token=sesame").headers["Content-Security-Policy"]
    assert browser.get("/status.json").status_code == 200
    assert browser.get("/status.json?token=other").status_code == 401
    assert browser.post("/status.json").status_code == 405


@pytest.fixture
def watch(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signals, "interrupt_once", lambda: None)
    monkeypatch.setattr(os, "setpriority", lambda *_: None)
    monkeypatch.setattr(logging.getLogger("testbed"), "handlers", [])
    return lambda *arguments: CliRunner().invoke(main, ["watch", *map(str, arguments)])


def test_bad_input_gets_one_line(watch, store, tmp_path):
    def refusal(*arguments):
        result = watch(*arguments)
        (line,) = result.output.splitlines()
        return result.exit_code, line

    assert refusal("--wait", 0) == (2, "error: results/ holds no campaign; start one, or name a result folder")
    assert refusal("absent", "--wait", 0) == (2, "error: absent: no results.sqlite here")
    (tmp_path / "results.sqlite").write_text("no database, but long enough to be taken for one" * 9)
    assert "cannot be read as results" in refusal(".")[1]
    store({})
    assert "a token is" in refusal("out", "--token", "")[1]
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        line = f"error: cannot listen on 127.0.0.1 port {port}: Address already in use; choose another"
        assert refusal("out", "--port", port) == (1, line)


@pytest.mark.parametrize(
    ("options", "address", "status"), [((), "127.0.0.1", 200), (("--host", "0.0.0.0"), "0.0.0.0", 401)]
)
def test_beyond_loopback_there_is_always_a_token(watch, store, monkeypatch, options, address, status):
    seen = []
    # Whatever it asks for, it gets loopback.
    monkeypatch.setattr(server, "listen", lambda _, at: seen.append(at[0]) or socket.create_server(("127.0.0.1", 0)))
    monkeypatch.setattr(server, "serve", lambda app, *_: seen.append(app.test_client()))
    store({})
    query = re.search(r"http://.*/(.*)", watch("out", *options).output)[1]
    assert (seen[0], seen[1].get("/status.json").status_code) == (address, status)
    assert seen[1].get(f"/status.json{query}").json["trials_planned"] == 10
