"""How hot loops are compiled."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])


def compiled(function: Function) -> Function:
    """Compile `function` with Numba at its first call, with NumPy's rules for division by zero.

    There is no cache on disk: workers that fill one cache on a network file system can corrupt
    it, and an installation may be read-only.
    """
    return cast(Function, numba.njit(function, error_model="numpy"))


def vectorised(function: Function) -> Function:
    """Compile like `compiled`, but let sums be reordered and fused so that they use SIMD.

    NaN and infinity keep their meaning, and results repeat on one kind of processor.
    """
    relaxed = numba.njit(error_model="numpy", fastmath={"reassoc", "contract"})
    return cast(Function, relaxed(function))
