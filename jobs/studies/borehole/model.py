"""The unknowns of the `borehole` study, and the log, the layers and the Δage that they give.

    T_s = T₀ + [α (1 − y) + α_H y] x + θ      b = b₀ exp(γx + β)      H = thickness + h(t) − h(0)

Here x is the anomaly of δ18O, and y is 1 in the late Holocene and 0 before 9,000 yr BP.
"""

import math

import numpy as np

from firnfleet.ensemble.inference.inverse.gaussian_process import matern_covariance
from firnfleet.ensemble.inference.inverse.observations import Observations, effective_counts
from firnfleet.ensemble.inference.inverse.unknowns import Eigencurve, Scalar, Scores, Values
from firnfleet.jobs.statistics.binning import curve_means
from firnfleet.jobs.studies.borehole.data import (
    ABOVE_BED,
    KNOT_EVERY,
    KNOTS,
    TIMES,
    Site,
    check_depth,
)
from firnfleet.jobs.studies.borehole.settings import Settings
from firnfleet.jobs.studies.marginals import PriorMarginal
from firnfleet.physics.borehole import heat
from firnfleet.physics.borehole.sinking import LEVELS, Flow, History, layer_depths, velocity_shape
from firnfleet.physics.constants import ICE_DENSITY
from firnfleet.physics.firn import forward
from firnfleet.physics.firn.densification import herron_langway, herron_langway_density

UNSAMPLED = 3.5
"""The factor on the s.d. of slow change where the isotopes are missing."""
WRONG_BED = "Check parameters.thickness and bed."

_NODES = heat.nodes()
_FACES = (_NODES[1:] + _NODES[:-1]) / 2


class BoreholeModel:
    """`scalars` holds the prior of each unknown that is one number."""

    def __init__(self, site: Site, settings: Settings) -> None:
        check_depth(site.deepest, settings.thickness, "log")
        self.site, self.settings = site, settings
        self.is_frozen = (settings.bed or guessed_bed(site, settings.thickness)) == "frozen"
        self.scalars = _scalars(settings) | _bed_scalars(self.is_frozen, settings.thickness)
        self.curves = _curves(site, settings)
        self._holocene = np.interp(TIMES - settings.log_year + 1950, [7000, 9000], [1, 0])
        firn = site.temperature, site.accumulation, settings.surface_density
        density = herron_langway_density(site.air.to_real(settings.thickness * _FACES), *firn)
        self._conductivity = heat.firn_conductivity(density / ICE_DENSITY)
        self._conductivity *= settings.deep_conductivity**_FACES
        depth, nodes = site.log.ice_depth, settings.thickness * _NODES
        self._in_cells = np.array(
            [site.log.means(np.interp(depth, nodes, each)) for each in np.eye(nodes.size)]
        )
        if gas := site.delta_age:
            reach = np.maximum(gas.value / 2, 0.03 * gas.time)
            spans = gas.time - reach, gas.time + reach
            self._in_firn = np.array([curve_means(TIMES, e, *spans) for e in np.eye(TIMES.size)])

    def unknowns(self) -> Scores:
        scalars = {name: Scalar(prior.from_normal) for name, prior in self.scalars.items()}
        return Scores({**scalars, **self.curves})

    def history(self, values: Values) -> History:
        x, y, h = self.site.isotopes, self._holocene, values["h"]
        slope = values["d18O_sensitivity"] * (1 - y) + values["holocene_sensitivity"] * y
        wetness = np.exp(values["accumulation_sensitivity"] * x + values["beta"])
        thickness = self.settings.thickness + h - h[0]
        return History(
            TIMES,
            self.site.temperature + slope * x + values["theta"],
            self.site.accumulation * wetness,
            np.where(thickness > 0, thickness, np.nan),
        )

    def predict(self, values: Values) -> Values:
        history = self.history(values)
        flow = Flow(
            velocity_shape(values["flow_exponent"], values["g"]), values.get("melt_rate", 0.0)
        )
        ice = heat.Ice(_NODES, self._conductivity * np.exp(values["f"]), values["height_lost"])
        bed = heat.Bed(
            self.is_frozen,
            values.get("geothermal_flux", math.nan),
            values.get("bed_temperature", math.nan),
        )
        profile, flux = heat.temperature_profile(ice, flow, bed, history)
        predicted = {
            "log_temperature": profile @ self._in_cells,
            "layer_depth": layer_depths(flow, history, KNOT_EVERY)[self.site.layers.knots],
            "bed_temperature": profile[-1],
            "geothermal_flux": flux,
        }
        if self.site.delta_age:
            climate = history.temperature @ self._in_firn, history.accumulation @ self._in_firn
            site = forward.Site(self.settings.surface_density, pressure=0.7, convective_zone=3.0)
            firn = forward.steady_firn(herron_langway, *climate, site)
            predicted["ln_delta_age"] = np.log(firn.delta_age)
        return predicted

    def observations(self) -> dict[str, Observations]:
        """Return the data with their errors. What lies too near this model's bed is a gap."""
        site, settings, scale = self.site, self.settings, self.settings.error_scale
        depth, temperature = site.log.cell_depth, site.log.cell_temperature
        covariance = matern_covariance(depth / settings.thickness, 0.03, 0.1)
        covariance += np.diag(settings.log_error**2 + np.gradient(temperature, depth) ** 2)
        too_deep = np.maximum(site.log.ice_depth - (settings.thickness - ABOVE_BED), 0)
        log = np.where(site.log.means(too_deep) > 0, np.nan, temperature)
        layers = np.where(site.layers.depth <= 0.95 * settings.thickness, site.layers.depth, np.nan)
        observed = {
            "log_temperature": Observations.with_covariance(log, covariance, scale),
            "layer_depth": Observations(layers, site.layers.sd, scale),
        }
        if gas := site.delta_age:
            covariance = matern_covariance(gas.time, settings.delta_age_law_error, 30_000)
            covariance += np.diag((gas.sd / gas.value) ** 2 / effective_counts(gas.time, 1500))
            observed["ln_delta_age"] = Observations.with_covariance(
                np.log(gas.value), covariance, scale
            )
        return observed


def guessed_bed(site: Site, thickness: float) -> str:
    """Say "melting" if the log's deepest gradient, continued, ends within 0.5 K of melting."""
    depth, temperature = site.log.cell_depth[-3:], site.log.cell_temperature[-3:]
    at_bed = np.polyval(np.polyfit(depth, temperature, 1), thickness)
    return "melting" if at_bed > heat.basal_melting_point(thickness) - 0.5 else "frozen"


def _scalars(settings: Settings) -> dict[str, PriorMarginal]:
    return {
        "d18O_sensitivity": PriorMarginal.normal(settings.slope_centre, settings.slope_spread),
        "holocene_sensitivity": PriorMarginal.normal(1, 1, widest=math.inf),
        "accumulation_sensitivity": PriorMarginal.normal(0.15, 0.07, widest=math.inf),
        "flow_exponent": PriorMarginal.lognormal(math.log(4), 0.7, widest=math.inf),
        "height_lost": PriorMarginal.lognormal(
            math.log(settings.height_below_summit),
            0.8,
            widest=math.inf,
            advice="The model is for domes and divides. Check parameters.height_below_summit.",
        ),
    }


def _bed_scalars(is_frozen: bool, thickness: float) -> dict[str, PriorMarginal]:
    if is_frozen:
        return {"geothermal_flux": PriorMarginal.normal(0.06, 0.03, advice=WRONG_BED)}
    melting_point = heat.basal_melting_point(thickness)
    return {
        "melt_rate": PriorMarginal.lognormal(math.log(0.001), 1.3, nuisance=True),
        "bed_temperature": PriorMarginal.normal(
            melting_point, 0.5, widest=math.inf, advice=WRONG_BED
        ),
    }


def _curves(site: Site, settings: Settings) -> dict[str, Eigencurve]:
    """Return θ, β and h in time, and g and f in σ. Each number that is added is a constant."""
    wider, sigma = np.where(site.unsampled, UNSAMPLED, 1.0), np.linspace(0, 1, 21)
    theta = 10**2 + matern_covariance(KNOTS, settings.remaining_spread * wider, 10_000)
    theta += matern_covariance(np.log(KNOTS + 200), 1.0, 0.7)
    return {
        "theta": Eigencurve(TIMES, KNOTS, theta),
        "beta": Eigencurve(TIMES, KNOTS, 0.5**2 + matern_covariance(KNOTS, 0.2 * wider, 10_000)),
        "h": Eigencurve(TIMES, KNOTS, matern_covariance(KNOTS, settings.thickness_spread, 20_000)),
        "g": Eigencurve(LEVELS, sigma, matern_covariance(sigma, 0.3, 0.3)),
        "f": Eigencurve(_FACES, sigma, 0.05**2 + matern_covariance(sigma, 0.03, 0.5)),
    }
