"""The fits to one window's spectra."""

from collections.abc import Sequence

import numpy as np

from firnfleet.jobs.statistics.annual_peak import is_near
from firnfleet.jobs.statistics.periodogram import Spectrum
from firnfleet.jobs.statistics.spectral_fit import Fit, Unresolved, fit_spectrum
from firnfleet.jobs.statistics.spectral_shapes import PRIOR, fit_shapes
from firnfleet.jobs.studies.diffusion_length.settings import SYMBOLS, Settings
from firnfleet.jobs.studies.diffusion_length.windows import Window
from firnfleet.physics.arrays import Array
from firnfleet.physics.firn.diffusion import Isotope

BANDS = 30


class FittedWindow:
    """A window whose spectra have been fitted. An isotope that resolves no length is left out."""

    def __init__(self, window: Window, settings: Settings) -> None:
        self._settings = settings
        self._fits: dict[Isotope, tuple[Spectrum, Fit]] = {}
        self._failures: dict[Isotope, str] = {}
        spectra = {isotope: make() for isotope, make in window.spectra.items()}
        for isotope, spectrum in spectra.items():
            self._fit(isotope, spectrum, window.layers_a_metre)
        # The isotopes share their layers, so a peak in one tells the others where to look.
        peaks = {isotope: fit.peak_frequency for isotope, (_, fit) in self._fits.items()}
        self.peak_frequency = min((peak for peak in peaks.values() if peak > 0), default=0.0)
        for isotope, spectrum in spectra.items():
            if self.peak_frequency and not is_near(peaks.get(isotope, 0), self.peak_frequency):
                self._fit(isotope, spectrum, self.peak_frequency)

    def _fit(self, isotope: Isotope, spectrum: Spectrum, peak: float) -> None:
        settings = self._settings
        try:
            fit = fit_spectrum(
                spectrum,
                settings.min_frequency,
                settings.max_length,
                excluded=settings.exclude_frequencies,
                annual_peak=settings.annual_peak,
                expected_peak=peak,
            )
        except Unresolved as error:
            self._fits.pop(isotope, None)
            self._failures[isotope] = str(error)
        else:
            self._fits[isotope] = spectrum, fit

    def shapes(self, isotopes: Sequence[Isotope]) -> dict[str, Array]:
        """Return the variables of `results.SHAPES`. With `fit_shape` off, every shape is Eq. 1.

        The isotopes record the same snowfall, so the log likelihood is their mean, not their sum.
        """
        lengths, sds = np.full((2, len(isotopes), len(PRIOR)), np.nan)
        spacing, log_likelihood = np.full(len(isotopes), np.nan), np.zeros(len(PRIOR))
        count = len(self._fits)
        scale = sum(fit.length / count for _, fit in self._fits.values())
        for isotope, (spectrum, fit) in self._fits.items():
            row = isotopes.index(isotope)
            lengths[row], sds[row], spacing[row] = fit.length, fit.length_sd, spectrum.spacing
            if self._settings.fit_shape:
                found = fit_shapes(spectrum, fit, scale, self._settings.max_length)
                lengths[row], sds[row] = found.length, found.length_sd
                log_likelihood += found.log_likelihood / count
            sds[row] = np.hypot(sds[row], fit.choice_sd)
        return {
            "shape_length": lengths,
            "shape_length_sd": sds,
            "shape_log_likelihood": log_likelihood,
            "spacing": spacing,
        }

    def spectra(self, isotopes: Sequence[Isotope]) -> dict[str, Array]:
        """Return each spectrum and its fit, as means over bands that widen with frequency."""
        curves = np.full((3, len(isotopes), BANDS), np.nan)
        for isotope, (spectrum, fit) in self._fits.items():
            each = spectrum.frequency, spectrum.power, fit.power
            curves[:, isotopes.index(isotope)] = [_in_bands(values) for values in each]
        return dict(zip(("frequency", "power", "fitted_power"), curves, strict=True))

    def why_unresolved(self) -> str:
        """Say for each isotope why it has no length, in a window that has none."""
        reasons = self._failures | {
            isotope: f"the fitted length, {fit.length:.3g} m, is no more than its corrections"
            for isotope, (_, fit) in self._fits.items()
        }
        return "; ".join(f"for {SYMBOLS[isotope]}, {why}" for isotope, why in reasons.items())


def _in_bands(values: Array) -> Array:
    steps = np.arange(BANDS + 1)
    edges = 2 + steps + np.round((values.size - 2 - BANDS) * (steps / BANDS) ** 2.5).astype(int)
    return np.add.reduceat(values, edges[:-1]) / np.diff(edges)
