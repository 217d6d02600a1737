"""The runner of batches, on jobs that do next to nothing."""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import pytest

from vid2dae import InputError
from vid2dae.cli import batch
from vid2dae.cli.shared import Exit
from vid2dae.outputs import atomic

PATIENCE = 120  # seconds, for a process that should need two


def make_jobs(*names):
    @dataclass(frozen=True)
    class Job:  # local, so that it is sent to other processes whole
        source: Path

        @property
        def outputs(self):
            return [self.source.with_suffix(".csv")]

        def run(self):
            match self.source.name:
                case "bad":
                    raise InputError("it is not a video")
                case "bug":
                    raise ZeroDivisionError
                case "crash":
                    with atomic(self.outputs[0]) as draft:
                        draft.write_text("half")
                        os._exit(1)
                case "stall" if not self.source.exists():
                    (draft := self.source.with_suffix(".draft")).write_text(str(os.getpid()))
                    draft.rename(self.source)
                    time.sleep(PATIENCE)
            return os.getpid()

    return [Job(Path(name)) for name in names]


def results_by_name(results):
    return {source.name: result for source, result in results}


@pytest.mark.parametrize("jobs", [None, 2])
def test_failures_name_their_input_and_stop_nothing(jobs):
    results = results_by_name(batch.run_all(make_jobs("a", "bad", "bug", "b"), jobs=jobs, cluster=None))
    assert results["bad"] == batch.Failure("bad: it is not a video", Exit.UNUSABLE)
    assert results["bug"].status == Exit.FAULT and "ZeroDivisionError" in results["bug"].message
    assert all(isinstance(results[name], int) for name in "ab")
    assert (results["a"] == os.getpid()) == (jobs is None)


def test_a_job_that_kills_its_process_is_the_only_one_lost(tmp_path):
    results = results_by_name(
        batch.run_all(make_jobs("a", tmp_path / "crash", "b", "c"), jobs=2, cluster=None)
    )
    assert not list(tmp_path.iterdir())
    assert "died" in results.pop("crash").message
    assert {name: type(result) for name, result in results.items()} == dict.fromkeys("abc", int)


def test_inputs_of_one_name_may_not_share_an_output(tmp_path):
    claims = batch.Claims()
    claims.take(Path("monday/clip.mp4"), [tmp_path / "clip.csv"])
    with pytest.raises(InputError, match="both be written"):
        claims.take(Path("tuesday/Clip.mov"), [tmp_path / "Clip.csv"])


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "a process did not start"
        time.sleep(0.05)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The address of a real scheduler on loopback, and its two workers by process id."""
    distributed = pytest.importorskip("distributed")
    folder = tmp_path_factory.mktemp("cluster")
    listing = folder / "scheduler.json"
    with ExitStack() as stack:

        def start(*words):
            private = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            process = subprocess.Popen([sys.executable, "-m", "dask", *words, *private], cwd=folder)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", "0", "--scheduler-file", listing)
        wait_for(lambda: listing.exists() and listing.read_text().rstrip().endswith("}"))
        address = json.loads(listing.read_text())["address"]
        workers = [
            start("worker", address, "--nthreads", "1", "--no-nanny", "--local-directory", folder)
            for _ in range(2)
        ]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=PATIENCE)
        yield address, {worker.pid: worker for worker in workers}


def test_a_cluster_finishes_the_job_of_a_worker_that_is_killed(cluster, tmp_path, monkeypatch):
    address, workers = cluster
    monkeypatch.chdir(tmp_path)
    results = batch.run_all(make_jobs("stall", "a", "bad", "b", "c"), jobs=None, cluster=address)
    first = next(results)
    wait_for(Path("stall").exists)  # here, although the workers started in another folder
    workers.pop(int(Path("stall").read_text())).kill()
    found = results_by_name([first, *results])
    assert found["stall"] in workers
    assert found.pop("bad").status == Exit.UNUSABLE
    assert {name: type(result) for name, result in found.items()} == dict.fromkeys(["stall", *"abc"], int)


def test_a_cluster_without_dask_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match="pip install"):
        list(batch.run_all(make_jobs("a"), jobs=None, cluster="tcp://127.0.0.1:1"))


def test_the_command_runs_on_a_cluster_whose_workers_are_in_another_folder(cluster, run, clip):
    Path("notes.mp4").write_text("not a film")
    done = run("track", clip, "notes.mp4", "-o", "tracks", "--cluster", cluster[0])
    assert done.exit_code == 2 and "notes.mp4" in done.stderr
    assert len(Path("tracks", f"{clip.stem}.csv").read_text().splitlines()) == 161
