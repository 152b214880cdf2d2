"""The `borehole` study: past temperature from a log of the temperature in the ice."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from firnfleet.ensemble.inference.inverse.problem import DenseProblem, Stages
from firnfleet.ensemble.inference.inverse.unknowns import Scores, Values
from firnfleet.ensemble.model.variables import Array, Labelled, Outputs, Variable
from firnfleet.jobs.studies.base import DerivedResults
from firnfleet.jobs.studies.borehole.data import KNOTS, TIMES, read_site
from firnfleet.jobs.studies.borehole.model import UNSAMPLED, WRONG_BED, BoreholeModel
from firnfleet.jobs.studies.borehole.settings import Settings
from firnfleet.jobs.studies.change import with_changes
from firnfleet.jobs.studies.common.firn_model import QUANTITIES
from firnfleet.jobs.studies.common.inverse_study import InverseStudy
from firnfleet.jobs.studies.marginals import PriorMarginal
from firnfleet.jobs.studies.stretches import stretches
from firnfleet.physics.borehole.heat import basal_melting_point

if TYPE_CHECKING:
    import xarray as xr

Problem = DenseProblem[Scores, BoreholeModel]

STAGES: Stages = ((30.0, 30.0), (10.0, 30.0), (3.0, 30.0), (1.0, 0.004))
_NUDGE = 1e-4
_VARIABLES = {
    "temperature": Variable("°C", "Surface temperature", ("age",)),
    "accumulation": Variable(*QUANTITIES["accumulation"], ("age",)),
    "ice_thickness": Variable("m", "Thickness of ice", ("age",)),
    "d18O_sensitivity": Variable("K/‰", "Slope on δ18O before the Holocene"),
    "geothermal_flux": Variable("W/m2", "Geothermal flux"),
    "melt_rate": Variable("m/yr", "Melt at the bed"),
    "bed_temperature": Variable("°C", "Temperature of the bed"),
    "holocene_sensitivity": Variable("K/‰", "Slope on δ18O in the late Holocene"),
    "accumulation_sensitivity": Variable("1/‰", "Slope of ln accumulation on δ18O"),
    "flow_exponent": Variable("1", "Lliboutry's p + 1"),
    "height_lost": Variable("m", "Height lost in deformation"),
}
_FITTED = {
    "log_temperature": Variable("°C", "Temperature in the hole", ("log_depth",)),
    "layer_depth": Variable("m", "Depth of the layer, in ice", ("layer_age",)),
    "ln_delta_age": Variable("1", "ln(Δage/yr)", ("firn_age",)),
}


class Borehole(InverseStudy[Settings, Problem]):
    """The log and the layers are fitted, and Δage if it is given. The isotopes give the timing."""

    parameters = Settings
    tables: ClassVar = ("log", "timescale", "isotopes", "delta_age")
    answers = ("temperature",)
    citations = (
        "Cuffey, K. M., et al. (1995). Large Arctic temperature change at the Wisconsin-Holocene "
        "glacial transition. Science 270, 455-458.",
    )
    advice = (
        "Check parameters.thickness, bed and log_error, that the tables share one scale of depth, "
        "and that the site is a dome or a divide."
    )
    worst_misfits: ClassVar = {"log_temperature": 1.0}

    def prepare(self) -> None:
        self.site = site = read_site(self)
        self._since_1950 = self.settings.log_year - 1950
        oldest = min(self.settings.oldest_age, site.isotopes_end - self._since_1950)
        self.ages["age"] = age = np.arange(0, oldest + 1, 100.0)
        log_depth = site.air.to_real(site.log.cell_depth)
        self.coordinates["log_depth"] = Labelled(log_depth, "m", "Depth", ("log_depth",))
        ages = {"age": age, "layer_age": KNOTS[site.layers.knots] - self._since_1950}
        if site.delta_age:
            ages["firn_age"] = site.delta_age.time - self._since_1950
        self.coordinates |= {dim: Labelled(ages[dim], "yr BP", "Age", (dim,)) for dim in ages}
        self.variables |= _VARIABLES
        for name, observed in self.central.observations.items():
            self.variables[name] = kind = _FITTED[name]
            self.observed[name] = Labelled(observed.values, kind.units, kind.long_name, kind.dims)
            error = f"{kind.long_name}: s.d. of its error"
            self.observed[f"{name}_sd"] = Labelled(observed.sd, kind.units, error, kind.dims)
        anomaly = self._at_ages(site.isotopes)
        self.observed["d18O_anomaly"] = Labelled(anomaly, "‰", "Anomaly of δ18O", ("age",))
        self.notes.append(
            f"The bed is {'frozen' if self.central.model.is_frozen else 'melting'}. The priors "
            f"start from {site.temperature:.1f} °C and {site.accumulation:.3g} m of ice a year."
        )
        self.warnings.extend(self._doubts())

    def problem(self, settings: Settings) -> Problem:
        model = BoreholeModel(self.site, settings)
        return DenseProblem(model.unknowns(), model, model.observations())

    def searches(self, problem: Problem) -> Sequence[tuple[Array, Stages]]:
        return [(problem.unknowns.centre, STAGES)]

    def record(self, problem: Problem, position: Array, rng: np.random.Generator | None) -> Outputs:
        values = problem.unknowns.values(position)
        predicted = dict(problem.model.predict(values))
        for name, observed in problem.observations.items():  # some may lie below this member's bed
            predicted[name] = np.where(observed.seen, predicted[name], np.nan)
        return self._outputs(problem.model, values, predicted)

    def approximate_draw(self, rng: np.random.Generator) -> Outputs:
        """Draw the unknowns, and take the predictions from their tangent at the mode.

        The log is so exact that the posterior is a thin, curved sheet. The Gaussian has the right
        spread along it, but its draws lie off the sheet, and would miss the log.
        """
        problem, scores = self.central, rng.standard_normal(self.central.size)
        tangent = {name: at + scores @ self._slopes[name] for name, at in self._at_mode.items()}
        values = problem.unknowns.values(self.modes.best.position(scores))
        return self._outputs(problem.model, values, tangent)

    def approximate_sd(self, draws: Mapping[str, Array]) -> dict[str, Array]:
        """Return the linearised s.d., which has none of the noise of the draws."""
        return {name: np.linalg.norm(slopes, axis=0) for name, slopes in self._slopes.items()}

    def prior_marginals(self) -> dict[str, PriorMarginal]:
        model = self.central.model
        changes = model.curves["h"].basis - model.curves["h"].basis[0]
        sd = self._at_ages(np.linalg.norm(changes, axis=1)) + 1
        advice = "Check the timescale, and parameters.thickness and thickness_spread."
        thickness = PriorMarginal.normal(
            model.settings.thickness, sd, widest=math.inf, advice=advice
        )
        return model.scalars | {"ice_thickness": thickness}

    def postprocess(self, result: xr.DataTree) -> DerivedResults:
        derived, bed = super().postprocess(result), self._at_mode["bed_temperature"]
        if (
            not self.central.model.is_frozen
            or bed < basal_melting_point(self.settings.thickness) + 1
        ):
            return derived
        melts = f"A frozen bed would be at {bed:.1f} °C, and melt. {WRONG_BED}"
        return derived.joined(DerivedResults(misfits=(melts,)))

    @cached_property
    def _at_mode(self) -> Values:
        return self.central.model.predict(self.central.unknowns.values(self.modes.best.mode))

    @cached_property
    def _slopes(self) -> dict[str, Array]:
        """Of each variable, along each of the independent scores of the Laplace approximation."""
        record, best = with_changes(self, self.record), self.modes.best
        mode = record(self.central, best.mode, None)
        rows = [
            record(self.central, best.position(_NUDGE * e), None) for e in np.eye(best.mode.size)
        ]
        return {
            name: (np.array([row[name] for row in rows]) - np.asarray(mode[name])) / _NUDGE
            for name in mode
        }

    def _outputs(self, model: BoreholeModel, values: Values, predicted: Values) -> Outputs:
        history = model.history(values)
        return {
            "temperature": self._at_ages(history.temperature),
            "accumulation": self._at_ages(history.accumulation),
            "ice_thickness": self._at_ages(history.thickness),
            "melt_rate": 0.0,
            **predicted,
            **{name: values[name] for name in model.scalars},
        }

    def _at_ages(self, history: Array) -> Array:
        return np.interp(self.ages["age"] + self._since_1950, TIMES, history)

    def _doubts(self) -> Iterator[str]:
        site, settings = self.site, self.settings
        if settings.bed is None and site.deepest < 0.9 * settings.thickness:
            yield (
                f"The log ends {settings.thickness - site.deepest:.0f} m above the bed, so whether "
                'the bed melts is a guess. Set parameters.bed to "frozen" or "melting".'
            )
        if site.unsampled.any():
            ages = stretches(np.maximum(KNOTS - self._since_1950, 0), site.unsampled)
            yield (
                f"data.isotopes has no samples at {ages}. The prior of the climate is "
                f"{UNSAMPLED:g} times as wide there."
            )


STUDY = Borehole
