"""The synthetic maps that `firnfleet new streamline` writes."""

from pathlib import Path

import numpy as np
import xarray as xr
from scipy.integrate import cumulative_trapezoid

from firnfleet.jobs.studies.common.synthetic import write_synthetic
from firnfleet.physics.arrays import Array

STRETCHING, NARROWING = 8e-5, 1.5e-5
"""The ice leaves a divide at x = 0, and gathers towards a winding axis, at these rates (1/yr)."""
SWING, WINDING = 8e3, 2 * np.pi / 150e3
"""The axis is y = SWING sin(WINDING x), in m."""
SITE_X, SITE_Y = 120e3, -3e3

JOB = f"""\
# Trace the flow line through a drill site, on a map that may be biased. The maps are SYNTHETIC.
# Then flowline.toml finds where the core's ice fell, if this job was run with --out run.
study = "streamline"
seed = 1

[data.velocity]              # vx and vy along x and y; add copy = false for a large map
file = "velocity.nc"

[data.geometry]              # optional: surface and bed, or thickness, on any grid
file = "geometry.nc"

[data.comparison]            # optional: drawn beside the result
file = "comparison.csv"
label = "Truth"

[parameters]
site_x = {SITE_X:<19.0f} # m, in the map's projection
site_y = {SITE_Y:.0f}
length = 100                 # km
bias_x = {{ normal = [0, 0.2] }}  # m/yr, added to the whole map
bias_y = {{ normal = [0, 0.2] }}

[sweep]
design = "sobol"
members = 64
"""
FLOWLINE = """\
# Where the ice of a core at the site fell as snow. First run job.toml with --out run.
study = "flowline"

[data.line]                  # the site is at 0 km, and distances upstream are negative
file = "run/result.zarr"

[parameters]
accumulation = 0.15          # m of ice a year
melt = 0.002
kink_height = 1000           # m
sliding = 0.2
"""


def write_sample(directory: Path) -> None:
    """Write maps of an invented ice sheet, and the exact streamline through the site."""
    x, y = np.arange(-20e3, 150_001, 1e3), np.arange(-60e3, 60_001, 1e3)
    vx, vy = _velocity(*np.meshgrid(x, y))
    _write_map(directory / "velocity.nc", x, y, "m/yr", vx=vx, vy=vy)
    east, north = np.meshgrid(x[::2], y[::-2])
    surface = 3100 - 400 * (east / 150e3) ** 2
    bed = 200 + 120 * np.sin(east / 9e3) * np.cos(north / 14e3)
    _write_map(directory / "geometry.nc", x[::2], y[::-2], "m", surface=surface, bed=bed)
    write_synthetic(directory / "comparison.csv", "streamline, which is exact.", _streamline())
    (directory / "job.toml").write_text(JOB, encoding="utf-8")
    (directory / "flowline.toml").write_text(FLOWLINE, encoding="utf-8")


def _velocity(x: Array, y: Array) -> tuple[Array, Array]:
    vx, off_axis = STRETCHING * x, y - SWING * np.sin(WINDING * x)
    return vx, vx * SWING * WINDING * np.cos(WINDING * x) - NARROWING * off_axis


def _streamline() -> dict[str, Array]:
    time = np.arange(0.0, 21_001, 100)
    x = SITE_X * np.exp(-STRETCHING * time)
    off_axis = (SITE_Y - SWING * np.sin(WINDING * SITE_X)) * np.exp(NARROWING * time)
    y = SWING * np.sin(WINDING * x) + off_axis
    speed = np.hypot(*_velocity(x, y))
    return {
        "distance (km)": cumulative_trapezoid(speed, time, initial=0) / 1e3,
        "x (m)": x,
        "y (m)": y,
        "speed (m/yr)": speed,
        "travel_time (yr)": time,
    }


def _write_map(path: Path, x: Array, y: Array, units: str, **fields: Array) -> None:
    xr.Dataset(
        {name: (("y", "x"), each.astype("f4"), {"units": units}) for name, each in fields.items()},
        {"x": ("x", x, {"units": "m"}), "y": ("y", y, {"units": "m"})},
        {"title": "SYNTHETIC map, made by firnfleet."},
    ).to_netcdf(path, engine="netcdf4")
