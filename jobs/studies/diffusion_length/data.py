"""Read and check the job's tables: the record or its spectra, the ages and the borehole."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.readers import Column, Table
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.diffusion_length.estimates import IceColumn
from firnfleet.jobs.studies.diffusion_length.settings import SUFFIXES, Settings
from firnfleet.jobs.studies.diffusion_length.windows import (
    Profile,
    Window,
    cut_windows,
    given_windows,
    profile,
)
from firnfleet.physics.arrays import Array
from firnfleet.physics.firn.diffusion import Isotope

AGES = {"depth": Column("m"), "age": Column("yr BP")}
BOREHOLE = {"depth": Column("m"), "temperature": Column("°C")}
GIVEN_SPECTRA = {"depth": Column("m"), "frequency": Column("1/m"), "power": Column(None)}
ISOTOPES: dict[str, Column] = dict.fromkeys(SUFFIXES, Column("‰", required=False))
RECORD = {"depth": Column("m"), **ISOTOPES}
DATED_RECORD = {"depth": Column("m"), "age": Column("yr BP", required=False), **ISOTOPES}


@dataclass(frozen=True)
class Core:
    """The `windows` of a core from the top down, with its age scale if one was read."""

    windows: list[Window]
    ages: Profile | None
    column: IceColumn | None
    """What the correction for solid ice needs, if the job asks for it."""

    @cached_property
    def depths(self) -> Array:
        """The centre of each window, in m."""
        return np.array([window.depth for window in self.windows])

    @cached_property
    def isotopes(self) -> list[Isotope]:
        """The isotopes that cover at least one window."""
        return [name for name in SUFFIXES if any(name in each.spectra for each in self.windows)]


def read_core(study: Study[Settings]) -> Core:
    """Read the tables of `study`, and cut the core into windows."""
    ages = _age_scale(study.read("ages", AGES)) if "ages" in study.job.data else None
    if "spectra" in study.job.data:
        windows = _read_spectra(study)
    else:
        windows, ages = _cut_record(study, ages)
    return Core(windows, ages, _read_column(study, ages, windows[-1].depth))


def _read_spectra(study: Study[Settings]) -> list[Window]:
    if "record" in study.job.data or study.settings.window or study.settings.window_years:
        raise InputError(
            "data.spectra: the windows are made already. Remove it, or remove "
            "[data.record], window and window_years."
        )
    return given_windows(study.read("spectra", GIVEN_SPECTRA))


def _cut_record(
    study: Study[Settings], ages: Profile | None
) -> tuple[list[Window], Profile | None]:
    """Return the record's windows and its age scale: `ages`, or else the record's own column."""
    settings = study.settings
    if not (settings.window or settings.window_years):
        raise InputError("parameters: add window, in m, or window_years.")
    table = _read_record(study)
    if ages is None and "age" in table:
        ages = _age_scale(table)
    if ages is None and settings.window_years:
        raise _no_ages("window_years")
    return cut_windows(table, ages, settings, study.notes.append), ages


def _read_record(study: Study[Settings]) -> Table:
    """Read the record, and its ages only if they are needed or the job names them."""
    source = study.job.data.get("record")
    named = source is not None and "age" in source.columns | source.units
    needed = study.settings.window_years or study.settings.thickness or study.job.change
    dated = named or (needed and "ages" not in study.job.data)
    table = study.read("record", DATED_RECORD if dated else RECORD)
    depth = table["depth"][np.isfinite(table["depth"])]
    if repeats := depth.size - np.unique(depth).size:
        study.notes.append(f"Rows that repeat a depth are averaged with it: {repeats}.")
    return table


def _read_column(study: Study[Settings], ages: Profile | None, deepest: float) -> IceColumn | None:
    """Return what the correction for solid ice needs, if the job asks for that."""
    thickness, has_borehole = study.settings.thickness, "borehole" in study.job.data
    if thickness is None:
        if has_borehole:
            raise InputError("data.borehole: the solid-ice correction also needs thickness.")
        study.notes.append("Diffusion in solid ice is not taken off: thickness is not given.")
        return None
    if ages is None:
        raise _no_ages("thickness")
    if deepest > ages.depth[-1]:
        raise InputError(
            f"parameters.thickness: the solid-ice correction needs ages down to "
            f"{deepest:g} m, but they end at {ages.depth[-1]:g} m. Extend them."
        )
    if "thickness" in study.priors:
        thickness = study.priors["thickness"].interval(1e-3)[0]
    if deepest >= thickness:
        raise InputError(
            f"parameters.thickness: {thickness:g} m does not reach the window at "
            f"{deepest:g} m. Give the thickness of the ice sheet, in m."
        )
    if not has_borehole and study.settings.temperature is None:
        raise InputError(
            "parameters.thickness: the solid-ice correction needs the temperature of the ice. "
            "Add [data.borehole], with depth and temperature, or parameters.temperature."
        )
    borehole = profile(study.read("borehole", BOREHOLE), "temperature") if has_borehole else None
    return IceColumn(ages, borehole)


def _age_scale(table: Table) -> Profile:
    """Return the ages of `table`, which must not fall with depth."""
    ages = profile(table, "age")
    if (falls := np.diff(ages.values) < 0).any():
        index = np.argmax(falls) + 1
        row = int(np.argmax(table["depth"] == ages.depth[index]))
        raise InputError(
            f"{table.where(row)}: the age {ages.values[index]:g} yr BP is younger than the one "
            f"above it, {ages.values[index - 1]:g}. Correct the row, or the unit of age."
        )
    return ages


def _no_ages(key: str) -> InputError:
    return InputError(
        f"parameters.{key} needs ages. Give [data.record] a column for age, or add [data.ages] "
        "with depth and age."
    )
