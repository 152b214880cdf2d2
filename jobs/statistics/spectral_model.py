"""The expected spectrum of a diffused isotope series (Eq. 1 of Kahle et al. 2021).

With f in cycles a metre and k = 2πf, the one-sided spectrum of samples Δ apart is

    P = P₀ exp(−k²σ²) + P₀′ exp(−k²σ′²) + N/|1 − a exp(−ikΔ)|²:

white snowfall smoothed by diffusion, noise smoothed by the instrument (the second term), and
autoregressive noise that is not smoothed. The model is aliased, and blurred by the taper as the
data are (Sykulski et al. 2019), so that short windows and gaps leave no bias.

Where the climate changes within a window, snowfall is red at low frequencies, and Eq. 1 would take
that for diffusion. P₀ then becomes P₀ [1 + (f₀/f)²]. An annual cycle adds its peak to that bracket.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from firnfleet.jobs.statistics.annual_peak import annual_peak
from firnfleet.jobs.statistics.periodogram import Spectrum
from firnfleet.physics.arrays import Array

LARGEST_EXPONENT = 200
"""k²σ² is held to this, so that its exponential does not underflow."""

Unknowns = dict[str, float]
"""The unknowns of the terms that a model has, by name.

| Term | Unknowns |
|---|---|
| Diffused snowfall | `log_power`, ln P₀; `log_length`, ln σ |
| Noise | `log_noise`, ln N; `autocorrelation`, a |
| Red snowfall, if any | `log_corner`, ln f₀ |
| An annual peak, if any | `annual_peak.NAMES` |
| The second term, if any | `log_second_share`, ln P₀′/P₀; `log_second_length`, ln σ′ |
"""


class Expected(NamedTuple):
    """The `power` at each frequency, and the part of it that is `noise`."""

    power: Array
    noise: Array
    derivatives: Array
    """The derivatives of the power: a row for each unknown, in the order given."""


class SpectralModel:
    """Eq. 1 at the frequencies of one measured `spectrum`."""

    def __init__(self, spectrum: Spectrum) -> None:
        self.spectrum = spectrum
        frequency = spectrum.frequency
        if spectrum.taper is not None:
            padded = 2 * fft.next_fast_len(spectrum.taper.size, real=True)
            frequency = fft.rfftfreq(padded, spectrum.spacing)
            window = np.abs(fft.rfft(spectrum.taper, padded)) ** 2
            self._taper_overlap = fft.irfft(window)[: spectrum.taper.size]
            self._taper_overlap[0] /= 2
        aliases = 1 / spectrum.spacing - frequency
        self._wavenumbers_squared = (2 * np.pi * np.array([frequency, aliases])) ** 2
        self._frequency = frequency
        self._red_shape = red_shape(frequency, spectrum)
        self._cosine = np.cos(2 * np.pi * frequency * spectrum.spacing)

    def expected(self, unknowns: Unknowns) -> Expected:
        """Return the spectrum of the terms whose `unknowns` are given."""
        log_power, correlation = unknowns["log_power"], unknowns["autocorrelation"]
        signal, signal_by_length = self._gaussian(log_power, unknowns["log_length"])
        denominator = 1 - 2 * correlation * self._cosine + correlation**2
        noise = math.exp(unknowns["log_noise"]) / denominator
        derivatives = {
            "log_power": signal,
            "log_length": signal_by_length,
            "log_noise": noise,
            "autocorrelation": 2 * noise * (self._cosine - correlation) / denominator,
        }
        if "log_corner" in unknowns:
            excess = math.exp(2 * unknowns["log_corner"]) * self._red_shape
            derivatives["log_power"] = signal * (1 + excess)
            derivatives["log_length"] = signal_by_length * (1 + excess)
            derivatives["log_corner"] = 2 * signal * excess
        if "log_peak_height" in unknowns:
            peak = annual_peak(self._frequency, unknowns)
            derivatives |= {name: signal * each for name, each in peak.items()}
            derivatives["log_power"] = derivatives["log_power"] + derivatives["log_peak_height"]
            derivatives["log_length"] = (
                derivatives["log_length"] + signal_by_length * peak["log_peak_height"]
            )
        if "log_second_share" in unknowns:
            second, second_by_length = self._gaussian(
                log_power + unknowns["log_second_share"], unknowns["log_second_length"]
            )
            derivatives["log_power"] = derivatives["log_power"] + second
            derivatives["log_second_share"] = second
            derivatives["log_second_length"] = second_by_length

        rows = self._blur(np.array([derivatives[name] for name in unknowns]))
        blurred = dict(zip(unknowns, rows, strict=True))
        # Each term is proportional to P₀ or to N, and so equals its derivative in the logarithm.
        power = blurred["log_power"] + blurred["log_noise"]
        return Expected(np.maximum(power, 1e-14 * power.max()), blurred["log_noise"], rows)

    def _gaussian(self, log_power: float, log_length: float) -> tuple[Array, Array]:
        """Return P₀ exp(−k²σ²) with its alias, and its derivative in ln σ."""
        exponent = self._wavenumbers_squared * math.exp(log_length) ** 2
        terms = np.exp(log_power - np.minimum(exponent, LARGEST_EXPONENT))
        return terms.sum(axis=0), -2 * (exponent * terms).sum(axis=0)

    def _blur(self, spectra: Array) -> Array:
        """Weigh each lag of the autocovariance by the taper's overlap with itself."""
        if self.spectrum.taper is None:
            return spectra
        covariance = fft.irfft(spectra)[:, : self._taper_overlap.size]
        return 2 * fft.rfft(covariance * self._taper_overlap).real


def red_shape(frequency: Array, spectrum: Spectrum) -> Array:
    """Return 1/f², levelled off below the lowest frequency that the window resolves."""
    return 1 / (frequency**2 + (spectrum.frequency[1] - spectrum.frequency[0]) ** 2)
