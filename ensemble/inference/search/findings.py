"""What a search of the prior found."""

from dataclasses import dataclass
from functools import cached_property

from firnfleet.ensemble.inference.proposals.mixture import Mixture
from firnfleet.ensemble.model.variables import Array


@dataclass(frozen=True)
class Findings:
    """A start for the samplers, and an importance sample with which to test their draws."""

    packed_modes: Array
    """A mixture of the peaks, the heaviest first, and of the halos that hold mass."""
    is_smooth: bool
    """Whether the first peak is a smooth maximum, so that its Laplace approximation is of use."""
    packed_survey: Array
    sample: Array
    """Rows of (position, height), drawn from the survey's mixture."""
    climbs: int
    peaks: int

    @cached_property
    def modes(self) -> Mixture:
        return Mixture.unpack(self.packed_modes, self.sample.shape[1] - 1)

    def log_weights(self, positions: Array, heights: Array) -> Array:
        """Return the logarithm of the posterior's density over the survey's."""
        return heights - self._survey.locate(positions).log_density

    @cached_property
    def _survey(self) -> Mixture:
        return Mixture.unpack(self.packed_survey, self.sample.shape[1] - 1)
