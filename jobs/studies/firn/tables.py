"""The `[data.NAME]` tables of the `firn` study: read, checked and sorted."""

from collections.abc import Callable
from typing import Any

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.readers import Column
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.common.core_tables import (
    AGE,
    DEPTH,
    DEPTH_OR_AGE,
    MEASURES,
    Rows,
    position_of,
    read_delta_age,
    read_isotopes,
    read_nitrogen,
    read_rows,
    read_timescale,
    series_columns,
)
from firnfleet.jobs.studies.common.result_as_data import read_result


def read_tables(study: Study[Any]) -> dict[str, Rows]:
    """Read each table that the job gives, except `[data.upstream]`."""
    given = study.job.data
    if "observations" not in given and "timescale" not in given:
        raise InputError(
            "The firn study needs [data.observations], with its series on one grid of ages, or "
            "else [data.timescale], with the columns depth and age, and a table for each series."
        )
    return {name: read(study) for name, read in READERS.items() if name in given}


def _observations(study: Study[Any]) -> Rows:
    columns = {"age": AGE, "depth": DEPTH, "d18O": Column("‰", required=False)}
    for name in MEASURES:
        columns |= series_columns(name, "_sd", required=False)
    return read_rows(study, "observations", columns, rising=("depth",), at_least=3)


def _diffusion_length(study: Study[Any]) -> Rows:
    name = "diffusion_length"
    if study.job.data[name].file.is_dir():
        return _diffusion_length_result(study)
    return read_rows(study, name, DEPTH_OR_AGE | series_columns(name, "_sd", "_upper", "_lower"))


def _diffusion_length_result(study: Study[Any]) -> Rows:
    """Read a result. In a sweep, the summary's s.d. exceeds the error of the fit."""
    names = ("diffusion_length", "diffusion_length_sd")
    summary = read_result(study, names[0], kind="diffusion-length", groups=["summary"], names=names)
    length, sd = (summary[name].sel(statistic="mean").to_numpy() for name in names)
    whole = summary[names[0]].sel(statistic="sd").to_numpy()
    fitted = (length > 0) & (sd > 0) & np.isfinite(sd)
    if not fitted.any():
        raise InputError(
            "data.diffusion_length: no window of this result was fitted. See its report."
        )
    return {
        "depth": summary["depth"].to_numpy()[fitted],
        "length_in_firn": length[fitted],
        "length_in_firn_sd": np.fmax(sd, whole)[fitted],
    }


def _condensation_temperature(study: Study[Any]) -> Rows:
    name = "condensation_temperature"
    if study.job.data[name].file.is_dir():
        summary = read_result(study, name, kind="isotopes", groups=["summary"], names=[name])
        rows = {role: summary[role].to_numpy() for role in DEPTH_OR_AGE if role in summary.coords}
        rows[name] = summary[name].sel(statistic="mean").to_numpy()
        order = np.argsort(rows[position_of(rows, name)], kind="stable")
        return {role: values[order] for role, values in rows.items()}
    return read_rows(study, name, DEPTH_OR_AGE | {name: Column("°C", plausible=(-90, 20))})


def _seawater(study: Study[Any]) -> Rows:
    columns = {"age": AGE, "d18O": Column("‰", plausible=(-3, 3))}
    return read_rows(study, "seawater", columns, complete=("d18O",))


READERS: dict[str, Callable[[Study[Any]], Rows]] = {
    "observations": _observations,
    "timescale": read_timescale,
    "delta_age": read_delta_age,
    "diffusion_length": _diffusion_length,
    "nitrogen": read_nitrogen,
    "isotopes": read_isotopes,
    "seawater": _seawater,
    "condensation_temperature": _condensation_temperature,
}
