"""The model against the values that the authors' own routines give, through the job file's keys."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.physics.isotopes import seawater
from firnfleet.physics.isotopes.notation import Composition
from tests.isotopes.helpers import build, reference, single

CASES = {
    "base": {},
    "archived": {},
    "cold_source": {},
    "alpha_diff_1.008": {"alpha_diff": 1.008},
    "alpha_diff_1.010": {"alpha_diff": 1.010},
    "b_0.0051": {"supersaturation_slope": 0.0051},
    "b_0.0054": {"supersaturation_slope": 0.0054},
    "era": {"reanalysis": "era"},
    "era_global_closure": {"reanalysis": "era", "closure": "global"},
    "global_closure": {"closure": "global"},
    "hellmann_harvey_evaporation": {"evaporation_diffusivity": "hellmann_harvey"},
    "hellmann_harvey_transport": {"transport_diffusivity": "hellmann_harvey"},
    "northern_hemisphere": {"hemisphere": "north"},
    "rhn_physical": {"humidity": "physical"},
    "scheme_fixed_rh80": {"precipitation": "fixed_rh80"},
    "scheme_fixed_rh90": {"precipitation": "fixed_rh90"},
    "scheme_saturation": {"precipitation": "saturation"},
}
ANY_PATH = {"source_temperature": 10, "condensation_temperature": -30}


@pytest.fixture(scope="module")
def fine(shared, tmp_path_factory):
    climatology = {"file": shared / "isotopes" / "source_climatology.csv"}
    folder = tmp_path_factory.mktemp("fine")
    return build(folder, "distillation", {"climatology": climatology}, parameters=ANY_PATH)


def paths(study, rows, options):
    members = [
        single(study, source_temperature=source, condensation_temperature=site, **options)
        for source, site in zip(rows["T0"], rows["Tc"], strict=True)
    ]
    return {name: np.array([member[name] for member in members]) for name in members[0]}


def test_every_reference_file_has_a_test(shared):
    names = {path.stem.removeprefix("reference_") for path in shared.glob("isotopes/reference_*")}
    assert names == {*CASES, "initial_vapour", "seawater_correction", "reconstructions"}


@pytest.mark.parametrize("case", CASES)
def test_precipitation_with_the_fine_climatology(shared, fine, case):
    rows = reference(shared, f"reference_{case}").query("edge == 0")
    ours = paths(fine, rows, CASES[case])
    ours["f"] = ours["vapour_fraction"]
    for name in rows.columns.drop(["T0", "Tc", "edge"]):
        tolerance = {"rtol": 1e-7} if name in ("mixing_ratio", "f") else {"rtol": 0, "atol": 2e-6}
        assert_allclose(ours[name], rows[name], err_msg=name, **tolerance)


@pytest.mark.parametrize("case", ["base", "archived"])
def test_regression_of_paths_that_end_at_freezing_or_at_their_source(shared, fine, case):
    """The authors' program takes their last step differently. The tolerance just covers that."""
    rows = reference(shared, f"reference_{case}").query("edge == 1")
    assert_allclose(paths(fine, rows, {})["d_ln"], rows["d_ln"], atol=0.15)


@pytest.mark.parametrize(
    ("case", "tolerance"), [("base", 0.07), ("northern_hemisphere", 0.07), ("era", 0.3)]
)
def test_regression_of_the_built_in_climatology(shared, shared_jobs, case, tolerance):
    """It is coarser than the authors'. Each tolerance just covers the known difference."""
    rows = reference(shared, f"reference_{case}").query("edge == 0")
    ours = paths(load_study(shared_jobs / "distillation.toml"), rows, CASES[case])
    assert_allclose(ours["d_ln"], rows["d_ln"], rtol=0, atol=tolerance)


def test_initial_vapour(shared, fine):
    for case, rows in reference(shared, "reference_initial_vapour").groupby("case"):
        ours = paths(fine, rows.assign(Tc=rows["T0"]), CASES[case])
        assert_allclose(ours["normalised_humidity"], rows["h"], rtol=0, atol=2e-6)
        for name in ("d18O", "dD", "o17_excess"):
            assert_allclose(ours[f"vapour_{name}"], rows[name], rtol=0, atol=2e-6)


def test_seawater_correction(shared):
    rows = reference(shared, "reference_seawater_correction")
    ocean = reference(shared, "data/bintanja_seawater_d18O")
    enrichment = seawater.ocean_enrichment(rows["age"], 1000 * ocean["age_ka"], ocean["d18O_ice"])
    ice = seawater.correct(Composition.from_deltas(rows["d18O"], rows["dD"]), enrichment, -0.3)
    for name in ("d18O", "dD", "d_ln"):
        assert_allclose(getattr(ice, name), rows[f"{name}_cor"], rtol=0, atol=2e-6)


@pytest.mark.parametrize(
    ("file", "columns", "unit", "hemisphere"),
    [
        ("dome_fuji_uemura2012.csv", (1, 2, 3), "yr BP", "south"),
        ("edc_stenni2006_45ka.csv", (3, 5, 4), "yr BP", "south"),
        ("edc_212ka_aicc2023.csv", (2, 3, 4), "yr BP", "south"),
        ("neem_gkinis2021_20yr.txt", (1, 2, 3), "ka b2k", "north"),
    ],
)
def test_reconstructions_of_real_cores(shared, tmp_path, file, columns, unit, hemisphere):
    folder = shared / "isotopes"
    data = {
        "record": {
            "file": folder / "data" / file,
            "columns": dict(zip(("age", "d18O", "dD"), columns, strict=True)),
            "units": {"age": unit},
        },
        "seawater": {
            "file": folder / "data" / "bintanja_seawater_d18O.csv",
            "columns": {"age": 1, "d18O": 2},
            "units": {"age": "ka BP"},
        },
        "climatology": {"file": folder / "source_climatology.csv"},
    }
    papers = {"hemisphere": hemisphere, "surface_slope": 0.69, "surface_intercept": -8.2}
    study = build(tmp_path, "isotopes", data, parameters=papers)
    ours, ages = single(study), study.ages["sample"]
    windows = reference(shared, "reference_reconstructions").query("file == @file")
    assert len(windows) >= 2
    for row in windows.itertuples():
        inside = (ages >= row.age_from) & (ages <= row.age_to)
        series = [
            ours[f"{name}_temperature"][inside] for name in ("source", "condensation", "surface")
        ]
        assert np.isfinite(series[0]).sum() == row.n
        assert_allclose(np.nanmean(series, axis=1), [row.T0, row.Tc, row.Ts], rtol=0, atol=0.003)
