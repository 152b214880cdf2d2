"""Which column of a file plays each role that a study asks for."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from firnfleet.ensemble.errors import InputError, nearest
from firnfleet.jobs.readers.headings import AXES, parse_heading, simple_name
from firnfleet.jobs.readers.sheet import Field, Sheet
from firnfleet.jobs.readers.vocabulary import VOCABULARY

_STAND_INS = {"age": "year", "year": "age"}
_PLAIN_TIERS, _TIERS = 3, 5


@dataclass(frozen=True)
class Column:
    """What a study wants of one role.

    `units` is the unit to return; a column that states none is taken to be in it, unless it is a
    dated age. None returns the file's numbers, unconverted and unchecked. `names` are further plain
    names for the column. `plausible` is the range that values must lie in, in `units`, in place of
    the reader's own for a well-known role.
    """

    units: str | None
    required: bool = True
    names: Sequence[str] = ()
    plausible: tuple[float, float] | None = None


class NoColumnError(InputError):
    """A table lacks a column. Another table of the same file may have it."""


def assign_roles(
    sheet: Sheet, columns: Mapping[str, Column], names: Mapping[str, str | int]
) -> dict[str, Field]:
    """Give each role the column that the job names, or else the one that is most plainly named."""
    fields = {role: _named(sheet, role, name) for role, name in names.items()}
    pending = {role: _tiers(sheet, role, columns) for role in columns if role not in names}
    # A job that names a depth or an age gets no optional role from a qualified name.
    is_placed = any(role.removeprefix("ice_") in AXES for role in names)
    repeated = _repeated_axis(sheet)
    for tier in range(_TIERS):
        for role, tiers in list(pending.items()):
            free = [field for field in next(tiers) if field not in fields.values()]
            sheet.notes += [
                f"{field.label} is not taken as {role}: the file calls it '{words}'."
                for field in free
                if (words := field.contradiction(role))
            ]
            column, is_plain = columns[role], tier < _PLAIN_TIERS
            if not (found := [field for field in free if not field.contradiction(role)]):
                continue
            del pending[role]
            is_free = not is_placed and _STAND_INS.get(role, f"ice_{role}") not in fields
            if repeated and role.removeprefix("ice_") in AXES:
                sheet.problems[role] = (
                    f"In {sheet.title}, the name '{repeated}' repeats, so tables may stand side by "
                    f"side. Name the {role} of yours, as in columns = {{ {role} = POSITION }}."
                )
            elif len(found) == 1 and (is_plain or column.required or is_free):
                fields[role] = found[0]
                if not is_plain:
                    said = "" if found[0].heading.role else f", '{found[0].description}',"
                    sheet.notes.append(f"{found[0].label}{said} is taken as {role}.")
            elif is_plain or column.required:
                sheet.problems[role] = _choice(found, sheet, role)
            else:
                sheet.notes.append(_choice(found, sheet, role).removeprefix(f"In {sheet.title}, "))
    for role in pending:
        if columns[role].required:
            example = '"NAME"' if any(field.name for field in sheet.fields) else "POSITION"
            raise NoColumnError(
                f"{sheet.title} has no column that is plainly {role}. {_listing(sheet)} "
                f"Add columns = {{ {role} = {example} }}."
            )
    for role, problem in sheet.problems.items():  # only now is this known to be the right table
        if columns[role].required:
            raise InputError(problem)
    return {role: fields[role] for role in columns if role in fields}


def _repeated_axis(sheet: Sheet) -> str:
    """Return the name of a depth or an age that two columns have, as tables side by side do."""
    axes = {f: simple_name(f.name + f.units) for f in sheet.fields if f.role in AXES}
    counts = Counter(axes.values())
    return next((field.name for field, name in axes.items() if counts[name] > 1), "")


def _tiers(sheet: Sheet, role: str, columns: Mapping[str, Column]) -> Iterator[list[Field]]:
    """Match the role's own name, its other names, a year for an age, and then qualified names."""
    plain, other = VOCABULARY["names"], _STAND_INS.get(role, role)
    stand_in = [] if other in columns else [other, *plain[other]]
    seen: list[Field] = []
    for names in ([role], [*columns[role].names, *plain.get(role, ())], stand_in):
        wanted = set(map(simple_name, names))
        yield (found := [f for f in sheet.fields if wanted & {f.heading.stem, simple_name(f.name)}])
        seen += found
    for wanted in ({role}, set(stand_in[:1])):
        yield [field for field in sheet.fields if field.role in wanted and field not in seen]


def _named(sheet: Sheet, role: str, name: str | int) -> Field:
    if isinstance(name, int):
        for field in sheet.fields:
            if field.position == name:
                return field
        raise NoColumnError(
            f"{sheet.title} has no column {name} for {role}; positions count from 1. "
            f"{_listing(sheet)}"
        )
    asked = parse_heading(name)
    tests: tuple[Callable[[Field], bool], ...] = (
        lambda field: field.name == name,
        lambda field: "".join(field.name.lower().split()) == "".join(name.lower().split()),
        lambda field: (
            simple_name(name) in (simple_name(field.name), simple_name(field.name + field.units))
            and (asked.unit is None or asked.unit == field.heading.unit)
        ),
        lambda field: field.heading.stem == simple_name(name) and not asked.stated,
        lambda field: name in field.parts,
    )
    for test in tests:
        if len(found := [field for field in sheet.fields if field.name and test(field)]) > 1:
            raise InputError(_choice(found, sheet, role))
        if found:
            return found[0]
    known = [field.name for field in sheet.fields if field.name]
    hint = nearest(name, known) if known else _listing(sheet)
    raise NoColumnError(f"{sheet.title} has no column '{name}' for {role}. {hint}")


def _choice(found: list[Field], sheet: Sheet, role: str) -> str:
    return (
        f"In {sheet.title}, {role} could be {' or '.join(field.label for field in found)}. "
        f"Choose by position, as in columns = {{ {role} = {found[0].position} }}."
    )


def _listing(sheet: Sheet) -> str:
    if not any(field.name for field in sheet.fields):
        return f"No header was found above its {len(sheet.fields)} columns: give them by position."
    shown = ", ".join(f"{field.position} '{field.name}'" for field in sheet.fields[:30])
    more = ", …" if len(sheet.fields) > 30 else "."
    encoding = sheet.details.get("encoding", "utf-8")
    doubt = "" if "utf" in encoding or shown.isascii() else " If those are garbled, set encoding."
    return f"Its columns are {shown}{more}{doubt}"
