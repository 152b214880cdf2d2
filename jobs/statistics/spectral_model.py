"""The expected spectrum of a diffused isotope series (Eq. 1 of Kahle et al. 2021).

With f in cycles a metre and k = 2πf, the one-sided spectrum of samples Δ apart is

    P = P₀ exp(−k²σ²) + P₀′ exp(−k²σ′²) + N/|1 − a exp(−ikΔ)|²:

white snowfall smoothed by diffusion, noise smoothed by the instrument (the second term), and
autoregressive noise that is not smoothed. The model is aliased, and blurred by the taper as the
data are (Sykulski et al. 2019), so that short windows and gaps leave no bias.

Where the climate changes within a window, snowfall is red at low frequencies, and Eq. 1 would take
that for diffusion. P₀ then becomes P₀ [1 + (f₀/f)²]. An annual cycle adds its peak to that bracket.
The first term may also have another `Shape` than a Gaussian's.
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


class Shape(NamedTuple):
    """The first term as P₀ f^−β (1 + k²ℓ²)⁻¹ (1 + v k²σ²)^(−1/v). All zeros give Eq. 1."""

    memory: float = 0.0
    """ℓ, in m: the depth over which snowfall is correlated."""
    slope: float = 0.0
    """β, for snowfall whose spectrum is a power law."""
    unevenness: float = 0.0
    """v, the relative variance of σ² among the layers, which has a gamma distribution."""


GAUSSIAN = Shape()


class Expected(NamedTuple):
    """The `power` at each frequency, and the part of it that is `noise`."""

    power: Array
    noise: Array
    derivatives: Array
    """The derivatives of the power: a row for each unknown, in the order given."""


class SpectralModel:
    """Eq. 1 at the frequencies of one measured `spectrum`."""

    def __init__(self, spectrum: Spectrum, shape: Shape = GAUSSIAN) -> None:
        self.spectrum = spectrum
        frequency = spectrum.frequency
        if spectrum.taper is not None:
            padded = 2 * fft.next_fast_len(spectrum.taper.size, real=True)
            frequency = fft.rfftfreq(padded, spectrum.spacing)
            window = np.abs(fft.rfft(spectrum.taper, padded)) ** 2
            self._taper_overlap = fft.irfft(window)[: spectrum.taper.size]
            self._taper_overlap[0] /= 2
        with_aliases = np.array([frequency, 1 / spectrum.spacing - frequency])
        self._wavenumbers_squared = (2 * np.pi * with_aliases) ** 2
        self._log_snowfall = shape.slope / 2 * np.log(red_shape(with_aliases, spectrum))
        self._log_snowfall -= np.log1p(self._wavenumbers_squared * shape.memory**2)
        self._unevenness = shape.unevenness
        self._frequency = frequency
        self._red_shape = red_shape(frequency, spectrum)
        self._cosine = np.cos(2 * np.pi * frequency * spectrum.spacing)

    def expected(self, unknowns: Unknowns) -> Expected:
        """Return the spectrum of the terms whose `unknowns` are given."""
        log_power, correlation = unknowns["log_power"], unknowns["autocorrelation"]
        signal, signal_by_length = self._smoothed(
            log_power + self._log_snowfall, unknowns["log_length"], self._unevenness
        )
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
            second, second_by_length = self._smoothed(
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

    def snowfall_share(self, unknowns: Unknowns) -> Array:
        """Return the share of the power that is diffused snowfall."""
        power, _, derivatives = self.expected(unknowns)
        terms = dict(zip(unknowns, derivatives, strict=True))
        return (terms["log_power"] - terms.get("log_second_share", 0)) / power

    def _smoothed(
        self, log_power: Array | float, log_length: float, unevenness: float = 0.0
    ) -> tuple[Array, Array]:
        """Return the layers' mean of P₀ exp(−k²σ²), with its alias, and its derivative in ln σ."""
        exponent = rate = self._wavenumbers_squared * math.exp(log_length) ** 2
        if unevenness:
            exponent, rate = (
                np.log1p(unevenness * rate) / unevenness,
                rate / (1 + unevenness * rate),
            )
        terms = np.exp(log_power - np.minimum(exponent, LARGEST_EXPONENT))
        return terms.sum(axis=0), -2 * (rate * terms).sum(axis=0)

    def _blur(self, spectra: Array) -> Array:
        """Weigh each lag of the autocovariance by the taper's overlap with itself."""
        if self.spectrum.taper is None:
            return spectra
        covariance = fft.irfft(spectra)[:, : self._taper_overlap.size]
        return 2 * fft.rfft(covariance * self._taper_overlap).real


def red_shape(frequency: Array, spectrum: Spectrum) -> Array:
    """Return 1/f², levelled off below the lowest frequency that the window resolves."""
    return 1 / (frequency**2 + (spectrum.frequency[1] - spectrum.frequency[0]) ** 2)
