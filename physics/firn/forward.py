"""The forward model of steady firn: Δage, diffusion length and column height from a climate."""

from typing import NamedTuple

from firnfleet.physics.arrays import Array, Values
from firnfleet.physics.firn.densification import (
    Column,
    Law,
    herron_langway,
    li_zwally,
    ligtenberg,
    simonsen,
)
from firnfleet.physics.firn.diffusion import firn_diffusion_length
from firnfleet.physics.firn.gas import gas_age
from firnfleet.physics.firn.goujon import goujon

LAWS: dict[str, Law] = {
    "herron-langway": herron_langway,
    "ligtenberg": ligtenberg,
    "goujon": goujon,
    "simonsen": simonsen,
    "li-zwally": li_zwally,
}


class Site(NamedTuple):
    """The properties of a site that are taken to be constant in time."""

    surface_density: Values
    """kg/m³"""
    pressure: Values
    """atm"""
    convective_zone: Values
    """The depth to which the wind mixes the air in the firn, in m."""


class Firn(NamedTuple):
    """The properties of the firn at lock-in, before the flow of ice thins it."""

    delta_age: Array
    """yr"""
    diffusion_length: Array
    """Of ¹⁸O, in m of ice."""
    column_height: Array
    """The diffusive column height: the lock-in depth less the convective zone, in m."""
    ice_age: Array
    """At lock-in, in years."""
    diffusion_integral: Array
    """As in `Column`, in yr m³/kg."""


def steady_firn(law: Law, temperature: Values, accumulation: Values, site: Site) -> Firn:
    """Return the firn of a steady climate. Δage is the ice's age at lock-in less the air's.

    `temperature` is in °C and `accumulation` in m of ice a year.
    """
    return firn_of_column(law(temperature, accumulation, site.surface_density), temperature, site)


def firn_of_column(column: Column, temperature: Values, site: Site) -> Firn:
    """Return the firn of a law's `column`. `temperature` is in °C."""
    height = column.lock_in_depth - site.convective_zone
    return Firn(
        delta_age=column.ice_age - gas_age(height, temperature, site.pressure),
        diffusion_length=firn_diffusion_length(
            column.diffusion_integral, "d18O", temperature, site.pressure
        ),
        column_height=height,
        ice_age=column.ice_age,
        diffusion_integral=column.diffusion_integral,
    )
