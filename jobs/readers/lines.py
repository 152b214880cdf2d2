"""An index of the lines of a text, so that a million lines need not become a million strings."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from firnfleet.jobs.readers.limits import MAX_LINE_BYTES, check_shape, check_size

Integers = NDArray[np.int64]
Bytes = NDArray[np.uint8]
Marks = NDArray[np.bool_]

_BLOCK = 10_000
"""Lines that are scanned at a time: few enough for the processor's cache."""
_HEAD = 1000
"""Most files have no letters after so many lines, and then only these are searched for words."""
_LONGEST_CELL = 30
"""Lines that a quoted cell may span."""
_OPENS_A_CELL = re.compile(r'(?:^|(?<=[,;\t])) *"(?:[^"]|"")*$')
_STARTS_AS_DATA = re.compile(r"[^,;\t]*[,;\t]\s*[-+]?\.?\d")


@dataclass(frozen=True)
class Lines:
    """Line `i` is the UTF-8 in `data[starts[i] : starts[i + 1]]`, which ends in LF.

    `numbers` are those that the lines have in their file, from 1.
    """

    data: bytes
    starts: Integers
    numbers: Integers

    @classmethod
    def of(cls, data: bytes, title: str) -> Self:
        """Index text so that each line is one whole row, with an even number of quotes.

        A quoted cell that spans lines is joined up, and leaves blank lines so that all keep their
        numbers. A stray quote, such as a ditto mark, is replaced so that it cannot swallow rows.
        """
        if b"\r" in data:
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        data = data if data.endswith(b"\n") else data + b"\n"
        is_end = np.frombuffer(data, np.uint8) == ord("\n")
        check_shape(title, int(np.count_nonzero(is_end)), 1)
        starts = np.append(0, np.flatnonzero(is_end) + 1)
        check_size(f"{title} has a line of", np.diff(starts).max(), MAX_LINE_BYTES, "bytes")
        lines = cls(data, starts, np.arange(1, len(starts)))
        return lines.edited(_fix_quotes(lines)) if b'"' in data else lines

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: int) -> str:
        return self.data[self.starts[index] : self.starts[index + 1]].decode().rstrip("\n")

    def __iter__(self) -> Iterator[str]:
        return map(self.__getitem__, range(len(self)))

    def part(self, start: int, stop: int | None = None) -> Self:
        """Return the lines from `start` up to `stop`, without copying them."""
        stop = len(self) if stop is None else min(stop, len(self))
        start = min(start, stop)
        return type(self)(self.data, self.starts[start : stop + 1], self.numbers[start:stop])

    def edited(self, changes: Mapping[int, str | None]) -> Self:
        """Return the lines with some replaced by others, or by None to leave them out."""
        if not changes:
            return self
        pieces, lengths, done = [], np.diff(self.starts), 0
        for index, text in sorted(changes.items()):
            line = b"" if text is None else f"{text}\n".encode()
            pieces += [self.data[self.starts[done] : self.starts[index]], line]
            lengths[index], done = len(line), index + 1
        pieces.append(self.data[self.starts[done] : self.starts[-1]])
        starts = np.append(0, np.cumsum(lengths[lengths > 0]))
        return type(self)(b"".join(pieces), starts, self.numbers[lengths > 0])

    def text(self, start: int, stop: int) -> str:
        starts = self.part(start, stop).starts
        return self.data[starts[0] : starts[-1]].decode()

    def count(self, character: str) -> Integers:
        """Count an ASCII character in each line."""
        return self._tally(lambda codes: codes == ord(character))

    def count_cells(self, delimiter: str) -> Integers:
        """Count the cells of each line. The delimiter " " is any run of white space."""
        quoted = b'"' in self.data

        def cell_ends(codes: Bytes) -> Marks:
            if delimiter == " ":
                gaps = codes <= ord(" ")
                marks = np.append(False, gaps[1:] > gaps[:-1])
            else:
                marks = codes == ord(delimiter)
            return marks & ~np.logical_xor.accumulate(codes == ord('"')) if quoted else marks

        return self._tally(cell_ends, extra=int(delimiter != " "))

    @cached_property
    def comment_candidates(self) -> Integers:
        """The indices of the lines with # or %, or with no digit in their first 40 bytes."""
        codes = np.frombuffer(self.data, np.uint8)
        indices = np.flatnonzero(codes[self.starts[:-1]] - np.uint8(ord("0")) > 9)
        for offset in range(1, 40):
            places = np.minimum(self.starts[indices] + offset, self.starts[indices + 1] - 1)
            indices = indices[codes[places] - np.uint8(ord("0")) > 9]
        for mark in "#%":
            if (last := self.data.rfind(mark.encode(), self.starts[0], self.starts[-1])) >= 0:
                lines = self.part(0, int(np.searchsorted(self.starts, last, "right")))
                indices = np.union1d(indices, np.flatnonzero(lines.count(mark)))
        return indices

    def text_candidates(self) -> Integers:
        """Return `comment_candidates`, and the lines that have a letter for every two digits."""
        rest = np.frombuffer(self.data, np.uint8)[self.part(_HEAD).starts[0] :]
        lettered = self if rest.max(initial=0) >= ord("A") else self.part(0, _HEAD)
        letters = lettered._tally(lambda codes: codes >= ord("A"))
        digits = lettered._tally(lambda codes: codes - np.uint8(ord("0")) <= 9)
        return np.union1d(self.comment_candidates, np.flatnonzero(2 * letters >= digits))

    def _tally(self, mark: Callable[[Bytes], Marks], extra: int = 0) -> Integers:
        """Count in each line the bytes that `mark` picks out, and `extra` more."""
        codes = np.frombuffer(self.data, np.uint8)
        counts = np.empty(len(self), np.int64)
        for first in range(0, len(self), _BLOCK):
            starts = self.starts[first : first + _BLOCK + 1]
            marks = mark(codes[starts[0] : starts[-1]]).view(np.uint8)
            kind = np.min_scalar_type(np.diff(starts).max())  # bytes add up fastest
            sums = np.add.reduceat(marks, starts[:-1] - starts[0], dtype=kind)
            np.add(sums, extra, out=counts[first : first + _BLOCK], dtype=np.int64)
        return counts


def _fix_quotes(lines: Lines) -> dict[int, str]:
    changes: dict[int, str] = {}
    for index in np.flatnonzero(lines.count('"') % 2).tolist():
        if index not in changes:
            parts = _quoted_cell(lines, index)
            changes |= {index + offset: "" for offset in range(len(parts))}
            changes[index] = " ".join(parts) or lines[index].replace('"', "”")
    return changes


def _quoted_cell(lines: Lines, start: int) -> list[str]:
    """Return the lines that a quote at the start of a cell spans, or none if it is stray."""
    parts = [lines[start]]
    if _OPENS_A_CELL.search(parts[0]):
        for line in lines.part(start + 1, start + _LONGEST_CELL):
            if _STARTS_AS_DATA.match(line.partition('"')[0]):
                break
            parts.append(line)
            if line.count('"') % 2:
                return parts
    return []
