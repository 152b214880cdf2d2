"""The keys of `[parameters]` in the `diffusion-length` study."""

from typing import Any, Self

from pydantic import field_validator, model_validator

from firnfleet.jobs.config.parameters import Parameters, parameter
from firnfleet.jobs.statistics.spectral_fit import MAX_LENGTH
from firnfleet.physics.firn.diffusion import Deuterium, Isotope

SUFFIXES: dict[Isotope, str] = {"d18O": "18", "d17O": "17", "dD": "D"}
SYMBOLS: dict[Isotope, str] = {"d18O": "δ18O", "d17O": "δ17O", "dD": "δD"}


class Settings(Parameters):
    """The windows and the fit, which are fixed, and the corrections, which a sweep may vary."""

    window: float | None = parameter(None, "m", "Length of a window", fixed=True, gt=0)
    window_years: float | None = parameter(None, "yr", "Duration of a window", fixed=True, gt=0)
    overlap: float = parameter(
        0.0, "1", "Share of a window that lies in the next", fixed=True, ge=0, le=0.95
    )
    max_gap: float | None = parameter(None, "m", "Widest gap to interpolate", fixed=True, gt=0)
    min_frequency: float = parameter(0.0, "1/m", "Frequency above which to fit", fixed=True, ge=0)
    exclude_frequencies: tuple[tuple[float, float], ...] = parameter(
        (), "1/m", "Bands of frequency to leave out of the fit", fixed=True
    )
    annual_peak: bool = parameter(True, "1", "Whether the fit may have an annual peak", fixed=True)
    fit_shape: bool = parameter(True, "1", "Whether the spectrum's shape is unknown", fixed=True)
    blank_spikes: bool = parameter(True, "1", "Whether to blank spikes and steps", fixed=True)
    max_length: float = parameter(MAX_LENGTH, "m", "Longest length to fit", fixed=True, ge=0.01)

    instrument_length: float | None = parameter(
        None, "m", "Smoothing by the instrument", ge=0, le=0.1
    )
    instrument_length_dD: float | None = parameter(
        None, "m", "Smoothing of δD by the instrument", ge=0, le=0.1
    )
    sample_length: float | None = parameter(None, "m", "Length of a discrete sample", ge=0, le=2)
    temperature: float | None = parameter(None, "°C", "Temperature of the firn", gt=-80, le=0)
    deuterium: Deuterium = parameter("merlivat", "1", "Ice-vapour fractionation of D")
    thickness: float | None = parameter(None, "m", "Thickness of the ice sheet", gt=0)
    kink_height: float = parameter(0.2, "1", "Kink height over thickness", gt=0, le=1)

    @field_validator("exclude_frequencies", mode="before")
    @classmethod
    def _one_band_or_several(cls, bands: Any) -> Any:
        is_one = isinstance(bands, list | tuple) and bands and isinstance(bands[0], int | float)
        return [bands] if is_one else bands

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not all(0 <= low < high for low, high in self.exclude_frequencies):
            raise ValueError(
                "exclude_frequencies: give each band as [lowest, highest], in cycles a metre"
            )
        if self.window and self.window_years:
            raise ValueError("give window (m) or window_years, not both")
        return self
