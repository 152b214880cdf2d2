"""`firnfleet export`."""

import fnmatch
from pathlib import Path
from typing import Any

import xarray as xr

from firnfleet.ensemble.errors import InputError, nearest
from firnfleet.ensemble.storage.durable import make_directory
from firnfleet.ensemble.storage.ownership import replacing_ours
from firnfleet.jobs.commands.targets import check_target_of_result
from firnfleet.jobs.reporting.lipd import write_lipd
from firnfleet.jobs.reporting.series import SeriesTable, series_tables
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
_LIPD_CELLS = 30_000_000
"""With the draws, this stays under the size that our own reader unpacks."""


def export(result: str | Path, file: str | Path, *, table: str | None = None) -> Path:
    """Write a result, or a run's, as `.csv`, `.xlsx`, `.nc` or `.lpd`, and return `file`.

    NetCDF takes the whole result, a workbook all tables of a handy size, LiPD all series, and CSV
    the answer. `table` chooses one table instead, such as `members` or `summary.age`.
    """
    file = Path(file)
    kind = file.suffix.lower()
    if kind not in (".csv", ".xlsx", ".nc", ".lpd") or file.is_dir():
        raise InputError(
            f"Cannot export to {file}. Name a file ending in .csv, .xlsx, .nc or .lpd."
        )
    if kind == ".nc" and table is not None:
        raise InputError("--table is not for NetCDF, which holds the whole result.")
    check_target_of_result(file, result)
    with open_result(result) as tree:
        tables = tables_of(tree)
        chosen = tables if kind == ".nc" else _choose(tree, tables, kind, table)
        if kind == ".lpd":
            series = _series(tree, chosen, table)
            tables = {name: tables[name] for name in tables if name.startswith("summary.")}
            chosen = {each.name: tables[each.name] for each in series}
        left_out = [name for name in tables if name not in chosen]
        warnings = tree.attrs["summary"]["warnings"]
        make_directory(file.parent)
        with replacing_ours(file) as partial:
            if kind == ".csv":
                write_csv(list(chosen.values()), partial)
            elif kind == ".xlsx":
                write_workbook(tree, chosen, left_out, partial)
            elif kind == ".lpd":
                warnings = [*warnings, *write_lipd(tree, series, partial)]
            else:
                from firnfleet.jobs.reporting.netcdf import write_netcdf

                write_netcdf(tree, partial)
        for warning in warnings:
            log.warning("%s", warning)
    if left_out and table is None:
        how = "for .csv with --table" if kind == ".lpd" else "for --table"
        log.info("Exported %s. Others, %s: %s.", ", ".join(chosen), how, ", ".join(left_out))
    return file


def _choose(
    result: xr.DataTree, tables: dict[str, Table], kind: str, name: str | None
) -> dict[str, Table]:
    if name is None and kind == ".xlsx":
        return {name: table for name, table in tables.items() if _is_handy(name, table)}
    if name is None and kind == ".lpd":
        return (_answer(result.attrs["study"], tables) if tables else {}) | tables  # answer first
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


def _series(result: xr.DataTree, tables: dict[str, Table], name: str | None) -> list[SeriesTable]:
    """Return the series among the chosen tables, if there are some, and not too many for LiPD."""
    series = [each for name, table in tables.items() for each in series_tables(name, table)]
    if not series:
        subject = f"--table: {name}" if name else f"This result of {result.attrs['study']}"
        hint = ", or export RUN/sites/NAME" * ("sites" in result.attrs["summary"])
        raise InputError(
            f"{subject} has no series for LiPD, which takes tables of the summary along one axis, "
            f"such as summary.age. Export to .csv, .xlsx or .nc{hint}."
        )
    cells = sum(array.size for each in series for array in each.data.values())
    if cells > _LIPD_CELLS:
        raise InputError(
            f"The series have {cells} statistics, and LiPD takes {_LIPD_CELLS}. Choose fewer with "
            "--table, or export to .csv or .nc."
        )
    return series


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
