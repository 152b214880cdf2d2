"""The rows of a text table, parsed by pandas, with the line that each came from.

A cell that lands in the wrong column is a wrong number that looks right. So every row's cells are
counted, and a row that has too many or too few is placed with certainty, reported or refused.
"""

import io
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ensemble.errors import InputError
from jobs.readers.cells import is_number
from jobs.readers.header import Header
from jobs.readers.layout import Layout
from jobs.readers.limits import check_shape
from jobs.readers.sheet import counted
from jobs.readers.splitting import Span, place_cells, split, to_row

Integers = NDArray[np.int64]

_COMMON_BLANKS = ["", "NaN", "nan", "NAN", "NA", "N/A", "n/a", "#N/A", "null", "NULL"]


@dataclass(frozen=True)
class Body:
    """The lines of a file, and what is known of the table in them."""

    title: str
    lines: list[str]
    layout: Layout
    header: Header
    delimiter: str
    decimal: str
    spans: list[Span]


@dataclass(frozen=True)
class Parsed:
    columns: list[NDArray[Any]]
    lines: Integers
    notes: list[str]


def parse_body(body: Body) -> Parsed:
    rows = body.lines[body.layout.start : body.layout.stop]
    numbers = np.arange(body.layout.start, body.layout.stop) + 1
    data = _encode(rows)
    if dropped := _drop_remarks(rows, data, body.delimiter):
        numbers = numbers[np.array([bool(row) for row in rows])]
        rows = list(filter(None, rows))
    data = _encode(rows) if dropped else data
    counts = count_cells(data, body.delimiter)
    if _fill_short_rows(body, rows, numbers, counts):
        data = _encode(rows)
        counts = count_cells(data, body.delimiter)
    _refuse_long_rows(body, rows, numbers, counts)
    width = max(int(counts.max()), len(body.header.names))
    check_shape(body.title, len(rows), width)
    columns = parse_columns(data, body.title, len(rows), width, body.delimiter, body.decimal)
    notes = []
    if (short := np.flatnonzero(counts <= max(body.layout.numeric))).size:
        notes.append(
            f"{counted(short.size, 'row')} with too few cells (the first is line "
            f"{numbers[short[0]]}): the last columns are taken to be missing there."
        )
    return Parsed(columns, numbers, notes)


def count_cells(data: bytes, delimiter: str) -> Integers:
    """Count the cells of each line. Every line ends in LF and has an even number of quotes."""
    codes = np.frombuffer(data, dtype=np.uint8)
    if delimiter == " ":
        gaps = codes <= ord(" ")
        marks = np.append(gaps[1:] > gaps[:-1], False)
    else:
        marks = codes == ord(delimiter)
    if b'"' in data:
        marks &= ~np.logical_xor.accumulate(codes == ord('"'))
    events = np.flatnonzero(marks | (codes == ord("\n")))
    ends = np.flatnonzero(codes[events] == ord("\n"))
    return np.diff(ends, prepend=-1) - (delimiter == " ")


def parse_columns(
    data: bytes, title: str, rows: int, width: int, delimiter: str, decimal: str
) -> list[NDArray[Any]]:
    """Return each column as floats or, if anything in it is not a plain number, as objects."""
    import pandas as pd

    def parse(**options: Any) -> Any:
        return pd.read_csv(
            io.BytesIO(data),
            sep=r"\s+" if delimiter == " " else delimiter,
            names=range(width),
            decimal="." if decimal == delimiter else decimal,
            na_values=_COMMON_BLANKS,
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            index_col=False,
            low_memory=False,
            **options,
        )

    try:
        # pandas takes 1.234 for a number even between commas that are decimal marks too.
        frame = parse(dtype=object) if decimal == delimiter else parse()
    except pd.errors.ParserError:
        frame = ()
    if len(frame) != rows:
        raise InputError(f"{title} has quotes that do not enclose whole cells. Remove them.")
    return [_column(frame[column]) for column in frame]


def _column(series: Any) -> NDArray[Any]:
    if series.dtype.kind in "fiu":
        return np.array(series, dtype=float)
    cells = series.to_numpy(dtype=object, na_value=np.nan)
    return np.array([cell if type(cell) in (str, float) else str(cell) for cell in cells], object)


def _encode(rows: list[str]) -> bytes:
    return ("\n".join(rows) + "\n").encode()


def _drop_remarks(rows: list[str], data: bytes, delimiter: str) -> bool:
    """Empty the comments, rules and blank rows, and cut off comments that follow the numbers."""
    suspects = re.compile(rb'\n[-=_*~+|:" \t%b]*(?=[\n#%%])' % re.escape(delimiter.encode()))
    index, offset, changed = 0, 0, False
    for match in suspects.finditer(data):
        index += data.count(b"\n", offset, match.start() + 1)
        offset = match.start() + 1
        if not to_row(index, rows[index], delimiter).counts:
            rows[index], changed = "", True
    if b"#" in data or b"%" in data:
        rest = ".*" if delimiter == " " else f"[^{re.escape(delimiter)}]*"
        trailing = re.compile(rf"(?<=[\d.])\s+(?:#|% *(?=[^\W\d]))(?!\d|N/A|[A-Z/0]+[!?]){rest}$")
        for index in [index for index, row in enumerate(rows) if "#" in row or "%" in row]:
            if '"' not in rows[index]:
                rows[index], cuts = trailing.subn("", rows[index])
                changed = changed or bool(cuts)
    return changed


def _fill_short_rows(body: Body, rows: list[str], numbers: Integers, counts: Integers) -> bool:
    """Mend the rows of a tabbed table that use spaces, and those with gaps between spaces."""
    width = max(len(body.spans), max(body.layout.numeric) + 1)
    if body.delimiter not in ("\t", " "):
        return False
    short = np.flatnonzero(counts < width)
    for index in short:
        row = rows[index]
        if body.delimiter == "\t":
            if len(cells := row.split()) == width and all(map(is_number, cells)):
                rows[index] = "\t".join(cells)
        elif placed := place_cells(row, body.spans):
            rows[index] = " ".join(cell or "NaN" for cell in placed)
        else:
            raise InputError(
                f"{body.title}, line {numbers[index]}: '{row.strip()[:60]}' has "
                f"{counted(counts[index], 'cell')} where the table has {width}, and spaces do not "
                "show which is missing. Write NaN in the gap, or start a remark with #."
            )
    return bool(short.size)


def _refuse_long_rows(body: Body, rows: list[str], numbers: Integers, counts: Integers) -> None:
    """Refuse a row whose numbers run past the table, as after a decimal comma among commas."""
    usual = int(np.bincount(counts).argmax())
    named = len(body.header.names)
    if not named and body.delimiter not in (",", " "):
        return
    reach = max(max(row.numbers, default=0) for row in _of_length(body.layout, usual)) + 1
    tests = [(np.flatnonzero(counts > max(usual, named)), reach)]
    if usual > named > 0:
        tests.append((np.flatnonzero(counts > named)[:1000], named))
    for indices, beyond in tests:
        for index in indices:
            cells = split(rows[index], body.delimiter)
            if beyond < len(cells) and is_number(cells[beyond]):
                expected = f"the header names {named}" if named else f"most rows have {usual}"
                raise InputError(
                    f"{body.title}, line {numbers[index]}: the row has {len(cells)} cells where "
                    f"{expected}, so its numbers may be in the wrong columns. Look for a delimiter "
                    "inside a cell, such as a decimal comma. If the header is at fault, set "
                    "header = 0 and give the columns by position."
                )


def _of_length(layout: Layout, cells: int) -> list[Any]:
    return [row for row in layout.sample if len(row.cells) <= cells] or layout.sample
