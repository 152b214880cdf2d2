"""Convert real depths to ice-equivalent depths, by measured densities or by Herron-Langway."""

from collections.abc import Callable

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.readers import Column, Table
from firnfleet.jobs.studies.layers.rows import Rows
from firnfleet.jobs.studies.layers.settings import Settings
from firnfleet.physics.arrays import Array
from firnfleet.physics.constants import ICE_DENSITY
from firnfleet.physics.firn.densification import herron_langway_ice_depth
from firnfleet.physics.firn.ice_equivalent import ice_equivalent_depth, porosity_at

COLUMNS = {"depth": Column("m"), "density": Column("kg/m3")}


def ice_equivalent_depths(
    rows: Rows, profile: Table | None, settings: Settings, note: Callable[[str], None]
) -> Array:
    """Return the ice-equivalent depth of each row."""
    if "ice_depth" in rows.table:
        if profile is not None or settings.temperature is not None:
            note("The depths are in m of ice already, so no density is used.")
        return rows.depths
    if profile is not None:
        source, ice_depths = "the measured profile", _by_profile(rows, profile)
    elif settings.temperature is not None:
        source = "a Herron-Langway profile"
        ice_depths = _by_herron_langway(rows, settings.temperature, settings.surface_density)
    elif "density" in rows.table:
        source, ice_depths = "each layer's density", _by_layer(rows)
    else:
        raise InputError(
            "data.layers: real depths need a density. Add a density column, [data.density], or "
            "parameters.temperature for a Herron-Langway profile. If they are in m of ice "
            'already, say so with columns = { ice_depth = "NAME" }.'
        )
    air = rows.depths[-1] - ice_depths[-1]
    note(f"By {source}, there is {air:.1f} m of air above the deepest layer.")
    return ice_depths


def _by_layer(rows: Rows) -> Array:
    """Weigh each layer by the density in its row."""
    density = rows.column("density")
    if rows.side == "top":
        density = np.append(density[0], density[:-1])
    return np.cumsum(np.diff(rows.depths, prepend=0.0) * density) / ICE_DENSITY


def _by_profile(rows: Rows, profile: Table) -> Array:
    """Integrate a profile. Below its end, the pores go on closing at the profile's mean rate."""
    known = np.flatnonzero(np.isfinite(profile["depth"]) & np.isfinite(profile["density"]))
    if not known.size:
        raise InputError("data.density: no row has both a depth and a density.")
    known = known[np.argsort(profile["depth"][known])]
    depth, pores = profile["depth"][known], 1 - profile["density"][known] / ICE_DENSITY
    grid = np.union1d(np.append(0.0, depth), rows.depths)
    closing = 0.0
    if grid[-1] > depth[-1] and pores[-1] > 0:
        if pores[0] <= pores[-1] or depth[0] == depth[-1]:
            raise InputError(
                f"{profile.where(int(known[-1]))}: the density ends above the deepest layer, and "
                f"does not rise with depth. Add a row at {rows.depths[-1]:g} m or below."
            )
        closing = np.log(pores[0] / pores[-1]) / (depth[-1] - depth[0])
    relative_density = 1 - porosity_at(grid, depth, pores, closing)
    return np.interp(rows.depths, grid, ice_equivalent_depth(grid, relative_density, solid=1))


def _by_herron_langway(rows: Rows, temperature: float, surface_density: float) -> Array:
    """Use a steady profile, iterated until its accumulation is that of the upper 50 m."""
    last = max(int(np.searchsorted(rows.depths, rows.depths[0] + 50)) - 1, 1)
    ice_depths = rows.depths
    for _ in range(20):
        rate = (ice_depths[last] - ice_depths[0]) / (rows.years[0] - rows.years[last])
        ice_depths = herron_langway_ice_depth(rows.depths, temperature, rate, surface_density)
    return ice_depths
