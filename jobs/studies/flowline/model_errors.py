"""The errors of the flow model itself, which each draw of a chain gives to the core."""

import numpy as np

from firnfleet.jobs.studies.flowline.data.geometry import KILOMETRE
from firnfleet.jobs.studies.flowline.data.lines import of_line
from firnfleet.jobs.studies.flowline.data.radar import NEAR_CORE
from firnfleet.jobs.studies.flowline.transect import Transect
from firnfleet.physics.arrays import Array
from firnfleet.physics.flowline.departures import Departure

LAG = (0.5, 0.6)
"""The mean and s.d. of `Departure.lag`, which span the paper's 0 and an ice sheet's 1."""
TOO_YOUNG = 0.3
"""The mean of `Departure.exponent` in s.d., since fits of synthetic lines err on the young side."""
SHEAR_ERROR, STRAIN_ERROR = 0.35, 0.09
"""The s.d. of `Departure.shear` and `Departure.strain`, over `profile_error`."""
POOR_FIT = 0.015
"""A misfit of this fraction of the thickness doubles the variance of `Departure.exponent`."""
PLAIN_MISS = 2.5
"""A layer that is missed at the core by so many errors is moved half way to its picks."""


def draw_departure(
    transect: Transect, layers: Array, misdating: Array, rng: np.random.Generator
) -> Departure:
    """Draw the errors that the picks do not reveal, for a model with `layers` at these depths."""
    assert transect.radar
    settings, order = transect.settings, transect.radar.times.argsort()
    growth = np.hypot(1, transect.misfit(layers) / (POOR_FIT * transect.line.thickness.mean()))
    exponent = settings.profile_error * growth * rng.normal(TOO_YOUNG)
    shear, strain = settings.profile_error * rng.normal(0, [SHEAR_ERROR, STRAIN_ERROR])
    lag = rng.normal(*LAG) if settings.speed_lag else 0.0
    return Departure(transect.radar.times[order], misdating[order], exponent, shear, strain, lag)


def tied_to_picks(
    transect: Transect, layers: Array, depths: Array, error: float, rng: np.random.Generator
) -> Array:
    """Return the depths (m) at which the model has the ice of the core's `depths`.

    Where its `layers` plainly miss the picks at the core, the picks are believed, within their
    `error` (m). The ice between them is stretched evenly.
    """
    radar, core = transect.radar, of_line(transect.settings.core_position, 0) * KILOMETRE
    assert radar and radar.depth is not None
    near = (radar.depth - layers)[:, np.abs(radar.positions - core) <= NEAR_CORE]
    miss = np.nansum(near, axis=1) / np.isfinite(near).sum(axis=1).clip(1)
    trust = miss**4 / (miss**4 + (PLAIN_MISS * error) ** 4)
    modelled = np.array([np.interp(core, radar.positions, each) for each in layers])
    tied = modelled + trust * (miss + error * rng.normal())
    bed = np.interp(core, transect.line.distance, transect.geometry.thickness)
    true, model = (np.sort([0, *each.clip(1, bed - 1), bed]) for each in (tied, modelled))
    return np.interp(depths, true, model)
