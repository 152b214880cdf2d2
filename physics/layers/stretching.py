"""The stretched vertical coordinate, in which flow moves all layers at the same speed.

With e the height above the bed as a fraction of a fixed length, and p = m − 1, it is
x = (e^−p − 1)/p, or −ln e for m = 1. Under Eq. 4, dx/dt does not depend on e, so a layer keeps its
thickness in x for ever. Both directions keep full precision as m tends to 1.
"""

import numpy as np

from firnfleet.physics.arrays import Array


def stretched_depth(height: Array, exponent: float) -> Array:
    """Return x at the relative `height`: 0 at a height of 1, and infinite at the bed.

    Neither `height`, the `exponent` m nor x has a unit.
    """
    power = exponent - 1
    with np.errstate(divide="ignore"):
        logarithm = -np.log(height)
    return np.expm1(power * logarithm) / power if power else logarithm


def relative_height(stretched: Array, exponent: float) -> Array:
    """Return the relative height e at which x is `stretched`.

    Neither x, the `exponent` m nor e has a unit.
    """
    power = exponent - 1
    return np.exp(np.log1p(power * stretched) / -power if power else -stretched)
