"""The records of a job: reading them, and preparing them for the inversion."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.readers import Column, Table
from firnfleet.jobs.statistics.binning import interpolated_bin_means
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.common.isotope_data import (
    WATER_COLUMNS,
    measured_deltas,
    sorted_columns,
)
from firnfleet.jobs.studies.isotopes.settings import IsotopeParameters
from firnfleet.physics.isotopes import seawater
from firnfleet.physics.isotopes.notation import OXYGEN_17_SLOPE, Composition, to_log

_COLUMNS = {
    **WATER_COLUMNS,
    "age": Column("yr BP", required=False),
    "depth": Column("m", required=False),
    "temperature": Column("°C", required=False, plausible=(-90, 40)),
}
_OXYGEN_17_COLUMNS = {
    "o17_excess": Column("per meg", required=False),
    "d17O": Column("‰", required=False),
}
_SEAWATER_COLUMNS = {"age": Column("yr BP"), "d18O": Column("‰", plausible=(-5, 10))}
_RESERVED = ("stack", "linear", "site")
_STEADY_OCEAN = 7000
"""In yr BP. Since then the ocean's δ¹⁸O has changed by under 0.1 ‰."""


@dataclass(frozen=True, eq=False)
class Core:
    """One record, as in its file. `name` is empty for `[data.record]`.

    `enrichment` is the ocean's δ¹⁸O at each sample's age less today's, and `temperature` the
    observed surface temperature.
    """

    name: str
    d18O: Array
    dD: Array
    o17_excess: Array | None
    enrichment: Array
    age: Array | None
    depth: Array | None
    temperature: Array | None

    @property
    def prefix(self) -> str:
        """The prefix of the names of this core's variables and dimension."""
        return f"{self.name}_" if self.name else ""

    @property
    def key(self) -> str:
        return f"data.record_{self.name}" if self.name else "data.record"

    @property
    def dim(self) -> str:
        return f"{self.prefix}sample"

    def binned(self, values: Array, edges: Array) -> Array:
        """Average a series of this core in bins of age, and interpolate it into empty bins."""
        assert self.age is not None
        return interpolated_bin_means(self.age, values, edges)

    def water(
        self, settings: IsotopeParameters, rng: np.random.Generator | None = None
    ) -> Composition:
        """Return the samples corrected for sea water, with measurement error if given `rng`."""

        def measured(values: Array, sd: float) -> Array:
            return rng.normal(values, sd) if rng and sd else values

        ice = Composition.from_deltas(
            measured(self.d18O, settings.d18O_sd),
            measured(self.dD, settings.dD_sd),
            None if self.o17_excess is None else measured(self.o17_excess, settings.o17_excess_sd),
        )
        return seawater.correct(ice, self.enrichment, settings.seawater_d18O)


def read_cores(study: Study[Any]) -> list[Core]:
    """Read `[data.record]` and each `[data.record_NAME]`, in order of name, and the sea water."""
    ocean = _read_ocean(study)
    keys = sorted(key for key in study.job.data if key.startswith("record")) or ["record"]
    cores = [_read_core(study, key, ocean) for key in keys]
    if ocean is None and not study.settings.seawater_corrected:
        for core in cores:
            _check_ocean_is_steady(core)
        study.notes.append("No sea-water correction was made, as the job has no [data.seawater].")
    return cores


def _check_ocean_is_steady(core: Core) -> None:
    if core.age is None:
        return
    ages = core.age[np.isfinite(core.d18O + core.dD + core.age)]
    if (ages > _STEADY_OCEAN).any():
        raise InputError(
            f"{core.key} reaches {ages.max():.0f} yr BP, and before {_STEADY_OCEAN} yr BP the "
            "ocean's δ18O was not today's. Add [data.seawater], with the columns age and d18O of "
            "the ocean. If the record is corrected already, set parameters.seawater_corrected = "
            "true."
        )


def _read_ocean(study: Study[Any]) -> list[Array] | None:
    if "seawater" not in study.job.data:
        return None
    if study.settings.seawater_corrected:
        raise InputError(
            "data.seawater would correct the record twice, as parameters.seawater_corrected is "
            "true. Remove one."
        )
    ages, d18O = sorted_columns(study.read("seawater", _SEAWATER_COLUMNS), "age", "d18O")
    if ages.size < 2 or ages[0] > 1000:
        raise InputError(
            "data.seawater: the correction is measured from the present, so the series needs two "
            "rows or more and must start within 1000 yr BP. Check its ages and their units."
        )
    return [ages, d18O]


def _read_core(study: Study[Any], key: str, ocean: list[Array] | None) -> Core:
    name = key.removeprefix("record").removeprefix("_")
    if key != "record" and (name in _RESERVED or not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII)):
        raise InputError(
            f"data.{key}: a core's name starts the names of its variables. Use letters, digits "
            f"and _, as in [data.record_edc], and none of: {', '.join(_RESERVED)}."
        )
    with_17 = study.settings.reconstruct_humidity
    table = study.read(key, _COLUMNS | (_OXYGEN_17_COLUMNS if with_17 else {}))
    d18O, dD = measured_deltas(table, key, study.job.data[key].columns)
    age, depth, temperature = (
        table[role] if role in table and np.isfinite(table[role]).any() else None
        for role in ("age", "depth", "temperature")
    )
    enrichment = np.zeros(len(table)) if ocean is None else _enrichment(key, age, ocean)
    if uncorrected := np.sum(np.isfinite(d18O + dD) & np.isnan(enrichment)):
        study.warnings.append(
            f"data.{key}: {uncorrected} samples have no age, or are older than the sea-water "
            "series. They cannot be corrected, and their temperatures are NaN."
        )
    o17_excess = _o17_excess(table, key) if with_17 else None
    return Core(name, d18O, dD, o17_excess, enrichment, age, depth, temperature)


def _enrichment(key: str, age: Array | None, ocean: list[Array]) -> Array:
    if age is None:
        raise InputError(
            f"data.{key} has no ages, and the sea-water correction needs them. Name their column "
            f'(data.{key}.columns = {{ age = "..." }}), or remove [data.seawater].'
        )
    return seawater.ocean_enrichment(age, *ocean)


def _o17_excess(table: Table, key: str) -> Array:
    if "o17_excess" in table:
        return table["o17_excess"]
    if "d17O" in table:
        return 1000 * (to_log(table["d17O"]) - OXYGEN_17_SLOPE * to_log(table["d18O"]))
    raise InputError(
        f"data.{key}: reconstruct_humidity needs the 17O excess or δ17O. Name its column: "
        f'data.{key}.columns = {{ o17_excess = "..." }} or {{ d17O = "..." }}.'
    )
