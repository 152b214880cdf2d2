"""The `diffusion-length` study: a spectral fit to each window of an isotope record."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from firnfleet.ensemble.model.variables import Labelled, Outputs
from firnfleet.jobs.studies.base import DerivedResults, Study
from firnfleet.jobs.studies.diffusion_length.data import read_core
from firnfleet.jobs.studies.diffusion_length.estimates import DEFAULT_TEMPERATURE
from firnfleet.jobs.studies.diffusion_length.layouts import WholeCoreMembers, WindowMembers
from firnfleet.jobs.studies.diffusion_length.settings import Settings

if TYPE_CHECKING:
    import xarray as xr


class DiffusionLength(Study[Settings]):
    """Eqs. 1 and 2 of Kahle et al. (2021), with their corrections."""

    parameters = Settings
    tables = ("record", "spectra", "ages", "borehole")
    citations = (
        "Kahle, E. C., et al. (2021). Reconstruction of temperature, accumulation rate, and "
        "layer thinning from an ice core at South Pole, using a statistical inverse method. "
        "Journal of Geophysical Research: Atmospheres 126, e2020JD033300.",
    )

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
        layout = WholeCoreMembers if self.job.sweep or self.job.change else WindowMembers
        self.layout: WholeCoreMembers | WindowMembers = layout(self, core)
        self.variables |= self.layout.variables
        length = self.variables["diffusion_length"]
        self.gathered["diffusion_length"] = replace(length, dims=("depth",))
        self.coordinates |= self.layout.coordinates

    def pieces(self) -> Mapping[str, Labelled] | None:
        return self.layout.pieces()

    def evaluate(self, values: Mapping[str, Any], rng: np.random.Generator) -> Outputs:
        return self.layout.evaluate(values)

    def postprocess(self, result: xr.DataTree) -> DerivedResults:
        return self.layout.postprocess(result)


STUDY = DiffusionLength
