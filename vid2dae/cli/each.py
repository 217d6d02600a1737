"""`vid2dae discover --each`: many inputs or runs, each with its own model, and one table of them."""

import hashlib
import math
import re
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from vid2dae._version import __version__
from vid2dae.cli import batch
from vid2dae.cli.analysis import Analysis
from vid2dae.cli.shared import Exit, check_input, checked_output, named_output, note, say, warn
from vid2dae.cli.summary import FIRST_COLUMNS, LAST_COLUMNS, Row, Summary, earlier_rows, failed_row, model_row
from vid2dae.discovery.columns import Measured
from vid2dae.errors import InputError
from vid2dae.tables.runs import distinct, names_of_runs
from vid2dae.video import is_video

DEFAULT_SUMMARY = Path("summary.csv")


@dataclass(frozen=True)
class Discovery:
    """The analysis of one input, or of one run that has been read from it."""

    analysis: Analysis
    source: Path  # stands for the job and names its outputs; for a run, no such file exists
    facts: Row  # what the summary says of it, whatever the result
    read: Measured | None = None

    @property
    def outputs(self) -> list[Path]:
        return self.analysis.outputs.paths()

    def run(self) -> tuple[Row, tuple[str, ...]]:
        """Its row of the summary, and its warnings."""
        inputs = self.read or self.analysis.read()
        pictures = self.analysis.save_pictures(inputs)
        model = self.analysis.search(inputs)
        self.analysis.write(model, inputs)
        return model_row(model), (*model.warnings, *pictures)

    def fingerprint(self) -> str:
        """Changes with the files that are read, the options and the version."""
        stats = [(path.name, path.stat()) for path in self.analysis.files_read]
        files = [(name, stat.st_size, stat.st_mtime_ns) for name, stat in stats]
        facts = (__version__, files, self.analysis.request, sorted(self.analysis.options.items()))
        return "f" + hashlib.sha256(ascii(facts).encode()).hexdigest()[:15]  # the letter keeps it text


def discover_each(
    whole: Analysis,
    *,
    each_run: bool,
    summary: Path | None,
    force: bool,
    resume: bool,
    jobs: int | None,
    cluster: str | None,
) -> Exit:
    """Analyse each of the sources or each of their runs, and return the highest exit status among them."""
    batch.check_batch(jobs, cluster, whole.options)
    path = named_output(summary, DEFAULT_SUMMARY)
    earlier = earlier_rows(path)
    if earlier is not None:  # `*.csv` matches the summary of an earlier run
        whole = replace(whole, sources=tuple(s for s in whole.sources if s.resolve() != path.resolve()))
    if not whole.sources:
        raise InputError(f"{path} is the summary of an earlier run; name the inputs to analyse")
    checked_output(
        summary, DEFAULT_SUMMARY, force=force or (resume and earlier is not None), inputs=whole.files_read
    )
    outputs = whole.outputs
    batch.make_folders({f"--{name}": path for name, path in vars(outputs).items()})

    table = Summary(path)
    whole = replace(whole, progress=not cluster and (jobs or 1) == 1)
    work, status = _plan(whole, table, (earlier or {}) if resume else {}, each_run, force=force or resume)
    try:
        status = max(status, _run(work, table, jobs, cluster))
    finally:
        table.save()
    say(table.overview())
    note(f"Wrote {path}: {table.tally()}")
    return max(status, Exit.OK if table.all_ok() else Exit.NO_MODEL)


def _plan(
    whole: Analysis, table: Summary, earlier: dict[str, Row], each_run: bool, *, force: bool
) -> tuple[list[Discovery], Exit]:
    """The work to do. Inputs that are finished or refused go straight into the table."""
    work, status, skipped, claims, files_read = [], Exit.OK, 0, batch.Claims(), whole.files_read
    for source in whole.sources:
        jobs = [Discovery(replace(whole, sources=(source,)), source, {"input": str(source)})]
        try:
            check_input(source)
            if each_run and not is_video(source):
                jobs = _of_runs(jobs[0], {*table.sources, *whole.sources})
        except (InputError, OSError) as error:
            table.expect(source, jobs[0].facts)
            status = max(status, _record(table, source, batch.failure(source, error)))
            continue
        for job in jobs:
            table.expect(job.source, job.facts)
            try:
                job = replace(
                    job, analysis=replace(job.analysis, outputs=whole.outputs.named_after(job.source))
                )
                claims.take(job.source, job.outputs)
                row = earlier.get(job.fingerprint())
                if row and all(path.exists() for path in job.outputs):
                    table.add(job.source, row)
                    skipped += 1
                    continue
                whole.outputs.check(job.source, force=force, inputs=files_read)
                work.append(job)
            except (InputError, OSError) as error:
                status = max(status, _record(table, job.source, batch.failure(job.source, error)))
    if skipped:
        note(f"Skipping {skipped} of {len(table.sources)}: finished earlier")
    return work, status


def _of_runs(job: Discovery, taken: set[Path]) -> list[Discovery]:
    """A job for each run of an input, which is read once for them all."""
    read = job.analysis.read()
    say("\n".join(read.summary))
    for message in read.warnings:
        warn(message)
    names = names_of_runs(read.series)
    stems = distinct([re.sub(r"[^\w.+-]+", "_", name).strip("_") for name in names])
    jobs = []
    for name, stem, rows in zip(names, stems, read.series.runs(), strict=True):
        series = replace(read.series.rows(rows), source=f"{read.series.source}, run {name}")
        facts: Row = {**job.facts, "run": name}
        for condition, (value,) in series.conditions.items():
            unit = series.units.get(condition, "condition" * (condition in FIRST_COLUMNS + LAST_COLUMNS))
            if not math.isnan(value):
                facts[f"{condition} ({unit})" if unit else condition] = value
        source = job.source.with_stem(f"{job.source.stem}-{stem}")
        while source in taken:
            source = source.with_stem(f"{source.stem}_")
        taken.add(source)
        analysis = replace(job.analysis, options={**job.analysis.options, "only": [name]})
        jobs.append(Discovery(analysis, source, facts, replace(read, series=series, warnings=())))
    return jobs


def _run(work: Sequence[Discovery], table: Summary, jobs: int | None, cluster: str | None) -> Exit:
    fingerprints = {job.source: job.fingerprint() for job in work}
    status = Exit.OK
    with closing(batch.run_all(work, jobs=jobs, cluster=cluster)) as results:
        for done, (source, result) in enumerate(results, start=1):
            if isinstance(result, batch.Failure):
                status = max(status, _record(table, source, result))
                continue
            row, warnings = result
            table.add(source, {**row, "fingerprint": fingerprints[source]})
            table.save_now_and_then()
            note(f"[{done}/{len(work)}] {table.title(source)}: {row['status']}")
            for message in warnings:
                warn(batch.naming(source, message, table.title(source)))
    return status


def _record(table: Summary, source: Path, failure: batch.Failure) -> Exit:
    message = batch.naming(source, failure.message.removeprefix(f"{source}: "), table.title(source))
    note(f"Error: {message}")
    table.add(source, failed_row(message))
    return failure.status
