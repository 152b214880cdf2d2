"""Two saturated parcels of equal mass that mix on their way to the site (Sect. A5)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from firnfleet.physics.arrays import Array, Indices
from firnfleet.physics.constants import DRY_AIR_GAS_CONSTANT, MELTING_POINT
from firnfleet.physics.isotopes import water
from firnfleet.physics.isotopes.cooling import Paths, cool, node_at
from firnfleet.physics.isotopes.distillation import distil, fractionation, precipitate
from firnfleet.physics.isotopes.model import Model
from firnfleet.physics.isotopes.notation import Composition
from firnfleet.physics.isotopes.water import AIR_HEAT_CAPACITY, MASS_RATIO

Weighting = Literal["site", "mixing"]
"""Whether unmixed parcels are weighted by their moisture at the site, or where they mix."""


@dataclass(frozen=True)
class FinalPrecipitation:
    """The final precipitation of several paths, and the mixing ratio (kg/kg) that each brings."""

    precipitation: Composition
    mixing_ratio: Array

    def mean(self) -> Composition:
        """Return the moisture-weighted mean of the precipitation, as one sample."""
        weights = self.mixing_ratio[None] / self.mixing_ratio.sum()
        falling = self.precipitation
        return Composition.from_deltas(weights @ falling.d18O, weights @ falling.dD)


def mix(
    model: Model,
    sources: Array,
    condensation: float,
    mixing_temperatures: Array,
    weighting: Weighting = "site",
) -> tuple[FinalPrecipitation, FinalPrecipitation]:
    """Return the precipitation at the site from the two unmixed parcels, and from each mixture.

    The parcels start at the two `sources`, mix at `mixing_temperatures[parcel, mixture]` and end at
    `condensation`, all in °C. Heat mixes by mass and isotopes by moisture. The mixture, being
    supersaturated, condenses and warms, and then cools like any other parcel. It fills the volume
    of the two, so parcels of one temperature stay just saturated.

    The unmixed parcels are weighted by the moisture that each brings to the "site", or by their
    shares of the mixtures' moisture at "mixing".
    """
    apart = distil(model, sources, condensation)
    paths, falling = apart.paths, apart.precipitation
    nodes = node_at(paths.temperature, mixing_temperatures)
    there = nodes, np.arange(2)[:, None]
    moisture = paths.mixing_ratio[there]
    factors = _factors(model, paths.temperature[nodes], paths.saturation[there])
    vapour = np.exp(np.array([falling.oxygen[there], falling.deuterium[there]]) / 1000) / factors
    mixed_vapour = (vapour * moisture).sum(axis=1) / moisture.sum(axis=0)
    mixing_ratio = moisture.mean(axis=0)
    pressure = 1 / (1 / paths.pressure[there]).mean(axis=0)
    temperature = paths.temperature[nodes].mean(axis=0)

    onward = cool(
        model,
        paths.temperature,
        *_saturation_adjustment(paths, temperature, pressure, mixing_ratio),
    )
    first = onward.start, np.arange(onward.start.size)
    fraction = onward.mixing_ratio / mixing_ratio
    factors = _factors(model, onward.temperature[onward.start], onward.saturation[first])
    mixed = precipitate(model, onward, fraction, mixed_vapour * fraction[first] ** (factors - 1))
    weights = paths.mixing_ratio[-1]
    if weighting == "mixing":
        weights = (moisture / mixing_ratio * onward.mixing_ratio[-1]).mean(axis=1)
    return (
        FinalPrecipitation(falling[-1], weights),
        FinalPrecipitation(mixed[-1], onward.mixing_ratio[-1]),
    )


def _factors(model: Model, temperature: Array, saturation: Array) -> Array:
    factors = fractionation(model, temperature.ravel(), saturation.ravel())
    return factors[:2].reshape(2, *temperature.shape)


def _saturation_adjustment(
    paths: Paths, temperature: Array, pressure: Array, mixing_ratio: Array
) -> tuple[Indices, Array]:
    """Return the node from which each mixture cools again, and its pressure there.

    The excess vapour condenses at constant pressure, which to first order warms the air by
    L (r − r_s) / (c_p + L dr_s/dT). From there to the next node it follows the longer path.
    """

    def along_longer_path(values: Array, at: Array) -> Array:
        return np.interp(-at, -paths.temperature, values[:, paths.start.argmin()])

    vapour_pressure = water.ice_vapour_pressure(temperature)
    saturation = along_longer_path(paths.saturation, temperature)
    saturated = saturation * MASS_RATIO * vapour_pressure / (pressure - vapour_pressure)
    heat = water.latent_heat(temperature, water.liquid_fraction(temperature))
    growth = (
        saturated * heat * MASS_RATIO / (DRY_AIR_GAS_CONSTANT * (temperature + MELTING_POINT) ** 2)
    )
    excess = np.maximum(0, mixing_ratio - saturated)
    warmed = temperature + heat * excess / (AIR_HEAT_CAPACITY + heat * growth)

    start = node_at(paths.temperature, warmed)
    at_node = along_longer_path(paths.pressure, paths.temperature[start])
    return start, pressure * at_node / along_longer_path(paths.pressure, warmed)
