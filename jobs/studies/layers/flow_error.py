"""The error of the flow law, as unknowns with standard normal priors.

The logarithm of the local exponent is a random walk down the ice, in u = −ln(height/thickness),
with a variance of `flow_error`² u. Only the walk's two longest waves are kept (its Karhunen-Loève
expansion): shorter ones hardly change the thinning, which is an integral of the exponent.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from firnfleet.ensemble.design.distributions import Distribution, Normal
from firnfleet.physics.layers.flow_law import SLAB, FlowLaw

AT_SURFACE = 0.5
"""The least s.d. of ln m, over `flow_error`. A third unknown adds what the job's prior lacks."""


class FlowError:
    """The laws that ice may follow down to `lowest`, a height over the thickness."""

    def __init__(self, flow_error: float, exponent: Distribution | None, lowest: float) -> None:
        slabs = math.ceil(-math.log(lowest) / SLAB)
        length, middles = SLAB * slabs, (np.arange(slabs) + 0.5) / slabs
        self._waves = {
            name: flow_error * math.sqrt(2 * length) * np.sin(angle * middles) / angle
            for name, angle in (("long_wave", math.pi / 2), ("short_wave", 3 * math.pi / 2))
            if flow_error
        }
        stated = np.log(exponent.quantile(np.arange(0.01, 1, 0.02))).var() if exponent else 0.0
        if (lacking := (AT_SURFACE * flow_error) ** 2 - stated) > 0:
            self._waves["level"] = np.full(slabs, math.sqrt(lacking))
        self.priors = dict.fromkeys(self._waves, Normal(0.0, 1.0))

    def law(self, exponent: float, values: Mapping[str, Any]) -> FlowLaw:
        """Return the law that has these `values` of the unknowns in `priors`."""
        if not self._waves:
            return FlowLaw(exponent)
        logarithms = sum(values[name] * wave for name, wave in self._waves.items())
        return FlowLaw(exponent, np.exp(logarithms))
