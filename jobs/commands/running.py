"""`firnfleet run`."""

import re
import secrets
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ensemble.backends.choice import Launch, choose_backend
from ensemble.driver import drive
from ensemble.errors import InputError, RunError, Stopped
from ensemble.plans import ChainPlan, Plan, Share, SweepPlan
from ensemble.stopping import Stop
from ensemble.tasks import Recipe
from jobs.commands.progress import status
from jobs.durations import parse_duration
from jobs.messages import log, name_some, watching
from jobs.run_directory import RunDirectory


def run(
    job: str | Path,
    out: str | Path,
    *,
    backend: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    part: str | None = None,
    max_time: str | float | None = None,
    overrides: Iterable[str] = (),
    retry_failed: bool = False,
    report: bool = True,
) -> dict[str, Any]:
    """Run or resume a job in the directory `out`, merge it, and return its summary.

    The arguments are the command's flags; `overrides` are its `--set` values. With `part`, such as
    `"2/8"`, only that share is computed, nothing is merged, and the run's status is returned. Under
    MPI every rank calls this, and ranks other than 0 return an empty dict.

    Raises `InputError` before any work starts, `Stopped` on a signal or at `max_time`, and
    `RunError` if the work cannot go on.
    """
    stop = Stop(None if max_time is None else parse_duration(max_time, "--max-time"))
    share = _parse_share(part) if part else None
    with stop.listening(), choose_backend(backend, workers, scheduler, alone=bool(share)) as launch:
        if launch is None:
            return {}
        with stop.at_once():
            from jobs.manifest import establish, propose

            directory = establish(propose(Path(job), Path(out), tuple(overrides), retry_failed).run)
        return carry_out(directory, launch, stop, share, retry_failed=retry_failed, report=report)


def carry_out(
    directory: RunDirectory,
    launch: Launch,
    stop: Stop,
    share: Share | None = None,
    *,
    retry_failed: bool = False,
    report: bool = True,
) -> dict[str, Any]:
    """Compute what an established run lacks, on the back end that `launch` starts, and merge."""
    with stop.at_once():
        plan = _plan(directory, share, retry_failed)
    if not plan.finished:
        mark_unfinished(directory, share)
        recipe = Recipe(
            "jobs.work:open_work", str(directory.path), secrets.token_hex(8), plan.width
        )
        try:
            with (
                launch(recipe) as pool,
                watching("draws" if directory.lengths else "members") as show,
            ):
                log.info("Running %s on %d worker(s).", directory.manifest["study"], pool.workers)
                drive(plan, pool, stop, show)
        except Exception as error:
            mark_unfinished(directory, share)
            if stop.reason and not isinstance(error, Stopped):  # the signal hit the workers too
                raise stop.error() from error
            raise
    if share:
        return status(directory.path)
    with stop.at_once():
        from jobs.commands.merging import merge

        summary = merge(directory.path, report=report)
        directory.tidy()  # a worker that ran ahead may have been ended in mid-write
    if not summary["complete"]:
        raise Stopped(f"{summary['warnings'][0]} The same command resumes.")
    return summary


def _parse_share(part: str) -> Share:
    match = re.fullmatch(r"(\d+)/(\d+)", part.strip())
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--part {part}: write I/N with I from 1 to N, such as 3/8.")
    return Share(int(match[1]) - 1, int(match[2]))


def _plan(directory: RunDirectory, share: Share | None, retry_failed: bool) -> Plan:
    """Verify the stored parts that bear on this share, and plan the rest."""
    store, lengths = directory.store, directory.lengths
    directory.tidy()
    parts = store.parts()
    ours = (share or Share()).of(lengths.count if lengths else directory.manifest["members"])
    if lengths:
        mine = [part for part in parts if part.chain in ours]
    else:
        mine = [part for part in parts if part.start < ours.stop and part.stop > ours.start]
    records, damage = store.survey(mine, verify=True)
    for part, reason in damage.items():
        log.warning("%s It will be computed again.", reason)
        store.set_aside(part)

    plan: Plan
    if lengths:
        plan = ChainPlan(lengths, set(parts) - set(damage), share, directory.judge())
    else:
        plan = SweepPlan(directory.manifest["members"], records, share or Share(), retry_failed)
    if mine and (missing := plan.missing()):
        log.info("Resuming. Missing: %s.", name_some(missing))
    return plan


def mark_unfinished(directory: RunDirectory, share: Share | None = None) -> None:
    """Keep `summary.json` true while there is work to do. Shares leave that to their merge."""
    if not share:
        warning = "The run is unfinished. Run the same command again, or merge what there is."
        with suppress(RunError):  # on a full disk, the error that matters is on its way already
            found = status(directory.path) | {"complete": False}
            directory.write_summary({**found, "quantities": {}, "warnings": [warning], "notes": []})
