"""Decorators that compile the inner loops of the models with Numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., object])

_kernels: list[Any] = []
_observers: list[Callable[[Any], None]] = []


def compiled(function: Function) -> Function:
    """Compile `function` with Numba at its first call, with NumPy's rules for division by zero."""
    # Unless it is told, Numba takes `fastmath` from whichever kernel happens to call this first.
    return _kernel(function, fastmath=False)


def vectorised(function: Function) -> Function:
    """Compile like `compiled`, but let sums be reordered and fused so that they use SIMD.

    NaN and infinity keep their meaning, and results repeat on one kind of processor.
    """
    return _kernel(function, fastmath={"reassoc", "contract"})


def for_each_kernel(observer: Callable[[Any], None]) -> None:
    """Call `observer` once with the Numba dispatcher of each kernel, present and future."""
    if observer not in _observers:
        _observers.append(observer)
        for kernel in _kernels:
            observer(kernel)


def _kernel(function: Function, fastmath: bool | set[str]) -> Function:
    import numba

    kernel = numba.njit(function, error_model="numpy", fastmath=fastmath)
    _kernels.append(kernel)
    for observer in _observers:
        observer(kernel)
    return cast(Function, kernel)
