"""Sort and check the rows of `[data.layers]`, and make a `Record` of them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.readers import Column, Table
from firnfleet.jobs.studies.layers.record import FEWEST_LAYERS, Record
from firnfleet.jobs.studies.layers.settings import Settings
from firnfleet.physics.arrays import Array, Indices

COLUMNS = {
    "year": Column("CE", required=False),
    "age": Column("yr BP", required=False),
    "ice_depth": Column("m", required=False, names=("ice equivalent depth", "ice_equiv_depth")),
    "depth": Column("m", required=False),
    "density": Column("kg/m3", required=False),
    "year_sd": Column("yr", required=False, names=("age_sd", "counting_error")),
}


@dataclass(frozen=True)
class Rows:
    """The rows of `table` that are used, from the youngest down, with their years and depths."""

    table: Table
    numbers: Indices
    years: Indices
    depths: Array
    side: str
    """Whether a depth is that of the "top" or the "bottom" of its year's layer."""

    def where(self, index: int) -> str:
        return self.table.where(int(self.numbers[index]))

    def column(self, role: str) -> Array:
        """Return another column, with its empty cells filled from their neighbours."""
        values = self.table[role][self.numbers]
        known = np.isfinite(values)
        if not known.any():
            raise InputError(f"data.layers: the column {role} is empty in the rows that are used.")
        return np.interp(self.depths, self.depths[known], values[known])


def sort_rows(table: Table, settings: Settings, note: Callable[[str], None]) -> Rows:
    """Return the complete rows, and refuse repeated years and depths out of order."""
    dates, max_depth = _dates(table), settings.max_depth
    depths = table[_either(table, "ice_depth", "depth")]
    complete = np.isfinite(dates) & np.isfinite(depths)
    if not complete.all():
        first = table.where(int(np.argmin(complete)))
        note(f"Rows without a date or a depth are left out: {np.sum(~complete)}, from {first}.")
    numbers = np.flatnonzero(complete & (depths <= (max_depth or np.inf)))
    if numbers.size < FEWEST_LAYERS:
        raise InputError(
            f"data.layers: only {numbers.size} rows have a date and a depth"
            f"{' within max_depth' if max_depth else ''}. At least {FEWEST_LAYERS} are needed."
        )
    numbers = numbers[np.argsort(-dates[numbers], kind="stable")]
    elapsed = dates[numbers[0]] - dates[numbers]
    whole = np.floor(elapsed + 0.5).astype(int)
    if (rounded := np.sum(np.abs(elapsed - whole) > 0.01)) > 0:
        note(f"{rounded} dates are rounded to a whole number of years before the youngest.")
    side = settings.depth_at or ("top" if depths[numbers[0]] == 0 else "bottom")
    if settings.depth_at is None:
        note(f"Each depth is taken as the {side} of its year's layer. Set depth_at if it is not.")
    years = int(np.floor(dates[numbers[0]] + 1e-6)) - whole
    rows = Rows(table, numbers, years, depths[numbers], side)
    _check_order(rows)
    return rows


def make_record(
    rows: Rows, ice_depths: Array, settings: Settings, note: Callable[[str], None]
) -> Record:
    """Return the record of `rows`, with the surface added if they do not start there."""
    years = rows.years - (rows.side == "bottom")
    last_year = _surface_year(rows, int(years[0]), ice_depths, settings.last_year)
    year_sd = _year_sd(rows, last_year - years, settings.counting_error)
    if ice_depths[0] > 0:
        years = np.append(last_year, years)
        ice_depths, year_sd = np.append(0.0, ice_depths), np.append(0.0, year_sd)
    record = Record(years[::-1].copy(), ice_depths[::-1].copy(), year_sd[::-1].copy())
    if shared := record.spans[record.spans > 1].sum():
        note(f"{shared} years have no row of their own, and share the ice between two rows.")
    return record


def check_above_bed(rows: Rows, ice_depths: Array, thickness: float) -> None:
    """Refuse a layer at or below the bed."""
    if ice_depths[-1] >= thickness:
        index = int(np.argmax(ice_depths >= thickness))
        raise InputError(
            f"{rows.where(index)}: the ice-equivalent depth {ice_depths[index]:g} m is not above "
            f"the bed, at a thickness of {thickness:g} m. Correct parameters.thickness, which is "
            "in m of ice, or leave out the deep rows with parameters.max_depth."
        )


def _either(table: Table, preferred: str, other: str) -> str:
    if preferred not in table and other not in table:
        raise InputError(
            f"data.layers: there is no column for {preferred} or {other}. Name one, as in "
            f'columns = {{ {preferred} = "NAME" }}.'
        )
    return preferred if preferred in table else other


def _dates(table: Table) -> Array:
    return table["year"] if _either(table, "year", "age") == "year" else 1950 - table["age"]


def _check_order(rows: Rows) -> None:
    years, depths = rows.years, rows.depths
    if (repeated := np.diff(years) == 0).any():
        index = int(np.argmax(repeated))
        raise InputError(
            f"{rows.where(index + 1)}: the year {years[index]} is repeated from "
            f"{rows.where(index)}. Give each year one row."
        )
    if (reversed_ := np.diff(depths) <= 0).any():
        index = int(np.argmax(reversed_))
        raise InputError(
            f"{rows.where(index + 1)}: the depths are out of order. The year {years[index + 1]} "
            f"at {depths[index + 1]:g} m must lie deeper than {years[index]} at "
            f"{depths[index]:g} m ({rows.where(index)}). Correct one of the two rows."
        )
    if depths[0] < 0:
        raise InputError(f"{rows.where(0)}: the depth {depths[0]:g} m is above the surface.")


def _surface_year(rows: Rows, youngest: int, depths: Array, last_year: int | None) -> int:
    """Return the year of the surface layer. `youngest` is that of the layer below `depths[0]`."""
    least = youngest + int(depths[0] > 0)
    if last_year is None:
        typical = np.median(np.diff(depths[:11]) / -np.diff(rows.years[:11]))
        if depths[0] > 4 * typical:
            raise InputError(
                f"{rows.where(0)}: the youngest row lies {depths[0] / typical:.0f} layers below "
                "the surface. Give the year of the surface as parameters.last_year."
            )
        return least
    if last_year < least or (depths[0] == 0 and last_year > least):
        raise InputError(
            f"parameters.last_year is {last_year}, but {rows.where(0)} holds a layer of {least}"
            f"{' at the surface' if depths[0] == 0 else ''}. Correct or remove last_year."
        )
    return last_year


def _year_sd(rows: Rows, ages: Indices, counting_error: float | None) -> Array:
    """Return the dating error of each row: the column's, or a random walk to `counting_error`."""
    if counting_error is not None or "year_sd" not in rows.table:
        year_sd = (counting_error or 0.0) * np.sqrt(ages / ages[-1])
    else:
        year_sd = np.maximum.accumulate(np.abs(rows.column("year_sd")))
    if year_sd[-1] ** 2 > ages[-1]:
        source = rows.where(-1) if counting_error is None else "parameters.counting_error"
        raise InputError(
            f"{source}: an error of {year_sd[-1]:.3g} years in {ages[-1]} means that every layer "
            f"is miscounted. Give one standard deviation, of at most {np.sqrt(ages[-1]):.0f} years."
        )
    return year_sd
