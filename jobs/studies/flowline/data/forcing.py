"""`[data.climate]` and `[data.density]`, which all lines of a job share."""

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.readers import Column
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.flowline.data.rows import ascending
from firnfleet.jobs.studies.flowline.settings import SENSITIVITIES, Settings
from firnfleet.physics.arrays import Array
from firnfleet.physics.constants import ICE_DENSITY
from firnfleet.physics.firn.ice_equivalent import FirnAir
from firnfleet.physics.flowline.climate import COLD_D18O, WARM_D18O, Climate

CLIMATE = {
    "age": Column("yr BP"),
    "d18O": Column("‰", required=False),
    "factor": Column("1", required=False, plausible=(0.01, 100)),
}
DENSITY = {
    "depth": Column("m"),
    "density": Column("kg/m3", required=False),
    "relative_density": Column("1", required=False, plausible=(0.05, 1.02)),
}
RECENT = 1000.0
"""Today's δ18O is the mean over so many of a record's youngest years."""
LATEST_START = 2000.0
"""A record whose youngest value is older than this (yr) does not tell today's δ18O."""
LIKE_NGRIP = 0.3
"""A record that is within so many ‰ of NGRIP today takes the paper's δ_w."""


def read_climate(study: Study[Settings]) -> Climate:
    """Return the climate factor, which is 1 at all times if the job gives no record."""
    climate = _record(study) if "climate" in study.job.data else Climate.steady()
    for name in SENSITIVITIES:
        if getattr(study.settings, name) is not None and not climate.response.any():
            raise InputError(
                f"parameters.{name} has no effect without a d18O column in [data.climate]. "
                "Remove it, or give one."
            )
    return climate


def _record(study: Study[Settings]) -> Climate:
    settings, table = study.settings, study.read("climate", CLIMATE)
    role = _one_of(study, "climate", [role for role in ("d18O", "factor") if role in table])
    if not role:
        raise InputError(
            "data.climate needs d18O, or the accumulation factor itself. "
            'Add columns = { d18O = "NAME" } or { factor = "NAME" }.'
        )
    rows = ascending(table, "age", role)
    time, values = settings.time_of(table["age"][rows], "yr BP"), table[role][rows]
    if time[-1] <= 0:
        raise InputError("data.climate has no age before surface_year. Check its units.")
    if role == "factor":
        return Climate.from_factor(time, values)
    warm, cold = settings.warm_d18O, settings.cold_d18O
    if warm is None:
        warm = _todays_d18o(study, time, values)
    if cold is None:
        cold = warm - (WARM_D18O - COLD_D18O)
    if warm <= cold:
        raise InputError(f"parameters.warm_d18O ({warm:g}) must be above cold_d18O ({cold:g}).")
    if np.abs(values - np.clip(values, cold, warm)).max() > 1.5 * (warm - cold):
        raise InputError(
            f"data.climate: δ18O runs from {values.min():g} to {values.max():g} ‰, far from "
            f"warm_d18O = {warm:g} and cold_d18O = {cold:g}. Set those two parameters to the "
            "record's values today and in the glacial."
        )
    return Climate.from_d18o(time, values, warm, cold)


def _todays_d18o(study: Study[Settings], time: Array, d18o: Array) -> float:
    """Return the δ18O (‰) at which the climate factor is 1."""
    if time[0] > LATEST_START:
        raise InputError(
            f"data.climate starts {time[0]:.0f} years before the surface, so it does not tell "
            "today's δ18O. Give that as parameters.warm_d18O, in ‰."
        )
    years = max(time[0], 0) + np.arange(0.5, RECENT)
    today = float(np.interp(years, time, d18o).mean())
    if abs(today - WARM_D18O) <= LIKE_NGRIP:
        return WARM_D18O
    study.notes.append(
        f"warm_d18O is {today:.2f} ‰, the mean of the youngest {RECENT:.0f} years of data.climate."
    )
    return today


def read_firn(study: Study[Settings]) -> FirnAir:
    """Return the air in the firn, which is none if the job gives no density."""
    if "density" not in study.job.data:
        return FirnAir.none()
    table = study.read("density", DENSITY)
    role = _one_of(study, "density", [role for role in list(DENSITY)[1:] if role in table])
    if not role:
        raise InputError(
            'data.density needs columns = { density = "NAME" } or { relative_density = "NAME" }.'
        )
    rows = ascending(table, "depth", role)
    depth, density = table["depth"][rows], table[role][rows]
    relative = density / ICE_DENSITY if role == "density" else density
    if relative[-1] < 0.95:
        study.warnings.append(
            f"The density ends in firn, at {depth[-1]:g} m. All below is taken to be solid ice."
        )
    return FirnAir.from_density(depth, relative)


def _one_of(study: Study[Settings], name: str, found: list[str]) -> str | None:
    """Choose between two columns that could each serve, by which of them the job names."""
    named = [role for role in found if role in study.job.data[name].columns] or found
    if len(named) > 1:
        raise InputError(f"data.{name} has both {' and '.join(named)}. Name only one in columns.")
    return named[0] if named else None
