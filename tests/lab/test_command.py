"""Starting and ending `vid2dae lab`."""

import json
import os
import signal
import socket
import time
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest
from click.testing import CliRunner

from vid2dae.cli import main

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals and a shell")


def ask(address, method, path, body=None):
    parts = urlsplit(address)
    connection = HTTPConnection(parts.netloc)
    try:
        connection.request(method, parts.path + path, body)
        return json.load(connection.getresponse())
    finally:
        connection.close()


@posix_only
@pytest.mark.parametrize("ending", ["SIGINT", "SIGTERM"])
def test_it_ends_in_mid_work_and_leaves_no_file_or_process(start_lab, clip, ending):
    with start_lab("--no-browser") as lab:
        assert ask(lab.address, "PUT", "file?name=swing.avi", clip.read_bytes())["phase"] == "working"
        assert list(lab.scratch.rglob("swing.avi"))
        lab.process.send_signal(getattr(signal, ending))
        # Its children share its streams, which therefore close only when they have all ended.
        _, errors = lab.process.communicate(timeout=120)
    assert lab.process.returncode == 0
    assert errors.splitlines() == ["The page is at this address until you press Ctrl-C."]
    assert not list(lab.scratch.iterdir())


@posix_only
def test_it_opens_the_browser_on_the_given_file_and_ends_with_the_terminal(start_lab, clip, tmp_path):
    browser, visited = tmp_path / "browser", tmp_path / "visited"
    browser.write_text(f'#!/bin/sh\necho "$1" > "{visited}.part" && mv "{visited}.part" "{visited}"\n')
    browser.chmod(0o755)
    with start_lab(clip, BROWSER=str(browser)) as lab:
        assert ask(lab.address, "GET", "state")["file"]["name"] == clip.name
        deadline = time.monotonic() + 60
        while not visited.exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        lab.process.send_signal(signal.SIGHUP)
        assert lab.process.wait() == 0
    assert not list(lab.scratch.iterdir())
    assert visited.read_text().strip() == lab.address
    assert clip.exists()


def test_a_port_in_use_is_explained():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = CliRunner().invoke(main, ["lab", "--no-browser", "--port", str(port)])
    assert done.exit_code == 2
    assert f"cannot use port {port}" in done.stderr


@pytest.mark.parametrize(("name", "reason"), [("missing.mp4", "no such file"), ("empty.mp4", "is empty")])
def test_an_unusable_input_is_refused_at_the_start(tmp_path, name, reason):
    (tmp_path / "empty.mp4").touch()
    done = CliRunner().invoke(main, ["lab", "--no-browser", str(tmp_path / name)])
    assert done.exit_code == 2
    assert reason in done.stderr
