"""The environment variables and the memory allocator of a computing process."""

import ctypes
import os
from collections.abc import Mapping

_LIBRARIES = ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "BLIS_NUM", "NUMBA_NUM", "VECLIB_MAXIMUM")
ONE_THREAD = {f"{library}_THREADS": "1" for library in _LIBRARIES}

_SIGNS_OF_A_RANK = ("PMI_RANK", "PMI_FD", "PMI_PORT", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
_ADDED_BY_LAUNCHERS = (
    *("PMI_", "PMIX_", "MPI_LOCAL", "HYDRA_CONTROL_FD", "HYDRA_PROXY_ID", "PRTE_LAUNCHED"),
    *("OMPI_COMM_WORLD_", "OMPI_WORLD_", "OMPI_UNIVERSE_SIZE", "OMPI_APP_CTX_NUM_PROCS"),
    *("OMPI_NUM_APP_CTX", "OMPI_FIRST_RANKS", "OMPI_ARGV", "OMPI_COMMAND", "OMPI_FILE_LOCATION"),
    *("OMPI_MCA_ess", "OMPI_MCA_orte_", "OMPI_MCA_pmix", "OMPI_MCA_initial_wdir"),
    *("OMPI_MCA_num_procs", "OMPI_MCA_mpi_oversubscribe", "OMPI_MCA_shmem_RUNTIME_QUERY_hint"),
    "SLURM_CPU_BIND",
)
_SETTINGS_AMONG_THOSE = ("PMIX_MCA_", "OMPI_MCA_orte_tmpdir_base")


def for_worker(given: Mapping[str, str], threads: int) -> dict[str, str]:
    """Return the variables of a computing process, which is no rank even if its parent is one.

    The hash seed is fixed, since it decides the order of sets.
    """
    added = _ADDED_BY_LAUNCHERS if any(name in given for name in _SIGNS_OF_A_RANK) else ()
    kept = {
        name: value
        for name, value in given.items()
        if not name.startswith(added) or name.startswith(_SETTINGS_AMONG_THOSE)
    }
    return kept | dict.fromkeys(ONE_THREAD, str(threads)) | {"PYTHONHASHSEED": "0"}


_MALLOC_OPTIONS = {"MALLOC_TRIM_THRESHOLD_": (-1, 2**28), "MALLOC_MMAP_THRESHOLD_": (-3, 2**25)}
"""The variable by which a user may set each option of `mallopt`, its number, and our bytes."""
_SET_BY_DASK = {"MALLOC_TRIM_THRESHOLD_": "65536"}
"""A value that Dask's nanny sets by itself, and which is therefore not the user's choice."""


def keep_freed_memory() -> None:
    """Have glibc keep the memory that a member frees. Other allocators are left as they are.

    Otherwise it hands the arrays back to the system, and the next member pays to fault them in
    again: as much as the computing itself, and more with several workers.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        for variable, (option, size) in _MALLOC_OPTIONS.items():
            if os.environ.get(variable) in (None, _SET_BY_DASK.get(variable)):
                mallopt(option, size)
