"""A sample of whole draws of a result's series, which agrees with their intervals."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from firnfleet.ensemble.merging.statistics import STATISTICS
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.reporting.reading import ENSEMBLE_DIMS, read_rows, some_of
from firnfleet.jobs.reporting.series import SeriesTable
from firnfleet.jobs.results.files import has_conclusions, is_weighed

MOST_DRAWS = 1000
MOST_VALUES = 10_000_000
"""In the draws of all series together."""
_FEWEST_DRAWS = 30
_ENOUGH_OF_SD = 0.9
"""Members stand for an interval if their own s.d. is everywhere this share of the whole."""
_SOURCES = {
    "approximate_draws": "draws of the approximation that gives the intervals",
    "posterior": "draws of the posterior",
    "members": "members of the sweep",
}


class WholeDraws:
    """The same draws of each series that has them. `warnings` name the uncertain ones that do not.

    Members that lack part of the error are never scaled up to it. How that part is correlated along
    the series is not stored, so means and differences of such draws would look too sure.
    """

    def __init__(self, result: xr.DataTree, tables: Sequence[SeriesTable]) -> None:
        self._result = result
        self._group = next((name for name in _SOURCES if name in result.children), "")
        self._source = result[self._group].to_dataset() if self._group else xr.Dataset()
        uncertain = {name for table in tables for name in _uncertain(table)}
        reasons = {name: self._why_not(name) for name in sorted(uncertain)}
        self._names = [name for name in reasons if not reasons[name]]
        points = sum(t.rows for t in tables for name in self._names if name in t.data)
        self._most = min(MOST_DRAWS, MOST_VALUES // max(points, 1))
        if self._most < _FEWEST_DRAWS:
            reason = "the series are too long. Choose fewer with --table, or export to .nc"
            reasons, self._names = reasons | dict.fromkeys(self._names, reason), []
        self.warnings = [
            f"There is no ensemble table of {', '.join(n for n in reasons if reasons[n] == why)}: "
            f"{why}."
            for why in dict.fromkeys(filter(None, reasons.values()))
        ]

    @property
    def description(self) -> str:
        """What the draws are."""
        how = "taken at random"
        if self._is_weighed:
            how = "resampled by weight, so some repeat, and apart for each value of any cross"
        return f"Whole {_SOURCES[self._group]}, {how}. A column is the same draw in every series."

    def names(self, table: SeriesTable) -> list[str]:
        """Return the series of a table that have draws."""
        return [name for name in _uncertain(table) if name in self._names]

    def read(self, table: SeriesTable, name: str) -> Array:
        """Return a row for each point and a column for each draw. A point with no s.d. is NaN."""
        array = self._source.variables[name].isel(table.labels, missing_dims="ignore")
        values = read_rows(array, self._resampled(table) if self._is_weighed else self._chosen)
        has_sd = np.isfinite(_sd(table.data.variables[name]))
        return np.where(has_sd & np.isfinite(values), values, np.nan).T

    @property
    def _is_weighed(self) -> bool:
        return self._group == "members" and is_weighed(self._result.attrs)

    def _why_not(self, name: str) -> str:
        result, array = self._result, self._source.variables.get(name)
        if "sites" in result.attrs["summary"]:
            return "each site has its own draws. Export RUN/sites/NAME for them"
        if array is None or array.dims[0] not in ENSEMBLE_DIMS or array.dtype.kind not in "fiub":
            return "the result holds no numeric draws of them"
        if self._group == "approximate_draws":
            return ""
        is_replaced = "counts" in result.children and name not in result["counts"].variables
        is_bare = is_replaced or lacks_study_errors(result)
        if "spread" in result.children and name in result["spread"].variables:
            own, whole = (_sd(result[group].variables[name]) for group in ("spread", "summary"))
            is_bare |= bool(np.any(np.nan_to_num(own) < _ENOUGH_OF_SD * whole))
        return "the members hold only part of the error, and would look too sure" * is_bare

    @cached_property
    def _chosen(self) -> NDArray[np.intp]:
        """The positions among the members, or among the draws of one chain after another.

        A member that failed for only some values of a cross stays, so that the values stay paired.
        """
        sizes = [self._source.sizes[dim] for dim in ENSEMBLE_DIMS if dim in self._source.dims]
        usable = np.ones(sizes, bool)
        if self._group == "members":
            usable = (self._source["status"].values == "ok").reshape(*sizes, -1).any(axis=1)
        elif sparse := [n for n in self._names if "kept_every" in self._source[n].attrs]:
            usable = np.any([self._is_kept(name) for name in sparse], axis=0)
        rows = np.flatnonzero(usable)
        return rows[some_of(rows.size, self._most)]

    def _is_kept(self, name: str) -> NDArray[np.bool_]:
        """Say which draws have a series, from the point at which most of them do."""
        if "counts" in self._result.children:
            counts = self._result["counts"].variables[name].values
        else:
            counts = np.isfinite(_sd(self._result["summary"].variables[name]))
        point = np.unravel_index(counts.argmax(), counts.shape)
        return ~np.isnan(self._source.variables[name][:, :, *point].values)

    def _resampled(self, table: SeriesTable) -> NDArray[np.intp]:
        """Resample the members systematically, in a random order."""
        weights = self._source["weight"].isel(table.labels, missing_dims="ignore").values
        rng, count = np.random.default_rng(0), min(self._most, weights.size)
        order = rng.permutation(weights.size)
        reached = np.cumsum(weights[order])
        levels = (rng.permutation(count) + 0.5) / count * reached[-1]
        return order[np.searchsorted(reached, levels)]


def lacks_study_errors(result: xr.DataTree) -> bool:
    """Say whether this is a built-in study's sweep whose intervals are only the members' spread."""
    attributes: Any = result.attrs
    is_old = attributes["format_version"] < 3 or not has_conclusions(attributes)
    is_sweep = "members" in result.children and not is_weighed(attributes)  # which warns of it
    return is_old and is_sweep and ":" not in attributes["study"]


def _sd(statistics: xr.Variable) -> Array:
    return statistics.isel(statistic=STATISTICS.index("sd")).values


def _uncertain(table: SeriesTable) -> list[str]:
    """Return the series that have an s.d. above zero, other than flags."""
    return [
        str(name)
        for name, array in table.data.items()
        if "flag_values" not in array.attrs and (_sd(array.variable) > 0).any()
    ]
