"""The numbers of a column, with its missing values blanked and counted."""

import json
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.readers.cells import is_number, reads_either_way, to_number
from firnfleet.jobs.readers.sheet import Field, Sheet, counted

USUAL_CODES = (-999.0, -999.9, -999.99, -999.999, -9999.0, -9999.9, -9999.99, -99999.0)
"""Missing wherever they do not fit among their neighbours."""
OTHER_CODES = (-99, -99.9, -99.99, -99.999, 99.99, 999, 999.9, 999.99, 9999, 99999, 999999)
"""Missing only if they lie far from all other values of the column."""


def read_numbers(sheet: Sheet, field: Field, role: str = "") -> tuple[Array, dict[str, int]]:
    """Return a column's numbers, and how many are blank or have each code. A `role` is noted."""
    values = field.numbers.copy()
    if (faulty := np.flatnonzero(np.isinf(values))).size:
        raise _not_a_number(sheet, field, faulty)
    missing = Counter(blank=int(np.count_nonzero(np.isnan(values))))

    def blank(code: float, rows: NDArray[np.int64]) -> None:
        values[rows] = np.nan
        missing[f"coded {code:.10g}"] += rows.size

    for declared in field.missing:
        if (code := to_number(str(declared).replace(",", "."))) is not None:
            blank(code, np.flatnonzero(values == code))
    if field.has_usual_codes:
        low = np.flatnonzero(values <= max(USUAL_CODES))
        coded = low[np.isin(values[low], USUAL_CODES)]
        fits = _fit_among_neighbours(values, coded)
        for row in coded[fits][: bool(role)]:
            sheet.notes.append(
                f"{role} = {values[row]:.10g} at {sheet.place(row)} fits its neighbours and is "
                f"kept. If it marks a missing value, add missing = [{values[row]:.10g}]."
            )
        for code in USUAL_CODES:
            blank(code, coded[~fits & (values[coded] == code)])
        for code in list(_outlying_codes(values)):
            blank(code, np.flatnonzero(values == code))
    if role and (total := missing.total()):
        tally = ", ".join(f"{count} {mark}" for mark, count in (+missing).items())
        rows = counted(values.size, "row")
        sheet.notes.append(f"{role} is missing in {total} of {rows} ({tally}).")
    return values, dict(+missing)


def _fit_among_neighbours(values: Array, rows: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Say which of `rows` continue their series, as the year -999 does between -998 and -1000."""
    if not rows.size:
        return np.zeros(0, dtype=bool)
    others = np.pad(values, 2, constant_values=np.nan)
    others[rows + 2] = np.nan
    value = values[rows]
    far_before, before, after, far_after = (others[rows + shift] for shift in (0, 1, 3, 4))
    between = (before - value) * (after - value) < 0
    in_step = np.isclose(2 * before - far_before, value) | np.isclose(2 * after - far_after, value)
    return between | in_step


def _outlying_codes(values: Array) -> Iterator[float]:
    for extreme in (np.fmin.reduce(values), np.fmax.reduce(values)):
        if extreme in OTHER_CODES:
            rest = values[np.isfinite(values) & (values != extreme)]
            if rest.size >= 5 and np.abs(rest - extreme).min() > 2 * np.ptp(rest):
                yield float(extreme)


def _not_a_number(sheet: Sheet, field: Field, rows: NDArray[np.int64]) -> InputError:
    row = int(rows[0])
    cell = str(field.cells[row]).strip()
    if reads_either_way(cell):
        advice = 'It may be decimals or thousands: set decimal = "," or decimal = ".".'
    elif is_number(cell):
        advice = f'The decimal mark elsewhere is "{field.own_decimal}". Correct the cell.'
    elif len(sheet.fields) > 1 and not any(np.isfinite(f.numbers[row]) for f in sheet.fields):
        advice = "Start a remark with #, or put a blank line above it if a new table starts there."
    elif re.search(r"\d", cell) and not cell.startswith("#"):
        advice = "Write the number alone, as in -35.2, or leave the cell blank."
    else:
        code = json.dumps(cell, ensure_ascii=False)
        advice = f"Correct it or, if it marks a missing value, add missing = [{code}]."
    more = f" ({rows.size - 1} more in this column)" if rows.size > 1 else ""
    return InputError(
        f"{sheet.where(row)}, {field.label}: '{cell[:60]}' is not a number{more}. {advice}"
    )
