"""Maps are read as they are published, in small parts, or are refused by name."""

import tracemalloc

import netCDF4
import numpy as np
import psutil
import pytest

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.readers import maps
from firnfleet.jobs.studies.catalogue import load_study
from tests.streamline.helpers import A, X, Y, grid, member, velocity_map, write_job


def in_units(data, units, factor=1, names=("vx", "vy")):
    changed = {name: (data[name].variable / factor) for name in names}
    for variable in changed.values():
        variable.attrs["units"] = units
    return data.assign(changed)


def packed(data):
    for name in ("vx", "vy"):
        data[name].encoding = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -32000}
    return data


def daily(data):
    names = {"vx": "land_ice_surface_easting_velocity", "vy": "land_ice_surface_northing_velocity"}
    return in_units(data, "m/d", 365.25).expand_dims(time=[0.0]).rename(names)


def holed():
    data = velocity_map()
    return data.where(data["x"] != 40e3)


FORMS = {
    "upper case": lambda d: in_units(d, "meter/year").rename(vx="VX", vy="VY", x="X", y="Y"),
    "packed": lambda d: packed(in_units(d, "m/y")),
    "daily": daily,
    "km": lambda d: in_units(d, "km", 1000, "xy"),
    "y falls": lambda d: d.isel(y=slice(None, None, -1)),
    "x falls and is first": lambda d: d.isel(x=slice(None, None, -1)).transpose("x", "y"),
    "only vy is transposed": lambda d: d.assign(vy=d["vy"].T),
    "axes apart from dimensions": lambda d: d.rename_dims(x="nx", y="ny"),
    "uneven": lambda d: d.drop_isel(x=[44, 45, 50], y=[40, 41]),
    "undeclared code": lambda d: d.fillna(-9999),
    "undeclared fill": lambda d: d.fillna(-2e9).astype("f4"),
}


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(maps, "TILE", 16)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    line = member(write_job(tmp_path_factory.mktemp("plain"), holed()))
    assert line["ending"] == "gap" and line["end_x"] == pytest.approx(42e3, abs=5)
    return line


def assert_same(line, plain):
    assert line["ending"] == "gap"
    for name in ("x", "y", "speed", "strain_rate", "travel_time"):
        np.testing.assert_allclose(line[name], plain[name], rtol=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_map_gives_the_same_line(form, plain, tmp_path):
    assert_same(member(write_job(tmp_path, FORMS[form](holed()))), plain)


def test_the_job_names_variables_units_and_gaps(plain, tmp_path):
    data = in_units(holed(), "furlongs", 1000).fillna(-0.7).astype("f4").rename(vx="u", vy="v")
    keys = {"columns": {"vx": "u", "vy": "V"}, "units": {"vx": "km/yr", "vy": "km/a"}}
    assert_same(member(write_job(tmp_path, data, keys=keys | {"missing": [-0.7]})), plain)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_file_is_read_whole_or_refused(form, plain, tmp_path):
    holed().to_netcdf(file := tmp_path / "velocity.nc", format=form)
    assert_same(member(job := write_job(tmp_path, None)), plain)
    file.write_bytes(file.read_bytes()[:-5000])
    with pytest.raises(InputError, match=r"data.velocity. velocity.nc is (cut short|.* damaged)"):
        load_study(job)


def test_a_map_is_closed_between_reads(tmp_path):
    study = load_study(write_job(tmp_path, velocity_map()))
    study.member(study.settings, None)
    held = [file.path for file in psutil.Process().open_files()]
    assert str(tmp_path / "velocity.nc") not in held


REFUSALS = {
    "vx has 2 maps along time": (lambda d: d.expand_dims(time=[0, 1]), {}),
    "along latitude and longitude": (lambda d: d.rename(x="lon", y="lat"), {}),
    "x is a latitude or longitude": (lambda d: in_units(d, "degrees_east", 1, "x"), {}),
    "vx is in 'knots'": (lambda d: in_units(d, "knots"), {}),
    "vx is in 'm'": (lambda d: in_units(d, "m"), {}),
    "vx is in m/d, but vy states no unit": (lambda d: d, {"keys": {"units": {"vx": "m/d"}}}),
    "has no vy. Add columns": (lambda d: d.drop_vars("vy"), {}),
    "has no x. Add columns": (lambda d: d.drop_vars("x"), {}),
    "several vx.* vx, VX": (lambda d: d.assign(VX=d["vx"]), {}),
    "has no 'vxx'. Did you mean 'vx'": (lambda d: d, {"keys": {"columns": {"vx": "vxx"}}}),
    "one variable two roles": (lambda d: d, {"keys": {"columns": {"vx": "vy"}}}),
    "unknown role 'speed'": (lambda d: d, {"keys": {"columns": {"speed": "vx"}}}),
    "velocity.delimiter: this is for a table": (lambda d: d, {"keys": {"delimiter": ";"}}),
    "x has gaps, repeats or turns back": (lambda d: d.isel(x=[0, 2, 1]), {}),
    "y is not an axis": (lambda d: d.isel(y=[0]), {}),
    "vy is not a field": (lambda d: d.assign(vy=d["x"] * 1), {}),
    "site_x = 40000.* in a gap": (lambda d: holed(), {"site_x": 40e3}),
    "at rest": (lambda d: d, {"site_x": 0, "site_y": 0}),
    "is at rest": (lambda d: d, {"bias_x": -10, "bias_y": -1.6}),
    "off data.velocity, which has x from -20000 to 120000 m": (lambda d: d, {"site_x": 2e5}),
    "not in km": (lambda d: d.isel(x=slice(20, None)), {"site_x": 100, "site_y": -20}),
    "latitude and longitude.$": (
        lambda d: d.isel(x=slice(20, None)),
        {"site_x": -36, "site_y": 75},
    ),
    "If its axes are in km": (lambda d: d.assign(x=X / 1e3, y=Y / 1e3), {}),
    "spacing: 100 km does not suit": (lambda d: d, {"spacing": 100}),
    "needs a surface and a bed": (lambda d: d, {"geometry": grid(bed=lambda x, y: 0)}),
    "off data.geometry": (lambda d: d, {"geometry": grid(X / 9, thickness=lambda x, y: 9)}),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message, tmp_path):
    change, keys = REFUSALS[message]
    with pytest.raises(InputError, match=message):
        load_study(write_job(tmp_path, change(velocity_map()), **keys))


def test_a_site_in_km_that_lands_on_the_map_is_doubted(tmp_path):
    (warning,) = load_study(write_job(tmp_path, velocity_map(), site_x=100, site_y=40)).warnings
    assert "all but at the origin" in warning and "not in km" in warning


def test_the_geometry_has_a_grid_of_its_own(tmp_path):
    x, y = np.arange(0, 110e3, 700), np.arange(50e3, 0, -900)
    geometry = grid(x, y, Surface=lambda x, y: 3000 - x / 500, bed=lambda x, y: y / 100)
    line = member(write_job(tmp_path, velocity_map(), geometry))
    np.testing.assert_allclose(line["surface"], 3000 - line["x"] / 500)
    np.testing.assert_allclose(line["bed"], line["y"] / 100)


def test_a_long_line_on_a_vast_map_takes_little_memory(tmp_path, monkeypatch):
    monkeypatch.undo()
    axis = np.arange(20_000) * 100.0
    with netCDF4.Dataset(tmp_path / "velocity.nc", "w") as file:  # 3.2 GB, of which 3 MB are stored
        for name in "xy":
            file.createDimension(name, len(axis))
            file.createVariable(name, "f8", name)[:] = axis
        for name, values in (("vx", A * axis), ("vy", 0)):
            file.createVariable(name, "f4", ("y", "x"), chunksizes=(20, 2000))[9990:10010] = values
    job = write_job(tmp_path, None, site_x=1.5e6, site_y=1e6, length=1000)
    study = load_study(job)
    tracemalloc.start()
    line = study.member(study.settings, None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert line["travel_time"][-1] == pytest.approx(np.log(3) / A)
    assert peak < 80e6
