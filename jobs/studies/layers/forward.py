"""The forward model: the glacier that a given accumulation history builds."""

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Outputs
from firnfleet.jobs.studies.layers.record import Record
from firnfleet.jobs.studies.layers.settings import Settings
from firnfleet.physics.arrays import Array, Indices
from firnfleet.physics.layers.flow_law import FlowLaw
from firnfleet.physics.layers.growing import MAX_RELATIVE_ACCUMULATION, Glacier, grow

DEEPEST_FIT = 0.9
"""Without counted layers or breaks, the steady fits use this upper fraction of the thickness."""


class Forward:
    """The model of a job that gives `accumulation`. `years` is the axis of its results."""

    def __init__(self, settings: Settings, first_year: int, last_year: int) -> None:
        self.rates = np.array(settings.accumulation)
        self.break_years = np.array(settings.break_years or (), dtype=int)
        self.years: Indices = np.arange(first_year, last_year + 1)
        self.last_year = last_year
        if self.rates.size != self.break_years.size + 1:
            raise InputError(
                f"parameters.accumulation has {self.rates.size} rates, but {self.break_years.size} "
                f"break_years make {self.break_years.size + 1} periods. Give one rate a period."
            )
        if self.break_years.size and self.break_years[-1] >= last_year:
            raise InputError(
                f"parameters.break_years: {self.break_years[-1]} is not before last_year, "
                f"{last_year}. Each is the last year of a period that another follows."
            )

    def accumulation(self, settings: Settings) -> Array:
        """Return each year's accumulation, and refuse one that cannot build the glacier."""
        assert settings.first_year is not None
        years = np.arange(round(settings.first_year), self.last_year + 1)
        accumulation = self.rates[np.searchsorted(self.break_years, years)]
        if not years.size:
            raise InputError(
                f"parameters.first_year: {settings.first_year:g} is after last_year, "
                f"{self.last_year}. Years are CE, and negative before it."
            )
        if accumulation.sum() <= settings.thickness:
            raise InputError(
                f"parameters.first_year: only {accumulation.sum():.4g} m of ice falls from "
                f"{years[0]} on, which cannot build a thickness of {settings.thickness:g} m. "
                "Start earlier, or raise the accumulation."
            )
        if accumulation.max() > MAX_RELATIVE_ACCUMULATION * settings.thickness:
            raise InputError(
                f"parameters.accumulation: {accumulation.max():g} m a year is more than a fifth "
                f"of the thickness, {settings.thickness:g} m. Give both in m of ice."
            )
        return accumulation

    def glacier(self, settings: Settings, law: FlowLaw) -> Glacier:
        return grow(self.accumulation(settings), settings.thickness, law)

    def layers(self, settings: Settings, law: FlowLaw) -> Outputs:
        """Return those of the outputs that depend on the law."""
        return self._layers(self.glacier(settings, law))

    def outputs(self, settings: Settings, record: Record | None) -> Outputs:
        """Return the glacier along `years`, and how well it dates `record` if there is one."""
        glacier = self.glacier(settings, FlowLaw(settings.exponent))
        outputs: dict[str, Array | float] = {
            **self._layers(glacier),
            "accumulation": self._on_axis(glacier.accumulation, np.nan),
            "thickness": self._on_axis(glacier.thickness, 0.0),
            "flow_constant": glacier.flow_constant,
        }
        if record is None:
            return outputs
        return outputs | {"age_misfit": record.age_misfit(glacier.boundaries)}

    def profile(self, settings: Settings) -> Record:
        """Return the modelled layers since the first break, as if they had been counted."""
        depths = self.glacier(settings, FlowLaw(settings.exponent)).boundaries
        years = np.arange(self.last_year - depths.size + 1, self.last_year + 1)
        breaks = self.break_years[self.break_years > years[0]]
        kept = years >= breaks[0] if breaks.size else depths <= DEEPEST_FIT * settings.thickness
        kept &= depths < 0.999 * settings.thickness
        return Record(years[kept], depths[kept], np.zeros(kept.sum()))

    def _layers(self, glacier: Glacier) -> dict[str, Array]:
        return {
            "depth": self._on_axis(glacier.boundaries[1:], np.nan),
            "thinning": self._on_axis(glacier.thinning, np.nan),
        }

    def _on_axis(self, series: Array, before_ice: float) -> Array:
        padding = np.full(max(self.years.size - series.size, 0), before_ice)
        return np.concatenate((padding, series[-self.years.size :]))
