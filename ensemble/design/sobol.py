"""Scrambled Sobol points: those of `scipy.stats.qmc.Sobol`, bit for bit.

Importing `scipy.stats` would be a quarter of a worker's start, and its engine reaches a member only
by stepping through all before it. So the points are made here, from SciPy's copy of the direction
numbers of Joe & Kuo (2008). Where that cannot be had, its engine is used.
"""

import warnings
from functools import cache
from importlib.resources import files

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.design.streams import Use, stream
from firnfleet.ensemble.model.variables import Array

Words = NDArray[np.uint32]

_BITS = 30
_PLACES = np.arange(_BITS, dtype=np.uint32)
_TABLE = "stats/_sobol_direction_numbers.npz"


def sobol_points(width: int, start: int, stop: int, seed: int) -> Array:
    """Return the points from `start` up to `stop`, in the unit cube of `width` dimensions.

    Point i is the XOR of a shift and of the directions at the set bits of i's Gray code. So each
    differs from the one before by a single direction (Antonov & Saleev 1979).
    """
    if stop > 2**_BITS or not (scrambled := _scrambled(width, seed)):
        return _from_engine(width, start, stop, seed)
    shift, directions = scrambled
    gray = start ^ (start >> 1)
    first = shift ^ np.bitwise_xor.reduce(directions[(gray >> _PLACES) & 1 == 1])
    later = np.arange(start + 1, stop)
    steps = directions[np.bitwise_count(later ^ (later - 1)) - 1]
    return np.bitwise_xor.accumulate(np.vstack([first, steps]))[: stop - start] / 2**_BITS


@cache
def _scrambled(width: int, seed: int) -> tuple[Words, Words] | None:
    """Return a random shift, and the directions under a random linear scramble (Matoušek 1998)."""
    if (plain := _directions(width)) is None:
        return None
    (rng,) = stream(seed, Use.DESIGN).spawn(1)
    shift = rng.integers(2, size=(width, _BITS), dtype=np.uint32) @ (1 << _PLACES)
    matrices = np.tril(rng.integers(2, size=(width, _BITS, _BITS), dtype=np.uint32))
    matrices[:, _PLACES, _PLACES] = 1
    weights = 1 << _PLACES[::-1]  # a matrix acts on the digits of a fraction, the greatest first
    digits = np.bitwise_count(plain[:, :, None] & (matrices @ weights)) & 1
    return shift, digits @ weights


def _directions(width: int) -> Words | None:
    """Return the direction numbers along (bit, dimension), as fractions of 2³⁰.

    With a dimension's polynomial xˢ + a₁xˢ⁻¹ + … + aₛ, and its first s numbers from the table,
    mⱼ = mⱼ₋ₛ ⊕ 2a₁mⱼ₋₁ ⊕ … ⊕ 2ˢaₛmⱼ₋ₛ, and direction j is mⱼ / 2ʲ.
    """
    try:
        with (files("scipy") / _TABLE).open("rb") as file, np.load(file) as table:
            polynomials, initial = table["poly"][:width].tolist(), table["vinit"][:width].tolist()
    except (OSError, KeyError):
        return None
    if len(polynomials) < width:
        return None
    rows = [[1] * _BITS]
    for polynomial, given in zip(polynomials[1:], initial[1:], strict=True):
        degree = polynomial.bit_length() - 1
        lags = [lag for lag in range(1, degree + 1) if polynomial >> (degree - lag) & 1]
        numbers = given[:degree]
        while len(numbers) < _BITS:
            number = numbers[-degree]
            for lag in lags:
                number ^= numbers[-lag] << lag
            numbers.append(number)
        rows.append(numbers)
    return (np.array(rows, np.uint32) << _PLACES[::-1]).T


def _from_engine(width: int, start: int, stop: int, seed: int) -> Array:
    from scipy.stats import qmc

    engine = qmc.Sobol(width, rng=stream(seed, Use.DESIGN))
    if start:
        engine.fast_forward(start)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # true of the whole design
        return engine.random(stop - start)
