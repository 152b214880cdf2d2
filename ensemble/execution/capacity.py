"""How many calls of a model fit at once, on this machine or in the present SLURM job."""

import logging
import os
import re
import resource

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.execution.gpus import visible_gpus
from firnfleet.ensemble.execution.launchers import uses_steps
from firnfleet.ensemble.execution.machine import allowed_cores, allowed_memory
from firnfleet.ensemble.execution.tasks import WorkerSpec
from firnfleet.ensemble.model.resources import Resources

_FILES_A_WORKER, _OTHER_FILES = 4, 24
_ROOM = 4  # for the children that a worker keeps for other sites, and to spare

log = logging.getLogger("firnfleet")


def local_workers(spec: WorkerSpec, wanted: int | None) -> int:
    """Return the `wanted` number of workers, or else as many as fit and the work can use."""
    needs = spec.resources
    fitting = _fitting_the_job(needs) if uses_steps(needs) else _fitting_here(needs, wanted or 1)
    return within_open_files(wanted or min(fitting, spec.width or fitting))


def within_open_files(workers: int) -> int:
    """Raise the limit on open files to serve these workers. Return how many it can serve."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    needed = _OTHER_FILES + _FILES_A_WORKER * workers
    if soft == resource.RLIM_INFINITY or soft >= _ROOM * needed:
        return workers
    limit = _ROOM * needed if hard == resource.RLIM_INFINITY else min(_ROOM * needed, hard)
    resource.setrlimit(resource.RLIMIT_NOFILE, (limit, hard))
    if (served := max(1, (limit - _OTHER_FILES) // _FILES_A_WORKER)) < workers:
        log.warning(
            "`ulimit -n` allows %d open files, so --workers is %d, not %d.", limit, served, workers
        )
    return min(workers, served)


def _fitting_here(needs: Resources, at_once: int) -> int:
    """A SLURM job has been given its cores and memory, even if this machine shows fewer."""
    counts, in_job = [allowed_cores() // needs.cores], "SLURM_JOB_ID" in os.environ
    if needs.gpus:
        counts.append((gpus := len(visible_gpus())) // needs.gpus)
        if not counts[-1]:
            raise InputError(
                f"resources.gpus: a call needs {needs.gpus}, and {gpus} can be seen here. Lower "
                "it, set CUDA_VISIBLE_DEVICES, or submit the job to a cluster."
            )
        if at_once > counts[-1]:
            raise InputError(
                f"--workers {at_once}: the {gpus} GPU(s) here serve {counts[-1]} call(s) at once."
            )
    if needs.memory:
        counts.append((memory := allowed_memory() // 2**20) // needs.memory)
        if not (counts[-1] or in_job):
            raise InputError(
                f"resources.memory: a call needs {needs.memory} MiB, and there are {memory} here. "
                "Lower it, or submit the job to a cluster."
            )
    if not (counts[0] or in_job):
        log.warning(
            "A call needs %d cores, and there are %d here, so it will be slow. One runs at a time "
            "unless --workers says otherwise.",
            needs.cores,
            allowed_cores(),
        )
    return max(1, min(counts))


def _fitting_the_job(needs: Resources) -> int:
    """Count from the CPUs of each node, which SLURM writes like `16(x2),4`."""
    nodes = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_JOB_CPUS_PER_NODE", ""))
    ranks = sum(int(cpus) // needs.threads * int(count or 1) for cpus, count in nodes)
    if nodes and ranks < needs.ranks:
        raise InputError(
            f"resources.ranks: a call needs {needs.ranks}, each of {needs.threads} CPU(s), and "
            f"this job has room for {ranks}. Give sbatch --ntasks and --cpus-per-task."
        )
    return max(1, ranks // needs.ranks)
