"""Parse a column's heading into its quantity and its unit."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from firnfleet.jobs.readers.units import REDEFINES, Unit, parse_exact_unit, parse_unit
from firnfleet.jobs.readers.vocabulary import VOCABULARY, words

AXES = ("depth", "age", "year")

BRACKETS = re.compile(r"\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)")
_ANOTHER_QUANTITY = words("other_quantity")
_MODIFIER = words("other_quantity", "modifier")
_TERM = words("other_quantity", "modifier", "place")
_TIMESCALE = words("timescale")
_LABEL = words("timescale", "core")
_ACRONYM = re.compile(r"\b[A-Z]+[A-Z\d][\w-]*")
_WATER = re.compile(r"(?i)water[ _-]?eq|(?<![^\W_])w\.?e(?![^\W_])")
_RESOLUTION = re.compile(r"\d[ -]?\w+ (mean|average|resolution|bin|sample|interval|section)")
_GLUED = re.compile(r"(?i)^( *(?:depth|age|distance|time))( ?[/.-]|(?=([ck]?m|ka|kyr|bp|b2k)\b))")
_WORDS = re.compile(r"[^\s_,:]+")
_SAYS_NOTHING = re.compile(r"(?i)[-–\s]*|none|n/?a|nan|±|v?-?smow|(?-i:[AD])")
_BARE_DATUM = re.compile(r"(?i)(cal\.? ?)?(b\.?p\.?|b2k|before present)")
_PARTS_OF_AGES = re.compile(r"(?i)(?<![a-z])(ka|kyrs?|b2k)(?![a-z])")
_THOUSANDS = re.compile(r"(?i)thousand|(?<!\d)1000(?!\d)|\(k\)|ageka|kyr")
_OTHER_LENGTHS = re.compile(r"(?i)(?<![a-z\d])(?<!\d[ _-])(?:[cmk]m|ft|centimet\w+)(?![a-z\d])")
_NO_ENDING = re.compile(r"(?i)[1dsy]|in|pm|ratio|fraction|days?|.* (top|bottom|mid\w*)")


@dataclass(frozen=True)
class Heading:
    """`stem` is the `simple_name` of the heading without its unit. `stated` is the unit's text.

    `unit` is None if `stated` is empty or not understood. A `tentative` unit may be no unit at
    all, like the end of "core_A". `role` is the well-known role that it names, perhaps qualified.
    """

    stem: str
    stated: str = ""
    unit: Unit | None = None
    tentative: bool = False
    role: str | None = None


def simple_name(name: str) -> str:
    """Reduce a name so that δ¹⁸O, delta 18O, del_18O and D18O are all the same."""
    name = unicodedata.normalize("NFKC", name).replace("Δ17O", "17O excess").lower()
    name = re.sub(r"δ|∂|delta|\bdel(?=[\W_]|1[78]|d\b)", "d", name)
    return re.sub(r"[\W_]+", "", name)


_NAMES = {role: [role, *names] for role, names in VOCABULARY["names"].items()}
PLAIN_ROLES = {simple_name(name): role for role in _NAMES for name in _NAMES[role]}
_QUALIFIED = {
    role: re.compile(f"(?x)({extra})*({'|'.join(map(simple_name, _NAMES[role]))})({extra})*")
    for role, own in VOCABULARY["qualifiers"].items()
    for extra in [f"{own}|{VOCABULARY['words']['place']}"]
}


def is_term(cell: str) -> bool:
    """Say whether a cell is a role's name, a unit, or only words that qualify or change a name."""
    heading, rest = parse_heading(cell), _TERM.sub("", BRACKETS.sub("", cell))
    return bool(heading.role or parse_unit(cell)) or not re.search(r"\w", rest)


def is_modified(name: str) -> bool:
    """Say whether a name has a word such as "gas" or "error"."""
    return bool(_MODIFIER.search(re.sub(r"(?<=[a-z])(?=[A-Z])|(?i:(?=age|depth))", " ", name)))


@lru_cache(maxsize=1024)
def parse_heading(name: str, units: str = "") -> Heading:
    """Read a column's name, with the `units` that a units row or the file's metadata give it."""
    name, units = name[:300], strip_brackets(units[:300])
    groups = [(match[1] or match[2] or "").strip() for match in BRACKETS.finditer(name)]
    bare = BRACKETS.sub(" ", name)
    stem, ending = _split_ending(bare)
    tentative = len(ending) == 1 and ending.isalpha() and ending != "m"
    if tentative and simple_name(stem) not in ("temp", "temperature"):
        stem = bare
    stem = _PARTS_OF_AGES.sub("", stem) if ending else stem
    remarks = [text for text in groups if _ANOTHER_QUANTITY.search(text) or re.search("[±σ]", text)]
    quantity = " ".join([stem, *remarks])
    stem = simple_name(quantity).removesuffix("mean")
    stated, unit = _unit(name, units, groups, ending, tentative)
    dated = ("year" if unit.scale < 0 else "age") if unit and unit.kind == "age" else None
    stem = stem or dated or ""
    role = PLAIN_ROLES.get(stem) or _qualified_role(quantity)
    if not role and simple_name(_TIMESCALE.sub("", quantity)) in ("", "time"):
        role = dated  # only the unit says what it is, as in "GICC05 (yr b2k)"
    return Heading(stem, stated, unit, tentative and stated == ending, role)


def _qualified_role(quantity: str) -> str | None:
    """Return the role in a name such as "Depth top" or "NGRIP d18O".

    Any acronym beside a depth or an age is taken for a core's name, unless it is known as more.
    """
    text = _LABEL.sub(" ", quantity)
    if re.search("[Dd]epth|[Aa]ge|[Yy]ear", text):
        text = _ACRONYM.sub(lambda word: word[0] * is_modified(word[0]), text)
    stem = simple_name(text)[:60]
    return next((role for role, pattern in _QUALIFIED.items() if pattern.fullmatch(stem)), None)


def _unit(
    name: str, units: str, groups: list[str], ending: str, tentative: bool
) -> tuple[str, Unit | None]:
    """Return what all the parts of a heading state together, as text and as understood."""
    bare = BRACKETS.sub(" ", name)
    statements = [text for text in (units, *groups) if not _SAYS_NOTHING.fullmatch(text)]
    understood = [text for text in statements if parse_unit(text)]
    unknown = [text for text in statements if _is_unknown_unit(text, name, units)]
    if unknown and (not understood or unknown[0] == units or REDEFINES.search(unknown[0])):
        return " ".join([*understood, unknown[0]]), None
    if ending and not (tentative and understood):
        understood.append(ending)
    if not (understood := understood or other_lengths(bare)):
        return "", None
    stated, unit = _reconcile(understood + _PARTS_OF_AGES.findall(bare))
    if unit and unit.kind == "age" and unit.scale == 1 and _THOUSANDS.search(name):
        return name, None
    if unit and unit.kind in ("length", "speed") and not unit.of_water and _WATER.search(bare):
        return f"{stated} w.e.", parse_unit(f"{stated} w.e.")
    return stated, unit


def other_lengths(text: str) -> list[str]:
    """Return the lengths other than metres that stand as units in a text, not as in "20 cm"."""
    return [word for word in _OTHER_LENGTHS.findall(text) if parse_unit(word)]


def strip_brackets(text: str) -> str:
    match = BRACKETS.fullmatch(text.strip())
    return (match[1] or match[2] or "").strip() if match else text.strip()


def _is_unknown_unit(text: str, name: str, units: str) -> bool:
    """Say whether a text is a unit that is not understood, rather than a remark like "(top)"."""
    if parse_unit(text) or simple_name(text) in PLAIN_ROLES or _LABEL.fullmatch(text):
        return False
    has_sign = re.search("[/Â¡]", text)  # a quotient, or ° or µ in the wrong encoding
    if text == units or f"[{text}]" in name or has_sign or REDEFINES.search(text):
        return True
    parts = re.findall(r"[^\s_]{2,}", text)
    return not _RESOLUTION.search(text) and any(map(parse_unit, parts))


def _reconcile(statements: list[str]) -> tuple[str, Unit | None]:
    """Join statements such as "ka" and "b2k". If they contradict each other, there is no unit."""
    units = {text: unit for text in statements if (unit := parse_unit(text))}
    kind = units[statements[0]].kind
    family = ("age", "time") if kind in ("age", "time") else (kind,)
    units = {text: unit for text, unit in units.items() if unit.kind in family}
    datums = {text: unit for text, unit in units.items() if unit.kind != "time"}
    steps = {text: unit for text, unit in units.items() if not _BARE_DATUM.fullmatch(text)}
    scales = {abs(unit.scale) for unit in steps.values()}
    origins = {(unit.offset, unit.scale > 0, unit.of_water) for unit in datums.values()}
    if len(scales) > 1 or len(origins) > 1:
        return " and ".join(units), None
    if not datums or not steps:
        return statements[0], units[statements[0]]
    both = [text for text in datums if text in steps]
    text = both[0] if both else f"{next(iter(steps))} {next(iter(datums))}"
    return text, parse_unit(text)


def _split_ending(name: str) -> tuple[str, str]:
    """Split a name such as "age_ka_BP" or "Depth/cm" into the quantity and the unit."""
    if simple_name(name) in PLAIN_ROLES and not re.search("[‰%]", name):
        return name, ""
    name = re.sub(r"(?<=[a-z]{3})(?=[A-Z])|(?=[‰°%])", " ", name)
    name = _GLUED.sub(r"\1 ", name)
    parts = _WORDS.findall(name)[:12]
    whole = parse_exact_unit(" ".join(parts))
    if whole and whole.kind == "age":
        return "", " ".join(parts)
    for length in range(len(parts) - 1, 0, -1):
        for start in range(len(parts) - length, 0, -1):
            ending = " ".join(parts[start : start + length])
            is_letter = start + length < len(parts) and len(ending) == 1 and ending != "m"
            # Tell "d18O_20_yr" from "oxygen_18_permil" by the number before the unit.
            is_resolution = parts[start - 1].isdigit() and parts[start - 1] not in ("17", "18")
            is_word = _NO_ENDING.fullmatch(ending)
            if not (is_letter or is_resolution or is_word) and _starts_unit(ending):
                return " ".join(parts[:start] + parts[start + length :]), ending
    return " ".join(parts), ""


def _starts_unit(text: str) -> bool:
    """Say whether the words are a unit from the first word on: "ice" in "ice m" is the name's."""
    unit, (first, _, rest) = parse_exact_unit(text), text.partition(" ")
    is_part = parse_exact_unit(first) or first.lower().startswith(("deg", "°"))
    return unit is not None and bool(is_part or unit != parse_exact_unit(rest))
