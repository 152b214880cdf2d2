"""Forward runs, sweeps and chains of the synthetic sample."""

import numpy as np
import pytest
import xarray as xr

import firnfleet
from firnfleet.jobs.studies.flowline.sample import TIMES, TRUE_FIELDS
from firnfleet.jobs.studies.flowline.study import STUDY


def run(sample):
    """Return the summary and the result."""
    summary = firnfleet.run(sample.job(), sample.path / "run", backend="serial", report=False)
    return summary, xr.open_datatree(sample.path / "run/result.zarr", engine="zarr")


def test_the_true_fields_give_the_noise_and_the_true_accumulation(sample):
    outputs = sample.forward().member()
    assert outputs["depth_misfit"] == pytest.approx(10, rel=0.1)
    np.testing.assert_allclose(outputs["melt"], TRUE_FIELDS[1])
    ratio = outputs["past_accumulation"] / outputs["source_accumulation"]
    assert np.median(np.abs(ratio[:249] - 1)) < 0.003
    assert np.isnan(ratio[251:]).all()
    np.testing.assert_array_equal(outputs["beyond_line"], outputs["upstream_distance"] > 55)
    assert 0 < outputs["beyond_line"].mean() < 0.5
    top = [outputs[name][0] for name in ("age", "thinning", "source_accumulation_ratio")]
    assert top == [0, 1, 1]


def test_measured_layers_serve_as_well_as_ages(sample):
    expected, core = sample.forward().member()["past_accumulation"], sample.table("core")
    depth, age = core.to_numpy().T
    sample.write("core", {"depth": depth, "layer_thickness (cm)": 100 / np.gradient(age, depth)})
    assert np.nanmedian(np.abs(sample.member()["past_accumulation"] / expected - 1)) < 0.005


def test_layers_are_dated_on_the_core_within_their_errors(sample):
    del sample.parameters["isochrone_ages"]
    study = sample.study()
    ages, sd = study.coordinates["isochrone_age"].values, study.observed["isochrone_age_sd"].values
    assert 0.3 < np.sqrt(np.mean(((ages - TIMES) / sd) ** 2)) < 1.5


@pytest.mark.parametrize(
    ("scale", "from_b2k"), [("ka BP", lambda t: (t - 50) / 1000), ("CE", lambda t: 2000 - t)]
)
def test_the_age_scale_changes_only_the_ages(sample, scale, from_b2k):
    expected = sample.forward().member()
    sample.parameters |= {"age_scale": scale, "isochrone_ages": from_b2k(TIMES).tolist()}
    outputs = sample.member()
    np.testing.assert_allclose(outputs["isochrone_depth"], expected["isochrone_depth"])
    np.testing.assert_allclose(outputs["age"], from_b2k(expected["age"]))


def test_firn_air_shifts_every_depth_and_nothing_else(sample):
    expected, line = sample.forward().member(), sample.table("line")
    line["surface (m)"] += 30
    sample.write("line", line)
    sample.write("density", {"depth": [0, 100], "density": [0.4 * 917, 917]})
    outputs = sample.member()
    np.testing.assert_allclose(outputs["isochrone_depth"], expected["isochrone_depth"] + 30)
    np.testing.assert_allclose(outputs["age"][13:], expected["age"][10:], rtol=1e-6)
    np.testing.assert_allclose(
        outputs["source_elevation"][13:], expected["source_elevation"][10:] + 30
    )


def test_layers_that_melt_away_lie_on_the_bed(sample):
    sample.forward().parameters["melt"] = 0.15
    outputs, line = sample.member(), sample.table("line")
    thickness = line["surface (m)"] - line["bed (m)"]
    np.testing.assert_allclose(outputs["isochrone_depth"][-1], thickness)
    assert (np.diff(outputs["isochrone_depth"], axis=0) >= 0).all()


def test_a_sweep_perturbs_each_segment_within_its_sd_and_its_limits(sample):
    sample.forward({"accumulation_sd": 0.004, "melt_sd": 0.01})
    sample.keys["sweep"] = {"design": "random", "members": 2}
    study, rng = sample.study(), np.random.default_rng(0)
    assert study.uses_rng
    transect = study.transects[0]
    draws = np.array([transect.perturbed(transect.fields, rng) for _ in range(1000)])
    np.testing.assert_allclose(draws[:, 0].std(axis=0), 0.004, rtol=0.1)
    np.testing.assert_allclose(draws[:, 0].mean(axis=0), TRUE_FIELDS[0], atol=5e-4)
    assert abs(np.corrcoef(draws[:, 0, :2].T)[0, 1]) < 0.1
    assert draws[:, 1].min() > 0
    np.testing.assert_allclose(draws[7, 2:], TRUE_FIELDS[2:])
    first, second = (study.member(study.settings, rng)["age"] for _ in range(2))
    assert first[100] != second[100]


def test_a_source_500_m_above_eastgrip_has_the_papers_offsets(sample):
    """Gerber et al. (2021) give 3.25 K and 45 hPa. In plug flow, ice half way down fell ln 2 H/a
    years ago, which at this speed is 100 km upstream."""
    sample.data.clear()
    speed = 100_000 / (np.log(2) * 3000 / 0.2)
    line = {"distance": [0, 120], "surface": [3300, 2700], "thickness": 3000, "speed": speed}
    sample.write("line", line)
    sample.keys["parameters"] = {"core_position": 120, "depth_step": 1500}
    sample.keys["parameters"] |= {"accumulation": 0.2, "melt": 0, "kink_height": 0, "sliding": 1}
    del sample.keys["chains"]
    offsets = run(sample)[1]["source_offsets"].sel(statistic="mean")
    for name, expected in {"elevation": 500, "temperature": -3.25, "pressure": -45}.items():
        assert offsets[f"{name}_offset"].values == pytest.approx([0, expected], rel=0.01)


def test_several_lines_give_their_mean_and_spread(sample):
    """In plug flow the distance is the speed times Nye's age, so the lines differ as 1 : 2 : 6."""
    sample.data.clear()
    for name, speed in zip("ABC", (1, 2, 6), strict=True):
        sample.write(f"line_{name}", {"distance": [0, 90], "thickness": 3000, "speed": speed})
    sample.keys["parameters"] = {"core_position": [80, 85, 90], "depth_step": 500}
    sample.keys["parameters"] |= {"accumulation": 0.2, "melt": 0, "kink_height": 0, "sliding": 1}
    del sample.keys["chains"]
    summary, result = run(sample)
    lines, slowest = result["lines"], -15 * np.log(1 - np.arange(6) / 6)
    assert summary["members"] == 3
    np.testing.assert_allclose(
        lines["upstream_distance"].sel(line_name="B"), 2 * slowest, rtol=1e-3
    )
    np.testing.assert_allclose(lines["upstream_distance_mean"], 3 * slowest, rtol=1e-3)
    np.testing.assert_allclose(lines["upstream_distance_spread"], 3 * slowest, rtol=1e-3)
    assert [figure.name for figure in STUDY.figures(result)] == ["core"]


def test_todays_accumulation_is_that_of_the_surface_whatever_the_factor_is_then(sample):
    sample.forward().write("climate", {"age (yr BP)": [0, 90_000], "factor": [1.5, 1.5]})
    outputs = sample.member()
    np.testing.assert_allclose(outputs["source_accumulation_today"], outputs["source_accumulation"])
