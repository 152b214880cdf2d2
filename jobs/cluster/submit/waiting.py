"""Waiting for a run to end, for `status --watch` and `submit --wait`."""

import json
import time
from typing import Any

from firnfleet.ensemble.errors import RunError, Stopped
from firnfleet.ensemble.execution.stopping import Stop
from firnfleet.ensemble.storage.faults import read_file
from firnfleet.jobs.cluster.overview import (
    ERRORS,
    UNDER_WAY,
    count_states,
    culprit,
    jobs_of,
    overview,
)
from firnfleet.jobs.cluster.record import JobRecord
from firnfleet.jobs.runs.progress import describe_progress
from firnfleet.jobs.runs.sites.directory import AnyRun, open_run
from firnfleet.jobs.terminal.messages import log

_SHORTEST_PAUSE, _LONGEST_PAUSE = 1.0, 30.0  # seconds
_LONGEST_SILENCE = 600.0  # seconds with no answer from SLURM, and no new part either


def watch(run: AnyRun) -> dict[str, Any]:
    """Log each change while a run is under way, and return its last status."""
    stop = Stop()
    try:
        with stop.listening(), stop.at_once():
            return _follow(run)
    except Stopped:
        raise Stopped(
            "No longer waiting. The run goes on; `firnfleet cancel`, or "
            f"`scancel --name={JobRecord(run.path).name}`, ends its jobs."
        ) from None


def wait_for(run: AnyRun) -> dict[str, Any]:
    """Return the run's summary once its jobs have ended. If it is unfinished, raise the reason."""
    found = watch(run)
    cause = culprit(jobs_of(found))
    if found["state"] == "finished":
        if cause and cause.kind == "merge" and cause.state in ERRORS:  # as while it drew the report
            log.warning("Job %s ended as %s. %s", cause.id, cause.state, cause.quote_log())
        return json.loads(read_file(run.path / "summary.json") or "")
    what = "is not merged" if found["complete"] else "is unfinished"
    message = f"The run {what}: {describe_progress(found)[0]}."
    if found["state"] == "unknown" or (cause and cause.state in ERRORS):
        raise RunError(f"{message} {found['reason']}")
    raise Stopped(f"{message} The same command resumes. {found['reason'] or ''}".strip())


def _follow(run: AnyRun) -> dict[str, Any]:
    began = heard = time.monotonic()
    shown = ""
    while (found := overview(open_run(run.path)))["state"] in UNDER_WAY:
        jobs = count_states(job for job in jobs_of(found) if job.live)
        news = (
            f"{describe_progress(found)[0]}. {f'Jobs: {jobs}.' if jobs else found['reason'] or ''}"
        )
        if news != shown or found["state"] != "unknown":
            heard = time.monotonic()
        elif time.monotonic() - heard > _LONGEST_SILENCE:
            break
        if news != shown:
            log.info("%s", news.strip())
            shown = news
        time.sleep(min(_SHORTEST_PAUSE + (time.monotonic() - began) / 20, _LONGEST_PAUSE))
    return found
