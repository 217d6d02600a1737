"""The commands on many inputs."""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from vid2dae import Model
from vid2dae.cli.analysis import Analysis


@pytest.fixture
def tables(run, swing):
    for name, length in (("long.csv", 1.5), ("=short.csv", 0.5)):
        swing(length).to_csv(name, index=False)
    return ["long.csv", "=short.csv"]


def searched(offered):
    """The inputs searched since the last call."""
    names = [series.source for system, series, _ in offered if system == "mechanics"]
    offered.clear()
    return names


def test_the_summary_gives_period_against_length_past_a_bad_file(run, tables):
    Path("empty.csv").touch()
    done = run("discover", "--each", tables[0], "empty.csv", "gone.csv", tables[1], "--json", "models")
    assert done.exit_code == 2
    summary = pd.read_csv("summary.csv")
    assert summary.input.tolist() == ["long.csv", "empty.csv", "gone.csv", "'=short.csv"]
    assert summary.status.tolist() == ["ok", "error", "error", "ok"]
    assert "empty.csv" in summary.message[1] and "Error: gone.csv" in done.stderr
    periods = 2 * np.pi * np.sqrt(np.array([1.5, 0.5]) / 9.81)
    assert summary["period (s)"].dropna().tolist() == pytest.approx(periods, rel=2e-3)
    assert "period (s)" in done.stdout
    assert Model.load("models/long.json").provenance["inputs"] == ["long.csv"]

    first = Path("summary.csv").read_text(encoding="utf-8")
    again = run("discover", "--each", tables[0], "empty.csv", "gone.csv", tables[1], "--resume")
    assert "Skipping 2 of 4" in again.stderr
    assert Path("summary.csv").read_text(encoding="utf-8") == first


def test_a_rerun_does_only_what_has_changed(run, tables, offered):
    def rerun(*more):
        assert run("discover", "--each", *tables, "--resume", *more).exit_code == 1
        return searched(offered)

    assert rerun() == tables
    assert rerun("summary.csv") == []  # as `*.csv` now has it
    os.utime("long.csv", (0, 0))
    assert rerun() == ["long.csv"]
    assert rerun("--degree", 3) == tables
    assert rerun("--degree", 3, "--json", "models") == tables


@pytest.mark.parametrize("more", [[], ["--resume"]])
def test_the_users_own_summary_is_kept(run, tables, offered, more):
    Path("summary.csv").write_text("my,notes\n")
    done = run("discover", "--each", *tables, *more)
    assert done.exit_code == 2 and "--force" in done.stderr and not offered
    assert Path("summary.csv").read_text() == "my,notes\n"


def test_an_interrupted_batch_keeps_what_it_finished(run, tables, offered, monkeypatch):
    def read(self, real=Analysis.read):
        if offered:
            raise KeyboardInterrupt
        return real(self)

    with monkeypatch.context() as patch:
        patch.setattr(Analysis, "read", read)
        assert run("discover", "--each", *tables).exit_code == 130
    run("discover", "--each", *tables, "--resume")
    assert searched(offered) == tables


def test_clips_are_tracked_in_parallel_past_a_bad_one_and_not_twice(run, clip):
    for name in ("a.avi", "b.avi"):
        shutil.copy(clip, name)
    Path("notes.mp4").write_text("not a film")
    done = run("track", "a.avi", "notes.mp4", "b.avi", "-o", "tracks", "--jobs", 2)
    assert done.exit_code == 2 and "notes.mp4" in done.stderr
    assert sorted(path.name for path in Path("tracks").iterdir()) == ["a.csv", "b.csv"]
    Path("tracks/b.csv").unlink()
    again = run("track", "a.avi", "b.avi", "-o", "tracks", "--resume")
    assert again.exit_code == 0 and again.stdout.startswith("b.avi") and "a.avi" not in again.stdout
    assert Path("tracks/b.csv").read_text() == Path("tracks/a.csv").read_text()


def test_each_run_of_a_table_gets_its_own_row_and_model(run, swing):
    lengths = {"long": 1.5, "short": 0.5, "unused": 1.0}
    runs = [swing(length).assign(trial=name, **{"L (m)": length}) for name, length in lengths.items()]
    pd.concat([*runs, runs[0][:3].assign(trial="cut")]).to_csv("lab.csv", index=False)
    words = ["discover", "--each-run", "lab.csv", "--only", "long,short,cut", "--json", "models"]
    done = run(*words)
    summary = pd.read_csv("summary.csv")
    assert summary[["input", "run", "status"]].to_numpy().tolist() == [
        ["lab.csv", "long", "ok"],
        ["lab.csv", "short", "ok"],
        ["lab.csv", "cut", "error"],
    ]
    periods = 2 * np.pi * np.sqrt(summary["L (m)"][:2] / 9.81)
    assert summary["period (s)"][:2].tolist() == pytest.approx(periods, rel=2e-3)
    assert "Error: lab.csv, run cut" in done.stderr
    assert Model.load("models/lab-short.json").provenance["options"]["only"] == ["short"]
    assert "Skipping 2 of 3" in run(*words, "--resume").stderr
