"""The derivatives of steady firn with respect to its climate and its site.

The causes are temperature (K), ln accumulation, and then any `parameters` that are named.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from firnfleet.physics.arrays import Array
from firnfleet.physics.firn.densification import Law, TwoStageLaw, two_stage_slopes
from firnfleet.physics.firn.diffusion import vapour_transport_slope
from firnfleet.physics.firn.forward import Firn, Site, firn_of_column
from firnfleet.physics.firn.gas import gas_age_slopes
from firnfleet.physics.firn.goujon import goujon_slopes

CLIMATE = ("temperature", "log_accumulation")


class FirnSlopes(NamedTuple):
    """The derivatives of a `Firn`, each along (cause, time)."""

    delta_age: Array
    log_diffusion_length: Array
    column_height: Array


def steady_firn_slopes(
    law: Law, temperature: Array, accumulation: Array, site: Site, parameters: Sequence[str] = ()
) -> tuple[Firn, FirnSlopes]:
    """Return `steady_firn` and its derivatives, which are 0 for a parameter that is not the site's.

    `temperature` is in °C and `accumulation` in m of ice a year, both along time.
    """
    causes = [*CLIMATE, *parameters]
    by_density = "surface_density" in causes
    arguments = temperature, accumulation, float(site.surface_density), by_density
    if isinstance(law, TwoStageLaw):
        column, found = two_stage_slopes(law, *arguments)
    else:
        column, found = goujon_slopes(*arguments)
    slopes = found
    if parameters:
        slopes = np.zeros((len(column), len(causes), temperature.size))
        slopes[:, :2] = found[:, :2]
        if by_density:
            slopes[:, causes.index("surface_density")] = found[:, 2]
    height, ice_age, integral = slopes
    if "convective_zone" in causes:
        height[causes.index("convective_zone")] = -1

    firn = firn_of_column(column, temperature, site)
    by_height, by_temperature, by_pressure = gas_age_slopes(
        firn.column_height, temperature, site.pressure
    )
    delta_age = ice_age - by_height * height
    delta_age[0] -= by_temperature
    log_variance = integral / column.diffusion_integral  # σ² is the integral times K, and K ∝ 1/P
    log_variance[0] += vapour_transport_slope(temperature)
    if "pressure" in causes:
        delta_age[causes.index("pressure")] = -by_pressure
        log_variance[causes.index("pressure")] = -1 / site.pressure
    return firn, FirnSlopes(delta_age, log_variance / 2, height)
