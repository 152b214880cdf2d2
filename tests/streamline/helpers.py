"""Synthetic maps, and jobs on them."""

import numpy as np
import tomli_w
import xarray as xr

import firnfleet
from firnfleet.jobs.studies.catalogue import load_study

A, B = 1e-4, 4e-5
X, Y = np.arange(-20e3, 120_001, 2e3), np.arange(-30e3, 60_001, 1.5e3)


def dome(x, y):
    return A * x + 1j * B * y


def grid(x=X, y=Y, **fields):
    """Return a map of functions of x and y."""
    east, north = np.meshgrid(x, y)
    variables = {
        name: (("y", "x"), field(east, north) + 0 * east) for name, field in fields.items()
    }
    return xr.Dataset(variables, {"x": x, "y": y})


def velocity_map(flow=dome, x=X, y=Y):
    return grid(x, y, vx=lambda x, y: flow(x, y).real, vy=lambda x, y: flow(x, y).imag)


def write_job(folder, velocity, geometry=None, *, keys=None, sweep=None, **parameters):
    """Write the maps, unless they are None, and a job. `keys` join `[data.velocity]`."""
    data = {"velocity": {"file": "velocity.nc", **(keys or {})}}
    if velocity is not None:
        velocity.to_netcdf(folder / "velocity.nc")
    if geometry is not None:
        geometry.to_netcdf(folder / "geometry.nc")
        data["geometry"] = {"file": "geometry.nc"}
    parameters = {"site_x": 100e3, "site_y": 40e3, "length": 80, **parameters}
    job = {"study": "streamline", "data": data, "parameters": parameters}
    return write_toml(folder / "job.toml", job | ({"sweep": sweep} if sweep else {}))


def write_toml(path, job):
    path.write_text(tomli_w.dumps(job), encoding="utf-8")
    return path


def member(job):
    study = load_study(job)
    return study.member(study.settings, None)


def run(job):
    out = job.with_suffix("")
    firnfleet.run(job, out, backend="serial", report=False)
    return firnfleet.open_result(out)
