"""The values in a column of a table of members: all of one type, and none missing."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.readers.cells import TEXT_MARK, is_blank, is_number
from firnfleet.jobs.readers.sheet import Field, Sheet

_PADDED = re.compile(r"0\d+")
_MISSPELT = re.compile(r"[-+]?(?=.*\d)[\dOolI]*[.,][\dOolI]+|\(\d+[.,]\d+\)|\d+[.,]\d+-")
_NUMBER_LIKE = re.compile(r"(?=.*\d)[-+<>~()\dOolIeE.,?*%\s]+|[-+]?\d+ \S+|#\S+[!?]|[-+]?[Ii]nf")


def refuse_totals(sheet: Sheet) -> None:
    """Refuse a last row that is called a total and adds up those above: it may be no member."""
    if any(str(field.cells[-1]).strip(" :").lower() in ("total", "sum") for field in sheet.fields):
        columns = (f.numbers for f in sheet.fields if np.isfinite(f.numbers[-1]))
        if any(np.isclose(np.nansum(column[:-1]), column[-1], rtol=1e-3) for column in columns):
            raise InputError(
                f"{sheet.where(-1)} looks like a row of totals. Remove it or, if it is a member, "
                "move it up."
            )


class MemberColumn:
    """A column of a `Sheet` that was read as written. Its types are int, float, bool and text."""

    def __init__(self, sheet: Sheet, field: Field) -> None:
        self._sheet = sheet
        cells = [" ".join(cell.split()) if isinstance(cell, str) else "" for cell in field.cells]
        self._is_marked_text = all(cell.startswith(TEXT_MARK) for cell in cells)
        self._cells = [cell.removeprefix(TEXT_MARK) for cell in cells]
        self._field = replace(field, cells=np.array(self._cells, dtype=object))
        if "" in self._cells:
            raise self._fault(self._cells.index(""), "is empty. Every member needs a value")

    def written_type(self, expected: str | None = None) -> str:
        """Return the type of the cells. The `expected` one settles what their form leaves open."""
        cells, numbers = self._cells, self._field.numbers
        if expected == "text":
            return "text"
        if all(cell.lower() in ("true", "false") for cell in cells):
            return "bool"
        words = [cells[row] for row in np.flatnonzero(~np.isfinite(numbers))]
        if words:
            return "float" if self._are_typos(words, expected) else "text"  # `values` names them
        if not expected and (self._is_marked_text or any(map(_PADDED.fullmatch, cells))):
            return "text"
        if expected == "float" and self._sheet.format == "workbook":  # which stores 2.0 as 2
            return "float"
        return "int" if all(map(self._is_written_whole, cells)) else "float"

    def values(self, kind: str) -> list[Any]:
        """Return the cells as values of a type, or name the first that is none."""
        cells = self._cells
        if kind == "text":
            return cells
        if kind == "bool":
            self._require([cell.lower() in ("true", "false") for cell in cells], "true or false")
            return [cell.lower() == "true" for cell in cells]
        numbers = self._field.numbers
        self._require(np.isfinite(numbers), "a number")
        if kind == "float":
            return numbers.tolist()
        self._require(numbers % 1 == 0, "a whole number")
        whole = [int(number) for number in numbers.tolist()]
        for row in np.flatnonzero(np.abs(numbers) >= 2**53):  # where a float drops digits
            if self._is_written_whole(cells[row]):
                whole[row] = int(re.sub(r"\D", "", cells[row])) * (1 if whole[row] > 0 else -1)
        return whole

    def _is_written_whole(self, cell: str) -> bool:
        return self._field.own_decimal not in cell and not re.search("[eEdD]", cell)

    def _are_typos(self, words: list[str], expected: str | None) -> bool:
        """Say whether `words` are faulty cells in a column of numbers, rather than names."""
        numbers = self._field.numbers[np.isfinite(self._field.numbers)]
        if not numbers.size:
            return all(_MISSPELT.fullmatch(word) or is_number(word) for word in words)
        are_measured = np.any((numbers < 0) | (numbers % 1 != 0))
        if expected or (are_measured and numbers.size >= len(words)):
            return True
        return all(_NUMBER_LIKE.fullmatch(w) or is_blank(w) or w == self._field.name for w in words)

    def _require(self, is_right: Any, what: str) -> None:
        for row in np.flatnonzero(np.logical_not(is_right))[:1]:
            cell, mark = self._cells[row], self._field.own_decimal
            if what == "a number" and is_number(cell):
                advice = f'Write it with the decimal mark "{mark}" and nothing between thousands'
                raise self._fault(row, f"has '{cell}', which is in doubt. {advice}")
            advice = 'Correct it or, for a column of names, set sweep.columns.PARAMETER = "text"'
            raise self._fault(row, f"has '{cell}', which is not {what}. {advice}")

    def _fault(self, row: int, problem: str) -> InputError:
        return InputError(f"{self._sheet.where(row)}, column '{self._field.name}' {problem}.")
