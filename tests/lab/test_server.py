"""The page's server, asked as the page asks it."""

import json
import multiprocessing
import shlex
import time
from contextlib import closing
from pathlib import Path

import cv2
import numpy as np
import pytest
from click.testing import CliRunner

from vid2dae import InputError
from vid2dae.cli import main
from vid2dae.lab import frames
from vid2dae.lab.routes import application
from vid2dae.lab.session import Session
from vid2dae.lab.settings import Settings


@pytest.fixture(scope="module")
def session():
    with closing(Session()) as session:
        yield session


@pytest.fixture
def client(session):
    return application(session, "token", {"localhost"}).test_client()


def upload(client, name, content):
    """The address of the file."""
    answer = client.put("/token/file", query_string={"name": name}, data=content)
    assert answer.status_code == 200, answer.text
    return f"/token/file/{answer.json['file']['number']}"


def wait(client, until=lambda state: state["phase"] != "working"):
    deadline = time.monotonic() + 300
    while not until(state := client.get("/token/state").json):
        assert time.monotonic() < deadline, state
        time.sleep(0.01)
    return state


def wait_for_model(client):
    """Not for the report, which is slow to draw, and which the browser's tests download."""
    state = wait(client, lambda state: "model" in state["downloads"] or state["phase"] != "working")
    assert "model" in state["downloads"], state["reason"]
    client.post("/token/cancel")


def test_a_request_needs_the_token_and_our_own_host_name(client):
    assert client.get("/token/").status_code == 200
    for path in ("/", "/state", "/tokem/", "/tokem/state", "/é/state", "/static/main.js"):
        assert client.get(path).status_code == 403
    assert client.put("/file?name=a.csv", data="t,x").status_code == 403
    assert client.get("/token/state", headers={"Host": "other.invalid"}).status_code == 403


@pytest.mark.parametrize("name", ["../session.py", "..%2Fsession.py", "..%5Csession.py", "..", "nothing.js"])
def test_only_the_pages_own_files_are_served(client, name):
    assert client.get("/token/static/main.js").mimetype == "text/javascript"
    assert client.get(f"/token/static/{name}").status_code == 404


def test_an_upload_over_the_limit_is_refused_and_not_kept(client, session):
    client.application.config["MAX_CONTENT_LENGTH"] = 1000
    answer = client.put("/token/file?name=large.csv", data=bytes(1001))
    assert answer.status_code == 413
    assert "too large" in answer.text
    assert not list(session._scratch.rglob("large.csv"))


@pytest.mark.parametrize(
    ("name", "reason"),
    [("..", "not the name"), ("a" * 300, "cannot keep"), ("../notes.mp4", "notes.mp4 is not a video")],
    ids=["dots", "long", "no video"],
)
def test_a_file_that_cannot_be_opened_is_refused_by_its_own_name(client, session, name, reason):
    answer = client.put("/token/file", query_string={"name": name}, data="no film")
    assert answer.status_code == 400
    assert reason in answer.text
    assert str(session._scratch) not in answer.text
    assert not list(session._scratch.rglob("notes.mp4"))


@pytest.mark.parametrize(
    "sent",
    [[], {"camera": "lens.yml"}, {"length": -1}, {"fps": "fast"}, {"end": float("nan")}, {"points": [1, 2]}],
    ids=str,
)
def test_unusable_settings_are_refused(sent):
    with pytest.raises(InputError):
        Settings.checked(sent)


def test_equations_are_never_taken_for_a_files_name(tmp_path):
    (path := tmp_path / "a=b").write_text("x' = -k*x")
    assert Settings.checked({"model": str(path)}).request().model == str(path)
    with pytest.raises(InputError, match="equals sign"):
        Settings.checked({"model": __file__})


@pytest.mark.parametrize("equations", ["x'' = -k*x; y' = 1", "x' = $k*`x`!"])
def test_the_command_survives_a_shell(equations):
    command = Settings.checked({"model": equations, "time_unit": "ms", "fps": 240}).command(Path("-a b.csv"))
    options = ["--fps", "240", "--model", equations, "--time-unit", "ms"]
    assert shlex.split(command) == ["vid2dae", "fit", "./-a b.csv", *options]
    assert "$" not in command or '"x' not in command


@pytest.mark.parametrize("room", [frames.MOST_KEPT, 0], ids=["kept", "decoded afresh"])
def test_each_picture_is_the_frame_of_that_number(clip, bench, tmp_path, monkeypatch, room):
    monkeypatch.setattr(frames, "MOST_KEPT", room)
    with closing(frames.Frames(clip, tmp_path)) as pictures:
        pictures.pause()  # as after a cancel: frames still come when they are asked for
        for index in (105, 15, 16):
            picture = cv2.imdecode(np.frombuffer(pictures.picture(index), np.uint8), cv2.IMREAD_COLOR)
            red = np.argwhere(picture[..., 2] > picture[..., 1] + 90.0).mean(axis=0)[::-1]
            assert red == pytest.approx(bench.at(index / 30), abs=1)
        assert pictures.picture(120) is None
        assert pictures.times == pytest.approx(bench.times)


def test_a_clip_is_tracked_once_and_its_command_gives_the_same_model(
    client, session, clip, bench, tmp_path, monkeypatch
):
    file = upload(client, clip.name, clip.read_bytes())
    opened = session.opened(int(file.rpartition("/")[2]))
    x, y = bench.at(0.5).round()
    settings = {"points": [f"{x:g},{y:g}"], "start": 0.5, "end": 3.8, "fps": 60, "scale": "0,0,100,0,0.25"}
    client.post(f"{file}/analysis", json=settings)
    wait(client, lambda state: opened.read_with or state["phase"] != "working")
    tracked = opened.inputs

    client.post(f"{file}/analysis", json={**settings, "length": 0.25})
    wait_for_model(client)
    assert opened.inputs is tracked
    result = client.get(f"{file}/result").json
    assert result["marks"]["first"] == 15
    for kind, place in (("markers", bench.at(1)), ("simulated", bench.at(1)), ("pivots", bench.pivot)):
        assert result["marks"][kind][15][0] == pytest.approx(place, abs=1)

    model = client.get(f"{file}/download/model").json
    g = next(each["value"] for each in model["quantities"] if each["name"] == "g")
    assert g == pytest.approx(9.81, rel=0.01)  # a quarter of the length, at twice the pace
    monkeypatch.chdir(clip.parent)
    words = shlex.split(result["model"]["command"])[1:]
    assert CliRunner().invoke(main, [*words, "--json", str(tmp_path / "model.json")]).exit_code == 0
    again = json.loads((tmp_path / "model.json").read_text(encoding="utf-8"))
    assert again["provenance"].pop("command").startswith(model["provenance"].pop("command"))
    assert again == model


def test_a_failure_gives_its_reason_and_the_next_analysis_runs(client, decay):
    file = upload(client, "decay.csv", decay())
    client.post(f"{file}/analysis", json={"model": "A' = -k*(A"})
    state = wait(client)
    assert state["phase"] == "failed"
    assert "A' = -k*(A" in state["reason"]

    client.post(f"{file}/analysis", json={"model": "A' = -k*A"})
    wait_for_model(client)
    (rate,) = client.get(f"{file}/download/model").json["parameters"]
    assert rate["value"] == pytest.approx(0.5, rel=0.02)


def test_cancel_ends_the_process_that_does_the_work(client, session, clip):
    upload(client, clip.name, clip.read_bytes())
    assert not list(session._scratch.rglob("*.csv"))  # an earlier upload is not kept
    assert session._worker._process in multiprocessing.active_children()
    assert client.post("/token/cancel").json["phase"] == "cancelled"
    assert session._worker._process not in multiprocessing.active_children()
