"""The rows of a text table, parsed by pandas, with the line that each came from.

A cell that lands in the wrong column is a wrong number that looks right. So every row's cells are
counted, and a row that has too many or too few is placed with certainty, reported or refused.
"""

import io
import re
import warnings
from typing import Any

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.readers.blocks import Block
from firnfleet.jobs.readers.cells import decimal_mark, is_number
from firnfleet.jobs.readers.limits import check_shape
from firnfleet.jobs.readers.lines import Integers, Lines
from firnfleet.jobs.readers.rows import TOKEN, columns_under, is_padded, split, to_row
from firnfleet.jobs.readers.sheet import Cells, Dialect, Field, Sheet, counted

_USUAL_BLANKS = ("", "NaN", "nan", "NAN", "NA", "N/A", "n/a", "#N/A", "NULL", "null", "n.d.")
"""The blanks that pandas is told of. Adding one that starts like a number would slow it down."""


def read_body(sheet: Sheet, lines: Lines, block: Block, named: int, dialect: Dialect) -> None:
    """Give a sheet the columns of a block. `named` is the number of names in its header."""
    as_written, delimiter = dialect.names is not None, block.delimiter
    rows = _without_remarks(sheet, lines, block, as_written)
    counts = rows.count_cells(delimiter)
    if delimiter in "\t " and (short := np.flatnonzero(counts < block.width).tolist()):
        rows = rows.edited(
            {at: _complete_row(rows[at], block, sheet, rows.numbers[at]) for at in short}
        )
        counts = rows.count_cells(delimiter)
    is_ragged = np.ptp(counts) or 0 < named < counts[0]
    if is_ragged and not as_written and (named or delimiter in ", "):
        _check_length(sheet, rows, counts, block, named)
    if short := np.flatnonzero(counts < block.width).tolist():
        sheet.notes.append(
            f"{counted(len(short), 'row')} with too few cells (the first is line "
            f"{rows.numbers[short[0]]}): the last columns are taken to be missing there."
        )
    spread = [rows[at] for at in range(0, len(rows), len(rows) // 200 + 1)]
    is_unsettled = delimiter == "\t" and not (named or dialect.delimiter)
    if is_unsettled and np.ptp(counts) and is_padded(spread):
        raise InputError(
            f'In {sheet.title}, two tabs may be an empty cell (set delimiter = "\\t") or only line '
            'the columns up (set delimiter = " ").'
        )
    cells = [cell for line in spread for cell in split(line, delimiter)[:50]]
    shown, text = decimal_mark(cells, ""), "".join(cells)
    # Where the cells leave doubt, semicolons between them show that commas are decimal.
    likely = "," if delimiter == ";" and "," in text and "." not in text else "."
    decimal = sheet.details["decimal"] = dialect.decimal or shown or likely
    width = max(int(counts.max()), named)
    columns = parse_columns(sheet, rows, width, delimiter, decimal, as_written)
    sheet.lines, has_points = rows.numbers, shown == "." and sheet.format != "workbook"
    sheet.fields = [
        Field(at, "", cells, decimal=decimal, certain=bool(dialect.decimal), has_points=has_points)
        for at, cells in enumerate(columns, 1)
    ]


def parse_columns(
    sheet: Sheet, rows: Lines, width: int, delimiter: str, decimal: str, as_written: bool = False
) -> list[Cells]:
    """Return each column as floats or, if anything in it is not a plain number, as objects."""
    import pandas as pd

    check_shape(sheet.title, len(rows), width)
    # pandas may miss the last of a workbook's 17 digits, which `Field` does not.
    as_text = as_written or decimal == delimiter or sheet.format == "workbook"
    stream = io.BytesIO(rows.data)
    stream.seek(rows.starts[0])
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            warnings.simplefilter("error", pd.errors.ParserWarning)  # of cells that would be lost
            frame = pd.read_csv(
                stream,
                nrows=len(rows),
                sep=r"\s+" if delimiter == " " else delimiter,
                names=range(width),
                decimal=decimal,
                dtype=object if as_text else None,
                na_values=[""] if as_written else _USUAL_BLANKS,
                keep_default_na=False,
                skipinitialspace=rows.data.find(b" ", rows.starts[0]) >= 0,
                skip_blank_lines=False,
                index_col=False,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning):
        frame = pd.DataFrame()
    if len(frame) != len(rows):
        raise InputError(f"{sheet.title} has quotes that do not enclose whole cells. Remove them.")
    return [_column(frame[column]) for column in frame]


def _column(series: Any) -> Cells:
    if series.dtype.kind in "fiu":
        return series.to_numpy(dtype=float)
    cells = series.astype(object).to_numpy(na_value=np.nan)
    return np.array([cell if type(cell) is float else str(cell) for cell in cells], dtype=object)


def _without_remarks(sheet: Sheet, lines: Lines, block: Block, as_written: bool) -> Lines:
    """Drop comments, rules and blank rows, and report the rows that are commented out."""
    rows = lines.part(block.start, block.stop)
    rest = ".*" if block.delimiter == " " else f"[^{re.escape(block.delimiter)}]*"
    after_numbers = re.compile(rf"(?<=[\d.])\s+(?:#|% *(?=[^\W\d]))(?!\d|N/A|[A-Z/0]+[!?]){rest}$")
    changes: dict[int, str | None] = {}
    hidden = []
    for index in filter(
        range(len(rows)).__contains__, (lines.comment_candidates - block.start).tolist()
    ):
        line = rows[index]
        row = to_row(index, line, block.delimiter)
        if not row.has_content:
            changes[index] = None
            hidden += [rows.numbers[index]] * (row.numbers >= block.numeric)
        elif not as_written and '"' not in line and (remark := after_numbers.search(line)):
            changes[index] = line[: remark.start()]
    if hidden:
        count = counted(len(hidden), "row")
        sheet.notes.append(f"{count} commented out (the first is line {hidden[0]}).")
    return rows.edited(changes)


def _complete_row(line: str, block: Block, sheet: Sheet, number: int) -> str:
    """Complete a short row: separate numbers that touch, and find gaps by how the cells line up."""
    if block.delimiter == "\t":
        cells: list[str] = []
        for cell in split(line, "\t"):
            parts = TOKEN.findall(cell)
            cells += parts if parts and all(map(is_number, parts)) else [cell]
        return "\t".join(cells) if len(cells) == block.width or "\t" not in line else line
    tokens = list(TOKEN.finditer(line))
    if len(tokens) == block.width:
        return " ".join(token[0] for token in tokens)
    places = (columns_under(token.span(), block.spans) for token in tokens)
    placed = {at[0]: token[0] for at, token in zip(places, tokens, strict=True) if len(at) == 1}
    if len(placed) < len(tokens):
        raise InputError(
            f"{sheet.title}, line {number}: '{line.strip()[:60]}' has {len(tokens)} of the table's "
            f"{block.width} cells, and spaces do not show which is missing. Write NaN in the gap, "
            "or start a remark with #."
        )
    return " ".join(placed.get(column, "NaN") for column in range(block.width))


def _check_length(sheet: Sheet, rows: Lines, counts: Integers, block: Block, named: int) -> None:
    """Refuse a row whose numbers run past the table, as after a decimal comma among commas."""
    usual = int(np.bincount(counts).argmax())
    regular = [row for row in block.sample if len(row.cells) <= max(usual, named)]
    reach = 1 + max((max(row.numbers, default=0) for row in regular), default=0)
    suspects = [(index, reach) for index in np.flatnonzero(counts > max(usual, named)).tolist()]
    if usual > named > 0:
        suspects += [(index, named) for index in np.flatnonzero(counts > named)[:1000].tolist()]
    for index, beyond in sorted(suspects):
        row = to_row(index, rows[index], block.delimiter)
        cells, has_split_label = row.cells, block.delimiter == " " and row.texts & block.numeric
        if beyond in row.numbers or has_split_label:
            expected = f"the header names {named}" if named else f"most rows have {usual}"
            advice = " If the header is at fault, set header = 0 and give the columns by position."
            raise InputError(
                f"{sheet.title}, line {rows.numbers[index]}: the row has {len(cells)} cells where "
                f"{expected}, so its numbers may be in the wrong columns. Look for a delimiter "
                f"inside a cell, such as a decimal comma or a space in a name."
                + (advice if len(cells) == usual else "")
            )
