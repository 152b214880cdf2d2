"""The Zarr store and the decoder of dates through which `open_result` reads."""

import hashlib
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing  # as xarray's guide to writing a back end has it
from zarr.storage import LocalStore

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.time_units import (
    HOLDS_DATES,
    decode_dates,
    given_attributes,
    is_since,
)


class SingleMergeStore(LocalStore):
    """A store that refuses to read once another merge has replaced the result."""

    def __init__(self, root: Path, *, read_only: bool = True) -> None:
        super().__init__(root.absolute(), read_only=read_only)
        self._stat, self._merge = self._stat_of_root(), self._digest_of_merge()

    async def get(self, *arguments: Any, **options: Any) -> Any:
        while True:  # a read during an equal merge's rename may have found no file
            before, found = self._stat, await super().get(*arguments, **options)
            if self._check() == before:
                return found

    def get_sync(self, *arguments: Any, **options: Any) -> Any:
        while True:
            before, found = self._stat, super().get_sync(*arguments, **options)
            if self._check() == before:
                return found

    def _check(self) -> tuple[int, ...]:
        """Raise if the result is no longer the one opened. Return the `stat` of its root."""
        try:
            stat = self._stat_of_root()
            is_same = stat == self._stat or self._digest_of_merge() == self._merge
        except FileNotFoundError:
            is_same = False
        if not is_same:
            raise InputError(f"{self.root} was replaced or removed after opening. Open it again.")
        self._stat = stat
        return stat

    def _stat_of_root(self) -> tuple[int, ...]:
        found = (self.root / "zarr.json").stat()
        return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns

    def _digest_of_merge(self) -> bytes:
        """Adding a group rewrites the root's metadata, but keeps these attributes."""
        attributes = json.loads((self.root / "zarr.json").read_bytes()).get("attributes", {})
        telling = [attributes.get(key) for key in ("summary", "provenance")]
        return hashlib.sha256(json.dumps(telling, sort_keys=True).encode()).digest()


class DateCoder(xr.coders.CFDatetimeCoder):
    """Decodes what are dates, lazily, and leaves all else as numbers in the units given."""

    def decode(self, variable: xr.Variable, name: Any = None) -> xr.Variable:
        stored, given = variable.attrs, variable.copy(deep=False)
        given.attrs = given_attributes(stored)
        if HOLDS_DATES not in stored:
            is_statistic = {"statistic", "prior_percent"}.intersection(variable.dims)
            if is_statistic or "parameter" in stored or not is_since(stored.get("units")):
                return given
            try:
                with warnings.catch_warnings(action="ignore"):
                    decoded = super().decode(given, name)
            except ValueError:
                return given
            if decoded.dtype.kind == "M":
                return decoded
        coding = {key: given.attrs.pop(key) for key in ("units", "calendar") if key in given.attrs}
        dates = _CftimeArray(variable, coding["units"], coding.get("calendar"))
        lazy = indexing.LazilyIndexedArray(dates)
        return xr.Variable(variable.dims, lazy, given.attrs, variable.encoding | coding)


class _CftimeArray(BackendArray):
    """Numbers read as cftime dates. NaN stays NaN, where xarray would give the reference date."""

    def __init__(self, numbers: xr.Variable, units: str, calendar: str | None) -> None:
        self.shape, self.dtype = numbers.shape, np.dtype(object)
        self._numbers, self._units, self._calendar = numbers, units, calendar

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> NDArray[Any]:
        numbers = self._numbers[key].values
        dates, given = numbers.astype(object), np.isfinite(numbers)
        if given.any():
            dates[given] = decode_dates(numbers[given], self._units, self._calendar, True)
        return dates
