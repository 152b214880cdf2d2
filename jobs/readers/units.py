"""Units as people write them, and conversion between them."""

import re
import unicodedata
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.readers.vocabulary import VOCABULARY, words
from firnfleet.physics.constants import ICE_DENSITY, MELTING_POINT, WATER_DENSITY


@dataclass(frozen=True)
class Unit:
    """A value in this unit is `scale * value + offset` in the base unit of its `kind`.

    The base of "age" is years before 1950; "time" is a duration, or an age with no stated datum.
    """

    kind: str
    scale: float = 1.0
    offset: float = 0.0
    of_water: bool = False


_DEGREES = r"(?:°|o|deg|degrees?) ?"
_TEMPERATURES = {
    rf"(?:{_DEGREES})?(?:c|celsius|centigrade)": Unit("temperature"),
    rf"(?:{_DEGREES})?(?:k|kelvins?)": Unit("temperature", 1.0, -MELTING_POINT),
    rf"{_DEGREES}f|(?:{_DEGREES})?fahrenheit": Unit("temperature", 5 / 9, -160 / 9),
}
_LENGTHS, _TIMES = VOCABULARY["units"]["length"], VOCABULARY["units"]["time"]
_MASS_PER_AREA = {
    r"kg[ /]?m-?2|kilograms? per square met(?:er|re)": "mm we",
    r"g[ /]?cm-?2|grams? per square centimet(?:er|re)": "cm we",
}
_WATER = re.compile(r"\b(?:w ?e|w ?eq|h2o|water)\b")
_ASIDES = words("aside", "timescale")
_CALENDAR = r"a ?d|c ?e|common era|anno domini"
_DATUMS = {r"b2k|b ?p b2k|before 2k": 2000.0, r"b ?p|before present": 1950.0}
_STATED_DATUM = re.compile(
    rf"(?:b ?p|b|before|before present)(?: present)? ?(?:(?:{_CALENDAR}) )?"
    rf"(19\d\d|20\d\d)(?: ?(?:{_CALENDAR}))?"
)
REDEFINES = re.compile(
    r"(?i)\bw\.? ?e\b|water eq|\b14C\b|\bb2k|radiocarbon|thousand|million|[x×*] ?10"
    r"|(before|present|=|\bto|\bis)\W*(AD )?(19(?!50)|20)\d\d|^\W*(AD )?2000"
)
"""A remark that may change the unit beside it, as "present = 2000" does."""


@lru_cache(maxsize=4096)
def parse_unit(text: str) -> Unit | None:
    """Return the unit that `text` spells, or None. A harmless remark after it is ignored."""
    text = text[:300]
    if unit := parse_exact_unit(text):
        return unit
    start = re.split(r"(?<=\S)\s*[(\[,;]", text)[0]
    unit = parse_exact_unit(start) or _age_before_remark(start)
    is_redefined = unit and unit.kind != "ratio" and REDEFINES.search(text[len(start) :])
    return None if is_redefined else unit


@lru_cache(maxsize=4096)
def parse_exact_unit(text: str) -> Unit | None:
    """Return the unit that the whole of `text` spells, or None."""
    return _parse(_simplify(text))


def convert(values: Array, source: Unit, target: Unit) -> Array:
    """Convert between units of one kind, so that 8.001 ka is the same float as 8001 yr."""
    factor = source.scale / target.scale
    shift = (source.offset - target.offset) / target.scale
    if factor == 1 and shift == 0:
        return values
    result = values * factor + shift
    return round_significant(result, 14, np.abs(result) + abs(shift))


def round_significant(values: Array, digits: int, size: Array) -> Array:
    """Round each value at the place of the last of `digits` significant digits of its `size`."""
    powers = 10.0 ** np.minimum(np.arange(23, -1, -1), 22)  # those that a float holds exactly
    decade = np.searchsorted(10.0 ** np.arange(digits - 23, digits), size, side="right")
    power = powers[decade]
    return np.where(decade == 0, values, np.rint(values * power) / power + 0.0)


def _simplify(text: str) -> str:
    text = text.replace("º", "°").replace("˚", "°")
    text = unicodedata.normalize("NFKC", text).lower().replace("−", "-")
    text = re.sub(r"\*\*|[\^{}$]", "", text)
    text = re.sub(r"[\s_.,=*·()\[\]]+", " ", text)
    text = re.sub(r"\bcal(?=[kyb])", "", text)
    text = re.sub(r"\bm(?=asl\b|we\b|ie\b)", "m ", text)
    return re.sub(r" ?/ ?", "/", " ".join(_ASIDES.sub(" ", text).split()))


def _parse(text: str) -> Unit | None:
    for pattern, temperature in _TEMPERATURES.items():
        if re.fullmatch(pattern, text):
            return temperature
    for pattern, depth in _MASS_PER_AREA.items():
        text = re.sub(rf"^(?:{pattern})", f"{depth} ", text)
    if _WATER.search(text):
        unit = _parse(_simplify(_WATER.sub(" ", text)))
        if unit is None or unit.kind not in ("length", "speed"):
            return None
        return replace(unit, scale=unit.scale * WATER_DENSITY / ICE_DENSITY, of_water=True)
    for kind, spellings in VOCABULARY["units"].items():
        if scale := _scale(spellings, text):
            return Unit(kind, scale)
    return _age(text) or _quotient(text)


def _scale(table: dict[str, float], text: str) -> float | None:
    return next((scale for pattern, scale in table.items() if re.fullmatch(pattern, text)), None)


def _age(text: str) -> Unit | None:
    """Parse a step of time followed by a datum, as in "ka b2k" or "years before 1950 AD"."""
    if re.fullmatch(
        rf"(?:(?:a|y|yrs?|years?) ?)?(?:bce?/)?(?:{_CALENDAR})(?:/bce?| years?)?", text
    ):
        return Unit("age", -1.0, 1950.0)
    for cut in (match.start() for match in re.finditer("b", text)):
        step, datum = text[:cut].strip(), text[cut:]
        stated = _STATED_DATUM.fullmatch(datum)
        year = int(stated[1]) if stated else _scale(_DATUMS, datum)
        if year and (scale := _scale(_TIMES, step) if step else 1.0):
            return Unit("age", scale, 1950.0 - year)
    return None


def _age_before_remark(text: str) -> Unit | None:
    """Parse an age up to its datum, unless the words after it give another year or time step."""
    parts = _simplify(text).split()
    for end in range(len(parts) - 1, 0, -1):
        if unit := _age(" ".join(parts[:end])):
            remark = " ".join(parts[end:])
            years = set(re.findall(r"\b\d+\b", remark)) - {f"{1950 - unit.offset:.0f}"}
            steps = {_scale(_TIMES, word) for word in parts[end:] if len(word) > 1}
            is_changed = years or steps - {None, abs(unit.scale)} or REDEFINES.search(remark)
            return None if is_changed else unit
    return None


def _quotient(text: str) -> Unit | None:
    """Parse a length or a count, divided by a time or a length."""
    match = re.fullmatch(r"(.*?)(?:/| ?\bper )(.+)|(?:(.+) |(mm|cm|m))?([a-z]+) ?-1", text)
    if match:
        above, below = match[1] or match[3] or match[4] or "", match[2] or match[5]
    else:
        above, _, below = text.partition(" ")
    if match and above in ("", "1", "cycles"):
        if time := _scale(_TIMES, below):
            return Unit("rate", 1 / time)
        if length := _scale(_LENGTHS, below):
            return Unit("wavenumber", 1 / length)
    length, time = _scale(_LENGTHS, above), _scale(_TIMES, below)
    return Unit("speed", length / time) if length and time and above != "in" else None
