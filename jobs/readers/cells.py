"""What one cell holds: a number, a mark for a missing value, or text."""

import math
import re
from collections.abc import Iterable

BLANKS = frozenset(
    {"", "nan", "-nan", "na", "n/a", "#n/a", "n.a.", "nd", "n.d.", "null", "none"}
    | {"-", "--", "---", "–", "—", "."}
)
TEXT_MARK = "\ue000"
"""Stands before a number that a workbook holds as text, in a table that is read as written."""
_SIGNS = str.maketrans({"−": "-", "–": "-", "‐": "-", "‑": "-", "－": "-", "d": "e", "D": "e"})
_PLAIN = {
    ".": re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII),
    ",": re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", re.ASCII),
}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{group}'’ \xa0\u202f]\d{{3}})+([{mark}]\d+)?")
    for mark, group in (".,", ",.")
}
_COMMONEST = re.compile(r" *-?[0-9]{1,20}([.,][0-9]+)? *")
_EITHER_WAY = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_DECIMAL = re.compile(r"[-+−–]?[\d.,'’ ]*([.,])\d+([eE][-+]?\d+)?")
_COMMENT = re.compile(r"""\s*"?(#(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?|##+[,;\t]\S)|%)""")


def to_number(cell: str, decimal: str = ".") -> float | None:
    """Return the number in a cell, with or without marks between thousands, or else None."""
    text = cell.strip().translate(_SIGNS)
    if _PLAIN[decimal].fullmatch(text):
        number = float(text.replace(",", "."))
        return number if math.isfinite(number) else None
    if _GROUPED[decimal].fullmatch(text):
        return float(re.sub(rf"[^-\d{decimal}]", "", text).replace(",", "."))
    return None


def is_number(cell: str) -> bool:
    """Say whether a cell is a number with either decimal mark."""
    return bool(_COMMONEST.fullmatch(cell)) or any(to_number(cell, m) is not None for m in ".,")


def is_blank(cell: str) -> bool:
    return cell.strip().lower() in BLANKS


def is_comment(line: str) -> bool:
    """Say whether a line starts with `#` or `%`, other than as a spreadsheet's error value."""
    return _COMMENT.match(line) is not None


def reads_either_way(cell: str) -> bool:
    """Say whether a cell is like 1,234: a little over one, or over a thousand."""
    return _EITHER_WAY.fullmatch(cell.strip()) is not None


def decimal_mark(cells: Iterable[str], default: str = ".") -> str:
    """Return the decimal mark of most of the cells that leave no doubt about it."""
    votes = {".": 0, ",": 0}
    for cell in cells:
        match = _DECIMAL.fullmatch(cell.strip())
        if match and cell.count(match[1]) == 1 and not reads_either_way(cell):
            votes[match[1]] += 1
    return default if votes["."] == votes[","] else max(votes, key=votes.__getitem__)
