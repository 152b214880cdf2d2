"""`[data.upstream]`: corrections for the flow of ice, from a table or from a `flowline` result.

A study takes `UpstreamParameters`, calls `read_upstream` in `prepare`, and adds
`Upstream.variables` to its own. A member or a draw then gives `upstream.draw(rng).correct(...)`.

Each draw takes one whole history of the source, so that its errors keep their correlation in time
and reach `[change]`. A best estimate passes no `rng`, and takes the mean history.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Array, Variable
from firnfleet.jobs.config.parameters import Parameters, parameter
from firnfleet.jobs.readers import Column
from firnfleet.jobs.readers.units import Unit, convert, parse_unit
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.common.result_as_data import read_result
from firnfleet.physics.upstream import at_site_elevation, site_accumulation

if TYPE_CHECKING:
    import xarray as xr

MOST_HISTORIES = 500
"""How many draws of a `flowline` result are kept, evenly spread over it."""

_KEY = "data.upstream"
_VARIABLES = {
    "temperature": ("°C", "Temperature at the drill site"),
    "d18O": ("‰", "δ18O at the drill site"),
    "accumulation": ("m/yr", "Accumulation of ice at the drill site"),
}


class UpstreamParameters(Parameters):
    """The default rates are those that Kahle et al. (2021) use at the South Pole."""

    lapse_rate: float = parameter(10.0, "K/km", "Fall of temperature with height", ge=0, le=30)
    d18O_lapse_rate: float = parameter(8.0, "‰/km", "Fall of δ18O with height", ge=0, le=30)
    lapse_rate_error: float = parameter(
        0.2, "1", "Relative error of each lapse rate that has no prior", fixed=True, ge=0, le=1
    )


class Source(NamedTuple):
    """Where the ice of each age fell, compared with the drill site."""

    height: Array
    accumulation_ratio: Array
    accumulation_anomaly: Array

    def correct(self, settings: UpstreamParameters, **at_source: Array) -> dict[str, Array]:
        """Return `site_NAME` for each of `temperature`, `d18O` and `accumulation` that is given."""
        rates = {"temperature": settings.lapse_rate, "d18O": settings.d18O_lapse_rate}
        height, ratio, anomaly = self
        site = {}
        for name, values in at_source.items():
            if name == "accumulation":
                site[f"site_{name}"] = site_accumulation(values, ratio, anomaly)
            else:
                site[f"site_{name}"] = at_site_elevation(values, height, rates[name])
        return site


@dataclass(frozen=True)
class Upstream:
    """Equally likely histories of the source, along (history, field of `Source`, age).

    `sd`, along (field, age), is a further error that moves a whole history up or down.
    """

    histories: Array
    sd: Array

    @property
    def changes_accumulation(self) -> bool:
        _, ratio, anomaly = self.histories.transpose(1, 0, 2)
        return bool(np.nanmax(np.abs(ratio - 1) + np.abs(anomaly)))

    def draw(self, rng: np.random.Generator | None) -> Source:
        """Return one history or, without `rng`, the mean of all."""
        if rng is None:
            return Source(*self.histories.mean(axis=0))
        history = self.histories[rng.integers(len(self.histories))]
        return Source(*history + self.sd * rng.standard_normal((len(self.sd), 1)))

    @staticmethod
    def variables(dim: str, *names: str) -> dict[str, Variable]:
        """Describe what `Source.correct` returns for these names."""
        return {
            f"site_{name}": Variable(*_VARIABLES[name], (dim,), monitor=False) for name in names
        }


def read_upstream(study: Study[Any], ages: Array) -> Upstream | None:
    """Read `[data.upstream]` onto `ages`, in yr BP. Where it does not reach, it gives NaN."""
    if "upstream" not in study.job.data:
        return None
    file = study.job.data["upstream"].file
    upstream = _from_flowline(study, ages) if file.is_dir() else _from_table(study, ages)
    beyond = np.isnan(upstream.histories).any(axis=(0, 1)) & ~np.isnan(ages)
    if beyond.sum() == np.isfinite(ages).sum():
        raise InputError(
            f"{_KEY}: {file} covers none of the record's ages, {np.nanmin(ages):g} to "
            f"{np.nanmax(ages):g} yr BP. Check its unit of age."
        )
    if beyond.any():
        upstream.histories[..., beyond] = np.nan
        study.warnings.append(
            f"The upstream correction does not reach {beyond.sum()} of the record's ages, between "
            f"{ages[beyond].min():g} and {ages[beyond].max():g} yr BP. Values at the site are NaN "
            "there."
        )
    study.uses_rng |= bool(study.job.sweep or study.job.chains)
    return upstream


def _from_table(study: Study[Any], ages: Array) -> Upstream:
    table = study.read(
        "upstream",
        {
            "age": Column("yr BP"),
            "source_height": Column("m", plausible=(-1000, 3000)),
            "source_height_sd": Column("m", required=False, plausible=(0, 1000)),
            "accumulation_anomaly": Column("m/yr", required=False, plausible=(-2, 2)),
            "accumulation_anomaly_sd": Column("m/yr", required=False, plausible=(0, 2)),
        },
    )
    zero = np.zeros_like(ages)

    def column(role: str) -> Array:
        return _interpolate(ages, table["age"], table[role]) if role in table else zero

    history = Source(column("source_height"), zero + 1, column("accumulation_anomaly"))
    sd = Source(column("source_height_sd"), zero, column("accumulation_anomaly_sd"))
    return Upstream(np.where(np.isnan(sd), np.nan, history)[None], np.array(sd))


def _from_flowline(study: Study[Any], ages: Array) -> Upstream:
    """Match each draw to the record by age. Its first depth is the surface at the drill site."""
    names = ["age", "source_elevation", "source_accumulation_ratio", "beyond_line"]
    groups = ("posterior", "members")
    group = read_result(study, "upstream", kind="flowline", groups=groups, names=names)
    traced_ages, elevations, ratios, beyond_line = traced_draws(group, names)
    traced_ages = _years_before_1950(traced_ages, group["age"].attrs.get("units", ""))
    if (off_line := traced_ages[(beyond_line > 0) & (traced_ages <= np.nanmax(ages))]).size:
        study.warnings.append(
            f"Ice older than {off_line.min():.0f} yr BP may have fallen beyond the start of the "
            "flow line, where the upstream correction stops growing. Lengthen the line."
        )
    _warn_of_extrapolation(study, group, ages)
    histories = [
        Source(
            _interpolate(np.maximum(ages, age[0]), age, elevation - elevation[0]),
            _interpolate(np.maximum(ages, age[0]), age, ratio),
            np.zeros_like(ages),
        )
        for age, elevation, ratio in zip(traced_ages, elevations, ratios, strict=True)
    ]
    return Upstream(np.array(histories), np.zeros((len(Source._fields), ages.size)))


def _warn_of_extrapolation(study: Study[Any], group: xr.Dataset, ages: Array) -> None:
    if "depth_misfit" not in group:  # the line has no picks
        return
    layers = group["isochrone_age"]
    oldest = _years_before_1950(layers.to_numpy(), layers.attrs["units"]).max()
    if (older := ages > oldest).any():
        study.warnings.append(
            f"{older.sum()} of the record's ages are older than the flow line's oldest isochrone, "
            f"{oldest:.0f} yr BP. Their upstream correction is extrapolated."
        )


def traced_draws(group: xr.Dataset, names: list[str]) -> list[Array]:
    """Load the draws that were traced and did not fail, as arrays along (draw, depth)."""
    import xarray as xr

    traced = group["source_elevation"].isel(depth=0).notnull()
    places = np.argwhere(traced.to_numpy())
    if not len(places):
        raise InputError(f"{_KEY}: no draw of this result has been traced. See its report.")
    places = places[:: math.ceil(len(places) / MOST_HISTORIES)]
    chosen = group[names].isel(
        {dim: xr.DataArray(places[:, axis], dims="kept") for axis, dim in enumerate(traced.dims)}
    )
    return [chosen[name].transpose("kept", "depth").to_numpy() for name in names]


def _years_before_1950(ages: Array, units: str) -> Array:
    scale = parse_unit(units)
    if scale is None or scale.kind != "age":
        raise InputError(f"{_KEY}: the result's ages are in '{units}', which is no scale of age.")
    return convert(ages, scale, Unit("age"))


def _interpolate(ages: Array, known_ages: Array, values: Array) -> Array:
    known = np.flatnonzero(np.isfinite(known_ages) & np.isfinite(values))
    if not known.size:
        return np.full_like(ages, np.nan)
    known = known[np.argsort(known_ages[known], kind="stable")]
    return np.interp(ages, known_ages[known], values[known], left=np.nan, right=np.nan)
