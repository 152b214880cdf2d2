"""The variables of a `flowline` result, and the groups that are derived from the whole run."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from firnfleet.ensemble.merging.statistics import STATISTICS, describe_columns
from firnfleet.ensemble.model.variables import Labelled, Variable
from firnfleet.jobs.studies.base import DerivedResults, Study
from firnfleet.jobs.studies.common.upstream import traced_draws
from firnfleet.jobs.studies.flowline import checks
from firnfleet.jobs.studies.flowline.data.geometry import KILOMETRE
from firnfleet.jobs.studies.flowline.data.lines import of_line
from firnfleet.jobs.studies.flowline.settings import PUBLISHED, SENSITIVITIES, Settings
from firnfleet.jobs.studies.flowline.transect import Transect
from firnfleet.physics.flowline.line import FIELDS
from firnfleet.physics.flowline.trajectories import make_flow, trajectories
from firnfleet.physics.upstream import STANDARD_LAPSE_RATE, standard_pressure

if TYPE_CHECKING:
    import xarray as xr

TRAJECTORIES = 9
POINTS = 200
FLAGS = {
    "beyond_line": "Ice that fell beyond the start of the line",
    "overturned": "Layers that are upside down",
    "beyond_isochrones": "Ice that is older than the oldest isochrone",
    "accreted": "Ice that froze on at the bed",
}
CORE = {
    "upstream_distance": ("km", "Distance upstream to the source"),
    "source_elevation": ("m", "Elevation of the source"),
    "source_accumulation": ("m/yr", "Accumulation at the source when the snow fell"),
    "source_accumulation_today": ("m/yr", "Accumulation at the source today"),
    "source_accumulation_ratio": ("1", "Accumulation at the source over that at the core, today"),
    "thinning": ("1", "Thinning, as the fraction that remains"),
}


def core_variables(settings: Settings, flags: list[str], *, measured: bool) -> dict[str, Variable]:
    described = {"age": (settings.age_scale, "Modelled age"), **CORE}
    if measured:
        described["past_accumulation"] = ("m/yr", "Accumulation from the measured layers")
    variables = {name: Variable(*words, ("depth",), False) for name, words in described.items()}
    for name in flags:
        flag = {"flag_values": [0, 1], "flag_meanings": "no yes"}
        variables[name] = Variable("1", FLAGS[name], ("depth",), False, flag)
    return variables


def line_variables(transect: Transect, fitted: set[str]) -> dict[str, Variable]:
    variables = {
        name: Settings.variable(
            name, dims=("segment",), monitor=name in fitted, replaces_parameter=True
        )
        for name in FIELDS
    }
    variables["strain_rate"] = Variable("1/yr", "Surface strain rate", ("node",), False)
    if radar := transect.radar:
        dims = ("layer", "distance")
        variables["isochrone_depth"] = Variable("m", "Isochrone depth", dims, False)
        if radar.depth is not None:
            variables["depth_misfit"] = Variable("m", "Rms misfit of the isochrones")
    return variables


def line_coordinates(transect: Transect) -> dict[str, Labelled]:
    edges, settings = transect.geometry.edges / KILOMETRE, transect.settings
    nodes = transect.line.distance / KILOMETRE
    coordinates = {
        "segment_start": Labelled(edges[:-1], "km", "Start of the segment", ("segment",)),
        "segment_end": Labelled(edges[1:], "km", "End of the segment", ("segment",)),
        "node": Labelled(nodes, "km", "Distance along the line", ("node",)),
    }
    if radar := transect.radar:
        distance, ages = radar.positions / KILOMETRE, settings.age_of(radar.times)
        coordinates |= {
            "distance": Labelled(distance, "km", "Distance along the line", ("distance",)),
            "isochrone_age": Labelled(ages, settings.age_scale, "Isochrone age", ("layer",)),
        }
    return coordinates


def observed_data(transect: Transect) -> dict[str, Labelled]:
    geometry, radar, node = transect.geometry, transect.radar, ("node",)
    observed = {
        "surface": Labelled(geometry.surface, "m", "Surface elevation", node),
        "bed": Labelled(geometry.line.bed, "m", "Bed elevation", node),
        "speed": Labelled(geometry.line.speed, "m/yr", "Surface speed", node),
    }
    if (rates := geometry.strain_rate) is not None:
        observed["strain_rate"] = Labelled(rates, "1/yr", "Surface strain rate", node)
    if radar and radar.depth is not None:
        dims = ("layer", "distance")
        observed["isochrone_depth"] = Labelled(radar.depth, "m", "Isochrone depth", dims)
    if radar and radar.own_sd is not None and radar.shared_sd is not None:
        units, years = transect.settings.duration_unit
        sd = np.hypot(radar.shared_sd, radar.own_sd) / years
        observed["isochrone_age_sd"] = Labelled(sd, units, "Error of the age", ("layer",))
    return observed


def postprocess(
    study: Study[Settings], lines: Mapping[str, Transect], result: xr.DataTree
) -> DerivedResults:
    mean = result["summary"].to_dataset().sel(statistic="mean")
    first, groups = next(iter(lines.values())), {}
    notes, warnings = checks.melted_layers(first, mean)
    misfits = None
    if "depth_misfit" in mean and mean["depth_misfit"].notnull():
        misfits = tuple(checks.misfits(first, mean, fitted=bool(study.job.chains)))
    if study.job.chains:
        warnings += checks.overcounted_picks(first, mean)
    if "age" in mean and mean["age"][0].notnull():
        notes += checks.core_notes(first, mean, has_climate="climate" in study.job.data)
        warnings += checks.core_warnings(first, mean, fitted=bool(study.job.chains))
        groups["source_offsets"] = _source_offsets(study, result)
        if len(lines) == 1:
            groups["trajectories"] = _trajectories(first, mean)
        else:
            groups["lines"] = _over_lines(study, list(lines), result["members"].to_dataset())
    return DerivedResults(groups, tuple(notes), tuple(warnings), misfits)


def _source_offsets(study: Study[Settings], result: xr.DataTree) -> dict[str, Labelled]:
    """Summarise the air at the source less that at the core, in the standard atmosphere."""
    ensemble = result["posterior" if study.job.chains else "members"].to_dataset()
    (elevation,) = traced_draws(ensemble, ["source_elevation"])
    height, pressure = elevation - elevation[:, :1], standard_pressure(elevation)
    offsets = {
        "elevation": (height, "m"),
        "temperature": (-STANDARD_LAPSE_RATE * height, "K"),
        "pressure": (pressure - pressure[:, :1], "hPa"),
    }
    return {"statistic": Labelled(STATISTICS, "1", "Statistic", ("statistic",))} | {
        f"{name}_offset": Labelled(
            describe_columns(values),
            units,
            f"{name.capitalize()} at the source less that at the core",
            ("statistic", "depth"),
        )
        for name, (values, units) in offsets.items()
    }


def _trajectories(transect: Transect, mean: xr.Dataset) -> dict[str, Labelled]:
    """Trace a few paths through the mean fields."""
    settings = transect.settings

    def value(name: str, default: float = 0.0) -> float:
        return float(mean[name]) if name in mean else of_line(getattr(settings, name), 0, default)

    fields = np.array([mean[name] for name in FIELDS])
    clock = transect.climate.clock(
        np.array([value(name, PUBLISHED[name]) for name in SENSITIVITIES])
    )
    flow = make_flow(transect.line, fields, clock, scale_melt=settings.scale_melt)
    depths = transect.firn.to_ice(float(mean["depth"][-1]) * np.linspace(0.1, 0.9, TRAJECTORIES))
    distance, depth = trajectories(flow, value("core_position") * KILOMETRE, depths, POINTS)
    dims = ("path", "point")
    return {
        "path_distance": Labelled(distance / KILOMETRE, "km", "Distance along the line", dims),
        "path_depth": Labelled(transect.firn.to_real(depth), "m", "Depth", dims),
    }


def _over_lines(
    study: Study[Settings], names: list[str], members: xr.Dataset
) -> dict[str, Labelled]:
    """Table 5: each line's mean, the mean of those, and the furthest that a line is from it."""
    lines = np.where(members["status"].to_numpy() == "ok", members["line"].to_numpy(), "")
    names = [name for name in names if name in lines]
    group = {"line_name": Labelled(names, "1", "Name of the flow line", ("line_name",))}
    for name, variable in study.variables.items():
        if variable.dims != ("depth",):
            continue
        each = np.array([_mean(members[name], np.flatnonzero(lines == line)) for line in names])
        mean, units, words = each.mean(axis=0), variable.units, variable.long_name
        spread_units = study.settings.duration_unit[0] if name == "age" else units
        group |= {
            name: Labelled(each, units, words, ("line_name", "depth")),
            f"{name}_mean": Labelled(mean, units, f"{words}, mean of the lines", ("depth",)),
            f"{name}_spread": Labelled(
                np.abs(each - mean).max(axis=0), spread_units, f"{words}, spread", ("depth",)
            ),
        }
    return group


def _mean(values: xr.DataArray, members: np.ndarray) -> Any:
    """Average over some members, a batch at a time."""
    batches = np.array_split(members, len(members) // 10_000 + 1)
    return sum(values[batch].to_numpy().sum(axis=0) for batch in batches) / len(members)
