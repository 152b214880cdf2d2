"""`firnfleet export`."""

import fnmatch
from pathlib import Path
from typing import Any

import xarray as xr

from firnfleet.ensemble.errors import InputError, nearest
from firnfleet.ensemble.storage.durable import make_directory
from firnfleet.ensemble.storage.ownership import replacing_ours
from firnfleet.jobs.commands.targets import check_target_of_result
from firnfleet.jobs.reporting.spreadsheets import (
    SHEET_COLUMNS,
    SHEET_ROWS,
    write_csv,
    write_workbook,
)
from firnfleet.jobs.reporting.tables import Table, tables_of
from firnfleet.jobs.results.opening import open_result
from firnfleet.jobs.studies.catalogue import study_class
from firnfleet.jobs.terminal.messages import log

_UNASKED_CELLS = 250_000
"""A workbook takes the arrays of every member or draw up to this size, or else if asked."""


def export(result: str | Path, file: str | Path, *, table: str | None = None) -> Path:
    """Write a result, or that of a run directory, as `.csv`, `.xlsx` or `.nc`, and return `file`.

    NetCDF takes the whole result, a workbook all tables of a handy size, and CSV the answer.
    `table` chooses one table instead, such as `members` or `summary.age`.
    """
    file = Path(file)
    kind = file.suffix.lower()
    if kind not in (".csv", ".xlsx", ".nc") or file.is_dir():
        raise InputError(f"Cannot export to {file}. Name a file ending in .csv, .xlsx or .nc.")
    if kind == ".nc" and table is not None:
        raise InputError("--table is for .csv and .xlsx: a NetCDF file holds the whole result.")
    check_target_of_result(file, result)
    with open_result(result) as tree:
        tables = tables_of(tree)
        chosen = tables if kind == ".nc" else _choose(tree, tables, kind, table)
        left_out = [name for name in tables if name not in chosen]
        make_directory(file.parent)
        with replacing_ours(file) as partial:
            if kind == ".csv":
                write_csv(list(chosen.values()), partial)
            elif kind == ".xlsx":
                write_workbook(tree, chosen, left_out, partial)
            else:
                from firnfleet.jobs.reporting.netcdf import write_netcdf

                write_netcdf(tree, partial)
        for warning in tree.attrs["summary"]["warnings"]:
            log.warning("%s", warning)
    if left_out and table is None:
        log.info("Exported %s. Others, for --table: %s.", ", ".join(chosen), ", ".join(left_out))
    return file


def _choose(
    result: xr.DataTree, tables: dict[str, Table], kind: str, name: str | None
) -> dict[str, Table]:
    if name is None and kind == ".xlsx":
        return {name: table for name, table in tables.items() if _is_handy(name, table)}
    if name is None and "sites" in result.attrs["summary"]:
        name = _table_of_sites(result.attrs["summary"]["sites"], tables)
    if name is None:
        return _answer(result.attrs["study"], tables)
    if name not in tables:
        raise InputError(f"--table: the result has no table '{name}'. {nearest(name, tables)}")
    table = tables[name]
    if kind == ".xlsx" and not _fits_a_sheet(table):
        raise InputError(
            f"--table: {name} has {table.rows} rows and {table.columns} columns, more than an "
            f"Excel sheet holds ({SHEET_ROWS} and {SHEET_COLUMNS}). Export to .csv or .nc."
        )
    return {name: table}


def _answer(study: str, tables: dict[str, Table]) -> dict[str, Table]:
    """Choose the summaries that hold a study's answer or, failing that, a row a member or draw."""
    summaries = {name: tables[name] for name in tables if name.partition(".")[0] == "summary"}
    for pattern in study_class(study).answers:
        if found := {n: t for n, t in summaries.items() if fnmatch.filter(t.names, pattern)}:
            return found
    rows = next(name for name in ("members", "posterior", *tables) if name in tables)
    return {rows: tables[rows]}


def _table_of_sites(sites: dict[str, Any], tables: dict[str, Table]) -> str:
    """Choose the table with the first scalar. It has a row for each site and value of a cross."""
    if not tables:
        raise InputError("There is nothing to export: the sites have no result in common.")
    scalars = (key.partition("[")[0] for s in sites.values() for key in s.get("quantities", ()))
    holding = (name for scalar in scalars for name in tables if scalar in tables[name].data)
    return next(holding, next(iter(tables)))


def _is_handy(name: str, table: Table) -> bool:
    bulky = table.holds_ensemble_arrays and table.rows * table.columns > _UNASKED_CELLS
    return _fits_a_sheet(table) and not bulky and not name.startswith("warmup_")


def _fits_a_sheet(table: Table) -> bool:
    return table.rows <= SHEET_ROWS and table.columns <= SHEET_COLUMNS
