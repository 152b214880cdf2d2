"""Fitting a run's jobs to a cluster's limits, and refusing those that would wait for ever."""

import math
import os
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Self

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.execution.machine import MOST_THREADS
from firnfleet.jobs.cluster.limits import format_limit
from firnfleet.jobs.cluster.slurm import Controller, SlurmError, Unanswered
from firnfleet.jobs.cluster.submit.accounts import Accounts, Allowance, read_accounts
from firnfleet.jobs.cluster.submit.batches import Batch
from firnfleet.jobs.cluster.submit.partitions import Partition, read_partitions
from firnfleet.jobs.cluster.submit.sbatch import Request
from firnfleet.jobs.terminal.messages import log

_WORKERS_PER_MERGE_CPU = 8
_OTHER_JOBS = 2  # in the queue: a merge and either a driver, or the merge that submits a round


@dataclass(frozen=True)
class Cluster:
    """What is known of a cluster's limits."""

    partitions: list[Partition] = field(default_factory=list)
    accounts: Accounts = field(default_factory=Accounts)

    @classmethod
    def read(cls, controller: Controller) -> Self:
        partitions = read_partitions(controller)
        return cls(partitions, read_accounts(controller)) if partitions else cls()

    def partitions_of(self, batch: Batch) -> list[Partition]:
        names = batch.option("partition") or os.environ.get("SBATCH_PARTITION")
        return [p for p in self.partitions if (p.name in names.split(",") if names else p.default)]

    def allowance(self, batch: Batch) -> Allowance:
        """Return the limits of a job's account. In several partitions it may escape theirs."""
        if len(ours := self.partitions_of(batch)) != 1:
            return self.accounts.allowance(batch)
        return self.accounts.allowance(batch, ours[0].name, ours[0].settings.get("QoS", ""))

    def partition_objection(self, batch: Batch) -> str | None:
        ours = self.partitions_of(batch)
        objections = [each.exceeded_limit(batch) for each in ours]
        return f"the partition {ours[0].name} {objections[0]}" if ours and all(objections) else None

    def takes(self, batch: Batch) -> bool:
        return not (self.partition_objection(batch) or self.allowance(batch).exceeded_limit(batch))


def fit_request(
    request: Request, cluster: Cluster, *, time_given: bool = True, workers_given: bool = True
) -> Request:
    """Choose what the user left open, within the limits: times, workers, and each job's size."""

    def within(batch: Batch, minutes: int) -> int:
        limits = (each.minutes for each in cluster.partitions_of(batch))
        return int(min([minutes, cluster.allowance(batch).minutes, *limits]))

    if not time_given:
        request = replace(request, minutes=within(request.computing_job(), request.minutes))
    if not (request.site.merge_time or request.site.driver_time):
        minutes = within(request.merge("0"), request.merge_minutes)
        request = request.with_site(merge_time=format_limit(minutes))
    if not request.site.driver_time and request.mode == "dask":
        minutes = within(request.work([1]), request.driver_minutes)
        request = request.with_site(driver_time=format_limit(minutes))
    if request.mode != "mpi":
        request = _packed(request, cluster, workers_given)
    elif not workers_given:
        smaller = (replace(request, workers=count) for count in range(request.workers, 0, -1))
        request = next((each for each in smaller if cluster.takes(each.computing_job())), request)
    if request.site.gpus_for_every_job is None and _needs_gpus_everywhere(request, cluster):
        request = request.with_site(gpus_for_every_job=True)
    if not request.site.merge_cpus and (cpus := _merge_cpus(request, cluster)) > 1:
        request = request.with_site(merge_cpus=cpus)
    return request


def _packed(request: Request, cluster: Cluster, workers_given: bool) -> Request:
    """Put more workers in each job, where nodes are not shared or the queue takes few jobs."""
    batch, given = request.computing_job(), request.site.workers_per_job
    ours, queued = cluster.partitions_of(batch), cluster.allowance(batch).queued
    is_whole = "--exclusive" in batch.options or (
        ours and all(each.settings.get("OverSubscribe") == "EXCLUSIVE" for each in ours)
    )
    room = max(1, queued - _OTHER_JOBS)
    if not (is_whole or request.jobs > room):
        return request
    most = max(1, max((p.most_cpus for p in ours), default=1) // request.run.resources.cores)
    while most > 1 and not cluster.takes(request.of_one_job(most).computing_job()):
        most -= 1
    if given and is_whole and given < min(most, request.workers):
        log.warning("A job gets a whole node, where %d workers fit. Raise workers_per_job.", most)
    if not given:
        fewest = math.ceil(request.workers / room)
        request = request.with_site(workers_per_job=most if is_whole else min(fewest, most))
    if request.jobs <= room:
        return request
    workers = int(room) * (given or most)
    if workers_given:
        raise InputError(
            f"The QOS or the account lets you queue {queued:g} jobs (MaxSubmitJobs), where each "
            f"array task and the merges count. Lower --workers to {workers}"
            f"{', or raise workers_per_job' if given and given < most else ''}."
        )
    return replace(request, workers=workers)


def _needs_gpus_everywhere(request: Request, cluster: Cluster) -> bool:
    """Say whether SLURM would take the merge job only with a GPU."""
    if not (request.computing_job().gpus and cluster.partitions):
        return False
    bare, equipped = request.merge("0"), request.with_site(gpus_for_every_job=True).merge("0")
    if cluster.allowance(bare).amounts("MinTRES").get("gres/gpu"):
        return True
    return not _passes_trial(bare, request) and _passes_trial(equipped, request)


def _passes_trial(batch: Batch, request: Request) -> bool:
    try:
        request.controller.call(batch.test_command(), batch.variables)
    except SlurmError as error:
        return isinstance(error, Unanswered)
    return True


def _merge_cpus(request: Request, cluster: Cluster) -> int:
    """Return the CPUs of the merge job: one for each worker of a job, or more for a wide run.

    It gets more only if no QOS or limit on CPUs could keep it waiting for ever.
    """
    site, merge, usual = request.site, request.merge("0"), request.job_workers
    ours = cluster.partitions_of(merge)
    if not ours or site.merge_options or merge.option("cpus-per-task"):
        return 1
    most = min(MOST_THREADS, *(each.most_cpus for each in ours))
    wanted = min(most, max(usual, request.workers // _WORKERS_PER_MERGE_CPU))
    if wanted <= usual or merge.option("qos"):
        return min(wanted, usual)
    wider = replace(merge, options=[*merge.options, f"--cpus-per-task={wanted}"])
    unlimited = {"QoS": "N/A", "MaxCPUsPerNode": "UNLIMITED"}.items()
    if all(unlimited <= each.settings.items() for each in ours) and cluster.takes(wider):
        return wanted if _passes_trial(wider, request) else usual
    return usual


def check_rounds(request: Request, cluster: Cluster) -> None:
    """Refuse, or warn of, a mode whose jobs need more room beside each other than there is."""
    batch = request.computing_job()
    allowance = cluster.allowance(batch)
    is_crowded = allowance.cpus_at_once <= batch.cpus * batch.tasks_in_job
    if request.mode == "dask" and (min(allowance.running, allowance.queued - 1) < 2 or is_crowded):
        raise InputError(
            "--mode dask runs a driver beside its workers, and queues a merge. The QOS or the "
            "account has no room for that (MaxJobs, MaxSubmitJobs or CPUs). Use another mode."
        )
    if request.mode == "array" and request.run.rounds > 1:
        cause = "submit_from_nodes = false" if not request.site.submit_from_nodes else ""
        cause = (
            f"MaxSubmitJobs = {allowance.queued:g}" if allowance.queued <= _OTHER_JOBS else cause
        )
        if cause:
            log.warning(
                "With %s, chains that need more than one round go on in the merge job, on %d "
                "CPU(s). Use --mode mpi to keep all the workers.",
                cause,
                request.site.merge_cpus or 1,
            )


def check_limits(batch: Batch, cluster: Cluster, controller: Controller) -> None:
    """Refuse a job that would wait for ever."""
    ours, allowance = cluster.partitions_of(batch), cluster.allowance(batch)
    if ours and not any(each.up for each in ours):
        log.warning(
            "The partition %s is not up, so the %s job must wait.", ours[0].name, batch.kind
        )
    if objection := allowance.exceeded_limit(batch):
        name = allowance.limits.get("Name")
        raise InputError(
            f"The {batch.kind} job would never start: the QOS {name}, or your account, {objection}"
        )
    if not (objection := cluster.partition_objection(batch)):
        return
    with suppress(SlurmError):  # --test-only ignores the time, so it cannot be the only check
        trial = controller.call(batch.test_command(), batch.variables)
        if batch.option("qos") if allowance.flags is None else "Partition" in allowance.flags:
            log.warning(
                "Unless the QOS lifts this, the %s job will wait: %s", batch.kind, objection
            )
            return
        if (routed := re.search(r"in partition (\S+)", trial)) and not any(
            each.name in routed[1].split(",") for each in ours
        ):
            return  # the site sends such jobs elsewhere
    raise InputError(f"The {batch.kind} job would never start: {objection}")
