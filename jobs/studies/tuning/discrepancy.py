"""The likelihood of a survey whose samples share their sources of moisture by region.

The model predicts the mean δ′D over its sources, at each δ′¹⁸O. A sample departs from that by

    s(δ′¹⁸O) τ [ε + √λ g(δ′¹⁸O)],

where s is the model's own scatter among sources, ε is the sample's own noise, and g is a Matérn-3/2
process: samples of one region have a similar δ′¹⁸O and one source. The size τ, the ratio λ and the
length of g are integrated out, so the residuals say how far the samples are independent.
"""

import math

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import logsumexp

from firnfleet.ensemble.model.variables import Array
from firnfleet.physics.isotopes.model import Model
from firnfleet.physics.isotopes.notation import Composition
from firnfleet.physics.isotopes.tuning import precipitation_cloud

LENGTHS = (3.0, 6.0, 12.0)
"""The lengths of g, in ‰ of δ′¹⁸O. They are equally likely, as are the `RATIOS`, λ."""
RATIOS = np.geomspace(1e-3, 30, 16)
POWER = 0.55
"""The likelihood is raised to this, since regions differ by steps where g is smooth. It was chosen
so that the intervals of synthetic surveys hold."""
SMOOTHING = 1.5
"""The s.d., in ‰ of δ′¹⁸O, of the kernel that averages the model's precipitation."""
LEAST_SCATTER, COLDEST_WITH_ALL_SOURCES = 3.0, -55.0
"""In ‰: a floor under s, and the δ′¹⁸O below which it is held, as cold sources give none lower."""

_STEP = 0.2  # ‰


def local_mean(oxygen: Array, values: Array, at: Array) -> Array:
    """Return the mean of the `values` whose `oxygen` is near each of `at`."""
    # Each value is shared between two bins, so that the mean varies smoothly with the model.
    share, below = np.modf((oxygen - oxygen.min()) / _STEP)
    bins, shares = np.append(below, below + 1).astype(int), np.append(1 - share, share)
    counts, sums = (
        gaussian_filter1d(np.bincount(bins, each), SMOOTHING / _STEP, mode="constant")
        for each in (shares, shares * np.tile(values, 2))
    )
    filled = np.flatnonzero(counts)
    return np.interp(at, oxygen.min() + _STEP * filled, sums[filled] / counts[filled])


class RegionalLikelihood:
    """The likelihood of the `observed` samples. g is constant in each bin of 1 ‰."""

    def __init__(self, observed: Composition) -> None:
        self._observed = observed
        self._centres, self._bin, counts = np.unique(
            np.round(observed.oxygen), return_inverse=True, return_counts=True
        )
        # s is the base model's, so that no trial gains by predicting a larger one.
        cloud, held = precipitation_cloud(Model()), self._centres.clip(COLDEST_WITH_ALL_SOURCES)
        mean, square = (local_mean(cloud.oxygen, cloud.d_ln**n, held) for n in (1, 2))
        self._scatter = np.sqrt(np.maximum(square - mean**2, LEAST_SCATTER**2))[self._bin]

        distances = np.abs(self._centres[:, None] - self._centres)
        scaled = math.sqrt(3) * distances / np.array(LENGTHS)[:, None, None]
        covariances = (1 + scaled) * np.exp(-scaled) * np.sqrt(np.outer(counts, counts))
        variances, modes = np.linalg.eigh(covariances)
        self._modes = modes / np.sqrt(counts)[:, None]
        self._variances = RATIOS[:, None, None] * np.maximum(variances, 0)

    def __call__(self, cloud: Composition, curve: Array) -> float:
        """Return the log likelihood, up to a constant, of a model's `cloud` and its `curve`."""
        observed = self._observed
        off_curve = cloud.deuterium - np.polyval(curve, cloud.oxygen)
        bends = local_mean(cloud.oxygen, off_curve, self._centres)[self._bin]
        residuals = (
            observed.deuterium - np.polyval(curve, observed.oxygen) - bends
        ) / self._scatter
        # The axes are ratio, length and mode.
        scores = np.bincount(self._bin, residuals) @ self._modes
        shared = np.sum(scores**2 * self._variances / (1 + self._variances), axis=-1)
        log_determinants = np.log1p(self._variances).sum(axis=-1)
        each = -0.5 * (log_determinants + residuals.size * np.log(residuals @ residuals - shared))
        return POWER * float(logsumexp(each))
