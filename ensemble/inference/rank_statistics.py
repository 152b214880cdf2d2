"""R-hat and effective sample sizes of many series at once.

The definitions are those of Vehtari et al. (2021), Bayesian Analysis 16, 667, with the conventions
of Stan and ArviZ. Arrays run along (quantity, chain, draw), and are finite.
"""

import numpy as np
import scipy

from firnfleet.ensemble.model.variables import Array

TAILS = (0.05, 0.95)


def rank_diagnostics(series: Array) -> Array:
    """Return rank-normalised split R-hat, bulk ESS and tail ESS, along a new first axis.

    R-hat is infinite where chains never move. A lone chain's halves stand for two chains in it.
    """
    count, chains, draws = series.shape
    halves = _split(series)
    scores = _normal_scores(halves)
    compared = halves if chains > 1 else _split(series[..., : draws // 2 * 2].reshape(count, 2, -1))
    median = np.median(compared.reshape(count, -1), axis=1)
    quantiles = np.quantile(series.reshape(count, -1), TAILS, axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        location = _r_hat(scores if chains > 1 else _normal_scores(compared))
        scale = _r_hat(_normal_scores(np.abs(compared - median[:, None, None])))
        r_hat = np.where(np.isnan(location), np.inf, np.fmax(location, scale))
        tails = [_ess((halves <= each[:, None, None]).astype(float)) for each in quantiles]
        return np.array([r_hat, _ess(scores), np.minimum(*tails)])


def _split(series: Array) -> Array:
    """Make a chain of each half of a chain. The middle one of an odd number is left out."""
    half = series.shape[2] // 2
    return np.concatenate([series[..., :half], series[..., -half:]], axis=1)


def _normal_scores(series: Array) -> Array:
    """Return Φ⁻¹((rank − 3/8) / (size + 1/4)) over all chains. Ties share their mean rank."""
    size = series[0].size
    order = np.argsort(series.reshape(-1, size), axis=1)
    order += size * np.arange(len(series))[:, None]
    order = order.ravel()
    ordered = series.ravel()[order]
    differs = np.ones(ordered.size, bool)
    differs[1:] = ordered[1:] != ordered[:-1]
    differs[::size] = True
    first = np.flatnonzero(differs)
    tied = np.diff(first, append=ordered.size)
    by_half_rank = scipy.special.ndtri((np.arange(2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    scores = np.empty(ordered.size)
    scores[order] = np.repeat(by_half_rank[2 * (first % size) + tied + 1], tied)
    return scores.reshape(series.shape)


def _r_hat(series: Array) -> Array:
    draws = series.shape[2]
    between = draws * series.mean(axis=2).var(axis=1, ddof=1)
    within = series.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt((between / within + draws - 1) / draws)


def _ess(series: Array) -> Array:
    """Return the ESS by Geyer's initial monotone sequence. A constant counts in full."""
    count, chains, draws = series.shape
    size, rows = chains * draws, np.arange(count)
    correlation = _autocorrelation(series)
    lags = 2 * ((draws - 1) // 2)
    even = correlation[:, :lags:2]
    pairs = even + correlation[:, 1:lags:2]
    ended = ~(pairs > 0)
    ended[:, -1] = True
    last = ended.argmax(axis=1)
    before = np.arange(pairs.shape[1]) < last[:, None]
    time = 2 * np.minimum.accumulate(pairs, axis=1).sum(axis=1, where=before) - 1
    time += np.where(pairs[rows, last] >= 0, even[rows, last], np.maximum(even[rows, last], 0))
    constant = np.ptp(series, axis=(1, 2)) == 0
    return np.where(constant, size, size / np.maximum(time, 1 / np.log10(size)))


def _autocorrelation(series: Array) -> Array:
    """Return the autocorrelation of all chains together, along (quantity, lag)."""
    draws = series.shape[2]
    means, padded = series.mean(axis=2), scipy.fft.next_fast_len(2 * draws, real=True)
    power = np.fft.rfft(series - means[..., None], padded)
    power *= power.conj()
    each = np.fft.irfft(power, padded)[..., :draws] / draws
    covariance = np.ascontiguousarray(each.swapaxes(1, 2)).mean(axis=2)
    within = covariance[:, :1] * draws / (draws - 1)
    total = within * (draws - 1) / draws + means.var(axis=1, ddof=1, keepdims=True)
    correlation = 1 - (within - covariance) / total
    correlation[:, 0] = 1
    return correlation
