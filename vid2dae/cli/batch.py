"""Running the same work on many inputs, here or on a Dask cluster, so that no input stops the others."""

import os
import signal
import warnings
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import Any, Protocol, TypeVar

import click

from vid2dae.cli.shared import Command, Exit, explain, make_folder, note
from vid2dae.errors import InputError
from vid2dae.outputs import discard_drafts

Result = TypeVar("Result", covariant=True)

# How long to wait for a scheduler to answer before saying that the address is wrong.
CONNECT_SECONDS = 10


class Job(Protocol[Result]):
    """The work on one input. It is a frozen dataclass, so that it can be sent to another process."""

    @property
    def source(self) -> Path: ...

    @property
    def outputs(self) -> list[Path]: ...

    def run(self) -> Result: ...


@dataclass(frozen=True)
class Failure:
    """Why one input gave no result."""

    message: str
    status: Exit = Exit.UNUSABLE


def batch_options(command: Command) -> Command:
    """Add `--jobs`, `--cluster` and `--resume`."""
    options = [
        click.option(
            "-j", "--jobs", type=click.IntRange(min=1), metavar="N", help="Work on N inputs at a time."
        ),
        click.option("--cluster", metavar="ADDRESS", help="Run on the Dask scheduler at this address."),
        click.option("--resume", is_flag=True, help="Skip the inputs that an earlier run finished."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def check_batch(jobs: int | None, cluster: str | None, options: Mapping[str, Any]) -> None:
    if jobs and cluster:
        raise click.UsageError("--jobs cannot be used with --cluster, whose workers set the pace.")
    if options.get("pick") and (cluster or (jobs or 1) > 1):
        raise click.UsageError("--pick opens a window, so it cannot be used with --jobs or --cluster.")


def make_folders(folders: Mapping[str, Path | None]) -> None:
    """In a batch, each of these options names a folder, which is made if need be."""
    for option, folder in folders.items():
        if folder and not folder.is_dir() and (folder.suffix[1:2].isalpha() or folder.exists()):
            raise InputError(f"each input gets its own file, so {option} must name a folder, not {folder}")
    for folder in filter(None, folders.values()):
        make_folder(folder)


class Claims:
    """Keeps two inputs of one name, such as a/clip.mp4 and b/clip.mov, from sharing an output."""

    def __init__(self) -> None:
        self._owners: dict[str, Path] = {}

    def take(self, source: Path, outputs: Iterable[Path | None]) -> None:
        for output in filter(None, outputs):
            owner = self._owners.setdefault(str(output.resolve()).casefold(), source)  # disks may ignore case
            if owner != source:
                raise InputError(f"{source} and {owner} would both be written to {output}; rename one")


def failure(source: Path, error: Exception) -> Failure:
    """The error as a message that names the input."""
    message = explain(error)
    if message is None:
        return Failure(f"{source}: a fault in vid2dae ({error!r}); run it alone to see where", Exit.FAULT)
    return Failure(naming(source, message))


def naming(source: Path, message: str, title: str = "") -> str:
    """The message with the input in front, or with `title` for it, unless it is already named."""
    is_named = source.name in message or (title and Path(title).name in message)
    return message if is_named else f"{title or source}: {message}"


def run_all(
    work: Sequence[Job[Result]], *, jobs: int | None, cluster: str | None
) -> Generator[tuple[Path, Result | Failure]]:
    """Each job's source and result, in the order in which they finish. Closing it stops the work."""
    try:
        if cluster and work:
            yield from _on_cluster(work, cluster)
        elif jobs and jobs > 1 and len(work) > 1:
            yield from _in_processes(work, min(jobs, len(work)))
        else:
            yield from map(_attempt, work)
    finally:
        discard_drafts(path for job in work for path in job.outputs)


def _attempt(job: Job[Result]) -> tuple[Path, Result | Failure]:
    try:
        return job.source, job.run()
    except Exception as error:
        return job.source, failure(job.source, error)


def _attempt_in(folder: Path, job: Job[Result]) -> tuple[Path, Result | Failure]:
    os.chdir(folder)  # joblib reuses its processes, which stay where they were started
    return _attempt(job)


def _died(source: Path) -> Failure:
    return Failure(f"{source}: the process working on it died; the file may be damaged, or memory short")


def _in_processes(work: Sequence[Job[Result]], count: int) -> Iterator[tuple[Path, Result | Failure]]:
    """A decoder that crashes takes the whole pool with it, so the oldest job is then tried on its own."""
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    pending = {job.source: job for job in work}
    alone = False
    while pending:
        chosen = list(pending.values())[: 1 if alone else None]
        try:
            for source, result in _pool(chosen, count):
                del pending[source]
                yield source, result
            alone = False
        except TerminatedWorkerError:
            if alone:
                del pending[chosen[0].source]
                yield chosen[0].source, _died(chosen[0].source)
            alone = not alone


def _pool(work: Sequence[Job[Result]], count: int) -> Iterator[tuple[Path, Result | Failure]]:
    from joblib import Parallel, delayed

    # Ctrl-C is for this process to handle. Workers ignore it from birth, or on Windows once they start.
    ignore = (signal.SIGINT, signal.SIG_IGN)
    pool = Parallel(
        count, return_as="generator_unordered", batch_size=1, initializer=signal.signal, initargs=ignore
    )
    before = signal.signal(*ignore)
    try:
        results = pool(delayed(_attempt_in)(Path.cwd(), job) for job in work)
    finally:
        signal.signal(signal.SIGINT, before)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="joblib")  # it counts the jobs that an interruption cancels
        yield from results


def _on_cluster(work: Sequence[Job[Result]], address: str) -> Iterator[tuple[Path, Result | Failure]]:
    """The scheduler itself hands the jobs of a lost worker to the others."""
    with _connect(address) as client:
        from distributed import KilledWorker, as_completed

        if not client.nthreads():
            note(f"Waiting for a worker to join {address}")
        sources = {client.submit(_attempt, _anchored(job), pure=False): job.source for job in work}
        for future in as_completed(sources, loop=client.loop):
            source = sources.pop(future)
            try:
                result = future.result()[1]
            except KilledWorker:
                result = _died(source)
            except Exception as error:
                result = Failure(f"{source}: the cluster could not run it ({error!r})")
            future.release()  # or a worker's loss would have finished work done again
            yield source, result


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--cluster needs Dask: pip install "dask[distributed]"') from None
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None


def _anchored(value: Any) -> Any:
    """The job with absolute paths, since workers have their own current folders."""
    if isinstance(value, Path):
        return value.absolute()
    if isinstance(value, dict):
        return {key: _anchored(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_anchored, value))
    if is_dataclass(value) and not isinstance(value, type):
        return replace(value, **{part.name: _anchored(getattr(value, part.name)) for part in fields(value)})
    return value
