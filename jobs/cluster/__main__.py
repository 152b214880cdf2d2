"""`python -P -m jobs.cluster`: what the scripts in `slurm/` do inside their jobs."""

import os
import sys
from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ensemble.errors import InputError, RunError, Stopped
from ensemble.stopping import Stop
from ensemble.worker import ONE_THREAD
from jobs.cli import BAD_INPUT, FAILED, STOPPED, JobFile, Overrides, Report, RetryFailed
from jobs.cluster import supervisor
from jobs.messages import log

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

Run = Annotated[Path, Argument(help="The run directory.")]
Workers = Annotated[int | None, Option(help="As for submit.")]
Time = Annotated[str | None, Option("--time", help="As for submit.")]
SiteFile = Annotated[Path | None, Option(help="As for submit.")]


@app.command()
def supervise(
    command: list[str], mpi: Annotated[bool, Option(help="Start it on every rank.")] = False
) -> None:
    """Run a command; before the time limit, have it checkpoint and requeue the job."""
    launcher = supervisor.mpi_launcher() if mpi else []
    raise typer.Exit(supervisor.supervise([*launcher, *command]))


@app.command()
def merge(
    run: Run,
    workers: Workers = None,
    time: Time = None,
    site: SiteFile = None,
    report: Report = True,
) -> None:
    """Merge the shares of an array, and submit a further round if the chains need one."""
    from jobs.cluster.batches import Request, submit_round
    from jobs.cluster.site import read_site
    from jobs.commands import merging
    from jobs.run_directory import RunDirectory
    from jobs.screen import print_summary

    request = Request.of(RunDirectory.open(run), read_site(site), workers, time, report=report)
    summary = merging.merge(run, report=report)
    print_summary(summary)
    if not summary["complete"]:
        if not (request.run.lengths and request.run.lengths.until):
            raise Stopped("The run is unfinished. Submit it again to resume it.")
        request.prepare()
        (_, array), (_, follower) = submit_round(request)
        log.info("Submitted a further round: the array %s and the merge %s.", array, follower)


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
) -> None:
    """Run or resume a job on Dask workers in other SLURM jobs, then merge and report."""
    stop = Stop()
    with stop.listening():
        with stop.at_once():
            from jobs.cluster.batches import Request
            from jobs.cluster.dask_driver import slurm_workers
            from jobs.cluster.site import read_site
            from jobs.commands.running import carry_out
            from jobs.manifest import establish, propose
            from jobs.screen import print_summary

            directory = propose(job, run, tuple(overrides or ()), retry_failed).run
            launch = partial(slurm_workers, Request.of(directory, read_site(site), workers, time))
            establish(directory)
        print_summary(carry_out(directory, launch, stop, retry_failed=retry_failed, report=report))


@app.command()
def dask_worker(key_file: Path) -> None:
    """Work for the Dask driver that wrote this file."""
    from jobs.cluster.dask_worker import work

    work(key_file)


if __name__ == "__main__":
    os.environ.update(ONE_THREAD)  # before anything imports NumPy
    try:
        app(prog_name="python -P -m jobs.cluster")
    except Stopped as stopped:
        log.info("%s", stopped)
        sys.exit(STOPPED)
    except (InputError, RunError) as error:
        log.info("Error: %s", error)
        sys.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)
