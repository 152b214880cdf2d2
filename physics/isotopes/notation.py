"""Isotope notation: δ, δ′ = 1000 ln R, and the excesses d_xs, d_ln and ¹⁷O excess."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from firnfleet.physics.arrays import Array

OXYGEN_17_SLOPE = 0.528


def to_log(delta: Array | float) -> Array:
    """Return δ′ = 1000 ln R from δ = 1000 (R − 1), both in ‰."""
    return np.asarray(1000 * np.log1p(delta / 1000))


def from_log(log_delta: Array) -> Array:
    """Return δ = 1000 (R − 1) from δ′ = 1000 ln R, both in ‰."""
    return 1000 * np.expm1(log_delta / 1000)


def meteoric_curve(log_oxygen: Array) -> Array:
    """Return δ′D = −0.0285 δ′¹⁸O² + 8.47 δ′¹⁸O, both in ‰: the curve of zero d_ln (Eq. 4)."""
    return (8.47 - 0.0285 * log_oxygen) * log_oxygen


@dataclass(frozen=True)
class Composition:
    """Water's δ′¹⁸O, δ′D and, where it is known, δ′¹⁷O, in ‰."""

    oxygen: Array
    deuterium: Array
    oxygen_17: Array | None = None

    @classmethod
    def from_deltas(cls, d18O: Array, dD: Array, o17_excess: Array | None = None) -> "Composition":
        """Take δ¹⁸O and δD in ‰, and the ¹⁷O excess in per meg."""
        oxygen = to_log(d18O)
        oxygen_17 = None if o17_excess is None else o17_excess / 1000 + OXYGEN_17_SLOPE * oxygen
        return cls(oxygen, to_log(dD), oxygen_17)

    @classmethod
    def from_excess(cls, d18O: Array, d_ln: Array) -> "Composition":
        """Take δ¹⁸O and d_ln in ‰."""
        oxygen = to_log(d18O)
        return cls(oxygen, d_ln + meteoric_curve(oxygen))

    def __getitem__(self, index: Any) -> "Composition":
        oxygen_17 = None if self.oxygen_17 is None else self.oxygen_17[index]
        return Composition(self.oxygen[index], self.deuterium[index], oxygen_17)

    @property
    def d18O(self) -> Array:
        return from_log(self.oxygen)

    @property
    def dD(self) -> Array:
        return from_log(self.deuterium)

    @property
    def d17O(self) -> Array:
        return from_log(self._known_oxygen_17())

    @property
    def d_xs(self) -> Array:
        """δD − 8 δ¹⁸O, in ‰."""
        return self.dD - 8 * self.d18O

    @property
    def d_ln(self) -> Array:
        """The distance of δ′D above the meteoric curve, in ‰."""
        return self.deuterium - meteoric_curve(self.oxygen)

    @property
    def o17_excess(self) -> Array:
        """δ′¹⁷O − 0.528 δ′¹⁸O, in per meg."""
        return 1000 * (self._known_oxygen_17() - OXYGEN_17_SLOPE * self.oxygen)

    def _known_oxygen_17(self) -> Array:
        if self.oxygen_17 is None:
            raise ValueError("This composition has no δ¹⁷O.")
        return self.oxygen_17
