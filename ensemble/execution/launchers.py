"""The words that start a model's MPI program, on this machine or in a step of a SLURM job."""

import logging
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.resources import Resources

LAUNCHER = "FIRNFLEET_LAUNCHER"
"""The environment variable that holds the launcher of the user's choice."""

_KEPT_FOR_STEPS = (
    *("SLURM_JOB_ID", "SLURM_CONF", "SLURM_JWT", "SLURM_MPI_TYPE"),
    *("SLURM_SUBMIT_DIR", "SLURM_TMPDIR"),
)
_INTERACTIVE_STEP = str(0xFFFFFFFA)  # the shell of salloc, which holds no CPUs
_HYDRA, _INTEL, _OPEN_MPI = "HYDRA", "Intel", "Open"  # in what `mpiexec --version` prints
_ON_THIS_MACHINE = {
    _INTEL: "-launcher fork -hosts localhost -genv I_MPI_PIN 0",
    _HYDRA: "-launcher fork -hosts localhost",
    _OPEN_MPI: "--mca ras ^slurm --mca plm ^slurm --oversubscribe --bind-to none",
}
_PMI_OF_SLURM = {_HYDRA: "--mpi=pmi2", _INTEL: "--mpi=pmi2", _OPEN_MPI: "--mpi=pmix"}


def is_srun(launcher: str | None) -> bool:
    """Say whether a job's calls would be steps, with this launcher of the user's choice or none."""
    return not launcher or any(Path(word).name == "srun" for word in shlex.split(launcher))


def uses_steps(resources: Resources) -> bool:
    """Say whether this process's calls are steps, for which SLURM chooses the CPUs and GPUs.

    They are not if this process is itself in a step that holds them, since they would wait for it.
    """
    step = os.environ.get("SLURM_STEP_ID", _INTERACTIVE_STEP)
    is_free = step == _INTERACTIVE_STEP or "SLURM_OVERLAP" in os.environ
    in_job = "SLURM_JOB_ID" in os.environ
    return resources.ranks > 1 and in_job and is_free and is_srun(os.environ.get(LAUNCHER))


def prepare_launcher(resources: Resources) -> list[str]:
    """Return the words before a call's program, and clear the variables that would mislead them."""
    if resources.ranks == 1:
        return []
    chosen, steps = os.environ.get(LAUNCHER, ""), uses_steps(resources)
    if chosen and is_srun(chosen) and not steps:
        chosen = ""
    if steps:  # srun would take the job's settings, or those of an outer step, for its own
        for name in [*os.environ]:
            if name.startswith(("SLURM_", "SRUN_")) and not name.startswith(_KEPT_FOR_STEPS):
                del os.environ[name]
    if "{ranks}" in chosen:
        for key in ("ranks", "threads", "gpus"):
            chosen = chosen.replace(f"{{{key}}}", str(getattr(resources, key)))
        return shlex.split(chosen)
    if steps:
        return [*(shlex.split(chosen) or _default_srun()), *_step_options(resources)]
    if not (words := shlex.split(chosen) or _default_mpiexec()) or not shutil.which(words[0]):
        raise InputError(
            f"resources.ranks: there is no {words[0] if words else 'mpiexec'} here. Load your "
            f"model's MPI, or name its launcher in {LAUNCHER} or as `launcher` in the site file."
        )
    for name in ("HYDRA_LAUNCHER_EXTRA_ARGS", "I_MPI_HYDRA_BOOTSTRAP_EXEC_EXTRA_ARGS"):
        os.environ.pop(name, None)  # SLURM sets them, for an srun that we do not use
    local = _ON_THIS_MACHINE.get(_family(words), "").split()
    return [*words, *local, "-n", str(resources.ranks)]


def _step_options(resources: Resources) -> list[str]:
    options = ["--exact", "--distribution=pack", "--kill-on-bad-exit=1"]
    options += [f"--ntasks={resources.ranks}", f"--cpus-per-task={resources.threads}"]
    options += [f"--mem-per-cpu={resources.memory_per_core}M"] if resources.memory else []
    return [*options, f"--gpus={resources.gpus}" if resources.gpus else "--gres=none"]


def _default_srun() -> list[str]:
    """Ask for the PMI that the MPI at hand speaks. Without one, each rank would run alone."""
    mpiexec = [] if "SLURM_MPI_TYPE" in os.environ else _default_mpiexec()
    return ["srun", *_PMI_OF_SLURM.get(_family(mpiexec) if mpiexec else "", "").split()]


def _default_mpiexec() -> list[str]:
    """Return the mpiexec beside Python, whose mpi4py would load that MPI, or else on the path."""
    beside, on_path = (shutil.which("mpiexec", path=p) for p in (Path(sys.executable).parent, None))
    if beside and on_path and not Path(beside).samefile(on_path):
        logging.getLogger("firnfleet").warning(
            "The model is taken to use the MPI of %s. If it uses that of %s, each rank will run "
            "alone: name its launcher in %s, or as `launcher` in the site file.",
            *(beside, on_path, LAUNCHER),
        )
    return [found] if (found := beside or on_path) else []


def _family(mpiexec: list[str]) -> str:
    said = subprocess.run([*mpiexec, "--version"], capture_output=True, text=True).stdout
    return next((family for family in _ON_THIS_MACHINE if family in said), "")
