"""Text tables: plain delimited files, NOAA's template and its older files, and PANGAEA's."""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from statistics import mode

from jobs.readers.body import Body, parse_body
from jobs.readers.cells import decimal_mark, is_comment
from jobs.readers.encoding import decode, split_lines
from jobs.readers.header import Header, find_header
from jobs.readers.layout import SAMPLE, Layout, Row, find_layout
from jobs.readers.limits import check_shape
from jobs.readers.metadata import annotate
from jobs.readers.sheet import Dialect, Field, NoTableError, Sheet
from jobs.readers.splitting import Span, aligned_spans, find_delimiter, heading_row, split, to_row

_END_OF_PREAMBLE = re.compile(r'"?(\*/|DATA:)"?[\s,;]*')


def read_delimited(file: Path, dialect: Dialect) -> Sheet:
    text, encoding = decode(file.read_bytes(), file.name, dialect.encoding)
    if re.match(r"(?i)\s*<(!doctype|html|\?xml)", text[:200]):
        raise NoTableError(f"{file.name} is a web page or XML. Download the data file itself.")
    lines = split_lines(text, file.name)
    delimiter, layout, header, spans = _survey(lines, file.name, dialect)
    decimal = dialect.decimal or _decimal(lines[layout.start : layout.stop], delimiter)
    header = _past_row_names(header, layout)
    body = parse_body(Body(file.name, lines, layout, header, delimiter, decimal, spans))
    fields = [
        Field(column + 1, name, cells, units, decimal=decimal, certain=bool(dialect.decimal))
        for column, cells in enumerate(body.columns)
        for name, units in [header.of(column)]
    ]
    sheet = Sheet(
        file,
        "delimited text",
        fields,
        body.lines,
        preamble="\n".join(lines[: header.line - 1 if header.line else layout.start]),
        details={
            "encoding": encoding,
            "delimiter": delimiter,
            "decimal": decimal,
            "header": header.line,
        },
        notes=layout.notes + body.notes,
    )
    beside = lines[max(header.line - 1, 0) : layout.start + 20] + lines[layout.stop :][:100]
    annotate(sheet, "\n".join(beside))
    return sheet


def _survey(
    lines: list[str], title: str, dialect: Dialect
) -> tuple[str, Layout, Header, list[Span]]:
    """Find the delimiter, the extent of the table, its header, and its columns if they line up."""
    first = dialect.header or _end_of_preamble(lines)
    filled = (line for line in islice(lines, first, None) if line.strip() and not is_comment(line))
    sample = list(islice(filled, 30 if dialect.header else SAMPLE))
    check_shape(title, 1, max((len(line) // 50 for line in sample), default=0))
    delimiter = dialect.delimiter or find_delimiter(sample, dialect.decimal)

    def survey(delimiter: str) -> tuple[str, Layout, Header, list[Span]]:
        layout = find_layout(
            lambda index: to_row(index, lines[index], delimiter),
            range(first, len(lines)),
            title,
            dialect.header,
        )
        spans = (
            aligned_spans([lines[row.index] for row in layout.sample]) if delimiter == " " else []
        )
        widths = _widths(layout, spans, delimiter)
        top = dialect.header - 1 if dialect.header else first
        upward = _upward(lines, range(top, layout.start), delimiter, widths, spans)
        return (
            delimiter,
            layout,
            find_header(upward, layout.numeric, widths[-1], dialect.header),
            spans,
        )

    found = survey(delimiter)
    if dialect.delimiter is None and delimiter == "\t" and _is_padded_with_tabs(*found[1:3]):
        return survey(" ")
    return found


def _end_of_preamble(lines: list[str]) -> int:
    """Return the index after PANGAEA's "*/" or the "DATA:" of NOAA's older files, or else 0."""
    numeric_lines = 0
    for index, line in enumerate(islice(lines, 5000)):
        if _END_OF_PREAMBLE.fullmatch(line):
            return index + 1
        numeric_lines += re.match(r"\s*[-+]?\d", line) is not None
        if numeric_lines > 100:
            break
    return 0


def _upward(
    lines: list[str], above: range, delimiter: str, widths: range, spans: list[Span]
) -> Iterator[Row]:
    return (heading_row(index, lines[index], delimiter, widths, spans) for index in reversed(above))


def _widths(layout: Layout, spans: list[Span], delimiter: str) -> range:
    """Return the numbers of cells that a header may have: a last column of remarks may be empty."""
    if delimiter != " ":
        return range(max(layout.numeric) + 1, max(len(row.cells) for row in layout.sample) + 1)
    least = len(spans) or mode(max(row.numbers, default=0) + 1 for row in layout.sample)
    longest = max(len(row.cells) for row in layout.sample)
    has_remarks = any(max(row.texts, default=0) >= least for row in layout.sample)
    usual = max(least, mode(len(row.cells) for row in layout.sample))
    return range(least, max(usual, longest if has_remarks else 0) + 1)


def _is_padded_with_tabs(layout: Layout, header: Header) -> bool:
    """Say whether runs of tabs only line the columns up, and do not stand for empty cells."""
    patterns = {
        tuple(column for column, cell in enumerate(cells) if cell.strip())
        for cells in (header.names, *(row.cells for row in layout.sample))
        if cells
    }
    counts = {len(pattern) for pattern in patterns}
    ragged = len({len(row.cells) for row in layout.sample}) > 1
    return len(patterns) > 1 and len(counts) == 1 and (bool(header.line) or ragged)


def _past_row_names(header: Header, layout: Layout) -> Header:
    """Shift a header that leaves out a first column of row numbers, as R writes it."""
    if header.line and all(
        len(row.cells) == len(header.names) + 1
        and row.cells[0] == str(number)
        and row.cells[-1].strip()
        for number, row in enumerate(layout.sample, 1)
    ):
        return Header(header.line, ["", *header.names], ["", *header.units])
    return header


def _decimal(lines: list[str], delimiter: str) -> str:
    spread = [line for line in lines[:: max(1, len(lines) // 200)] if not is_comment(line)]
    cells = [cell for line in spread for cell in split(line, delimiter)[:50]]
    only_commas = delimiter == ";" and not any("." in cell for cell in cells)
    return decimal_mark(cells, default="," if only_commas and "," in "".join(cells) else ".")
