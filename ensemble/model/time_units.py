"""Storing units with "since", so that xarray decodes real dates and leaves the rest alone.

xarray refuses a whole store for one array in "years since 1950". It also reads an infinity, and in
most calendars a NaN, as the reference date. Such units are stored with "after", which means the
same to UDUNITS and nothing to xarray.
"""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

GIVEN_UNITS = "given_units"
"""The attribute that holds the units as they were before they were respelled."""
HOLDS_DATES = "holds_dates"
"""The attribute of a respelled array that is dates all the same, with NaN for missing ones."""


def is_since(units: object) -> bool:
    """Say whether xarray would try to decode these units as dates."""
    return isinstance(units, str) and "since" in units


def stored_attributes(
    attributes: Mapping[str, Any], blocks: Iterable[NDArray[Any]] = ()
) -> dict[str, Any]:
    """Change "since" to "after", unless xarray decodes the values in `blocks` correctly."""
    units, calendar = attributes.get("units", ""), attributes.get("calendar")
    if not is_since(units):
        return dict(attributes)
    respelled = {**attributes, "units": units.replace("since", "after"), GIVEN_UNITS: units}
    ends, has_gaps = np.full(2, np.nan), False
    for block in blocks:
        if block.dtype.kind in "fiu":
            values = np.append(ends, block)
            ends = np.array([np.fmin.reduce(values), np.fmax.reduce(values)])
            has_gaps |= bool(np.isnan(block).any())
    if not np.isfinite(ends).all() or (dates := _try_decoding(ends, units, calendar)) is None:
        return respelled
    if has_gaps:
        beside_gap = _try_decoding(np.append(ends, np.nan), units, calendar)
        if beside_gap is None or list(map(str, beside_gap)) != [*map(str, dates), "NaT"]:
            return respelled | {HOLDS_DATES: 1}
    return dict(attributes)


def given_attributes(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Undo `stored_attributes`."""
    given = {key: value for key, value in attributes.items() if key != HOLDS_DATES}
    if GIVEN_UNITS in given:
        given["units"] = given.pop(GIVEN_UNITS)
    return given


def decode_dates(
    values: NDArray[Any], units: str, calendar: str | None, use_cftime: bool | None = None
) -> NDArray[Any]:
    """Decode a vector as xarray does."""
    import xarray as xr

    variable = xr.Variable("time", values, {"units": units, "calendar": calendar})
    return xr.coders.CFDatetimeCoder(use_cftime).decode(variable).values


def _try_decoding(values: NDArray[Any], units: str, calendar: str | None) -> NDArray[Any] | None:
    with warnings.catch_warnings(action="ignore"):
        try:
            return decode_dates(values, units, calendar)
        except (ValueError, OverflowError):
            return None
