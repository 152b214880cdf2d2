"""LiPD: a zip archive of CSV files without headers, which a JSON-LD file describes."""

import json
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.readers.body import parse_columns
from firnfleet.jobs.readers.encoding import to_utf8
from firnfleet.jobs.readers.lines import Lines
from firnfleet.jobs.readers.metadata import doubts_of_run, find_doi
from firnfleet.jobs.readers.sheet import Dialect, Field, NoTableError, Sheet


def read_lipd(file: Path, dialect: Dialect) -> list[Sheet]:
    """Return the measurement tables, each named like "paleo1measurement1"."""
    try:
        with zipfile.ZipFile(file) as archive:
            members = {PurePosixPath(name).name: name for name in archive.namelist()}
            described = [name for name in members if name.endswith(".jsonld") and name[0] != "."]
            metadata = json.loads(to_utf8(archive.read(members[described[0]]), file.name)[0])
            sheets, citation = [], _citation(metadata)
            for name, table in _tables(metadata):
                sheets.append(Sheet(file, "LiPD", name=name, citation=citation))
                sheets[-1].notes += _remarks(metadata, table)
                _read_table(sheets[-1], table, archive.read(members[table["filename"]]), dialect)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(
            f"{file.name} is not valid LiPD: its metadata are damaged, or do not match the tables "
            f"({error!r}). Download it again."
        ) from None
    if not sheets:
        raise NoTableError(f"{file.name} has no measurement table.")
    return sheets


def _tables(metadata: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    for kind in ("paleo", "chron"):
        for outer, section in enumerate(metadata.get(f"{kind}Data") or [], 1):
            tables = section.get("measurementTable") or section.get(f"{kind}MeasurementTable")
            for inner, table in enumerate(tables or [], 1):
                yield f"{kind}{outer}measurement{inner}", table


def _remarks(metadata: dict[str, Any], table: dict[str, Any]) -> list[str]:
    """Say which table of a result firnfleet exported here, and whether that result is doubtful."""
    if "firnfleetSummary" not in metadata:
        return []
    remarks = [f"this is {table['notes']}."] if "notes" in table else []
    return remarks + doubts_of_run(json.loads(metadata["firnfleetSummary"]))


def _read_table(sheet: Sheet, table: dict[str, Any], data: bytes, dialect: Dialect) -> None:
    title = sheet.title
    rows = Lines.of(to_utf8(data, title, dialect.encoding)[0], title)
    rows = rows.edited(
        {index: None for index in rows.comment_candidates if not rows[index].strip()}
    )
    if not len(rows):
        raise NoTableError(f"{title} has no rows.")
    counts = rows.count_cells(",")
    if (ragged := np.flatnonzero(counts != counts[0])).size:
        raise InputError(
            f"{title}, line {rows.numbers[ragged[0]]}: the row has {counts[ragged[0]]} cells "
            f"where the first has {counts[0]}. Download the file again."
        )
    columns = parse_columns(sheet, rows, counts[0], ",", ".")
    fields = [
        Field(
            int(column["number"]),
            str(column.get("variableName") or ""),
            columns[int(column["number"]) - 1],
            str(column.get("units") or ""),
            tuple(str(part["missingValue"]) for part in (table, column) if "missingValue" in part),
        )
        for column in table["columns"]
        if not isinstance(column["number"], list)  # an ensemble, which fills many columns
    ]
    sheet.fields, sheet.lines = sorted(fields, key=lambda field: field.position), rows.numbers


def _citation(metadata: dict[str, Any]) -> str:
    """Cite the first publication, in any of the forms that versions of LiPD have used."""
    paper = (metadata.get("pub") or [{}])[0]
    authors = paper.get("author") or []
    if isinstance(authors, list):
        names = (author.get("name") if isinstance(author, dict) else author for author in authors)
        authors = "; ".join(filter(None, names))
    year = paper.get("year") or paper.get("pubYear")
    parts = (authors, year, paper.get("title"), paper.get("journal"))
    given = [str(part) for part in parts if isinstance(part, str | int) and part not in ("", "NA")]
    if not given and isinstance(text := paper.get("citation"), str):
        return text if find_doi(text) else f"{text} {find_doi(json.dumps(paper))}".strip()
    words = [f"{part.rstrip('.')}." for part in given]
    return " ".join([*words, find_doi(json.dumps(paper))]).strip()
