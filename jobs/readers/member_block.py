"""Find the rows of a `sweep.table` by the names above them, since it may hold no numbers.

Every row under the header belongs to the table, except a row of units and notes at the foot.
"""

import re
from collections.abc import Collection
from itertools import islice, pairwise

from firnfleet.jobs.readers.blocks import TOTAL, Block
from firnfleet.jobs.readers.header import Header, gives_units
from firnfleet.jobs.readers.headings import BRACKETS
from firnfleet.jobs.readers.lines import Lines
from firnfleet.jobs.readers.rows import Row, aligned_spans, to_row

_SAMPLE = 200
"""Lines among which the header is sought."""


def name_and_unit(heading: str) -> tuple[str, str]:
    """Split a heading such as "depth (m)" into its name and its unit, which may be empty."""
    match = BRACKETS.search(heading)
    if not match or not match.start() or match.end() < len(heading):
        return heading, ""
    return heading[: match.start()].strip(), (match[1] or match[2] or "").strip()


def normal_name(heading: str) -> str:
    """Return a name without its unit, in lower case, and with `_` between its words."""
    return re.sub(r"[\s-]+", "_", name_and_unit(heading)[0].casefold())


def find_member_block(lines: Lines, names: Collection[str]) -> tuple[Block, Header] | None:
    """Find the row with most of `names`, or else the first with two cells, and the rows below."""
    wanted = set(map(normal_name, names))
    filled = (at for at, line in enumerate(lines) if line and not re.match('"?sep=', line))
    indices = list(islice(filled, _SAMPLE))

    def matches(row: Row) -> int:
        return len(wanted & {normal_name(row.cell(column)) for column in row.filled})

    def from_header(delimiter: str) -> list[Row]:
        rows = [to_row(at, lines[at], delimiter) for at in indices]
        rows = [row for row in rows if not row.is_empty]
        heads = (a for a, b in pairwise(rows) if not a.comment or (matches(a) and b.numbers))
        head = max(
            heads, key=lambda r: (matches(r), not r.comment, len(r.filled) > 1), default=None
        )
        return [head, *(r for r in rows if r.index > head.index and r.has_content)] if head else []

    def score(rows: list[Row]) -> tuple[bool, bool, int]:
        divided = [len(row.cells) > 1 for row in rows]
        divides = divided[0] and not rows[0].numbers and 2 * sum(divided) > len(rows)
        return matches(rows[0]) > 0, divides, matches(rows[0])

    divisions = {mark: rows for mark in "\t;,| " if len(rows := from_header(mark)) > 1}
    delimiter = max(divisions, key=lambda mark: score(divisions[mark]), default="")
    if not delimiter or divisions[delimiter][0].numbers:
        return None
    head, *rows = divisions[delimiter]
    if delimiter == " ":  # a unit stays with its name
        head = to_row(head.index, re.sub(r"\s+(?=[(\[])", "", lines[head.index]), " ")
    header, is_wide = [head], len(head.filled) > 1
    if is_wide and len(rows) > 1 and _is_units(rows[0], rows[1]):
        header.append(rows.pop(0))
    elif is_wide and len(rows) > 1 and rows[1].numbers and set(rows[0].text.split(", ")) == {"-"}:
        del rows[0]  # it says that no column has a unit
    stop = len(lines)
    while is_wide and stop - 1 > rows[0].index and _is_foot(lines, stop - 1, delimiter):
        stop -= 1
    rows = [row for row in rows if row.index < stop]
    full = [(lines[r.index], r) for r in rows if r.numbers and len(r.cells) == len(head.cells)]
    spans = aligned_spans(full) if delimiter == " " else []
    numeric = set.intersection(*(row.numbers for row in rows)) or {0}
    return Block(rows[0].index, stop, delimiter, numeric, rows, spans), Header(header)


def _is_units(row: Row, below: Row) -> bool:
    """Say whether a row has no numbers, and units above those of the next."""
    above_numbers = Row(row.index, [row.cell(column) for column in below.numbers], comment=True)
    names = [row.cell(column) for column in row.texts - below.numbers]
    is_plain = all(gives_units(Row(0, [name])) or name.lower().startswith("unit") for name in names)
    return not row.numbers and is_plain and gives_units(above_numbers)


def _is_foot(lines: Lines, index: int, delimiter: str) -> bool:
    """Say whether a last line is blank or a note. One that may be a faulty row is neither."""
    row = to_row(index, lines[index], delimiter)
    if not row.has_content:
        return not row.comment or not row.numbers
    first = row.cell(min(row.filled))
    is_lone = len(row.filled) == 1 and not row.numbers
    if not to_row(0, lines[index - 1], delimiter).is_empty:
        return is_lone and (len(first.split()) > 3 or ": " in first)
    return is_lone or bool(TOTAL.fullmatch(first) or re.match(r"\*|\w+:( |$)", first))
