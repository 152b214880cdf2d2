"""What the text around a table declares: its archive, citation, units and missing-value codes."""

import re
from collections.abc import Mapping
from itertools import takewhile

from firnfleet.jobs.readers.cells import is_blank, is_number
from firnfleet.jobs.readers.headings import parse_heading, simple_name
from firnfleet.jobs.readers.lines import Lines
from firnfleet.jobs.readers.sheet import Field, Sheet

_CITATION = "Citation|Full_Citation|Cite as"
_DOI = re.compile(r"\b10\.\d{4,9}/[^\s\"<>,;]+")
_MISSING = re.compile(
    r"(?im)(missing[ _-]?(?:values?|data)?(?:[ _](?:code|flag)s?)?|no[ _-]?data(?:[ _]value)?"
    r"|_?fill[ _]?value)(?:[ \t]*[:=\t,;]|(?: (?:are|is|as|by|with|marked|coded|denoted|indicated"
    r"|flagged|given|shown|set|to|represented))+:?)[ \t\"']*(.*)$"
)
_BETWEEN_CODES = re.compile(r",? +|[;\t]|,(?!\d)")
_MISSING_AFTER = re.compile(
    r"(?i)(?<![\w.])(-?\d+(?:\.\d+)?) *(?:=|indicates?|denotes?|marks?|means) *(?:missing|no data)"
)


def annotate(sheet: Sheet, descriptions: list[str], notes_beside: str) -> None:
    """Add to a sheet what its preamble says. Remarks in `notes_beside` the table may cite a DOI."""
    text = sheet.preamble
    if text.lstrip().startswith("/* DATA DESCRIPTION"):
        sheet.format = "PANGAEA"
    elif re.search(r"(?im)^#.*(Template Version|World Data (Service|Center) for Paleo)", text):
        sheet.format = "NOAA template"
    sheet.citation = _citation(text) or find_doi(f"{text}\n{notes_beside}")
    codes = _missing_codes(text)
    variables = _template_variables(text)
    for field in sheet.fields:
        field.missing += codes
        units, field.description = variables.get(simple_name(field.name), ("", ""))
        field.units = field.units or units
    if len(descriptions) == len(sheet.fields):
        for field, description in zip(sheet.fields, descriptions, strict=True):
            _describe(field, description)


def end_of_preamble(lines: Lines) -> int:
    """Return the index after PANGAEA's "*/" or the "DATA:" of NOAA's older files, or else 0."""
    text = lines.text(0, 5000)
    end = re.search(r'(?m)^"?(\*/|DATA:)"?[ \t,;]*$', text)
    above = text[: end.start()] if end else ""
    is_past_table = len(re.findall(r"(?m)^[ \t]*[-+]?\d", above)) > 100
    return above.count("\n") + 1 if end and not is_past_table else 0


def column_list(text: str) -> list[str]:
    """Return the descriptions in lines like "Column 2: Age (ka BP)", if they make one list."""
    listed = re.findall(r"(?im)^[#% \t]*Col(?:umn|\.)? ?(\d{1,3}) *[:.=-]\s*(\S.*)$", text)
    in_order = all(int(number) == at for at, (number, _) in enumerate(listed, 1))
    return [description.strip() for _, description in listed if in_order]


def find_doi(text: str) -> str:
    doi = match[0].rstrip(".") if (match := _DOI.search(text)) else ""
    return doi and f"doi:{doi if doi.count('(') == doi.count(')') else doi.rstrip(').')}"


def cover_citation(text: str) -> str:
    """Return the citation in a read-me sheet. A DOI counts only if it is the only one there."""
    return _value(text, _CITATION) or (find_doi(text) if len(set(_DOI.findall(text))) == 1 else "")


def _value(text: str, key: str) -> str:
    """Return what follows the first "key:" that has a value, in a comment or a row of cells."""
    match = re.search(rf'(?im)^[#% \t"]*(?:{key})"?[ ]*[:\t,;][ \t"]*([^\s,;].*)$', text)
    return " ".join(match[1].split()).strip(' ",;') if match else ""


def _citation(text: str) -> str:
    citation = _value(text, _CITATION) or _template_citation(text)
    for key in ("SUGGESTED DATA CITATION", r"(?:ORIGINAL )?REFERENCES?"):
        citation = citation or _paragraph(text, key)
    doi = find_doi(_value(text, "Dataset[ _]DOI")) or find_doi(_value(text, "DOI"))
    if citation and doi and doi.removeprefix("doi:") not in citation:
        return f"{citation} {doi}"
    return citation or doi


def _template_citation(text: str) -> str:
    title = _value(text, "Published_Title") or _value(text, "Study_Name")
    if not title:
        return ""
    authors = _value(text, "Authors") or _value(text, "Investigators")
    year = _value(text, "Published_Date_or_Year")[:4]
    parts = (authors, year, title, _value(text, "Journal_Name"))
    return " ".join(f"{part.rstrip('.')}." for part in parts if part)


def _paragraph(text: str, key: str) -> str:
    """Return the paragraph that follows "KEY:" in free text."""
    further_lines = r"(?:\n(?![#% ]*[A-Za-z ]+:).*\w.*){0,6}"
    match = re.search(rf"(?im)^[#% ]*{key} *:\s*(\S.*{further_lines})", text)
    return " ".join(re.sub(r"(?m)^[#%]+", "", match[1]).split()).strip(",;") if match else ""


def _missing_codes(text: str) -> tuple[float | str, ...]:
    """Return the codes that the text declares. "Missing data: 12" is a count, not a code."""
    codes: list[float | str] = _MISSING_AFTER.findall(text)
    for label, statement in _MISSING.findall(text):
        parts = (word.strip("\"'()").rstrip(".") for word in _BETWEEN_CODES.split(statement))
        words = [word for word in parts if word and word not in ("or", "and")]
        listed = list(takewhile(lambda word: is_number(word) or is_blank(word), words))
        if re.search("(?i)value|code|flag", label) and len(words) == max(len(listed), 1):
            codes += words
        else:
            codes += [word for word in listed if re.match(r"-\d|99", word)]
    return tuple(codes)


def _template_variables(text: str) -> dict[str, tuple[str, str]]:
    """Return the units and description in NOAA's "## name what, material, error, units, ..."."""
    variables = {}
    for name, entry in re.findall(r"(?m)^## *(\S+)[ \t]+(.*)$", text):
        if len(parts := [part.strip() for part in entry.split(",")]) >= 7:
            anomaly = "anomaly" * ("anomal" in parts[6])
            variables[simple_name(name)] = parts[3], f"{parts[0]} {parts[2] or anomaly}".strip()
    return variables


def _describe(field: Field, description: str) -> None:
    """Let a description give the name, the unit or the age scale that the header lacks."""
    own, described = parse_heading(field.name, field.units), parse_heading(description)
    field.description = description
    if not field.name:
        field.name = description
    elif not own.stated:
        field.units = described.stated
    elif own.unit and described.unit and (own.unit.kind, described.unit.kind) == ("time", "age"):
        field.units = described.stated if own.unit.scale == described.unit.scale else own.stated


def doubts_of_run(summary: Mapping[str, object]) -> list[str]:
    """Return a note for each verdict that the run behind a result of ours has failed."""
    doubts = {"complete": "is unfinished", "converged": "has not converged", "fits": "has a misfit"}
    failed = (words for key, words in doubts.items() if summary.get(key) is False)
    return [f"the run that gave this result {words}." for words in failed]
