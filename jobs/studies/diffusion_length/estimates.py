"""From the windows' fits to diffusion lengths: the corrections, the mean and the whole error."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz

from firnfleet.jobs.statistics.spectral_shapes import DRAWS, draw_shapes
from firnfleet.jobs.statistics.whittle import Mask
from firnfleet.jobs.studies.diffusion_length.settings import SUFFIXES, Settings
from firnfleet.jobs.studies.diffusion_length.windows import Profile
from firnfleet.physics.arrays import Array
from firnfleet.physics.firn.diffusion import Isotope, oxygen18_equivalent
from firnfleet.physics.firn.smoothing import sampling_variance, solid_ice_variance
from firnfleet.physics.firn.thinning import dansgaard_johnsen

DEFAULT_TEMPERATURE = -40.0
"""°C, for Eq. 2 where the job gives none. The factor for δD changes by 0.12 % a degree."""
UNKNOWN_INSTRUMENT = 0.01
"""In m. Its square is the error of σ² if the job does not say how the record was measured."""
SOLID_ICE_ERROR = 0.5
"""The relative error of σ_ice², which a few kelvin in the ice's past temperature would cause."""
OTHER_SHAPES = 0.025
"""The relative error of a length from shapes of spectrum that are not among those fitted."""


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


class Estimate(NamedTuple):
    """A length at each window, in m. All its parts are NaN where there is none."""

    value: Array
    fit_sd: Array
    """The error that is each window's own."""
    shared: Array
    """The errors that windows share: a row for each independent cause, at one s.d. of it."""

    @property
    def sd(self) -> Array:
        """The whole error."""
        return np.sqrt(self.fit_sd**2 + np.sum(self.shared**2, axis=0))

    def less(self, variance: Array, errors: Array) -> Estimate:
        """Return √(σ² − `variance`), where `errors` are the shared errors of that variance."""
        squared = self.value**2 - variance
        value = np.sqrt(np.where(squared > 0, squared, np.nan))
        shared = np.vstack([self.shared * self.value, -errors / 2]) / value
        return Estimate(value, self.fit_sd * self.value / value, shared)

    def change_sd(self, overlap: float, *, earlier: Mask, later: Mask) -> float:
        """Return the error of the mean over the windows `later`, minus that over `earlier`."""
        known, weights = np.isfinite(self.value), np.zeros(self.value.size)
        for sign, period in ((-1, earlier & known), (1, later & known)):
            if not period.any():
                return np.nan
            weights[period] += sign / period.sum()
        own = np.where(known, weights * self.fit_sd, 0)
        shared = self.shared[:, known] @ weights[known]
        return float(np.sqrt(own @ _correlation(overlap, own.size) @ own + shared @ shared))

    def draws(self, count: int, overlap: float, rng: np.random.Generator) -> Array:
        """Return draws along (draw, window) that have the whole error."""
        root = np.linalg.cholesky(_correlation(overlap, self.value.size))
        own = self.fit_sd * (rng.standard_normal((count, self.value.size)) @ root.T)
        return self.value + own + rng.standard_normal((count, len(self.shared))) @ self.shared


def _correlation(overlap: float, windows: int) -> Array:
    """Return that of the windows' fits, which is the share of their samples that is the same."""
    return toeplitz(np.maximum(1 - (1 - overlap) * np.arange(windows), 0))


class CoreFits:
    """The uncorrected lengths of the windows at `depths`, averaged over the shapes of spectrum.

    `fits` has the variables of `results.SHAPES`, each with a first axis along the windows. If they
    hold no evidence of the shape, the lengths stay those of Eq. 1 and only their errors grow.
    """

    def __init__(
        self,
        depths: Array,
        isotopes: Sequence[Isotope],
        fits: Mapping[str, Array],
        settings: Settings,
    ) -> None:
        self._depths = depths
        self._spacing = dict(zip(isotopes, fits["spacing"].T, strict=True))
        evidence = (1 - settings.overlap) * np.nan_to_num(fits["shape_log_likelihood"])
        shapes, other = draw_shapes(evidence), OTHER_SHAPES * settings.fit_shape
        self._uncorrected: dict[Isotope, Estimate] = {}
        for row, isotope in enumerate(isotopes):
            drawn = np.arange(depths.size), row, shapes
            lengths, sds = fits["shape_length"][drawn], fits["shape_length_sd"][drawn]
            plain = fits["shape_length"][:, row, 0]
            mean = lengths.mean(axis=0) if evidence.any() else plain
            shared = np.vstack([(lengths - mean) / np.sqrt(DRAWS), other * mean])
            self._uncorrected[isotope] = Estimate(mean, np.sqrt(np.mean(sds**2, axis=0)), shared)

    def lengths(self, settings: Settings, column: IceColumn | None) -> dict[str, Estimate]:
        """Return each isotope's length before and after the corrections, and their mean as δ18O."""
        found, equivalents, solid = {}, [], np.zeros(self._depths.size)
        if column:
            solid = np.array([column.solid_ice_variance(each, settings) for each in self._depths])
            shared = SOLID_ICE_ERROR / 2 * np.sqrt([solid])
            found["solid_ice_length"] = Estimate(np.sqrt(solid), 0 * solid, shared)
        for isotope, uncorrected in self._uncorrected.items():
            name = f"sigma{SUFFIXES[isotope]}"
            variance, error = _measurement_variance(isotope, self._spacing[isotope], settings)
            errors = np.array([np.full(solid.size, error), SOLID_ICE_ERROR * solid])
            found[f"{name}_uncorrected"] = uncorrected
            found[name] = uncorrected.less(solid + variance, errors)
            equivalents.append(as_oxygen18(isotope, settings) * np.vstack(found[name]))
        # The isotopes record the same snowfall, so the error of their mean is their mean error.
        # Where they disagree, any of them may be the one that is right.
        each = np.ma.masked_invalid(equivalents)
        mean, scatter = each.mean(axis=0).filled(np.nan), each[:, 0].std(axis=0).filled(np.nan)
        whole = Estimate(mean[0], np.hypot(mean[1], scatter), mean[2:])
        return {"diffusion_length": whole, **found}


def as_oxygen18(isotope: Isotope, settings: Settings) -> float:
    """Return the factor of Eq. 2, which turns an isotope's length into that of δ18O."""
    temperature = DEFAULT_TEMPERATURE if settings.temperature is None else settings.temperature
    return float(oxygen18_equivalent(isotope, temperature, settings.deuterium))


def _measurement_variance(
    isotope: Isotope, spacing: Array, settings: Settings
) -> tuple[Array | float, float]:
    """Return the σ² that measurement adds, and its error. By default samples are cut end to end."""
    instrument, sample_length = settings.instrument_length, settings.sample_length
    if isotope == "dD" and settings.instrument_length_dD is not None:
        instrument = settings.instrument_length_dD
    error = UNKNOWN_INSTRUMENT**2 if instrument is None and sample_length is None else 0.0
    if sample_length is None and not instrument:
        return np.array([sampling_variance(each) for each in spacing]), error
    return (instrument or 0) ** 2 + sampling_variance(sample_length or 0), error
