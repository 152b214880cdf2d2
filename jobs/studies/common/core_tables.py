"""Reading, checking and sorting the tables of a core, for the studies of firn and of boreholes."""

from typing import Any

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.readers import Column, Table
from firnfleet.jobs.studies.base import Study

Rows = dict[str, Array]
"""A table's columns by role, sorted from the surface down."""

MEASURES: dict[str, tuple[str, tuple[float, float]]] = {
    "delta_age": ("yr", (0, 20000)),
    "diffusion_length": ("m", (0, 0.5)),
    "layer_thickness": ("m", (0, 5)),
    "d15N": ("‰", (0, 1.5)),
}
"""The units and the plausible range of each series that can be fitted, and of its error."""

DEPTH, AGE = Column("m"), Column("yr BP")
DEPTH_OR_AGE = {"depth": Column("m", required=False), "age": Column("yr BP", required=False)}


def read_timescale(study: Study[Any]) -> Rows:
    columns = {
        "depth": DEPTH,
        "age": AGE,
        "ice_depth": Column("m", required=False, plausible=(0, 5000)),
        "density": Column("kg/m3", required=False),
    }
    return read_rows(study, "timescale", columns, "depth", rising=("age", "ice_depth"), at_least=2)


def read_nitrogen(study: Study[Any]) -> Rows:
    columns = {"depth": DEPTH, "gas_age": Column("yr BP", required=False)}
    return read_rows(study, "nitrogen", columns | series_columns("d15N", "_sd"))


def read_delta_age(study: Study[Any]) -> Rows:
    columns = {"depth": DEPTH} | series_columns("delta_age", "_sd", "_2sd")
    return read_rows(study, "delta_age", columns)


def read_isotopes(study: Study[Any]) -> Rows:
    return read_rows(study, "isotopes", DEPTH_OR_AGE | {"d18O": Column("‰")})


def series_columns(name: str, *errors: str, required: bool = True) -> dict[str, Column]:
    """Return the column of a series, and those in which its error may be given."""
    units, plausible = MEASURES[name]
    return {
        name + suffix: Column(units, required=required and not suffix, plausible=plausible)
        for suffix in ("", *errors)
    }


def read_rows(
    study: Study[Any],
    key: str,
    columns: dict[str, Column],
    position: str | None = None,
    **sorting: Any,
) -> Rows:
    """Read `[data.KEY]`, check its series, and sort it as `sorted_rows` does.

    The default `position` is the age if the table has one, and else the depth.
    """
    table = study.read(key, columns)
    rows = {role: table[role] for role in columns if role in table}
    for name in MEASURES:
        if name in rows:
            _check_series(table, rows, name, key)
    return sorted_rows(table, rows, key, position or position_of(rows, key), **sorting)


def position_of(rows: Rows, key: str) -> str:
    if "age" not in rows and "depth" not in rows:
        raise InputError(f"data.{key} needs a column of age or of depth. Name it in its columns.")
    return "age" if "age" in rows else "depth"


def _check_series(table: Table, rows: Rows, name: str, key: str) -> None:
    """Put the series' error in `NAME_sd`, and refuse a value or an error that is not positive."""
    values, error = rows[name], f"{name}_sd"
    if f"{name}_2sd" in rows:
        rows.setdefault(error, rows[f"{name}_2sd"] / 2)
    if f"{name}_upper" in rows and f"{name}_lower" in rows:
        rows.setdefault(error, np.abs(rows[f"{name}_upper"] - rows[f"{name}_lower"]) / 2)
    if (wrong := np.flatnonzero(values <= 0)).size:
        raise InputError(f"{table.where(wrong[0])}: {name} must be above 0. Leave a gap empty.")
    if error not in rows:
        if name in ("layer_thickness", "d15N"):  # [parameters] gives their default errors
            return
        raise InputError(f"data.{key}: {name} has no error. Name the column {error} in columns.")
    if (wrong := np.flatnonzero((values > 0) & ~(rows[error] > 0))).size:
        raise InputError(
            f"{table.where(wrong[0])}: {name} needs an error above 0. Give one, or empty the value."
        )
    rows[error] = np.where(np.isnan(values), np.nan, rows[error])


def sorted_rows(
    table: Table,
    rows: Rows,
    key: str,
    position: str,
    *,
    rising: tuple[str, ...] = (),
    complete: tuple[str, ...] = (),
    at_least: int = 1,
) -> Rows:
    """Sort by `position`, without the rows that lack it or a `rising` or a `complete` column."""
    needed = [role for role in (position, *rising, *complete) if role in rows]
    order = np.flatnonzero(np.isfinite([rows[role] for role in needed]).all(axis=0))
    order = order[np.argsort(rows[position][order], kind="stable")]
    if order.size < at_least:
        raise InputError(
            f"data.{key} has {order.size} rows with {' and '.join(needed)}, and needs {at_least}."
        )
    for role in needed if rising else ():
        if (wrong := np.flatnonzero(np.diff(rows[role][order]) <= 0)).size:
            raise InputError(
                f"{table.where(order[wrong[0] + 1])}: {role} does not rise from that of "
                f"{table.where(order[wrong[0]])}. Correct or remove one of the two rows."
            )
    return {role: values[order] for role, values in rows.items()}
