"""The `isotopes` study: each member tabulates the model once, and inverts every core with it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Array, Labelled, Outputs, Variable
from firnfleet.jobs.studies.base import DerivedResults
from firnfleet.jobs.studies.change import with_changes
from firnfleet.jobs.studies.common.isotope_study import ISOTOPES, ModelStudy
from firnfleet.jobs.studies.common.upstream import Upstream, read_upstream
from firnfleet.jobs.studies.isotopes import linear, stack
from firnfleet.jobs.studies.isotopes.budget import TERMS, Budget
from firnfleet.jobs.studies.isotopes.data import Core, read_cores
from firnfleet.jobs.studies.isotopes.outside import blank_outside
from firnfleet.jobs.studies.isotopes.reconstruction import AMBIGUOUS, TEMPERATURES, Reconstruction
from firnfleet.jobs.studies.isotopes.results import derive_results
from firnfleet.jobs.studies.isotopes.settings import IsotopeParameters
from firnfleet.jobs.studies.isotopes.surface import reconstruct_surface

if TYPE_CHECKING:
    import xarray as xr

_ERRORS = ("d18O_sd", "dD_sd", "o17_excess_sd")
_ONLY_ANTARCTIC = -48.0
"""In ‰: the fifth percentile of δ¹⁸O is below this in no 3000 years of NEEM, in Greenland."""


class Isotopes(ModelStudy[IsotopeParameters]):
    """The nonlinear reconstruction, of one core or several."""

    version = 3
    parameters = IsotopeParameters
    answers = ("*surface_temperature",)
    tables = ("record", "record_*", "seawater", "climatology", "upstream")
    dependent_keys: ClassVar = {
        **ModelStudy.dependent_keys,
        "cold_source_weight": ("cold_sources", "fixed"),
    }

    def prepare(self) -> None:
        super().prepare()
        self.cores = read_cores(self)
        self.blends_cold_sources = self.options("cold_sources") != ["ignore"]
        self.coordinates["term"] = Labelled(list(TERMS), "1", "source of uncertainty", ("term",))
        if linear.is_wanted(self.settings):
            self.coordinates |= linear.coordinates(self.settings)
        for core in self.cores:
            linear.windows(core, self.settings)
            self._describe(core)
        self.stack_edges = stack.prepare(self, self.cores)
        self.upstream = self._prepare_upstream()
        self._check_hemisphere()
        if self.job.sweep and any(any(self.options(name)) for name in _ERRORS):
            self.uses_rng = True
        if self.settings.reconstruct_humidity:
            self.warnings.append(
                "reconstruct_humidity is experimental. The model does not match the 17O excess of "
                "Antarctic snow well enough to constrain it, small changes in supersaturation move "
                "the answer far, and many samples have more than one solution."
            )

    def member(
        self, settings: IsotopeParameters, rng: np.random.Generator | None = None
    ) -> dict[str, Array]:
        """Invert every core, and take the changes. Only a sweep draws from `rng`."""
        outputs = self._with_changes(self.reconstruct(settings, rng if self.job.sweep else None))
        return blank_outside(self, self.cores, outputs, self.stack_edges)

    def reconstruct(
        self,
        settings: IsotopeParameters,
        rng: np.random.Generator | None = None,
        stretch: float = 0.0,
    ) -> dict[str, Array]:
        """Return every series, with the samples near the model's range moved to its edge.

        Without `rng`, use no noise and the mean upstream correction. The surface's departure from
        today is raised by the fraction `stretch`.
        """
        reconstruction = self.reconstruction(settings)
        outputs: dict[str, Array] = {}
        for core in self.cores:
            water = core.water(settings, rng)
            found = reconstruction(water)
            found["surface_temperature"] = reconstruct_surface(
                core, settings, found["condensation_temperature"], stretch
            )
            if linear.is_wanted(settings):
                found |= linear.compare(core, reconstruction, water, found, stretch)
            if self.upstream and core is self.cores[0]:
                source, temperature = self.upstream.draw(rng), found["surface_temperature"]
                found |= source.correct(settings, temperature=temperature, d18O=water.d18O)
            outputs |= {core.prefix + name: values for name, values in found.items()}
        if self.stack_edges is not None:
            outputs |= stack.temperatures(self.cores, outputs, self.stack_edges)
        return outputs

    def reconstruction(self, settings: IsotopeParameters) -> Reconstruction:
        """Return the inversion that the settings describe."""
        return Reconstruction(self.model(settings), settings, self.blends_cold_sources)

    def postprocess(self, result: xr.DataTree) -> DerivedResults:
        budget = Budget(self, self.cores, self.reconstruct)
        return derive_results(self, budget, self.member(self.base), result, self.stack_edges)

    @cached_property
    def _with_changes(self) -> Callable[[Outputs], Outputs]:
        return with_changes(self, dict)

    def _describe(self, core: Core) -> None:
        series = {**TEMPERATURES, "ambiguous": AMBIGUOUS}
        if self.settings.reconstruct_humidity:
            series["source_humidity"] = Variable("%", "source relative humidity (experimental)")
        if self.blends_cold_sources:
            series["cold_source_share"] = Variable("1", "weight of the source below 0 °C")
        variables = {name: replace(variable, dims=(core.dim,)) for name, variable in series.items()}
        variables["out_of_reach"] = Variable("1", "samples outside the model's range")
        if linear.is_wanted(self.settings):
            variables |= linear.variables(core)
        self._add_variables(core, variables)

        if core.age is not None:
            self.ages[core.dim] = core.age
        for name, values, units in (("age", core.age, "yr BP"), ("depth", core.depth, "m")):
            if values is not None:
                self.coordinates[core.prefix + name] = Labelled(values, units, name, (core.dim,))
        water = core.water(self.base)
        is_corrected = "seawater" in self.job.data or self.settings.seawater_corrected
        corrected = ", corrected for sea water" if is_corrected else ""
        for name, isotope in ISOTOPES.items():
            if name != "o17_excess" or water.oxygen_17 is not None:
                self.observed[core.prefix + name] = Labelled(
                    getattr(water, name), isotope.units, isotope.long_name + corrected, (core.dim,)
                )
        if core.temperature is not None:
            self.observed[f"{core.prefix}temperature"] = Labelled(
                core.temperature, "°C", "observed surface temperature", (core.dim,)
            )

    def _add_variables(self, core: Core, variables: Mapping[str, Variable]) -> None:
        suffix = f" at {core.name}" if core.name else ""
        for name, variable in variables.items():
            long_name = variable.long_name + suffix
            self.variables[core.prefix + name] = replace(variable, long_name=long_name)

    def _prepare_upstream(self) -> Upstream | None:
        if "upstream" not in self.job.data:
            return None
        core = self.cores[0]
        if core.name and len(self.cores) > 1:
            raise InputError(
                "data.upstream describes the flow to one core. Make that core's table the plain "
                "[data.record], and keep [data.record_NAME] for the others."
            )
        if core.age is None:
            raise InputError(
                f"data.upstream is matched to the samples by age, and {core.key} has no ages. "
                "Name their column, or remove [data.upstream]."
            )
        self._add_variables(core, Upstream.variables(core.dim, "temperature", "d18O"))
        upstream = read_upstream(self, core.age)
        if upstream and len(upstream.histories) == 1 and not upstream.sd.any():
            self.notes.append("Values at the site take the source's height as exact.")
        return upstream

    def _check_hemisphere(self) -> None:
        """Refuse to apply the Antarctic surface relation to a core that may be northern."""
        given = {*self.job.parameters, *self.priors}
        for core in self.cores:
            if "hemisphere" not in given and np.nanpercentile(core.d18O, 5) > _ONLY_ANTARCTIC:
                raise InputError(
                    f"{core.key} could be from either hemisphere, by its δ18O. Set "
                    'parameters.hemisphere = "south" or "north".'
                )
        if "north" in self.options("hemisphere") and "surface_slope" not in given:
            raise InputError(
                "A northern core needs parameters.surface_slope: the change of condensation "
                "temperature through time, for each kelvin at the surface. Between glacial and "
                "Holocene in central Greenland it is about 0.42."
            )


STUDY = Isotopes
