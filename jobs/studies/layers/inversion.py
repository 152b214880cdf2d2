"""From counted layers to accumulation: the likelihood, and the best fit for a sweep.

For given flow, the layers fix each year's accumulation exactly (`destrain`). The flow is judged by
how probable that accumulation is as a climate: log-normal years about the rates of periods. The
rates and the breaks are integrated out, so a chain moves in about seven dimensions, and the breaks
are drawn afresh for each of its draws.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from firnfleet.ensemble.model.variables import Outputs
from firnfleet.jobs.statistics.change_points import ChangePointModel
from firnfleet.jobs.studies.layers.record import Record
from firnfleet.jobs.studies.layers.settings import Settings
from firnfleet.physics.arrays import Array, Indices
from firnfleet.physics.layers.flow_law import FlowLaw
from firnfleet.physics.layers.growing import Destrained, ImpossibleGlacier, Past, destrain, grow

MOST_PLACES = 500
"""The cost of finding breaks grows as the square of the number of places that they may have."""
TIE_SPACING = 20
"""The rows of an interpolated table that are taken to lie between two dated ones."""


class Climate(NamedTuple):
    """The unknowns of the climate. The first two are natural logarithms of ratios."""

    early: float
    """The accumulation before the record, over the mean that a steady glacier would need."""
    centre: float
    """The middle of the periods' rates, over the geometric mean of the years."""
    variability: float
    trend: float


@dataclass(frozen=True)
class History:
    """The accumulation that the layers imply under one choice of flow and climate."""

    law: FlowLaw
    stretched: Array
    past: Past
    layers: Destrained
    periods: ChangePointModel
    log_weight: float
    """The log likelihood, without the log evidence of `periods`."""


class Inversion:
    """The likelihood, the posterior draws and the best fit for one record of counted layers."""

    def __init__(self, record: Record, break_years: tuple[int, ...] | None) -> None:
        self.record = record
        self._places = _even_places(record) if break_years is None else record.nearest(break_years)
        years = record.every_year.size - 1
        time = (np.arange(years) + 0.5) / years - 0.5
        self._first_time, self._row_times = float(time[0]), record.by_row(time)
        self._shares = record.spans / years
        # The logarithm of a mean of n log-normal years falls short of its expectation by σ²/2n.
        self._shortfall = 1 / (2 * record.spans)

    def log_likelihood(self, settings: Settings, law: FlowLaw, climate: Climate) -> float:
        """Return the log density of the layers' depths. Raise `ImpossibleGlacier` if it is 0."""
        history = self._history(settings, law, climate, self._stretched(settings, law))
        return history.log_weight + history.periods.log_evidence()

    def draw(
        self, settings: Settings, law: FlowLaw, climate: Climate, rng: np.random.Generator
    ) -> Outputs:
        """Return the outputs of one draw, with a random recount of the layers and random breaks."""
        stretched = self._stretched(settings, law)
        dated = self.record.rows[: -1 : TIE_SPACING if self.record.interpolated else 1]
        if dated.size < stretched.size - 1:
            stretched = share_unevenly(stretched, dated, climate.variability, rng)
        if self.record.year_sd.any():
            stretched = recount(stretched, self.record, rng)
        history = self._history(settings, law, climate, stretched)
        return self._outputs(settings, history, history.periods.draw(rng))

    def best_fit(self, settings: Settings) -> Outputs:
        """Fit the periods for given flow. As in the paper, the past had the record's mean rate."""
        law = FlowLaw(settings.exponent)
        stretched = self._stretched(settings, law)
        steady = rate = _steady_rate(settings, stretched)
        for _ in range(12):
            past = self._past(settings, rate)
            annual = destrain(stretched, settings.thickness, law, past).accumulation
            rate = float(annual.mean())
        variability = settings.variability or self.record.scatter(self.record.by_row(annual))
        climate = Climate(math.log(rate / steady), 0.0, variability, settings.trend or 0.0)
        history = self._history(settings, law, climate, stretched)
        return self._outputs(settings, history, history.periods.most_probable())

    def _history(
        self, settings: Settings, law: FlowLaw, climate: Climate, stretched: Array
    ) -> History:
        """Return the accumulation that gives these layer boundaries, with its likelihood.

        The likelihood is the density of the accumulation, times the Jacobian from the layers'
        depths to it. Without the Jacobian, flow that merely shrinks the scatter would be favoured.
        The flow constant's factor is ∂ ln K/∂ ln H, which is about 5 at any H, so a varied
        thickness keeps the prior that the job gives it. ∂ ln K/∂H would divide that prior by H.
        """
        past = self._past(settings, _steady_rate(settings, stretched) * math.exp(climate.early))
        layers = destrain(stretched, settings.thickness, law, past)
        log_rates, spans = np.log(self.record.by_row(layers.accumulation)), self.record.spans
        centre = float(self._shares.dot(log_rates)) + climate.centre
        baseline = centre + climate.trend * self._row_times
        departures = log_rates + climate.variability**2 * self._shortfall - baseline
        spacing = settings.period_length if settings.break_years is None else None
        periods = ChangePointModel(
            departures, spans, self._places, spacing, climate.variability, settings.rate_spread
        )
        at_start = centre + climate.trend * self._first_time
        early = (math.log(past.rate) - at_start) / settings.rate_spread
        log_prior = -0.5 * early**2 - math.log(settings.rate_spread)
        log_jacobian = (
            float((self.record.by_row(layers.log_layer_jacobian) - log_rates).sum())
            + layers.log_flow_jacobian
        )
        return History(law, stretched, past, layers, periods, log_prior + log_jacobian)

    def _outputs(self, settings: Settings, history: History, lengths: Indices) -> Outputs:
        accumulation = history.layers.accumulation
        starts = np.cumsum(lengths) - lengths
        rates = np.repeat(np.add.reduceat(accumulation, starts) / lengths, lengths)
        modelled = grow(rates, settings.thickness, history.law, history.past).boundaries
        heights = settings.thickness * history.law.height(history.stretched)
        is_break = np.zeros(rates.size)
        is_break[starts[1:] - 1] = 1
        return {
            "depth": modelled[1:],
            "thinning": np.diff(heights) / accumulation,
            "accumulation": accumulation,
            "thickness": history.layers.thickness,
            "flow_constant": history.layers.flow_constant,
            "age_misfit": self.record.age_misfit(modelled),
            "period_rate": rates,
            "is_break": is_break,
            "deep_exponent": history.law.local_exponent(history.stretched[:1])[0],
            "breaks": lengths.size - 1,
            "early_rate": history.past.rate,
            "mean_accumulation": accumulation.mean(),
        }

    def _stretched(self, settings: Settings, law: FlowLaw) -> Array:
        if settings.thickness <= self.record.depths[0]:
            raise ImpossibleGlacier(
                f"a thickness of {settings.thickness:g} m is above the oldest layer"
            )
        return self.record.stretched(settings.thickness, law)

    def _past(self, settings: Settings, rate: float) -> Past:
        if settings.first_year is None:
            return Past(rate)
        years = self.record.years[0] + 1 - round(settings.first_year)
        if years < 1:
            raise ImpossibleGlacier(
                f"a start in {settings.first_year:.0f} is after the oldest layer"
            )
        return Past(rate, years)


def share_unevenly(
    stretched: Array, dated: Indices, variability: float, rng: np.random.Generator
) -> Array:
    """Return the stretched depths with yearly scatter. Those numbered `dated` stay as they are."""
    even = -np.diff(stretched)
    widths = even * rng.lognormal(0, variability, even.size)
    scales = np.add.reduceat(even, dated) / np.add.reduceat(widths, dated)
    widths *= np.repeat(scales, np.diff(dated, append=even.size))
    return np.append(widths[::-1].cumsum()[::-1], 0.0)


def recount(stretched: Array, record: Record, rng: np.random.Generator) -> Array:
    """Return the stretched depth of each year's top, had the layers been miscounted at random.

    A counted layer holds two years, or none of its own, each as often as makes the error of the
    dates grow as `record.year_sd` does. Years pushed below the record repeat its oldest layers.
    """
    variance = np.interp(record.every_year, record.years, record.year_sd**2)
    half = np.diff(variance[::-1]) / 2
    gained = np.cumsum(rng.poisson(half) - rng.poisson(half))
    ages = np.arange(stretched.size)
    true_ages = np.maximum.accumulate(ages + np.append(0, gained))
    distinct = np.flatnonzero(np.diff(true_ages, prepend=-1))
    missing = max(ages[-1] - true_ages[-1], 0)
    downwards = stretched[::-1]
    recounted = np.interp(ages, true_ages[distinct], downwards[distinct])
    if missing:
        recounted[-missing:] += np.cumsum(np.resize(-np.diff(stretched), missing))
    return recounted[::-1]


def _steady_rate(settings: Settings, stretched: Array) -> float:
    return settings.thickness * float(stretched[0]) / (stretched.size - 1)


def _even_places(record: Record) -> Indices:
    stride = math.ceil(record.spans.size / MOST_PLACES)
    return np.arange(stride, record.spans.size, stride)
