"""The commands on one input, as a user meets them."""

import io
import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import cv2
import numpy as np
import pandas as pd
import pytest

import vid2dae
from vid2dae import Model
from vid2dae.cli import main
from vid2dae.model.parts import Equation, Run


@pytest.fixture
def table(run, swing):
    swing().to_csv("swing.csv", index=False)
    return Path("swing.csv")


@pytest.fixture
def decay(run):
    motion = Equation("a", 1, "-2*a")
    runs = (Run(0.0, 1.0, {"a": 1.0}, 11),)
    Model(status="ok", variables=("a",), dynamics=(motion,), runs=runs).save("decay.json")
    return "decay.json"


def test_version(run):
    assert run("--version").stdout == f"vid2dae {vid2dae.__version__}\n"


def test_the_manual_has_every_option():
    docs = Path(__file__).parents[2] / "docs"
    manual = "".join((docs / page).read_text(encoding="utf-8") for page in ("commands.md", "batches.md"))
    flags = {flag for command in main.commands.values() for param in command.params for flag in param.opts}
    assert not [flag for flag in flags if flag.startswith("-") and f"`{flag}" not in manual]


def test_discover_prints_the_result_and_records_its_command(run, table):
    done = run("discover", table, "--json", "my model.json")
    assert done.exit_code == 0
    assert done.stdout.startswith("Read 240 rows") and "sin θ" in done.stdout
    assert "Wrote my model.json" in done.stderr and "Wrote" not in done.stdout
    command = Model.load("my model.json").provenance["command"]
    assert shlex.split(command) == ["vid2dae", "discover", "swing.csv", "--json", "my model.json"]


@pytest.mark.parametrize("charset", ["ascii", "cp1252"])
def test_a_console_without_greek_gets_it_spelled_out(run, table, charset):
    done = run("discover", table, charset=charset)
    assert done.exit_code == 0 and "sin theta" in done.stdout


def test_no_model_exits_with_1_and_is_still_saved(run, table, offered):
    done = run("discover", table, "--json", "models/")
    assert done.exit_code == 1
    assert "Warning: nothing fits" in done.stderr and "nothing fits" not in done.stdout
    assert Model.load("models/swing.json").status == "none"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("discover nowhere.csv", "nowhere.csv: no such file"),
        ("discover .", "is a folder"),
        ("discover swing.csv --json swing.csv --force", "is an input"),
        ("discover swing.csv --json gone/model.json", "no folder gone"),
        ("discover swing.csv --json out --report out", "different file"),
        ("discover swing.csv --overlay", "swing.csv is not one"),
        ("discover swing.csv --jobs 2", "--each"),
        ("discover swing.csv --rename x", "OLD=NEW"),
        ("discover swing.csv --each --json model.json", "must name a folder"),
        ("discover swing.csv --each --summary swing.csv --force", "is an input"),
        ("discover swing.csv --report report.pdf", "end its name in .html"),
        ("swing.csv", "vid2dae discover swing.csv"),
        ("track a.mp4 --length 1 --scale 0,0,9,9,1", "each sets the scale"),
        ("track a.mp4 --length -1", "positive"),
        ("track swing.csv", "is a table"),
        ("track a.mp4 b.mp4 --pick --jobs 2", "opens a window"),
        ("simulate swing.csv -o out.csv", "swing.csv"),
    ],
)
def test_unusable_input_exits_with_2_before_any_work(run, table, offered, words, cause):
    before = table.read_bytes()
    done = run(*words.split())
    assert done.exit_code == 2 and cause in done.stderr
    assert not offered and not done.stdout
    assert list(Path().iterdir()) == [table] and table.read_bytes() == before


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_write_leaves_nothing(run, decay, monkeypatch, sent):
    def interrupted(self, draft, **options):
        draft.write_text("t,a\n0,")
        signal.raise_signal(sent)

    monkeypatch.setattr(pd.DataFrame, "to_csv", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts without it
    try:
        done = run("simulate", decay, "-o", "out.csv")
    finally:
        signal.signal(signal.SIGINT, before)
    assert (done.exit_code, done.stderr.strip()) == (130, "Interrupted.")
    assert [path.name for path in Path().iterdir()] == [decay]


def test_a_fault_of_ours_is_not_taken_for_a_verdict_on_the_data(run, table, monkeypatch):
    monkeypatch.setattr("vid2dae.systems.domain", lambda system: 1 / 0)
    done = run("discover", table)
    assert done.exit_code == 3 and "ZeroDivisionError" in done.stderr


def test_files_are_written_although_the_reader_of_the_pipe_has_left(run, clip):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "vid2dae", "track", clip, "-o", "track.csv"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert done.returncode == 0 and b"Error" not in done.stderr
    assert len(pd.read_csv("track.csv")) == 160


def test_simulate_repeats_the_fitted_run_on_standard_output(run, decay):
    table = pd.read_csv(io.StringIO(run("simulate", decay).stdout))
    assert table.t.tolist() == pytest.approx(np.linspace(0, 1, 11))
    assert table.a.tolist() == pytest.approx(np.exp(-2 * table.t), rel=1e-5)


def test_simulate_takes_a_duration_and_initial_values(run, decay):
    done = run("simulate", decay, "-o", "out.csv", "--duration", 2, "--initial", "a=-3")
    assert (done.exit_code, done.stdout) == (0, "")
    assert pd.read_csv("out.csv").iloc[-1].tolist() == pytest.approx([2, -3 * np.exp(-4)], rel=1e-5)


@pytest.mark.parametrize("words", ["--initial a=much", "--initial b=1", "--duration -1", "--run 4"])
def test_simulate_refuses_what_the_model_cannot_do(run, decay, words):
    done = run("simulate", decay, *words.split())
    assert done.exit_code == 2 and done.stderr.startswith("Error: ")


def test_track_writes_beside_the_clip_once_and_says_what_to_run_next(run, clip, swing):
    shutil.copy(clip, ".")
    done = run("track", clip.name)
    assert done.exit_code == 0 and "160" in done.stdout
    following = shlex.split(done.stderr.partition("Next: vid2dae ")[2])
    assert following == ["discover", "péndulo 1.csv"]
    assert pd.read_csv(following[1]).x.to_numpy() == pytest.approx(swing().x[:160] / 4, abs=0.5)
    again = run("track", clip.name)
    assert again.exit_code == 2 and "--force" in again.stderr


def test_a_known_length_gives_a_track_in_metres(run, clip, swing):
    assert run("track", clip, "-o", "track.csv", "--length", 2).exit_code == 0
    expected = np.ptp(swing().x[:160]) / 400 * 2  # the table's arm is 400 px long
    assert np.ptp(pd.read_csv("track.csv")["x (m)"]) == pytest.approx(expected, rel=0.01)


def test_an_overlay_that_cannot_be_encoded_is_refused_before_the_tracking(run, clip):
    done = run("track", clip, "-o", "track.csv", "--overlay", "drawn.gif")
    assert done.exit_code == 2 and "drawn.gif" in done.stderr
    assert not list(Path().iterdir())


def test_discover_on_a_video_writes_an_overlay_of_every_frame(run, clip):
    done = run("discover", clip, "--overlay", "drawn.mp4")
    assert done.exit_code == 0 and done.stdout.startswith("Tracked 1 marker")
    assert cv2.VideoCapture("drawn.mp4").get(cv2.CAP_PROP_FRAME_COUNT) == 160
