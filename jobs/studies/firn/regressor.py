"""Isotopes as a regressor: the series that the prior of temperature follows, if the job has one."""

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.statistics.binning import edges_around, interpolated_bin_means
from firnfleet.jobs.studies.firn.core import Core, Regressor
from firnfleet.jobs.studies.firn.gridding import Tables, ages_of
from firnfleet.jobs.studies.firn.settings import Settings

_TABLE = "condensation_temperature"
_RECENT = 3000.0
"""The greatest age, in yr BP, at which a regressor may stand for today."""


def choose_regressor(tables: Tables, core: Core, settings: Settings) -> Regressor | None:
    """Return the job's regressor on the grid. Gaps within it are interpolated."""
    if settings.regressor == "d18O":
        if _TABLE in tables:
            raise InputError(
                f'parameters.regressor = "d18O" leaves data.{_TABLE} unused. Remove one.'
            )
        if core.d18O is None:
            raise InputError('parameters.regressor = "d18O" needs δ18O. Add [data.isotopes].')
        return _on_grid("d18O", core.age, core.d18O, core.age, settings)
    if rows := tables.get(_TABLE):
        return _on_grid(_TABLE, ages_of(rows, core.timescale), rows[_TABLE], core.age, settings)
    if settings.regressor:
        raise InputError(f"parameters.regressor needs [data.{_TABLE}]: a table or isotopes result.")
    return None


def _on_grid(name: str, ages: Array, values: Array, grid: Array, settings: Settings) -> Regressor:
    known, edges = np.isfinite(ages + values), edges_around(grid)
    ages, values = ages[known], values[known]
    if ages.size < 2 or np.ptp(values) == 0:
        raise InputError(f"The regressor {name} needs two dated values that differ.")
    young, old = ages.min(), ages.max()
    if young > edges[2] or old < edges[-3]:
        raise InputError(
            f"The regressor {name} runs from {young:g} to {old:g} yr BP, and the observations from "
            f"{grid[0]:g} to {grid[-1]:g}. Trim them with parameters.age_range."
        )
    if settings.today_temperature is not None and young > _RECENT:
        raise InputError(
            f"parameters.today_temperature needs today's value of the regressor, but {name} starts "
            f"at {young:g} yr BP. Leave out one of the two."
        )
    means = interpolated_bin_means(ages, values, edges)
    today = values[ages < young + edges[1] - edges[0]].mean()
    return Regressor(name, means - means.mean(), float(today - means.mean()))
