"""The continuous distributions of `scipy.stats`, interpolated to be fast enough for chains."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.polynomial import chebyshev

from firnfleet.ensemble.design.distributions import Continuous, normal_scores
from firnfleet.ensemble.model.variables import Array

_FURTHEST_SCORE = 37.0  # beyond it, a tail's probability underflows
_PIECES_A_UNIT = 4
_NODES = chebyshev.chebpts1(12)
_TOLERANCE = 1e-9


class ScipyDistribution(Continuous):
    """A frozen distribution of `scipy.stats`.

    A call to SciPy takes from 0.1 ms to seconds. So the map from scores to values is cut into short
    pieces, and each is replaced, when first needed, by the polynomial through its Chebyshev nodes.
    A piece in which that is not accurate, as at a kink, goes to SciPy every time.
    """

    def __init__(self, frozen: Any) -> None:
        self.frozen = frozen
        self._pieces: dict[int, list[float] | None] = {}

    @cached_property
    def support(self) -> tuple[float, float]:
        low, high = self.frozen.support()
        return float(low), float(high)

    def quantile(self, fraction: Array) -> Array:
        scores = normal_scores(fraction)
        values = np.empty(scores.shape)
        pieces, places = np.divmod(scores * _PIECES_A_UNIT, 1)
        for piece in np.unique(pieces).tolist():
            chosen, powers = pieces == piece, self._polynomial(int(piece))
            values[chosen] = (
                np.polyval(powers, 2 * places[chosen] - 1)
                if powers
                else self._exact(scores[chosen])
            )
        return values

    def from_normal(self, score: float) -> float:
        score = max(-_FURTHEST_SCORE, min(float(score), _FURTHEST_SCORE))
        piece, place = divmod(score * _PIECES_A_UNIT, 1)
        if not (powers := self._polynomial(int(piece))):
            return self._inside(self._exact(np.array([score])).item())
        value, place = 0.0, 2 * place - 1
        for coefficient in powers:
            value = value * place + coefficient
        return self._inside(value)

    def to_normal(self, value: float) -> float:
        with _quietly():
            below, above = self.frozen.logcdf(value), self.frozen.logsf(value)
        return float(
            scipy.special.ndtri_exp(below) if below < above else -scipy.special.ndtri_exp(above)
        )

    def log_density(self, value: float) -> float:
        with _quietly():
            return float(self.frozen.logpdf(value))

    def _polynomial(self, piece: int) -> list[float] | None:
        """Return a piece's coefficients, the highest power first, for places from −1 to 1."""
        if piece not in self._pieces:
            values = self._exact((piece + (_NODES + 1) / 2) / _PIECES_A_UNIT)
            with _quietly():
                series = chebyshev.chebfit(_NODES, values - values[0], len(_NODES) - 1)
                allowed = _TOLERANCE * np.diff(values).min() + 8 * np.spacing(abs(values).min())
                accurate = abs(series[-2:]).max() <= allowed
                series[0] += values[0]
            self._pieces[piece] = chebyshev.cheb2poly(series)[::-1].tolist() if accurate else None
        return self._pieces[piece]

    def _exact(self, scores: Array) -> Array:
        """Compute values with SciPy, from the nearer tail. The scores must all have one sign."""
        side = -1 if scores[0] < 0 else 1
        inverse, tail = (
            (self.frozen.ppf, self.frozen.cdf) if side < 0 else (self.frozen.isf, self.frozen.sf)
        )
        end, wanted = self.support[side > 0], scipy.special.ndtr(-abs(scores))
        with _quietly():
            try:
                values = inverse(wanted)
            except (ArithmeticError, ValueError, RuntimeError):  # SciPy's own search gave up
                values = np.full(wanted.shape, np.nan)
            if math.isfinite(end):  # rounding alone keeps `tail` from agreeing near it
                sound = np.isfinite(values) & (side * (values - self._centre[0]) >= 0)
            else:  # many an inverse works with 1 − probability, and fails where `tail` still holds
                sound = np.isclose(tail(values), wanted, rtol=1e-7, atol=0)
            for index in np.flatnonzero(~sound):
                values[index] = self._search(tail, wanted[index], side)
        return values

    def _search(self, tail: Any, wanted: float, side: int) -> float:
        """Find where a tail holds the probability `wanted`."""
        from scipy.optimize import brentq

        inner, spread = self._centre
        step = side * spread
        while abs(step) < 1e300 and tail(inner + step) > wanted:
            inner, step = inner + step, 8 * step
        if not tail(inner + step) <= wanted < tail(inner):
            return inner
        ends = inner, inner + step
        return brentq(lambda x: tail(x) - wanted, *ends, xtol=1e-14 * spread, disp=False)

    @cached_property
    def _centre(self) -> tuple[float, float]:
        """The median, and the distance between the quartiles."""
        lower, median, upper = self.frozen.ppf([0.25, 0.5, 0.75]).tolist()
        return median, max(upper - lower, math.ulp(median))


@contextmanager
def _quietly() -> Iterator[None]:
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
