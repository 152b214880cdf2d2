"""Upstream corrections, from a table and from the draws of a flow line."""

import numpy as np
import pytest
import xarray as xr

from firnfleet.ensemble.errors import InputError
from tests.firn.cores import observations, postprocess, run_chains, study_of

AGES = np.array([2000.0, 4000, 8000])
TABLE = {"age": [10000, 0], "source_height": [100, 0], "accumulation_anomaly": [0.01, 0]}


def study_with(folder, upstream, parameters=None, **sections):
    columns = observations(AGES) | {"d18O": np.array([-50.0, -51, -52])}
    parameters = {"lapse_rate_error": 0} if parameters is None else parameters
    return study_of(folder, {"observations": columns, "upstream": upstream}, parameters, **sections)


def corrections(found):
    return found["site_temperature"] - found["temperature"]


def write_flowline(path, *, units="ka b2k", line_ends=np.inf, converged=True, isochrones=None):
    """Lay out chains as `flowline` does: the source rises by 10 or 30 m/ka, in every fifth draw."""
    age = np.linspace(0, 10, 11) + np.zeros((2, 20, 1))
    rise = np.array([10.0, 30.0])[:, None, None]
    arrays = {
        "age": age,
        "source_elevation": 2800 + rise * age,
        "source_accumulation_ratio": 1 + rise * age / 1000,
        "beyond_line": (age > line_ends).astype(float),
    }
    traced = (np.arange(20) % 5 == 2)[:, None]
    dims = ("chain", "draw", "depth")
    draws = xr.Dataset({name: (dims, np.where(traced, v, np.nan)) for name, v in arrays.items()})
    draws["age"].attrs["units"] = units
    verdict = {"fits": False} if isochrones else {}
    if isochrones:
        draws["depth_misfit"] = dims[:2], np.ones((2, 20))
        draws.coords["isochrone_age"] = "layer", isochrones, {"units": units}
    root = xr.Dataset(attrs={"format_version": 1, "summary": {"converged": converged} | verdict})
    xr.DataTree.from_dict({"/": root, "posterior": draws}).to_zarr(path, consolidated=False)
    return path


def test_a_table_gives_the_papers_corrections(tmp_path):
    """A hundred metres are 1 K and 0.8 ‰."""
    study = study_with(tmp_path, TABLE | {"source_height_sd": [50, 0]})
    found = study.member(study.settings, np.random.default_rng(0))
    np.testing.assert_allclose(corrections(found), [0.2, 0.4, 0.8])
    np.testing.assert_allclose(found["site_d18O"], [-49.84, -50.68, -51.36])
    np.testing.assert_allclose(found["accumulation"] - found["site_accumulation"], AGES / 1e6)


def test_a_tables_errors_move_whole_histories(tmp_path):
    study = study_with(tmp_path, TABLE | {"source_height_sd": [50, 0]}, chains={"draws": 1})
    found = corrections(run_chains(study.posterior("split"), 400, warmup=0))[0]
    np.testing.assert_allclose(found.std(axis=0), [0.1, 0.2, 0.4], rtol=0.12)
    np.testing.assert_allclose(found[:, 2], 4 * found[:, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("parameters", "height_sd", "expected"),
    [({"lapse_rate_error": 0}, 50, 0.4), ({}, 0, 0.16), ({}, 50, 0.44)],
)
def test_a_single_run_has_the_errors_of_the_correction(tmp_path, parameters, height_sd, expected):
    """At 8 ka the source is 80 ± 40 m higher, and the lapse rate is 10 ± 2 K/km."""
    study = study_with(tmp_path, TABLE | {"source_height_sd": [height_sd, 0]}, parameters)
    found = corrections(postprocess(study).approximate_draws)[:, 2]
    assert (found.mean(), found.std()) == pytest.approx((0.8, expected), rel=0.07)


def test_each_draw_takes_one_draw_of_a_flow_line(tmp_path):
    study = study_with(tmp_path, write_flowline(tmp_path / "flow.zarr"), chains={"draws": 1})
    found = run_chains(study.posterior("split"), 100, warmup=0)
    rise = corrections(found)[0] / 0.01 / ((AGES + 50) / 1000)
    assert set(rise.round(6).ravel()) == {10, 30}
    assert not np.ptp(rise.round(6), axis=1).any()
    ratio = (found["accumulation"] / found["site_accumulation"])[0]
    np.testing.assert_allclose(ratio, 1 + rise * (AGES + 50) / 1e6)
    assert not study.warnings


def test_nothing_is_extrapolated(tmp_path):
    study = study_with(tmp_path, {"age": [0, 5000], "source_height": [0, 50]})
    found = study.member(study.settings, np.random.default_rng(0))
    np.testing.assert_allclose(corrections(found), [0.2, 0.4, np.nan])
    assert "does not reach 1 of the record's ages" in study.warnings[0]
    assert any("no pattern of accumulation" in note for note in study.notes)


def test_warnings_about_a_flow_line_are_passed_on(tmp_path):
    flow = write_flowline(tmp_path / "flow.zarr", line_ends=5.5, converged=False)
    first, second = study_with(tmp_path, flow).warnings
    assert "not converged" in first
    assert "older than 5950 yr BP" in second


def test_bad_input_is_refused(tmp_path):
    with pytest.raises(InputError, match="covers none of the record's ages"):
        study_with(tmp_path, {"age": [0, 50], "source_height": [0, 100]})
    with pytest.raises(InputError, match="no scale of age"):
        study_with(tmp_path, write_flowline(tmp_path / "flow.zarr", units="yr"))
    with pytest.raises(InputError, match=r"data\.upstream: There is no result"):
        study_with(tmp_path, tmp_path)
    tables = {"observations": observations(AGES), "diffusion_length": tmp_path / "flow.zarr"}
    with pytest.raises(InputError, match="of another kind"):
        study_of(tmp_path, tables)


@pytest.mark.parametrize(("oldest", "warned"), [(3.05, True), (9.0, False)])
def test_ages_beyond_the_oldest_isochrone_are_warned_of(tmp_path, oldest, warned):
    study = study_with(tmp_path, write_flowline(tmp_path / "line.zarr", isochrones=[oldest, 1.0]))
    said = "2 of the record's ages are older than the flow line's oldest isochrone, 3000 yr BP"
    assert [said in each for each in study.warnings if "isochrone" in each] == [True] * warned
    assert any("does not suit its data" in each for each in study.warnings)
