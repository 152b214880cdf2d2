"""The limits that a QOS or an association puts on a user's jobs.

SLURM accepts a job that exceeds them, even under `--test-only`, and then never starts it.
`scontrol show assoc_mgr` lacks a QOS's limits for a user who has had no job in it, so they are read
from `sacctmgr`.
"""

import getpass
import math
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

from firnfleet.jobs.cluster.limits import slurm_seconds
from firnfleet.jobs.cluster.slurm import Controller, SlurmError
from firnfleet.jobs.cluster.submit.batches import Batch
from firnfleet.jobs.resources import mebibytes

_OF_BOTH = ("MaxWall", "MaxTRES", "GrpTRES", "MaxJobs", "GrpJobs", "MaxSubmit", "GrpSubmit")
_OF_QOS = ("Name", "Flags", *_OF_BOTH, "MaxTRESPU", "MaxTRESPA", "MinTRES")
_OF_USER = ("DefaultAccount", "Account", "Partition", "DefaultQOS", "QOS", *_OF_BOTH)
_AT_ONCE = ("GrpTRES", "MaxTRESPU", "MaxTRESPA")
_UNITS = {"cpu": "CPU(s)", "node": "node(s)", "mem": "MiB", "gres/gpu": "GPU(s)"}

Row = dict[str, str]


@dataclass(frozen=True)
class Allowance:
    """The limits on one job, by their names in `sacctmgr`, and the QOS's `flags`, if known."""

    limits: Mapping[str, str] = field(default_factory=dict)
    flags: str | None = None

    @property
    def minutes(self) -> float:
        return (slurm_seconds(self.limits.get("MaxWall", "")) or math.inf) / 60

    @property
    def running(self) -> float:
        """The most jobs that may run at once."""
        return min(float(self.limits.get(name, math.inf)) for name in ("MaxJobs", "GrpJobs"))

    @property
    def queued(self) -> float:
        """The most jobs that may be in the queue, where each task of an array counts."""
        return min(float(self.limits.get(name, math.inf)) for name in ("MaxSubmit", "GrpSubmit"))

    @property
    def cpus_at_once(self) -> float:
        return min(self.amounts(name).get("cpu", math.inf) for name in _AT_ONCE)

    def amounts(self, name: str) -> dict[str, int]:
        """Read a limit such as `cpu=2,mem=3G`. Memory is in MiB."""
        pairs = re.findall(r"([\w/]+)=([\d.]+)([KMGT]?)", self.limits.get(name, ""))
        return {
            kind: mebibytes(number + (unit or "M"))
            if kind == "mem" and float(number)
            else round(float(number) * 1024 ** " KMGT".index(unit or " "))
            for kind, number, unit in pairs
        }

    def exceeded_limit(self, batch: Batch) -> str | None:
        """Return the limit that a job exceeds, as advice, or None."""
        if advice := batch.exceeded_time(self.minutes):
            return advice
        asked = {"cpu": batch.cpus * batch.tasks_in_job, "node": batch.nodes}
        asked |= {"mem": batch.memory, "gres/gpu": batch.gpus}
        for name in ("MaxTRES", *_AT_ONCE):
            for kind, most in self.amounts(name).items():
                if asked.get(kind, 0) > most:
                    return (
                        f"allows {most} {_UNITS[kind]} ({name}), not {asked[kind]}. Lower "
                        f"{'the memory' if kind == 'mem' else batch.size_key}."
                    )
        return None


@dataclass(frozen=True)
class Accounts:
    """The user's `associations`, and each QOS by its name. Both are empty if no limits hold."""

    associations: list[Row] = field(default_factory=list)
    qos: Mapping[str, Row] = field(default_factory=dict)

    def allowance(self, batch: Batch, partition: str = "", partition_qos: str = "") -> Allowance:
        """Take each limit from the first that sets it: partition's QOS, job's QOS, association."""
        account = batch.option("account") or os.environ.get("SBATCH_ACCOUNT")
        rows = [
            row
            for row in self.associations
            if row["Account"] == (account or row["DefaultAccount"]).lower()
            and row["Partition"] in ("", partition)
        ]
        if not rows:
            return Allowance()
        association = max(rows, key=lambda row: row["Partition"])
        usual = association["DefaultQOS"] or ("normal" if "," in association["QOS"] else "")
        name = batch.option("qos") or os.environ.get("SBATCH_QOS") or usual or association["QOS"]
        own, other = self.qos.get(name.lower(), {}), self.qos.get(partition_qos, {})
        flags = own.get("Flags", "")
        sources = [association, other, own] if "OverPartQOS" in flags else [association, own, other]
        return Allowance({k: text for row in sources for k, text in row.items() if text}, flags)


def read_accounts(controller: Controller) -> Accounts:
    """Return the limits, or none if they are not enforced or cannot be read."""
    brief = replace(controller, timeout=min(controller.timeout, 10))

    def table(columns: tuple[str, ...], *what: str) -> list[Row]:
        command = ["sacctmgr", "-nP", "show", *what, f"format={','.join(columns)}"]
        lines = replace(brief, clusters=None).call(command).splitlines()
        return [dict(zip(columns, line.split("|"), strict=True)) for line in lines]

    with suppress(SlurmError, ValueError):
        config = brief.call(["scontrol", "show", "config"])
        settings = dict(re.findall(r"^(\w+) *= (.*)$", config, re.MULTILINE))
        if "limits" in settings.get("AccountingStorageEnforce", ""):
            user = "user", getpass.getuser(), "withassoc", f"cluster={settings['ClusterName']}"
            qos = {row["Name"]: row for row in table(_OF_QOS, "qos")}
            return Accounts(table(_OF_USER, *user), qos)
    return Accounts()
