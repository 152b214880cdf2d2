"""`firnfleet inspect`: how a data file is read, and the `[data]` block that reads it so."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.readers import Column
from firnfleet.jobs.readers.checks import RANGES
from firnfleet.jobs.readers.formats import open_sheets
from firnfleet.jobs.readers.headings import PLAIN_ROLES
from firnfleet.jobs.readers.missing import read_numbers
from firnfleet.jobs.readers.quantities import SPELLINGS
from firnfleet.jobs.readers.roles import assign_roles
from firnfleet.jobs.readers.sheet import Dialect, Field, Sheet
from firnfleet.jobs.readers.table import build_table

_RECORD_ROLES = ("age", "depth", "d18O", "dD")
"""The roles that the block names. A study finds plainly named columns for its others itself."""
_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", " ": "spaces", "|": "bars"}


def inspect(file: Path | str, *, sheet: str | None = None) -> dict[str, Any]:
    """Return what the reader makes of a file, ready for JSON.

    Of several tables, the first is shown unless `sheet` names one. What would stop a job that
    used the plainly named columns is listed under `problems`, and is no error here.
    """
    tables = open_sheets(Path(file), sheet, Dialect())
    table = tables[0]
    known = [role for field in table.fields if (role := field.role) and role in RANGES]
    wanted = {role: _column(role) for role in known}
    fields = assign_roles(table, wanted, {})
    if not table.fault:
        build_table(table, fields, wanted, (), {})  # all are optional, so every problem is found
    notes = table.notes + table.warnings
    problems = [table.fault] if table.fault else list(table.problems.values())
    columns = [_describe_field(table, field, fields, problems) for field in table.fields]
    pairs = zip(table.fields, columns, strict=True)
    if unused := [field.label for field, shown in pairs if not (shown["role"] or field.is_text)]:
        notes.append(f"no role was found for {', '.join(unused)}. To use one, name it in columns.")
    return {
        "file": str(file),
        "format": table.format,
        "sheet": table.name or None,
        "sheets": [other.name for other in tables if other.name],
        **table.details,
        "rows": len(table.lines),
        "span": f"{table.counted_in}s {table.lines[0]} to {table.lines[-1]}",
        "citation": table.citation or None,
        "columns": columns,
        "notes": notes,
        "problems": list(dict.fromkeys(problems)),
        "block": _block(Path(file), table, fields),
    }


def describe(inspection: Mapping[str, Any]) -> str:
    """Return an inspection as text, which ends in the block to paste into a job file."""
    facts = {
        "File": inspection["file"],
        "Format": _format(inspection),
        "Sheet": inspection["sheet"],
        "Others": ", ".join(repr(name) for name in inspection["sheets"][1:]),
        "Rows": f"{inspection['rows']} ({inspection['span']})",
        "Citation": inspection["citation"],
    }
    messages = [f"Note: {note}" for note in inspection["notes"]]
    messages += [f"Problem: {problem}" for problem in inspection["problems"]]
    paragraphs = (
        "\n".join(f"{name:<10}{value}" for name, value in facts.items() if value),
        _grid(inspection["columns"]),
        "\n".join(messages),
        inspection["block"],
    )
    return "\n\n".join(filter(None, paragraphs))


def _column(role: str) -> Column:
    return Column("CE" if role == "year" else RANGES[role][2], required=False)


def _describe_field(
    table: Sheet, field: Field, fields: Mapping[str, Field], problems: list[str]
) -> dict[str, Any]:
    plain = PLAIN_ROLES.get(field.heading.stem)
    has_role = field in fields.values() or (plain and not field.contradiction(plain))
    column: dict[str, Any] = {
        "position": field.position,
        "name": field.name,
        "role": field.role if has_role else None,
        "units": None if field.heading.tentative else field.heading.stated or None,
        "type": "text" if field.is_text else "number",
        "minimum": None,
        "maximum": None,
        "missing": None,
        "missing_as": {},
    }
    if field.is_text or table.fault:
        return column
    try:
        values, missing = read_numbers(table, field)
    except InputError as error:
        problems.append(str(error))
        return column
    column |= {"missing": sum(missing.values()), "missing_as": missing}
    if column["missing"] < len(values):
        column["minimum"] = float(np.nanmin(values))
        column["maximum"] = float(np.nanmax(values))
    return column


def _block(file: Path, table: Sheet, fields: Mapping[str, Field]) -> str:
    """Write the block. What the file leaves open is a comment to fill in, never a guess."""
    lines = ["[data.record]", f"file = {_quoted(file.resolve().as_posix())}"]
    if table.name:
        lines.append(f"sheet = {_quoted(table.name)}")
    names = [field.name for field in table.fields]

    def pair(role: str, field: Field) -> str:
        is_unique = field.name and names.count(field.name) == 1
        return f"{role} = {_quoted(field.name) if is_unique else field.position}"

    if pairs := [pair(role, field) for role, field in fields.items() if role in _RECORD_ROLES]:
        lines.append(f"columns = {{ {', '.join(pairs)} }}")
    else:
        lines.append("# columns = { ROLE = 1 }  # a name or a position for each role")
    if "age" in fields and not ((unit := fields["age"].heading.unit) and unit.kind == "age"):
        scales = ", ".join(SPELLINGS["age"])
        lines.append(f'# units = {{ age = "SCALE" }}  # needed: one of {scales}')
    return "\n".join(lines)


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _format(inspection: Mapping[str, Any]) -> str:
    parts = [inspection["format"]]
    if "delimiter" in inspection:
        parts += [inspection["encoding"], f"split at {_DELIMITERS[inspection['delimiter']]}"]
        parts += ["decimal commas"] * (inspection["decimal"] == ",")
    if "header" in inspection:
        parts.append(f"header = {inspection['header']}" if inspection["header"] else "no header")
    return ", ".join(parts)


def _grid(columns: list[dict[str, Any]]) -> str:
    rows = [("", "Column", "Role", "Units", "Values", "Missing")]
    for column in columns:
        values = "text" if column["type"] == "text" else ""
        if column["minimum"] is not None:
            values = f"{column['minimum']:.7g} to {column['maximum']:.7g}"
        missing = ", ".join(f"{count} {mark}" for mark, count in column["missing_as"].items())
        texts = (column[part] or "" for part in ("name", "role", "units"))
        name, role, units = (text if len(text) <= 40 else f"{text[:39]}…" for text in texts)
        rows.append((str(column["position"]), name, role, units, values, missing))
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
