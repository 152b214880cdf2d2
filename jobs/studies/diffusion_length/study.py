"""The `diffusion-length` study: a spectral fit to each window of an isotope record."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from firnfleet.ensemble.model.variables import Array, Labelled, Outputs
from firnfleet.jobs.config.jobfile import Job
from firnfleet.jobs.statistics.spectral_fit import Unresolved
from firnfleet.jobs.studies.base import STORED_DRAWS, DerivedResults, Study
from firnfleet.jobs.studies.diffusion_length.agreement import (
    DISAGREE,
    compare_isotopes,
    disagreement,
)
from firnfleet.jobs.studies.diffusion_length.data import read_core
from firnfleet.jobs.studies.diffusion_length.estimates import (
    DEFAULT_TEMPERATURE,
    UNKNOWN_INSTRUMENT,
    CoreFits,
)
from firnfleet.jobs.studies.diffusion_length.fitting import FittedWindow
from firnfleet.jobs.studies.diffusion_length.results import (
    PEAK_FREQUENCY,
    SHAPES,
    SPECTRA,
    along_depth,
    as_series,
    gather_windows,
    length_variables,
    whole_errors,
)
from firnfleet.jobs.studies.diffusion_length.settings import Settings

if TYPE_CHECKING:
    import xarray as xr


class DiffusionLength(Study[Settings]):
    """Eqs. 1 and 2 of Kahle et al. (2021), with their corrections."""

    version = 3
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
        if self.settings.instrument_length is None and self.settings.sample_length is None:
            self.notes.append(
                "The samples are taken as cut end to end, and the errors allow for an instrument "
                f"that smooths by {UNKNOWN_INSTRUMENT:g} m. Set instrument_length or sample_length "
                "to narrow them."
            )
        self.lengths = length_variables(core.isotopes, solid_ice=core.column is not None)

    def weigh(self, fits: Mapping[str, Array], windows: slice = slice(None)) -> CoreFits:
        """Weigh the shapes of spectrum by the `fits` of some of the `windows`, or of all."""
        return CoreFits(self.core.depths[windows], self.core.isotopes, fits, self.settings)


class WindowMembers(DiffusionLength):
    """Each member is one window, so that a single run spreads over the workers."""

    def prepare(self) -> None:
        super().prepare()
        if self.settings.annual_peak:
            self.lengths["peak_frequency"] = PEAK_FREQUENCY
        self.variables |= self.lengths | SPECTRA | SHAPES
        length = self.lengths["diffusion_length"]
        self.gathered["diffusion_length"] = replace(length, dims=("depth",))
        self.coordinates["isotope"] = Labelled(self.core.isotopes, "1", "Isotope", ("isotope",))

    def pieces(self) -> Mapping[str, Labelled]:
        return {"window_depth": Labelled(self.core.depths, "m", "Depth of the member's window")}

    def evaluate(self, values: Mapping[str, Any], rng: np.random.Generator) -> Outputs:
        """Return one window's fits, and its lengths by those alone. If it has none, it fails."""
        index = int(np.searchsorted(self.core.depths, values["window_depth"]))
        fitted = FittedWindow(self.core.windows[index], self.settings)
        shapes = fitted.shapes(self.core.isotopes)
        alone = self.weigh({name: shapes[name][None] for name in SHAPES}, slice(index, index + 1))
        series = as_series(alone.lengths(self.settings, self.core.column))
        lengths = {name: each[0] for name, each in series.items()}
        if np.isnan(lengths["diffusion_length"]):
            depth = self.core.depths[index]
            raise Unresolved(f"no diffusion length at {depth:g} m: {fitted.why_unresolved()}")
        if self.settings.annual_peak:
            lengths["peak_frequency"] = fitted.peak_frequency
        return lengths | shapes | fitted.spectra(self.core.isotopes)

    def postprocess(self, result: xr.DataTree) -> DerivedResults:
        """Find the lengths again, with the shapes weighed by all of the windows."""
        depths = self.core.depths
        fits = self.weigh(along_depth(result, depths, SHAPES))
        estimates = fits.lengths(self.settings, self.core.column)
        derived = gather_windows(result, depths, estimates, self.lengths, self.settings)
        rng, overlap = np.random.default_rng(self.job.seed), self.settings.overlap
        draws = estimates["diffusion_length"].draws(STORED_DRAWS, overlap, rng)
        return replace(derived, whole_draws={"diffusion_length": draws})


class WholeCoreMembers(DiffusionLength):
    """Each member is the whole core, as `[sweep]` and `[change]` need it to be."""

    def prepare(self) -> None:
        super().prepare()
        for name, variable in self.lengths.items():
            self.variables[name] = replace(variable, dims=("depth",))
        if len(self.core.isotopes) > 1:
            self.variables["isotopes_disagree"] = DISAGREE

    def member(self, settings: Settings, rng: np.random.Generator) -> Outputs:
        """Return every window's lengths, with NaN where none is resolved.

        `NAME_sd_change` is the error of `NAME_change`, not the change in the error.
        """
        estimates = self.fits.lengths(settings, self.core.column)
        outputs: dict[str, Any] = as_series(estimates)
        if "isotopes_disagree" in self.variables:
            outputs["isotopes_disagree"] = disagreement(estimates, settings)
        for suffix, pair in self.job.changes.items():
            ages = self.ages["depth"]
            periods = {key: (ages >= young) & (ages <= old) for key, (young, old) in pair}
            for name, each in estimates.items():
                outputs[f"{name}_sd_change{suffix}"] = each.change_sd(settings.overlap, **periods)
        return outputs

    def postprocess(self, result: xr.DataTree) -> DerivedResults:
        """Give each length its whole error, and compare the isotopes as most members do."""
        mean = result["summary"].to_dataset().sel(statistic="mean")
        series = {name: mean[name].values for name in self.lengths}
        flags = np.round(mean.get("isotopes_disagree", np.nan))
        endings = ["", *(f"_change{suffix}" for suffix in self.job.changes)]
        lengths = [name for name in self.lengths if f"{name}_sd" in self.lengths]
        errors = whole_errors(result, {n + end: f"{n}_sd{end}" for n in lengths for end in endings})
        agreement = compare_isotopes(series, np.asarray(flags), self.core.depths)
        groups = {**agreement.groups, **errors.groups}
        return replace(agreement, groups=groups, total_sd=errors.total_sd)

    @cached_property
    def fits(self) -> CoreFits:
        """All members share the fits, since a sweep can vary only the corrections."""
        core = self.core
        each = [FittedWindow(w, self.settings).shapes(core.isotopes) for w in core.windows]
        return self.weigh({name: np.array([fit[name] for fit in each]) for name in SHAPES})


STUDY = DiffusionLength
