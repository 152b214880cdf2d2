"""Find the tables of a text file: which blocks of numbers belong together, and under what header.

Words between two blocks start a new table only if they are a header, or a title after a blank
line. Any others stay in the table, where they are an error that names their line.
"""

import re
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.readers.blocks import Block, find_block, find_runs
from firnfleet.jobs.readers.body import read_body
from firnfleet.jobs.readers.encoding import to_utf8
from firnfleet.jobs.readers.header import Header, count_roles, find_header
from firnfleet.jobs.readers.header_layout import rows_above
from firnfleet.jobs.readers.lines import Lines
from firnfleet.jobs.readers.member_block import find_member_block
from firnfleet.jobs.readers.metadata import annotate, column_list, end_of_preamble
from firnfleet.jobs.readers.rows import to_row
from firnfleet.jobs.readers.sheet import Dialect, Field, NoTableError, Sheet

_GLANCE, _SAMPLE = 40, 600
"""Rows that are sampled to find a block's columns: to tell tables apart, and then to read one."""


@dataclass(frozen=True)
class _Candidate:
    """A possible table. `run` holds its lines with numbers, and `room` all that it may take."""

    run: range
    room: range
    block: Block
    header: Header

    @property
    def is_long(self) -> bool:
        return len(self.block.sample) > _GLANCE / 2

    @property
    def is_table(self) -> bool:
        """Whether this is a table, and not metadata ("Latitude, 75.1") or prose with numbers."""
        block, rows = self.block, self.header.rows
        if self.is_long or any(count_roles(row, block.numeric) for row in rows):
            return True
        is_headed = any(row.filled >= block.numeric and not row.loose for row in rows)
        leads = min(block.sample[0].filled) in block.numeric and len(block.sample) + len(rows) > 2
        return block.is_mostly_numbers and (leads or (is_headed and len(block.sample) > 2))


def read_delimited(file: Path, dialect: Dialect) -> list[Sheet]:
    data, encoding = to_utf8(file.read_bytes(), file.name, dialect.encoding)
    if re.match(rb"(?i)\s*<(!doctype|html|\?xml)", data[:200]):
        raise NoTableError(f"{file.name} is a web page or XML. Download the data file itself.")
    source = Sheet(file, "delimited text", details={"encoding": encoding})
    return read_tables(source, Lines.of(data, file.name), dialect)


def read_tables(source: Sheet, lines: Lines, dialect: Dialect) -> list[Sheet]:
    """Return a sheet like `source` for each table, or for the one under the job's header."""
    if dialect.names is not None:
        return [_read_members(source, lines, dialect)]
    line, noun, first = dialect.header, source.counted_in, end_of_preamble(lines)
    found = _find_tables(lines, range(line or first, len(lines)), dialect)
    if not found:
        below = f" below {noun} {line}" if line else ""
        raise NoTableError(f"{source.title} has no rows of numbers{below}.")
    longest = max(reversed(found), key=lambda table: len(table.block.sample))
    tables, earlier = [table for table in found if table.is_table] or [longest], []
    if line:
        table = next(table for table in found if table in tables or table.block.is_mostly_numbers)
        header = find_header(rows_above(lines, line - 1, table.block), table.block.numeric, line)
        tables = [replace(table, header=header)]
        earlier = [t for t in _find_tables(lines, range(first, line - 1), dialect) if t.is_table]
    else:  # prose may name a role above a line that has a number in it
        tables = [t for t in tables if t.is_long or t.block.is_mostly_numbers] or tables
    sheets = _read(source, lines, earlier + tables, dialect)[len(earlier) :]
    first_block, last, note = tables[0].block, tables[-1].block, sheets[0].notes.append
    above = [row for table in found for row in table.block.sample if row.index < first_block.start]
    if skipped := [row.index + 1 for row in above if len(row.numbers) > 1 and not row.texts]:
        note(f"the numbers above the table, from {noun} {skipped[0]}, are not read.")
    _note_the_rest(sheets[-1], lines, last)
    if len(sheets) > 1:
        places = [str(sheet.details["header"] or sheet.lines[0] - 1) for sheet in sheets]
        for sheet, place in zip(sheets, places, strict=True):
            sheet.name = f"{source.name}, {noun} {place}".removeprefix(", ")
            sheet.notes.append(f"there are tables under {noun}s {' and '.join(places)}.")
    elif sheets[0].fault:
        raise InputError(sheets[0].fault)
    return sheets


def _read_members(source: Sheet, lines: Lines, dialect: Dialect) -> Sheet:
    if not (found := find_member_block(lines, dialect.names or ())):
        raise NoTableError(f"{source.title} needs a header of names, with rows below it.")
    block, header = found
    sheet = deepcopy(source)
    sheet.details |= {"delimiter": block.delimiter, "header": header.line}
    _read_columns(sheet, lines, block, header, dialect)
    sheet.fields = [f for f in sheet.fields if f.name or any(type(c) is str for c in f.cells)]
    _note_the_rest(sheet, lines, block)
    return sheet


def _read_columns(sheet: Sheet, lines: Lines, block: Block, header: Header, keys: Dialect) -> None:
    """Give a sheet its named columns. A fault stops only a job that uses this table."""
    columns = header.columns()
    try:
        read_body(sheet, lines, block, len(columns), keys)
    except InputError as error:
        sheet.fault, sheet.lines = str(error), lines.numbers[block.start : block.stop]
        sheet.fields = [Field(at + 1, "", np.full(1, np.nan)) for at in range(len(columns))]
    for field, column in zip(sheet.fields, columns, strict=False):
        field.name, field.units, field.parts = column


def _note_the_rest(sheet: Sheet, lines: Lines, block: Block) -> None:
    rest = (to_row(at, lines[at], block.delimiter) for at in range(block.stop, len(lines)))
    if line := next((row.index + 1 for row in rest if row.has_content), None):
        sheet.notes.append(
            f"the table ends before {sheet.counted_in} {line}; the rest is not read."
        )


def _find_tables(lines: Lines, within: range, dialect: Dialect) -> list[_Candidate]:
    def table_at(run: range, room: range, size: int) -> _Candidate | None:
        if not (block := find_block(lines, run, room, size, dialect)):
            return None
        header = find_header(rows_above(lines, room.start, block), block.numeric)
        return _Candidate(run, room, block, header)

    tables: list[_Candidate] = []
    floor = within.start
    for run, following in pairwise([*find_runs(lines, within, dialect), range(within.stop, 0)]):
        if table := table_at(run, range(floor, following.start), _GLANCE):
            if tables and _continues(lines, tables[-1], table):
                last = tables.pop()
                run, room = range(last.run.start, run.stop), range(last.room.start, following.start)
                table = _Candidate(
                    run, room, replace(last.block, stop=table.block.stop), last.header
                )
            tables.append(table)
            floor = table.block.stop if table.is_table else floor
    tables = [table_at(table.run, table.room, _SAMPLE) or table for table in tables]
    for at, table in enumerate(tables[1:]):  # under a title alone, a table keeps the last header
        last = tables[at]
        if not table.header.rows and last.is_table and table.block.numeric == last.block.numeric:
            tables[at + 1] = replace(table, header=Header(last.header.rows))
    return tables


def _continues(lines: Lines, last: _Candidate, table: _Candidate) -> bool:
    """Say whether a block is more of the table before it."""
    if not last.is_table and any(row.texts for row in last.block.sample):
        return False
    between = range(last.block.stop, table.block.start)
    gap = [to_row(at, lines[at], last.block.delimiter) for at in between]
    set_off = any(row.is_empty for row in gap) and any(row.has_content for row in gap)
    rows = [row for row in table.header.rows if row.index in between]
    differs = table.block.numeric != last.block.numeric and any(row.has_content for row in rows)
    # A remark may hold one such word by chance: "# age model changed here".
    return not (set_off or differs or any(count_roles(row) > row.loose for row in rows))


def _read(source: Sheet, lines: Lines, tables: list[_Candidate], dialect: Dialect) -> list[Sheet]:
    """Read each table, with what the text above the first table and above its own declares."""
    sheets: list[Sheet] = []
    descriptions: dict[tuple[str, ...], list[str]] = {}
    for table, floor in zip(tables, [0, *(table.block.stop for table in tables)], strict=False):
        block, header = table.block, Header() if dialect.header == 0 else table.header
        line = header.line if header.line > floor else 0
        own = lines.text(floor, line - 1 if line else block.start)
        sheet = deepcopy(source)
        sheet.details |= {"delimiter": block.delimiter, "decimal": ".", "header": line}
        sheet.preamble = f"{sheets[0].preamble}\n{own}" if sheets else own
        sheet.notes += header.notes(source.counted_in)
        if header.line != line:
            sheet.notes.append(f"it takes its header from {sheet.counted_in} {header.line}.")
        _read_columns(sheet, lines, block, header, dialect)
        sheet.fields = [f for f in sheet.fields if f.name or not np.isnan(f.numbers).all()]
        names = tuple(field.name for field in sheet.fields)
        descriptions[names] = column_list(own) or descriptions.get(names, [])
        beside = lines.text(header.line, block.start + 20), lines.text(block.stop, block.stop + 100)
        annotate(sheet, descriptions[names], "\n".join(beside))
        sheets.append(sheet)
    return sheets
