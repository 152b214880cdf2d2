"""`[data.isochrones]` and their ages: given, or read off the core's scale."""

from dataclasses import dataclass

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.readers import Column, Table
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.flowline.data.core import Core
from firnfleet.jobs.studies.flowline.data.geometry import KILOMETRE, Geometry
from firnfleet.jobs.studies.flowline.data.rows import ascending
from firnfleet.jobs.studies.flowline.settings import MEGAHERTZ, Settings
from firnfleet.physics.arrays import Array, Indices
from firnfleet.physics.flowline.grid import SAME_PLACE
from firnfleet.physics.flowline.radar import date_layers

NEAR_CORE = 2 * KILOMETRE
"""A layer is dated only if it was picked this close to the core."""
OWN = 0.5
"""The fraction of `isochrone_age_sd` that a layer does not share with the others."""
AGE_ERROR_CUT = 4.0
"""The error of a layer's age is cut off at this many standard deviations."""


@dataclass(frozen=True)
class Radar:
    """The layers that are modelled: their `times` (yr before the surface) and `positions` (m).

    `depth` holds the picks, in real metres along (layer, position), with NaN in gaps. Of the errors
    of the ages, if any, `shared_sd` (yr) is the timescale's, and `own_sd` is each layer's own.
    """

    times: Array
    positions: Array
    depth: Array | None = None
    shared_sd: Array | None = None
    own_sd: Array | None = None


def read_radar(study: Study[Settings], geometry: Geometry, core: Core | None) -> Radar | None:
    """Return the job's layers. Without picks they are modelled at the nodes of the line."""
    times = _given_times(study.settings)
    if "isochrones" not in study.job.data:
        return None if times is None else Radar(times, geometry.line.distance)
    table = study.read("isochrones", {"distance": Column("km", names=("distance_km", "x"))})
    rows = _rows_on_line(study, table, geometry)
    if not table.others:
        raise InputError("data.isochrones has no column of depths beside the distance.")
    ends = geometry.line.distance[[0, -1]]
    positions = np.clip(table["distance"][rows] * KILOMETRE, *ends)
    thickness = np.interp(positions, geometry.line.distance, geometry.thickness)
    depth = _within_ice(study, table, rows, thickness)
    shared = own = None
    if times is None:
        times, shared, own = _date(study.settings, list(table.others), positions, depth, core)
    elif len(times) != len(depth):
        raise InputError(
            f"parameters.isochrone_ages has {len(times)} ages, but data.isochrones has "
            f"{len(depth)} columns beside the distance: {', '.join(table.others)}. Each is a layer."
        )
    _check_order(study, table, rows, times, depth)
    if study.settings.isochrone_age_sd is not None:
        sd = _given_errors(study.settings, times)
        shared, own = (np.sqrt(1 - OWN**2) * sd, OWN * sd) if sd.any() else (None, None)
    return Radar(times, positions, depth, shared, own)


def _given_errors(settings: Settings, times: Array) -> Array:
    units, years = settings.duration_unit
    sd = np.array(settings.isochrone_age_sd) * years
    if len(sd) != len(times) or (sd * AGE_ERROR_CUT >= times).any():
        raise InputError(
            f"parameters.isochrone_age_sd needs one error for each of the {len(times)} layers, in "
            f"{units}, and each below 1/{AGE_ERROR_CUT:g} of the layer's age."
        )
    return sd


def _given_times(settings: Settings) -> Array | None:
    if not settings.isochrone_ages:
        return None
    times = settings.time_of(np.array(settings.isochrone_ages))
    if times.min() < 1 or times.max() > 1e7:
        odd = settings.isochrone_ages[times.argmin() if times.min() < 1 else times.argmax()]
        raise InputError(
            f"parameters.isochrone_ages: {odd:g} {settings.age_scale} is not between one year and "
            "ten million years before surface_year. Check age_scale."
        )
    return times


def _rows_on_line(study: Study[Settings], table: Table, geometry: Geometry) -> Indices:
    rows = ascending(table, "distance")
    start, end = geometry.line.distance[[0, -1]]
    distance = table["distance"][rows] * KILOMETRE
    inside = (distance >= start - SAME_PLACE) & (distance <= end + SAME_PLACE)
    extent = f"the line, which runs from {start / KILOMETRE:g} to {end / KILOMETRE:g} km"
    if not inside.any():
        raise InputError(f"data.isochrones: no row lies on {extent}. Check the unit of distance.")
    if not inside.all():
        study.notes.append(f"{np.sum(~inside)} rows of isochrones lie off {extent}: left out.")
    return rows[inside]


def _within_ice(study: Study[Settings], table: Table, rows: Indices, thickness: Array) -> Array:
    """Turn stray picks outside the ice into gaps, and refuse a layer that is mostly outside."""
    depth = np.array([column[rows] for column in table.others.values()])
    outside = (depth <= 0) | (depth >= thickness)
    for name, picks, stray in zip(table.others, depth, outside, strict=True):
        if np.isnan(picks).all():
            raise InputError(f"data.isochrones: the layer '{name}' has no pick on the line.")
        if stray.any():
            first = stray.argmax()
            problem = (
                f"{table.where(int(rows[first]))}: the layer '{name}' is at {picks[first]:g} m, "
                f"not between the surface and the bed at {thickness[first]:.0f} m."
            )
            if stray.sum() > np.isfinite(picks).sum() / 4:
                raise InputError(
                    f"{problem} So are {stray.sum()} of its picks. Give depths below the surface, "
                    "in metres, and no column that is not a layer."
                )
            study.warnings.append(f"{problem} Such picks are left out ({stray.sum()} in all).")
    return np.where(outside, np.nan, depth)


def _check_order(
    study: Study[Settings], table: Table, rows: Indices, times: Array, depth: Array
) -> None:
    """Refuse layers that are mostly in the wrong order. Picks that cross here and there stay."""
    names, order = list(table.others), np.argsort(times, kind="stable")
    for place, young in enumerate(order[:-1]):
        for old in order[place + 1 :]:
            crossed = depth[old] < depth[young]
            if not crossed.any():
                continue
            problem = (
                f"{table.where(int(rows[crossed.argmax()]))}: the layer '{names[old]}' lies above "
                f"the younger '{names[young]}', as it does at {crossed.sum()} positions in all."
            )
            if crossed.sum() > np.isfinite(depth[old] + depth[young]).sum() / 2:
                raise InputError(f"{problem} Give isochrone_ages in the order of the columns.")
            study.warnings.append(f"{problem} Modelled layers cannot cross; both picks are kept.")
            break


def _date(
    settings: Settings, names: list[str], positions: Array, depth: Array, core: Core | None
) -> tuple[Array, Array, Array]:
    """Return the times and their errors: the core's counting, which all share, and each pick's."""
    if core is None or core.time is None:
        raise InputError(
            "The isochrones have no ages. Give parameters.isochrone_ages, or [data.core] with a "
            "depth and an age to date them on."
        )
    position = np.ravel(settings.core_position or 0.0)[0] * KILOMETRE
    at_core = np.empty(len(depth))
    for layer, picks in enumerate(depth):
        seen = np.isfinite(picks)
        at_core[layer] = np.interp(position, positions[seen], picks[seen])
        advice = "so it cannot be dated. Remove it, or give parameters.isochrone_ages."
        if np.abs(positions[seen] - position).min() > NEAR_CORE:
            raise InputError(
                f"data.isochrones: the layer '{names[layer]}' has no pick within "
                f"{NEAR_CORE / KILOMETRE:g} km of the core, {advice}"
            )
        if not core.depth[0] <= at_core[layer] <= core.depth[-1]:
            raise InputError(
                f"data.isochrones: the layer '{names[layer]}' meets the core at "
                f"{at_core[layer]:.0f} m, outside data.core, {advice}"
            )
    bandwidth = settings.radar_bandwidth * MEGAHERTZ
    times, sd = date_layers(
        at_core, core.depth, core.time, core.counting_error, settings.picking_sd, bandwidth
    )
    if times.min() < 1:
        raise InputError("data.core dates a layer after surface_year. Check its unit of age.")
    shared = np.interp(at_core, core.depth, core.counting_error) / 2
    return times, shared, np.minimum(np.sqrt(sd**2 - shared**2), times / (AGE_ERROR_CUT + 1))
