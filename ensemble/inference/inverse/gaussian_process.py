"""Gaussian-process priors in time whose precision is banded, so that their cost is linear."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse
from scipy.linalg import block_diag

from firnfleet.ensemble.inference.inverse.trends import Trend, Trends
from firnfleet.ensemble.inference.inverse.whitening import BandedWhitening
from firnfleet.ensemble.model.variables import Array

NEIGHBOURS = 8
"""Each time is conditioned on so many before it. A further one would weigh 0.27 as much."""

_NUGGET = 1e-9
"""A share of white noise in the variance, which keeps very close times apart."""


class Process(NamedTuple):
    """The prior of one history: `mean`, plus `trends`, plus a part that `whitener` makes white.

    `sd` is that part's, at each time.
    """

    mean: Array | float
    sd: Array
    whitener: sparse.csr_array
    trends: Trends


class Anchor(NamedTuple):
    """A measurement of a history, `value` ± `sd`, at a `time` before all of its own.

    `shapes` holds each trend's shape at that time.
    """

    time: float
    value: float
    sd: float
    shapes: Mapping[str, float]


@dataclass(frozen=True)
class HistoryPrior:
    """A Gaussian over several histories, interleaved: all at the first time, then at the next.

    Given a standard normal score for each of the `trends`, its mean is `mean` + `basis` @ scores,
    and its precision is `precision`. Kept apart in this way, the trends leave that banded. `sd` is
    that of each element alone, with the trends.
    """

    mean: Array
    sd: Array
    precision: sparse.csr_array
    basis: Array
    trends: tuple[Trends, ...]

    @property
    def histories(self) -> int:
        return len(self.trends)

    def precision_band(self) -> Array:
        """Return the upper band of the precision, as LAPACK stores one."""
        width = self.histories * NEIGHBOURS
        band = np.zeros((width + 1, self.mean.size))
        for offset in range(0, min(width + 1, self.mean.size), self.histories):
            band[width - offset, offset:] = self.precision.diagonal(offset)
        return band

    def trend_precision(self) -> tuple[Array, Array]:
        """Return the joint precision's block between histories and scores, and that of scores."""
        border = -(self.precision @ self.basis)
        return border, np.eye(self.basis.shape[1]) - self.basis.T @ border

    def whitening(self) -> BandedWhitening:
        """Return the whitening of the histories and the scores together, which draws from them."""
        return BandedWhitening.from_precision(self.precision_band(), *self.trend_precision())

    def coefficients(self, scores: Array) -> dict[str, float]:
        """Return the coefficient of each trend."""
        ends = np.cumsum([len(each.names) for each in self.trends])
        pairs = zip(self.trends, np.split(scores, ends[:-1]), strict=True)
        return {k: v for trends, own in pairs for k, v in trends.coefficients(own).items()}


def independent_histories(processes: Sequence[Process]) -> HistoryPrior:
    """Join processes on the same times."""
    means, sds, whiteners, trends = zip(*processes, strict=True)
    count, times = len(whiteners), whiteners[0].shape[0]
    by_history = sparse.csr_array(sparse.block_diag([each.T @ each for each in whiteners]))
    by_time = np.arange(count * times).reshape(count, -1).T.ravel()
    mean = np.stack([m + t.shapes @ t.mean for m, t in zip(means, trends, strict=True)], axis=1)
    basis = block_diag(*(each.shapes @ each.root for each in trends))
    sd = np.hypot(np.concatenate(sds), np.linalg.norm(basis, axis=1))[by_time]
    return HistoryPrior(mean.ravel(), sd, by_history[by_time][:, by_time], basis[by_time], trends)


def matern_process(
    times: Array,
    mean: Array | float,
    timescale: float,
    sd: Array | float,
    *,
    zero_at: float | None = None,
    trends: Mapping[str, Trend] | None = None,
    anchor: Anchor | None = None,
) -> Process:
    """Return the process of `matern_whitener` about a mean and its trends.

    An `anchor` needs one `mean` and one `sd` for all times, and no `zero_at`. The process is then
    one held to 0 at the anchor, plus a further trend: its value there, fading as the correlation.
    """
    trends, zero_at = dict(trends or {}), anchor.time if anchor else zero_at
    to_zero = 0 * times if zero_at is None else _correlation((times - zero_at) / timescale)
    if anchor is None:
        joined = Trends.independent(trends, times.size)
    else:
        trends["at_anchor"] = Trend(to_zero, 0, float(sd))
        joined = Trends.independent(trends, times.size).given(
            {**anchor.shapes, "at_anchor": 1}, anchor.value - float(mean), anchor.sd
        )
    whitener = matern_whitener(times, timescale, sd, zero_at=zero_at)
    return Process(mean, sd * np.sqrt(1 + _NUGGET - to_zero**2), whitener, joined)


def matern_whitener(
    times: Array, timescale: float, sd: Array | float, *, zero_at: float | None = None
) -> sparse.csr_array:
    """Return the banded W for which W x is standard normal, if x is a Matérn-3/2 process.

    Its correlation at a lag t is (1 + √3 t/ℓ) exp(−√3 t/ℓ), with ℓ the `timescale`, and `sd` may
    differ between the `times`, which ascend. If `zero_at` is a time before them all, x is
    conditioned on being 0 there.
    """
    if zero_at is None:
        whitener = _vecchia(times / timescale)
    else:
        whitener = _vecchia(np.append(zero_at, times) / timescale)[1:, 1:]
    whitener.data *= np.broadcast_to(1 / sd, times.shape)[whitener.indices]
    return whitener


def matern_covariance(places: Array, sd: Array | float, length: float) -> Array:
    """Return the covariance of the process of `matern_whitener`, as a dense matrix."""
    sd = np.broadcast_to(sd, places.shape)
    return np.outer(sd, sd) * _correlation(np.subtract.outer(places, places) / length)


def _correlation(lag: Array) -> Array:
    scaled = np.sqrt(3) * np.abs(lag)
    return (1 + scaled) * np.exp(-scaled)


def _vecchia(time: Array) -> sparse.csr_array:
    """Return W for a time scale and an s.d. of 1.

    Row i is the error of predicting x_i from its neighbours, over that error's s.d. (Vecchia 1988).
    The first rows are padded with neighbours too far away to matter.
    """
    far = time[0] - 100 * np.arange(NEIGHBOURS, 0, -1)
    windows = sliding_window_view(np.append(far, time), NEIGHBOURS + 1)
    correlation = _correlation(windows[:, :, None] - windows[:, None, :])
    identity = np.eye(NEIGHBOURS + 1)
    rows = np.linalg.solve(correlation + _NUGGET * identity, identity[-1])
    rows /= np.sqrt(rows[:, -1:])
    backs = range(min(NEIGHBOURS + 1, time.size))
    diagonals = [rows[back:, -1 - back] for back in backs]
    return sparse.diags_array(diagonals, offsets=[-back for back in backs], format="csr")
