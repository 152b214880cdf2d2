"""Rayleigh distillation along cooling paths (Sect. A2.2). Arrays are indexed as in `cooling`."""

import math
from dataclasses import dataclass

import numpy as np

from firnfleet.physics.arrays import Array, Indices
from firnfleet.physics.compiled import compiled
from firnfleet.physics.isotopes import evaporation, water
from firnfleet.physics.isotopes.cooling import Paths, cool, node_at, nodes_through
from firnfleet.physics.isotopes.model import Model
from firnfleet.physics.isotopes.notation import Composition

RAIN_THRESHOLDS = {"saturation": 1.0, "fixed_rh90": 0.9, "fixed_rh80": 0.8}
"""The relative humidity above which each scheme removes vapour."""


@dataclass(frozen=True)
class Distillate:
    """Cooling paths, the fraction of their vapour that is left, and their precipitation."""

    paths: Paths
    fraction: Array
    precipitation: Composition


def distil(
    model: Model,
    sources: Array,
    condensation: float,
    *,
    oxygen_17: bool = False,
    warmest: float = math.inf,
) -> Distillate:
    """Evaporate at each air temperature in `sources` (°C), and cool to `condensation` (°C).

    The precipitation is computed only at temperatures up to `warmest` (°C).
    """
    nodes = nodes_through(np.append(sources, condensation))
    paths = cool(model, nodes, node_at(nodes, sources))
    fraction = vapour_fraction(model, paths, evaporation.relative_humidity(model, sources))
    vapour = evaporation.initial_vapour(model, sources)[: 3 if oxygen_17 else 2]
    return Distillate(paths, fraction, precipitate(model, paths, fraction, vapour, warmest))


def vapour_fraction(model: Model, paths: Paths, source_humidity: Array) -> Array:
    """Return f = r / r₀, or min(1, RH r / (RH₀ r₀)) in a scheme that rains above a fixed RH.

    `source_humidity` is each path's RH₀, as a fraction.
    """
    initial = paths.mixing_ratio[paths.start, np.arange(paths.start.size)]
    if model.precipitation == "constant_rh":
        return paths.mixing_ratio / initial
    capacity = RAIN_THRESHOLDS[model.precipitation] * paths.mixing_ratio
    return np.minimum(1, capacity / (source_humidity * initial))


def precipitate(
    model: Model, paths: Paths, fraction: Array, vapour: Array, warmest: float = math.inf
) -> Composition:
    """Return the precipitation of paths whose vapour starts with R = `vapour[isotopologue, path]`.

    R is relative to VSMOW, and `fraction` is f, from 1 to 0. The result is NaN at a node where
    nothing condenses, or that is warmer than `warmest` (°C).
    """
    liquid, over_liquid, over_ice, diffusivity = _condensate(model, paths.temperature)
    first = int(np.count_nonzero(paths.temperature > warmest))
    along = (first, paths.start, np.log(fraction), paths.saturation, liquid)
    isotopologues = zip(np.log(vapour), over_liquid, over_ice, diffusivity, strict=False)
    return Composition(*(_rayleigh(*along, *isotopologue) for isotopologue in isotopologues))


def fractionation(model: Model, temperature: Array, saturation: Array) -> Array:
    """Return α of the condensate over the vapour, for each isotopologue.

    `temperature` is in °C, and `saturation` is the ratio over ice, S.
    """
    return _effective_factor(saturation, *_condensate(model, temperature))


def _condensate(model: Model, temperature: Array) -> tuple[Array, Array, Array, Array]:
    """Return the liquid fraction, α over liquid and over ice, and D/D*, at `temperature` (°C)."""
    if model.transport_diffusivity == "hellmann_harvey":
        diffusivity = water.hellmann_harvey_ratios(temperature)
    else:
        diffusivity = np.repeat(water.DIFFUSIVITY_RATIOS[:, None], temperature.size, axis=1)
    over_liquid = water.liquid_fractionation(temperature)
    over_ice = water.ice_fractionation(temperature)
    return water.liquid_fraction(temperature), over_liquid, over_ice, diffusivity


def _effective_factor(
    saturation: Array, liquid: Array, over_liquid: Array, over_ice: Array, diffusivity: Array
) -> Array:
    """Return α = F_l α_l + F_i α_i α_k, where α_k = S / (α_i (D/D*) (S − 1) + 1) (Eq. A12)."""
    kinetic = saturation / (over_ice * diffusivity * (saturation - 1) + 1)
    return liquid * over_liquid + (1 - liquid) * over_ice * kinetic


_compiled_factor = compiled(_effective_factor)


@compiled
def _rayleigh(
    first: int,
    start: Indices,
    log_fraction: Array,
    saturation: Array,
    liquid: Array,
    log_initial: Array,
    over_liquid: Array,
    over_ice: Array,
    diffusivity: Array,
) -> Array:
    """Return δ′ of R_p = α R_v, where d ln R_v = (α − 1) d ln f with α at the step's cold end.

    It is NaN before the node `first`. The paths are the inner loops, so that these vectorise.
    """
    nodes, paths = log_fraction.shape
    falling = np.empty((nodes, paths))
    log_vapour, factor, log_factor = log_initial.copy(), np.empty(paths), np.empty(paths)
    for node in range(nodes):
        phases = liquid[node], over_liquid[node], over_ice[node], diffusivity[node]
        is_wanted, is_shared = node >= first, True
        for path in range(paths):
            is_shared &= saturation[node, path] == saturation[node, 0]
        if is_shared:  # as below freezing
            shared = float(_compiled_factor(saturation[node, 0], *phases))
            log_shared = math.log(shared)
            for path in range(paths):
                factor[path], log_factor[path] = shared, log_shared
        else:
            for path in range(paths):
                factor[path] = _compiled_factor(saturation[node, path], *phases)
            for path in range(paths if is_wanted else 0):
                log_factor[path] = math.log(factor[path])
        before = max(node - 1, 0)
        for path in range(paths):
            change = log_fraction[node, path] - log_fraction[before, path]
            condenses = (node > start[path]) & (change != 0)
            log_vapour[path] += (factor[path] - 1) * change if condenses else 0.0
            falls = is_wanted & (condenses | (node == start[path]))
            falling[node, path] = 1000 * (log_vapour[path] + log_factor[path]) if falls else np.nan
    return falling
