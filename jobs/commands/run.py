"""`firnfleet run`."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.execution.backends.choice import choose_backend
from firnfleet.ensemble.execution.plans import Share
from firnfleet.ensemble.execution.stopping import Stop, watching_stop_file
from firnfleet.jobs.durations import parse_duration
from firnfleet.jobs.runs.sites.computing import carry_out
from firnfleet.jobs.user_code.main_guard import refuse_while_importing


def run(
    job: str | Path | Mapping[str, Any],
    out: str | Path,
    *,
    backend: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    part: str | None = None,
    max_time: str | float | None = None,
    overrides: Iterable[str] = (),
    retry_failed: bool = False,
    accept_edits: bool = False,
    report: bool = True,
    merge: bool = True,
) -> dict[str, Any]:
    """Run or resume a job in the directory `out`, merge it, and return its summary.

    `job` is a job file, or a dict of its keys, in which `study` may be the function itself.

    The arguments are the command's flags; `overrides` are its `--set` values. With `part`, such as
    `"2/8"`, only that share is computed, nothing is merged, and the run's status is returned. Under
    MPI every rank calls this, and ranks other than 0 return an empty dict. With `merge` false,
    nothing is merged or read back, and only the key `study` is returned.

    Raises `InputError` before any work starts, `Stopped` on a signal or at `max_time`, and
    `RunError` if the work cannot go on.
    """
    refuse_while_importing()
    stop = Stop(None if max_time is None else parse_duration(max_time, "--max-time"))
    share = _parse_share(part) if part else None
    with stop.listening(), choose_backend(backend, workers, scheduler, alone=bool(share)) as fleet:
        if fleet is None:
            return {}
        with stop.at_once():
            from firnfleet.jobs.runs.sites.directory import sites_manifest
            from firnfleet.jobs.runs.sites.starting import check_run, write_any
            from firnfleet.jobs.runs.starting import finished_by_other_version

            out, overrides = Path(out), tuple(overrides)
            may_only_merge = merge and not (share or retry_failed or sites_manifest(out))
            if may_only_merge and (finished := finished_by_other_version(job, out, overrides)):
                from firnfleet.jobs.runs.assembly import Merge
                from firnfleet.jobs.runs.merging import merge_in_place

                return merge_in_place(finished, Merge(), report=report)
            directory = write_any(
                check_run(job, out, overrides, retry_failed, accept_edits, share)[0]
            )
        with watching_stop_file():
            return carry_out(
                directory, fleet, stop, share, retry_failed=retry_failed, report=report, merge=merge
            )


def _parse_share(part: str) -> Share:
    match = re.fullmatch(r"(\d+)/(\d+)", part.strip())
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--part {part}: write I/N with I from 1 to N, such as 3/8.")
    return Share(int(match[1]) - 1, int(match[2]))
