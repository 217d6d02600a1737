"""`vid2dae discover --each`: many inputs, each with its own model, and one table of them."""

import hashlib
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from vid2dae._version import __version__
from vid2dae.cli import batch
from vid2dae.cli.analysis import Analysis
from vid2dae.cli.shared import Exit, check_input, checked_output, named_output, note, say, warn
from vid2dae.cli.summary import Row, Summary, earlier_rows, failed_row, model_row
from vid2dae.errors import InputError

DEFAULT_SUMMARY = Path("summary.csv")


@dataclass(frozen=True)
class Discovery:
    """The analysis of one input."""

    analysis: Analysis

    @property
    def source(self) -> Path:
        return self.analysis.sources[0]

    @property
    def outputs(self) -> list[Path]:
        return self.analysis.outputs.paths()

    def run(self) -> tuple[Row, tuple[str, ...]]:
        """Its row of the summary, and its warnings."""
        inputs = self.analysis.read()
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
    whole: Analysis, *, summary: Path | None, force: bool, resume: bool, jobs: int | None, cluster: str | None
) -> Exit:
    """Analyse each of the sources, and return the highest exit status among them."""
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
    batch.make_folders({"--json": outputs.json, "--report": outputs.report, "--overlay": outputs.overlay})

    table = Summary(path, whole.sources)
    whole = replace(whole, progress=not cluster and (jobs or 1) == 1)
    work, status = _plan(whole, table, (earlier or {}) if resume else {}, force=force or resume)
    try:
        status = max(status, _run(work, table, jobs, cluster))
    finally:
        table.save()
    say(table.overview())
    note(f"Wrote {path}: {table.tally()}")
    return max(status, Exit.OK if table.all_ok() else Exit.NO_MODEL)


def _plan(
    whole: Analysis, table: Summary, earlier: dict[str, Row], *, force: bool
) -> tuple[list[Discovery], Exit]:
    """The work to do. Inputs that are finished or refused go straight into the table."""
    work, status, skipped, claims, files_read = [], Exit.OK, 0, batch.Claims(), whole.files_read
    for source in whole.sources:
        try:
            check_input(source)
            job = Discovery(replace(whole, sources=(source,), outputs=whole.outputs.named_after(source)))
            claims.take(source, job.outputs)
            row = earlier.get(job.fingerprint())
            if row and all(path.exists() for path in job.outputs):
                table.add(source, row)
                skipped += 1
                continue
            whole.outputs.check(source, force=force, inputs=files_read)
            work.append(job)
        except (InputError, OSError) as error:
            status = max(status, _record(table, source, batch.failure(source, error)))
    if skipped:
        note(f"Skipping {skipped} of {len(whole.sources)}: finished earlier")
    return work, status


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
            note(f"[{done}/{len(work)}] {source}: {row['status']}")
            for message in warnings:
                warn(batch.naming(source, message))
    return status


def _record(table: Summary, source: Path, failure: batch.Failure) -> Exit:
    note(f"Error: {failure.message}")
    table.add(source, failed_row(failure.message))
    return failure.status
