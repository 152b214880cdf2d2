"""SLURM's partitions, and their limits. By default it accepts a job that exceeds them."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, field

from firnfleet.jobs.cluster.limits import slurm_seconds
from firnfleet.jobs.cluster.slurm import Controller, SlurmError, Unanswered
from firnfleet.jobs.cluster.submit.batches import Batch, leading_number


@dataclass(frozen=True)
class Node:
    """Its CPUs, its memory in MiB, and its GPUs."""

    cpus: int
    memory: int
    gpus: int


@dataclass(frozen=True)
class Partition:
    """A partition, how many nodes a job may have, and the `settings` that scontrol shows."""

    name: str
    default: bool
    up: bool
    minutes: float
    nodes: tuple[Node, ...]
    fewest_nodes: int
    most_nodes: int
    settings: dict[str, str] = field(default_factory=dict)

    @property
    def most_cpus(self) -> int:
        """The CPUs of the largest node."""
        return max(node.cpus for node in self.nodes)

    def exceeded_limit(self, batch: Batch) -> str | None:
        """Return the limit of this partition that a job exceeds, as advice, or None."""
        cpus, tasks, lower = batch.cpus, batch.tasks_in_job, f"Lower {batch.size_key}."
        if advice := batch.exceeded_time(self.minutes):
            return advice
        if cpus > self.most_cpus:
            return f"has at most {self.most_cpus} CPUs a node, not {cpus}. {lower}"
        if cpus * tasks > (most := self._total([n.cpus // cpus * cpus for n in self.nodes], tasks)):
            return f"gives a job at most {most} CPUs, not {cpus * tasks}. {lower}"
        if batch.gpus > (most := self._total([node.gpus for node in self.nodes], tasks)):
            return f"gives a job at most {most} GPU(s), not {batch.gpus}. {lower}"
        if batch.nodes > self.most_nodes:
            return (
                f"gives a job at most {self.most_nodes} node(s), not {batch.nodes}. Lower --nodes."
            )
        if self.fewest_nodes > max(batch.nodes, tasks):
            return f"takes no job of under {self.fewest_nodes} nodes. Choose another."
        return self._exceeded_memory(batch)

    def _exceeded_memory(self, batch: Batch) -> str | None:
        """A node that shows 1 MiB has no memory on record, and SLURM then judges for itself."""
        cap = leading_number(self.settings.get("MaxMemPerNode"), 0)
        sizes = [min(node.memory, cap or node.memory) for node in self.nodes]
        limit = f"{max(sizes)} MiB a node{' (MaxMemPerNode)' if cap == max(sizes) else ''}"
        spread = 1 if batch.option("mem") else batch.tasks_in_job
        if max(sizes) > 1 and batch.memory / batch.nodes > self._total(sizes, spread):
            return f"has at most {limit}, and the job needs {batch.memory} MiB. Lower the memory."
        return None

    def _total(self, amounts: list[int], tasks: int) -> int:
        """Add up the largest nodes over which these tasks may spread."""
        return sum(sorted(amounts)[-min(self.most_nodes, tasks) :])


def read_partitions(controller: Controller) -> list[Partition]:
    """Return the partitions, or none if sinfo is missing or refuses."""
    try:
        form = "--format=%P|%a|%l|%s|%c|%m|%G|%D"
        listing = controller.call(["sinfo", "--noheader", "--noconvert", "--all", "--exact", form])
    except Unanswered:
        raise
    except SlurmError:
        return []
    settings: dict[str, dict[str, str]] = {}
    with suppress(SlurmError):
        for shown in controller.call(["scontrol", "-o", "--all", "show", "partition"]).splitlines():
            keys = dict(re.findall(r"(\w+)=(\S*)", shown))
            settings[keys.get("PartitionName", "")] = keys
    found: dict[str, Partition] = {}
    line = r"^([^|*]+)(\*?)\|(\w+)\|([^|]*)\|(\d+)(-\w+)?\|(\d+)\+?\|(\d+)\+?\|(.*)\|([1-9]\d*)$"
    for row in re.findall(line, listing, re.MULTILINE):
        name, star, up, time, fewest, most, cpus, memory, gres, count = row
        gpus = sum(map(int, re.findall(r"\bgpu:(?:[^:,(]+:)?(\d+)(?![\w:])", gres)))
        nodes = found[name].nodes if name in found else ()
        nodes += (Node(int(cpus), int(memory), gpus),) * int(count)
        cap = min(len(nodes), leading_number(most[1:] or fewest, len(nodes)))
        minutes, keys = (slurm_seconds(time) or math.inf) / 60, settings.get(name, {})
        found[name] = Partition(
            name, bool(star), up == "up", minutes, nodes, int(fewest), cap, keys
        )
    return list(found.values())
