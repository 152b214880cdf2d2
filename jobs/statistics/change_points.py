"""Change points: a series as periods of constant level, with levels and breaks integrated out.

Each value is the mean of a whole number of years, and each year scatters about its period's level
with standard deviation `noise`. Levels are drawn from N(0, `spread`²). A period's evidence then
depends only on its length and its sum, and one recursion adds up every way of placing the breaks
(Fearnhead 2006), so that no sampler has to search for them.
"""

import math
from collections.abc import Callable

import numpy as np

from firnfleet.physics.arrays import Array, Indices
from firnfleet.physics.compiled import compiled, vectorised


class ChangePointModel:
    """The ways of cutting `values`, each a mean over `years`, into periods.

    Breaks may lie before the values numbered `places`, in rising order. They come at random,
    `spacing` years apart on average. If that is None, there is a break at every place.
    """

    def __init__(
        self,
        values: Array,
        years: Indices,
        places: Indices,
        spacing: float | None,
        noise: float,
        spread: float,
    ) -> None:
        self._spacing = spacing
        self._elapsed, self._sums, squares = _running_totals(values, years, places)
        self._log_flat = -0.5 * squares / noise**2 - values.size * math.log(noise)
        # Against a level of 0, a period of n years whose sum is S has the log evidence
        # penalty[n] + gain[n] S².
        shrinkage = 1 + np.arange(self._elapsed[-1] + 1.0) * (spread / noise) ** 2
        self._penalty = -0.5 * np.log(shrinkage)
        self._gain = 0.5 * spread**2 / noise**4 / shrinkage

    def log_evidence(self) -> float:
        """Return the log density of the values, less a constant."""
        if self._spacing is None:
            years, sums = np.diff(self._elapsed), np.diff(self._sums)
            every = self._penalty[years] + self._gain[years] * sums**2
            return float(self._log_flat + every.sum())
        unbroken = -int(self._elapsed[-2]) / self._spacing
        return float(self._log_flat + unbroken + self._forward(self._spacing, False)[-1])

    def most_probable(self) -> Indices:
        """Return the years in each of the most probable periods."""
        return self._lengths(True, lambda log_weights: int(np.argmax(log_weights)))

    def draw(self, rng: np.random.Generator) -> Indices:
        """Draw periods from their posterior (by the Gumbel-max method), and return their years."""
        return self._lengths(False, lambda logs: int(np.argmax(logs + rng.gumbel(size=logs.size))))

    def _forward(self, spacing: float, best_only: bool) -> Array:
        return _recur(self._elapsed, self._sums, self._penalty, self._gain, spacing, best_only)

    def _lengths(self, best_only: bool, choose: Callable[[Array], int]) -> Indices:
        if self._spacing is None:
            return np.diff(self._elapsed)
        forward = self._forward(self._spacing, best_only)
        edges = [self._elapsed.size - 1]
        while end := edges[-1]:
            terms = np.empty(end)
            _last_periods(self._elapsed, self._sums, self._penalty, self._gain, forward, terms)
            edges.append(choose(terms))
        return np.diff(self._elapsed[edges[::-1]])


@compiled
def _running_totals(values: Array, years: Indices, places: Indices) -> tuple[Indices, Array, float]:
    """Return Σ years and Σ years × v up to each edge (start, places, end), and Σ years × v²."""
    elapsed, sums = np.empty(places.size + 2, np.int64), np.empty(places.size + 2)
    elapsed[0], sums[0], squares, first = 0, 0.0, 0.0, 0
    for edge in range(1, elapsed.size):
        stop = places[edge - 1] if edge <= places.size else values.size
        count, total = elapsed[edge - 1], sums[edge - 1]
        for index in range(first, stop):
            count += years[index]
            total += years[index] * values[index]
            squares += years[index] * values[index] ** 2
        elapsed[edge], sums[edge], first = count, total, stop
    return elapsed, sums, squares


@compiled
def _recur(
    elapsed: Indices, sums: Array, penalty: Array, gain: Array, spacing: float, best_only: bool
) -> Array:
    """Return the log odds of a break at each edge, plus the log evidence of all before it."""
    weights, terms = np.empty(elapsed.size), np.empty(elapsed.size)
    weights[0] = 0.0
    for end in range(1, elapsed.size):
        best = _last_periods(elapsed, sums, penalty, gain, weights, terms[:end])
        weights[end] = best if best_only else best + math.log(_sum_of_ratios(terms[:end], best))
        if end < elapsed.size - 1:
            expected = (elapsed[end] - elapsed[end - 1]) / spacing
            weights[end] += expected + math.log(-math.expm1(-expected))
    return weights


@compiled
def _last_periods(
    elapsed: Indices, sums: Array, penalty: Array, gain: Array, weights: Array, terms: Array
) -> float:
    """Fill `terms` with the log weight of each start of a period, and return the greatest.

    The period ends at the edge whose number is the size of `terms`.
    """
    end, best = terms.size, -math.inf
    for start in range(end):
        years = np.uint64(elapsed[end] - elapsed[start])  # unsigned, so no test for wrapping round
        total = sums[end] - sums[start]
        term = weights[start] + penalty[years] + gain[years] * total * total
        terms[start], best = term, max(best, term)
    return best


@vectorised
def _sum_of_ratios(terms: Array, best: float) -> float:
    """Return Σ exp(term − `best`), each to 1e-13, where no term is above `best`.

    The library's exp takes one number at a time, so this uses Taylor's series of its 64th root.
    """
    total = 0.0
    for index in range(terms.size):
        x = max(terms[index] - best, -40.0) / 64
        tail = 1 / 24 + x * (1 / 120 + x * (1 / 720 + x * (1 / 5040)))
        ratio = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * tail)))
        for _ in range(6):
            ratio *= ratio
        total += ratio
    return total
