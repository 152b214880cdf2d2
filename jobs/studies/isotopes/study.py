"""The `isotopes` study: each member tabulates the model once, and inverts every core with it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Array, Labelled, Variable
from firnfleet.jobs.studies.base import DerivedResults
from firnfleet.jobs.studies.common.isotope_study import ISOTOPES, ModelStudy
from firnfleet.jobs.studies.common.upstream import Upstream, read_upstream
from firnfleet.jobs.studies.isotopes import linear, stack
from firnfleet.jobs.studies.isotopes.budget import TERMS
from firnfleet.jobs.studies.isotopes.data import Core, read_cores
from firnfleet.jobs.studies.isotopes.reconstruction import AMBIGUOUS, TEMPERATURES, Reconstruction
from firnfleet.jobs.studies.isotopes.results import derive_results
from firnfleet.jobs.studies.isotopes.settings import IsotopeParameters

if TYPE_CHECKING:
    import xarray as xr

_ERRORS = ("d18O_sd", "dD_sd", "o17_excess_sd")


class Isotopes(ModelStudy[IsotopeParameters]):
    """The nonlinear reconstruction, of one core or several."""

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
        self._prepare_errors()
        self._warn_of_choices()

    def member(
        self, settings: IsotopeParameters, rng: np.random.Generator | None = None
    ) -> dict[str, Array]:
        """Invert every core. Without `rng`, use no noise and the mean upstream correction."""
        reconstruction = self.reconstruction(settings)
        outputs: dict[str, Array] = {}
        for core in self.cores:
            water = core.water(settings, rng if self.job.sweep else None)
            found = reconstruction(water)
            if linear.is_wanted(settings):
                found |= linear.compare(core, reconstruction, water, found)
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
        return derive_results(self, self.cores, self.member, result, self.stack_edges)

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
        corrected = ", corrected for sea water" if "seawater" in self.job.data else ""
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
        return read_upstream(self, core.age)

    def _prepare_errors(self) -> None:
        if not any(any(self.options(name)) for name in _ERRORS):
            return
        if self.job.sweep:
            self.uses_rng = True
        else:
            self.warnings.append(
                "Measurement errors are drawn only in a sweep, so this single run has none. Add "
                '[sweep] with design = "random" and some members.'
            )

    def _warn_of_choices(self) -> None:
        own_relation = self.is_changed("surface_slope") or self.is_changed("surface_intercept")
        if "hemisphere" not in self.job.parameters:
            self.notes.append(
                "The job sets no hemisphere, so it has the defaults, which are Antarctic: a "
                f"southern source{'' if own_relation else ' and the Antarctic surface relation'}. "
                'For a northern core set parameters.hemisphere = "north", surface_slope and '
                'surface_intercept; else set hemisphere = "south".'
            )
        if "north" in self.options("hemisphere") and not own_relation:
            self.warnings.append(
                "The climatology is northern, but surface temperature comes from the Antarctic "
                "relation to condensation temperature. Give your site's own as "
                "parameters.surface_slope and parameters.surface_intercept."
            )
        if self.settings.reconstruct_humidity:
            self.warnings.append(
                "reconstruct_humidity is experimental. The model does not match the 17O excess of "
                "Antarctic snow well enough to constrain it, small changes in supersaturation move "
                "the answer far, and many samples have more than one solution."
            )


STUDY = Isotopes
