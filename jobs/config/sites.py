"""`[each]`: the table of sites, whose cells are overrides of the job's keys."""

import hashlib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, StrictInt, ValidationError, model_validator
from pydantic import Field as Key

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.config.jobfile import File, Section, apply_override, parse_job
from firnfleet.jobs.config.validation import explain
from firnfleet.jobs.readers.cells import TEXT_MARK, is_number
from firnfleet.jobs.readers.formats import open_sheets
from firnfleet.jobs.readers.members import refuse_totals
from firnfleet.jobs.readers.sheet import Dialect, Field, Sheet
from firnfleet.jobs.terminal.messages import log

_SITE = "site"
_LONGEST_NAME = 200  # bytes


class Each(Section):
    """`[each]`: a `table` of sites or, in a run's own `job.toml`, the names of its `runs`."""

    table: File | None = None
    runs: list[str] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.table) == bool(self.runs):
            raise ValueError('give table = "sites.csv", and nothing else')
        return self


class _Keys(BaseModel):
    """What is read of a job before the sites' cells have made it whole."""

    each: Each
    seed: Annotated[StrictInt, Key(ge=0)] | None = None


@dataclass(frozen=True)
class Sites:
    """The overrides of each site's job, by the site's name, and the table that gave them."""

    overrides: dict[str, tuple[str, ...]]
    table: Path | None


def read_sites(keys: dict[str, Any], folder: Path, overrides: Sequence[str]) -> Sites | None:
    """Return the sites of a job whose paths are relative to `folder`, or None without `[each]`."""
    for override in overrides:
        apply_override(keys, override)
    if "each" not in keys:
        return None
    try:
        job = _Keys.model_validate(keys, context={"folder": folder})
    except ValidationError as error:
        raise InputError(explain(error, _Keys)) from None
    seed = job.seed  # without a table, each site has a seed already
    try:
        if job.each.table:
            rows, seed = _read_rows(job.each.table), seed or 0
        else:
            names = job.each.runs or []
            _check_names(names, ["runs"] * len(names))
            rows = {name: {} for name in names}
        for name, cells in rows.items():
            if "seed" in cells or seed is not None:
                cells["seed"] = str(site_seed(_seed_in(cells, name, seed or 0), name))
    except InputError as error:
        raise InputError(f"each{'.table' * bool(job.each.table)}: {error}") from None
    common = [override for override in overrides if not re.match(r"\s*each\s*[.=]", override)]
    own = {name: [f"{key}={cell}" for key, cell in cells.items()] for name, cells in rows.items()}
    return Sites({name: (*common, *own[name]) for name in rows}, job.each.table)


def site_seed(seed: int, name: str) -> int:
    """Return the seed of a site, which is below 2**63, as an integer of TOML must be."""
    return int.from_bytes(hashlib.sha256(f"{seed} {name}".encode()).digest()[:8]) >> 1


def _seed_in(cells: dict[str, str], name: str, default: int) -> int:
    if not (text := cells.get("seed", str(default))).isdecimal():
        raise InputError(f"the seed of site {name} is '{text}'. Give a whole number, 0 or more.")
    return int(text)


def _read_rows(table: Path) -> dict[str, dict[str, str]]:
    """Return each site's filled cells, as `--set` would take them, by their headings."""
    sheets = open_sheets(table, None, Dialect(names=(_SITE,)))
    found = [(sheet, f) for sheet in sheets for f in sheet.fields if f.name.lower() == _SITE]
    if not found:
        raise InputError(f"{table.name} has no column '{_SITE}'. Add one, with each row's name.")
    sheet, names = found[0][0], [unicodedata.normalize("NFC", n) for n in _texts(found[0][1])]
    if sheet.fault:
        raise InputError(sheet.fault)
    refuse_totals(sheet)
    for note in [*sheet.notes, *["no other sheet is read."] * (len(sheets) > 1)]:
        log.warning("each.table, %s: %s", sheet.title, note)
    _check_names(names, [sheet.where(row) for row in range(len(names))])
    columns: dict[str, list[str]] = {}
    for column in sorted(sheet.fields, key=lambda f: f.name.count(".")):  # a table, then its keys
        if column is not found[0][1] and (column.name or any(_texts(column))):
            _check_heading(sheet, column)
            if column.name in columns:
                raise InputError(f"{sheet.title} has two columns '{column.name}'. Remove one.")
            columns[column.name] = _values(sheet, column)
    return {
        name: {key: cells[row] for key, cells in columns.items() if cells[row]}
        for row, name in enumerate(names)
    }


def _texts(column: Field) -> list[str]:
    return [c.removeprefix(TEXT_MARK).strip() if isinstance(c, str) else "" for c in column.cells]


def _values(sheet: Sheet, column: Field) -> list[str]:
    """Return a column's cells, with a spreadsheet's numbers and truth values as TOML has them."""
    cells = _texts(column)
    column = replace(column, cells=np.array(cells, dtype=object))
    for row, (cell, number) in enumerate(zip(cells, column.numbers.tolist(), strict=True)):
        if cell.lower() in ("true", "false"):
            cells[row] = cell.lower()
        elif is_number(cell) and not re.fullmatch(r"[-+]?\d+", cell):
            if not np.isfinite(number):
                raise InputError(
                    f"{sheet.where(row)}, {column.label} has '{cell}', which is in doubt. Write it "
                    f'with the decimal mark "{column.own_decimal}" and nothing between thousands.'
                )
            is_whole = column.own_decimal not in cell and not re.search("[eEdD]", cell)
            cells[row] = str(int(number) if is_whole else number)
    return cells


def _check_heading(sheet: Sheet, column: Field) -> None:
    """Refuse a heading that is no key of a job, even if its column is empty."""
    if not column.name:
        row = next(row for row, cell in enumerate(_texts(column)) if cell)
        raise InputError(
            f"{sheet.where(row)}: {column.label} has a value but no heading. Give it one, or put "
            "quotes around a cell that holds the delimiter."
        )
    advice = "A heading is a key as in --set, such as parameters.thickness, with no unit."
    if column.units or not re.fullmatch(r"[\w-]+(\.[\w-]+)*", column.name):
        raise InputError(f"{sheet.title}, {column.label}: {advice}")
    try:
        parse_job({}, Path(), [f"{column.name}=0"])
    except InputError as error:
        if unknown := re.search(r".*: unknown key.*", str(error)):
            raise InputError(f"{sheet.title}, {column.label}: {unknown[0]} {advice}") from None


def _check_names(names: Sequence[str], places: Sequence[str]) -> None:
    seen: dict[str, str] = {}
    for name, place in zip(names, places, strict=True):
        if not name:
            raise InputError(f"{place}: the site has no name. Give it one.")
        is_plain = name.replace("\xa0", " ").isprintable() and not re.search(
            r"^\.|[/\\]|^\W+$", name
        )
        if not is_plain or len(name.encode()) > _LONGEST_NAME:
            raise InputError(
                f"{place}: {name!r} cannot name a site's folder. Choose a short name with letters "
                "or digits, no slash, and no dot at its start."
            )
        if (folded := name.casefold()) in seen:
            raise InputError(
                f"{place}: the site '{name}' repeats '{seen[folded]}'. Names must differ in more "
                "than case."
            )
        seen[folded] = name
