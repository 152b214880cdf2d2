"""Spreadsheets, such as .xlsx and .xls. Each sheet is written out with tabs, and read as text."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from firnfleet.ensemble.errors import InputError, nearest
from firnfleet.jobs.readers.cells import (
    TEXT_MARK,
    decimal_mark,
    is_number,
    reads_either_way,
    to_number,
)
from firnfleet.jobs.readers.delimited import read_tables
from firnfleet.jobs.readers.lines import Lines
from firnfleet.jobs.readers.metadata import cover_citation
from firnfleet.jobs.readers.sheet import Dialect, NoTableError, Sheet

_COVER = re.compile(r"(?i)read ?me|descr|meta|info|about|notes|cit")
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^<>]*?\br="([A-Z]{1,3})(\d{1,9})"[^<>]*(?<!/)>')
_GAP = 200
"""Empty rows or columns, beyond which a cell is a stray."""
_MOST_WITH_STRAYS, _MOST_SPARSE = 200_000, 5_000_000
"""Cells, blanks included, that a nearly empty sheet may span. Five million take 200 MB."""


def read_workbook(file: Path, wanted: str | None, dialect: Dialect) -> list[Sheet]:
    """Return the tables of the worksheet that `wanted` names, or else of every worksheet."""
    sheets, as_text = [], replace(dialect, delimiter="\t", decimal=None)
    with _opened(file) as book:
        names = book.sheet_names if wanted is None else [_match(wanted, book.sheet_names, file)]
        for name in names:
            source = Sheet(file, "workbook", name=name, counted_in="row")
            lines = lines_of(book, name, dialect.decimal, as_written=dialect.names is not None)
            try:
                sheets += read_tables(source, lines, as_text)
            except NoTableError:
                if len(names) == 1:
                    raise
        covers = filter(_COVER.search, book.sheet_names)
        cover = "\n".join(lines_of(book, name).text(0, 200) for name in covers)
    if not sheets:
        raise NoTableError(f"No sheet of {file.name} has rows of numbers.")
    for sheet in sheets:
        sheet.citation = sheet.citation or cover_citation(cover)
        sheet.details = {"header": sheet.details["header"]}
    return [sheet for sheet in sheets if sheet.name == wanted] or sheets


@contextmanager
def _opened(file: Path) -> Iterator[Any]:
    from python_calamine import CalamineError, CalamineWorkbook

    data = file.read_bytes()
    if data.startswith(b"PK"):
        with zipfile.ZipFile(file) as archive:
            for name in archive.namelist():
                if name.startswith("xl/worksheets/"):
                    _refuse_stray_cells(archive.read(name), file)
    try:
        yield CalamineWorkbook.from_filelike(io.BytesIO(data))
    except BaseException as error:  # a panic in calamine's Rust is no Exception
        if not isinstance(error, CalamineError) and type(error).__name__ != "PanicException":
            raise
        raise InputError(
            f"{file.name} cannot be opened as a workbook ({error}). If it has a password or is "
            "damaged, save it again."
        ) from None


def lines_of(book: Any, name: str, decimal: str | None = None, as_written: bool = False) -> Lines:
    """Return a sheet from A1 on, with decimal points also in numbers that were typed as text."""
    sheet = book.get_sheet_by_name(name)
    grid = sheet.to_python(skip_empty_area=False) if sheet.height else []
    mark = decimal or decimal_mark(cell for row in grid[:600] for cell in row if type(cell) is str)

    def written(cell: Any) -> str:
        if type(cell) is not str:
            return str(cell).lower().removesuffix(".0")
        if as_written and is_number(cell):
            return TEXT_MARK + cell.strip()
        if not decimal and reads_either_way(cell) and mark not in cell:
            return cell.replace(".", ",")  # which stays in doubt
        number = to_number(cell, mark)
        quoted = '"' + " ".join(cell.replace('"', '""').split()) + '"'
        return written(number) if number is not None else quoted if '"' in cell else quoted[1:-1]

    rows = ("\t".join(map(written, row)) if row.count("") < len(row) else "" for row in grid)
    return Lines.of("\n".join(rows).encode(), name)


def _match(wanted: str, names: list[str], file: Path) -> str:
    """Return the worksheet that is called `wanted`, or that holds the table "NAME, row 12"."""
    plain = re.sub(r", row \d+$", "", wanted).strip().lower()
    alike = [name for name in names if name.strip().lower() == plain]
    if wanted not in names and not alike:
        raise InputError(f"{file.name} has no sheet '{wanted}'. {nearest(wanted, names)}")
    return wanted if wanted in names else alike[0]


def _refuse_stray_cells(xml: bytes, file: Path) -> None:
    """Refuse a vast and nearly empty sheet, since calamine would fill memory with its blanks."""
    if not (cells := _FILLED_CELL.findall(xml)):
        return
    rows = sorted({int(row) for _, row in cells})
    columns = sorted({letters for letters, _ in cells}, key=_column_number)
    numbers = list(map(_column_number, columns))
    has_gap = any(b - a > _GAP for used in (rows, numbers) for a, b in pairwise(used))
    limit = _MOST_WITH_STRAYS if has_gap else _MOST_SPARSE
    if rows[-1] * numbers[-1] > max(limit, len(xml)):  # a filled cell takes some 30 bytes
        raise InputError(
            f"{file.name} has stray cells, as far as column {columns[-1].decode()} and row "
            f"{rows[-1]}. Delete them."
        )


def _column_number(letters: bytes) -> int:
    return sum((code - ord("A") + 1) * 26**place for place, code in enumerate(letters[::-1]))
