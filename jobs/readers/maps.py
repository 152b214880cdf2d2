"""NetCDF maps on projected axes, which may be far larger than memory and are read in tiles."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.errors import InputError, nearest
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.readers.array_files import citation_in
from firnfleet.jobs.readers.units import parse_unit

TILE, MOST_TILES = 256, 64
"""The side of a tile in nodes, and how many are kept: 64 MB of velocities."""

_NAMES = {
    "x": ("projection_x_coordinate", "easting"),
    "y": ("projection_y_coordinate", "northing"),
    "vx": ("land_ice_surface_x_velocity", "land_ice_surface_easting_velocity"),
    "vy": ("land_ice_surface_y_velocity", "land_ice_surface_northing_velocity"),
    "surface": ("surface_altitude", "surface_topography"),
    "bed": ("bedrock_altitude", "bed_topography"),
    "thickness": ("land_ice_thickness", "ice_thickness"),
}
"""The other names, or standard names, of each role."""
_GEOGRAPHIC = {"lat", "latitude", "lon", "long", "longitude"}
_REPROJECT = "Project the map first, as to polar stereographic, with its velocities along x and y."
_CODES = (-9999, -32767, -32768, -99999)
_HUGE = 1e9
"""Like the codes, values beyond this mark gaps in maps that declare no fill value."""


class Map:
    """The fields of a file, by role. `x` and `y` (m) rise, whatever the order in the file.

    `roles` gives the unit of each field that is wanted, m or m/yr, which is also that of a field
    that states none. Unless they are `optional`, all must be there. The other arguments are as for
    `read_table`. The file is open only while it is read.
    """

    def __init__(
        self,
        file: Path,
        roles: Mapping[str, str],
        *,
        key: str,
        names: Mapping[str, str | int],
        units: Mapping[str, str],
        missing: list[float | str] | None = None,
        optional: bool = False,
    ) -> None:
        self._file, self._title = file, f"[{key}] {file.name}"
        wanted = {"x": "m", "y": "m", **roles}
        for part, given in (("columns", names), ("units", units)):
            if unknown := [role for role in given if role not in wanted]:
                hint = nearest(unknown[0], wanted)
                raise InputError(f"{key}.{part} has an unknown role '{unknown[0]}'. {hint}")
        if any(isinstance(code, str) for code in missing or ()):
            raise InputError(f"{key}.missing: the gaps of a map are marked by numbers.")
        self._codes = [*(missing or ()), *(_CODES if missing != [] else ())]
        self._dataset = self._open()
        with self._reading():
            self.citation = citation_in(self._dataset.attrs)
            needed = {"x", "y", *names, *units} if optional else wanted
            found = {role: self._find(role, names.get(role), role in needed) for role in wanted}
            self._names = {role: name for role, name in found.items() if name}
            if len(set(self._names.values())) < len(self._names):
                raise InputError(f"{key}.columns gives one variable two roles: {self._names}.")
            self._scales = self._find_scales(wanted, units)
            self._order: dict[str, slice] = {}  # by dimension, that of y first
            self.y, self.x = self._axis("y"), self._axis("x")
            self._fields = {role: self._field(role) for role in roles if role in self._names}

    def __contains__(self, role: object) -> bool:
        return role in self._fields

    @property
    def extent(self) -> str:
        """The map's edges, for a message."""
        x, y = self.x, self.y
        return f"x from {x[0]:.0f} to {x[-1]:.0f} m and y from {y[0]:.0f} to {y[-1]:.0f} m"

    def read(self, role: str, rows: slice, columns: slice) -> Array:
        """Return part of a field along (y, x), with NaN in its gaps."""
        window = dict(zip(self._order, (rows, columns), strict=True))
        with self._reading():
            stored = self._fields[role].isel(window).load().transpose(*window).values
        codes = np.array(self._codes, np.result_type(stored, np.float32))  # rounded as the map is
        is_gap = np.isin(stored, codes) | (np.abs(stored) >= _HUGE)
        return np.where(is_gap, np.nan, stored.astype(float) * self._scales[role])

    def _open(self) -> Any:
        import xarray as xr

        options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}
        try:
            self._store = xr.backends.NetCDF4DataStore.open(self._file)
            with closing(self._store):
                dataset = xr.open_dataset(self._store, **options)
        except (OSError, ValueError) as error:
            raise InputError(
                f"{self._title} is not a NetCDF file, or is damaged "
                f"({getattr(error, 'strerror', error)}). Convert a GeoTIFF or a table first."
            ) from None
        with self._file.open("rb") as stream:
            is_classic = stream.read(3) == b"CDF"  # whose lost end the library would read as zeros
        stored = (
            each.size * each.encoding["dtype"].itemsize for each in dataset.variables.values()
        )
        if is_classic and self._file.stat().st_size < sum(stored):
            raise InputError(f"{self._title} is cut short. Get it again.")
        return dataset

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with closing(self._store):  # which xarray opens again on demand
                yield
        except (OSError, RuntimeError) as error:
            raise InputError(f"{self._title} is damaged, and cannot be read ({error}).") from None

    def _find(self, role: str, given: str | int | None, needed: bool) -> str | None:
        """Return the name of a role's variable."""
        variables = self._dataset.variables
        if isinstance(given, int):
            raise InputError(f"{self._title}: columns.{role} needs a variable's name, not {given}.")
        if given in variables:
            return given
        matches = [name for name in variables if name.lower() == (given or role).lower()]
        if not (matches or given):
            matches = [
                name
                for name, variable in variables.items()
                if {name.lower(), str(variable.attrs.get("standard_name"))} & set(_NAMES[role])
            ]
        advice = f'Add columns = {{ {role} = "NAME" }}, with one of'
        if len(matches) > 1:
            raise InputError(f"{self._title} has several {role}. {advice} {', '.join(matches)}.")
        if matches or not needed:
            return next(iter(matches), None)
        if given:
            raise InputError(f"{self._title} has no '{given}'. {nearest(given, variables)}")
        if role in ("x", "y") and _GEOGRAPHIC & {dim.lower() for dim in self._dataset.dims}:
            raise InputError(f"{self._title} lies along latitude and longitude. {_REPROJECT}")
        raise InputError(f"{self._title} has no {role}. {advice} {', '.join(variables)}.")

    def _find_scales(self, wanted: Mapping[str, str], units: Mapping[str, str]) -> dict[str, float]:
        """Return the factor that takes each variable to m or m/yr."""
        stated, scales = {}, {}
        for role, name in self._names.items():
            attributes = {key.lower(): text for key, text in self._dataset[name].attrs.items()}
            text = stated[role] = units.get(role, str(attributes.get("units", ""))).strip()
            if role in ("x", "y") and (name.lower() in _GEOGRAPHIC or "degree" in text.lower()):
                raise InputError(f"{self._title}: {name} is a latitude or longitude. {_REPROJECT}")
            unit, target = parse_unit(text or wanted[role]), parse_unit(wanted[role])
            if not (unit and target and unit.kind == target.kind) or unit.of_water:
                raise InputError(
                    f"{self._title}: {name} is in '{text}', which cannot be converted to "
                    f'{wanted[role]}. Give its unit, as in units = {{ {role} = "{wanted[role]}" }}.'
                )
            scales[role] = unit.scale
        for group in ({"x", "y"}, stated.keys() - {"x", "y"}):
            silent = sorted(role for role in group if not stated[role])
            if silent and (others := sorted(role for role in group if scales[role] != 1)):
                raise InputError(
                    f"{self._title}: {others[0]} is in {stated[others[0]]}, but {silent[0]} states "
                    f'no unit. Add it, as in units = {{ {silent[0]} = "{stated[others[0]]}" }}.'
                )
        return scales

    def _axis(self, role: str) -> Array:
        name = self._names[role]
        variable = self._dataset.variables[name]
        is_axis = variable.ndim == 1 and variable.dims[0] not in self._order
        if not (is_axis and variable.size > 1 and variable.dtype.kind in "fiu"):
            raise InputError(
                f"{self._title}: {name} is not an axis of a grid, which has two or more numbers "
                f"along a dimension of its own. It has {dict(variable.sizes)}."
            )
        values = variable.values.astype(float) * self._scales[role]
        order = self._order[variable.dims[0]] = slice(
            None, None, -1 if values[0] > values[1] else 1
        )
        if not (np.isfinite(values).all() and (np.diff(values[order]) > 0).all()):
            raise InputError(
                f"{self._title}: {name} has gaps, repeats or turns back. Sort the map."
            )
        return values[order]

    def _field(self, role: str) -> Any:
        """Return a field, still unread, on the two rising axes alone."""
        name = self._names[role]
        variable = self._dataset.variables[name]
        if not (self._order.keys() <= set(variable.dims) and variable.dtype.kind in "fiu"):
            raise InputError(
                f"{self._title}: {name} is not a field of numbers along "
                f"{' and '.join(self._order)}. It has {dict(variable.sizes)}."
            )
        others = {dim: size for dim, size in variable.sizes.items() if dim not in self._order}
        for dim, size in others.items():
            if size != 1:
                raise InputError(
                    f"{self._title}: {name} has {size} maps along {dim}. Save one of them, or "
                    "their mean, as a file of its own."
                )
        return variable.isel(dict.fromkeys(others, 0) | self._order)


class Tiles:
    """The nodes of a map by [row, column]. `read` is asked for a tile when one is first needed."""

    def __init__(self, read: Callable[[slice, slice], NDArray[Any]]) -> None:
        @lru_cache(MOST_TILES)
        def tile(*position: int) -> NDArray[Any]:
            return read(*(slice(at * TILE, (at + 1) * TILE) for at in position))

        self._tile = tile

    def __getitem__(self, node: tuple[int, int]) -> Any:
        row, column = node
        return self._tile(row // TILE, column // TILE)[row % TILE, column % TILE]
