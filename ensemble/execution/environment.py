"""The thread counts and the memory allocator of a computing process."""

import ctypes
import os

ONE_THREAD = {
    f"{library}_THREADS": "1"
    for library in ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "BLIS_NUM", "NUMBA_NUM", "VECLIB_MAXIMUM")
}

SAME_BITS = ONE_THREAD | {"PYTHONHASHSEED": "0"}
"""The variables that make workers reproducible. The hash seed decides the order of sets."""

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
