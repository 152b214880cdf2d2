"""The names and units of a block's columns, from the rows above it.

One row is found to name the columns. The rows beside it that add to it are then joined to it,
column by column.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice, pairwise

from firnfleet.jobs.readers.headings import (
    BRACKETS,
    is_term,
    other_lengths,
    parse_heading,
    strip_brackets,
)
from firnfleet.jobs.readers.rows import Row
from firnfleet.jobs.readers.units import REDEFINES, parse_unit

_LOOK_BACK = 40
"""Rows that are searched, which allows for a page of comments between header and numbers."""
_LEAST_CELLS, _MOST_WORDS = 3, 4
"""A row above the names with fewer cells may be a key and value, or with longer ones a remark."""
_FIRST_COLUMNS = range(30)
"""Only these columns decide what kind of row it is, which saves time in a very wide table."""
_OTHER_UNIT = re.compile(r"(?i)pp[bm]v?|\w{1,4}/\w{1,3}|h?pa|psu|deg\w*|°\w?")
"""Units that no study converts, but that mark a row of units."""


@dataclass(frozen=True)
class Header:
    """`rows` are those that were joined, from the top, and `unused` those that might have been."""

    rows: list[Row] = field(default_factory=list)
    unused: list[Row] = field(default_factory=list)

    @property
    def line(self) -> int:
        """The number of the first row, from 1, or 0 if there is no header."""
        return self.rows[0].index + 1 if self.rows else 0

    def notes(self, noun: str) -> list[str]:
        """Report the rows that were left out, and a header that could be a row of data."""
        places = [f"{noun} {row.index + 1} ('{row.text[:60]}')" for row in self.unused[:5]]
        notes = [f"{place} is not used as a header." for place in places]
        if len(self.rows) == 1 and self.rows[0].numbers and not count_roles(self.rows[0]):
            notes.append(f"'{self.rows[0].text[:60]}' is taken to be the header.")
        return notes

    def columns(self) -> list[tuple[str, str, list[str]]]:
        """Return the name and the units of each column, and the cells that they are made of."""
        width = max((len(row.cells) for row in self.rows), default=0)
        stacks = [[row.cell(column) for row in self.rows] for column in range(width)]
        lowest = [stack[-1] for stack in stacks]
        for left, stack in pairwise(stacks):
            # A heading spans the sub-headings to its right: "Speed" over "summer", "winter".
            is_subheading = not any(map(_stands_alone, (left[-1], stack[-1])))
            if not any(stack[:-1]) and stack[-1] and (is_subheading or lowest.count(stack[-1]) > 1):
                stack[:-1] = left[:-1]
        unit_cells = _unit_cells(self.rows[-1]) if self.rows else set()
        columns = [(*_join(stack, unit_cells), stack) for stack in stacks]
        return [(name, units or self._undivided_units(), parts) for name, units, parts in columns]

    def _undivided_units(self) -> str:
        """Return a row such as "cm per mil", so that its columns are refused and not read in m."""
        texts = (row.text for row in self.unused if row.prose and row.index >= self.line)
        units = (text for text in texts if parse_unit(text.split()[0]))
        return next((text for text in units if other_lengths(text) or REDEFINES.search(text)), "")


def find_header(upward: Iterable[Row], numeric: set[int], line: int | None = None) -> Header:
    """Read the header from the rows above a block, nearest first, or from `line` down."""
    filled = (row for row in upward if not row.is_empty)
    rows = list(filled if line else islice(filled, _LOOK_BACK))
    at = len(rows) - 1 if line and rows else _find_names(rows, numeric)
    if at is None:
        return Header(unused=rows[:1])
    below = rows[:at][::-1]
    used = [rows[at], *(row for row in below if _adds_below(row, rows[at]))]
    unused = [row for row in below if row not in used]
    for upper in rows[at + 1 :]:
        if not _adds_above(upper, used, numeric):
            could_add = not upper.prose and (not upper.comment or _covers_columns(upper, numeric))
            unused += [upper] * (could_add and upper.index == used[0].index - 1)
            break
        used.insert(0, upper)
    if len(used) > 1 and all(_is_bracketed(used[0].cell(at)) for at in used[0].filled):
        unused.append(used.pop(0))  # brackets with no names above them are no units
    return Header(used, unused)


def count_roles(row: Row, columns: Iterable[int] = _FIRST_COLUMNS) -> int:
    """Count the cells that name a well-known role. One that is also a unit ("yr") does not."""
    cells = (row.cell(column) for column in columns)
    return sum(bool(parse_heading(cell).role) and not parse_unit(cell) for cell in cells)


def _find_names(rows: list[Row], numeric: set[int]) -> int | None:
    """Return the nearest row with words above the numbers. A comment is the last resort."""
    passed: list[Row] = []
    comment = None
    for at, row in enumerate(rows):
        if _covers_columns(row, numeric):
            is_near = not at or (len(row.cells) > max(numeric) and not any(r.prose for r in passed))
            if count_roles(row) or (is_near and not row.comment):
                return at
            if comment is None and not passed:
                comment = at
        passed += [row] * (not row.comment)
    return comment


def _covers_columns(row: Row, numeric: set[int]) -> bool:
    """Say whether a row has cells above half the numeric columns, or a comment above them all."""
    if row.prose or len(row.filled) < min(2, len(numeric)):
        return False
    if row.comment:
        return max(numeric) in row.filled and (not row.is_data(numeric) or count_roles(row) > 0)
    return 2 * len(row.filled & numeric) >= len(numeric)


def _adds_below(row: Row, names: Row) -> bool:
    """Say whether a row under the names gives units or sub-headings, and is no remark."""
    if row.prose or row.comment:
        return not row.prose and (gives_units(row) or (names.comment and count_roles(row) > 0))
    return row.filled != {min(names.filled)} or is_term(row.cell(min(row.filled)))


def _adds_above(upper: Row, header: list[Row], numeric: set[int]) -> bool:
    """Say whether a row is the upper part of a header, rather than a title or metadata."""
    lower, adjacent = header[0], upper.index == header[0].index - 1
    if len(header) == 1 and gives_units(lower) and _covers_columns(upper, numeric):
        covers = upper.filled >= lower.filled & numeric or any(map(_is_bracketed, lower.cells))
        return count_roles(upper) > 0 or (covers and adjacent and upper.comment == lower.comment)
    cells = [upper.cell(column) for column in upper.filled & (numeric | lower.filled)]
    if not (adjacent and cells) or upper.prose or upper.numbers or upper.comment != lower.comment:
        return False
    if count_roles(lower) and any(cell[0] in "([" for cell in cells):
        return False
    is_full = len(cells) >= max(_LEAST_CELLS, len(numeric))
    if upper.loose or upper.cuts_phrase:
        return is_full and all(map(is_term, cells))
    if any(map(is_term, cells)):
        return True
    # With no known word, only its shape tells it from a title, which starts at the left.
    names = [lower.cell(column) for column in numeric]
    is_needed = len(cells) > 1 and len(set(names) - {""}) < len(names)
    is_shaped = min(upper.filled) > min(lower.filled) or is_full
    return (is_needed or is_shaped) and all(len(cell.split()) <= _MOST_WORDS for cell in cells)


def gives_units(row: Row) -> bool:
    """Say whether a row is one of units. In a comment, most cells must be units."""
    cells = [row.cell(column) for column in row.texts | row.numbers if column in _FIRST_COLUMNS]
    units = [c for c in cells if _is_bracketed(c) or _OTHER_UNIT.fullmatch(c) or parse_unit(c)]
    enough = 2 * len(units) > len(cells) or not row.comment
    return enough and bool(set(units) - set("1adsy")) and not count_roles(row)  # "d" may be a name


def _unit_cells(row: Row) -> set[str]:
    """Return a row's units that lack brackets. If none has them, unknown words are units too."""
    cells = set(map(row.cell, row.filled)) if gives_units(row) else set()
    if any(map(_is_bracketed, cells)):
        cells = set(filter(parse_unit, cells))
    bare = {cell: BRACKETS.sub("", cell) for cell in cells}
    return {cell for cell in cells if parse_unit(bare[cell]) or not is_term(bare[cell])}


def _join(stack: list[str], unit_cells: set[str]) -> tuple[str, str]:
    """Join the cells of one column, from the top, into its name and its units."""
    parts: list[str] = []
    for level, cell in enumerate(stack, 1):
        if parts and parts[-1].count("(") > parts[-1].count(")"):
            parts[-1] += f" {cell}"
        elif cell:
            is_unit = parts and level == len(stack) and cell in unit_cells
            parts.append(f"({cell})" if is_unit else cell)
    units = next((part for part in parts if _is_bracketed(part) and len(parts) > 1), "")
    return " ".join(part for part in parts if part != units), strip_brackets(units)


def _stands_alone(cell: str) -> bool:
    heading = parse_heading(cell)
    return not cell or bool(heading.role or (heading.stated and not heading.tentative))


def _is_bracketed(cell: str) -> bool:
    return strip_brackets(cell) != cell
