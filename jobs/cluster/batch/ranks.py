"""Starting the ranks of mode `mpi`, so that the model's own job steps can run beside them."""

import os
import shlex
import sys
from pathlib import Path

from firnfleet.ensemble.execution.launchers import LAUNCHER, is_srun
from firnfleet.ensemble.model.resources import Resources
from firnfleet.jobs.cluster.retries import WORKERS, environment_int

_OF_GPUS = ("SLURM_GPUS", "SLURM_TRES_PER_TASK", "SLURM_TRES_BIND")


def mpi_launcher() -> list[str]:
    """Return the command that starts MPI ranks. An MPI installed with Python needs its own."""
    container = shlex.split(os.environ.get("FIRNFLEET_CONTAINER", ""))
    beside = Path(sys.executable).with_name("mpiexec")
    usual = str(beside) if beside.exists() and not container else "srun"
    count = ["-n", str(workers)] if (workers := environment_int(WORKERS, 0)) else []
    chosen = shlex.split(os.environ.get("FIRNFLEET_MPI_LAUNCHER", ""))
    return [*(chosen or [usual]), *count, *container]


def for_ranks(given: dict[str, str], resources: Resources) -> dict[str, str]:
    """Return the variables for the launcher, which also reach any srun that an mpiexec calls.

    Their step holds no CPUs or memory. Unless the calls are steps, which get GPUs of their own,
    each rank sees all the job's GPUs on its node.
    """
    dropped = ("SLURM_MEM_PER_CPU", "SLURM_MEM_PER_GPU", *(_OF_GPUS if resources.gpus else ()))
    variables = {name: value for name, value in given.items() if not name.startswith(dropped)}
    variables |= {"SLURM_OVERLAP": "1", "SLURM_MEM_PER_NODE": "0"}
    if resources.ranks > 1 and is_srun(given.get(LAUNCHER)):
        variables["SLURM_GRES"] = "none"
    elif resources.gpus:
        variables["SLURM_GPU_BIND"] = "none"
    if resources.cores > 1 and (cpus := given.get("SLURM_CPUS_PER_TASK")):
        variables["SRUN_CPUS_PER_TASK"] = cpus  # SLURM 22.05 does not pass it on to a step
    return variables
