"""A table as its file has it, before roles, units and missing-value codes are applied."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.readers.cells import decimal_mark, is_blank, reads_either_way, to_number
from firnfleet.jobs.readers.headings import AXES, Heading, is_modified, parse_heading
from firnfleet.jobs.readers.vocabulary import VOCABULARY

Cells = NDArray[Any]


class NoTableError(InputError):
    """A file, or one sheet of it, has no rows of numbers."""


@dataclass(frozen=True)
class Dialect:
    """The job's keys on how a file is written. The reader detects those that are None.

    `names` are the headings that a `sweep.table` may have, and may be empty. Such a table may be
    all text: its cells are kept as written, and only an empty one is blank.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    missing: Sequence[float | str] | None = None
    header: int | None = None
    names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f'decimal is "." or ",", not "{self.decimal}".')
        if self.delimiter not in (None, *"\t ,;|:&!/~^"):
            raise InputError(f'delimiter is one mark such as ";" or "\\t", not "{self.delimiter}".')
        if self.header is not None and self.header < 0:
            raise InputError("header is the number of a line, from 1, or 0 if there is none.")


@dataclass(eq=False)
class Field:
    """One column. `cells` are floats, or else objects: floats (NaN if blank) among strings.

    `units`, `description` and `missing` are what the file declares apart from the name, and `parts`
    the rows of its header. `decimal` is the mark in the strings. 1,234 counts as a number only if
    that is `certain`, if the column has plainer thousands, or if the table `has_points`.
    """

    position: int
    name: str
    cells: Cells
    units: str = ""
    missing: tuple[float | str, ...] = ()
    decimal: str = "."
    certain: bool = False
    has_points: bool = False
    has_usual_codes: bool = True
    description: str = ""
    parts: Sequence[str] = ()

    @property
    def label(self) -> str:
        """The column as messages name it."""
        return f"column {self.position}" + (f" ('{self.name}')" if self.name else "")

    @cached_property
    def heading(self) -> Heading:
        return parse_heading(self.name, self.units)

    @property
    def role(self) -> str | None:
        """The role that the heading names, or else the depth or age that the description does."""
        described = None if is_modified(self.name) else parse_heading(self.description).role
        return self.heading.role or (described if described in AXES else None)

    def contradiction(self, role: str) -> str:
        """Return the file's words, such as "gas age", if they show that this is not `role`."""
        pattern = VOCABULARY["unless"].get("age" if role == "year" else role)
        texts = (self.name, self.units, self.description) if pattern else ()
        return next((text for text in texts if re.search(pattern, text, re.IGNORECASE)), "")

    @cached_property
    def own_decimal(self) -> str:
        """The file's decimal mark, unless this column plainly has the other."""
        texts = (cell for cell in self.cells[:2000] if isinstance(cell, str))
        return self.decimal if self.certain else decimal_mark(texts, self.decimal)

    @cached_property
    def numbers(self) -> Array:
        """The cells as numbers: NaN where blank, and infinite where they are anything else."""
        words = {str(code).strip().lower() for code in self.missing}
        if self.cells.dtype != object:
            is_missing = np.isinf(self.cells) if words & {"inf", "-inf"} else None
            return self.cells if is_missing is None else np.where(is_missing, np.nan, self.cells)
        texts = {cell for cell in self.cells if isinstance(cell, str)}
        other_mark = "," if self.own_decimal == "." else "."
        doubtful = {text for text in texts if other_mark in text and reads_either_way(text)}
        known = {text: self._convert(text, words) for text in texts}
        shows_grouping = any(
            other_mark in text and np.isfinite(known[text]) for text in texts - doubtful
        )
        # Among 7.998 and 8.004, 8,001 may be a typing error.
        has_points = self.has_points and not any(map(reads_either_way, texts - doubtful))
        if not (self.certain or shows_grouping or has_points):
            known.update(dict.fromkeys(doubtful, np.inf))
        return np.array([known.get(cell, cell) for cell in self.cells], dtype=float)

    @property
    def is_text(self) -> bool:
        """Whether most of the cells that hold anything are not numbers."""
        unread = self.cells[np.isinf(self.numbers)]
        words = sum(not reads_either_way(str(cell)) for cell in unread)
        return bool(words > np.count_nonzero(~np.isnan(self.numbers)) / 2)

    def _convert(self, text: str, missing_words: set[str]) -> float:
        if is_blank(text) or text.strip().lower() in missing_words:
            return np.nan
        number = to_number(text, self.own_decimal)
        return np.inf if number is None else number


@dataclass(eq=False)
class Sheet:
    """One table of a file.

    `lines` holds the number of each row in the file, counted in `counted_in`. `name` is the value
    of `sheet` that selects the table, `preamble` the text above it, and `details` how it is saved.
    `fault` says why its rows cannot be read, if so, and `problems` why an optional role cannot.
    """

    file: Path
    format: str = ""
    fields: list[Field] = field(default_factory=list)
    lines: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, np.int64))
    name: str = ""
    counted_in: str = "line"
    citation: str = ""
    preamble: str = ""
    details: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    problems: dict[str, str] = field(default_factory=dict)
    fault: str = ""

    @property
    def title(self) -> str:
        return self.file.name + (f", sheet '{self.name}'" if self.name else "")

    def place(self, row: int) -> str:
        return f"{self.counted_in} {self.lines[row]}"

    def where(self, row: int) -> str:
        return f"{self.title}, {self.place(row)}"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
