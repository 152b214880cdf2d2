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
_CELL = re.compile(rb'<((?:\w+:)?c) [^<>]*?\br="([A-Z]{1,3})(\d{1,9})"[^<>]*(?<!/)>.*?</\1>', re.S)
_GAP, _MOST_STRAYS = 200, 20
"""Strays are a few cells beyond so many empty rows or columns."""
_QUICK, _BEARABLE = 200_000, 5_000_000
"""Cells, blanks included, that calamine lays out at once, and in a second and 200 MB."""


def read_workbook(file: Path, wanted: str | None, dialect: Dialect) -> list[Sheet]:
    """Return the tables of the worksheet that `wanted` names, or else of every worksheet."""
    sheets, as_text = [], replace(dialect, delimiter="\t", decimal=None)
    with open_workbook(file) as (book, strays):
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
        sheet.notes += [f"the workbook's stray cell {cell} is not read." for cell in strays]
    return [sheet for sheet in sheets if sheet.name == wanted] or sheets


@contextmanager
def open_workbook(file: Path) -> Iterator[tuple[Any, list[str]]]:
    """Give the workbook less its stray cells, and their names."""
    from python_calamine import CalamineError, CalamineWorkbook

    stream, strays = io.BytesIO(file.read_bytes()), list[str]()
    if stream.getvalue().startswith(b"PK"):
        with zipfile.ZipFile(file) as old, zipfile.ZipFile(stream := io.BytesIO(), "w") as new:
            for name in dict.fromkeys(old.namelist()):
                xml, is_sheet = old.read(name), name.startswith("xl/worksheets/")
                new.writestr(name, _without_strays(xml, strays, file) if is_sheet else xml)
    try:
        yield CalamineWorkbook.from_filelike(io.BytesIO(stream.getvalue())), strays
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


def _without_strays(xml: bytes, strays: list[str], file: Path) -> bytes:
    """Move a sheet's far cells to `strays`, or calamine fills memory with the blanks between."""
    height = max(map(int, re.findall(rb' r="(\d{1,9})"', xml)), default=2**20)
    width = max(map(_column_number, set(re.findall(rb' r="([A-Z]{2,3})\d', xml))), default=26)
    if height * width <= max(_QUICK, len(xml)):  # a filled cell takes some 30 bytes
        return xml
    cells = {(int(cell[3]), _column_number(cell[2])): cell for cell in _CELL.finditer(xml)}
    bottom, right = (_reach({place[axis] for place in cells}) for axis in (0, 1))
    far = [place for place in cells if place[0] > bottom or place[1] > right]
    names = [(cells[place][2] + cells[place][3]).decode() for place in far or cells]
    if len(far) > _MOST_STRAYS:
        far, (bottom, right) = [], map(max, zip(*cells, strict=True))
    if bottom * right > max(_BEARABLE, len(xml)):
        raise InputError(f"{file.name} has stray cells as far as {names[-1]}. Delete them.")
    strays += names[: len(far)]
    for place in far:
        xml = xml.replace(cells[place][0], b"")
    return xml


def _reach(used: set[int]) -> int:
    """Return the last row or column before the first wide gap."""
    gaps = (before for before, after in pairwise(sorted(used)) if after - before > _GAP)
    return next(gaps, max(used, default=0))


def _column_number(letters: bytes) -> int:
    return sum((code - ord("A") + 1) * 26**place for place, code in enumerate(letters[::-1]))
