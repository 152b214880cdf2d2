"""The tables of the `borehole` study, in m of ice and on the model's times."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.readers import Column
from firnfleet.jobs.statistics.binning import bin_means, curve_means, edges_around
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.borehole.settings import Settings
from firnfleet.jobs.studies.common.core_tables import (
    AGE,
    DEPTH,
    DEPTH_OR_AGE,
    Rows,
    read_delta_age,
    read_rows,
)
from firnfleet.jobs.studies.common.firn_model import COLDEST
from firnfleet.physics.borehole.heat import years_ago
from firnfleet.physics.firn.densification import herron_langway_ice_depth
from firnfleet.physics.firn.ice_equivalent import FirnAir

TIMES = years_ago()
KNOT_EVERY = 4
KNOTS = TIMES[::KNOT_EVERY]
CELLS = 60
"""The log is averaged in so many even cells of σ."""
TOP, ABOVE_BED = 100.0, 20.0
"""The log is fitted from this depth, to this height above the bed, in m."""
RECENT = 2000.0
"""The years whose mean is today's isotope value, and whose layer gives today's accumulation."""
LONGEST_GAP, REMEMBERED = 2000.0, 23_000.0
"""In years. The isotopes should have no longer gap in the time that a deep log remembers well."""

_DEPTHS = ("d", "z", "borehole depth", "hole depth", "vertical depth", "true vertical depth")
_TEMPERATURES = (
    "T",
    "T ice",
    *(f"{kind} temperature" for kind in ("ice", "borehole", "measured", "in situ")),
)
_LOG = {
    "depth": Column("m", names=_DEPTHS),
    "temperature": Column("°C", names=_TEMPERATURES, plausible=(COLDEST, 1)),
}
_ISOTOPES = {"d18O": 1, "dD": 8}
"""What to divide each by, for x."""


class Log(NamedTuple):
    """The samples that are fitted, and the `edges` of their cells in m of ice."""

    ice_depth: Array
    temperature: Array
    edges: Array

    @property
    def cell_depth(self) -> Array:
        return self.means(self.ice_depth)

    @property
    def cell_temperature(self) -> Array:
        return self.means(self.temperature)

    def means(self, values: Array) -> Array:
        """Average one value for each sample, in each cell."""
        return bin_means(self.ice_depth, values, self.edges)


class Layers(NamedTuple):
    """The knots that the timescale dates: where they lie, and the error of that, in m of ice."""

    knots: NDArray[np.intp]
    depth: Array
    sd: Array


class DeltaAge(NamedTuple):
    """Δage and its error in cells of two steps, at the `time` midway between gas and ice."""

    time: Array
    value: Array
    sd: Array


@dataclass(frozen=True)
class Site:
    """Every time is in years before the log."""

    temperature: float
    """T₀, in °C."""
    accumulation: float
    """b₀, in m of ice a year."""
    air: FirnAir
    deepest: float
    """Where the log ends, in m of ice."""
    log: Log
    layers: Layers
    isotopes: Array
    """x at the `TIMES`, in ‰."""
    isotopes_end: float
    unsampled: NDArray[np.bool_]
    """The knots in the gaps of an isotope record that misses some of the `REMEMBERED` years."""
    delta_age: DeltaAge | None


def read_site(study: Study[Settings]) -> Site:
    """Read and check the tables, with the firn and the cells of the central settings."""
    settings = study.settings
    log = read_rows(study, "log", _LOG, "depth", complete=("temperature",), at_least=2)
    columns = {"depth": DEPTH, "age": AGE}
    timescale = read_rows(study, "timescale", columns, "depth", rising=("age",), at_least=2)
    depth, time = timescale["depth"], timescale["age"] + settings.log_year - 1950

    def time_at(places: Array) -> Array:
        return np.interp(places, depth, time, left=np.nan, right=np.nan)

    temperature = float(np.interp(TOP, log["depth"], log["temperature"]))
    accumulation, air = _todays_firn(depth, time, temperature, settings)
    sampled, isotopes = _isotopes(study, time_at)
    gaps = np.array([np.abs(sampled - knot).min() > LONGEST_GAP for knot in KNOTS])
    return Site(
        temperature,
        accumulation,
        air,
        float(air.to_ice(log["depth"])[-1]),
        _log(log, air, settings.thickness),
        _layers(air.to_ice(depth), time, settings.thickness),
        _anomaly(sampled, isotopes),
        sampled[-1],
        gaps & gaps[KNOTS < REMEMBERED].any(),
        _delta_age(read_delta_age(study), time_at) if "delta_age" in study.job.data else None,
    )


def check_depth(deepest: float, thickness: float, table: str) -> None:
    """Refuse a table that ends well below the bed. Both lengths are in m of ice."""
    if deepest > 1.02 * thickness:
        raise InputError(
            f"parameters.thickness is {thickness:g} m, but data.{table} reaches down through "
            f"{deepest:.0f} m of ice. Give the whole thickness, less the air in the firn."
        )


def _todays_firn(
    depth: Array, time: Array, temperature: float, settings: Settings
) -> tuple[float, FirnAir]:
    """Return b₀ = −H ln(1 − m/H)/t, and its firn. Each needs the other, hence the iterations."""
    thickness, accumulation, levels = settings.thickness, 0.1, np.arange(500.0)
    for _ in range(5):
        firn = temperature, accumulation, settings.surface_density
        air = FirnAir(levels, levels - herron_langway_ice_depth(levels, *firn))
        ice_depth = air.to_ice(depth)
        check_depth(ice_depth[-1], thickness, "timescale")
        layer = min(np.interp(RECENT, time, ice_depth), max(0.3 * thickness, ice_depth[0]))
        years = np.interp(layer, ice_depth, time)
        if not (years > 0 and 0 < layer < thickness):
            raise InputError("data.timescale dates no layer between the surface and the bed.")
        accumulation = float(-thickness * np.log(1 - layer / thickness) / years)
    return accumulation, air


def _log(rows: Rows, air: FirnAir, thickness: float) -> Log:
    ice_depth = air.to_ice(rows["depth"])
    check_depth(ice_depth[-1], thickness, "log")
    kept = (rows["depth"] >= TOP) & (ice_depth <= thickness - ABOVE_BED)
    edges = np.linspace(0, thickness, CELLS + 1)
    filled = np.unique(np.searchsorted(edges, ice_depth[kept], side="right") - 1)
    if filled.size < 5:
        raise InputError(
            f"data.log runs from {rows['depth'][0]:g} to {rows['depth'][-1]:g} m, and needs five "
            f"samples, {edges[1]:.0f} m apart, between {TOP:g} m and the bed. Check its depths."
        )
    log = Log(ice_depth[kept], rows["temperature"][kept], np.append(edges[filled], thickness))
    if (cooling := log.cell_temperature[0] - log.cell_temperature[-1]) > 4:
        raise InputError(
            f"data.log cools by {cooling:.0f} K downwards, which no dome or divide does. If its "
            "depths are heights above the bed, subtract them from the depth of the bed."
        )
    return log


def _layers(ice_depth: Array, time: Array, thickness: float) -> Layers:
    knots = np.flatnonzero((max(time[0], 500) <= KNOTS) & (time[-1] >= KNOTS))
    younger, depth, older = np.interp(np.outer([0.98, 1, 1.02], KNOTS[knots]), time, ice_depth)
    if not (depth <= 0.95 * thickness).any():
        raise InputError(
            "data.timescale must date some ice that is over 600 years old, above the lowest "
            "twentieth of the thickness. Check its units."
        )
    return Layers(knots, depth, np.hypot(2, (older - younger) / 2))


def _isotopes(study: Study[Settings], time_at: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Return the rising times and the values of δ18O, or of δD/8 if that has more."""
    columns = DEPTH_OR_AGE | dict.fromkeys(_ISOTOPES, Column("‰", required=False))
    rows = read_rows(study, "isotopes", columns)
    if not (given := [rows[name] / _ISOTOPES[name] for name in _ISOTOPES if name in rows]):
        raise InputError('data.isotopes needs d18O or dD, as in columns = { d18O = "NAME" }.')
    values = max(given, key=lambda each: np.isfinite(each).sum())
    time = rows["age"] + study.settings.log_year - 1950 if "age" in rows else time_at(rows["depth"])
    known = np.isfinite(time + values)
    if known.sum() < 2 or time[known][-1] < 1000:
        raise InputError(
            "data.isotopes must reach back over 1,000 years, within the timescale if it has no "
            "ages of its own. Check the units of both tables."
        )
    return time[known], values[known]


def _anomaly(time: Array, values: Array) -> Array:
    """Return x, the mean in each time's cell less that of the `RECENT` years."""
    edges = np.maximum(edges_around(TIMES), 0)
    recent, whole = curve_means(time, values, np.array([0, time[0]]), np.array([RECENT, time[-1]]))
    time, values = np.append(time, time[-1] + 1), np.append(values, whole)
    return curve_means(time, values, edges[:-1], edges[1:]) - recent


def _delta_age(rows: Rows, time_at: Callable[[Array], Array]) -> DeltaAge:
    midway = time_at(rows["depth"]) - rows["delta_age"] / 2
    columns = (midway, rows["delta_age"], rows["delta_age_sd"])
    cells = np.array([bin_means(midway, each, TIMES[::2]) for each in columns])
    if np.isnan(cells).all():
        raise InputError("No sample of data.delta_age lies within the timescale. Check its depths.")
    return DeltaAge(*cells[:, np.isfinite(cells[0])])
