"""The low-pass Metropolis proposal of Kahle et al. (2021), on the same posterior.

The walk is in temperature, accumulation and thinning themselves, where the proposal is symmetric.
The paper has no errors of the law. They move by a small multiple of a draw from their prior.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import signal

from firnfleet.ensemble.inference.inverse.gaussian_process import HistoryPrior
from firnfleet.ensemble.inference.inverse.histories import Histories
from firnfleet.ensemble.inference.inverse.laplace import LaplaceApproximation
from firnfleet.ensemble.inference.samplers.base import Target
from firnfleet.ensemble.model.variables import Array

CUT_OFFS = (3000.0, 3000.0, 10000.0)
"""The shortest period that passes, in years, for each history."""
FIRST_STEPS = (0.05, 0.0005, 0.005)
LAST_STEPS = (0.10, 0.001, 0.005)
"""The size of a step at each end of the record, in K, m a year and thinning."""
SCORE_STEP = 0.01
"""That of every other unknown, in standard deviations of its prior."""


class LowPassProposal:
    """Moves all unknowns at once, by red noise that is filtered without delay."""

    def __init__(self, age: Array, prior: HistoryPrior) -> None:
        self._prior, self._whitening = prior, prior.whitening()
        step = float(np.median(np.diff(age)))
        self._filters = [_low_pass(2 * step / period) for period in CUT_OFFS]
        self._sizes = np.linspace(FIRST_STEPS, LAST_STEPS, age.size)

    def __call__(self, position: Array, rng: np.random.Generator) -> Array:
        count = len(self._sizes)
        shocks = 0.1 * rng.standard_normal(self._sizes.T.shape)
        shocks[:, 0] = rng.standard_normal()
        red = signal.lfilter([1], [1, -0.9], shocks)
        smooth = [
            np.convolve(noise, taps)[taps.size // 2 :][:count]
            for noise, taps in zip(red, self._filters, strict=True)
        ]
        steps = np.transpose(smooth) * self._sizes
        if self._prior.histories > len(CUT_OFFS):
            steps = np.hstack([steps, SCORE_STEP * self._law_errors(rng)])
        scores = SCORE_STEP * rng.standard_normal(position.size - steps.size)
        return position + np.append(steps, scores)

    def _law_errors(self, rng: np.random.Generator) -> Array:
        """Draw them from their prior, along (age, error)."""
        size, trends = self._prior.basis.shape
        draw = self._whitening.unwhiten(rng.standard_normal(size + trends))
        return draw[:size].reshape(-1, self._prior.histories)[:, len(CUT_OFFS) :]


def _low_pass(edge: float) -> Array:
    """Design a filter that is 60 dB down 15 % of the way from `edge` to Nyquist, which is 1."""
    if edge >= 1:
        return np.ones(1)
    width = 0.15 * (1 - edge)
    count, beta = signal.kaiserord(60, width)
    return signal.firwin(count | 1, edge + width / 2, window=("kaiser", beta))


@dataclass(frozen=True)
class LinearScale:
    """The posterior, with accumulation and thinning in place of their logarithms."""

    histories: Histories
    approximation: LaplaceApproximation

    def target(self) -> Target:
        return Target(self.approximation.mode.size, self._log_density, self._start)

    def unknowns(self, position: Array) -> Array:
        unknowns = position.copy()
        np.log(self._positive(position), out=self._positive(unknowns))
        return unknowns

    def _log_density(self, position: Array) -> float:
        if self._positive(position).min() <= 0:
            return -math.inf
        unknowns = self.unknowns(position)
        log_jacobian = float(self._positive(unknowns).sum())
        return self.approximation.density.log_density(unknowns) - log_jacobian

    def _start(self, rng: np.random.Generator) -> Array:
        position = self.approximation.position(self.approximation.dispersed(rng))
        np.exp(self._positive(position), out=self._positive(position))
        return position

    def _positive(self, vector: Array) -> Array:
        """Return a view of accumulation and thinning, or of their logarithms."""
        return self.histories.split(vector)[0][1:3]
