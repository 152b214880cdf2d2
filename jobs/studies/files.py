"""Reading a file that a job names, and keeping what the reader has to say of it."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from firnfleet.jobs.config.jobfile import Reading

if TYPE_CHECKING:
    from firnfleet.jobs.readers import Column, Table


class Remarks(Protocol):
    """What a result will say of its data."""

    @property
    def notes(self) -> list[str]: ...

    @property
    def warnings(self) -> list[str]: ...

    @property
    def data_citations(self) -> list[str]: ...


def read_file(
    key: str, file: Path, how: Reading, columns: Mapping[str, Column], remarks: Remarks
) -> Table:
    """Read the file of the job's table `key`, and add its notes and its citation to `remarks`."""
    from firnfleet.jobs.readers import read_table

    table = read_table(
        file, columns, key=key, sheet=how.sheet, names=how.columns, units=how.units, **how.dialect
    )
    remarks.notes.extend(note for note in table.notes if note not in table.warnings)
    remarks.warnings.extend(table.warnings)
    remarks.data_citations.extend(filter(None, [table.citation]))
    return table
