"""`read_cells`: a table of parameters, with one member a row, in which text is a value too."""

import re
from pathlib import Path

from ensemble.errors import InputError
from jobs.readers.cells import decimal_mark, is_comment, reads_either_way, to_number
from jobs.readers.encoding import decode, split_lines
from jobs.readers.formats import identify, reading
from jobs.readers.splitting import split
from jobs.readers.workbook import load_grids

Cell = float | str
Rows = dict[int, list[Cell]]
"""The cells of each line, by its number."""


def read_cells(file: Path | str, *, key: str) -> dict[str, list[Cell]]:
    """Return every column by its header, from text or from the first sheet of a workbook.

    Numbers become floats and text stays text. No value counts as missing, and none may be.
    """
    file = Path(file)
    try:
        with reading(file):
            kind = identify(file)
            if kind not in ("text", "workbook"):
                raise InputError(f"{file.name} must be a text table or a workbook.")
            rows = _text_rows(file) if kind == "text" else _workbook_rows(file)
        return _columns(rows, f"{file.name}, {'line' if kind == 'text' else 'row'}", file.name)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _text_rows(file: Path) -> Rows:
    lines = split_lines(decode(file.read_bytes(), file.name)[0], file.name)
    filled = {
        number: line
        for number, line in enumerate(lines, 1)
        if re.search(r'[^\s,;"]', line) and not is_comment(line) and not line.startswith("sep=")
    }
    sample = list(filled.values())[:200]
    shared = [
        mark
        for mark in "\t;,"
        if 2 * sum(len(split(line, mark)) > 1 for line in sample) > len(sample)
    ]
    # The header decides, so that one column of numbers with decimal commas stays one column.
    marks = [
        mark
        for mark in shared
        if any(mark in line and re.search(r"[^\W\d]{2}|^\W*[^\W\d]", line) for line in sample)
    ]
    delimiter = (
        marks[0] if marks else " " if all(len(line.split()) > 1 for line in sample) else "\t"
    )
    return {
        number: [cell.strip() for cell in split(line, delimiter)] for number, line in filled.items()
    }


def _workbook_rows(file: Path) -> Rows:
    grid = next((grid for grid in load_grids(file, None).values() if grid), [])
    return {
        number: [_workbook_cell(cell) for cell in row]
        for number, row in enumerate(grid, 1)
        if any(cell != "" for cell in row) and not is_comment(str(row[0]))
    }


def _workbook_cell(cell: object) -> Cell:
    if isinstance(cell, bool):
        return str(cell).lower()
    return float(cell) if isinstance(cell, float | int) else str(cell).strip()


def _columns(rows: Rows, place: str, title: str) -> dict[str, list[Cell]]:
    rows = _without_titles(rows)
    if len(rows) < 2:
        raise InputError(f"{title} needs a header that names the parameters, and a row a member.")
    (line, header), *members = rows.items()
    width = max(map(len, rows.values()))
    header = header + [""] * (width - len(header))
    texts = [cell for _, row in members for cell in row if isinstance(cell, str)]
    decimal = decimal_mark(texts)
    columns: dict[str, list[Cell]] = {}
    for column, name in enumerate(header):
        cells = {number: row[column] if column < len(row) else "" for number, row in members}
        if name == "":
            if filled := [number for number, cell in cells.items() if cell != ""]:
                raise InputError(
                    f"{place} {filled[0]}: column {column + 1} has a value but no name. Name it, "
                    "remove it, or look for a delimiter inside a cell."
                )
            continue
        if not isinstance(name, str) or to_number(name, decimal) is not None:
            raise InputError(
                f"{place} {line}: the first row must name the parameters, not '{name}'."
            )
        if name in columns:
            raise InputError(f"{place} {line}: '{name}' heads two columns. Remove one.")
        columns[name] = [
            _value(cell, decimal, f"{place} {number}, column '{name}'")
            for number, cell in cells.items()
        ]
    return columns


def _without_titles(rows: Rows) -> Rows:
    """Drop leading rows that fill one cell, above a table that is wider."""
    filled = {number: sum(cell != "" for cell in row) for number, row in rows.items()}
    for number, count in filled.items():
        if count > 1:
            is_header = all(
                isinstance(cell, str) and to_number(cell) is None for cell in rows[number]
            )
            return {line: row for line, row in rows.items() if line >= number or not is_header}
    return rows


def _value(cell: Cell, decimal: str, place: str) -> Cell:
    if not isinstance(cell, str):
        return cell
    if not cell:
        raise InputError(f"{place} is empty. Every member needs a value of every parameter.")
    if reads_either_way(cell) and decimal not in cell:
        raise InputError(
            f"{place}: '{cell}' may be decimals or thousands. Write it as the others are."
        )
    number = to_number(cell, decimal)
    return cell if number is None else number
