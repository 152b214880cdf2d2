"""Conversion of one output to its stored form: an array of floats or texts, and a label."""

import datetime
import numbers
import os
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

TEXT = np.dtypes.StringDType()
TIME_UNITS = "seconds since 1970-01-01"
"""Dates are stored as floats in these units, by which xarray knows them."""
NUMPY_CALENDAR = "proleptic_gregorian"
EXACT_UP_TO = 2**53
"""A 64-bit float holds every whole number up to this one."""


class Label(NamedTuple):
    """The metadata of an output. `kind` is number, text or time, and None means not given."""

    kind: str = "number"
    dims: tuple[str, ...] | None = None
    units: str | None = None
    long_name: str | None = None
    coordinate: bool = False
    whole: bool = False
    """Whether a coordinate was given as integers."""
    calendar: str | None = None
    standard_name: str | None = None
    bounds: str | None = None
    """The coordinate that holds the edges of an axis's cells, as in the CF conventions."""

    def agrees_with(self, other: "Label") -> bool:
        """Say whether the kinds match, and the dims, units and calendar where both give them."""
        pairs = (self.dims, other.dims), (self.units, other.units), (self.calendar, other.calendar)
        return self.kind == other.kind and all(None in pair or pair[0] == pair[1] for pair in pairs)


PLAIN = Label()
Output = tuple[NDArray[Any], Label]


def convert(name: str, value: Any, *, coordinate: bool = False) -> Output:
    """Copy a value into its stored form, or raise `TypeError`.

    A coordinate may hold objects of any type, which are stored as texts.
    """
    try:
        array = np.asarray(value)
        if array.ndim > 1 and isinstance(value, list | tuple):
            value = np.ma.asarray(value) if any(map(np.ma.isMaskedArray, value)) else value
        values, label = _from_array(array, coordinate)
    except (TypeError, ValueError, OverflowError):
        raise TypeError(
            f"The output {name} is not a real number, a text or a date, nor an array of them."
        ) from None
    if np.ma.isMaskedArray(value):
        values[np.ma.getmaskarray(value)] = "" if label.kind == "text" else np.nan
    may_be_whole = label.kind == "number" and getattr(value, "dtype", None) not in ("f4", "f8")
    if may_be_whole and (large := np.abs(values) >= EXACT_UP_TO).any():
        # A table is cast by itself, as NumPy would first make floats of its integers.
        items = np.asarray(value.astype(object) if hasattr(value, "astype") else value, object)
        for item in items[large]:
            if isinstance(item, numbers.Integral) and int(item) != float(item):
                raise TypeError(
                    f"The output {name} holds {item}, which a 64-bit float would round. "
                    "Return it as text or, if rounding does no harm, as a float."
                )
        label = label._replace(whole=False)
    return values, label


def _from_array(array: NDArray[Any], coordinate: bool) -> Output:
    match array.dtype.kind:
        case "O":
            return _from_objects(array, coordinate)
        case "U" | "T":
            return _texts(array), Label("text")
        case "S":
            return _texts(np.strings.decode(array, errors="backslashreplace")), Label("text")
        case "M":
            # Microseconds would overflow at 292,000 years.
            dates = array.astype("M8[s]" if np.can_cast(array.dtype, "M8[s]") else "M8[us]")
            seconds = (dates - np.datetime64(0, "s")) / np.timedelta64(1, "s")
            return np.asarray(seconds), Label("time", units=TIME_UNITS, calendar=NUMPY_CALENDAR)
        case "m":
            return np.asarray(array / np.timedelta64(1, "s")), Label(units="s")
    floats = array.astype(float, casting="same_kind")
    return floats, Label(whole=True) if coordinate and array.dtype.kind in "iu" else PLAIN


def _from_objects(array: NDArray[Any], coordinate: bool) -> Output:
    items = [None if _is_missing(item) else item for item in array.flat]
    given = [item for item in items if item is not None]
    if all(isinstance(item, numbers.Real | np.bool_) for item in given):
        plain = np.array([np.nan if item is None else item for item in items], dtype=float)
    elif all(isinstance(item, datetime.date) for item in given):
        plain = np.array([_in_utc(item) for item in items], dtype="datetime64[us]")
    elif all(hasattr(item, "calendar") for item in given):  # cftime's dates
        epoch = given[0].replace(year=1970, month=1, day=1, hour=0, minute=0, second=0)
        epoch = epoch.replace(microsecond=0)
        seconds = [np.nan if item is None else (item - epoch).total_seconds() for item in items]
        label = Label("time", units=TIME_UNITS, calendar=epoch.calendar)
        return np.reshape(seconds, array.shape), label
    elif coordinate or all(isinstance(item, str | os.PathLike) for item in given):
        plain = np.array(["" if item is None else _encodable(item) for item in items], dtype=TEXT)
    else:
        raise TypeError
    return _from_array(plain.reshape(array.shape), coordinate)


def _is_missing(item: Any) -> bool:
    nan = isinstance(item, float) and item != item
    return nan or item is None or type(item).__name__ in ("NAType", "NaTType")


def _in_utc(date: Any) -> Any:
    aware = getattr(date, "tzinfo", None)
    return date.astimezone(datetime.UTC).replace(tzinfo=None) if aware else date


def _texts(array: NDArray[Any]) -> NDArray[Any]:
    return np.array([_encodable(item) for item in array.flat], dtype=TEXT).reshape(array.shape)


def _encodable(item: object) -> str:
    return str(item).encode(errors="backslashreplace").decode()
