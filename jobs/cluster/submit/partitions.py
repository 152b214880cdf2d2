"""Fitting jobs to the limits of SLURM's partitions.

By default SLURM accepts a job that exceeds them, and then never starts it.
"""

import math
import os
import re
from contextlib import suppress
from dataclasses import dataclass, replace

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.execution.machine import MOST_THREADS
from firnfleet.jobs.cluster.limits import format_limit, slurm_seconds
from firnfleet.jobs.cluster.record import MERGE
from firnfleet.jobs.cluster.slurm import Controller, SlurmError, Unanswered
from firnfleet.jobs.cluster.submit.sbatch import Batch, Request
from firnfleet.jobs.terminal.messages import log

_WORKERS_PER_MERGE_CPU = 8
_TIME_KEYS = {MERGE: "merge_time", "dask": "driver_time"}


@dataclass(frozen=True)
class Partition:
    """A partition, with the CPUs of each node, and how many nodes a job may have."""

    name: str
    default: bool
    up: bool
    minutes: float
    cpus: tuple[int, ...]
    fewest_nodes: int
    most_nodes: int

    def exceeded_limit(self, batch: Batch) -> str | None:
        """Return the limit of this partition that a job exceeds, as advice, or None."""
        time, cpus = batch.option("time") or "", _number(batch.option("cpus-per-task"))
        nodes, tasks = _number(batch.option("nodes")), _number(batch.option("ntasks"))
        most = sum(sorted(self.cpus)[-self.most_nodes :])
        if (slurm_seconds(time) or 0) > 60 * self.minutes:
            key = _TIME_KEYS.get(batch.kind, "--time")
            limit = format_limit(int(self.minutes))
            return f"allows a time limit of {limit}, not {time}. Lower {key}."
        if cpus > max(self.cpus):
            key = "merge_cpus" if batch.kind == MERGE else "workers_per_job"
            return f"has at most {max(self.cpus)} CPUs a node, not {cpus}. Lower {key}."
        if cpus * tasks > most:
            return f"gives a job at most {most} CPUs, not {cpus * tasks}. Lower --workers."
        if nodes > self.most_nodes:
            return f"gives a job at most {self.most_nodes} node(s), not {nodes}. Lower --nodes."
        if self.fewest_nodes > max(nodes, tasks):
            return f"takes no job of under {self.fewest_nodes} nodes. Choose another."
        return None


def read_partitions(controller: Controller) -> list[Partition]:
    """Return the partitions, or none if sinfo is missing or refuses."""
    try:
        form = "--format=%P|%a|%l|%s|%c|%D"
        listing = controller.call(["sinfo", "--noheader", "--all", "--exact", form])
    except Unanswered:
        raise
    except SlurmError:
        return []
    found: dict[str, Partition] = {}
    line = r"^([^|*]+)(\*?)\|(\w+)\|([^|]*)\|(\d+)(-\w+)?\|(\d+)\+?\|([1-9]\d*)$"
    for name, star, up, time, fewest, most, cpus, nodes in re.findall(line, listing, re.MULTILINE):
        each = (found[name].cpus if name in found else ()) + (int(cpus),) * int(nodes)
        cap = min(len(each), _number(most[1:] or fewest, len(each)))
        minutes = (slurm_seconds(time) or math.inf) / 60
        found[name] = Partition(name, bool(star), up == "up", minutes, each, int(fewest), cap)
    return list(found.values())


def fit_request(
    request: Request, partitions: list[Partition] | None = None, *, time_given: bool = True
) -> Request:
    """Choose the times and the merge job's CPUs that the user left open, within the limits."""
    known = read_partitions(request.controller) if partitions is None else partitions

    def within(batch: Batch, minutes: int) -> int:
        return int(min([minutes, *(each.minutes for each in _partitions_of(batch, known))]))

    if not time_given:
        request = replace(request, minutes=within(request.work([1]), request.minutes))
    site, times = request.site, {}
    if not (site.merge_time or site.driver_time):
        times["merge_time"] = within(request.merge("0"), request.merge_minutes)
    if not site.driver_time and request.mode == "dask":
        times["driver_time"] = within(request.work([1]), request.driver_minutes)
    settled: dict[str, object] = {key: format_limit(minutes) for key, minutes in times.items()}
    if not site.merge_cpus and (cpus := _merge_cpus(request, known)) > 1:
        settled["merge_cpus"] = cpus
    return replace(request, site=site.model_copy(update=settled))


def check_limits(batch: Batch, partitions: list[Partition], controller: Controller) -> None:
    """Refuse a job that would wait for ever."""
    ours = _partitions_of(batch, partitions)
    if ours and not any(each.up for each in ours):
        log.warning(
            "The partition %s is not up, so the %s job must wait.", ours[0].name, batch.kind
        )
    if not (ours and all(objections := [each.exceeded_limit(batch) for each in ours])):
        return
    objection = f"the partition {ours[0].name} {objections[0]}"
    with suppress(SlurmError):  # --test-only ignores the time, so it cannot be the only check
        trial = controller.call(batch.test_command(), batch.variables)
        if batch.option("qos"):
            log.warning(
                "Unless the QOS lifts this, the %s job will wait: %s", batch.kind, objection
            )
            return
        if (routed := re.search(r"in partition (\S+)", trial)) and not any(
            each.name in routed[1].split(",") for each in ours
        ):
            return  # the site sends such jobs elsewhere
    raise InputError(f"The {batch.kind} job would never start: {objection}")


def _merge_cpus(request: Request, partitions: list[Partition]) -> int:
    """Return the CPUs of the merge job: those of a job that computes, or more for a wide run.

    It gets more only if no QOS or limit on CPUs could keep it waiting for ever.
    """
    site, merge = request.site, request.merge("0")
    ours = _partitions_of(merge, partitions)
    if not ours or site.merge_options or merge.option("cpus-per-task"):
        return 1
    most = min(MOST_THREADS, *(max(each.cpus) for each in ours))
    wanted = min(most, max(request.cpus, request.workers // _WORKERS_PER_MERGE_CPU))
    if wanted <= request.cpus or merge.option("qos"):
        return min(wanted, request.cpus)
    with suppress(SlurmError):
        call = request.controller.call
        shown = [call(["scontrol", "show", "partition", each.name]).split() for each in ours]
        if all({"QoS=N/A", "MaxCPUsPerNode=UNLIMITED"} <= {*words} for words in shown):
            wider = replace(merge, options=[*merge.options, f"--cpus-per-task={wanted}"])
            call(wider.test_command(), wider.variables)
            return wanted
    return request.cpus


def _partitions_of(batch: Batch, partitions: list[Partition]) -> list[Partition]:
    names = batch.option("partition") or os.environ.get("SBATCH_PARTITION")
    return [
        each for each in partitions if (each.name in names.split(",") if names else each.default)
    ]


def _number(text: str | None, default: int = 1) -> int:
    found = re.match(r"\d+", text or "")
    return int(found[0]) if found else default
