"""The tables that studies of the isotope model read: measured water, and a climatology."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.readers import Column, Table
from firnfleet.jobs.studies.base import Study
from firnfleet.physics.isotopes.climatology import CLIMATOLOGIES, Climatology
from firnfleet.physics.isotopes.state_space import WARMEST_SOURCE

WATER_COLUMNS = {
    "d18O": Column("‰"),
    "dD": Column("‰", required=False),
    "d_xs": Column("‰", required=False),
}

_SIDES = {"south": "sh", "north": "nh"}
_CURVES = {key: f"_{key[0]}_{_SIDES[key[1]]}" for key in CLIMATOLOGIES}
_CLIMATOLOGY_COLUMNS = {
    "T0": Column("°C", names=("source_temperature", "air_temperature"), plausible=(-40, 40)),
    **{
        quantity + curve: Column(units, required=False, plausible=plausible)
        for quantity, units, plausible in (("sst", "°C", (-3, 40)), ("rh", "%", (20, 100)))
        for curve in ("", *_CURVES.values())
    },
}


def read_climatologies(
    study: Study[Any], used: Collection[tuple[str, str]]
) -> dict[tuple[str, str], Climatology]:
    """Read `[data.climatology]`, by reanalysis and hemisphere. It must have those in `used`."""
    table = study.read("climatology", _CLIMATOLOGY_COLUMNS)
    climatologies = {}
    for key, named in _CURVES.items():
        curves = [end for end in (named, "") if f"sst{end}" in table and f"rh{end}" in table]
        if curves:
            climatologies[key] = _climatology(table, curves[0])
        elif key in used:
            raise InputError(
                f"data.climatology needs the columns sst{named} and rh{named}, or sst and rh, "
                "in °C and %. Add them, or name them in data.climatology.columns."
            )
    return climatologies


def _climatology(table: Table, curve: str) -> Climatology:
    air, sea, humidity = sorted_columns(table, "T0", f"sst{curve}", f"rh{curve}")
    if air.size < 4 or np.ptp(np.clip(air, 0, WARMEST_SOURCE)) < 5:
        raise InputError(
            "data.climatology needs four complete rows or more, whose T0 span at least 5 K "
            f"between 0 and {WARMEST_SOURCE:g} °C. Add rows."
        )
    return Climatology(air, sea, humidity / 100)


def sorted_columns(table: Table, *roles: str) -> list[Array]:
    """Return the complete rows of some columns in the order of the first, which must not repeat."""
    columns = np.array([table[role] for role in roles])
    rows = np.flatnonzero(np.isfinite(columns).all(axis=0))
    rows = rows[np.argsort(columns[0, rows], kind="stable")]
    for row in rows[1:][np.diff(columns[0, rows]) == 0]:
        raise InputError(
            f"{table.where(row)}: {roles[0]} {columns[0, row]:g} stands twice. Keep one row."
        )
    return list(columns[:, rows])


def measured_deltas(table: Table, name: str, mapped: Mapping[str, Any]) -> tuple[Array, Array]:
    """Return δ¹⁸O and δD from a table of `WATER_COLUMNS`. `mapped` is `data.NAME.columns`."""
    if "d_xs" in table and ("dD" not in table or ("d_xs" in mapped and "dD" not in mapped)):
        deuterium = table["d_xs"] + 8 * table["d18O"]
    elif "dD" in table:
        deuterium = table["dD"]
    else:
        raise InputError(
            f"data.{name} has δ18O but neither δD nor the deuterium excess, and the model needs "
            f'one of them. Name it: data.{name}.columns = {{ dD = "..." }} or {{ d_xs = "..." }}.'
        )
    if not np.isfinite(table["d18O"] + deuterium).any():
        raise InputError(f"data.{name}: no row has both isotopes. Check data.{name}.columns.")
    return table["d18O"], deuterium
