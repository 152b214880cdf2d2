"""Keeping what the members of a sweep have in common, such as water's properties at the nodes."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Function = TypeVar("Function", bound=Callable[..., tuple[NDArray[Any], ...]])


def cached(function: Function) -> Function:
    """Keep the last few results of a pure function of arrays. Each caller gets copies."""

    @lru_cache(maxsize=4)
    def of_contents(*contents: tuple[tuple[int, ...], np.dtype[Any], bytes]) -> Any:
        return function(*(np.ndarray(*content).copy() for content in contents))

    @wraps(function)
    def of_arrays(*arrays: NDArray[Any]) -> Any:
        results = of_contents(*((array.shape, array.dtype, array.tobytes()) for array in arrays))
        return tuple(result.copy() for result in results)

    return cast(Function, of_arrays)
