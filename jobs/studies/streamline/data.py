"""The maps of `[data.velocity]` and `[data.geometry]`, and the site's place on them."""

import cmath
from collections.abc import Mapping
from functools import partial

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Labelled
from firnfleet.jobs.readers.maps import Map, Tiles
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.streamline.settings import Settings
from firnfleet.physics.flowline.streamlines import Bilinear, trace

GEOMETRY = {"surface": "Surface elevation", "bed": "Bed elevation", "thickness": "Ice thickness"}
PIXELS = 300
"""The most nodes along a side of the copy of the map that a result keeps."""


class Velocity:
    """`[data.velocity]`. Its `field` is vx + i vy in m/yr."""

    def __init__(self, study: Study[Settings]) -> None:
        if "velocity" not in study.job.data:
            raise InputError(
                "The streamline study needs [data.velocity], with a NetCDF file that has vx and vy "
                "along x and y."
            )
        self._map = _open(study, "velocity", {"vx": "m/yr", "vy": "m/yr"})
        self.field = Bilinear(self._map.x, self._map.y, Tiles(self._read))
        site = study.settings.site
        if site and self.field.covers(site) and self.field.covers(site * 1000):
            study.warnings.append(f"{_named(site)} is all but at the origin.{self._hint(site)}")

    def fault_of_site(self, settings: Settings) -> str | None:
        """Say why no line starts at the site, if none does."""
        site, extent = settings.site, self._map.extent
        if not self.field.covers(site):
            fault = "is off data.velocity"
        elif cmath.isnan(self.field(site)):
            fault = "is in a gap of data.velocity"
        elif trace(self.field, site, np.array([0, 1e-6]), settings.bias).ending == "divide":
            fault = "is at rest, so its ice comes from nowhere upstream, on data.velocity"
        else:
            return None
        return f"{_named(site)} {fault}, which has {extent}.{self._hint(site)}"

    def _hint(self, site: complex) -> str:
        """Say what the numbers of a site may be, if they do not seem to be the map's metres."""
        x, y = self._map.x, self._map.y
        if max(x[-1] - x[0], y[-1] - y[0]) < 10_000 and self.field.covers(site / 1000):
            return ' If its axes are in km, add units = { x = "km", y = "km" }.'
        sizes, guesses = sorted([abs(site.real), abs(site.imag)]), []
        if site and self.field.covers(site * 1000):
            guesses.append("km")
        if site and sizes[0] <= 90 and sizes[1] <= 360:
            guesses.append("latitude and longitude")
        mistake = f", not in {' or '.join(guesses)}" if guesses else ""
        return f" Give the site in m, in the map's projection{mistake}."

    def coarse_speed(self, places: NDArray[np.complex128]) -> dict[str, Labelled]:
        """Return the speed at every so many nodes around some places, for the figure."""
        size = max(np.ptp(places.real), np.ptp(places.imag))
        windows = []
        for axis, along in ((self._map.y, places.imag), (self._map.x, places.real)):
            margin = max(0.1 * size, (0.6 * size - np.ptp(along)) / 2)
            first, last = np.searchsorted(axis, [along.min() - margin, along.max() + margin])
            first, last = max(int(first) - 2, 0), min(int(last) + 2, len(axis))
            windows.append(slice(first, last, -((first - last) // PIXELS)))
        rows, columns = windows
        speed = np.abs(self._read(rows, columns))
        return {
            "map_x": Labelled(self._map.x[columns], "m", "x of the map", ("map_x",)),
            "map_y": Labelled(self._map.y[rows], "m", "y of the map", ("map_y",)),
            "map_speed": Labelled(speed, "m/yr", "Speed on the map", ("map_y", "map_x")),
        }

    def _read(self, rows: slice, columns: slice) -> NDArray[np.complex128]:
        return self._map.read("vx", rows, columns) + 1j * self._map.read("vy", rows, columns)


def read_geometry(study: Study[Settings]) -> dict[str, Bilinear]:
    """Return those of the surface, the bed and the thickness (m) that `[data.geometry]` has."""
    if "geometry" not in study.job.data:
        return {}
    heights = _open(study, "geometry", dict.fromkeys(GEOMETRY, "m"), optional=True)
    fields = {
        role: Bilinear(heights.x, heights.y, Tiles(partial(heights.read, role)))
        for role in GEOMETRY
        if role in heights
    }
    if "thickness" not in fields and len(fields) < 2:
        raise InputError(
            "data.geometry needs a surface and a bed, or a thickness. "
            'Add columns = { surface = "NAME", bed = "NAME" } or { thickness = "NAME" }.'
        )
    if not next(iter(fields.values())).covers(site := study.settings.site):
        raise InputError(
            f"{_named(site)} is off data.geometry, which has {heights.extent}. Both maps need the "
            'same projection. If its axes are in km, add units = { x = "km", y = "km" }.'
        )
    return fields


def _open(
    study: Study[Settings], name: str, roles: Mapping[str, str], *, optional: bool = False
) -> Map:
    source, key = study.job.data[name], f"data.{name}"
    if unused := sorted(source.dialect.keys() - {"missing"}) + ["sheet"] * bool(source.sheet):
        raise InputError(f"{key}.{unused[0]}: this is for a table, and not for a map. Remove it.")
    opened = Map(
        source.file,
        roles,
        key=key,
        names=source.columns,
        units=source.units,
        missing=source.missing,
        optional=optional,
    )
    study.data_citations.extend(filter(None, [opened.citation]))
    return opened


def _named(site: complex) -> str:
    return f"The site at site_x = {site.real:.10g}, site_y = {site.imag:.10g}"
