"""From a window's spectra to its diffusion length: the fits, their corrections and their mean."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from firnfleet.jobs.statistics.annual_peak import is_near
from firnfleet.jobs.statistics.periodogram import Spectrum
from firnfleet.jobs.statistics.spectral_fit import Fit, Unresolved, fit_spectrum, subtract_variance
from firnfleet.jobs.studies.diffusion_length.settings import SUFFIXES, SYMBOLS, Settings
from firnfleet.jobs.studies.diffusion_length.windows import Profile, Window
from firnfleet.physics.arrays import Array
from firnfleet.physics.firn.diffusion import Isotope, oxygen18_equivalent
from firnfleet.physics.firn.smoothing import sampling_variance, solid_ice_variance
from firnfleet.physics.firn.thinning import dansgaard_johnsen

BANDS = 30
DEFAULT_TEMPERATURE = -40.0
"""°C, for Eq. 2 where the job gives none. The factor for δD changes by 0.12 % a degree."""


class IceColumn(NamedTuple):
    """The age scale and the borehole temperatures, which set the diffusion in solid ice."""

    ages: Profile
    borehole: Profile | None

    def solid_ice_variance(self, depth: float, settings: Settings) -> float:
        """Return σ_ice² in m² at `depth`. Above the first age, ages are linear from the surface."""
        assert settings.thickness
        grid = np.linspace(0, depth, 500)
        known_depth, known_age = self.ages
        if known_depth[0] > 0:
            known_depth, known_age = np.append(0, known_depth), np.append(0, known_age)
            known_age[0] = min(known_age[1], 0)
        temperature = (
            self.borehole.at(grid) if self.borehole else np.full(500, settings.temperature)
        )
        thinning = dansgaard_johnsen(grid, settings.thickness, settings.kink_height)
        age = np.interp(grid, known_depth, known_age)
        return float(solid_ice_variance(age, temperature, thinning)[-1])


class FittedWindow:
    """A window whose spectra have been fitted. An isotope that resolves no length is left out."""

    def __init__(self, window: Window, settings: Settings) -> None:
        self.depth = window.depth
        self._fits: dict[Isotope, tuple[Spectrum, Fit]] = {}
        self._failures: dict[Isotope, str] = {}
        spectra = {isotope: make() for isotope, make in window.spectra.items()}
        for isotope, spectrum in spectra.items():
            self._fit(isotope, spectrum, settings, window.layers_a_metre)
        # The isotopes share their layers, so a peak in one tells the others where to look.
        peaks = {isotope: fit.peak_frequency for isotope, (_, fit) in self._fits.items()}
        self._peak = min((peak for peak in peaks.values() if peak > 0), default=math.nan)
        for isotope, spectrum in spectra.items():
            if self._peak > 0 and not is_near(peaks.get(isotope, math.nan), self._peak):
                self._fit(isotope, spectrum, settings, self._peak)

    def _fit(self, isotope: Isotope, spectrum: Spectrum, settings: Settings, peak: float) -> None:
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
            self._failures[isotope] = f"for {SYMBOLS[isotope]}, {error}"
        else:
            self._fits[isotope] = spectrum, fit

    def lengths(self, settings: Settings, column: IceColumn | None) -> dict[str, float]:
        """Return each isotope's corrected length, and their mean as δ18O.

        The isotopes record the same snowfall, so their errors are taken as fully correlated: the
        standard deviation of the mean is the mean of the standard deviations.
        """
        solid = column.solid_ice_variance(self.depth, settings) if column else 0.0
        outputs = {"solid_ice_length": math.sqrt(solid)} if column else {}
        if settings.annual_peak:
            outputs["peak_frequency"] = self._peak if self._peak > 0 else 0.0
        equivalents, failures = [], list(self._failures.values())
        for isotope, (spectrum, fit) in self._fits.items():
            name = f"sigma{SUFFIXES[isotope]}"
            outputs[f"{name}_uncorrected"] = fit.length
            extra = solid + _measurement_variance(isotope, spectrum.spacing, settings)
            try:
                corrected = subtract_variance(fit.length, fit.length_sd, extra)
            except Unresolved as error:
                failures.append(f"for {SYMBOLS[isotope]}, {error}")
                continue
            outputs[name], outputs[f"{name}_sd"] = corrected
            equivalents.append(as_oxygen18(isotope, settings) * np.array(corrected))
        if not equivalents:
            raise Unresolved(f"no diffusion length at {self.depth:g} m: {'; '.join(failures)}")
        outputs["diffusion_length"], outputs["diffusion_length_sd"] = np.mean(equivalents, axis=0)
        return outputs

    def spectra(self, isotopes: Sequence[Isotope]) -> dict[str, Array]:
        """Return each spectrum and its fit, as means over bands that widen with frequency."""
        curves = np.full((3, len(isotopes), BANDS), np.nan)
        for isotope, (spectrum, fit) in self._fits.items():
            each = spectrum.frequency, spectrum.power, fit.power
            curves[:, isotopes.index(isotope)] = [_in_bands(values) for values in each]
        return dict(zip(("frequency", "power", "fitted_power"), curves, strict=True))


def as_oxygen18(isotope: Isotope, settings: Settings) -> float:
    """Return the factor of Eq. 2, which turns an isotope's length into that of δ18O."""
    temperature = DEFAULT_TEMPERATURE if settings.temperature is None else settings.temperature
    return float(oxygen18_equivalent(isotope, temperature, settings.deuterium))


def _measurement_variance(isotope: Isotope, spacing: float, settings: Settings) -> float:
    """Return the σ² that measurement adds. With no instrument, samples are cut end to end."""
    instrument = settings.instrument_length
    if isotope == "dD" and settings.instrument_length_dD is not None:
        instrument = settings.instrument_length_dD
    sample_length = settings.sample_length
    if sample_length is None:
        sample_length = 0.0 if instrument else spacing
    return instrument**2 + sampling_variance(sample_length)


def _in_bands(values: Array) -> Array:
    steps = np.arange(BANDS + 1)
    edges = 2 + steps + np.round((values.size - 2 - BANDS) * (steps / BANDS) ** 2.5).astype(int)
    return np.add.reduceat(values, edges[:-1]) / np.diff(edges)
