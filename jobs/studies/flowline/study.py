"""The `flowline` study: forward runs, sweeps and chains."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.inference.inverse.bounded import BoundedProblem
from firnfleet.ensemble.inference.inverse.sampling import within_bounds
from firnfleet.ensemble.inference.samplers.base import Posterior
from firnfleet.ensemble.model.variables import Array, Labelled, Outputs, Variable
from firnfleet.jobs.studies.base import DerivedResults, SamplerDefaults, Study
from firnfleet.jobs.studies.flowline import results
from firnfleet.jobs.studies.flowline.data.core import read_core
from firnfleet.jobs.studies.flowline.data.forcing import read_climate, read_firn
from firnfleet.jobs.studies.flowline.data.geometry import KILOMETRE
from firnfleet.jobs.studies.flowline.data.lines import line_names, of_line
from firnfleet.jobs.studies.flowline.data.traced import is_traced
from firnfleet.jobs.studies.flowline.model_errors import draw_departure, tied_to_picks
from firnfleet.jobs.studies.flowline.posterior import (
    ERROR_SCALES,
    LineModel,
    line_observations,
    line_problem,
    paper_sampling,
)
from firnfleet.jobs.studies.flowline.priors import (
    MODEL_PARAMETERS,
    choose_unknowns,
    prior_marginals,
)
from firnfleet.jobs.studies.flowline.settings import PUBLISHED, SENSITIVITIES, Settings
from firnfleet.jobs.studies.flowline.transect import read_transect
from firnfleet.jobs.studies.marginals import PriorMarginal
from firnfleet.physics.flowline.line import FIELDS

if TYPE_CHECKING:
    import xarray as xr

DETAILS_EVERY = 5
NEAREST_BED = 1.0
"""The core's last depth is at least this far (m) above the bed."""


class FlowLine(Study[Settings]):
    """Isochrones along a flow line, and the source of the ice in a core on it."""

    version = 3
    parameters = Settings
    answers = ("age", "accumulation")
    tables = ("line", "line_*", "isochrones", "climate", "density", "core")
    samplers: ClassVar[Mapping[str, SamplerDefaults]] = {
        "hamiltonian": SamplerDefaults(warmup=500, block=250),
        "paper": SamplerDefaults(warmup=1000, block=100, thin=1000),
    }
    citations = (
        "Gerber, T. A., et al. (2021). Upstream flow effects revealed in the EastGRIP ice core "
        "using Monte Carlo inversion of a two-dimensional ice-flow model. The Cryosphere 15, "
        "3655-3679. doi:10.5194/tc-15-3655-2021",
    )

    def prepare(self) -> None:
        tables = [name for name in self.job.data if name.startswith("line")]
        if self.settings.core_position is None and all(is_traced(self, name) for name in tables):
            self.settings = self.vary({"core_position": 0.0})  # the site of the streamlines
        self.names = line_names(self)
        self.climate, self.firn, self.core = read_climate(self), read_firn(self), read_core(self)
        self.transects = [
            read_transect(self, table, self.climate, self.firn, self.core)
            for table in self.names.values()
        ]
        self.uses_rng = bool(self.job.sweep) and any(
            role.endswith("_sd") for transect in self.transects for role in transect.geometry.given
        )
        fitted = self._prepare_chains() if self.job.chains else set()
        if len(self.transects) == 1:
            self.variables |= results.line_variables(self.transects[0], fitted)
            self.coordinates |= results.line_coordinates(self.transects[0])
            self.observed |= results.observed_data(self.transects[0])
        if self.settings.core_position is not None:
            self._prepare_core()

    def _prepare_chains(self) -> set[str]:
        """Set up the prior, and return the names of what is fitted."""
        if "isochrones" not in self.job.data:
            raise InputError("chains: there is nothing to fit. Add [data.isochrones].")
        rates = self.transects[0].geometry.strain_rate
        all_zero = rates is not None and not np.nan_to_num(rates).any()
        if all_zero and not self.settings.strain_rate_sd:
            raise InputError("Every strain rate is zero, so give parameters.strain_rate_sd.")
        self.unknowns, self._fixed = choose_unknowns(self.transects[0], self.priors)
        fitted = set(self.unknowns.slices)
        self.variables |= {
            name: Settings.variable(name) for name in SENSITIVITIES if name in fitted
        }
        self.variables["independent_picks"] = Variable(
            "1", "Independent observations that the picks count as", monitor=False
        )
        if self.settings.scale_errors:
            for kind in line_observations(self.transects[0]):
                name, long_name = ERROR_SCALES[kind]
                self.variables[name] = Variable("1", long_name, monitor=False)
        return fitted

    def _prepare_core(self) -> None:
        """Choose depths that are above the bed wherever the core may be."""
        thinnest = np.inf
        for index, transect in enumerate(self.transects):
            distance, (start, end) = transect.line.distance / KILOMETRE, self._core_range(index)
            if not distance[0] <= start <= end <= distance[-1]:
                raise InputError(
                    f"parameters.core_position: {start if start < distance[0] else end:g} km is "
                    f"off the line, which runs from {distance[0]:g} to {distance[-1]:g} km."
                )
            places = np.clip(distance, start, end)
            thinnest = min(thinnest, np.interp(places, distance, transect.geometry.thickness).min())
        step = self.settings.depth_step
        self.depths = step * np.arange(int((thinnest - NEAREST_BED) / step) + 1, dtype=float)
        self.coordinates["depth"] = Labelled(self.depths, "m", "Depth in the core", ("depth",))
        flags = ["beyond_line", "overturned", "accreted"]
        if "isochrones" in self.job.data:
            flags.append("beyond_isochrones")
        self.variables |= results.core_variables(self.settings, flags, measured=bool(self.core))
        if self.core:
            self.annual_layers = self.core.annual_layers(self.depths, step, self.firn)
            self.observed["layer_thickness"] = Labelled(
                self.annual_layers, "m", "Annual layer, as ice", ("depth",)
            )
        if self.core and self.core.time is not None:
            times = np.interp(self.depths, self.core.depth, self.core.time, np.nan, np.nan)
            ages, scale = self.settings.age_of(times), self.settings.age_scale
            self.observed["age"] = Labelled(ages, scale, "Age on the core's scale", ("depth",))

    def _core_range(self, index: int) -> tuple[float, float]:
        prior = self.priors.get("core_position")
        return prior.interval() if prior else (of_line(self.settings.core_position, index),) * 2

    def pieces(self) -> Mapping[str, Labelled] | None:
        if len(self.names) == 1:
            return None
        return {"line": Labelled(list(self.names), "1", "Name of the flow line", ("member",))}

    def member(self, settings: Settings, rng: np.random.Generator) -> Outputs:
        index = list(self.names).index(settings.line) if settings.line and self.pieces() else 0
        transect = self.transects[index]
        fields = transect.fields
        fields = transect.perturbed(fields, rng) if self.uses_rng else fields.copy()
        for row, name in enumerate(FIELDS):
            if (value := getattr(settings, name)) is not None:
                fields[row] = value
        sensitivities = np.array(
            [of_line(getattr(settings, name), index, PUBLISHED[name]) for name in SENSITIVITIES]
        )
        outputs: dict[str, Array] = {}
        if settings.core_position is not None:
            at = of_line(settings.core_position, index)
            core = transect.trace_core(fields, sensitivities, settings.scale_melt, at, self.depths)
            outputs |= self._core_outputs(core)
        if len(self.transects) == 1:
            outputs |= dict(zip(FIELDS, fields, strict=True))
            outputs |= self._along_line(settings, fields, sensitivities)
            if "depth_misfit" in self.variables:
                outputs["depth_misfit"] = np.array(transect.misfit(outputs["isochrone_depth"]))
        return outputs

    def _core_outputs(self, products: dict[str, Array]) -> dict[str, Array]:
        if self.core:
            moving = np.where(products["thinning"] > 0, products["thinning"], np.nan)
            products["past_accumulation"] = self.annual_layers / moving
        return {name: values for name, values in products.items() if name in self.variables}

    def _along_line(
        self, settings: Settings, fields: Array, sensitivities: Array
    ) -> dict[str, Array]:
        transect = self.transects[0]
        outputs = {"strain_rate": transect.strain_rate(fields)}
        if transect.radar:
            layers = transect.model(settings.scale_melt).solve(fields, sensitivities)
            outputs["isochrone_depth"] = transect.real_depths(layers)
        return outputs

    @cached_property
    def problem(self) -> BoundedProblem[LineModel]:
        """The inverse problem of a job with chains."""
        return line_problem(self.transects[0], self.unknowns, self._fixed)

    def posterior(self, sampler: str) -> Posterior:
        sampling = paper_sampling if sampler == "paper" else within_bounds
        target, kernel, _ = sampling(self.problem)
        return Posterior(target, kernel, self._quantities, self._details, DETAILS_EVERY)

    def _quantities(self, position: Array, rng: np.random.Generator) -> Outputs:
        transect, model = self.transects[0], self.problem.model
        values = self.unknowns.values(position)
        fields, sensitivities = model.arrays(values)
        outputs = dict(zip(MODEL_PARAMETERS, [*fields, *sensitivities], strict=True))
        for rate in {"accumulation", "melt"} & values.keys():
            outputs[rate] = outputs[rate] / np.exp(model.misdating(values).mean())
        predicted, layers = model.solve(values)
        for kind, observed in self.problem.observations.items():
            outputs[ERROR_SCALES[kind][0]] = observed.fitted_scale(predicted[kind])
        outputs["independent_picks"] = self.problem.observations["isochrone_depth"].total_count
        kept = {name: value for name, value in outputs.items() if name in self.variables}
        return kept | {"depth_misfit": transect.misfit(transect.real_depths(layers))}

    def _details(self, position: Array, rng: np.random.Generator) -> Outputs:
        transect, model = self.transects[0], self.problem.model
        values = self.unknowns.values(position)
        predicted, layers = model.solve(values)
        modelled, settings = transect.real_depths(layers), self.settings
        outputs = {"strain_rate": predicted["strain_rate"], "isochrone_depth": modelled}
        if settings.core_position is None:
            return outputs
        departure = draw_departure(transect, modelled, model.misdating(values), rng)
        depths, at = self.depths, of_line(settings.core_position, 0)
        if settings.profile_error:
            scale = self.problem.observations["isochrone_depth"].fitted_scale(layers.depth)
            depths = tied_to_picks(transect, modelled, depths, scale * settings.depth_error, rng)
        fields, sensitivities = model.arrays(values)
        core = transect.trace_core(
            fields, sensitivities, settings.scale_melt, at, depths, departure
        )
        return outputs | self._core_outputs(core)

    def prior_marginals(self) -> dict[str, PriorMarginal]:
        return prior_marginals(self.transects[0], self.unknowns, self.priors)

    def postprocess(self, result: xr.DataTree) -> DerivedResults:
        return results.postprocess(self, dict(zip(self.names, self.transects, strict=True)), result)


STUDY = FlowLine
