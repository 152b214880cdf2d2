"""Weighing the peaks, and the ground around them, by importance sampling.

A peak may stand on a far broader base that holds as much mass, and has no peak of its own. So the
heaviest peaks get *halos*: copies that are ever wider, up to the width of the prior.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from firnfleet.ensemble.inference.proposals.mixture import Mixture
from firnfleet.ensemble.inference.proposals.transport import Transport
from firnfleet.ensemble.inference.search.peaks import Peak
from firnfleet.ensemble.model.variables import Array

_WITH_HALOS, _WIDENING, _MOST_HALOS = 3, 3.0, 10
_LEAST_SHARE = 0.02  # of the mass, for which a halo is kept
_EVEN_SHARE = 0.2  # of the weight, so that no peak goes unproposed


class Survey(NamedTuple):
    """A mixture whose first modes are the `peaks`, and whose others are halos."""

    mixture: Mixture
    peaks: int

    def weighed(self, points: Array) -> Mixture:
        """Return the peaks, and the halos that hold mass, given the heights of draws."""
        located = self.mixture.locate(points[:, :-1])
        by_mode = located.shares.reshape(len(points), -1, 2).sum(axis=2)
        weights = scipy.special.softmax(np.maximum(points[:, -1] - located.log_density, -1e300))
        shares = weights @ np.nan_to_num(by_mode) + 1e-12
        kept = np.flatnonzero((np.arange(len(shares)) < self.peaks) | (shares > _LEAST_SHARE))
        shares = (1 - _EVEN_SHARE) * shares[kept] / shares[kept].sum() + _EVEN_SHARE / len(kept)
        return Mixture([self.mixture.modes[place] for place in kept], shares)


def survey(peaks: Sequence[Peak], *, with_halos: bool) -> Survey:
    """Give half of the weight to the `peaks`, which come heaviest first, and half to halos."""
    modes = [Transport(peak.climb.position, peak.factor) for peak in peaks]
    halos = [halo for mode in modes[: _WITH_HALOS * with_halos] for halo in _halos(mode)]
    weights = scipy.special.softmax([peak.log_mass for peak in peaks]) + 1 / len(peaks)
    weights = np.append(weights, np.full(len(halos), 2 / max(len(halos), 1)))
    return Survey(Mixture(modes + halos, weights / weights.sum()), len(modes))


def _halos(mode: Transport) -> Iterator[Transport]:
    axes, widths, _ = np.linalg.svd(mode.factor)
    for _ in range(_MOST_HALOS):
        if widths.min() > 0.5:
            return
        widths = np.maximum(widths, np.minimum(_WIDENING * widths, 1))
        yield Transport(mode.centre, axes * widths)
