"""The `firnfleet` command. Each subcommand calls the function of the same name."""

import io
import json
import os
import shlex
import sys
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import firnfleet
from firnfleet.ensemble.execution.environment import ONE_THREAD, keep_freed_memory
from firnfleet.jobs.terminal.exit_status import exiting_on_error
from firnfleet.jobs.terminal.options import (
    AcceptEdits,
    AsJson,
    Cores,
    JobFile,
    Merge,
    Overrides,
    Report,
    Result,
    RetryFailed,
    Run,
    RunOut,
    Scheduler,
    SiteFile,
)

app = typer.Typer(
    help="Parameter sweeps and MCMC chains for ice-core models, on a laptop or under SLURM.",
    epilog="Exit status: 0 finished, 2 bad input, 75 stopped early and resumable, 1 anything else.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print("firnfleet", version("firnfleet"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def new(
    study: Annotated[str, Argument(help="A study, such as isotopes or firn; or own, or mpi.")],
    directory: Annotated[Path, Argument(metavar="DIR", help="A new directory.")],
) -> None:
    """Write a sample job, with its data, that runs as it is."""
    job = firnfleet.new(study, directory)
    command = shlex.join(["firnfleet", "run", str(job), "--out", str(directory / "run")])
    print(f"Wrote {job}. Run it with:\n  {command}")


@app.command()
def run(
    job: JobFile,
    out: RunOut,
    backend: Annotated[
        str | None,
        Option(help="local, serial, dask or mpi. Default: local, or mpi under a launcher."),
    ] = None,
    workers: Cores = None,
    scheduler: Scheduler = None,
    part: Annotated[
        str | None, Option(metavar="I/N", help="Compute share I (from 1) of N; do not merge.")
    ] = None,
    max_time: Annotated[
        str | None, Option(metavar="TIME", help="Stop cleanly after this long, as in 30m.")
    ] = None,
    overrides: Overrides = None,
    retry_failed: RetryFailed = False,
    accept_edits: AcceptEdits = False,
    report: Report = True,
    merge: Merge = True,
) -> None:
    """Run or resume a job, then merge and report."""
    summary = firnfleet.run(
        job,
        out,
        backend=backend,
        workers=workers,
        scheduler=scheduler,
        part=part,
        max_time=max_time,
        overrides=overrides or (),
        retry_failed=retry_failed,
        accept_edits=accept_edits,
        report=report,
        merge=merge and not part,
    )
    if summary and part:
        print(f"Part {part} is done. When all are, `firnfleet merge` gathers them.")
    elif summary and not merge:
        print("All is computed. `firnfleet merge` gathers it.")
    elif summary:
        _end_run(summary, out, report)


@app.command()
def submit(
    job: JobFile,
    out: RunOut,
    mode: Annotated[str, Option(help="array, mpi or dask.")] = "array",
    workers: Annotated[int | None, Option(help="Array tasks, MPI ranks or Dask workers.")] = None,
    time: Annotated[
        str | None, Option("--time", metavar="TIME", help="Time limit of each job, as in 2h.")
    ] = None,
    site: SiteFile = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Show what would be submitted.")] = False,
    wait: Annotated[bool, Option("--wait", help="Stay until the run has ended.")] = False,
    overrides: Overrides = None,
    retry_failed: RetryFailed = False,
    accept_edits: AcceptEdits = False,
    report: Report = True,
) -> None:
    """Run or resume a job through SLURM."""
    from firnfleet.jobs.commands.submit import describe_submission

    submission = firnfleet.submit(
        job,
        out,
        mode=mode,
        workers=workers,
        time=time,
        site=site,
        dry_run=dry_run,
        wait=wait,
        overrides=overrides or (),
        retry_failed=retry_failed,
        accept_edits=accept_edits,
        report=report,
    )
    print(describe_submission(submission))
    if summary := submission.get("summary"):
        _end_run(summary, out, report)


@app.command()
def status(
    run: Run,
    as_json: AsJson = False,
    watch: Annotated[bool, Option("--watch", help="Follow the run until it has ended.")] = False,
) -> None:
    """Show progress, failures, convergence so far, time left, and the run's SLURM jobs."""
    from firnfleet.jobs.cluster.overview import describe_overview

    found = firnfleet.status(run, watch=watch)
    print(json.dumps(found, indent=2) if as_json else describe_overview(found, str(run)))


@app.command()
def cancel(run: Run) -> None:
    """Stop a run's SLURM jobs. They commit what they have, and `submit` resumes."""
    ids = firnfleet.cancel(run)
    print(f"Cancelled job {', '.join(ids)}." if ids else "No job of this run is in the queue.")


@app.command()
def doctor(
    site: SiteFile = None,
    folder: Annotated[Path, Option(metavar="DIR", help="Where your runs will be.")] = Path(),
    mode: Annotated[list[str] | None, Option(help="Try this mode alone. May be repeated.")] = None,
    timeout: Annotated[str, Option(metavar="TIME", help="Wait this long for the jobs.")] = "15m",
    as_json: AsJson = False,
) -> None:
    """Try the environment, the shared folder and each mode on the cluster; say what to change."""
    from firnfleet.jobs.cluster.record import MODES
    from firnfleet.jobs.commands.doctor import describe_checks

    found = firnfleet.doctor(site=site, folder=folder, modes=mode or MODES, timeout=timeout)
    print(json.dumps(found, indent=2) if as_json else describe_checks(found))
    raise typer.Exit(not found["ok"])


@app.command()
def merge(
    runs: Annotated[list[Path], Argument(metavar="RUN...", help="Runs, or results of chains.")],
    out: Annotated[
        Path | None, Option(metavar="RESULT.zarr", help="Default: the run's own result.zarr.")
    ] = None,
    burn: Annotated[int, Option(help="Leave out this many draws of each chain.")] = 0,
    thin: Annotated[int, Option(help="Keep one draw in this many.")] = 1,
    drop_chain: Annotated[
        list[int] | None, Option(help="Leave out this chain, counted from 0. May be repeated.")
    ] = None,
    report: Report = True,
    force: Annotated[
        bool, Option("--force", help="Replace a whole result even if parts have been lost.")
    ] = False,
    accept_edits: Annotated[
        bool, Option("--accept-edits", help="Merge runs although their model's code differs.")
    ] = False,
    backend: Annotated[
        str | None, Option(help="mpi shares the work among a launcher's ranks.")
    ] = None,
    workers: Cores = None,
    scheduler: Scheduler = None,
) -> None:
    """Merge one run or several, finished or not."""
    from firnfleet.ensemble.execution.stopping import Stop

    stop = Stop()
    with stop.listening(), stop.at_once():
        summary = firnfleet.merge(
            runs,
            out,
            burn=burn,
            thin=thin,
            drop_chains=drop_chain or (),
            report=report,
            force=force,
            accept_edits=accept_edits,
            backend=backend,
            workers=workers,
            scheduler=scheduler,
        )
    if summary:
        _print_summary(summary, out or runs[0] / "result.zarr")


@app.command()
def weigh(
    run: Annotated[Path, Argument(metavar="RUN", help="A sweep's run directory, or its result.")],
    job: Annotated[Path, Argument(metavar="JOB", help="A job file with [observations].")],
    out: Annotated[Path, Option(metavar="DIR", help="A new directory for the weighed result.")],
    report: Report = True,
) -> None:
    """Weigh the members of a sweep by observations, with no further call of the model."""
    _end_run(firnfleet.weigh(run, job, out, report=report), out, report)


@app.command()
def report(
    result: Result,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Default: report.html beside the result.")
    ] = None,
) -> None:
    """Write one self-contained HTML page, and the figures as PNG and PDF."""
    print("Wrote", firnfleet.report(result, out))


@app.command()
def export(
    result: Result,
    file: Annotated[Path, Argument(help="A .csv, .xlsx, .nc or .lpd file.")],
    table: Annotated[str | None, Option(help="The one table to write.")] = None,
) -> None:
    """Export a result to CSV, Excel, NetCDF or LiPD, with units."""
    print("Wrote", firnfleet.export(result, file, table=table))


@app.command()
def inspect(
    file: Annotated[Path, Argument(help="A data file.")],
    sheet: Annotated[str | None, Option(help="The sheet or table to read.")] = None,
    as_json: AsJson = False,
) -> None:
    """Show how a data file is read, and a [data] block to paste."""
    from firnfleet.jobs.commands.inspect import describe

    found = firnfleet.inspect(file, sheet=sheet)
    print(json.dumps(found, indent=2) if as_json else describe(found))


def _end_run(summary: dict[str, Any], out: Path, reported: bool) -> None:
    page = out / "report.html"
    _print_summary(summary, out / "result.zarr", *([page] if reported and page.exists() else []))
    if summary.get("members") and summary["failed"] == summary.get("calls", summary["members"]):
        raise firnfleet.RunError("Every member failed.")
    if "sites" in summary and all("error" in site for site in summary["sites"].values()):
        raise firnfleet.RunError("Every site failed.")


def _print_summary(summary: dict[str, Any], *files: Path) -> None:
    from firnfleet.jobs.terminal.screen import print_summary

    print_summary(summary)
    print("Wrote", " and ".join(map(str, files)))


def main() -> None:
    """Run the command line, and turn expected errors into a message and an exit status."""
    for variable, threads in ONE_THREAD.items():  # idle threads of BLAS would spin on the cores
        os.environ.setdefault(variable, threads)
    keep_freed_memory()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # ‰ and ° in a Latin-1 or ASCII locale
    with exiting_on_error(partial(print, file=sys.stderr)):
        app(prog_name="firnfleet")
