"""The cores and memory that this process may use: Dask's limits, and those that SLURM states.

Dask is imported late, so that `--help` and `status` stay quick.
"""

import os

MOST_THREADS = 16
"""The most threads of a merge. With more, the GIL and the link to the disk would set the pace."""


def allowed_cores() -> int:
    """Return the number of cores, under CPU affinity, cgroup and SLURM limits."""
    from dask.system import cpu_count

    cores = cpu_count()
    return min(cores, _granted("SLURM_CPUS_ON_NODE") or cores)


def allowed_memory() -> int:
    """Return the bytes that this job may use on this machine, under cgroup and SLURM limits."""
    from distributed.system import memory_limit

    mebibytes = _granted("SLURM_MEM_PER_NODE"), _granted("SLURM_MEM_PER_CPU") * allowed_cores()
    return min([memory_limit(), *(2**20 * size for size in mebibytes if size)])


def _granted(variable: str) -> int:
    """Return the limit in an environment variable, or 0 if there is none."""
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0
