"""Writing tables as CSV and as Excel workbooks. A user's text never becomes a formula."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
import xlsxwriter

from firnfleet.jobs.reporting.tables import Table

SHEET_ROWS = 2**20 - 1  # Excel's limits, less the row of headings
SHEET_COLUMNS = 2**14
_SHEET_NAME = 31
_NOT_IN_SHEET_NAMES = str.maketrans(dict.fromkeys("[]:*?/\\'", "_"))
_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(tables: Sequence[Table], path: Path) -> None:
    """Write tables one below another, under the headings of them all.

    The file is in UTF-8, with the byte-order mark by which Excel knows that encoding.
    """
    frames = tables[0].frames()
    if len(tables) > 1:
        frames = iter([pd.concat(frame for table in tables for frame in table.frames())])
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        for number, frame in enumerate(frames):
            for heading in frame.select_dtypes(exclude=["number", "bool"]):
                frame[heading] = frame[heading].map(escape_formula)
            frame.rename(columns=escape_formula).to_csv(
                file, header=number == 0, index=False, lineterminator="\r\n"
            )


def write_workbook(
    result: xr.DataTree, tables: Mapping[str, Table], left_out: Iterable[str], path: Path
) -> None:
    """Write a sheet for each table, and a last one with the warnings and the provenance."""
    options = {
        "constant_memory": True,
        "use_zip64": True,
        "strings_to_formulas": False,
        "strings_to_urls": False,
    }
    with path.open("wb") as file, xlsxwriter.Workbook(file, options) as book:
        for name, table in tables.items():
            _add_sheet(book, name, _rows(table))
        _add_sheet(book, "about", _about(result, left_out))


def escape_formula(value: Any) -> Any:
    """Put an apostrophe before a text that a spreadsheet would run."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS)
    return f"'{value}" if is_formula else value


def _add_sheet(book: xlsxwriter.Workbook, name: str, rows: Iterator[Sequence[Any]]) -> None:
    title = stem = name.translate(_NOT_IN_SHEET_NAMES)[:_SHEET_NAME]
    taken = {sheet.name.lower() for sheet in book.worksheets()}
    if title.lower() in taken:
        title = f"{stem[: _SHEET_NAME - 5]}~{len(taken) + 1}"
    sheet, bold = book.add_worksheet(title), book.add_format({"bold": True})
    sheet.freeze_panes(1, 0)
    for column, heading in enumerate(next(rows, ())):
        sheet.set_column(column, column, min(max(len(heading) + 2, 14), 40))
        sheet.write_string(0, column, heading, bold)
    for row, cells in enumerate(rows, 1):
        for column, value in enumerate(cells):
            if isinstance(value, str) or _is_beyond_excel(value):
                sheet.write_string(row, column, str(value))
            elif not pd.isna(value):
                sheet.write(row, column, value)


def _is_beyond_excel(number: Any) -> bool:
    """Say whether a number is infinite, or a whole one of more than Excel's 15 digits."""
    if isinstance(number, int):
        return abs(number) >= 10**15
    return number is not None and math.isinf(number)


def _rows(table: Table) -> Iterator[Sequence[Any]]:
    for number, frame in enumerate(table.frames()):
        if number == 0:
            yield list(frame.columns)
        yield from frame.itertuples(index=False, name=None)


def _about(result: xr.DataTree, left_out: Iterable[str]) -> Iterator[Sequence[Any]]:
    summary, provenance = result.attrs["summary"], result.attrs["provenance"]
    yield "about this result", "value"
    yield from (pair for pair in summary.items() if not isinstance(pair[1], dict | list))
    lists = {
        "warning": summary["warnings"],
        "note": summary["notes"],
        "table left out": left_out,
        "cite": [*provenance["citations"], *provenance["data_citations"]],
    }
    for kind, texts in lists.items():
        yield from ((kind, text) for text in texts)
    yield "firnfleet", provenance["versions"]["firnfleet"]
    yield "job", provenance["job"]
