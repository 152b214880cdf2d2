"""From the bytes of a text file to its lines."""

import codecs
import re

from ensemble.errors import InputError
from jobs.readers.limits import check_shape

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_LIKELY = re.compile(
    r"(?<![a-z]{2})[‰°±µ²³](?![a-z]{3})|(?<![a-z])[–—“‘]|[”’](?![a-z]{2})"
    r"|(?<=[A-Za-z])[ß-öø-ü]|[ß-öø-üÅÄÖØÜÉ](?=[a-z])"
)
_QUOTED = re.compile(r'(?:^|(?<=[,;\t])) *"(?:[^"]|"")*$')
_STARTS_AS_DATA = re.compile(r"[^,;\t]*[,;\t]\s*[-+]?\.?\d")
_LONGEST_CELL = 30
"""Lines that a quoted cell may span."""


def decode(data: bytes, title: str, encoding: str | None = None) -> tuple[str, str]:
    """Return the text, with every line ending as LF, and the name of its encoding."""
    encoding = encoding or _marked_encoding(data)
    try:
        text, encoding = (data.decode(encoding), encoding) if encoding else _guess(data)
    except LookupError:
        raise InputError(
            f'encoding "{encoding}" is not known. Try "utf-8", "utf-16", "cp1252" or "mac-roman".'
        ) from None
    except UnicodeError as error:
        raise InputError(
            f"{title} is not valid {encoding} ({error}). Save it again as UTF-8, or set encoding."
        ) from None
    if "\0" in text:
        raise InputError(
            f"{title} is damaged, or is not a data file: it is neither text, a workbook, LiPD nor "
            "NetCDF."
        )
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    for old, new in (("\ufeff", ""), ("\u200b", ""), ("\x1a", ""), ("\f", ""), ("\xa0", " ")):
        text = text.replace(old, new)
    return text.replace("−", "-"), encoding


def split_lines(text: str, title: str) -> list[str]:
    """Split text into lines that each hold one whole row.

    A quoted cell that spans lines is joined up, and leaves blank lines so that all keep their
    numbers. A stray quote, such as a ditto mark, is disarmed so that it cannot swallow rows.
    """
    check_shape(title, text.count("\n"), 1)
    lines = text.split("\n")
    if '"' in text:
        for index in [index for index, line in enumerate(lines) if line.count('"') % 2]:
            if lines[index].count('"') % 2 and not _join_quoted(lines, index):
                lines[index] = lines[index].replace('"', "”")
    return lines


def _join_quoted(lines: list[str], start: int) -> bool:
    if not _QUOTED.search(lines[start]):
        return False
    for end in range(start + 1, min(start + _LONGEST_CELL, len(lines))):
        if _STARTS_AS_DATA.match(lines[end].partition('"')[0]):
            return False
        if lines[end].count('"') % 2:
            lines[start : end + 1] = [" ".join(lines[start : end + 1])] + [""] * (end - start)
            return True
    return False


def _marked_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark shows, or the zeros of UTF-16 without one."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:2000]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.4 * len(start) > start.count(0) - high_bytes.count(0) + 1:
            return encoding
    return None


def _guess(data: bytes) -> tuple[str, str]:
    """Decode as UTF-8, or else with the code page that gives the likelier signs and words."""
    try:
        return data.decode("utf-8"), "utf-8"
    except UnicodeDecodeError:
        encoding = max(
            ("cp1252", "mac-roman"),
            key=lambda name: len(_LIKELY.findall(data[:200_000].decode(name, "replace"))),
        )
        return data.decode(encoding, "replace"), encoding
