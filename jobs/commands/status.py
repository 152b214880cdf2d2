"""`firnfleet status`."""

from pathlib import Path
from typing import Any

from firnfleet.jobs.cluster.overview import overview
from firnfleet.jobs.cluster.submit import waiting
from firnfleet.jobs.runs.sites.directory import open_run


def status(run: str | Path, *, watch: bool = False) -> dict[str, Any]:
    """Return a run's progress, from what is committed, and its jobs. Safe while the run goes on.

    Always: `study`, `complete` (all is computed), `merged` (a result exists), `damaged` and
    `seconds_left`, an estimate or None. For a sweep: `members`, `done`, `failed`, `first_error`
    and, with `restart`, the numbers of the members that are `under_way`.
    For chains: `chains`, `draws` (that all have), `draws_by_chain`, `warmup_by_chain`, and the
    latest `max_r_hat`, `min_ess` and `converged`, checked at `checked_draws`.
    With `[each]`: `sites`, which gives those keys for each site, and its `error` if it has failed.

    `state` is running, queued, finished, not merged, cancelled, not running or unknown, and
    `reason` explains the last four. `jobs` are those of the latest `submit`, each with `id`,
    `kind`, `state`, `reason` and `log`. With `watch`, changes are logged until the run has ended.
    """
    return (waiting.watch if watch else overview)(open_run(run))
