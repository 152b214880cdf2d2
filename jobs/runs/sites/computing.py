"""Computing what the sites of a run lack, on one pool of workers, and then merging them."""

import os
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from firnfleet.ensemble.errors import RunError, Stopped
from firnfleet.ensemble.execution.backends.choice import Fleet
from firnfleet.ensemble.execution.driver import drive
from firnfleet.ensemble.execution.isolation.state import reopen_claims
from firnfleet.ensemble.execution.plans import Plan, Share
from firnfleet.ensemble.execution.sites import SitesPlan
from firnfleet.ensemble.execution.stopping import Stop
from firnfleet.ensemble.storage.durable import write_file
from firnfleet.ensemble.storage.faults import disk_errors
from firnfleet.jobs.runs.computing import (
    SUPERVISED,
    UNFINISHED,
    compute_and_merge,
    mark_unfinished,
    plan_of,
    sound_records,
    worker_spec,
)
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.heartbeat import beating
from firnfleet.jobs.runs.progress import read_progress
from firnfleet.jobs.runs.sites.directory import ERROR, AnyRun, SiteRuns, ordinary_runs
from firnfleet.jobs.runs.sites.progress import progress_of
from firnfleet.jobs.terminal.messages import log, watching

_FACTORY = "firnfleet.jobs.runs.sites.work:open_site_work"


def carry_out(
    run: AnyRun,
    fleet: Fleet,
    stop: Stop,
    share: Share | None = None,
    *,
    retry_failed: bool = False,
    report: bool = True,
    merge: bool = True,
) -> dict[str, Any]:
    """Do as `compute_and_merge`. A share of sites runs each to its end, and merges each alone."""
    if isinstance(run, RunDirectory):
        return compute_and_merge(
            run, fleet, stop, share, retry_failed=retry_failed, report=report, merge=merge
        )
    sites = run.sites_of(share or Share())
    with nullcontext() if SUPERVISED in os.environ else beating(run):
        if share:
            run.note_shares(share.count)
        _compute(run, sites, fleet, stop, retry_failed, alone=not share or share.count == 1)
        with stop.at_once():
            from firnfleet.ensemble.merging.executors import Parallelism
            from firnfleet.jobs.runs.assembly import Merge
            from firnfleet.jobs.runs.sites.merging import merge_site, merge_sites

            how = Merge(parallelism=Parallelism(fleet.workers))
            for site in sites.values() if share else ():
                merge_site(site, how, anew=False)
            if share or not merge:
                return progress_of(run) if merge else {"study": run.study}
            summary = merge_sites(run, how, report=report, anew=False)
    if not summary["complete"]:
        raise Stopped(f"{summary['warnings'][0]} The same command resumes.")
    return summary


def reopen(run: AnyRun, retry_failed: bool) -> None:
    """Mark as unfinished whatever has work left, for jobs that will start later."""
    marked = False
    for each in ordinary_runs(run):
        if _has_work_left(read_progress(each), retry_failed):
            _forget_error(each)
            mark_unfinished(each)
            marked = True
    if marked and isinstance(run, SiteRuns):
        _mark_unfinished(run)


def _compute(
    run: SiteRuns,
    sites: dict[str, RunDirectory],
    fleet: Fleet,
    stop: Stop,
    retry_failed: bool,
    *,
    alone: bool,
) -> None:
    with stop.at_once():
        plans = {name: plan for name in sites if (plan := _plan(sites[name], retry_failed))}
    plan = SitesPlan(plans, partial(_note_error, run, stop))
    if plan.finished:
        return
    _mark_unfinished(run)
    spec = worker_spec(run.path, ordinary_runs(run)[0], plan.width, stop.deadline)
    try:
        with fleet.launch(replace(spec, factory=_FACTORY)) as pool, watching("sites") as show:
            log.info(
                "Running %s at %d site(s) on %d worker(s).", run.study, len(plans), pool.workers
            )
            plans.clear()  # so that each is freed as its site ends
            drive(plan, pool, stop, show, alone=alone, withdraw=lambda s, p: sites[s].withdraw(p))
    except Exception as error:
        if stop.reason and not isinstance(error, Stopped):  # the signal hit the workers too
            raise stop.error() from error
        raise


def _plan(site: RunDirectory, retry_failed: bool) -> Plan | None:
    """Return the plan of a site that has work left."""
    _forget_error(site)
    reopen_claims(site.findings)
    records, _ = sound_records(site, Share(), verify=True)
    if not _has_work_left(read_progress(site, records), retry_failed):
        return None
    mark_unfinished(site, records)
    return plan_of(site, records, site.monitor() if site.lengths else None, None, retry_failed)


def _has_work_left(progress: dict[str, Any], retry_failed: bool) -> bool:
    return not progress["complete"] or bool(retry_failed and progress.get("failed"))


def _note_error(run: SiteRuns, stop: Stop, name: str, error: str) -> None:
    if not stop.signalled:  # which may be its cause
        log.warning("Site %s has failed, and the others go on: %s", name, error)
        write_file(run.sites[name].path / ERROR, error.encode(errors="replace"))


def _forget_error(site: RunDirectory) -> None:
    with disk_errors(site.path / ERROR):
        (site.path / ERROR).unlink(missing_ok=True)


def _mark_unfinished(run: SiteRuns) -> None:
    with suppress(RunError):  # on a full disk, the error that matters is on its way
        sites = {name: {"complete": False} for name in run.sites}
        run.write_summary({"study": run.study, "converged": False, "sites": sites, **UNFINISHED})
