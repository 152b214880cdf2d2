"""The commands that the scripts in `slurm/` run inside their jobs.

Each imports its modules late, once the number of threads is set and signals are handled.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from firnfleet.ensemble.execution.stopping import Stop
from firnfleet.jobs.terminal.options import (
    JobFile,
    Merge,
    Overrides,
    Report,
    RetryFailed,
    Run,
    SiteFile,
)

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

Workers = Annotated[int | None, Option(help="As for submit.")]
Time = Annotated[str | None, Option("--time", help="As for submit.")]

_MERGE_TIMEOUT = 600.0  # seconds for a call to SLURM; long, since nothing resubmits a merge job


@app.command()
def supervise(
    command: list[str], mpi: Annotated[bool, Option(help="Start it on every rank.")] = False
) -> None:
    """Run a command, again if it fails; before the time limit, have it checkpoint and requeue."""
    from firnfleet.jobs.cluster.batch import supervisor

    raise typer.Exit(supervisor.supervise(command, mpi=mpi))


@app.command()
def merge(
    run: Run,
    workers: Workers = None,
    time: Time = None,
    site: SiteFile = None,
    after: Annotated[str | None, Option(help="The job, from submit, that this follows.")] = None,
    mode: Annotated[str, Option(help="As for submit.")] = "array",
    retry_failed: RetryFailed = False,
    report: Report = True,
) -> None:
    """Merge a run whose job has ended, or submit what is still to be computed."""
    stop = Stop()
    with stop.listening():
        with stop.at_once():
            from firnfleet.jobs.cluster.batch.merge_job import merge_or_resubmit
            from firnfleet.jobs.cluster.site import read_site
            from firnfleet.jobs.cluster.submit.sbatch import Request
            from firnfleet.jobs.runs.sites.directory import open_run

            request = Request.of(open_run(run), read_site(site), workers, time, mode=mode)
        request = replace(request, retry_failed=retry_failed, report=report, timeout=_MERGE_TIMEOUT)
        merge_or_resubmit(request, after, stop)


@app.command()
def dask(
    job: JobFile,
    run: Run,
    workers: Workers = None,
    time: Time = None,
    site: SiteFile = None,
    overrides: Overrides = None,
    retry_failed: RetryFailed = False,
    report: Report = True,
    merge: Merge = True,
) -> None:
    """Run or resume a job on Dask workers in other SLURM jobs, then merge and report."""
    stop = Stop()
    with stop.listening():
        with stop.at_once():
            from firnfleet.ensemble.execution.backends.choice import Fleet
            from firnfleet.jobs.cluster.batch.dask_driver import slurm_workers
            from firnfleet.jobs.cluster.site import read_site
            from firnfleet.jobs.cluster.submit.sbatch import Request
            from firnfleet.jobs.runs.sites.computing import carry_out
            from firnfleet.jobs.runs.sites.starting import check_run, write_any
            from firnfleet.jobs.terminal.screen import print_summary

            directory, _ = check_run(job, run, tuple(overrides or ()), retry_failed)
            request = Request.of(directory, read_site(site), workers, time, mode="dask")
            write_any(directory)
        fleet = Fleet(partial(slurm_workers, request))
        summary = carry_out(
            directory, fleet, stop, retry_failed=retry_failed, report=report, merge=merge
        )
        if merge:
            print_summary(summary)


@app.command()
def dask_worker(key_file: Path) -> None:
    """Work for the Dask driver that wrote this file."""
    from firnfleet.jobs.cluster.batch.dask_worker import work

    work(key_file)


@app.command()
def doctor(run: Run) -> None:
    """Look at this compute node, for `firnfleet doctor`."""
    from firnfleet.jobs.cluster.batch.probe import probe

    probe(run)
