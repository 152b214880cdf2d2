"""Convert a column to the unit that a study asks for."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.readers.headings import other_lengths
from firnfleet.jobs.readers.sheet import Field, Sheet
from firnfleet.jobs.readers.units import Unit, convert, parse_unit
from firnfleet.jobs.readers.vocabulary import VOCABULARY
from firnfleet.physics.constants import ICE_DENSITY

SPELLINGS: dict[str, list[str]] = VOCABULARY["spellings"]
_PER_YEAR = re.compile(r"accumulation|layer|melt")
"""Roles for which a length and a length a year are the same."""


@dataclass
class Quantity:
    """`written` are the file's numbers, in the unit `stated`; `values` are in the unit `wanted`.

    An age is `confirmed` if the header and the job both give its unit.
    """

    role: str
    field: Field
    written: Array
    values: Array
    stated: str
    wanted: str
    kind: str = ""
    confirmed: bool = False

    def to(self, units: str) -> Array | None:
        """Return the values in other `units`, or None if those are of another kind."""
        return converted(self.values, self.wanted, units, self.role)


def converted(values: Array, stated: str, wanted: str, role: str) -> Array | None:
    """Convert between two units as written, or return None if that cannot be done for `role`."""
    source, target, per_year = parse_unit(stated), parse_unit(wanted), _PER_YEAR.search(role)
    if not (source and target) or (source.of_water and not (per_year or role.startswith("ice_"))):
        return None
    kinds = {source.kind, target.kind}
    if (source.kind, target.kind) == ("age", "time") or role.endswith("_sd"):
        source, target = (replace(u, scale=abs(u.scale), offset=0) for u in (source, target))
        kinds = {kind.replace("age", "time") for kind in kinds}
    is_alike = len(kinds) == 1 or (kinds == {"length", "speed"} and per_year)
    return convert(values, source, target) if is_alike else None


def to_quantity(
    sheet: Sheet, field: Field, written: Array, role: str, wanted: str | None, override: str | None
) -> Quantity:
    """Convert from the unit that the job gives as `override`, or else from that of the header."""
    if not (wanted and (target := parse_unit(wanted))):
        return Quantity(role, field, written, written, wanted or "", wanted or "")
    subject, heading = f"{sheet.title}, {field.label}", field.heading
    stated, source = heading.stated, heading.unit
    if override is not None:
        stated, source = override, parse_unit(override)
    elif heading.tentative and source and source.kind != target.kind:
        stated, source = "", None
    if role == "temperature" and override is None and (words := field.contradiction(role)):
        raise InputError(f"{subject} is a difference, not a temperature: '{words}'.")
    choices = ", ".join(SPELLINGS[target.kind])
    if target.kind == "age" and (source.kind == "time" if source else not stated):
        in_ka = source and source.scale != 1
        is_calendar = heading.role == "year" and not in_ka and 1800 <= np.nanmax(written) <= 2100
        if override or target.scale > 0 or not is_calendar:
            problem = f"in {stated} does not say from when" if stated else "states no age scale"
            example = "ka BP" if in_ka else "CE" if "year" in heading.stem else "yr BP"
            raise InputError(
                f'{subject} {problem}. Add units = {{ {role} = "{example}" }}, with whichever is '
                f"true of {choices} (BP counts from 1950, b2k from 2000)."
            )
        sheet.notes.append(f"{field.label} is taken to be a calendar year (CE).")
        stated, source = "CE", parse_unit("CE")
    values = (converted(written, stated, wanted, role) if source else None) if stated else written
    if values is None:
        problem = f"is not a unit of {role}" if source else "is not a unit that can be read"
        if override is not None:
            raise InputError(f'units.{role} = "{stated}" {problem}. Use one of {choices}.')
        advice = f'If it is {role}, add units = {{ {role} = "UNIT" }}, with one of {choices}'
        advice = "Choose another column" if source and source.of_water else advice
        raise InputError(f"{subject} is in '{stated}', which {problem}. {advice}.")
    quantity = Quantity(role, field, written, values, stated or wanted, wanted, target.kind)
    quantity.confirmed = override is not None and heading.unit == source
    sheet.notes += [f"{role} {remark}." for remark in _remarks(sheet, quantity, source, override)]
    return quantity


def _remarks(
    sheet: Sheet, quantity: Quantity, source: Unit | None, override: str | None
) -> Iterator[str]:
    """Say where the unit that is used departs from something else in the file."""
    heading, own, wanted = quantity.field.heading, quantity.field.heading.unit, quantity.wanted
    if source is None:
        mentioned = [word for word in other_lengths(sheet.preamble[-300:]) if word != wanted]
        if mentioned and quantity.kind == "length":
            yield f"is taken to be in {wanted}, though the file mentions {mentioned[0]}"
    elif override is None:
        says_bp = source.kind == "age" and source.offset == 0 and "1950" not in heading.stated
        if says_bp and re.search(r"(?i)\bb2k\b|(before|present ?=) ?(AD )?2000", sheet.preamble):
            yield "counts from 1950, though the file also mentions 2000"
    elif own and (abs(source.scale) != own.scale if own.kind == "time" else source != own):
        yield f"is read in {override}, not in the header's {heading.stated}"
    if words := quantity.field.contradiction(quantity.role):
        yield f"is read from a column that the file calls '{words}'"
    if source and source.of_water:
        yield f"is converted from water to ice of {ICE_DENSITY:g} kg/m3"
