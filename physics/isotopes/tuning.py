"""The modelled precipitation by which the supersaturation is tuned (Sect. A4)."""

import numpy as np

from firnfleet.physics.isotopes.model import Model
from firnfleet.physics.isotopes.notation import Composition
from firnfleet.physics.isotopes.state_space import state_space

WARMEST_CONDENSATION, COLDEST_CONDENSATION = 27.0, -60.0


def precipitation_cloud(model: Model) -> Composition:
    """Return the precipitation from sources of 0 to 28 °C, at each degree from 27 to −60 °C."""
    space = state_space(model, warmest_condensation=WARMEST_CONDENSATION, source_step=1.0)
    rows = (space.condensation >= COLDEST_CONDENSATION) & (space.condensation % 1 == 0)
    cloud = space.precipitation[rows]
    return cloud[np.isfinite(cloud.oxygen)]
