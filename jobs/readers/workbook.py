"""Spreadsheets: .xlsx, .xls and the other formats that calamine reads."""

import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.errors import InputError, nearest
from jobs.readers.cells import decimal_mark, is_comment
from jobs.readers.header import find_header
from jobs.readers.layout import Row, find_layout
from jobs.readers.limits import check_shape
from jobs.readers.metadata import annotate, find_doi
from jobs.readers.sheet import Dialect, Field, NoTableError, Sheet

Grid = list[list[Any]]


def read_workbook(file: Path, wanted: str | None, dialect: Dialect) -> list[Sheet]:
    """Return the sheet called `wanted`, or else every sheet that holds a table."""
    grids = load_grids(file, wanted)
    sheets, prose = [], []
    for name, grid in grids.items():
        try:
            sheets.append(_read_grid(file, name, grid, dialect))
        except NoTableError:
            if len(grids) == 1:
                raise
            prose.append(_as_text(grid[:200]))
    if not sheets:
        raise NoTableError(f"No sheet of {file.name} has rows of numbers.")
    for sheet in sheets:
        sheet.citation = sheet.citation or find_doi("\n".join(prose or _cover(file, wanted)))
    return sheets


def load_grids(file: Path, wanted: str | None) -> dict[str, Grid]:
    """Return the cells of the sheet called `wanted`, or of all, from A1 on."""
    from python_calamine import CalamineError

    try:
        with file.open("rb") as stream:
            book = _open(stream)
        names = book.sheet_names if wanted is None else [_match(wanted, book.sheet_names, file)]
        return {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names
        }
    except CalamineError as error:
        raise InputError(
            f"{file.name} cannot be opened as a workbook ({error}). If it has a password or is "
            "damaged, save it again."
        ) from None


def check_extent(file: Path, archive: zipfile.ZipFile) -> None:
    """Refuse a sheet with a stray cell so far out that the cells up to it would fill memory."""
    for name in archive.namelist():
        if name.startswith("xl/worksheets/") and name.endswith(".xml"):
            xml = archive.read(name)
            rows = max(map(int, re.findall(rb'row r="(\d+)"', xml)), default=0)
            letters = set(re.findall(rb'c r="([A-Z]{2,3})\d+"[^>]*(?<!/)>', xml))
            columns = [
                sum((code - 64) * 26**at for at, code in enumerate(text[::-1])) for text in letters
            ]
            check_shape(f"A sheet of {file.name}", rows, max(columns, default=26))


def _open(stream: Any) -> Any:
    from python_calamine import CalamineWorkbook

    return CalamineWorkbook.from_filelike(stream)


def _cover(file: Path, wanted: str | None) -> list[str]:
    """Return the text of a first sheet that describes the others, which may cite a DOI."""
    if wanted is None:
        return []
    with file.open("rb") as stream:
        book = _open(stream)
    if not re.search(r"(?i)read ?me|descr|meta|info|about|notes|cit", book.sheet_names[0]):
        return []
    return [_as_text(book.get_sheet_by_index(0).to_python(nrows=200))]


def _match(wanted: str, names: list[str], file: Path) -> str:
    alike = [name for name in names if name.strip().lower() == wanted.strip().lower()]
    if wanted not in names and not alike:
        raise InputError(f"{file.name} has no sheet '{wanted}'. {nearest(wanted, names)}")
    return wanted if wanted in names else alike[0]


def _read_grid(file: Path, name: str, grid: Grid, dialect: Dialect) -> Sheet:
    def row_at(index: int) -> Row:
        cells = [_text(cell) for cell in grid[index]]
        comment = bool(cells) and is_comment(cells[0])
        if comment and len(cells[0].strip()) > 1:
            cells[0] = cells[0].lstrip("#% ")
        return Row(index, cells, comment)

    title = f"{file.name}, sheet '{name}'"
    layout = find_layout(row_at, range(len(grid)), title, dialect.header, "row")
    upward = map(row_at, reversed(range(layout.start)))
    header = find_header(upward, layout.numeric, len(grid[0]), dialect.header)
    kept = [
        index
        for index in range(layout.start, layout.stop)
        if type(grid[index][0]) is float or row_at(index).counts
    ]
    columns = [_column(cells) for cells in zip(*(grid[index] for index in kept), strict=True)]
    texts = [cell for cells in columns for cell in cells[:500] if isinstance(cell, str)]
    decimal = dialect.decimal or decimal_mark(texts)
    fields = [
        Field(column + 1, heading, cells, units, decimal=decimal, certain=bool(dialect.decimal))
        for column, cells in enumerate(columns)
        for heading, units in [header.of(column)]
    ]
    sheet = Sheet(
        file,
        "workbook",
        fields,
        np.array(kept) + 1,
        name=name,
        counted_in="row",
        preamble=_as_text(grid[: header.line - 1 if header.line else layout.start]),
        details={"header": header.line},
        notes=layout.notes,
    )
    annotate(sheet, _as_text(grid[: layout.start + 20] + grid[layout.stop :][:100]))
    return sheet


def _column(cells: tuple[Any, ...]) -> Any:
    """Keep numbers as they are. Dates and truth values become text, which is no number."""
    values = [float(cell) if type(cell) in (float, int) else str(cell) or np.nan for cell in cells]
    return np.array(values, dtype=object if any(type(cell) is str for cell in values) else float)


def _text(cell: Any) -> str:
    return str(cell).removesuffix(".0") if type(cell) is float else str(cell)


def _as_text(grid: Grid) -> str:
    return "\n".join("\t".join(map(_text, row)).strip() for row in grid)
