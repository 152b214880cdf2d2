"""The variables, coordinates and observed data of a `firn` result."""

from collections.abc import Collection, Mapping

import numpy as np

from firnfleet.ensemble.inference.inverse.histories import HistoryProblem
from firnfleet.ensemble.model.variables import Array, Labelled, Variable
from firnfleet.jobs.statistics.binning import edges_around
from firnfleet.jobs.studies.common.firn_model import describe, observed_series
from firnfleet.jobs.studies.common.upstream import Source, Upstream
from firnfleet.jobs.studies.firn.core import Core, Regressor
from firnfleet.jobs.studies.firn.data import model_thinning
from firnfleet.jobs.studies.firn.gridding import check_steps, layer_error
from firnfleet.jobs.studies.firn.model import SteadyFirnModel
from firnfleet.jobs.studies.firn.settings import SERIES, Settings
from firnfleet.physics.firn.gas import diffusive_column_height
from firnfleet.physics.firn.thinning import thinning_from_gas

HISTORIES = ("temperature", "accumulation", "thinning")


class Recorder:
    """Turns a vector of unknowns into the variables of the result."""

    def __init__(
        self,
        core: Core,
        settings: Settings,
        regressor: Regressor | None,
        law_factors: Collection[str],
        *,
        with_layers: bool,
    ) -> None:
        self.core, self._settings = core, settings
        self._regressor, self._law_factors = regressor, law_factors
        edges = _layer_edges(core, settings.layer_step) if with_layers else np.zeros(0)
        self.layer_age = (edges[1:] + edges[:-1]) / 2
        self.layers = core.timescale.layer_thickness(edges)
        self._layers_sd = self.layers * layer_error(self.layer_age, settings)

    @property
    def ages(self) -> dict[str, Array]:
        """The ages along each dimension of series."""
        return {"age": self.core.age} | ({"layer_age": self.layer_age} if self.layers.size else {})

    def coordinates(self) -> dict[str, Labelled]:
        ages = self.ages | ({"tie_age": self.core.ties.age} if self.core.ties else {})
        return {"depth": Labelled(self.core.depth, "m", "Depth", ("age",))} | {
            dim: Labelled(values, "yr BP", "Age", (dim,)) for dim, values in ages.items()
        }

    def variables(self, upstream: Upstream | None) -> dict[str, Variable]:
        variables = describe(HISTORIES, "age")
        derived = describe([*SERIES, "column_height", *self._law_factors], "age", monitor=False)
        if self._regressor:
            units = "K/‰" if self._regressor.name == "d18O" else "1"
            variables["regressor_slope"] = Variable(units, "Slope of temperature on the regressor")
        if self.core.ties:
            derived |= describe(["gas_column_height", "gas_thinning"], "tie_age", monitor=False)
        if self.layers.size:
            layers = ["layer_accumulation", *(["site_layer_accumulation"] if upstream else [])]
            derived |= describe(layers, "layer_age", monitor=False)
        if upstream:
            variables |= upstream.variables("age", "temperature", "accumulation")
        if upstream and self.core.d18O is not None:
            variables |= upstream.variables("age", "d18O")
        return variables | derived

    def observed(self) -> dict[str, Labelled]:
        core, along = self.core, ("age",)
        thinning = model_thinning(core, core.age, self._settings)
        observed = {"model_thinning": Labelled(thinning, "1", "Dansgaard-Johnsen thinning", along)}
        for name, (value, sd) in core.series.items():
            observed |= observed_series(name, value, sd, "age")
        if core.d18O is not None:
            observed["d18O"] = Labelled(core.d18O, "‰", "δ18O", along)
        if self.layers.size:
            observed["model_layer_accumulation"] = Labelled(
                self.layers / model_thinning(core, self.layer_age, self._settings),
                "m/yr",
                "Layers destrained by the Dansgaard-Johnsen thinning",
                ("layer_age",),
            )
        return observed

    def record(
        self,
        problem: HistoryProblem[SteadyFirnModel],
        position: Array,
        settings: Settings,
        source: Source | None,
        rng: np.random.Generator | None,
    ) -> dict[str, Array]:
        """Return the variables at one position. `settings` holds that position's parameters.

        With `rng`, those that come straight from layers or δ15N take a draw of their errors.
        """
        values = problem.unknowns.values(position)
        simulated, firn = problem.model.simulate(values, SERIES)
        temperature, accumulation = values["temperature"], simulated["accumulation"]
        exact = dict.fromkeys(self._law_factors, np.ones_like(temperature))
        outputs = {"temperature": temperature, **exact, **simulated}
        outputs["column_height"] = firn.column_height * outputs.get("delta_age_factor", 1)
        if self._regressor:
            slope = problem.unknowns.coefficients(position)["slope"]
            outputs["regressor_slope"] = np.asarray(slope)
        if self.layers.size:
            layers = rng.normal(self.layers, self._layers_sd) if rng else self.layers
            outputs["layer_accumulation"] = layers / self._at_layers(outputs["thinning"])
        if self.core.ties:
            lock_in_depth = firn.column_height + settings.convective_zone
            # Δdepth spans Δage, which is the ice's age at lock-in less the air's.
            ice_fraction = accumulation * firn.delta_age / lock_in_depth
            outputs |= self._from_gas(temperature, ice_fraction, settings, rng)
        return outputs | self._at_site(outputs, source, settings) if source else outputs

    def _from_gas(
        self,
        temperature: Array,
        ice_fraction: Array,
        settings: Settings,
        rng: np.random.Generator | None,
    ) -> dict[str, Array]:
        ties = self.core.ties
        assert ties
        temperature, ice_fraction = (
            np.interp(ties.age, self.core.age, each) for each in (temperature, ice_fraction)
        )
        d15N = rng.normal(ties.d15N, ties.d15N_sd) if rng else ties.d15N
        height = diffusive_column_height(d15N, temperature, settings.firn_warming)
        lock_in_depth = height + settings.convective_zone
        return {
            "gas_column_height": height,
            "gas_thinning": thinning_from_gas(ties.delta_depth, lock_in_depth, ice_fraction),
        }

    def _at_site(
        self, outputs: Mapping[str, Array], source: Source, settings: Settings
    ) -> dict[str, Array]:
        at_source = {name: outputs[name] for name in ("temperature", "accumulation")}
        site = source.correct(settings, **at_source)
        if self.core.d18O is not None:
            site |= source.correct(settings, d18O=self.core.d18O)
        if self.layers.size:
            fine = Source(*map(self._at_layers, source))
            corrected = fine.correct(settings, accumulation=outputs["layer_accumulation"])
            site["site_layer_accumulation"] = corrected["site_accumulation"]
        return site

    def _at_layers(self, values: Array) -> Array:
        return np.interp(self.layer_age, self.core.age, values)


def _layer_edges(core: Core, step: float) -> Array:
    """Return the whole multiples of `step` that lie within the grid's cells and the timescale."""
    young, old = np.clip(edges_around(core.age)[[0, -1]], *core.timescale.age[[0, -1]]) / step
    check_steps(old - young, "layer_step")
    return step * np.arange(np.ceil(young), np.floor(old) + 1)
