"""`read_table`: from a file to checked columns, by role and in the units that a study wants."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from firnfleet.ensemble.errors import InputError, nearest
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.readers.checks import check
from firnfleet.jobs.readers.formats import open_sheets
from firnfleet.jobs.readers.missing import read_numbers
from firnfleet.jobs.readers.quantities import Quantity, to_quantity
from firnfleet.jobs.readers.roles import Column, NoColumnError, assign_roles
from firnfleet.jobs.readers.sheet import Dialect, Field, Sheet


class Table:
    """`table[role]` is float64: the file's rows in order, with NaN where a value is missing.

    `warnings` are those of the `notes` that say what was left out: outliers, and optional columns.
    `citation` is the citation or DOI that the file gives, or "" if it has none.
    """

    def __init__(self, sheet: Sheet, quantities: Mapping[str, Quantity]) -> None:
        self._sheet, self._quantities, self.citation = sheet, quantities, sheet.citation
        left_out = (f"{role} is left out. {problem}" for role, problem in sheet.problems.items())
        self.warnings = (*sheet.warnings, *left_out)
        self.notes = (*(f"{sheet.title}: {note}" for note in sheet.notes), *self.warnings)

    def __getitem__(self, role: str) -> Array:
        return self._quantities[role].values

    def __contains__(self, role: object) -> bool:
        return role in self._quantities

    def __len__(self) -> int:
        return len(self._sheet.lines)

    def where(self, row: int) -> str:
        """Name a row for a message, as in "core.csv, line 17"."""
        return self._sheet.where(row)

    @cached_property
    def others(self) -> dict[str, Array]:
        """The numeric columns that have no role, in order and in the file's own units.

        They are checked only here, so that a faulty cell in a column that nobody uses is no error.
        """
        used = [quantity.field for quantity in self._quantities.values()]
        others: dict[str, Array] = {}
        for field in self._sheet.fields:
            if field not in used and not field.is_text:
                name = field.name if field.name and field.name not in others else field.label
                others[name] = read_numbers(self._sheet, field)[0]
        return others


def read_table(
    file: Path | str,
    columns: Mapping[str, Column],
    *,
    key: str,
    sheet: str | None = None,
    names: Mapping[str, str | int] | None = None,
    units: Mapping[str, str] | None = None,
    **dialect: Any,
) -> Table:
    """Read the `columns` of a data file, or raise an `InputError` that says what to change.

    `key` is the job's table, such as "data.record", for messages. `sheet`, `names` (its `columns`),
    `units` and the fields of `Dialect` are the keys of that table.
    """
    names, units = names or {}, units or {}
    for part, roles in (("columns", names), ("units", units)):
        if unknown := [role for role in roles if role not in columns]:
            hint = nearest(unknown[0], columns)
            raise InputError(f"{key}.{part} has an unknown role '{unknown[0]}'. {hint}")
    columns = {**columns, **{role: replace(columns[role], required=True) for role in units}}
    try:
        chosen, fields = _choose(open_sheets(Path(file), sheet, Dialect(**dialect)), columns, names)
        return build_table(chosen, fields, columns, names, units)
    except InputError as error:
        raise InputError(f"[{key}] {error}") from None


def build_table(
    sheet: Sheet,
    fields: Mapping[str, Field],
    columns: Mapping[str, Column],
    names: Collection[str],
    units: Mapping[str, str],
) -> Table:
    """Convert and check the `fields`. An optional one that the job does not name cannot stop it."""
    if sheet.fault:
        raise InputError(sheet.fault)
    quantities: dict[str, Quantity] = {}

    @contextmanager
    def trying(role: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if columns[role].required or role in names:
                raise
            sheet.problems[role] = str(error)
            quantities.pop(role, None)

    for role, field in fields.items():
        with trying(role):
            values, wanted = read_numbers(sheet, field, role)[0], columns[role].units
            if not np.isnan(values).all():
                quantities[role] = to_quantity(sheet, field, values, role, wanted, units.get(role))
            elif columns[role].required:
                raise InputError(f"{sheet.title}, {field.label} has no values for {role}.")
    # Ages are checked against depths, and dD against d18O, so they come last.
    for role in sorted(quantities, key=lambda role: role in ("age", "year", "dD")):
        with trying(role):
            if columns[role].units:
                check(sheet, role, quantities, columns[role].plausible)
    return Table(sheet, quantities)


def _choose(
    sheets: list[Sheet], columns: Mapping[str, Column], names: Mapping[str, str | int]
) -> tuple[Sheet, dict[str, Field]]:
    """Return the one table that has the columns, and its column for each role."""
    matches = []
    for sheet in sheets:
        try:
            matches.append((sheet, assign_roles(sheet, columns, names)))
        except NoColumnError:
            if len(sheets) == 1:
                raise
    matches = [match for match in matches if match[1]] or matches
    if matches and sheets[0].format == "firnfleet result":  # of whose tables several may suit
        most = max(len(fields) for _, fields in matches)
        matches = [match for match in matches if len(match[1]) == most]
    if len(matches) == 1:
        if len(sheets) > 1 and matches[0][0].format != "firnfleet result":
            matches[0][0].notes.append(f"of {len(sheets)} sheets, only this one has the columns.")
        return matches[0]
    problem = "Several sheets of {} have" if matches else "No sheet of {} plainly has"
    roles = ", ".join(role for role, column in columns.items() if column.required or role in names)
    roles = roles or "that are wanted"
    choices = ", ".join(f'"{sheet.name}"' for sheet in [sheet for sheet, _ in matches] or sheets)
    raise InputError(
        f"{problem.format(sheets[0].file.name)} the columns {roles}. Set sheet to one of {choices}."
    )
