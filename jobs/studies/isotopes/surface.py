"""Surface temperature from a core's condensation temperature."""

import numpy as np

from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.studies.isotopes.data import Core
from firnfleet.jobs.studies.isotopes.settings import IsotopeParameters
from firnfleet.physics.isotopes.inversion import SURFACE_RELATIONS, surface_temperature

_PRESENT = {"age": (11_700, 1000), "depth": (200, 20)}
"""In yr BP and m: a record that starts within the first has today's climate over the second."""
_GLACIAL_COOLING = 7.0
"""In K: how much colder than today condensation is in glacial ice. Dome C has 6, and NEEM 8."""


def reconstruct_surface(
    core: Core, settings: IsotopeParameters, condensation: Array, stretch: float = 0.0
) -> Array:
    """Return surface temperature, its departure from today raised by the fraction `stretch`.

    Without an intercept from the job, the line meets the hemisphere's relation at today's climate.
    """
    slope, intercept = settings.surface_slope, settings.surface_intercept
    between_sites = SURFACE_RELATIONS[settings.hemisphere]
    today = _today(core, condensation)
    if today is None:
        return surface_temperature(
            condensation, slope, between_sites[1] if intercept is None else intercept
        )
    if intercept is None:
        now = surface_temperature(today, *between_sites)
    else:
        now = surface_temperature(today, slope, intercept)
    return now + (1 + stretch) * (condensation - today) / slope


def _today(core: Core, condensation: Array) -> Array | None:
    """Return today's condensation temperature, or None if the samples have no order in time."""
    along = "depth" if core.age is None else "age"
    position = getattr(core, along)
    if position is None or not (known := np.isfinite(position + condensation)).any():
        return None
    position, condensation = position[known], condensation[known]
    latest_start, span = _PRESENT[along]
    if position.min() > latest_start:
        return np.asarray(np.percentile(condensation, 5) + _GLACIAL_COOLING)
    return np.asarray(condensation[position <= position.min() + span].mean())
