"""A bare driver of chains, and densities whose distributions are known."""

import copy
import io
from dataclasses import dataclass

import numpy as np
from scipy import stats

from firnfleet.ensemble.inference import tempering
from firnfleet.ensemble.inference.samplers.base import Target
from firnfleet.ensemble.inference.samplers.state import flatten, unflatten
from firnfleet.ensemble.inference.search.rounds import Search
from firnfleet.ensemble.inference.search.trials import Round, perform


def stored(state, state_type):
    """Return the state as another process would read it back."""
    file = io.BytesIO()
    np.savez(file, **flatten(state))
    file.seek(0)
    with np.load(file, allow_pickle=False) as arrays:
        read = dict(arrays)
    for array in read.values():
        array.flags.writeable = False
    values = {
        name: array.item() if array.ndim == 0 else np.ascontiguousarray(array)
        for name, array in read.items()
    }
    return unflatten(state_type, values)


@dataclass
class Chain:
    draws: np.ndarray
    statistics: dict
    state: dict
    """The last state's values, by their stored names."""


def run(sampler, target, warmup, draws, seed=0, *, restore=False):
    """Run one chain. With `restore`, each step gets a stored state and a new sampler."""
    rng, unused = np.random.default_rng(seed), copy.copy(sampler)
    state = sampler.start(target, rng)
    positions, reports = [], []
    for index in range(warmup + draws):
        if restore:
            sampler, state = copy.copy(unused), stored(state, sampler.state_type)
        state, report = sampler.step(target, state, rng, index, warmup)
        positions.append(state.position)
        reports.append(report)
    assert all(report.keys() == reports[0].keys() for report in reports)
    statistics = {key: np.array([report[key] for report in reports[warmup:]]) for key in reports[0]}
    return Chain(np.array(positions[warmup:]), statistics, flatten(state))


def search(target, budget=20_000, seed=0):
    """Return what a search of the standard normal prior finds."""
    plan, results = Search(target.size, budget, seed), []
    asked = target.size, target.log_density, target.start
    with np.errstate(all="ignore"):
        while isinstance(latest := plan.after(results), Round):
            results.append(np.array([perform(latest.trial, row, *asked) for row in latest.rows]))
    return latest


def from_prior(size, log_density):
    return Target(size, log_density, lambda rng: rng.standard_normal(size))


def target_of(size, gradient, *, spread=2.0):
    def start(rng):
        return spread * rng.standard_normal(size)

    return Target(size, lambda x: gradient(x)[0], start, gradient)


def rotated_normal(widths, *, mean=0.0, **options):
    """Return a normal density with randomly turned axes, and the matrix that whitens it."""
    size = len(widths)
    whiten = (stats.ortho_group.rvs(size, random_state=1) / np.asarray(widths)).T

    def gradient(x):
        scores = whiten @ (x - mean)
        return -0.5 * scores @ scores, -scores @ whiten

    return target_of(size, gradient, **options), whiten


def correlated():
    target, whiten = rotated_normal([2.0, 1.0, 0.5], mean=1.0)
    return target, lambda draws: stats.norm.cdf((draws - 1.0) @ whiten.T)


def bounded():
    """A half normal, outside which the log density is -∞, and a Beta(3, 2), outside which NaN."""

    def gradient(x):
        if x[0] < 0:
            return -np.inf, np.zeros(2)
        if not 0 < x[1] < 1:
            return np.nan, np.full(2, np.nan)
        log_density = -0.5 * x[0] ** 2 + 2 * np.log(x[1]) + np.log(1 - x[1])
        return log_density, np.array([-x[0], 2 / x[1] - 1 / (1 - x[1])])

    def fractions(draws):
        return np.c_[stats.halfnorm.cdf(draws[:, 0]), stats.beta(3, 2).cdf(draws[:, 1])]

    return target_of(2, gradient), fractions


def banana():
    """x is a standard normal, and y is normal about x² / 2 with a width of 1/2."""

    def gradient(x):
        score = 2 * x[1] - x[0] ** 2
        return -0.5 * (x[0] ** 2 + score**2), np.array([2 * x[0] * score - x[0], -2 * score])

    def fractions(draws):
        return stats.norm.cdf(np.c_[draws[:, 0], 2 * draws[:, 1] - draws[:, 0] ** 2])

    return target_of(2, gradient), fractions


def two_modes(x):
    """A likelihood that, under a standard normal prior, has the evidence 1 and 90 % in a spike."""
    spike = np.log(0.9 / 0.04**2) - (x - 0.8) @ (x - 0.8) / 2 / 0.04**2
    broad = np.log(0.1 / 0.2**2) - (x + 0.6) @ (x + 0.6) / 2 / 0.2**2
    return np.logaddexp(spike, broad) + x @ x / 2


def sweeps(log_likelihood, size, particles, rng, found=None):
    """Temper one population from a standard normal prior, and yield it after each sweep."""
    stage = tempering.first_stage(rng.standard_normal((particles, size)))
    while True:
        groups = [
            tempering.move(stage, group, group, lambda particle, move, x: log_likelihood(x), rng)
            for group in stage.groups()
        ]
        moved = tempering.Moved(*map(np.concatenate, zip(*groups, strict=True)))
        stage = tempering.next_stage(stage, moved, rng, found=found)
        if stage.sweep > 0:
            yield stage
