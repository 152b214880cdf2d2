"""Computing the members or draws that a run lacks, and then merging it."""

import importlib
import os
import secrets
from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from firnfleet.ensemble.errors import RunError, Stopped
from firnfleet.ensemble.execution.backends.choice import Fleet
from firnfleet.ensemble.execution.convergence import ConvergenceMonitor
from firnfleet.ensemble.execution.driver import drive
from firnfleet.ensemble.execution.emulation.plan import EmulationPlan
from firnfleet.ensemble.execution.isolation.state import reopen_claims
from firnfleet.ensemble.execution.plans import ChainPlan, Plan, Share, SweepPlan
from firnfleet.ensemble.execution.populations.plan import PopulationPlan
from firnfleet.ensemble.execution.search.plan import SearchFirst
from firnfleet.ensemble.execution.stopping import Stop
from firnfleet.ensemble.execution.tasks import WorkerSpec
from firnfleet.ensemble.execution.work_stealing import SharedQueue, WorkStealingPlan
from firnfleet.ensemble.storage.parts import Part
from firnfleet.ensemble.storage.store import Record
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.heartbeat import beating
from firnfleet.jobs.runs.progress import read_progress
from firnfleet.jobs.studies.own.samplers import SEARCHING
from firnfleet.jobs.terminal.messages import log, name_some, watching

SUPERVISED = "FIRNFLEET_SUPERVISED"
"""The environment variable that is set in our batch jobs, which need no heartbeat."""
HELPING = "FIRNFLEET_HELPING"
"""The environment variable that is 1 in a job array whose tasks steal work from each other."""
UNFINISHED = {
    "complete": False,
    "quantities": {},
    "warnings": ["The run is unfinished. Run the same command again, or merge what there is."],
    "notes": [],
}
"""What `summary.json` says while a run has work left."""

# The driver imports these while its workers start, rather than after they have finished.
_FOR_MERGING = ("firnfleet.jobs.runs.merging",)
_FOR_READING_THE_RESULT = ("xarray", "dask.array")  # the first loads the second
_FOR_REPORTING = ("firnfleet.jobs.runs.report", "matplotlib.backends.backend_pdf")


def worker_spec(path: Path, like: RunDirectory, width: int, deadline: float) -> WorkerSpec:
    """Describe the workers of the run at `path`, whose calls need what those of `like` do."""
    factory, session = "firnfleet.jobs.runs.work:open_work", secrets.token_hex(8)
    needs = like.resources, like.restarts
    return WorkerSpec(factory, str(path.absolute()), session, width, *needs, deadline)


def compute_and_merge(
    directory: RunDirectory,
    fleet: Fleet,
    stop: Stop,
    share: Share | None = None,
    *,
    retry_failed: bool = False,
    report: bool = True,
    merge: bool = True,
) -> dict[str, Any]:
    """Compute what a run on disk lacks, and merge.

    Without `merge`, nothing is read back: a share then opens no parts but its own. A merge verifies
    the parts as it reads them, so they are verified beforehand only if none follows.
    """
    merges = merge and not share
    attempt = _Attempt(directory, fleet, stop, share, retry_failed, merges, report)
    with nullcontext() if SUPERVISED in os.environ else beating(directory):
        reopen_claims(directory.findings)
        records, _ = attempt.sound_records(verify=not merges)
        try:
            summary = attempt.carry_out(records, mends=True)
        except Stopped:
            raise
        except RunError:  # a worker, the monitor or the merge may have found parts to be unsound
            records, damaged = attempt.sound_records(verify=True)
            if not damaged:
                raise
            summary = attempt.carry_out(records, mends=False)
    if not merges:
        return read_progress(directory) if merge else summary
    if not summary["complete"]:
        raise Stopped(f"{summary['warnings'][0]} The same command resumes.")
    return summary


@dataclass(frozen=True)
class _Attempt:
    """The arguments of one call of `compute_and_merge`, and its steps."""

    directory: RunDirectory
    fleet: Fleet
    stop: Stop
    share: Share | None
    retry_failed: bool
    merges: bool
    report: bool

    def sound_records(self, *, verify: bool) -> tuple[dict[Part, Record], bool]:
        with self.stop.at_once():
            return sound_records(self.directory, self.share or Share(), verify=verify)

    def carry_out(self, records: dict[Part, Record], *, mends: bool) -> dict[str, Any]:
        """Compute what `records` lack, and merge if that is wanted. `Merge` explains `mends`."""
        if not self.merges:
            self.compute(records, ())
            return {"study": self.directory.manifest.study}
        directory, fleet = self.directory, self.fleet
        modules = list(_FOR_MERGING)
        if self.report or not directory.has_user_code:  # `postprocess` reads the result
            modules += _FOR_READING_THE_RESULT
        if self.report:
            modules += _FOR_REPORTING
        monitor, launched = self.compute(records, modules)
        with self.stop.at_once():
            from firnfleet.ensemble.merging.executors import Parallelism
            from firnfleet.jobs.runs.assembly import Merge
            from firnfleet.jobs.runs.merging import merge_in_place
            from firnfleet.jobs.runs.selection import Known

            parallelism = Parallelism(
                fleet.workers, fleet.launch if fleet.remote and launched else None
            )
            known = Known({} if launched else records, monitor)  # a retry may have replaced parts
            how = Merge(parallelism=parallelism, known=known, mends=mends)
            summary = merge_in_place(directory, how, report=self.report)
            directory.tidy()  # a worker that ran ahead may have been ended in mid-write
        return summary

    def compute(
        self, records: dict[Part, Record], needed_next: Sequence[str]
    ) -> tuple[ConvergenceMonitor | None, bool]:
        """Return the monitor of the chains, if any, and whether there was anything to compute."""
        directory, share, stop = self.directory, self.share, self.stop
        if share:
            directory.note_shares(share.count)
        monitor = directory.monitor() if directory.lengths else None
        with stop.at_once():
            plan = plan_of(directory, records, monitor, share, self.retry_failed)
        if records and (missing := plan.missing()):
            log.info("Resuming. Missing: %s.", name_some(missing))
        if plan.finished:
            return monitor, False
        if not share:
            mark_unfinished(directory, records)
        spec = worker_spec(directory.path, directory, plan.width, stop.deadline)
        try:
            with (
                plan.sharing() if isinstance(plan, WorkStealingPlan) else nullcontext(),
                self.fleet.launch(spec) as pool,
                watching("draws" if directory.lengths else "members") as show,
            ):
                log.info("Running %s on %d worker(s).", directory.manifest.study, pool.workers)
                chores = [partial(_import, name) for name in needed_next]
                alone = not share or share.count == 1
                drive(plan, pool, stop, show, chores, alone=alone, withdraw=self._withdraw)
        except Exception as error:
            if not share:
                mark_unfinished(directory)
            if stop.reason and not isinstance(error, Stopped):  # the signal hit the workers too
                raise stop.error() from error
            raise
        return monitor, True

    def _withdraw(self, site: str, part: Part) -> None:
        self.directory.withdraw(part)


def sound_records(
    directory: RunDirectory, share: Share, *, verify: bool
) -> tuple[dict[Part, Record], bool]:
    """Return the records of a share's parts, and whether any part had to be set aside."""
    store = directory.store
    directory.tidy()
    records, damage = store.read_records(directory.parts_of(share, store.parts()), verify=verify)
    for reason in dict.fromkeys(damage.values()):
        log.warning("%s It will be computed again.", reason)
    for part in damage:
        store.set_aside(part)
    return records, bool(damage)


def plan_of(
    directory: RunDirectory,
    records: dict[Part, Record],
    monitor: ConvergenceMonitor | None,
    share: Share | None,
    retry: bool,
) -> Plan:
    """Return the plan of what a share's `records` lack."""
    store, lengths, restarts = directory.store, directory.lengths, directory.restarts
    array = os.environ.get("SLURM_ARRAY_JOB_ID")
    plan: Plan
    if budget := directory.budget:
        plan = EmulationPlan(budget, store, records, share or Share(), retry, restarts)
    elif lengths and monitor and lengths.particles:
        plan = PopulationPlan(lengths, store, set(store.parts()), share, monitor)
    elif lengths and monitor:
        plan = ChainPlan(lengths, store.parts(), share, monitor)
    elif share and array and os.environ.get(HELPING) == "1":
        offers = SharedQueue(directory.offers(array), share)
        plan = WorkStealingPlan(directory.size, records, share, retry, offers)
    else:
        plan = SweepPlan(range(directory.size), records, share or Share(), retry, restarts)
    if directory.job.get("chains", {}).get("sampler") in SEARCHING:
        plan = SearchFirst(store, store.parts(), share or Share(), plan)
    return plan


def _import(module: str) -> None:
    with suppress(Exception):  # it is raised again where the module is used, with the work safe
        importlib.import_module(module)


def mark_unfinished(directory: RunDirectory, records: Mapping[Part, Record] | None = None) -> None:
    """Write in `summary.json` that the run is unfinished, and how far it has come."""
    with suppress(RunError):  # on a full disk, the error that matters is on its way already
        directory.write_summary(read_progress(directory, records) | UNFINISHED)
