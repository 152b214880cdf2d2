"""The two ways to divide a job into members. Each gives the study's methods of the same names."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from firnfleet.ensemble.model.variables import Labelled, Outputs
from firnfleet.jobs.statistics.spectral_fit import Unresolved
from firnfleet.jobs.studies.base import DerivedResults, Study
from firnfleet.jobs.studies.diffusion_length.agreement import compare_isotopes
from firnfleet.jobs.studies.diffusion_length.data import Core
from firnfleet.jobs.studies.diffusion_length.estimates import FittedWindow
from firnfleet.jobs.studies.diffusion_length.results import (
    SPECTRA,
    gather_windows,
    length_variables,
)
from firnfleet.jobs.studies.diffusion_length.settings import Settings

if TYPE_CHECKING:
    import xarray as xr


class WindowMembers:
    """Each member is one window, so that a single run spreads over the workers."""

    def __init__(self, study: Study[Settings], core: Core) -> None:
        self._settings, self._core = study.settings, core
        self._depths, self._isotopes = core.depths, core.isotopes
        self._lengths = length_variables(
            self._isotopes, solid_ice=core.column is not None, peak=study.settings.annual_peak
        )
        self.variables = self._lengths | SPECTRA
        self.coordinates = {"isotope": Labelled(self._isotopes, "1", "Isotope", ("isotope",))}

    def pieces(self) -> Mapping[str, Labelled]:
        return {"window_depth": Labelled(self._depths, "m", "Depth of the member's window")}

    def evaluate(self, values: Mapping[str, Any]) -> Outputs:
        """Return one window's lengths and spectra. If none is resolved, the member fails."""
        window = self._core.windows[int(np.searchsorted(self._depths, values["window_depth"]))]
        fitted = FittedWindow(window, self._settings)
        return {
            **dict.fromkeys(self._lengths, np.nan),
            **fitted.lengths(self._settings, self._core.column),
            **fitted.spectra(self._isotopes),
        }

    def postprocess(self, result: xr.DataTree) -> DerivedResults:
        return gather_windows(result, self._depths, self._lengths, self._settings)


class WholeCoreMembers:
    """Each member is the whole core, as `[sweep]` and `[change]` need it to be."""

    def __init__(self, study: Study[Settings], core: Core) -> None:
        self._study, self._core = study, core
        lengths = length_variables(core.isotopes, solid_ice=core.column is not None, peak=False)
        self.variables = {name: replace(each, dims=("depth",)) for name, each in lengths.items()}
        self.coordinates: dict[str, Labelled] = {}

    def pieces(self) -> None:
        return None

    def evaluate(self, values: Mapping[str, Any]) -> Outputs:
        """Return every window's lengths, with NaN where none is resolved."""
        settings = self._study.vary(values)
        outputs = {name: np.full(len(self._fitted), np.nan) for name in self.variables}
        for index, fitted in enumerate(self._fitted):
            with contextlib.suppress(Unresolved):
                for name, value in fitted.lengths(settings, self._core.column).items():
                    if name in outputs:
                        outputs[name][index] = value
        return outputs

    def postprocess(self, result: xr.DataTree) -> DerivedResults:
        """Compare the isotopes, in the mean over the members."""
        mean = result["summary"].to_dataset().sel(statistic="mean")
        series = {name: mean[name].values for name in self.variables}
        return compare_isotopes(series, self._core.depths, self._study.settings)

    @cached_property
    def _fitted(self) -> list[FittedWindow]:
        """The fits, which no parameter that may vary can change."""
        return [FittedWindow(window, self._study.settings) for window in self._core.windows]
