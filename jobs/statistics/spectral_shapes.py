"""The shape of a spectrum as an unknown: a fit under each shape, and their weighing along a core.

One window hardly tells the shapes apart, although their lengths differ by several per cent. So the
windows share their evidence, as a hidden Markov chain whose state is the shape.
"""

import contextlib
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from firnfleet.jobs.statistics.periodogram import Spectrum
from firnfleet.jobs.statistics.spectral_fit import (
    REDNESS_GAIN,
    Fit,
    Unresolved,
    fit_at,
    overdispersion,
)
from firnfleet.jobs.statistics.spectral_model import GAUSSIAN, Shape, SpectralModel
from firnfleet.jobs.statistics.whittle import Mask, maximise
from firnfleet.physics.arrays import Array

PRIOR = {
    GAUSSIAN: 0.3,
    Shape(unevenness=0.01): 0.07,
    Shape(unevenness=0.03): 0.03,
    Shape(memory=0.2): 0.07,
    Shape(memory=0.32): 0.09,
    Shape(memory=0.45): 0.11,
    Shape(memory=0.65): 0.12,
    Shape(memory=1.0): 0.06,
    Shape(memory=1.6): 0.015,
    Shape(memory=3.0): 0.005,
    Shape(slope=0.2): 0.05,
    Shape(slope=0.45): 0.04,
    Shape(slope=0.7): 0.02,
    Shape(slope=1.0): 0.015,
    Shape(slope=1.4): 0.005,
}
"""The probability of each shape. A memory is in units of the window's length by Eq. 1, since both
shrink as the ice thins."""
RENEWALS = 0.5
"""How often the shape is expected to be drawn anew, along a whole core."""
CLEAR_SHARE, KNEE_WIDTH = 0.9, 2.5
"""The knee of a spectrum runs from the last frequency at which snowfall has this share of the
power, to that multiple of it."""
DRAWS = 1000


class ShapeFits(NamedTuple):
    """σ in m, its standard deviation and the log likelihood, for each shape of `PRIOR`."""

    length: Array
    length_sd: Array
    log_likelihood: Array


def fit_shapes(spectrum: Spectrum, fit: Fit, scale: float, max_length: float) -> ShapeFits:
    """Fit the terms of `fit` again under each shape. `scale` is the unit of memory, in m.

    The likelihood leaves out the knee, where the spectrum meets the noise. Real noise is seldom
    quite Eq. 1's there, and any shape that made up for that would seem certain. It is 0 for a
    spectrum that was made elsewhere, whose leakage is unknown and would pass for red snowfall.
    """
    plain, count = SpectralModel(spectrum), len(PRIOR)
    telling = fit.used & ~_knee(plain, fit)
    dispersion = overdispersion(plain, fit.unknowns, fit.used)
    # A length stays 0 if interpolation accounts for all of it.
    found = ShapeFits(np.zeros(count), np.full(count, fit.length_sd), np.zeros(count))
    for index, shape in enumerate(PRIOR):
        model = SpectralModel(spectrum, shape._replace(memory=shape.memory * scale))
        best = maximise(model, fit.used, fit.unknowns, max_length).unknowns
        with contextlib.suppress(Unresolved):
            found.length[index], found.length_sd[index] = fit_at(model, best, fit.used)[:2]
        if spectrum.taper is None or not telling.any():
            continue
        cost = maximise(model, telling, best, max_length).cost / dispersion
        if best.pop("log_corner", None) is not None:
            # The red term mimics the shapes, so one that does without it is preferred.
            without = maximise(model, telling, best, max_length).cost / dispersion
            cost = min(cost + REDNESS_GAIN / 2, without)
        found.log_likelihood[index] = -cost
    # The first shape is Eq. 1. Its second fit may have moved, so only differences from it count.
    squared = fit.length**2 + found.length**2 - found.length[0] ** 2
    log_likelihood = found.log_likelihood - found.log_likelihood[0]
    return ShapeFits(np.sqrt(np.maximum(squared, 0)), found.length_sd, log_likelihood)


def draw_shapes(log_likelihood: Array) -> NDArray[np.intp]:
    """Draw indices of shapes along (draw, window), given a likelihood along (window, shape).

    The method is forward filtering and backward sampling, with the same random numbers each time.
    """
    prior, renewal = np.array(list(PRIOR.values())), RENEWALS / len(log_likelihood)
    filtered, predicted = [], prior
    for each in log_likelihood:
        filtered.append(softmax(np.log(predicted) + each))
        predicted = (1 - renewal) * filtered[-1] + renewal * prior

    transition = (1 - renewal) * np.eye(prior.size) + renewal * prior
    rng, drawn, onward = np.random.default_rng(0), [], np.ones((prior.size, DRAWS))
    for probability in reversed(filtered):
        cumulative = np.cumsum(probability[:, None] * onward, axis=0)
        drawn.append(np.sum(cumulative < rng.random(DRAWS) * cumulative[-1], axis=0))
        onward = transition[:, drawn[-1]]
    return np.array(drawn[::-1]).T


def _knee(model: SpectralModel, fit: Fit) -> Mask:
    """Say which frequencies lie in the knee. All do if snowfall is nowhere clear of the noise."""
    frequency = model.spectrum.frequency
    clear = frequency[fit.used & (model.snowfall_share(fit.unknowns) > CLEAR_SHARE)]
    if not clear.size:
        return np.ones(frequency.size, bool)
    return (frequency > clear[-1]) & (frequency < KNEE_WIDTH * clear[-1])
