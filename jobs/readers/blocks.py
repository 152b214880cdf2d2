"""Find the blocks of numbers in a text, before anything is known of their headers."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice, pairwise

from firnfleet.jobs.readers.cells import is_blank, is_comment, is_number
from firnfleet.jobs.readers.lines import Lines
from firnfleet.jobs.readers.rows import Row, Span, aligned_spans, find_delimiter, split, to_row
from firnfleet.jobs.readers.sheet import Dialect
from firnfleet.jobs.readers.units import parse_unit

_MOST_RUNS = 1000
"""After so many runs of numbers, the rest of a text counts as one. This bounds the time taken."""
TOTAL = re.compile(r"(?i)(mean|average|avg|median|total|sum|min|max|sd|std|st\.? ?dev)\W*")
_INTERRUPTION = re.compile(r'(?i)[\s"]*[#%].*(depth|age|year)|(?![\s"]*[#%]).*\b(?!nan?\b)[^\W\d]')
"""A line that may end a run of numbers: words, or a comment that may be a header."""


@dataclass(frozen=True)
class Block:
    """The lines from `start` up to `stop`, of which `sample` holds the first ones.

    `numeric` are the columns of numbers, and `spans` their places in a line if they are aligned.
    """

    start: int
    stop: int
    delimiter: str
    numeric: set[int]
    sample: list[Row]
    spans: list[Span]

    @property
    def width(self) -> int:
        """The columns up to the last one of numbers."""
        return max(len(self.spans), max(self.numeric) + 1)

    @property
    def is_mostly_numbers(self) -> bool:
        return sum(len(row.numbers) - len(row.texts) for row in self.sample) > 0


def find_runs(lines: Lines, within: range, dialect: Dialect) -> list[range]:
    """Return the stretches of lines with numbers that lie between lines of words."""
    runs, start = [], within.start
    for index in filter(within.__contains__, lines.text_candidates().tolist()):
        line = lines[index]
        if (index == start or _INTERRUPTION.match(line)) and not _has_numbers(line, dialect):
            if index > start:
                runs.append(range(start, index))
            start = index + 1
        if len(runs) == _MOST_RUNS:
            break
    return [*runs, range(start, within.stop)] if start < within.stop else runs


def find_block(lines: Lines, run: range, room: range, size: int, dialect: Dialect) -> Block | None:
    """Find the columns from `size` rows of a run, and then the lines in `room` that fit them."""
    delimiter = dialect.delimiter or find_delimiter(lines, run, size, dialect.decimal)

    def rows(indices: Iterable[int]) -> Iterator[Row]:
        return (
            row
            for at in indices
            if lines[at] and (row := to_row(at, lines[at], delimiter)).has_content
        )

    def is_footnote(row: Row) -> bool:
        return _is_footnote(row, numeric, to_row(0, lines[row.index - 1], delimiter).is_empty)

    sample = list(islice(rows(run), size))
    if not (numeric := _numeric_columns(sample)):
        return None
    first = max(sample, key=lambda row: min(len(row.numbers), 2) * (not row.texts & numeric))
    start = first.index
    for row, above in pairwise(chain(rows(reversed(range(room.start, start))), [Row(-1, [])])):
        # Under the header that the job names, a first row with numbers is no header.
        if not _is_first_row(row, above, numeric, dialect.header in (0, room.start)):
            break
        start = row.index
    downward = rows(range(run.stop, room.stop))
    end = next((row.index for row in downward if is_footnote(row)), room.stop)
    upward = rows(reversed(range(first.index + 1, end)))
    stop = 1 + next((row for row in upward if not is_footnote(row)), first).index
    data = [row for row in sample if start <= row.index < stop and row.is_data(numeric)]
    clean = [(lines[row.index], row) for row in data if row.numbers and not row.texts & numeric]
    spans = aligned_spans(clean) if delimiter == " " else []
    return Block(start, stop, delimiter, numeric, data or [first], spans)


def _has_numbers(line: str, dialect: Dialect) -> bool:
    """Say whether a number fills a cell. Between spaces it takes more, as prose has numbers too."""
    if is_comment(line) or re.match(r"\s*\d+[.)] +[^\W\d]", line):
        return False
    marks = re.escape((dialect.delimiter or "").strip(" ") or ",;|\t")
    if any(map(is_number, re.split(f"[{marks}]", line.replace('"', "")))):
        return True
    tokens = [token for token in split(line, " ") if not is_blank(token)]
    numbers = [token for token in tokens if is_number(token)]
    is_measured = any(re.search(r"[.,]\d", number) for number in numbers)
    return is_measured or (bool(numbers) and (tokens[0] in numbers or len(tokens) == 2))


def _numeric_columns(rows: list[Row]) -> set[int]:
    """Return the columns of numbers in rows without words, and in the most numeric quarter."""
    ranked = sorted(rows, key=lambda row: len(row.texts) - len(row.numbers))
    voters = [row for at, row in enumerate(ranked) if not row.texts or at <= len(rows) // 4]
    numbers = Counter(column for row in voters for column in row.numbers)
    texts = Counter(column for row in voters for column in row.texts)
    return {column for column in numbers if numbers[column] >= texts[column]}


def _is_first_row(row: Row, above: Row, numeric: set[int], headed: bool) -> bool:
    """Say whether a row is data with gaps or faulty cells, and not a title or part of a header."""
    follows_data = len(above.cells) > max(numeric) and not above.texts & numeric
    follows = headed or above.texts >= numeric or follows_data
    words = [row.cells[column] for column in row.texts & numeric]
    if not words and not row.numbers:  # a sample with no values, but not a row of units like "-"
        has_gaps = any(cell.strip() not in ("", "-", "–") for cell in row.cells)
        return follows and len(row.cells) > max(numeric) if row.texts else has_gaps
    if _is_title(row) or (words and all(map(parse_unit, words))):
        return False
    leading = row.cells[min(row.numbers | (row.texts & numeric))].strip()
    leads = leading != "1" and not re.match(r"[^\W\d]", leading) and bool(row.numbers)
    # A name and then numbers is a header ("distance, 3498, 4805"), unless it follows one.
    is_shifted = max(row.numbers, default=0) > max(numeric) or row.numbers == above.numbers
    if len(row.cells) <= max(numeric) and words and not (leads and follows):
        return False
    return not words or leads + row.is_data(numeric) + (follows or is_shifted) >= 2


def _is_footnote(row: Row, numeric: set[int], set_off: bool) -> bool:
    """Say whether a row is prose, totals or the next title, and not data with a faulty cell."""
    if any(TOTAL.fullmatch(row.cells[at].strip()) for at in row.texts & {0, min(numeric)}):
        return True
    if set_off and (row.texts or row.numbers) and (_is_title(row) or not row.numbers & numeric):
        return True
    if not row.texts & numeric:
        return bool(row.texts) and len(row.cells) <= min(numeric)
    if min(numeric) in row.numbers and not set_off:
        return False
    return len(row.cells[min(row.texts & numeric)].split()) > 2 or not row.is_data(numeric)


def _is_title(row: Row) -> bool:
    """Say whether a row is like "2." or "2. Core B"."""
    return bool(re.fullmatch(r"\d+[.)]", row.cell(0)) and (row.texts or len(row.cells) == 1))
