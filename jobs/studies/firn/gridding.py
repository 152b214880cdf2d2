"""Bin the job's tables onto one grid of ages, which makes a `Core`."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.statistics.binning import bin_means, edges_around
from firnfleet.jobs.studies.common.core_tables import Rows
from firnfleet.jobs.studies.firn.core import (
    Climate,
    Core,
    Series,
    Ties,
    Timescale,
    binned,
    interpolate,
)
from firnfleet.jobs.studies.firn.settings import SERIES, Settings
from firnfleet.physics.firn.densification import herron_langway, herron_langway_ice_depth
from firnfleet.physics.firn.ice_equivalent import ice_equivalent_depth
from firnfleet.physics.isotopes.notation import from_log, to_log
from firnfleet.physics.isotopes.seawater import ocean_enrichment

Tables = Mapping[str, Rows]
Samples = tuple[Array, Series]
"""A series at its own ages."""

DEFAULT_STEP = 250.0
MOST_AGES = 20_000


def assemble(tables: Tables, settings: Settings, recent: Climate) -> Core:
    """Build the core. Where no density is given, it is modelled from the `recent` climate."""
    timescale = _timescale(tables.get("timescale") or tables["observations"], settings, recent)
    ties, nitrogen = _nitrogen(tables, timescale, settings)
    lock_in = herron_langway(*recent, settings.surface_density).lock_in_depth
    below_firn = float(np.interp(lock_in, timescale.depth, timescale.age))
    scattered = dict(_scattered(tables, timescale, below_firn)) | nitrogen
    if "observations" in tables:
        prepared = _prepared(tables["observations"], settings)
        age = prepared["age"]
    else:
        prepared, age = {}, _grid(scattered, timescale, below_firn, settings)
    edges = edges_around(age)
    series = dict(_prepared_series(prepared, settings))
    for name, (ages, samples) in scattered.items():
        if name in series:
            raise InputError(f"data.observations has {name}, and so has another table. Remove one.")
        series[name] = binned(ages, samples, edges, independent=name == "diffusion_length")
    dated = prepared or tables.get("diffusion_length", {})
    if "timescale" in tables and "layer_thickness" not in series:
        thickness = timescale.layer_thickness(_on_timescale(edges, dated, timescale))
        series["layer_thickness"] = Series(thickness, thickness * layer_error(age, settings))
    present = {
        name: series[name]
        for name in SERIES
        if name in series and np.isfinite(series[name].value).any()
    }
    depth = timescale.depth_at(_on_timescale(age, dated, timescale))
    d18O = _d18O(tables, prepared, timescale, age)
    return Core(age, depth, timescale, present, _within(ties, edges), d18O)


def _on_timescale(ages: Array, rows: Rows, timescale: Timescale) -> Array:
    """Convert `ages` from a table's own age scale to the timescale's, through the table's depths.

    Layers and diffusion lengths share their thinning only if they are from the same ice.
    """
    if "age" not in rows or "depth" not in rows:
        return ages
    offset = timescale.age_at(rows["depth"]) - rows["age"]
    known = np.isfinite(offset)
    return ages + np.interp(ages, rows["age"][known], offset[known]) if known.any() else ages


def _timescale(rows: Rows, settings: Settings, recent: Climate) -> Timescale:
    depth = rows["depth"]
    if "ice_depth" in rows:
        return Timescale(depth, rows["ice_depth"], rows["age"])
    modelled = herron_langway_ice_depth(depth, *recent, settings.surface_density)
    measured = np.flatnonzero(rows.get("density", 0 * depth) > 0)
    if not measured.size:
        return Timescale(depth, modelled, rows["age"])
    # Above and below the measurements, the model's layers are taken as they are.
    density = interpolate(depth, depth[measured], rows["density"][measured])
    return Timescale(depth, ice_equivalent_depth(depth, density, modelled=modelled), rows["age"])


def _scattered(
    tables: Tables, timescale: Timescale, below_firn: float
) -> Iterator[tuple[str, Samples]]:
    """Date Δage midway between gas and ice. Blank the diffusion lengths that are still growing."""
    if rows := tables.get("delta_age"):
        midway = timescale.age_at(rows["depth"]) - rows["delta_age"] / 2
        yield "delta_age", (midway, Series(rows["delta_age"], rows["delta_age_sd"]))
    if rows := tables.get("diffusion_length"):
        if "diffusion_length" in rows:
            series = Series(rows["diffusion_length"], rows["diffusion_length_sd"])
        else:
            ice_share = np.gradient(timescale.ice_depth, timescale.depth)
            to_ice = np.interp(rows["depth"], timescale.depth, ice_share)
            series = Series(to_ice * rows["length_in_firn"], to_ice * rows["length_in_firn_sd"])
        ages = ages_of(rows, timescale)
        yield "diffusion_length", (ages, Series(*np.where(ages < below_firn, np.nan, series)))


def _nitrogen(
    tables: Tables, timescale: Timescale, settings: Settings
) -> tuple[Ties | None, dict[str, Samples]]:
    if not (rows := tables.get("nitrogen")):
        return None, {}
    ice_age = timescale.age_at(rows["depth"])
    if "gas_age" in rows:
        gas_age = rows["gas_age"]
    elif known := tables.get("delta_age"):
        defined = np.isfinite(known["delta_age"])
        depth, delta_age = known["depth"][defined], known["delta_age"][defined]
        gas_age = ice_age - interpolate(rows["depth"], depth, delta_age)
    else:
        raise InputError("data.nitrogen: name a column gas_age, or add [data.delta_age].")
    if (wrong := np.flatnonzero(gas_age >= ice_age)).size:
        raise InputError(
            f"data.nitrogen: at {rows['depth'][wrong[0]]:g} m the gas is no younger than the ice, "
            f"{ice_age[wrong[0]]:g} yr BP. Check that gas_age is the gas's age, and its unit."
        )
    midway = (gas_age + ice_age) / 2
    delta_depth = timescale.ice_depth_at(ice_age) - timescale.ice_depth_at(gas_age)
    d15N = _with_error(rows, "d15N", settings.d15N_error)
    return Ties(midway, delta_depth, *d15N), {"d15N": (midway, d15N)}


def _within(ties: Ties | None, edges: Array) -> Ties | None:
    if ties is None:
        return None
    kept = np.isfinite(ties).all(axis=0) & (ties.age >= edges[0]) & (ties.age <= edges[-1])
    return Ties(*(column[kept] for column in ties)) if kept.any() else None


def _prepared(rows: Rows, settings: Settings) -> Rows:
    if settings.step is not None:
        raise InputError("parameters.step: [data.observations] has its own ages. Remove it.")
    kept = _in_range(rows["age"], settings)
    _check_count(int(kept.sum()), rows["age"])
    return {role: values[kept] for role, values in rows.items()}


def _prepared_series(rows: Rows, settings: Settings) -> Iterator[tuple[str, Series]]:
    for name in ("delta_age", "diffusion_length"):
        if name in rows:
            yield name, Series(rows[name], rows[f"{name}_sd"])
    if "layer_thickness" in rows:
        error = rows["layer_thickness"] * layer_error(rows["age"], settings)
        yield "layer_thickness", _with_error(rows, "layer_thickness", error)
    if "d15N" in rows:
        yield "d15N", _with_error(rows, "d15N", settings.d15N_error)


def _grid(
    scattered: Mapping[str, Samples], timescale: Timescale, below_firn: float, settings: Settings
) -> Array:
    """Return even steps from below the firn to the last sample, through a diffusion length."""
    dated = {name: ages[np.isfinite(ages)] for name, (ages, _) in scattered.items()}
    for name, ages in dated.items():
        if not ages.size:
            raise InputError(
                f"No sample of {name} lies within the timescale, {timescale.depth[0]:g} to "
                f"{timescale.depth[-1]:g} m. Check its column of depth."
            )
    windows = np.unique(dated.get("diffusion_length", []))
    step = settings.step or (np.median(np.diff(windows)) if windows.size > 1 else DEFAULT_STEP)
    origin = windows[0] if windows.size else step / 2
    last_sample = max((ages.max() for ages in dated.values()), default=math.inf)
    first = math.ceil((max(below_firn, timescale.age[0] + step / 2) - origin) / step)
    last = math.floor((min(last_sample + step / 2, timescale.age[-1] - step / 2) - origin) / step)
    check_steps(last - first, "step")
    age = origin + step * np.arange(first, last + 1)
    age = age[_in_range(age, settings)]
    _check_count(age.size, np.array([below_firn, timescale.age[-1]]))
    return age


def check_steps(count: float, key: str) -> None:
    """Refuse a step that makes a grid too long to store for every draw."""
    if count > MOST_AGES:
        raise InputError(
            f"parameters.{key} gives {count:.0f} ages, and the most is {MOST_AGES}. Lengthen it."
        )


def _in_range(age: Array, settings: Settings) -> NDArray[np.bool_]:
    young, old = sorted(settings.age_range or (-math.inf, math.inf))
    return (age >= young) & (age <= old)


def _check_count(count: int, ages: Array) -> None:
    if count < 3:
        raise InputError(
            f"Only {count} ages are left, and three are needed. Below the firn, the core runs from "
            f"{ages[0]:g} to {ages[-1]:g} yr BP: check parameters.age_range and parameters.step."
        )


def _d18O(tables: Tables, prepared: Rows, timescale: Timescale, age: Array) -> Array | None:
    if rows := tables.get("isotopes"):
        if "d18O" in prepared:
            raise InputError("data.observations has d18O, and so has data.isotopes. Remove one.")
        d18O = bin_means(ages_of(rows, timescale), rows["d18O"], edges_around(age))
    elif "d18O" in prepared:
        d18O = prepared["d18O"]
    elif "seawater" in tables:
        raise InputError("data.seawater: there is no δ18O to correct. Add [data.isotopes].")
    else:
        return None
    if ocean := tables.get("seawater"):
        return from_log(to_log(d18O) - to_log(ocean_enrichment(age, ocean["age"], ocean["d18O"])))
    return d18O


def ages_of(rows: Rows, timescale: Timescale) -> Array:
    """Return a table's own ages, or else those of its depths."""
    return rows["age"] if "age" in rows else timescale.age_at(rows["depth"])


def _with_error(rows: Rows, name: str, default: Array | float) -> Series:
    return Series(rows[name], rows.get(f"{name}_sd", default + 0 * rows[name]))


def layer_error(age: Array, settings: Settings) -> Array | float:
    """Return the relative error of the timescale's layers at these ages."""
    error = settings.layer_thickness_error
    return np.interp(age, *np.transpose(error)) if isinstance(error, tuple) else error
