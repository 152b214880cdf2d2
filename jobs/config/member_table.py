"""`sweep.table`: which column gives which parameter, and in what type."""

import difflib
import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from firnfleet.ensemble.errors import InputError, nearest
from firnfleet.jobs.config.jobfile import Job
from firnfleet.jobs.config.parameters import Parameters
from firnfleet.jobs.readers.formats import open_sheets
from firnfleet.jobs.readers.member_block import name_and_unit, normal_name
from firnfleet.jobs.readers.members import MemberColumn, refuse_totals
from firnfleet.jobs.readers.sheet import Dialect, Field, Sheet
from firnfleet.jobs.readers.units import parse_unit

_TYPES = {"float": "float", "int": "int", "str": "text"}
_NEAR = 0.75  # difflib's ratio for four letters, of which two are swapped


@dataclass(frozen=True)
class Accepted:
    """The parameters that a model takes, each with the type that it expects, if it says."""

    types: Mapping[str, str | None]
    takes_any: bool = False
    units: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def by_function(cls, function: Callable[..., Any]) -> Self:
        """Read a function's annotations, and those of its defaults that are numbers."""
        arguments = inspect.signature(function).parameters.values()
        types = {
            a.name: _type_of(a.annotation) or {float: "float", int: "int"}.get(type(a.default))
            for a in arguments
            if a.kind in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY) and a.name != "rng"
        }
        return cls(types, any(a.kind is a.VAR_KEYWORD for a in arguments))

    @classmethod
    def by_study(cls, model: type[Parameters]) -> Self:
        """Read the keys of a built-in study."""
        types = {name: _type_of(key.annotation) for name, key in model.model_fields.items()}
        return cls(types, units={name: model.variable(name).units for name in types})


@dataclass(frozen=True)
class MemberTable:
    """The values and the type of each parameter, and notes of what was left out."""

    values: dict[str, list[Any]]
    types: dict[str, str]
    notes: list[str]


def read_members(job: Job, accepted: Accepted | None) -> MemberTable:
    """Read a job's table. With no model at hand, `sweep.columns` says what is `accepted`."""
    assert job.sweep and job.sweep.table
    stated = job.sweep.columns or {}
    if not accepted:
        accepted = Accepted(stated, takes_any=not stated)
    try:
        names = () if accepted.takes_any else tuple(accepted.types)
        sheets = open_sheets(job.sweep.table, None, Dialect(names=names))
        wanted = set(map(normal_name, names))
        sheet = next(
            (s for s in sheets if wanted & {normal_name(f.name) for f in s.fields}), sheets[0]
        )
        if sheet.fault or not sheet.details.get("header"):
            raise InputError(sheet.fault or f"{sheet.title} must be a text table or a workbook.")
        used = _match(sheet, accepted)
        given = {*job.parameters, *job.data, *(job.sweep.cross or ()), "workdir"}
        _check_unused(sheet, used, accepted, given)
        refuse_totals(sheet)
        for name in stated.keys() - used.keys():
            raise InputError(f"no column gives sweep.columns.{name}. {nearest(name, used)}")
        units = {name: label.units for name, label in job.variables.items() if label.units != "1"}
        table = MemberTable({}, {}, _notes(sheet, used, {**units, **accepted.units}))
        for name, source in used.items():
            column = MemberColumn(sheet, source)
            table.types[name] = stated.get(name) or column.written_type(accepted.types.get(name))
            table.values[name] = column.values(table.types[name])
    except InputError as error:
        raise InputError(f"sweep.table: {error}") from None
    if len(sheets) > 1:
        table.notes.append(f"sweep.table: only {sheet.title} is read.")
    return table


def _type_of(annotation: Any) -> str | None:
    """Return the type that an annotation names, be it a class or a text such as "float | None"."""
    written = annotation.__name__ if isinstance(annotation, type) else str(annotation)
    return _TYPES.get(written.removesuffix(" | None"))


def _match(sheet: Sheet, accepted: Accepted) -> dict[str, Field]:
    """Give each parameter the column of exactly its name, or else the only one that is like it."""
    exact = {column.name for column in sheet.fields} & accepted.types.keys()
    used: dict[str, Field] = {}
    for column in sheet.fields:
        bare = name_and_unit(column.name)[0]
        alike = [name for name in accepted.types if normal_name(name) == normal_name(bare)]
        alike = [bare] if bare in alike else alike
        if len(alike) == 1 and (column.name in exact or alike[0] not in exact):
            name = alike[0]
        elif accepted.takes_any and bare:
            name = bare
        else:
            continue
        if name in used:
            raise InputError(
                f"{sheet.title}: {used[name].label} and {column.label} both give {name}. "
                "Rename one."
            )
        used[name] = column
    return used


def _check_unused(
    sheet: Sheet, used: Mapping[str, Field], accepted: Accepted, given: Collection[str]
) -> None:
    """Refuse to leave out a column that was probably meant to be read."""
    lacking = [name for name in accepted.types if name not in used and name not in given]
    may_shift = sheet.details.get("delimiter") in (",", " ")  # as by a decimal comma
    for column in sheet.fields:
        if not column.name and (not column.parts or (may_shift and column is not sheet.fields[0])):
            row = next(row for row, cell in enumerate(column.cells) if isinstance(cell, str))
            raise InputError(
                f"{sheet.where(row)}: {column.label} has a value but no name. Name it, remove it, "
                "or look for a delimiter inside a cell."
            )
        near = [name for name in lacking if _is_near(normal_name(column.name), normal_name(name))]
        if near and column not in used.values():
            raise InputError(
                f"{sheet.title}: {column.label} is no parameter. Did you mean '{near[0]}'? "
                f"If not, rename the column, or give {near[0]} its value in [parameters]."
            )
    if not used:
        raise InputError(
            f"{sheet.title}: no heading in {sheet.counted_in} {sheet.details['header']} names a "
            f"parameter. The model takes: {', '.join(accepted.types) or 'none'}."
        )


def _is_near(heading: str, name: str) -> bool:
    """Say whether a heading is a name misspelt, cut short or with a word added."""
    is_part = (len(heading) > 2 and name.startswith(heading)) or f"_{name}_" in f"_{heading}_"
    return is_part or difflib.SequenceMatcher(None, heading, name).ratio() >= _NEAR


def _notes(sheet: Sheet, used: Mapping[str, Field], units: Mapping[str, str]) -> list[str]:
    """Say what is not read. No unit is converted, so refuse one that is not its parameter's."""
    notes = list(sheet.notes)
    if unused := [column.label for column in sheet.fields if column not in used.values()]:
        notes.append(f"left out, since the model takes no such parameter: {', '.join(unused)}.")
    for name, column in used.items():
        unit = column.units or name_and_unit(column.name)[1]
        if unit in ("", "-", units.get(name)):
            continue
        if name not in units:
            notes.append(f"{name} is in {unit}, and is passed on as it is.")
        elif not parse_unit(unit) or parse_unit(unit) != parse_unit(units[name]):
            raise InputError(
                f"{sheet.title}: {column.label} is in {unit}, but {name} is in {units[name]}. "
                f"Give the column in {units[name]}."
            )
    return [f"sweep.table, {sheet.title}: {note}" for note in notes]
