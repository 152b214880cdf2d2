"""Split the lines of a text table into cells. The delimiter " " is any run of white space."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice

from firnfleet.jobs.readers.cells import is_blank, is_comment, is_number
from firnfleet.jobs.readers.lines import Lines

Span = tuple[int, int]

TOKEN = re.compile(
    r"""(?x) "[^"]*"
    | (?!\d+-\d\d?-\d)                    # not a date
      [-+]?[\d.,]*\d(?:[eE][-+]?\d+)?     # but a number
      (?=-\.?\d[\d.,eE+]*(?![^\s-]))      # that a negative number touches
    | \S+"""
)
"""One cell of a table whose columns are separated by spaces."""
COMMENT_MARK = re.compile(r'(?i)^(\s*"?)[#%]+ *(?:(?:columns|fields|units): )?')
_RULE = re.compile(r"(?=\W*[-=_*~]{3})[-=_*~+|:\s]*|\s*")
_MISTYPED = re.compile(r"[-+<>~]?[\d.,][-\d\s.,+*?]*|[-+<>~]?\d*[.,]\d\S*")


@dataclass(frozen=True)
class Row:
    """The cells of one line, whose `index` counts from 0. A comment loses its # or %.

    A line above a table is `loose` if it was split at single spaces, and so may be a title. It
    `cuts_phrase` if adjacent words went to different columns. `prose` fits no columns at all.
    """

    index: int
    cells: Sequence[str]
    comment: bool = False
    loose: bool = False
    prose: bool = False
    cuts_phrase: bool = False

    @cached_property
    def numbers(self) -> set[int]:
        return {column for column in self.filled if is_number(self.cells[column])}

    @cached_property
    def texts(self) -> set[int]:
        return {column for column in self.filled - self.numbers if not is_blank(self.cells[column])}

    @cached_property
    def filled(self) -> set[int]:
        return {column for column, cell in enumerate(self.cells) if cell.strip()}

    @property
    def is_empty(self) -> bool:
        """Whether the row is blank, or only a rule such as -----."""
        return all(map(_RULE.fullmatch, self.cells))

    @property
    def text(self) -> str:
        return ", ".join(map(self.cell, sorted(self.filled)))

    @property
    def has_content(self) -> bool:
        return not (self.comment or self.is_empty)

    def cell(self, column: int) -> str:
        return " ".join(self.cells[column].split()) if column < len(self.cells) else ""

    def is_data(self, numeric: set[int]) -> bool:
        """Say whether there are at least as many numbers, even mistyped, as words in `numeric`."""
        unread = self.texts & numeric
        mistyped = sum(bool(_MISTYPED.fullmatch(self.cells[at].strip())) for at in unread)
        return len(self.numbers) + mistyped >= len(unread) - mistyped


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        # 1.5-2.5 may be a range, so it is parted only later, if its row proves to be short.
        if '"' not in line and not re.search(r"-\d*\.\d+-", line):
            return line.split()
        return [token.strip('"') for token in TOKEN.findall(line)]
    if '"' in line and len(line) < csv.field_size_limit():
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    if delimiter == "\t" and "\t" not in line and all(map(is_number, line.split())):
        return line.split()  # a row that was typed into a tabbed file
    return line.split(delimiter)


def to_row(index: int, line: str, delimiter: str) -> Row:
    comment = is_comment(line)
    if comment and not line[1:2] == delimiter != " ":  # a mark may fill a cell, like the unit %
        line = COMMENT_MARK.sub(r"\1", line)
    return Row(index, split(line, delimiter), comment)


def find_delimiter(text: Lines, run: range, size: int, decimal: str | None) -> str:
    """Return the delimiter that finds the most numbers in the first `size` lines of a run."""
    filled = (line[:2000] for line in text.part(run.start, run.stop) if re.search(r"\d", line))
    sample = list(islice((line for line in filled if not is_comment(line)), size))
    plain = [line for line in sample if not re.search(r"[^\W\d]{4}", line)]  # so not the titles
    lines = (plain if 3 * len(plain) >= len(sample) else sample[len(sample) // 3 :])[-40:]

    def tally(delimiter: str) -> tuple[int, int]:
        """Count the cells that are numbers, and the others."""
        cells = [cell for line in lines for cell in split(line, delimiter) if not is_blank(cell)]
        numbers = sum(map(is_number, cells))
        return numbers, len(cells) - numbers

    marks = "\t;|" if decimal == "," and not any('"' in line for line in lines) else "\t;|,"
    present = [mark for mark in marks if 2 * sum(mark in line for line in lines) >= len(lines)]
    best = max(present, key=lambda mark: tally(mark)[0], default=" ")
    (numbers, others), (spaced_numbers, spaced_others) = tally(best), tally(" ")
    commas_are_decimal = best == "," and spaced_numbers >= numbers and spaced_others <= others
    above = (line for line in text.part(max(run.start - 8, 0), run.start) if "\t" in line)
    names = max(above, key=lambda line: len(to_row(0, line, "\t").filled), default="")
    is_mixed = spaced_others < others and 2 * (spaced_numbers - numbers) >= len(lines)
    tabs_are_spaces = best == "\t" and (is_mixed or (names and is_padded([names, *sample])))
    return " " if not numbers or commas_are_decimal or tabs_are_spaces else best


def is_padded(lines: Sequence[str]) -> bool:
    """Say whether runs of tabs seem to line the columns up, rather than stand for empty cells."""
    patterns = {frozenset(to_row(0, line, "\t").filled) for line in lines}
    return len(patterns) > 1 and len(set(map(len, patterns))) == 1


def aligned_spans(rows: Sequence[tuple[str, Row]]) -> list[Span]:
    """Return the columns of characters that the numbers line up in, or none if they do not."""
    if any("\t" in line for line, _ in rows) or not any("  " in line.rstrip() for line, _ in rows):
        return []
    counts = [max(row.filled - row.texts) + 1 for _, row in rows]
    places = (cell_spans(row.cells[:n], line) for (line, row), n in zip(rows, counts, strict=True))
    spans: list[Span] = []
    for start, end in sorted(set(chain.from_iterable(places))):
        if spans and start < spans[-1][1]:
            spans[-1] = (spans[-1][0], max(end, spans[-1][1]))
        else:
            spans.append((start, end))
    return spans if len(spans) == max(counts) else []


def cell_spans(cells: Sequence[str], line: str) -> list[Span]:
    """Return where each cell starts and ends in its line."""
    spans = [(0, 0)]
    for cell in cells:
        start = line.find(cell, spans[-1][1])
        spans.append((start, start + len(cell)))
    return spans[1:]


def columns_under(cell: Span, spans: list[Span]) -> list[int]:
    return [at for at, (left, right) in enumerate(spans) if cell[0] < right and left < cell[1]]
