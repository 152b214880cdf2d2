"""Check the fit to the counted layers. Each function yields a message for each misfit."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from firnfleet.jobs.studies.layers.record import Record
from firnfleet.jobs.studies.layers.settings import Settings
from firnfleet.jobs.studies.stretches import stretches
from firnfleet.physics.arrays import Array

FURTHEST = 3.0
"""The largest departure that is accepted, in standard deviations."""
MOST_SCATTER = 1.5
"""The largest scatter of the years, as a multiple of `variability`."""
MOST_CORRELATION = 0.5
"""Between neighbouring rows. It makes the mean of a period √3 times as uncertain as is assumed."""


def history_misfits(record: Record, age_misfit: float) -> Iterator[str]:
    """Compare a given history's rms error in age (yr) with the error that is to be expected.

    That is the counting error, and the random walk of the ages that the yearly scatter causes.
    """
    scatter = record.scatter(-np.diff(record.depths) / record.spans)
    expected = max(math.sqrt(np.mean(scatter**2 * record.ages + record.year_sd**2)), 1.0)
    if age_misfit > FURTHEST * expected:
        yield (
            f"The given accumulation misses the counted ages by {age_misfit:.1f} years rms, where "
            f"the scatter of the layers and their dating explain {expected:.1f}. Remove "
            "parameters.accumulation to have it found from the layers."
        )


def climate_misfits(
    record: Record, settings: Settings, accumulation: Array, period_rate: Array
) -> Iterator[str]:
    """Check that the yearly accumulation is independent noise about probable levels.

    An inversion gives the layers exactly, so a flow law that does not suit them shows only here.
    """
    residuals = np.log(record.by_row(accumulation / period_rate)) * np.sqrt(record.spans)
    residuals -= residuals.mean()
    scatter, chance = residuals.std(), FURTHEST / math.sqrt(residuals.size)
    if settings.variability and scatter > max(MOST_SCATTER, 1 + chance) * settings.variability:
        yield (
            f"The years scatter by {scatter:.2g} in ln b about their periods' rates, against a "
            f"variability of {settings.variability:.2g}. Raise that, or leave it out."
        )
    if scatter > 0.02 and not record.interpolated:
        correlation = np.mean(residuals[1:] * residuals[:-1]) / scatter**2
        if correlation > max(MOST_CORRELATION, chance):
            yield (
                f"Neighbouring rows depart from their period's rate together (correlation "
                f"{correlation:.2f}), but are taken as independent, so intervals are too narrow. "
                "Allow more breaks or, if some ages are interpolated, keep only the dated rows."
            )
    levels = np.log(period_rate) - (settings.trend or 0) * np.linspace(0, 1, period_rate.size)
    if (far := np.abs(levels - levels.mean()) > FURTHEST * settings.rate_spread).any():
        yield (
            f"The rate of {stretches(record.every_year[1:], far, 'CE')} is more than "
            f"{FURTHEST:g} times rate_spread from the record's mean. The flow law may not hold "
            "there, or the count or the thickness may be wrong."
        )
