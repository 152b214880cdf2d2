"""Split the lines above a block of numbers into one cell for each of its columns.

Names hold spaces where numbers do not, and a header need not use the block's delimiter. So a line
is split in the simplest way that gives each column a cell, or else by where its words stand.
"""

import re
from collections.abc import Iterator

from firnfleet.jobs.readers.blocks import Block
from firnfleet.jobs.readers.headings import BRACKETS
from firnfleet.jobs.readers.lines import Lines
from firnfleet.jobs.readers.rows import (
    COMMENT_MARK,
    Row,
    Span,
    cell_spans,
    columns_under,
    split,
    to_row,
)
from firnfleet.jobs.readers.vocabulary import words

_WORD = re.compile(r'"[^"]*"|(?:\([^()]*\)|\[[^\[\]]*\]|\S)+')
_PHRASE = re.compile(r"\S+(?: \S+)*")
_MOST_PLACED = 200
"""The most columns among which words are placed by position: the cost grows as their square."""
_SENTENCE, _TITLE, _REMARKS = words("sentence"), words("title"), words("remarks")


def rows_above(lines: Lines, floor: int, block: Block) -> Iterator[Row]:
    """Yield the rows from a block up to line `floor`. Each is aligned with the full row below."""
    delimiter, spans = block.delimiter, block.spans
    widest = max(block.width, *(max(row.filled) + 1 for row in block.sample))
    widths = range(block.width, widest + 1)
    has_row_names = lines[block.start].startswith(f'"1"{delimiter}')  # which R leaves unnamed
    is_above_cells = False
    for index in filter(lines.__getitem__, reversed(range(floor, block.start))):
        line = lines[index]
        if has_row_names and len(split(line, delimiter)) == widest - 1:
            line = f'""{delimiter}{line}'
        row = to_row(index, line, delimiter)
        # Delimiters at the end do not divide a line. Above a delimited row they are empty cells.
        if row.filled == {0} and not is_above_cells and len(_names(row.cell(0))) in widths:
            line = line.rstrip(f"{delimiter} ")
            row = to_row(index, line, delimiter)
        is_above_cells |= len(row.filled) > 1 and delimiter != " "
        is_delimited = delimiter != " " and len(row.cells) >= block.width
        if not row.comment and (is_delimited or delimiter not in "\t "):
            is_list = f"{delimiter} " in line and f"{delimiter} " not in lines[block.start]
            yield Row(index, row.cells, loose=is_list)
            continue
        text = COMMENT_MARK.sub(lambda mark: " " * len(mark[0]), line)
        cells, loose = row.cells, False
        if not is_delimited:
            cells, loose = _divide(text, widths, spans, is_upper=spans is not block.spans)
        bare = BRACKETS.sub("", text)
        if not cells and delimiter != " " and (len(row.cells) > 1 or len(bare.split()) < 3):
            cells = row.cells
        if not cells or ("\t" not in line and _is_prose(bare, loose)):
            yield Row(index, [text.strip()], row.comment, prose=True)
            continue
        if len(cells) in widths and all(cells) and not loose:
            spans = cell_spans(cells, text.expandtabs())
        joined = "\t".join(cells)
        cuts_phrase = not (is_delimited or all(part in joined for part in _PHRASE.findall(text)))
        cells = [cell.strip('"') for cell in cells]
        yield Row(index, cells, row.comment, loose, cuts_phrase=cuts_phrase)


def _is_prose(text: str, loose: bool) -> bool:
    """Say whether a line is a sentence, a "key: value" or, if `loose`, a title."""
    if any(map(_SENTENCE.fullmatch, text.split())) or re.fullmatch(r"[^:]*:( [^:]*)?", text):
        return True
    return loose and any(map(_TITLE.fullmatch, text.split()))


def _divide(text: str, widths: range, spans: list[Span], is_upper: bool) -> tuple[list[str], bool]:
    """Return the cells of the simplest split that fits, and whether that is `Row.loose`."""

    def fitting(*divisions: list[str]) -> list[str]:
        """Return the first that fits. A last column of remarks may be empty in every row."""
        remarks = [c for c in divisions if len(c) == widths.stop and _REMARKS.fullmatch(c[-1])]
        return next((cells for cells in divisions if len(cells) in widths), [*remarks, []][0])

    line = text.strip()
    if cells := fitting(re.split(r" *\t\s*", line), re.split(r"\s{2,}|\t", line), text.split("\t")):
        return cells, False
    cells = fitting(_names(line))
    is_spaced_out = bool(re.search(r"\s\s|\t", line))
    is_indented = bool(spans) and len(text) - len(text.lstrip()) >= spans[0][1]
    is_laid_out = is_spaced_out or is_indented or (not cells and len(_WORD.findall(line)) < 3)
    if is_laid_out and 0 < len(spans) <= _MOST_PLACED:
        placed = _place_words(text.expandtabs(), spans)
        if all(placed) or is_indented or is_upper or not cells or _is_prose(line, True):
            return placed, not is_spaced_out and sum(map(bool, placed)) > 1
    return cells, not is_spaced_out and not all(cell[-1:] in ")]" for cell in cells)


def _place_words(text: str, spans: list[Span]) -> list[str]:
    """Put each phrase above its column, or each of its words if it stands above several.

    A phrase above no numbers goes to the nearest column that is free, or names an empty column.
    """
    cells = [""] * len(spans)
    for phrase in sorted(_PHRASE.finditer(text), key=lambda p: not columns_under(p.span(), spans)):
        under = columns_under(phrase.span(), spans)
        for word in _WORD.finditer(text, *phrase.span()) if len(under) > 1 else [phrase]:
            gaps = [max(left - word.end(), word.start() - right) for left, right in spans]
            column = gaps.index(min(gaps))
            if under or not cells[column]:
                cells[column] = f"{cells[column]} {word[0]}".strip()
            elif word.start() > spans[-1][1]:
                cells.append(word[0])
    return cells


def _names(text: str) -> list[str]:
    """Split a line at spaces, but keep a unit in brackets with the name before it."""
    names: list[str] = []
    for word in _WORD.findall(text):
        if names and word[0] in "([" and names[-1][-1] not in ")]-":
            names[-1] += f" {word}"
        else:
            names.append(word)
    return names
