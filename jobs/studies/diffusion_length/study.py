"""The `diffusion-length` study: a spectral fit to each window of an isotope record."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from firnfleet.ensemble.model.variables import Labelled, Outputs
from firnfleet.jobs.config.jobfile import Job
from firnfleet.jobs.statistics.spectral_fit import Unresolved
from firnfleet.jobs.studies.base import DerivedResults, Study
from firnfleet.jobs.studies.diffusion_length.agreement import compare_isotopes
from firnfleet.jobs.studies.diffusion_length.data import read_core
from firnfleet.jobs.studies.diffusion_length.estimates import DEFAULT_TEMPERATURE, FittedWindow
from firnfleet.jobs.studies.diffusion_length.results import (
    PEAK_FREQUENCY,
    SPECTRA,
    gather_windows,
    length_variables,
)
from firnfleet.jobs.studies.diffusion_length.settings import Settings

if TYPE_CHECKING:
    import xarray as xr


class DiffusionLength(Study[Settings]):
    """Eqs. 1 and 2 of Kahle et al. (2021), with their corrections."""

    parameters = Settings
    answers = ("diffusion_length",)
    tables = ("record", "spectra", "ages", "borehole")
    citations = (
        "Kahle, E. C., et al. (2021). Reconstruction of temperature, accumulation rate, and "
        "layer thinning from an ice core at South Pole, using a statistical inverse method. "
        "Journal of Geophysical Research: Atmospheres 126, e2020JD033300.",
    )

    @classmethod
    def variant(cls, job: Job) -> type[Study[Settings]]:
        return WholeCoreMembers if job.sweep or job.change else WindowMembers

    def prepare(self) -> None:
        self.core = core = read_core(self)
        self.coordinates["depth"] = Labelled(core.depths, "m", "Depth of the window", ("depth",))
        if core.ages is not None:
            self.ages["depth"] = np.interp(core.depths, *core.ages, left=np.nan, right=np.nan)
            self.coordinates["age"] = Labelled(self.ages["depth"], "yr BP", "Age", ("depth",))
        if self.settings.temperature is None and core.isotopes != ["d18O"]:
            self.notes.append(
                f"δD and δ17O are converted to δ18O at {DEFAULT_TEMPERATURE:g} °C. Set "
                "temperature: ten degrees change the length from δD by 1 %."
            )
        self.lengths = length_variables(core.isotopes, solid_ice=core.column is not None)


class WindowMembers(DiffusionLength):
    """Each member is one window, so that a single run spreads over the workers."""

    def prepare(self) -> None:
        super().prepare()
        if self.settings.annual_peak:
            self.lengths["peak_frequency"] = PEAK_FREQUENCY
        self.variables |= self.lengths | SPECTRA
        length = self.lengths["diffusion_length"]
        self.gathered["diffusion_length"] = replace(length, dims=("depth",))
        self.coordinates["isotope"] = Labelled(self.core.isotopes, "1", "Isotope", ("isotope",))

    def pieces(self) -> Mapping[str, Labelled]:
        return {"window_depth": Labelled(self.core.depths, "m", "Depth of the member's window")}

    def evaluate(self, values: Mapping[str, Any], rng: np.random.Generator) -> Outputs:
        """Return one window's lengths and spectra. If none is resolved, the member fails."""
        index = int(np.searchsorted(self.core.depths, values["window_depth"]))
        fitted = FittedWindow(self.core.windows[index], self.settings)
        return {
            **dict.fromkeys(self.lengths, np.nan),
            **fitted.lengths(self.settings, self.core.column),
            **fitted.spectra(self.core.isotopes),
        }

    def postprocess(self, result: xr.DataTree) -> DerivedResults:
        return gather_windows(result, self.core.depths, self.lengths, self.settings)


class WholeCoreMembers(DiffusionLength):
    """Each member is the whole core, as `[sweep]` and `[change]` need it to be."""

    def prepare(self) -> None:
        super().prepare()
        for name, variable in self.lengths.items():
            self.variables[name] = replace(variable, dims=("depth",))

    def member(self, settings: Settings, rng: np.random.Generator) -> Outputs:
        """Return every window's lengths, with NaN where none is resolved."""
        outputs = {name: np.full(len(self._fitted), np.nan) for name in self.lengths}
        for index, fitted in enumerate(self._fitted):
            with contextlib.suppress(Unresolved):
                found = fitted.lengths(settings, self.core.column)
                for name, series in outputs.items():
                    series[index] = found.get(name, np.nan)
        return outputs

    def postprocess(self, result: xr.DataTree) -> DerivedResults:
        """Compare the isotopes, in the mean over the members."""
        mean = result["summary"].to_dataset().sel(statistic="mean")
        series = {name: mean[name].values for name in self.lengths}
        return compare_isotopes(series, self.core.depths, self.settings)

    @cached_property
    def _fitted(self) -> list[FittedWindow]:
        """All members share the fits, since a sweep can vary only the corrections."""
        return [FittedWindow(window, self.settings) for window in self.core.windows]


STUDY = DiffusionLength
