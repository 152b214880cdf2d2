"""Find spikes and steps that are far too sharp for the smooth series around them."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_dilation

from firnfleet.physics.arrays import Array

THRESHOLD = 8.0
"""In robust standard deviations of the second differences."""
LEAST_SHARE = 0.55
"""A departure of less than this share of the series' own s.d. is harmless, however sharp."""
LAGS = 1, 4
"""In samples. The longer finds a spike that the instrument has smoothed."""
BLOCK, MARGIN = 500, 10
"""The samples that give one standard deviation, and those to either side of a spike."""


def near_spikes(depth: Array, values: Array) -> NDArray[np.bool_]:
    """Say which samples are near one that departs far from the line between its neighbours."""
    sharp = np.zeros(depth.size, bool)
    for lag in LAGS:
        inner = np.arange(lag, depth.size - lag)
        for block in np.array_split(inner, inner.size // BLOCK + 1) if inner.size else ():
            above, below = depth[block] - depth[block - lag], depth[block + lag] - depth[block]
            line = (below * values[block - lag] + above * values[block + lag]) / (above + below)
            # A smooth series departs further where samples are further apart.
            spread = np.maximum(above * below / np.median(above * below), 1)
            departure = np.abs(values[block] - line) / spread
            sd = np.quantile(departure, 0.9) / 1.645  # rounded values may have a median of 0
            sharp[block] |= departure > max(THRESHOLD * sd, LEAST_SHARE * values[block].std())
    return binary_dilation(sharp, iterations=MARGIN)
