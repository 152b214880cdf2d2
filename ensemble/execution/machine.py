"""How much of this machine a process may use. Dask can tell too, but is slow to import."""

import math
import os
from contextlib import suppress
from pathlib import Path

MOST_THREADS = 16
"""Of a merge. Beyond them, the GIL and one machine's link to the disk would set the pace."""

_GROUPS = Path("/sys/fs/cgroup")


def allowed_cores() -> int:
    """Return the cores that this process may use, under affinity, cgroup and SLURM limits."""
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        if len(quota := _group_limits(files)) == 2:
            limits.append(math.ceil(quota[0] / quota[1]))
    return min([*limits, *_granted("SLURM_CPUS_ON_NODE")])


def allowed_memory() -> int:
    """Return the bytes that this process and its fellows may use, under cgroup and SLURM limits."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits += _group_limits(["memory.max"]) + _group_limits(["memory/memory.limit_in_bytes"])
    limits += [2**20 * size for size in _granted("SLURM_MEM_PER_NODE")]
    limits += [2**20 * size * allowed_cores() for size in _granted("SLURM_MEM_PER_CPU")]
    return min(limits)


def _granted(variable: str) -> list[int]:
    return _limits(os.environ.get(variable, ""))


def _group_limits(files: list[str]) -> list[int]:
    """Read files of this process's control group or, as under version 1, of the topmost."""
    with suppress(OSError):
        own = Path("/proc/self/cgroup").read_text().rpartition(":")[2].strip().lstrip("/")
        for group in (_GROUPS / own, _GROUPS):
            if (group / files[0]).exists():
                return _limits(" ".join((group / name).read_text() for name in files))
    return []


def _limits(text: str) -> list[int]:
    """Return the numbers in a text. `max`, -1 and 0 all stand for no limit."""
    return [int(word) for word in text.split() if word.isdecimal() and int(word)]
