"""Sweeps of streamlines, and their results as the line of `flowline`."""

import numpy as np
import pytest
from scipy.integrate import quad

import firnfleet
from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.jobs.studies.streamline.study import STUDY
from tests.streamline.helpers import A, B, grid, run, velocity_map, write_job, write_toml

THICKNESS = 2000.0
SLAB = grid(thickness=lambda x, y: THICKNESS)


def core_job(folder, result, line=None, **parameters):
    """Plug flow with no melt, under the snowfall that keeps the dome steady."""
    fields = {"accumulation": (A + B) * THICKNESS, "melt": 0, "kink_height": 0, "sliding": 1}
    data = {"line": {"file": str(result), **(line or {})}}
    job = {"study": "flowline", "data": data, "parameters": fields | parameters}
    return write_toml(folder / "core.toml", job)


def said(result, kind):
    return "\n".join(result.attrs["summary"][kind])


@pytest.fixture(scope="module")
def fan(tmp_path_factory):
    """Lines along x from 100 km: to divides at 10 and 20 km, a gap at 52 km, and the edge."""
    folder = tmp_path_factory.mktemp("fan")
    velocity = velocity_map(lambda x, y: A * x + 0j)
    velocity = velocity.where((velocity["x"] != 50e3) | (velocity["y"] > 0))
    rows = ["site_y,bias_x", "3e4,-1", "3e4,-2", "-2e4,0", "3e4,5", "9e4,0"]
    (folder / "members.csv").write_text("\n".join(rows))
    job = write_job(folder, velocity, SLAB, sweep={"table": "members.csv"}, length=130, spacing=0.7)
    job.write_text(job.read_text().replace("site_y = 40000.0\n", ""))
    return run(job)


def test_a_sweep_says_where_and_why_its_lines_end(fan):
    members = fan["members"]
    assert members["ending"].values.tolist() == ["divide", "divide", "gap", "edge", ""]
    np.testing.assert_allclose(members["reach"], [90, 80, 48, 120, np.nan], atol=0.01)
    assert "site_y = 90000 is off data.velocity" in str(members["error"].values[4])
    for name in ("x", "y", "speed", "strain_rate", "spreading_rate", "travel_time", "thickness"):
        known = members["upstream_distance"] <= members["reach"]
        assert (members[name].notnull() == known).all()
    notes = said(fan, "notes")
    assert "2 of 4 lines end at a divide, where the flow stalls or turns back, 79.99 to" in notes
    assert "1 of 4 lines end at a gap in the map, 48.00 km upstream" in notes
    assert "1 of 4 lines end at the map's edge, 120.00 km upstream (x = -20000 m" in notes
    assert "Beyond 48.00 km the summary is of those that get so far" in said(fan, "warnings")


def test_the_figure_has_the_map_and_every_line(fan):
    kept = fan["observed_data"]
    expected = np.abs(A * kept["map_x"]).where((kept["map_x"] != 50e3) | (kept["map_y"] > 0))
    np.testing.assert_allclose(kept["map_speed"], expected.transpose("map_y", "map_x"))
    assert kept["map_x"].min() == -20e3 and kept["map_x"].max() > 100e3
    figures = {drawn.name: drawn.figure for drawn in STUDY.figures(fan)}
    assert list(figures) == ["map", "profiles"]
    drawn = [line.get_xdata() for line in figures["map"].axes[0].lines[:5]]
    np.testing.assert_allclose(drawn, fan["members"]["x"] / 1e3)


def test_flowline_takes_only_what_every_member_reaches(fan, tmp_path):
    study = load_study(core_job(tmp_path, fan.encoding["source"]))
    line = study.transects[0].line
    assert line.distance[[0, -1]] == pytest.approx([-47.6e3, 0])
    np.testing.assert_allclose(line.speed, A * (100e3 + line.distance) + 0.5)
    warnings = "\n".join(study.warnings)
    assert "only to 47.6 km upstream, beyond which some of its lines have ended" in warnings
    assert "whose spread is in no interval here" in warnings


def test_flowline_refuses_what_it_would_misread(fan, tmp_path):
    result = fan.encoding["source"]
    with pytest.raises(InputError, match=r"off the line, which runs from -47\.6 to 0 km"):
        load_study(core_job(tmp_path, result, core_position=130))
    with pytest.raises(InputError, match="Give only file"):
        load_study(core_job(tmp_path, result, {"units": {"speed": "m/d"}}))
    with pytest.raises(InputError, match="an export of a streamline run"):
        load_study(core_job(tmp_path, firnfleet.export(result, tmp_path / "line.csv")))


def test_from_a_map_to_where_the_ice_of_a_core_fell(tmp_path):
    traced = run(write_job(tmp_path, velocity_map(), SLAB, length=130))
    assert "The line ends at a divide" in said(traced, "notes")
    assert not said(traced, "warnings")
    result = run(core_job(tmp_path, tmp_path / "job" / "result.zarr", age_scale="yr b2k"))
    core = result["members"].to_dataset().squeeze().sel(depth=[200, 1000, 1600, 1900])
    ages = -np.log(1 - core["depth"].values / THICKNESS) / (A + B)
    x, y = 100e3 * np.exp(-A * ages), 40e3 * np.exp(-B * ages)

    def speed(time):
        return np.hypot(A * 100e3 * np.exp(-A * time), B * 40e3 * np.exp(-B * time))

    np.testing.assert_allclose(core["age"], ages, rtol=1e-4)
    distances = [quad(speed, 0, age)[0] / 1e3 for age in ages]
    np.testing.assert_allclose(core["upstream_distance"], distances, atol=0.01)
    mean = traced["summary"].to_dataset().sel(statistic="mean")
    for name, exact in (("x", x), ("y", y)):
        fell = np.interp(core["upstream_distance"], mean["upstream_distance"], mean[name])
        np.testing.assert_allclose(fell, exact, atol=10)
    for group in ("observed_data", "members"):  # the map's divergence is the model's
        np.testing.assert_allclose(result[group]["strain_rate"], A + B, rtol=1e-6)
    assert not said(result, "warnings")


def test_a_gap_in_the_geometry_cuts_the_line(tmp_path):
    traced = run(write_job(tmp_path, velocity_map(), SLAB.where(SLAB["x"] != 60e3), site_y=0))
    assert "no thickness at some places 38.20 to 42.00 km" in said(traced, "warnings")
    study = load_study(core_job(tmp_path, tmp_path / "job"))
    assert study.transects[0].line.distance[0] == pytest.approx(-38e3)
    assert "its map of the geometry has no values" in study.warnings[0]


def test_many_sites_are_no_single_line(tmp_path):
    (tmp_path / "sites.csv").write_text("site,parameters.site_y\nnorth,4e4\nsouth,-2e4\n")
    job = write_job(tmp_path, velocity_map(), SLAB)
    job.write_text(f'each.table = "sites.csv"\n{job.read_text()}')
    run(job)
    with pytest.raises(InputError, match="has a line for each site"):
        load_study(core_job(tmp_path, tmp_path / "job" / "result.zarr"))
    load_study(core_job(tmp_path, tmp_path / "job" / "sites" / "south" / "result.zarr"))


def test_the_sample_matches_its_exact_line(tmp_path):
    study = load_study(firnfleet.new("streamline", tmp_path / "sample"))
    line = study.member(study.settings, None)
    for name, error in (("x", 5), ("y", 5), ("speed", 1e-3), ("travel_time", 2)):
        found = np.interp(study.comparison[f"{name}_distance"].values, study.distances, line[name])
        np.testing.assert_allclose(found, study.comparison[name].values, atol=error)
